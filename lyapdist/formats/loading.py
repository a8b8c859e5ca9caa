"""Finding a model's file, bundled or not, telling its format, and handing it to its reader."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError, option, suggest
from lyapdist.formats.containers.matlab import open_matlab
from lyapdist.formats.containers.netcdf import open_classic_netcdf
from lyapdist.formats.containers.npz import NPY_MAGIC, open_npz
from lyapdist.formats.containers.variables import reporting_damage
from lyapdist.formats.containers.zarr_group import is_zarr, zarr_variables
from lyapdist.formats.interpret.draft import Draft, finish
from lyapdist.formats.interpret.parts import find_parts
from lyapdist.formats.interpret.series import add_separate_files, read_coefficient_table
from lyapdist.formats.nekrom import find_ops, read_nekrom
from lyapdist.formats.options import DISCRETE, ReadOptions
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import SystemWithoutClosure
from lyapdist.text import naming, read_bytes

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_FORMATS = "Give a .mat, .npz, NetCDF, HDF5 or opinf file, a Zarr group or NekROM's ops folder."
_SAVE_IN_OCTAVE = "This is one of Octave's own formats. Save it there with `save -v7`."
_REFUSED = {
    NPY_MAGIC: "An .npy file holds one array. Save C, L and Q together with numpy.savez.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "This is a Python pickle, which is never loaded. Save C, L and Q with numpy.savez."
    ),
    (b"# Created by Octave", b"Octave-1-"): _SAVE_IN_OCTAVE,
    b"\x1f\x8b": "This file is compressed with gzip. Unpack it first.",
    b"CDF\x05": "This is NetCDF's CDF-5 variant. Convert it with `nccopy -k nc4`.",
}
PREFIX = "bundled:"
_FOLDER = Path(__file__).parent / "data"


def load_model(source: str | Path, **options: Any) -> FlowModel:
    """Read a model from a file, a folder or `bundled:NAME`.

    The formats are MATLAB, .npz, NetCDF, HDF5, Zarr, NekROM's `ops` folder and opinf's HDF5.
    A file may also hold coefficients and times alone, and may then be a table of text.

    Parameters
    ----------
    source : path or str
        The contents tell the format, whatever the suffix.
    **options
        Names, index orders and separate files, such as `linear_order="ji"` or
        `coefficients_file="a.csv"`. `lyapdist inspect --help` lists them. With `insist=True`,
        a model that is known to be wrong is read and used all the same, and carries its `faults`.
    """
    settings = ReadOptions.parse(options)
    if settings.continuous is False:
        raise LyapdistError(DISCRETE)
    with reading(source) as path:
        draft = read_draft(path, settings)
        add_separate_files(draft, settings)
        model = finish(draft, settings)
    if "damping" in draft.reduced_terms:  # its modes serve, but nothing may run it without that
        return replace(model, system=SystemWithoutClosure(*model.system.to_arrays().values()))
    return model


@contextmanager
def reading(source: str | Path) -> Iterator[Path]:
    """Yield the source's path. Whatever then goes wrong is one error that names the source."""
    if not isinstance(source, str | os.PathLike) or source == "":
        raise LyapdistError(f"A model's source must be a path or bundled:NAME, not {source!r:.60}.")
    name = os.fspath(source)
    if name in bundled_names() and not os.path.exists(name):
        raise LyapdistError(f"{name} does not exist. Did you mean {PREFIX}{name}?")
    path = bundled_path(name) if name.lower().startswith(PREFIX) else Path(os.path.expanduser(name))
    try:
        with naming(path), np.errstate(all="ignore"):  # the checks for finite values see overflow
            yield path
    except OSError as error:
        raise LyapdistError(
            f"Cannot read {path}: {error.strerror or error}. Check its permissions."
        ) from error
    except MemoryError:
        raise LyapdistError(
            f"{source}: There is not enough memory for this model, which needs several times the "
            "size of its Q. Allow the process more memory, or save fewer modes."
        ) from None


