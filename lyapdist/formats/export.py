"""Exports: a reduced model in a file, with all that it needs to run, forecast and draw."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError, refuse, warn
from lyapdist.files import check_output
from lyapdist.formats.containers.variables import reporting_damage
from lyapdist.formats.loading import read_draft, reading
from lyapdist.formats.model_file import EXPORT, FLOW_PREFIX, write_arrays
from lyapdist.formats.options import ReadOptions
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.closure import MEMORY_TERMS
from lyapdist.galerkin.model import FIELD_ARRAYS, FlowModel
from lyapdist.galerkin.reduced import (
    CALIBRATION_TERMS,
    CLOSURE_TERMS,
    TERMS,
    ReducedModel,
    with_flow,
)
from lyapdist.galerkin.system import GalerkinSystem

_MATLAB_NAME_LENGTH = 63
_ROUNDING = 1e-12
_AGAIN = "Export the model again."
# A file that has one term of a group must have them all.
_GROUPS = (("damping", "noise"), MEMORY_TERMS, CALIBRATION_TERMS)
_FITTED = ("data_fit", "dissipative", "eddy_viscosity")  # format 1 does not say so itself
_OUTCOME = ("stabilizer", "status", "xi", "energy_ratio", "residual", "center_ratio")


def export_model(
    reduced: ReducedModel,
    path: str | Path,
    model: FlowModel | None = None,
    attributes: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
    insist: bool = False,
) -> None:
    """Write a reduced model to a .mat, .npz or .nc file, to keep, share or run elsewhere.

    The file has the equations, the transform X, the centre h and the certificate. Of the flow it
    has the coefficients, times and signals, and any spatial modes, rotated. So `load_reduced` needs
    no other file to project a field, run, forecast and draw.

    Parameters
    ----------
    reduced : ReducedModel
        The result of `stabilize`.
    path : path
        Its suffix chooses the format.
    model : FlowModel, optional
        The flow model to write with it. By default the one that it was made from.
    attributes : mapping, optional
        JSON values that describe the case.
    overwrite : bool
        Replace any file. Without it, only an earlier export is replaced.
    insist : bool
        Write a model that has `faults`, such as a solve that failed. The file then states them.
    """
    reduced = with_flow(model, reduced)
    path = check_output(path, EXPORT, overwrite)
    refuse(reduced.faults, insist)
    arrays: dict[str, Any] = reduced.exported_terms() | _data_arrays(reduced)
    if path.suffix.lower() == ".mat":
        arrays["Q_cell"] = np.empty(len(arrays["Q"]), dtype=object)
        for i, plane in enumerate(arrays["Q"]):
            arrays["Q_cell"][i] = plane
    certificate = reduced.certificate()
    arrays |= {f"certificate_{name}": value for name, value in certificate.items()}
    details = {name: getattr(reduced, name) for name in _OUTCOME if hasattr(reduced, name)}
    details |= {**(attributes or {}), "lyapdist_version": __version__}
    if faults := [*reduced.data.faults, *reduced.faults]:
        arrays["info_faults"] = " ".join(faults)
    for name, value in details.items():
        key = _variable_name(f"info_{name}")
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, str):
            arrays[key] = str(value)
        elif isinstance(value, int | float):
            arrays[key] = float(value)  # in MATLAB, an integer would round what it multiplies
    facts = {
        "origin": reduced.origin,
        "solve_faults": reduced.faults,
        "fitted": reduced.is_fitted,
        "quadratic_as_given": reduced.quadratic_as_given,
    }
    metadata = {**details, **reduced.data.metadata, "certificate": certificate, **facts}
    write_arrays(path, arrays, metadata)


def _variable_name(text: str) -> str:
    return re.sub(r"\W", "_", text, flags=re.ASCII)[:_MATLAB_NAME_LENGTH]


def _data_arrays(reduced: ReducedModel) -> dict[str, Any]:
    """The flow's fields in the model's modes, and its coefficients in its own first N."""
    kept = ("covariance", "reynolds", *FIELD_ARRAYS)
    arrays = {name: part for name, part in reduced.data.to_arrays().items() if name in kept}
    for axis, points in (reduced.data.grid or {}).items():
        arrays[_variable_name(f"grid_{axis}")] = points
    if reduced.flow is not None and reduced.flow.second_moments is not None:
        data = reduced.flow.leading_data(len(reduced.transform)).to_arrays()
        arrays |= {FLOW_PREFIX + name: part for name, part in data.items()}
    return arrays


def load_reduced(source: str | Path) -> ReducedModel:
    """Read the .npz, .mat or .nc file that `export_model` or `lyapdist export` wrote.

    The file's own certificate is not trusted: `certificate()` and `is_certified` are computed
    from the equations that were read. The model gives the same run from the same seed as the one
    that was exported.
    """
    with reading(source) as path:
        draft = read_draft(path, ReadOptions())
        terms = draft.reduced_terms
        if not terms.keys() >= {"X", "h"}:
            raise LyapdistError(
                "It is no exported model, since it lacks X and h. Read a flow's model with "
                "load_model, or write a reduced one with export_model."
            )
        _check_groups(terms)
        n = draft.system.n_modes
        transform = _shaped(terms, "X", (terms["X"].size // n, n))
        center = _shaped(terms, "h", (n,))
        ranks = {name: len(TERMS[name].dimensions) for name in CLOSURE_TERMS if name in terms}
        closure = {name: _shaped(terms, name, (n,) * rank) for name, rank in ranks.items()}
        if closure and center.any():
            raise LyapdistError(f"It has both damping and a centre h, which no model has. {_AGAIN}")
        metadata = draft.metadata or {}
        with reporting_damage(_AGAIN):
            origin = tuple(np.array(part, float) for part in metadata.get("origin") or ())
            if len(origin) not in (0, 3):
                raise ValueError("its origin has not three parts")
            faults = tuple(map(str, metadata.get("solve_faults", ())))
        is_fitted = metadata.get("fitted", closure or metadata.get("stabilizer") in _FITTED)
        return ReducedModel(
            transform,
            center,
            draft.system,
            _centered(draft.system, center, terms),
            closure=closure,
            calibration=_calibration(terms, n),
            flow=_flow(terms, metadata, len(transform)),
            exported_flow=FlowModel.from_arrays(draft.system.to_arrays() | draft.data, metadata),
            faults=faults,
            quadratic_as_given=bool(metadata.get("quadratic_as_given")),
            is_fitted=bool(is_fitted),
            origin=origin or None,
        )


def _flow(terms: Mapping[str, Array], metadata: Mapping[str, Any], size: int) -> FlowModel | None:
    """The flow's data, which an export of format 1 lacks."""
    names = [name for name in terms if name.startswith(FLOW_PREFIX)]
    data = {name.removeprefix(FLOW_PREFIX): terms[name] for name in names}
    if not data:
        return None
    flow = FlowModel.from_arrays(data, {"faults": metadata.get("faults", [])})
    if flow.n_modes < size:
        raise LyapdistError(f"Its X mixes {size} modes, and its data has {flow.n_modes}. {_AGAIN}")
    return flow


