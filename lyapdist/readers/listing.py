"""The one listing of a source: its format, which files make it, and in what order.

The readers and the cache's key both use it. This module is light to import.
"""

import glob
import os
import re
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.zarr_group import is_zarr
from lyapdist.projection.options import MIN_SNAPSHOTS
from lyapdist.readers import indexes
from lyapdist.readers.meshes import need_pyvista
from lyapdist.readers.options import SourceOptions
from lyapdist.text import decode, naming, read_bytes

if TYPE_CHECKING:
    from lyapdist.readers.source import SnapshotSource


class NoFlow(LyapdistError):
    """A file holds something else than a velocity over an area or a volume. It may be whole."""


class Format(NamedTuple):
    """A format of snapshots, with the `start` that tells its files whatever their `suffixes`.

    `reader` names a function below this package, from (files, options, ExitStack) to a source.
    """

    name: str
    reader: str
    start: bytes = b"(?!)"
    suffixes: tuple[str, ...] = ()
    needs_pyvista: bool = False

    def open(self, files: list[Path], options: SourceOptions, stack: ExitStack) -> "SnapshotSource":
        if self.needs_pyvista:
            need_pyvista(f"Reading {self.name}")
        return resolve_name(f"{__package__}.{self.reader}")(files, options, stack)


_VTK_FILES: tuple[str, ...] = (".vtu", ".vtm", ".vtk", ".vti", ".vtr", ".vts", ".vtp")
_VTK_FILES += (".pvd", ".series", ".pvtu", ".pvti", ".pvtr", ".pvts")
_TECPLOT_START = rb"(?i)[^\w#]*(?:#[^\r\n]*+\s*)*(?=(?:TITLE|VARIABLES|FILETYPE)\s*=)"
_TECPLOT_START += rb"(?>.*?VARIABLES\s*=).*?\bZONE\b"

OPENFOAM = Format("OpenFOAM", "openfoam.fields:openfoam_source", needs_pyvista=True)
VTK = Format(
    "VTK", "meshes.vtk:vtk_source", rb"# vtk Data|\W*(?:\?xml[^>]*>\W*)?VTKFile", _VTK_FILES, True
)
XDMF = Format("XDMF", "meshes.xdmf:xdmf_source", rb"\W*\?xml.*<Xdmf|\s*<Xdmf", indexes.XDMF, True)
ENSIGHT = Format(
    "EnSight", "meshes.ensight:ensight_source", rb"FORMAT\s+type:", indexes.ENSIGHT, True
)
NEK5000 = Format(
    "Nek5000", "meshes.nek5000:nek5000_source", rb"#std ", (".nek5000", ".f00001"), True
)
TECPLOT = Format("Tecplot ASCII", "tecplot.frames:tecplot_source", _TECPLOT_START, (".tec", ".tp"))
TABLES = Format(
    "text tables", "grids.files:table_source", suffixes=(".txt", ".dat", ".csv", ".tsv", ".vec")
)
ARRAYS = Format(
    "MATLAB or NumPy",
    "grids.pivlab:array_source",
    rb"MATLAB \d|PK\x03\x04.{26}[^/]*?\.npy",
    (".mat", ".npz"),
)
NETCDF = Format(
    "NetCDF, HDF5 or Zarr",
    "grids.files:netcdf_source",
    rb"CDF[\x01\x02\x05]|\x89HDF",
    (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".hdf"),
)
FORMATS = (OPENFOAM, VTK, XDMF, ENSIGHT, NEK5000, TECPLOT, TABLES, ARRAYS, NETCDF)

# What is not read, and how to get what is.
_OTHERS = {
    (".plt", ".szplt"): "binary Tecplot. Write it as ASCII from Tecplot",
    (".vc7", ".im7", ".ims", ".set"): "DaVis' own format. Export it as Tecplot .dat files",
    (".cgns",): "CGNS. Save it as a VTK series from ParaView",
    (".e", ".ex2", ".exo", ".exii"): "Exodus. Save it as a VTK series from ParaView",
    (".cas", ".cas.h5", ".dat.h5", ".cas.gz", ".dat.gz"): "Fluent's own. Export it as EnSight",
    (".vtkhdf",): "VTKHDF. Save it as a .pvd series from ParaView",
    (".bp",): "ADIOS2. Write XDMF or VTK files",
    (".xyz", ".q", ".p3d"): "PLOT3D. Save it as a VTK series from ParaView",
    (".sos",): "a list of EnSight cases. Join them into one case",
    (".fld",): "a field of Nektar++ or an old one of Nek5000. Write VTK or .f00001 files",
    (".npy",): "one NumPy array. Save it together with its axes, by numpy.savez",
}
# Such as 12, -0.5, 2p25 and 1.5E+01, and from Fortran " 7" and ".50".
_NUMBER = re.compile(r"( *[-+]?(?:\d+(?:[.,p]\d+)?|(?<=[-+_= ])\.\d+)(?:(?:e[+-]?|E[+-])\d+)?)")
_NUMBER_IN_STORES = re.compile(r"(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)")
_NEK_SUFFIX = re.compile(r"^\.f\d{5,}$")


