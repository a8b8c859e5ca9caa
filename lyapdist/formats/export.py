"""Writing a stabilized model for use elsewhere."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError
from lyapdist.formats.saving import output_path, write_arrays
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel, check_reduced

_MATLAB_NAME_LENGTH = 63


def export_model(
    reduced: ReducedModel,
    path: str | Path,
    model: FlowModel | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> None:
    """Write C, L, Q, X, h, A and the certificate to a .mat, .npz or .nc file.

    `model`, which `reduced` came from, adds the covariance and the rotated spatial modes.
    `attributes` are JSON values that describe the case, such as its stabilizer and status.
    """
    check_reduced(reduced)
    path = output_path(path)
    transform, system = reduced.transform, reduced.system
    arrays: dict[str, Any] = {
        "C": system.constant,
        "L": system.linear,
        "Q": system.quadratic,
        "X": transform,
        "h": reduced.center,
        "A": reduced.centered_system.linear,
    }
    if model is not None:
        arrays |= _rotated_data(as_flow_model(model), transform)
    if path.suffix.lower() == ".mat":
        arrays["Q_cell"] = np.empty(system.n_modes, dtype=object)
        for i, plane in enumerate(system.quadratic):
            arrays["Q_cell"][i] = plane
    certificate = reduced.certificate()
    arrays |= {f"certificate_{name}": value for name, value in certificate.items()}
    details = {**(attributes or {}), "lyapdist_version": __version__}
    for name, value in details.items():
        key = _variable_name(f"info_{name}")
        value = (
            value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
        )
        if isinstance(value, str):
            arrays[key] = str(value)
        elif isinstance(value, int | float):
            arrays[key] = float(value)  # in MATLAB, an integer would round what it multiplies
    write_arrays(path, arrays, {**details, "certificate": certificate})


def _variable_name(text: str) -> str:
    return re.sub(r"\W", "_", text, flags=re.ASCII)[:_MATLAB_NAME_LENGTH]


def _rotated_data(model: FlowModel, transform: Any) -> dict[str, Any]:
    size = len(transform)
    if size > model.n_modes:
        raise LyapdistError(
            f"X has {size} rows, but the model has {model.n_modes} modes. Give the model that was "
            "stabilized."
        )
    arrays: dict[str, Any] = {}
    if model.second_moments is not None:
        arrays["covariance"] = transform.T @ model.second_moments[:size, :size] @ transform
    if model.spatial_modes is not None:
        arrays["spatial_modes"] = np.tensordot(transform, model.spatial_modes[:size], (0, 0))
        for axis, points in model.metadata.get("grid", {}).items():
            arrays[_variable_name(f"grid_{axis}")] = np.array(points, dtype=float)
    if model.reynolds is not None:
        arrays["reynolds"] = model.reynolds
    return arrays