def _check_groups(terms: Mapping[str, Array]) -> None:
    for group in _GROUPS:
        is_needed = terms.keys() & (CLOSURE_TERMS if "damping" in group else group)
        if is_needed and (missing := [name for name in group if name not in terms]):
            raise LyapdistError(f"It has {min(is_needed)}, but lacks {missing[0]}. {_AGAIN}")


def _shaped(terms: Mapping[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    """MATLAB adds and drops axes of length one."""
    values = terms[name]
    if values.squeeze().shape == tuple(length for length in shape if length != 1):
        values = values.reshape(shape)
    return frozen_array(name, values, shape)


def _calibration(terms: Mapping[str, Array], n: int) -> dict[str, Array]:
    if "forecast_leads" not in terms:
        return {}
    leads = terms["forecast_leads"].ravel()
    spread = _shaped(terms, "forecast_spread", (len(leads), n))
    if not len(leads) or (np.diff(leads, prepend=0) <= 0).any() or (spread < 0).any():
        raise LyapdistError(f"Its forecast_leads do not rise, or its spread is negative. {_AGAIN}")
    return {"forecast_leads": leads, "forecast_spread": spread}


def _centered(system: GalerkinSystem, center: Array, terms: Mapping[str, Array]) -> GalerkinSystem:
    """C, L and Q decide. The file's A and f(h) only give back the bits that shifting rounded."""
    n = system.n_modes
    shifted = system.shift(center)
    size = float(np.linalg.norm(center))
    rate = float(np.linalg.norm(system.linear)) + system.quadratic_norm * size
    force = float(np.linalg.norm(system.constant)) + rate * size

    def agrees(stored: Array, computed: Array, scale: float) -> bool:
        return math.dist(stored.ravel(), computed.ravel()) <= _ROUNDING * scale

    linear = _shaped(terms, "A", (n, n)) if "A" in terms else shifted.linear
    if "f_h" in terms:
        constant = _shaped(terms, "f_h", (n,))
    else:  # version 0.2 did not write it
        is_fixed_point = agrees(np.zeros(n), shifted.constant, force)
        constant = np.zeros(n) if is_fixed_point else shifted.constant
    if agrees(linear, shifted.linear, rate) and agrees(constant, shifted.constant, force):
        return GalerkinSystem(constant, linear, system.quadratic)
    warn(
        "changed export",
        "The file's A and f_h disagree with its C, L, Q and h, so it was changed after its export. "
        "They are passed over. Check is_certified before you rely on the model.",
        stacklevel=3,
    )
    return shifted