def read_draft(path: Path, options: ReadOptions) -> Draft:
    draft = _read_folder(path, options) if os.path.isdir(path) else _read_file(path, options)
    if options.viscosity is not None and draft.reading.format != "NekROM":
        raise LyapdistError(
            f"The option {option('viscosity')} applies only to a NekROM folder: here it is already "
            f"part of C and L. To label the model, use the option {option('reynolds')}."
        )
    return draft


def _read_folder(folder: Path, options: ReadOptions) -> Draft:
    if is_zarr(folder):
        faults: list[str] = []
        draft = find_parts(zarr_variables(folder, faults), "Zarr", options)
        draft.reading.faults += faults
        return draft
    if ops := find_ops(folder):
        _refuse_layout_options(options, "NekROM")
        return read_nekrom(ops, options)
    raise LyapdistError(
        f"{folder} is a folder, but neither a Zarr group nor NekROM's ops folder, which holds nb, "
        "au, bu and cu. Give the path of the model's file."
    )


def _read_file(path: Path, options: ReadOptions) -> Draft:
    head = read_bytes(path, 4096)
    says_73 = head.startswith(b"MATLAB 7.3")
    if says_73 or any(head.startswith(_HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048)):
        return _read_hdf5(path, says_73, options)
    for magic, reason in _REFUSED.items():
        if head.startswith(magic):  # type: ignore[arg-type]
            raise LyapdistError(reason)
    if head.startswith(b"PK"):
        opener, name = open_npz, "NumPy .npz"
    elif head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        opener, name = open_matlab, "MATLAB 5"
    elif head.startswith(b"CDF"):
        opener, name = open_classic_netcdf, "NetCDF classic"
    elif path.suffix.lower() == ".mat" and 0 in head[:4] and any(head[:20]):
        opener, name = open_matlab, "MATLAB 4"
    elif path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
        return read_coefficient_table(path, options)
    else:
        raise LyapdistError(f"The file is in no known format, or its start is damaged. {_FORMATS}")
    with opener(path) as variables:
        return find_parts(variables, name, options)


def _read_hdf5(path: Path, says_73: bool, options: ReadOptions) -> Draft:
    # h5py is slow to import, and most files do not need it.
    from lyapdist.formats import opinf
    from lyapdist.formats.containers import hdf5

    with hdf5.open_hdf5(path) as file:
        if opinf.is_opinf(file):
            _refuse_layout_options(options, "opinf")
            return opinf.read_opinf(file, options)
        with reporting_damage():
            attributes = {name for _, node in hdf5.walk(file) for name in node.attrs}
            if "OCTAVE_NEW_FORMAT" in attributes:
                raise LyapdistError(_SAVE_IN_OCTAVE)
            if says_73 or "MATLAB_class" in attributes:
                variables = hdf5.matlab73_variables(file)
                name = "MATLAB 7.3"
            else:
                variables = hdf5.hdf5_variables(file)
                name = "NetCDF-4" if any(variable.dims for variable in variables) else "HDF5"
        draft = find_parts(variables, name, options)
    if name == "HDF5" and path.suffix.lower() == ".mat" and not options.linear_order:
        raise LyapdistError(
            "This .mat file is plain HDF5, so its axes may or may not be reversed. Set the options "
            f'{option("linear_order")} and {option("quadratic_order")}: "ji" and "kji" if MATLAB '
            "wrote it."
        )
    return draft


def _refuse_layout_options(options: ReadOptions, format_name: str) -> None:
    names = [f"{part}_name" for part in ("constant", "linear", "quadratic", "mass", "eigenvalues")]
    for name in (*names, "linear_order", "quadratic_order", "packing"):
        if getattr(options, name) is not None:
            raise LyapdistError(f"{format_name} has one fixed layout. Leave out {option(name)}.")


def bundled_names() -> list[str]:
    """List the names that may follow `bundled:`."""
    return sorted(path.stem for path in _FOLDER.glob("*.npz"))


def bundled_path(name: str) -> Path:
    """Find a bundled dataset, named with or without `bundled:`, in any letter case."""
    wanted = name.strip().lower().removeprefix(PREFIX).strip()
    names = bundled_names()
    if wanted not in names:
        raise LyapdistError(f"There is no bundled dataset {wanted!r}. {suggest(wanted, names)}")
    return _FOLDER / f"{wanted}.npz"
