"""Running a model with all of its terms: for users, for forecasts and for the scores alike."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, frozen_array, user_array
from lyapdist.galerkin.model import data_radius, size_scale
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import GalerkinSystem, check_system, check_whole
from lyapdist.simulation.integration import (
    DRIFT_PHASE,
    RunOptions,
    Trajectories,
    integrate_quadratic,
    integrate_stochastic,
)
from lyapdist.simulation.samples import kinetic_energy
from lyapdist.simulation.settings import MAX_STEPS, MAX_VALUES, TOLERANCE_RANGE
from lyapdist.validation import real_number, whole_number

BLOWUP_FACTOR = 1000.0  # a scored run has blown up at this many times the energy of its data
DEFAULT_STEPS = 10_000_000
DEFAULT_TOLERANCE = 1e-12
MAX_SEED = 2**63 - 1
_FORECAST_TOLERANCE = 1e-7
_BLOWUP_SIZE = 100.0
_FINEST_PHASE = 0.02  # of a Runge–Kutta step, whose error is then near rounding


def integrate(
    system: ReducedModel | GalerkinSystem,
    initial: ArrayLike,
    times: ArrayLike,
    *,
    seed: int | None = 0,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int | None = None,
    max_energy: float | None = None,
    relaxation: ArrayLike = 0.0,
    target_energy: float | None = None,
    origin: ArrayLike | None = None,
    stop_together: bool = False,
) -> Trajectories:
    """Run a reduced model with all of its terms, or a quadratic system, from your own starts.

    Parameters
    ----------
    system : ReducedModel or GalerkinSystem
        Such as the result of `stabilize` or of `load_reduced`. Its states are a, not a − h.
    initial : (member, mode) or (mode,) array_like
        The states at `times[0]`. A model's memory starts at zero.
    times : (time,) array_like
        The rising times at which states are returned. They need not be even.
    seed : int or None
        Chooses the noise of a model that has some. None leaves the noise out.
    tolerance : float
        A step's error, relative to the state. A run with noise sets its own steps.
    max_steps : int, optional
        A member stops after this many steps; ten million by default.
    max_energy : float, optional
        A member has blown up once |a − `origin`|²/2 passes this. By default a model that is not
        certified stops at 100 times the size of its initial states or of its flow.
    relaxation : float or (mode,) array_like
        Adds relaxation_i (`target_energy` − |z|²/2) z_i, where z is a less the model's centre.
    stop_together : bool
        Whether the first blow-up ends all members. With damping and noise it always does.
    """
    reduced = system if isinstance(system, ReducedModel) else _as_reduced(system)
    n = len(reduced.center)
    starts = user_array("initial", initial, ("member", "mode"), least_rank=1)
    starts = frozen_array("initial", np.atleast_2d(starts), (None, n))
    times = checked_times(times, starts.size)
    tolerance = real_number("tolerance", tolerance, *TOLERANCE_RANGE)
    if origin is not None and reduced.closure:
        raise LyapdistError("A model with damping measures its energy about 0. Leave out origin.")
    rates = np.atleast_1d(user_array("relaxation", relaxation, ("mode",), 0))
    if len(rates) not in (1, n):
        raise LyapdistError(f"relaxation has {len(rates)} values. Give one, or one a mode ({n}).")
    if rates.any() and target_energy is None:
        raise LyapdistError("The relaxation term needs V*. Give target_energy.")
    target = real_number("target_energy", target_energy, 0.0) if rates.any() else 0.0
    about = np.zeros(n) if origin is None else frozen_array("origin", origin, (n,))
    if max_energy is None:
        max_energy = _blowup_energy(reduced, starts - about, about, target)
    else:
        max_energy = real_number("max_energy", max_energy, 0.0)
    # Without noise the tolerance counts. A step of fourth order errs by about phase⁵ / 120.
    phase = float(np.clip((120 * tolerance) ** 0.2, _FINEST_PHASE, DRIFT_PHASE))
    budget = DEFAULT_STEPS if max_steps is None else max_steps

    options = RunOptions(
        seed=None if seed is None else whole_number("seed", seed, 0, MAX_SEED),
        tolerance=tolerance,
        max_steps=whole_number("max_steps", budget, 1, MAX_STEPS),
        max_energy=max_energy,
        relaxation=rates,
        target_energy=target,
        origin=about,
        stop_together=bool(stop_together),
        drift_phase=phase if seed is None else DRIFT_PHASE,
    )
    run = run_reduced(reduced, starts - reduced.center, times, options)
    if reduced.center.any():
        run.states[:] += reduced.center
        run.states[:, 0] = starts
    return replace(run, model=reduced if reduced is system else None)


def noiseless_runs(
    reduced: ReducedModel, starts: Array, times: Array, energy: float, budget: int = DEFAULT_STEPS
) -> Array:
    """Run a model's drift from `starts` (start, n), as every forecast does: (start, time, n).

    All runs are NaN once one passes `BLOWUP_FACTOR` times the data's `energy` and its own start's.
    """
    level = max(energy, kinetic_energy(starts).max())
    options = RunOptions(_FORECAST_TOLERANCE, budget, BLOWUP_FACTOR * level or None, seed=None)
    return run_reduced(reduced, starts - reduced.center, times, options).states + reduced.center


def run_reduced(
    reduced: ReducedModel, starts: Array, times: Array, options: RunOptions
) -> Trajectories:
    """Run a model by the integrator that suits it, from `starts` (member, n) in z = a − h."""
    if not reduced.closure:
        return integrate_quadratic(reduced, starts, times, options)
    system, closure = reduced.centered_system, reduced.closure
    rates = np.broadcast_to(options.relaxation, system.n_modes)
    if rates.any():  # the relaxation is a linear and a cubic term
        system = replace(system, linear=system.linear + np.diag(rates * options.target_energy))
        closure = {**closure, "damping": closure["damping"] + rates / 2}
    return integrate_stochastic(
        system,
        closure,
        starts,
        times,
        seed=options.seed,
        max_steps=options.max_steps,
        max_energy=math.inf if options.max_energy is None else options.max_energy,
        drift_phase=options.drift_phase,
    )


def _blowup_energy(
    reduced: ReducedModel, starts: Array, origin: Array, target: float
) -> float | None:
    """The energy at which a run has blown up. Beyond it, Q makes the steps ever shorter."""
    if reduced.closure or not reduced.system.quadratic_norm or reduced.is_certified:
        return None
    system = reduced.system
    forced = math.sqrt(np.linalg.norm(system.constant) / system.quadratic_norm)
    natural = (reduced.flow and data_radius(reduced.flow)) or max(size_scale(system), forced)
    sizes = [natural, math.sqrt(2 * target), *np.linalg.norm([*starts, origin], axis=1)]
    return (_BLOWUP_SIZE * min(max(sizes), 1e150)) ** 2 / 2


def _as_reduced(system: GalerkinSystem) -> ReducedModel:
    check_system("integrate", system, "Give a reduced model itself, or a flow model's .system.")
    check_whole("integrate", system)
    return ReducedModel(np.eye(system.n_modes), np.zeros(system.n_modes), system, system)


def checked_times(values: ArrayLike, values_per_time: int) -> Array:
    times = user_array("times", values, ("time",))
    if not len(times) or not values_per_time:
        raise LyapdistError("There is nothing to integrate. Give at least one state and one time.")
    if (times[1:] <= times[:-1]).any():
        raise LyapdistError("The times must increase. Sort them and drop repeats.")
    if len(times) * values_per_time > MAX_VALUES:
        raise LyapdistError(
            f"The states would hold {len(times) * values_per_time:,} values, and the limit is "
            f"{MAX_VALUES:,}. Ask for fewer times or members."
        )
    return times
