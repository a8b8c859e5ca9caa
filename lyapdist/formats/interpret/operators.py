"""Index orders and packings: from an operator as it is stored to L_ij and Q_ijk."""

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.variables import FileVariable
from lyapdist.formats.interpret.draft import Reading
from lyapdist.formats.options import ReadOptions
from lyapdist.galerkin.arrays import Array, unpack_quadratic
from lyapdist.galerkin.audit import PACKINGS, distinct_packings, energy_defect, to_standard_order
from lyapdist.spelling import option

# A wrong packing scrambles Q, so one that preserves energy while no other does is the right one.
_PRESERVING = 0.03
_MARGIN = 3


def quadratic_shapes(size: int) -> list[tuple[int, ...]]:
    pairs = size * (size + 1) // 2
    return [(size,) * 3, (size, size**2), (size**2, size), (size, pairs), (pairs, size)]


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
            raise LyapdistError(
                f"{variable} is not packed. Leave out the option {option('packing')}."
            )
        if stored.ndim == 2:  # Q(a ⊗ a) or its transpose
            usual = "ijk" if len(stored) == size else "jki"
            order = options.quadratic_order or usual
        else:
            order = options.quadratic_order or _named_order(
                variable, "ijk", equations, "quadratic_order"
            )
        reading.layout["quadratic_order"] = order
        return to_standard_order(stored.reshape(size, size, size), order)
    if options.quadratic_order:
        raise LyapdistError(
            f"{variable} is packed. Use the option {option('packing')}, not "
            f"{option('quadratic_order')}."
        )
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
    defects = {packing: energy_defect(unpack_quadratic(packed, packing)) for packing in packings}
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
