"""The formats of snapshots, and how to tell them. Light to import."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from lyapdist.errors import LyapdistError


class Format(NamedTuple):
    """`reader` is a function below `lyapdist.readers`, from (files, options, ExitStack) to
    a `SnapshotSource`. A file with one of the `indexes` suffixes lists the others."""

    name: str
    reader: str
    suffixes: tuple[str, ...] = ()
    indexes: tuple[str, ...] = ()
    needs_pyvista: bool = False


_VTK_FILES = (
    ".vtu",
    ".pvtu",
    ".vtm",
    ".vtk",
    ".vti",
    ".vtr",
    ".vts",
    ".vtp",
    ".pvti",
    ".pvtr",
    ".pvts",
)

OPENFOAM = Format("OpenFOAM", "openfoam.source.openfoam_source", needs_pyvista=True)
VTK = Format("VTK", "meshes.vtk_series.vtk_source", _VTK_FILES, (".pvd", ".series"), True)
XDMF = Format("XDMF", "meshes.xdmf.xdmf_source", (), (".xdmf", ".xmf", ".xmf2", ".xdmf3"), True)
ENSIGHT = Format("EnSight", "meshes.ensight.ensight_source", (), (".case", ".encas"), True)
NEK5000 = Format("Nek5000", "meshes.nek5000.nek5000_source", (".f00001",), (".nek5000",), True)
TECPLOT = Format("Tecplot ASCII", "tecplot.source.tecplot_source", (".tec", ".tp"))
TABLES = Format("text tables", "grids.files.table_source", (".txt", ".dat", ".csv", ".tsv", ".vec"))
ARRAYS = Format("MATLAB or NumPy", "grids.files.array_source", (".mat", ".npz"))
NETCDF = Format(
    "NetCDF, HDF5 or Zarr",
    "grids.files.netcdf_source",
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
_TECPLOT_START = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:\s*#[^\n]*\n)*\s*(?:TITLE|VARIABLES|FILETYPE)\s*=", re.IGNORECASE
)
_TECPLOT_RECORDS = re.compile(rb"\bVARIABLES\s*=.*\bZONE\b.*\n", re.IGNORECASE | re.DOTALL)
_HDF5 = b"\x89HDF\r\n\x1a\n"


def suffix_of(file: Path) -> str:
    """In lower case. Nek5000's suffixes count the snapshots, and all stand for the first."""
    return re.sub(r"^\.f\d{5,}$", ".f00001", file.suffix.lower())


def by_suffix(file: Path) -> Format | None:
    return next((one for one in FORMATS if suffix_of(file) in one.suffixes + one.indexes), None)


def format_of(file: Path) -> Format:
    """By the suffix, or by the first bytes where that says too little."""
    from lyapdist.text import read_bytes

    if file.is_dir():
        if is_zarr(file):
            return NETCDF
        raise not_read(file)
    known = by_suffix(file)
    if known is not None and known.needs_pyvista:
        return known
    start = read_bytes(file, 2**14)
    if known in (None, TABLES) and _TECPLOT_START.match(start) and _TECPLOT_RECORDS.search(start):
        return TECPLOT
    is_fluent = file.name.lower().endswith((".cas.h5", ".dat.h5"))
    if is_fluent or start.startswith((b"#!TDV", b"#!SZPLT")):
        raise not_read(file, "" if is_fluent else ".plt")
    if known is not None:
        return known
    if start.startswith((b"CDF", _HDF5)) and not _other(file.name):
        return NETCDF
    raise not_read(file)


def is_zarr(source: Path) -> bool:
    return any(os.path.exists(source / name) for name in ("zarr.json", ".zgroup"))


def not_read(file: Path, suffix: str = "") -> LyapdistError:
    """For a file, or for a folder of files with this `suffix`."""
    shown = suffix or file.suffix or "without a suffix"
    other = _other(suffix or file.name)
    advice = f" That is {other}." if other else ""
    known = "; ".join(
        f"{one.name} ({', '.join(one.indexes + one.suffixes) or 'a case folder'})"
        for one in FORMATS
    )
    return LyapdistError(
        f"{file}: the format {shown} is not supported.{advice} lyapdist reads {known}."
    )


def _other(name: str) -> str | None:
    return next((text for ends, text in _OTHERS.items() if name.lower().endswith(ends)), None)
