"""A model as a reader found it, and the steps that all formats share: index orders and mass."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError, option, refuse, warn
from lyapdist.formats.containers.variables import FileVariable
from lyapdist.formats.options import ReadOptions
from lyapdist.galerkin.arrays import Array, symmetric_part, unpack_quadratic
from lyapdist.galerkin.audit import (
    PACKINGS,
    READING,
    check_model,
    distinct_packings,
    quadratic_defect,
    to_standard_order,
)
from lyapdist.galerkin.model import FIELD_ARRAYS, FlowModel
from lyapdist.galerkin.system import DEFECT_WARNING, GalerkinSystem
from lyapdist.times import overlap_note, without_overlaps

# A wrong packing scrambles Q, so one that preserves energy while no other does is the right one.
_PRESERVING = 0.03
_MARGIN = 3
_LARGEST_VALUE = 1e100  # sums of squares must not overflow
_LARGEST_CONDITION = 1e12


@dataclass
class Reading:
    """How a file was read: what `inspect` shows, and what the audit needs to suggest options.

    `layout` holds the values in effect of linear_order, quadratic_order and packing. `faults` are
    what is known to be missing from the model, which only `insist` lets pass.
    """

    format: str
    variables: dict[str, str] = field(default_factory=dict)
    layout: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    mass: list[list[float]] | None = None


@dataclass
class Draft:
    """M da/dt = `system`, with `mass` (N, N) or None. `data` has the keys of a model's file.

    `reduced_terms` are what an export holds beside C, L and Q.
    """

    reading: Reading
    system: GalerkinSystem
    mass: Array | None = None
    data: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] | None = None
    reduced_terms: dict[str, Array] = field(default_factory=dict)


def finish(draft: Draft, options: ReadOptions) -> FlowModel:
    """Solve for da/dt and check the whole."""
    if options.reynolds is not None:
        draft.data["reynolds"] = options.reynolds
    _drop_overlaps(draft)
    model = _checked(draft.system.to_arrays() | draft.data)
    mass = draft.mass
    if mass is not None and not np.array_equal(mass, np.eye(len(mass))):
        is_in_range = 1 / _LARGEST_VALUE < np.abs(mass).max() < _LARGEST_VALUE
        if not (is_in_range and np.linalg.cond(mass) < _LARGEST_CONDITION):
            raise LyapdistError(
                "The mass matrix is singular. Drop the dependent modes, or set "
                f"{option('mass_name', 'none')} if the variable is something else."
            )
        if options.orthonormalize:
            model = _orthonormalize(model, mass, draft.reading)
        else:
            model = _divide_by_mass(model, mass, draft.reading, options)
    refuse(draft.reading.faults, bool(options.insist))
    metadata = dict(draft.metadata or {})
    if draft.reading.faults:
        metadata["faults"] = draft.reading.faults
    if draft.metadata is None or mass is not None or options != ReadOptions():
        metadata[READING] = vars(draft.reading)
    object.__setattr__(model, "metadata", metadata)  # not yet shared; saves a copy of every array
    return check_model(model, insist=True) if options.insist else model


def _drop_overlaps(draft: Draft) -> None:
    times = draft.data.get("t")
    is_ours = draft.metadata is not None and times is not None and (np.diff(times) > 0).all()
    if times is None or is_ours or (kept := without_overlaps(times)) is None:
        return
    if len(kept) < len(times):
        warn("restart", overlap_note(times, kept))
    for key in draft.data.keys() & {"a", "t", "tke"}:
        draft.data[key] = draft.data[key][kept]


def is_positive_definite(matrix: Array) -> bool:
    """Tell a matrix that is symmetric to single precision, with positive eigenvalues."""
    scaled = matrix / (np.abs(matrix).max() or 1.0)
    is_symmetric = np.abs(scaled - scaled.T).max() < 1e-5
    return bool(is_symmetric and np.linalg.eigvalsh(symmetric_part(scaled))[0] > 0)


def _checked(arrays: dict[str, Any]) -> FlowModel:
    for name, values in arrays.items():
        if np.size(values) and max(np.max(values), -np.min(values)) > _LARGEST_VALUE:
            raise LyapdistError(f"{name} holds values beyond {_LARGEST_VALUE:g}. Change its units.")
    return FlowModel.from_arrays(arrays)


def _divide_by_mass(
    model: FlowModel, mass: Array, reading: Reading, options: ReadOptions
) -> FlowModel:
    size = model.n_modes
    arrays: dict[str, Any] = model.to_arrays()
    for name, term in model.system.to_arrays().items():
        arrays[name] = np.linalg.solve(mass, term.reshape(size, -1)).reshape(term.shape)
    solved = _checked(arrays)
    reading.notes.append("The equations were multiplied by the inverse of the mass matrix.")
    if not np.allclose(mass, mass[0, 0] * np.eye(size), rtol=0, atol=1e-6 * abs(mass[0, 0])):
        reading.mass = mass.tolist()
        before, after = model.system.energy_defect, solved.system.energy_defect
        if after > max(DEFECT_WARNING, 2 * before) and options.orthonormalize is None:
            raise LyapdistError(
                f"The modes are not orthonormal, so Q preserves aᵀMa (defect {before:.2g}) but not "
                f"|a|² (defect {after:.2g}), which the stabilizers need. Set the option "
                f"{option('orthonormalize')}, or keep your own state with "
                f"{option('orthonormalize', False)}."
            )
    return solved


def _orthonormalize(model: FlowModel, mass: Array, reading: Reading) -> FlowModel:
    """Change to b = R a, where M = RᵀR. R is triangular, so the first n modes keep their span."""
    if not is_positive_definite(mass):
        raise LyapdistError(
            f"The option {option('orthonormalize')} needs a symmetric, positive definite mass "
            "matrix. Leave it out."
        )
    factor = np.linalg.cholesky(symmetric_part(mass)).T
    inverse = np.linalg.inv(factor)
    unchanged = ("t", "tke", "reynolds", *FIELD_ARRAYS)
    data = {key: part for key, part in model.to_arrays().items() if key in unchanged}
    if model.coefficients is not None:
        data["a"] = model.coefficients @ factor.T
    elif model.second_moments is not None:
        data["covariance"] = factor @ model.second_moments @ factor.T
    if model.spatial_modes is not None:
        data["spatial_modes"] = np.tensordot(inverse, model.spatial_modes, (0, 0))
    reading.notes.append("The modes were orthonormalized: the state is R a, where M = RᵀR.")
    return _checked(model.system.reduce(inverse).to_arrays() | data)


def read_linear(
    variable: FileVariable, equations: str | None, options: ReadOptions, reading: Reading
) -> Array:
    """Read L. `equations` is the name of C's dimension, where the format names dimensions."""
    order = options.linear_order or _named_order(variable, "ij", equations, "linear_order")
    reading.layout["linear_order"] = order
    return to_standard_order(np.atleast_2d(variable.read().squeeze()), order)


