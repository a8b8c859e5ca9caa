"""lyapdist's own model file, which exports share: writing it, and reading it without a guess.

Format 2 added signals, the faults that a user insisted on, and an export's copy of its flow's data.
"""

import json
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError, option
from lyapdist.files import Kind, check_output, writing
from lyapdist.formats.containers.matlab import open_matlab, write_matlab
from lyapdist.formats.containers.netcdf import write_netcdf
from lyapdist.formats.containers.npz import open_npz, write_npz
from lyapdist.formats.containers.variables import TEXT, FileVariable, reporting_damage
from lyapdist.formats.interpret.draft import READING, Draft, Reading, read_linear, read_quadratic
from lyapdist.formats.options import ReadOptions
from lyapdist.galerkin.arrays import Array, pack_quadratic
from lyapdist.galerkin.mesh import MESH_ARRAYS
from lyapdist.galerkin.model import SIGNAL_PREFIX, FlowModel, as_flow_model, check_mode_count
from lyapdist.galerkin.reduced import TERMS, ReducedModel
from lyapdist.galerkin.system import GalerkinSystem, UnknownSystem, check_whole

FORMAT_VERSION = 2
VERSION_KEY = "lyapdist_format"
METADATA_KEY = "lyapdist_metadata"
FLOW_PREFIX = "flow_"  # of an export's copy of its flow's data

_WRITERS = {".npz": write_npz, ".mat": write_matlab, ".nc": write_netcdf, ".nc4": write_netcdf}
_VECTORS = "lyapdist_vectors"  # the signals of one dimension, which MATLAB makes columns
_RANKS = {"reynolds": 0, "pod_eigenvalues": 1, "t": 1, "tke": 1}
_DATA = {*_RANKS, "a", "covariance", "shift_angles", *MESH_ARRAYS}
_FIELDS = {"spatial_modes": 0, "mean_flow": 1, "spatial_weights": 2}  # axes fewer than the modes
_OWN_NAMES = {*"CLQXhA", "f_h", "Q_packed", "Q_cell", *_DATA, *_FIELDS, *TERMS}
_OWN_PREFIXES = ("lyapdist_", "certificate_", "info_", "grid_", FLOW_PREFIX, SIGNAL_PREFIX)


def save_model(
    model: FlowModel | GalerkinSystem,
    path: str | Path,
    compact: bool = False,
    *,
    overwrite: bool = False,
) -> None:
    """Write a model to an .npz, .mat or .nc file, from which it loads again bit for bit.

    Parameters
    ----------
    path : path
        Its suffix chooses the format.
    compact : bool
        Write a small .npz instead: Q symmetrised and packed, Q and the coefficients in single
        precision, and no velocity fields.
    overwrite : bool
        Replace any file. Without it, only an earlier model file of lyapdist's is replaced.
    """
    if isinstance(model, ReducedModel):
        raise LyapdistError("This is a stabilized model. Write it with export_model.")
    model = as_flow_model(model)
    check_whole("save_model", model.system)
    path = check_output(path, MODEL_FILE, overwrite)
    arrays: dict[str, Any] = (model.without_fields() if compact else model).to_arrays()
    if compact:
        if path.suffix.lower() != ".npz":
            raise LyapdistError(f"Only an .npz file can be compact. Rename {path}.")
        if model.has_equations:
            arrays["Q_packed"] = pack_quadratic(arrays.pop("Q"))
        for name in {"Q_packed", "a"} & arrays.keys():
            if np.abs(arrays[name]).max(initial=0) > np.finfo(np.float32).max:
                raise LyapdistError(f"{name} overflows float32. Save the model without compact.")
            arrays[name] = arrays[name].astype(np.float32)
    metadata = {key: value for key, value in model.metadata.items() if key != READING}
    write_arrays(path, arrays, metadata, compressed=compact)


