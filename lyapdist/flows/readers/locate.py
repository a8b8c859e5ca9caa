"""Which files a path or a pattern of snapshots stands for. Light to import."""

import glob
import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from lyapdist.errors import LyapdistError

if TYPE_CHECKING:
    from lyapdist.galerkin.arrays import Array

VTK_INDEXES = (".pvd", ".series")
VTK_FILES = (".vtu", ".pvtu", ".vtm", ".vtk", ".vti", ".vtr", ".vts", ".vtp")
TABLES = (".txt", ".dat", ".csv", ".tsv", ".vec")
ARRAYS = (".mat", ".npz")
_KNOWN = (*VTK_FILES, *TABLES, *ARRAYS, ".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".hdf")
_DIGITS = re.compile(r"(\d+)")


def openfoam_case(source: Path) -> Path | None:
    """The case's folder, if `source` is one or ParaView's .foam file in it."""
    folder = source.parent if source.suffix.lower() in (".foam", ".openfoam") else source
    parts = ("system/controlDict", "constant/polyMesh", "processor0/constant")
    return folder if any(os.path.exists(folder / part) for part in parts) else None


def is_zarr(source: Path) -> bool:
    return any(os.path.exists(source / name) for name in ("zarr.json", ".zgroup"))


def snapshot_files(source: Path) -> list[Path]:
    """The file, or the files of a folder or a pattern, in natural order: 2 comes before 10."""
    if os.path.isfile(source) or is_zarr(source):
        return [source]
    if os.path.isdir(source):
        files = [file for file in source.iterdir() if not file.name.startswith(".")]
        indexes = [file for file in files if file.suffix.lower() in VTK_INDEXES]
        # `foamToVTK -legacy` writes an index of names that do not exist.
        if len(indexes) == 1 and any(file.exists() for *_, file in vtk_index(indexes[0])):
            return indexes
        files = [file for file in files if file.suffix.lower() in _KNOWN]
        files = [file for file in files if _DIGITS.search(file.stem)] or files
        if not files:
            raise LyapdistError(
                f"The folder {source} is not a Zarr store or an OpenFOAM case, and holds no "
                'snapshots of a known kind. Name the files with a pattern, such as "piv/*.txt".'
            )
        suffixes = Counter(file.suffix for file in files)
        suffix = ".pvtu" if ".pvtu" in suffixes else suffixes.most_common(1)[0][0]
        files = [file for file in files if file.suffix == suffix]
    else:
        folder = next(parent for parent in source.absolute().parents if os.path.isdir(parent))
        pattern = str(source.absolute().relative_to(folder))
        files = [folder / name for name in glob.glob(pattern, root_dir=folder)]
        if not files:
            raise LyapdistError(f"No file is named {source} or matches it. Check the path.")
    files.sort(key=_natural)
    numbers = _numbers(files)
    return [file for _, file in sorted(zip(numbers, files, strict=True))] if numbers else files


def frame_numbers(files: list[Path]) -> "Array":
    """The number in which the files' names differ, or else their count."""
    import numpy as np

    return np.array(_numbers(files) or range(len(files)), dtype=float)


def _natural(file: Path) -> list[str | int]:
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(_DIGITS.split(str(file)))]


def _numbers(files: list[Path]) -> list[float] | None:
    names = list(map(str, files))
    # What all names share, without the start or the end of the number itself.
    start, end = (os.path.commonprefix([name[::way] for name in names]) for way in (1, -1))  # noqa: RUF071
    before = re.sub(r"((?<![\d.])0\.)?\d*$", "", start, count=1)
    after = end.rstrip("0123456789")
    middles = [name[len(before) : len(name) - len(after)] for name in names]
    if not all(re.fullmatch(r"\d+(\.\d+)?(e[+-]?\d+)?", middle) for middle in middles):
        return None
    numbers = list(map(float, middles))
    return numbers if len(set(numbers)) == len(numbers) else None


def vtk_index(index: Path) -> list[tuple[float, int, Path]]:
    """The times, parts and files that a .pvd or a .series file lists."""
    try:
        if index.suffix.lower() == ".pvd":
            found = ElementTree.parse(index).iter("DataSet")
            listed = [
                (one.attrib["timestep"], one.get("part") or 0, one.attrib["file"]) for one in found
            ]
        else:
            listed = [
                (one["time"], 0, one["name"]) for one in json.loads(index.read_bytes())["files"]
            ]
        entries = [
            (float(time), int(part), index.parent / name.replace("\\", "/"))
            for time, part, name in listed
        ]
        if not entries:
            raise ValueError("it lists none")
    except (ElementTree.ParseError, LookupError, TypeError, ValueError) as error:
        raise LyapdistError(
            f"{index} is no list of times and files ({error}). Write it again, or name the files "
            'with a pattern, such as "flow_*.vtu".'
        ) from error
    return entries


def files_behind(source: Path, velocity: str = "U") -> list[Path]:
    """Every file that a build from `source` reads, so that a change of any can be told."""
    if case := openfoam_case(source):
        parts = ("constant/**/*", f"[0-9]*/{glob.escape(velocity)}*", "[0-9]*/polyMesh/*")
        patterns = [f"{root}{part}" for root in ("", "processor*/") for part in parts]
        files = [file for pattern in patterns for file in sorted(case.glob(pattern))]
    else:
        files = snapshot_files(source)
        if files[0].suffix.lower() in VTK_INDEXES:
            files += [file for *_, file in vtk_index(files[0]) if file.exists()]
        # A store is a folder, and the pieces of a .vtm file lie in one of its name.
        folders = [file.with_suffix("") if file.suffix == ".vtm" else file for file in files]
        files += [file for one in folders if one.is_dir() for file in sorted(one.rglob("*"))]
    return [file for file in files if not file.is_dir()]


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name in front of an error that lacks it."""
    try:
        yield
    except LyapdistError as error:
        if str(file) in str(error):
            raise
        raise LyapdistError(f"{file}: {error}") from error.__cause__