def read_quadratic(
    variable: FileVariable, size: int, equations: str | None, options: ReadOptions, reading: Reading
) -> Array:
    stored = variable.read().squeeze()
    if stored.size == size**3:
        if options.packing and size > 1:
            raise LyapdistError(f"{variable} is not packed. Leave out {option('packing')}.")
        order: str | None = options.quadratic_order
        if stored.ndim == 2:  # Q(a ⊗ a) or its transpose
            order = order or ("ijk" if len(stored) == size else "jki")
        order = order or _named_order(variable, "ijk", equations, "quadratic_order")
        reading.layout["quadratic_order"] = order
        return to_standard_order(stored.reshape(size, size, size), order)
    if options.quadratic_order:
        raise LyapdistError(f"{variable} is packed. Use {option('packing')} in place of its order.")
    packed = stored if len(stored) == size else stored.T
    packing = options.packing or reading.layout.get("packing")
    reading.layout["packing"] = packing or _find_packing(packed, variable.name, reading)
    return unpack_quadratic(packed, reading.layout["packing"])


def _named_order(variable: FileVariable, usual: str, equations: str | None, name: str) -> str:
    """Take the order from dimensions named i, j and k. Refuse other names that speak against it."""
    dims = variable.dims
    is_labelled = sorted(dim.lower() for dim in dims) == list(usual)
    if is_labelled and (equations or "i").lower() == "i":
        return "".join(dims).lower()
    if equations in dims[1:] and equations != dims[0]:
        raise LyapdistError(
            f"C runs along {equations!r}, but that is not the first dimension of {variable.name} "
            f"({', '.join(dims)}). Say which axis is the equation's, i, with the option "
            f"{option(name)}."
        )
    return usual


def _find_packing(packed: Array, name: str, reading: Reading) -> str:
    packings = distinct_packings(len(packed))
    defects = {packing: quadratic_defect(unpack_quadratic(packed, packing)) for packing in packings}
    best, second = sorted(defects, key=defects.__getitem__)[:2]
    if not (defects[best] < _PRESERVING and defects[second] > _MARGIN * defects[best] + 1e-6):
        if not packed.any():
            return "lower"
        raise LyapdistError(
            f"{name} is packed, and its energy defect does not tell how. For opinf's order (a₁², "
            f"a₂a₁, a₂², a₃a₁, …), set {option('packing', 'lower')}. The others are "
            f"{', '.join(PACKINGS[1:])}."
        )
    reading.notes.append(
        f"{name} was read with {option('packing', best)}, which preserves energy (defect "
        f"{defects[best]:.2g}; {defects[second]:.2g} for the next best)."
    )
    return best