def list_source(source: Path, options: SourceOptions) -> tuple[Format, list[Path]]:
    """List a file, a folder or a pattern: its format, and its files in their order.

    For OpenFOAM that is the case's folder. A pattern may match folders, such as those of restarts.
    """
    if case := _openfoam_case(source):
        return OPENFOAM, [case]
    if options.region:
        raise LyapdistError(f"{source} is not an OpenFOAM case. Leave out region.")
    matches = [source]
    if not os.path.exists(source):
        folder = next(parent for parent in source.absolute().parents if os.path.isdir(parent))
        pattern = str(source.absolute().relative_to(folder))
        matches = _in_order([folder / name for name in glob.glob(pattern, root_dir=folder)])
    if not matches:
        raise LyapdistError(f"No file is named {source} or matches it. Check the path.")
    files = [match for match in matches if not match.is_dir() or is_zarr(match)]
    folders = [match for match in matches if match.is_dir()]
    if folders and not any(_by_suffix(file) or is_zarr(file) for file in files):
        files = []  # they are logs beside the folders of restarts
        for folder in folders:
            inside = [one for one in folder.glob("[!.]*") if one.is_file() or is_zarr(one)]
            files += _the_flow(inside, folder, options)
    elif len(set(map(_by_suffix, files))) > 1:
        files = _the_flow(files, source, options)
    return format_of(files[0]), files


def format_of(file: Path) -> Format:
    """Tell a file's format by its first bytes, or by its suffix where they say too little."""
    if is_zarr(file):
        return NETCDF
    start = read_bytes(file, 2**14)
    name = ".plt" if start.startswith((b"#!TDV", b"#!SZPLT")) else file.name.lower()
    other = next((text for ends, text in _OTHERS.items() if name.endswith(ends)), None)
    kind = next((one for one in FORMATS if re.match(one.start, start, re.DOTALL)), _by_suffix(file))
    if kind is TABLES and "\0" in decode(start):
        raise NoFlow(
            f"{file} is binary, in no format that lyapdist reads. Name the velocity's files."
        )
    if kind and (not other or kind is TECPLOT):
        return kind
    known = "; ".join(f"{one.name} ({', '.join(one.suffixes) or 'a folder'})" for one in FORMATS)
    raise NoFlow(
        f"{file}: the format {file.suffix or 'without a suffix'} is not supported."
        f"{f' That is {other}.' if other else ''} lyapdist reads {known}."
    )


def _by_suffix(file: Path) -> Format | None:
    suffix = _NEK_SUFFIX.sub(".f00001", file.suffix.lower())
    return next((one for one in FORMATS if suffix in one.suffixes), None)


def _openfoam_case(source: Path) -> Path | None:
    """Return the case's folder, if `source` is one or ParaView's .foam file in it."""
    folder = source.parent if source.suffix.lower() in (".foam", ".openfoam") else source
    parts = ("system/controlDict", "constant/polyMesh", "processor0/constant")
    return folder if any(os.path.exists(folder / part) for part in parts) else None


def _the_flow(files: list[Path], place: Path, options: SourceOptions) -> list[Path]:
    """Choose among several series the one that has a velocity, or else list them and ask."""
    every = _series(files)
    if not every:
        raise LyapdistError(f"{place} holds no files. Name the folder that has the snapshots.")
    flows = _without_parts(every)
    # A series is opened only to rule it out, and the longest last, so mostly not at all.
    ranks = [(bool(_by_suffix(files[0])), len(files), name) for name, files in flows.items()]
    for *_, name in sorted(ranks):
        if len(flows) > 1 and _is_no_flow(flows[name], options):
            del flows[name]
    if len(flows) > 1:
        listed = ", ".join(f'"{name}" ({len(flows[name]):,} files)' for name in sorted(flows))
        raise LyapdistError(
            f"{place} holds several series that may be the flow: {listed}. Name one, or give a "
            "pattern that matches those to join."
        )
    (chosen,) = flows.values()
    return chosen


