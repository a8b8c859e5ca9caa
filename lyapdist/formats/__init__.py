"""Model files."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.files import replacing
from lyapdist.formats.bundled import PREFIX, bundled_path
from lyapdist.formats.options import parse_options
from lyapdist.formats.text import read_bytes
from lyapdist.galerkin.arrays import pack_quadratic, unpack_quadratic
from lyapdist.galerkin.model import FlowModel


def load_model(source: str | Path, **options: Any) -> FlowModel:
    """Read a model from an .npz file or from `bundled:NAME`."""
    parse_options(options)
    if str(source).startswith(PREFIX):
        source = bundled_path(str(source))
    read_bytes(Path(source), 64)
    with np.load(source) as file:
        arrays = dict(file)
    if arrays.get("lyapdist_format", 1) > 1:
        raise LyapdistError(f"{source} has a newer format. Upgrade lyapdist.")
    if "Q_packed" in arrays:
        arrays["Q"] = unpack_quadratic(arrays["Q_packed"])
    return FlowModel.from_arrays(arrays, json.loads(str(arrays.get("lyapdist_metadata", "{}"))))


def save_model(model: FlowModel, path: str | Path, compact: bool = False) -> None:
    """Write a model to an .npz file."""
    arrays: dict[str, Any] = model.to_arrays()
    if compact:
        arrays.pop("spatial_modes", None)
        arrays["Q_packed"] = pack_quadratic(arrays.pop("Q")).astype(np.float32)
        if "a" in arrays:
            arrays["a"] = arrays["a"].astype(np.float32)
    arrays.update(lyapdist_format=1, lyapdist_metadata=json.dumps(dict(model.metadata)))
    with replacing(Path(path)) as scratch, scratch.open("wb") as file:
        (np.savez_compressed if compact else np.savez)(file, allow_pickle=False, **arrays)
