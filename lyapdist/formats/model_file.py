"""Writing models, in the format that the file's suffix names."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.files import replacing
from lyapdist.formats.containers.matlab import write_matlab
from lyapdist.formats.containers.netcdf import write_netcdf
from lyapdist.formats.containers.npz import write_npz
from lyapdist.galerkin.arrays import pack_quadratic
from lyapdist.galerkin.audit import READING
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import GalerkinSystem

FORMAT_VERSION = 1
VERSION_KEY = "lyapdist_format"
METADATA_KEY = "lyapdist_metadata"

_WRITERS = {".npz": write_npz, ".mat": write_matlab, ".nc": write_netcdf, ".nc4": write_netcdf}


def save_model(model: FlowModel | GalerkinSystem, path: str | Path, compact: bool = False) -> None:
    """Write a model to an .npz, .mat or .nc file, from which it loads again bit for bit.

    Parameters
    ----------
    model : FlowModel or GalerkinSystem
    path : path
        Its suffix chooses the format.
    compact : bool
        Write a small .npz instead: Q symmetrised and packed, Q and the coefficients in single
        precision, and no velocity fields.
    """
    if isinstance(model, ReducedModel):
        raise LyapdistError("This is a stabilized model. Write it with export_model.")
    model = as_flow_model(model)
    path = output_path(path)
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


def output_path(path: str | Path) -> Path:
    """Check that a model can be written to a file of this name."""
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() not in _WRITERS:
        raise LyapdistError(f"The suffix of {path} names no format. Use .npz, .mat or .nc.")
    if os.path.isdir(path):
        raise LyapdistError(f"{path} is a folder. Give the path of a file.")
    return path


def write_arrays(
    path: Path, arrays: Mapping[str, Any], metadata: Mapping[str, Any], compressed: bool = False
) -> None:
    try:
        text = json.dumps(metadata, default=_plain)
    except (TypeError, ValueError) as error:
        raise LyapdistError(f"The metadata must hold only JSON values: {error}.") from error
    contents = {**arrays, VERSION_KEY: FORMAT_VERSION, METADATA_KEY: text}
    with replacing(path) as scratch, scratch.open("w+b") as file:
        if compressed:
            write_npz(file, contents, compressed=True)
        else:
            _WRITERS[path.suffix.lower()](file, contents)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"it holds a {type(value).__name__}")
