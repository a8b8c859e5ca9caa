"""Which files a path or a pattern of snapshots stands for. Light to import."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from lyapdist.errors import LyapdistError
from lyapdist.projection.options import MIN_SNAPSHOTS
from lyapdist.readers import formats, listings

if TYPE_CHECKING:
    from lyapdist.galerkin.arrays import Array

_DIGITS = re.compile(r"(\d+)")


def openfoam_case(source: Path) -> Path | None:
    """The case's folder, if `source` is one or ParaView's .foam file in it."""
    folder = source.parent if source.suffix.lower() in (".foam", ".openfoam") else source
    parts = ("system/controlDict", "constant/polyMesh", "processor0/constant")
    return folder if any(os.path.exists(folder / part) for part in parts) else None


def snapshot_files(source: Path) -> list[Path]:
    """The file, or the files of a folder or a pattern, in natural order: 2 comes before 10."""
    if os.path.isfile(source) or formats.is_zarr(source):
        return [source]
    if os.path.isdir(source):
        files = _series_in(source)
    else:
        folder = next(parent for parent in source.absolute().parents if os.path.isdir(parent))
        pattern = str(source.absolute().relative_to(folder))
        files = [folder / name for name in glob.glob(pattern, root_dir=folder)]
        if not files:
            raise LyapdistError(f"No file is named {source} or matches it. Check the path.")
    files.sort(key=_natural)
    numbers = _numbers(files)
    return [file for _, file in sorted(zip(numbers, files, strict=True))] if numbers else files


def _series_in(folder: Path) -> list[Path]:
    """An index, or else the files of the commonest suffix."""
    every = [file for file in folder.iterdir() if not file.name.startswith(".")]
    lists = [file for file in every if file.suffix.lower() in formats.VTK.indexes]
    # `foamToVTK -legacy` writes an index of names that do not exist.
    if len(lists) == 1 and any(file.exists() for file in listings.listed_files(lists[0])):
        return lists
    known = {file: kind for file in every if (kind := formats.by_suffix(file))}
    data = _commonest([file for file in known if formats.suffix_of(file) in known[file].suffixes])
    indexes = [file for file in known.keys() - lists if file.suffix.lower() in known[file].indexes]
    if indexes and not _stand_alone(data):
        numbered = _commonest(indexes)
        if len(numbered) > 1 and not _DIGITS.search(numbered[0].stem):
            listed = ", ".join(sorted(file.name for file in indexes))
            raise LyapdistError(f"{folder} holds {listed}. Name the one that has the velocity.")
        return numbered
    if not data:
        suffixes = Counter(file.suffix for file in every if file.suffix and file.is_file())
        if suffixes:
            raise formats.not_read(folder, suffixes.most_common(1)[0][0])
        raise LyapdistError(
            f"The folder {folder} is not a Zarr store or an OpenFOAM case, and holds no "
            'snapshots of a known kind. Name the files with a pattern, such as "piv/*.txt".'
        )
    return data


def _commonest(files: list[Path]) -> list[Path]:
    """Those of one suffix, and if any have numbers in their names, only those."""
    files = [file for file in files if _DIGITS.search(file.stem)] or files
    suffixes = Counter(map(_kind_of_suffix, files))
    joining = [suffix for suffix in suffixes if suffix.startswith(".pvt")]  # the others are pieces
    suffix = max(joining or suffixes, key=suffixes.__getitem__, default="")
    return [file for file in files if _kind_of_suffix(file) == suffix]


def _kind_of_suffix(file: Path) -> str:
    return formats.suffix_of(file) if formats.by_suffix(file) is formats.NEK5000 else file.suffix


def _stand_alone(files: list[Path]) -> bool:
    """Whether these are snapshots by themselves, and not the arrays of an index beside them."""
    kind = formats.by_suffix(files[0]) if files else None
    if kind is formats.NETCDF:
        from lyapdist.readers.grids.arrays import has_axes

        with naming(files[0]):
            return has_axes(files[0])
    return kind in (formats.VTK, formats.ARRAYS, formats.TABLES) and len(files) >= MIN_SNAPSHOTS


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


def files_behind(source: Path, velocity: str = "U") -> list[Path]:
    """The files that hold the velocity of `source`, so that a change of any can be told.

    Stores remember what this gives, so it must stay the same for the sources of earlier releases.
    """
    if case := openfoam_case(source):
        field = glob.escape(velocity)
        parts = ("constant/**/*", f"[0-9]*/{field}*", "[0-9]*/polyMesh/*", f"[0-9]*/*/{field}*")
        return _in_case(case, parts)
    files = snapshot_files(source)
    files += [file for index in files for file in listings.listed_files(index) if file.exists()]
    # A store is a folder, and the pieces of a .vtm file lie in one of its name.
    folders = [file.with_suffix("") if file.suffix == ".vtm" else file for file in files]
    files += [file for one in folders if one.is_dir() for file in sorted(one.rglob("*"))]
    return [file for file in files if not file.is_dir()]


def further_files(source: Path, pressure: str = "p") -> list[Path]:
    """What else a build reads: an OpenFOAM case's pressure and its settings."""
    case = openfoam_case(source)
    field = glob.escape(pressure)
    parts = ("system/**/*", f"[0-9]*/{field}", f"[0-9]*/{field}.gz", f"[0-9]*/*/{field}")
    return _in_case(case, parts) if case else []


def _in_case(case: Path, parts: tuple[str, ...]) -> list[Path]:
    patterns = [f"{root}{part}" for root in ("", "processor*/") for part in parts]
    return [file for one in patterns for file in sorted(case.glob(one)) if not file.is_dir()]


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Put the file's name in front of an error that lacks it."""
    try:
        yield
    except LyapdistError as error:
        if str(file) in str(error):
            raise
        raise LyapdistError(f"{file}: {error}") from error.__cause__
