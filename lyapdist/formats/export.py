"""Writing a stabilized model for use elsewhere."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist._version import __version__
from lyapdist.formats.model_file import output_path, write_arrays
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel, check_belongs, check_reduced

_MATLAB_NAME_LENGTH = 63


def export_model(
    reduced: ReducedModel,
    path: str | Path,
    model: FlowModel | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> None:
    """Write a stabilized model to a .mat, .npz or .nc file, to keep, share or run elsewhere.

    The file has the equations, the transform X, the centre h and the certificate, and any closure
    and calibration. `load_reduced` reads it back.

    Parameters
    ----------
    reduced : ReducedModel
        The result of `stabilize`.
    path : path
        Its suffix chooses the format.
    model : FlowModel, optional
        The model that `reduced` came from. It adds the covariance, and any rotated spatial modes
        with their mean flow and geometry.
    attributes : mapping, optional
        JSON values that describe the case, such as its stabilizer and status.
    """
    check_reduced(reduced)
    path = output_path(path)
    arrays: dict[str, Any] = dict(reduced.exported_terms())
    grid: dict[str, Any] = {}
    if model is not None:
        model = as_flow_model(model)
        check_belongs(model, reduced)
        arrays |= _rotated_data(model, reduced.transform)
        grid = {"grid": model.grid} if model.grid else {}
    if path.suffix.lower() == ".mat":
        arrays["Q_cell"] = np.empty(len(arrays["Q"]), dtype=object)
        for i, plane in enumerate(arrays["Q"]):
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
    metadata = {**details, **grid, "certificate": certificate, "origin": reduced.origin}
    write_arrays(path, arrays, metadata)


def _variable_name(text: str) -> str:
    return re.sub(r"\W", "_", text, flags=re.ASCII)[:_MATLAB_NAME_LENGTH]


def _rotated_data(model: FlowModel, transform: Array) -> dict[str, Any]:
    size = len(transform)
    arrays: dict[str, Any] = {}
    if model.second_moments is not None:
        arrays["covariance"] = transform.T @ model.second_moments[:size, :size] @ transform
    if model.spatial_modes is not None:
        arrays["spatial_modes"] = np.tensordot(transform, model.spatial_modes[:size], (0, 0))
        arrays |= {} if model.mean_flow is None else {"mean_flow": model.mean_flow}
        if model.spatial_weights is not None:
            arrays["spatial_weights"] = model.spatial_weights
        arrays |= model.mesh.to_arrays() if model.mesh else {}
        for axis, points in (model.grid or {}).items():
            arrays[_variable_name(f"grid_{axis}")] = points
    if model.reynolds is not None:
        arrays["reynolds"] = model.reynolds
    return arrays
