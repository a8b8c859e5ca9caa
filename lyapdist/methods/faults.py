"""What makes a flow unfit for a stabilizer, and a solve unfit to be handed over."""

from lyapdist.errors import LyapdistError, exceeds
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.scales import FAR_CENTER, energy_defect
from lyapdist.galerkin.symmetry import splits_pair
from lyapdist.galerkin.system import DEFECT_LIMIT
from lyapdist.methods.registry import get_stabilizer, stabilizer_names
from lyapdist.methods.result import Status
from lyapdist.methods.stabilizer import Stabilizer


def check_energy_defect(model: FlowModel, method: Stabilizer, allow: bool = False) -> None:
    """Refuse a Q that is far from preserving energy, if `method` rests on that, unless `allow`."""
    if not (allow or method.allows_defect) and (defect := energy_defect(model)) > DEFECT_LIMIT:
        shown, limit = exceeds(defect, DEFECT_LIMIT)
        raise LyapdistError(
            f"Q is far from preserving energy (energy_defect {shown}, limit {limit}), so "
            f"{method.name} does not apply. Energy may cross the boundary, as at an outflow: then "
            "use langevin, whose fit absorbs that, or a longer domain. In a closed flow, check "
            "that the modes are orthonormal. allow_energy_defect goes on without that part of Q."
        )


def pair_faults(model: FlowModel, method: Stabilizer, n_modes: int) -> list[str]:
    """The fault of an n that splits a pair of modes, if `method` needs whole pairs."""
    if "pairs" not in method.needs or not splits_pair(model.shift_angles, n_modes):
        return []
    nearest = [str(n) for n in (n_modes - 1, n_modes + 1) if 1 <= n <= model.n_modes]
    return [
        f"n = {n_modes} splits a pair of modes, so the fit of {method.name} cannot keep the flow's "
        f"symmetry, and its statistics are wrong. Use n = {' or '.join(nearest) or 'more'}."
    ]


def solve_faults(
    model: FlowModel, stabilizer: str | Stabilizer, n_modes: int, status: str, center_ratio: float
) -> tuple[str, ...]:
    """Say why a solve's model is known to be bad, from what a result or a store's row has.

    Of a stabilizer that is named but not installed, only the status is judged.
    """
    faults = []
    if status not in (Status.CONVERGED, Status.BASELINE):
        faults.append(f"The solve failed: its status is {status}.")
    if isinstance(stabilizer, str) and stabilizer not in stabilizer_names():
        return tuple(faults)
    method = get_stabilizer(stabilizer)
    has_radius = model.second_moments is not None
    if method.conservative and not faults and has_radius and center_ratio > FAR_CENTER:
        shown, limit = exceeds(center_ratio, FAR_CENTER)
        faults.append(
            f"The model circles a point far from the flow's mean (center_ratio {shown}, limit "
            f"{limit}), so its statistics are wrong. Use max_xi with a larger N, or langevin."
        )
    return (*faults, *pair_faults(model, method, n_modes))
