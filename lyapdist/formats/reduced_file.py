"""Reading an exported model back."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.formats.loading import read_draft, reading
from lyapdist.formats.options import ReadOptions
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.closure import MEMORY_TERMS
from lyapdist.galerkin.reduced import CALIBRATION_TERMS, CLOSURE_TERMS, TERMS, ReducedModel
from lyapdist.galerkin.system import GalerkinSystem

_ROUNDING = 1e-12
_AGAIN = "Export the model again."
# A file that has one term of a group must have them all.
_GROUPS = (("damping", "noise"), MEMORY_TERMS, CALIBRATION_TERMS)


def load_reduced(source: str | Path) -> ReducedModel:
    """Read a model that `export_model` or `lyapdist export` wrote, with all of its terms.

    The file's own certificate is not trusted: `certificate()` and `is_certified` are computed
    from the equations that were read.

    Parameters
    ----------
    source : path
        An .npz, .mat or .nc file.

    Returns
    -------
    ReducedModel
        It gives the same run from the same seed as the model that was exported.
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
        center = _shaped(terms, "h", (n,))
        closure = {name: _term(terms, name, n) for name in CLOSURE_TERMS if name in terms}
        if closure and center.any():
            raise LyapdistError(f"It has both damping and a centre h, which no model has. {_AGAIN}")
        origin = (draft.metadata or {}).get("origin")
        return ReducedModel(
            _shaped(terms, "X", (terms["X"].size // n, n)),
            center,
            draft.system,
            _centered(draft.system, center, terms),
            closure=closure,
            calibration=_calibration(terms, n),
            origin=tuple(np.array(part) for part in origin) if origin else None,
        )


def _check_groups(terms: Mapping[str, Array]) -> None:
    for group in _GROUPS:
        is_needed = terms.keys() & (CLOSURE_TERMS if "damping" in group else group)
        if is_needed and (missing := [name for name in group if name not in terms]):
            raise LyapdistError(f"It has {min(is_needed)}, but lacks {missing[0]}. {_AGAIN}")


def _term(terms: Mapping[str, Array], name: str, n: int) -> Array:
    return _shaped(terms, name, (n,) * len(TERMS[name].dimensions))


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
    warnings.warn(
        "The file's A and f_h disagree with its C, L, Q and h, so it was changed after its export. "
        "They are passed over. Check is_certified before you rely on the model.",
        LyapdistWarning,
        stacklevel=3,
    )
    return shifted