def _series(files: list[Path]) -> dict[str, list[Path]]:
    """Group files whose names differ only in their numbers, under a pattern for each group."""
    named: dict[str, list[Path]] = {}
    for file in files:
        suffix = _NEK_SUFFIX.sub(".f*", file.suffix) if _by_suffix(file) else ""
        stem = file.stem if suffix else file.name
        named.setdefault(_NUMBER.sub("*", stem) + suffix, []).append(file)
    series: dict[str, list[Path]] = {}
    for pattern, members in named.items():
        # Files such as jan.nc and feb.nc may be one record. An index is a record by itself.
        is_stray = len(members) == 1 and members[0].suffix.lower() not in indexes.SUFFIXES
        key = f"*{members[0].suffix}" if is_stray else f" {pattern}"
        series.setdefault(key, []).extend(members)
    return {
        (members[0].name if len(members) == 1 else pattern.strip()): _in_order(members)
        for pattern, members in series.items()
    }


def _without_parts(series: dict[str, list[Path]]) -> dict[str, list[Path]]:
    """Leave out what only holds the arrays or the pieces of other files."""

    def of(*suffixes: str) -> dict[str, list[Path]]:
        return {name: one for name, one in series.items() if one[0].suffix.lower() in suffixes}

    # `foamToVTK -legacy` writes an index of names that do not exist.
    listed = {name: indexes.listed_files(one[0]) for name, one in of(*indexes.VTK).items()}
    lists = {name: series[name] for name in listed if any(map(Path.exists, listed[name]))}
    if joining := lists or of(".pvtu", ".pvti", ".pvtr", ".pvts"):
        return joining
    others = of(*indexes.XDMF, *indexes.ENSIGHT, ".nek5000")
    parts = {file for files in others.values() for file in indexes.listed_files(files[0])}
    kept = {
        name: one
        for name, one in series.items()
        if parts.isdisjoint(one) or (len(one) > 1 and name in others)
    }
    for name, files in series.items():
        if name not in kept and _by_suffix(files[0]) is NETCDF and _has_axes(files[0]):
            return {name: files}
    numbered = {name for name in others if len(others[name]) >= MIN_SNAPSHOTS}
    unused = listed.keys() | (others.keys() - numbered if numbered else set())
    return {name: one for name, one in kept.items() if name not in unused} or series


def _has_axes(file: Path) -> bool:
    """Tell whether a NetCDF or HDF5 file has arrays for two axes, and so needs no other file."""
    import h5py

    from lyapdist.formats.containers.hdf5 import contents

    if not h5py.is_hdf5(file):
        return file.suffix.lower() in (".nc", ".cdf")
    with naming(file):
        return len({name.rpartition("/")[2].lower() for name in contents(file)} & {*"xyz"}) > 1


def _is_no_flow(files: list[Path], options: SourceOptions) -> bool:
    """Tell a series that has no velocity or too few times. A long one may just be damaged."""
    is_long = len(files) >= MIN_SNAPSHOTS
    is_index = files[0].suffix.lower() in indexes.SUFFIXES
    names = {"velocity", "axes", "time", "dimensions"}
    plain = SourceOptions(spacing=1, valid=(), **options.model_dump(include=names))
    try:
        with ExitStack() as stack:
            source = format_of(files[0]).open(files[:1] if is_long else files, plain, stack)
    except LyapdistError as error:
        return isinstance(error, NoFlow) or not (is_long or is_index)
    return not is_long and len(source.times) < MIN_SNAPSHOTS


def _in_order(files: list[Path]) -> list[Path]:
    """Sort files by the numbers in their names, so that -1 < 2.02 < 2.1 < 10."""
    files = sorted(files, key=_natural)
    numbers = _numbers(files)
    return [file for _, file in sorted(zip(numbers, files, strict=True))] if numbers else files


