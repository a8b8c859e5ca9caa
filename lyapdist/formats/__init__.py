"""Model files."""

from pathlib import Path

import numpy as np

from lyapdist.files import replacing
from lyapdist.galerkin.model import FlowModel


def load_model(source: str | Path) -> FlowModel:
    """Read a model from an .npz file or from `bundled:NAME`."""
    if str(source).startswith("bundled:"):
        source = Path(__file__).parent / "data" / f"{str(source).removeprefix('bundled:')}.npz"
    with np.load(source) as arrays:
        return FlowModel.from_arrays(arrays)


def save_model(model: FlowModel, path: str | Path) -> None:
    """Write a model to an .npz file."""
    with replacing(Path(path)) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **model.to_arrays())