def write_arrays(
    path: Path, arrays: Mapping[str, Any], metadata: Mapping[str, Any], compressed: bool = False
) -> None:
    """Write a model file or an export, to a `path` that `check_output` has passed."""
    signals = [name for name in arrays if name.removeprefix(FLOW_PREFIX).startswith(SIGNAL_PREFIX)]
    if vectors := [name for name in signals if arrays[name].ndim == 1]:
        metadata = {**metadata, _VECTORS: vectors}
    try:
        text = json.dumps(metadata, default=_plain)
    except (TypeError, ValueError) as error:
        raise LyapdistError(f"The metadata must hold only JSON values: {error}.") from error
    write = partial(write_npz, compressed=True) if compressed else _WRITERS[path.suffix.lower()]
    contents = {**arrays, VERSION_KEY: FORMAT_VERSION, METADATA_KEY: text}
    with writing(path, MODEL_FILE, overwrite=True) as scratch, scratch.open("w+b") as file:
        write(file, contents)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def read_own(variables: Sequence[FileVariable], format_name: str, options: ReadOptions) -> Draft:
    """Read a file that has our VERSION_KEY. Its names and the order of its axes are known."""
    stored = {variable.name: variable for variable in variables}
    metadata = _metadata(stored)
    vectors = metadata.pop(_VECTORS, ())
    for name in options.given():
        if name.endswith("_name") and getattr(options, name) is not None:
            raise LyapdistError(
                f"lyapdist wrote this file, so its names are known. Leave out {option(name)}."
            )
    data: dict[str, Any] = {}
    terms: dict[str, Array] = {}
    for name, variable in stored.items():
        part = name.removeprefix(FLOW_PREFIX)
        if part in _DATA or part.startswith(SIGNAL_PREFIX):
            rank = 1 if name in vectors else _RANKS.get(part)
            (data if part == name else terms)[name] = _with_rank(variable, rank)
        elif name in TERMS or name in ("X", "h", "f_h", "A"):
            terms[name] = variable.read()
    for name, lacking in _FIELDS.items() if "spatial_modes" in stored else ():
        if name in stored:
            with reporting_damage():  # our own fields may pass the limit on a stranger's arrays
                shape = stored["spatial_modes"].shape[lacking:]
                data[name] = np.reshape(stored[name].load(), shape)
    reading = Reading(format_name)
    system = _system(stored, data, options, reading)
    return Draft(reading, system, data=data, metadata=metadata, reduced_terms=terms)


def _metadata(stored: Mapping[str, FileVariable]) -> dict[str, Any]:
    with reporting_damage():
        version = stored[VERSION_KEY].read().item()
        if version > FORMAT_VERSION:
            raise LyapdistError(
                f"The file has model format {version:g}, and this lyapdist reads up to "
                f"{FORMAT_VERSION}. Upgrade lyapdist."
            )
        text = stored.get(METADATA_KEY)
        return dict(json.loads(text.read_text())) if text and text.kind == TEXT else {}


def _with_rank(variable: FileVariable, rank: int | None) -> Array:
    """Read an array, and drop the axes that MATLAB adds to vectors and scalars."""
    values = variable.read()
    if rank is None or values.squeeze().ndim > rank:
        return values
    return values.reshape((-1,) * rank)


def _system(
    stored: Mapping[str, FileVariable], data: dict[str, Any], options: ReadOptions, reading: Reading
) -> GalerkinSystem:
    quadratic = stored.get("Q") or stored.get("Q_packed")
    parts = {"C": stored.get("C"), "L": stored.get("L"), "Q": quadratic}
    if not any(parts.values()):
        return UnknownSystem.of_size(FlowModel.from_arrays(data).n_modes)
    if not all(parts.values()) or quadratic is None:
        lacking = " and ".join(name for name, part in parts.items() if not part)
        raise LyapdistError(f"It lacks {lacking}. Save the model again.")
    size = stored["C"].size
    check_mode_count(size)
    if quadratic.size not in (size**3, size**2 * (size + 1) // 2):
        raise LyapdistError(f"{quadratic} does not go with {size} modes. Save the model again.")
    if quadratic.name == "Q_packed":
        reading.layout["packing"] = "lower"
    return GalerkinSystem(
        stored["C"].read().ravel(),
        read_linear(stored["L"], None, options, reading),
        read_quadratic(quadratic, size, None, options, reading),
    )


def _is_own(path: Path, is_export: bool) -> bool:
    """Tell whether we wrote the file, in the format of its suffix, and nobody has added to it."""
    if opener := {".mat": open_matlab, ".npz": open_npz}.get(path.suffix.lower()):
        with opener(path) as variables:
            names = {variable.name for variable in variables}
    else:
        from lyapdist.formats.containers import hdf5  # h5py is slow to import

        with hdf5.open_hdf5(path) as file, reporting_damage():
            names = {variable.name for variable in hdf5.hdf5_variables(file)}
    added = [name for name in names - _OWN_NAMES if not name.startswith(_OWN_PREFIXES)]
    return VERSION_KEY in names and ("X" in names) == is_export and not added


MODEL_FILE = Kind("a model file", tuple(_WRITERS), partial(_is_own, is_export=False))
EXPORT = Kind("an export", tuple(_WRITERS), partial(_is_own, is_export=True))
