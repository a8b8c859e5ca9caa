"""`stabilize`: find a stabilizer by its name, run it, and verify and judge what it returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError, exceeds, refuse
from lyapdist.galerkin.arrays import Array, frozen_array, symmetric_part
from lyapdist.galerkin.audit import check_model
from lyapdist.galerkin.basis import basis_of
from lyapdist.galerkin.model import FAR_CENTER, FlowModel, as_flow_model, energy_defect
from lyapdist.galerkin.reduced import ReducedModel, origin_of
from lyapdist.galerkin.symmetry import splits_pair
from lyapdist.galerkin.system import DEFECT_LIMIT, GalerkinSystem
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.methods.problem import (
    Problem,
    Solution,
    StabilizationResult,
    Status,
    more_room,
    other_centers,
    perturbed,
    polar,
)
from lyapdist.methods.stabilizer import DEFAULT_TOLERANCE, Stabilizer
from lyapdist.methods.stabilizers import baselines, data_fit, dissipative, langevin, newton, paper
from lyapdist.plugins import Registry
from lyapdist.simulation.settings import SimulationSettings, settings_or_defaults
from lyapdist.validation import real_number, whole_number

_BUILT_IN = {
    stabilizer.name: stabilizer
    for stabilizer in (
        baselines.POD,
        paper.PAPER,
        newton.NEWTON,
        newton.MAX_XI,
        data_fit.DATA_FIT,
        langevin.LANGEVIN,
        dissipative.DISSIPATIVE,
        dissipative.TRAPPING,
        baselines.EDDY_VISCOSITY,
        baselines.SKEW,
        baselines.OSCILLATOR,
        langevin.LANGEVIN_NULL,
    )
}
STABILIZERS = Registry(Stabilizer, _BUILT_IN)
stabilizer_names = STABILIZERS.names
get_stabilizer = STABILIZERS.get
# The dense Jacobian has n(n+3)/2 × Nn entries.
MAX_JACOBIAN_VALUES = 2**27


def register_stabilizer(
    stabilizer: Stabilizer | str,
    solve: Callable[[Problem], Solution] | None = None,
    **fields: Any,
) -> Stabilizer:
    """Add a stabilizer of your own, which `stabilize` and studies can then name.

    Give a complete `Stabilizer` alone, or a name, its `solve` and any other of its `fields`.
    Registering a name again replaces it. The built-in names are reserved.
    """
    if not isinstance(stabilizer, Stabilizer):
        if not isinstance(stabilizer, str) or solve is None:
            raise LyapdistError("Give register_stabilizer a Stabilizer, or a name and a function.")
        stabilizer = Stabilizer(stabilizer.lower(), solve, **fields)
    elif solve is not None or fields:
        raise LyapdistError("A Stabilizer is complete. Give register_stabilizer nothing else.")
    return STABILIZERS.add(stabilizer)


def stabilize(
    model: FlowModel | GalerkinSystem | ReducedModel,
    n_modes: int,
    n_basis: int,
    stabilizer: str | Stabilizer = "max_xi",
    perturbation: float = 0.0,
    seed: int = 0,
    initial: ArrayLike | ReducedModel | None = None,
    *,
    allow_energy_defect: bool = False,
    simulation: SimulationSettings | None = None,
    insist: bool = False,
    **options: Any,
) -> StabilizationResult:
    """Make a reduced model of n modes from the first N modes of a flow.

    A solve that fails raises nothing: look at the result's `status` and `message`. Its `faults`
    say why it is known to be bad, if it is.

    Parameters
    ----------
    model : FlowModel or GalerkinSystem
        A reduced model stands for its flow.
    n_modes : int
        n, the size of the reduced model.
    n_basis : int
        N, the number of modes that it is made from. `required_basis` predicts what is needed.
    perturbation : float
        The size of a random change to the start, which is drawn from `seed`.
    initial : ReducedModel or (N', n) array_like, optional
        An earlier result or its X, with N' ≤ N, to start from in place of the POD modes.
    allow_energy_defect : bool
        Go on although Q is far from preserving energy.
    simulation : SimulationSettings, optional
        How a tuned stabilizer runs its trial models.
    insist : bool
        Go on although the audit proves the flow model wrong, or n splits a pair that the fit needs.
    **options
        The stabilizer's own options.
    """
    model = as_flow_model(model)
    method = get_stabilizer(stabilizer)
    n_modes = whole_number("n_modes", n_modes, 1, model.n_modes)
    n_basis = whole_number("n_basis", n_basis, n_modes, model.n_modes)
    perturbation = real_number("perturbation", perturbation, 0.0, 1e6)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    simulation = settings_or_defaults("simulation", simulation)
    method.check(model, options)
    check_energy_defect(model, method, allow_energy_defect)
    refuse(pair_faults(model, method, n_modes), insist)
    model = check_model(model, insist)
    return solve(model, n_modes, n_basis, method, perturbation, seed, simulation, options, initial)


@one_blas_thread()
def solve(
    model: FlowModel,
    n_modes: int,
    n_basis: int,
    method: Stabilizer,
    perturbation: float,
    seed: int,
    simulation: SimulationSettings,
    options: Mapping[str, Any],
    initial: ArrayLike | ReducedModel | None = None,
) -> StabilizationResult:
    """Do what `stabilize` does, for a flow and a request that have been checked."""
    start = np.eye(n_basis, n_modes) if initial is None else _resume(initial, n_basis, n_modes)
    rotates = method.rotates_with(options)
    basis = basis_of(model.system, n_basis if rotates else n_modes)
    if rotates:
        _check_size(n_modes, n_basis)
    problem = Problem(
        model=_first_half(model) if method.tuned else model,
        basis=basis,
        start=perturbed(start, perturbation, seed) if rotates else np.eye(n_modes),
        resumed=initial is not None and rotates,
        options=method.resolve(options),
        simulation=simulation,
    )
    solution = method.solve(problem)
    if not isinstance(solution, Solution):
        raise LyapdistError(
            f"{method.name} returned {type(solution).__name__}. Make it return a Solution."
        )
    return _finish(model, n_basis, method, problem, solution)


def _check_size(n_modes: int, n_basis: int) -> None:
    values = n_modes**2 * (n_modes + 3) // 2 * n_basis
    if values > MAX_JACOBIAN_VALUES:
        raise LyapdistError(
            f"With n_modes = {n_modes} and n_basis = {n_basis} the Jacobian has {values:,} values, "
            f"and the limit is {MAX_JACOBIAN_VALUES:,}. Lower n_modes."
        )


def _resume(initial: ArrayLike | ReducedModel, n_basis: int, n_modes: int) -> Array:
    given = initial.transform if isinstance(initial, ReducedModel) else initial
    modes = frozen_array("initial", given, (None, n_modes))
    if not n_modes <= len(modes) <= n_basis:
        raise LyapdistError(
            f"initial has {len(modes)} rows. Give from n_modes to n_basis ({n_modes} to {n_basis})."
        )
    if np.linalg.matrix_rank(modes) < n_modes:
        raise LyapdistError("The columns of initial are dependent. Give independent modes.")
    return np.pad(polar(modes), ((0, n_basis - len(modes)), (0, 0)))


def _first_half(model: FlowModel) -> FlowModel:
    assert model.coefficients is not None
    half = len(model.coefficients) // 2
    return replace(
        model,
        coefficients=model.coefficients[:half],
        times=None if model.times is None else model.times[:half],
        tke=None if model.tke is None else model.tke[:half],
        spatial_modes=None,
        signals={},
    )


def _finish(
    model: FlowModel, n_basis: int, method: Stabilizer, problem: Problem, solution: Solution
) -> StabilizationResult:
    n = problem.n_modes
    name = method.name
    if solution.closure.keys() - set(method.terms):
        raise LyapdistError(f"{name} gave {sorted(solution.closure)}. List them in its terms.")
    reduced = solution.reduced_model(problem)
    transform = reduced.transform
    center = reduced.center
    centered = reduced.centered_system
    skewness = float(np.linalg.norm(transform.T @ transform - np.eye(n)))
    if skewness > 1e-8:
        raise LyapdistError(f"The modes of {name} are not orthonormal. Orthonormalise them.")
    if solution.status not in tuple(Status):
        raise LyapdistError(f"{name} gave the status {solution.status!r}. Give a Status.")
    if unknown := solution.parameters.keys() - set(method.parameters):
        raise LyapdistError(f"{name} tuned {sorted(unknown)}. List them in its parameters.")

    status = Status(solution.status)
    message = solution.message
    history = np.array(solution.history, dtype=np.float64)
    residual = float(history[-1]) if len(history) else math.nan
    if method.conservative and status != Status.BASELINE:
        linear = centered.linear
        growth = np.linalg.norm(symmetric_part(linear))
        force = np.linalg.norm(centered.constant) / problem.radius
        residual = math.hypot(growth, force) / problem.rate
        is_met = max(residual, skewness) <= problem.options.get("tolerance", DEFAULT_TOLERANCE)
        if status == Status.CONVERGED and is_met:
            centered = GalerkinSystem(np.zeros(n), 0.5 * (linear - linear.T), centered.quadratic)
        elif status == Status.CONVERGED:
            status = Status.STALLED
            message = "The recomputed residual misses the tolerance."

    xi = energy_ratio = math.nan
    whole = replace(problem, model=model) if method.tuned else problem
    if whole.energies is not None and whole.second_moments is not None:
        captured = (transform * (whole.second_moments @ transform)).sum(axis=0)
        xi = float(captured @ captured / (whole.energies @ whole.energies))
        energy_ratio = float(captured.sum() / whole.energies.sum())
    center_ratio = float(np.linalg.norm(center)) / whole.radius
    faults = solve_faults(model, method, n, status, center_ratio)
    if faults and method.conservative and status == Status.CONVERGED:  # its centre is far out
        message = f"{faults[0]} {more_room(problem)}{other_centers(problem)} {message}".strip()
    padded = np.zeros((n_basis, n))
    padded[: len(transform)] = transform
    padded.flags.writeable = history.flags.writeable = False
    return StabilizationResult(
        transform=padded,
        center=center,
        system=centered.shift(-center),
        centered_system=centered,
        closure=reduced.closure,
        origin=origin_of(model.system, padded),
        flow=model,
        faults=faults,
        is_fitted=method.tuned,
        quadratic_as_given=reduced.quadratic_as_given,
        stabilizer=name,
        status=status,
        xi=xi,
        energy_ratio=energy_ratio,
        history=history,
        residual=residual,
        iterations=max(len(history) - 1, 0),
        center_ratio=center_ratio,
        inertia_margin=model.system.inertia_margin(n, n_basis),
        energy_defect=energy_defect(model),
        optimality=float(solution.optimality),
        parameters={
            key: float(solution.parameters.get(key, math.nan)) for key in method.parameters
        },
        message=message,
    )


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
            f"{limit}), so its statistics are wrong. max_xi holds it in, if N is large enough."
        )
    return (*faults, *pair_faults(model, method, n_modes))