def frame_numbers(files: list[Path]) -> list[float]:
    """Number the files by the last number in which their names differ, or else count them.

    They are counted if that number starts again whenever another changes, as a date's day does.
    """
    series = {_NUMBER.sub("*", file.stem): file for file in files}
    if 1 < len(series) < len(set(files)):
        raise LyapdistError(
            f"{' and '.join(map(str, list(series.values())[:2]))} are of different series, so "
            "their names give no order. Match one series, or give a list with a pattern for each."
        )
    numbers = _numbers(files) or [(float(count),) for count in range(len(files))]
    starts = [next(run)[-1] for _, run in groupby(numbers, key=lambda number: number[:-1])]
    is_frame = starts == sorted(set(starts))
    return [number[-1] if is_frame else count for count, number in enumerate(numbers)]


def _natural(file: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", str(file))
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(parts)]


def _numbers(
    files: list[Path], number: re.Pattern[str] = _NUMBER
) -> list[tuple[float, ...]] | None:
    """Read the numbers in which names differ, if they are alike but for those."""
    names = [number.split(str(file)) for file in files]
    if len({tuple(name[::2]) for name in names}) != 1:
        return None
    columns = []
    for place in range(1, len(names[0]), 2):
        words = [re.sub("[,p]", ".", name[place]) for name in names]
        if names[0][place - 1][-1:] not in tuple("_-= /") and all(word[0] == "-" for word in words):
            words = [word[1:] for word in words]  # a hyphen, as in flow-12
        fractions = [word.partition(".")[2] for word in words]
        # Decimals of any length end in no zero, so 1.9 and 1.10 are the frames of a run.
        if len(set(map(len, fractions))) > 1 and any(re.fullmatch(r"\d+0", f) for f in fractions):
            columns += [[float(word.partition(".")[0].rstrip("+- ") or 0) for word in words]]
            words = [fraction or "0" for fraction in fractions]
        columns.append(list(map(float, words)))
    numbers = list(zip(*(column for column in columns if len(set(column)) > 1), strict=True))
    return numbers if len(set(numbers)) == len(files) else None


def check_restarts(files: list[Path]) -> None:
    """Refuse several indexes in one folder. Those in folders of their own are restarts."""
    if len({file.parent for file in files}) < len(files):
        raise LyapdistError(f"{files[0]} and {files[1]} each list a series. Name one.")


def files_behind(source: Path, options: SourceOptions) -> list[Path]:
    """List the files that hold the velocity of `source`, so that a change of any can be told.

    Stores remember this list, so it must stay the same for what earlier releases read rightly.
    """
    kind, files = list_source(source, options)
    if kind is OPENFOAM:
        field = glob.escape((options.velocity_names or ["U"])[0])
        parts = ("constant/**/*", f"[0-9]*/{field}*", "[0-9]*/polyMesh/*", f"[0-9]*/*/{field}*")
        return _in_case(files[0], parts)
    # Stores list these as if their names had no signs and decimals. Stated times made up for that.
    first = (_numbers(files, _NUMBER_IN_STORES) or [()])[0]
    shares_whole_part = re.search(r"[1-9]\d*\.\d*$", os.path.commonprefix(files))  # noqa: RUF071
    if not options.spacing and (len(first) != 1 or first[0] < 0 or shares_whole_part):
        files = sorted(files, key=_natural)
    suffix = kind.suffixes[0] if kind in (XDMF, ENSIGHT) else ""
    files += [one for index in files for one in indexes.listed_files(index, suffix) if one.exists()]
    # A store is a folder, and the pieces of a .vtm file lie in one of its name.
    folders = [file.with_suffix("") if file.suffix == ".vtm" else file for file in files]
    files += [file for one in folders if one.is_dir() for file in sorted(one.rglob("*"))]
    return [file for file in files if not file.is_dir()]


def further_files(source: Path, options: SourceOptions) -> list[Path]:
    """List what else a build reads: an OpenFOAM case's pressure and its settings."""
    case = _openfoam_case(source)
    field = glob.escape(options.pressure or "p")
    parts = ("system/**/*", f"[0-9]*/{field}", f"[0-9]*/{field}.gz", f"[0-9]*/*/{field}")
    return _in_case(case, parts) if case else []


def _in_case(case: Path, parts: tuple[str, ...]) -> list[Path]:
    patterns = [f"{root}{part}" for root in ("", "processor*/") for part in parts]
    return [file for one in patterns for file in sorted(case.glob(one)) if not file.is_dir()]
