"""The Galerkin Q with fitted linear terms, cubic damping and noise, and the same fit without Q.

The cubic damping bounds the model whatever is fitted. Each of a few lags gives a first fit, which
short trial runs correct. Those near the best go on to longer ones, and the model whose run is
nearest to the tuning data is kept.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import attrgetter

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.closure import MEMORY_TERMS
from lyapdist.galerkin.symmetry import Symmetry, average
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.methods.numerics.closure import (
    ClosureFit,
    Evidence,
    TriadResponse,
    corrected,
    first_fit,
    inverse,
    memory_terms,
    square_root,
)
from lyapdist.methods.numerics.tuning import BALANCED, TUNING_LIMITS
from lyapdist.methods.problem import Problem, Solution, Status, polar
from lyapdist.methods.stabilizer import Stabilizer
from lyapdist.methods.stabilizers.newton import principal_axes
from lyapdist.simulation.ensemble import MIN_SEGMENT
from lyapdist.simulation.integration import Trajectories, integrate_stochastic
from lyapdist.simulation.running import BLOWUP_FACTOR
from lyapdist.simulation.samples import Sample, kinetic_energy
from lyapdist.simulation.scores import (
    covariance_error,
    spectrum_error,
    third_moment_error,
    tke_fluctuation_error,
)
from lyapdist.simulation.settings import SEGMENT_LENGTH
from lyapdist.simulation.skill import horizon
from lyapdist.times import data_interval, gapless_records

# In radians at the data's rms frequency. A memory takes over the shortest times.
LAGS = (0.15, 0.3, 0.6, 1.2)
MEMORY_LAGS = (0.6, 1.2, 2.4)
# What the errors of the spectrum, the TKE's fluctuation and the third moments count for, beside
# that of the covariance. The last counts only if Q is fitted.
WEIGHTS = (2.0, 0.3, 0.5)
FORECAST_WEIGHT = 0.5  # of the logarithm of the forecast horizon
# Data whose energy hardly varies cannot tell β. This one, in rms frequencies, is the second try.
STATED_DAMPING = 0.5
TRIAL_MEMBERS = 16
TRIAL_PHASE = 800.0  # the radians that a trial run lasts, of which it drops the first eighth
AVERAGED_TRIAL_PHASE = 200.0  # its shifts make up for the rest
SHORT_TRIALS = 3  # of each lag, a quarter as long: the first corrections need no accuracy
MARGIN = 0.1  # of misfit, that a lag may then be behind the best. It halves with each trial.
TRIAL_DRIFT_PHASE = 1.5  # longer steps than a user's run, whose error is still far below the noise
_BY_MISFIT = attrgetter("misfit")
_TRIAL_SAMPLES = (512, 20_000)
_TRIAL_STEPS = 100  # a radian
# Each term's unit, as powers of the units of states and of time.
_UNITS = {"damping": (-2, -1), "noise": (1, -0.5), "memory_noise": (1, -0.5)}
_PREDICTED_SHARE = 0.75  # the lead is where the start's best linear forecast is half an rms off
_ITERATIONS = 100


@dataclass(frozen=True)
class _Trial:
    misfit: float
    tke_error: float
    lag: int
    system: GalerkinSystem
    closure: dict[str, Array]
    is_short: bool


def _best_trial(
    problem: Problem, data: Evidence, scored: Sample, quadratic: Array, damping: float = 0.0
) -> _Trial:
    """Correct the fits of a few lags side by side, and drop each lag once it cannot win."""
    options = problem.options
    phases = MEMORY_LAGS if options["memory"] else LAGS
    longest = max(map(len, data.records))
    lags = sorted({max(min(round(one / data.frequency), longest // 4), 1) for one in phases})
    # The seed 0 is kept for the run that is scored.
    shares = np.array_split(np.arange(int(options["tuning_runs"])) + 1, len(lags))
    racing = {
        lag: _trials(problem, data, scored, first_fit(data, quadratic, lag, damping), lag, seeds)
        for lag, seeds in zip(lags, shares, strict=True)
    }
    done: list[_Trial] = []
    for number in range(len(shares[0])):
        done += [trial for trials in racing.values() for trial in islice(trials, 1)]
        # A short run may be lucky, so it counts only until there are long ones.
        long = [trial for trial in done if not trial.is_short and math.isfinite(trial.misfit)]
        best = min(long or done, key=_BY_MISFIT)
        if number + 1 >= SHORT_TRIALS:
            limit = best.misfit + MARGIN / 2 ** (number + 1 - SHORT_TRIALS)
            near = {trial.lag for trial in long or done if trial.misfit <= limit}
            racing = {lag: trials for lag, trials in racing.items() if lag in near}
    return best


def _trials(
    problem: Problem, data: Evidence, scored: Sample, fit: ClosureFit, lag: int, seeds: np.ndarray
) -> Iterator[_Trial]:
    """Run the `fit` once for each seed, and correct it after each run."""
    options = problem.options
    quadratic = fit.system.quadratic
    phase = TRIAL_PHASE if data.symmetry is None else AVERAGED_TRIAL_PHASE
    samples = int(np.clip(phase / data.frequency, *_TRIAL_SAMPLES))
    starts = data.states[np.linspace(0, len(data.states) - 1, TRIAL_MEMBERS).astype(int)]
    segment = min(SEGMENT_LENGTH, max(scored.longest_segment, MIN_SEGMENT))
    budget = int(samples * (4 + _TRIAL_STEPS * data.frequency))
    memory = memory_terms(fit, data) if options["memory"] else {}
    undamping = fit.diffusion @ data.precision
    triads = TriadResponse(fit.effective_linear(data), data) if options.get("fit_q") else None
    ahead = 0.0
    for number, seed in enumerate(seeds.tolist()):
        system = replace(fit.system, linear=fit.system.linear + undamping) if memory else fit.system
        closure = {"damping": fit.damping} | (memory or {"noise": square_root(2 * fit.diffusion)})
        integrate = partial(
            integrate_stochastic, system, closure, max_steps=budget, drift_phase=TRIAL_DRIFT_PHASE
        )
        is_short = number < SHORT_TRIALS < len(seeds)
        length = max(samples // 4, _TRIAL_SAMPLES[0]) if is_short else samples
        orbits = integrate(starts, np.arange(length + 0.0), seed=seed, max_energy=BLOWUP_FACTOR)
        if orbits.status != "completed":
            yield _Trial(math.inf, math.inf, lag, system, closure, is_short)
            return
        states = orbits.states[:, length // 8 :]
        run = Sample(states, kinetic_energy(states), 1.0, is_even=True, symmetry=data.symmetry)
        misfit = _misfit(run, scored, segment, fits_quadratic=triads is not None)
        # With homogeneous axes the horizon would mostly say how slowly a streak drifts.
        if data.symmetry is None:
            ahead = horizon(scored, partial(_forecasts, integrate), samples // 8, ahead).time
            misfit -= FORECAST_WEIGHT * math.log(max(ahead, 1e-3))
        tke_error = run.tke.mean() / scored.tke.mean() - 1
        yield _Trial(misfit, tke_error, lag, system, closure, is_short)
        fit = corrected(fit, data, run)
        if triads:
            fit = triads.corrected(fit, quadratic, run)


def _misfit(run: Sample, scored: Sample, segment: int, fits_quadratic: bool) -> float:
    errors = [spectrum_error, tke_fluctuation_error]
    if fits_quadratic:
        errors.append(third_moment_error)
    # An error that the data leaves undefined, or nearly so, must not decide.
    sizes = np.nan_to_num([abs(error(run, scored, segment)) for error in errors]).clip(max=3)
    return covariance_error(run, scored, segment) + float(sizes @ WEIGHTS[: len(sizes)])


def _forecasts(integrate: Callable[..., Trajectories], starts: Array, length: int) -> Array:
    return integrate(starts, np.arange(length + 0.0), seed=None, noise_phase=math.inf).states


def _modes(
    problem: Problem, snapshots: Array, records: list[Array]
) -> tuple[Array, Symmetry | None]:
    """The model's modes (N, n), and how shifts act on them."""
    angles = problem.model.shift_angles
    modes = problem.start
    symmetry = None if angles is None else Symmetry.of_modes(angles[: problem.n_basis])
    if symmetry is not None and symmetry.within(modes) is None:
        symmetry = None
    if problem.n_basis > problem.n_modes:
        moments = average(symmetry, snapshots.T @ snapshots)
        modes = predictable_modes(records, modes, symmetry)
        modes = principal_axes(modes, np.zeros(problem.n_modes), moments)[0]
    return modes, None if symmetry is None else symmetry.within(modes)


def _solve(problem: Problem, keeps_quadratic: bool = True) -> Solution:
    model = problem.model
    assert model.coefficients is not None and model.times is not None
    snapshots = model.coefficients[:, : problem.n_basis]
    interval = data_interval(model.times)
    if not (size := math.sqrt(2 * kinetic_energy(snapshots @ problem.start).mean())):
        raise LyapdistError("The first half of the coefficients is zero. Give the flow's own.")
    records = gapless_records(snapshots / size, model.times, interval)
    modes, symmetry = _modes(problem, snapshots, records)
    data = Evidence([record @ modes for record in records], symmetry)
    ticks = (model.times - model.times[0]) / interval
    scored = Sample.of_data(snapshots @ modes / size, ticks, 1.0, symmetry)
    galerkin = problem.system.reduce(modes).quadratic * (size * interval)
    if not keeps_quadratic or problem.n_modes == 1:
        galerkin = np.zeros_like(galerkin)

    best = _best_trial(problem, data, scored, galerkin)
    if not abs(best.tke_error) <= BALANCED:
        second = _best_trial(problem, data, scored, galerkin, STATED_DAMPING)
        best = min(best, second, key=_BY_MISFIT)
    message = f"On the tuning data the mean TKE is off by {best.tke_error:+.1%}."
    if math.isinf(best.tke_error):
        message = "No trial run stayed near the data. Leave out modes that hardly vary."
    if keeps_quadratic and not (model.has_equations or problem.options["fit_q"]):
        message += " The model has no Q, so this is the null model. Set fit_q to fit one."
    closure = {}
    for name, term in best.closure.items():
        of_size, of_time = _UNITS.get(name, (0, -1))
        closure[name] = term * size**of_size * interval**of_time
    if problem.options.get("fit_q"):
        closure["quadratic_correction"] = (best.system.quadratic - galerkin) / (size * interval)
    return Solution(
        modes,
        status=Status.CONVERGED if abs(best.tke_error) <= BALANCED else Status.NO_BALANCE,
        constant=best.system.constant * (size / interval),
        linear=best.system.linear / interval,
        quadratic=keeps_quadratic,
        parameters={"lag": best.lag * interval},
        message=message,
        closure=closure,
    )


def _solve_without_quadratic(problem: Problem) -> Solution:
    return _solve(problem, keeps_quadratic=False)


def predicted_energy(modes: Array, moments: Array, lagged: Array) -> tuple[float, Array]:
    """The energy of the best linear forecast inside the span of `modes` (N, n), and its gradient.

    `lagged` (N, N) is mean(a(t + lead) a(t)ᵀ). The columns need not be orthonormal.
    """
    metric = np.linalg.inv(modes.T @ modes)
    ahead = lagged @ modes
    cross = modes.T @ ahead
    weighted = moments @ modes
    forecast = cross @ inverse(modes.T @ weighted)
    slopes = metric @ forecast
    energies = slopes @ cross.T
    gradient = ahead @ slopes.T + lagged.T @ modes @ slopes
    gradient -= weighted @ (forecast.T @ slopes) + modes @ (energies @ metric)
    return float(energies.trace()), 2 * gradient


def predictable_modes(records: list[Array], start: Array, symmetry: Symmetry | None) -> Array:
    """Find the n modes that best predict their own future (optimal mode decomposition).

    `records` (time, N) have about unit size. The orthonormal `start` (N, n) keeps any `symmetry`.
    """
    from scipy.optimize import minimize

    lead = 1
    longest = max(map(len, records)) // 8
    while True:
        early = np.concatenate([record[:-lead] for record in records])
        late = np.concatenate([record[lead:] for record in records])
        moments = average(symmetry, early.T @ early / len(early))
        lagged = average(symmetry, late.T @ early / len(early))
        energy = (start * (moments @ start)).sum()
        is_far_enough = predicted_energy(start, moments, lagged)[0] < _PREDICTED_SHARE * energy
        if is_far_enough or lead >= longest:
            break
        lead += max(lead // 3, 1)

    def lost(flat: Array) -> tuple[float, Array]:
        value, gradient = predicted_energy(flat.reshape(start.shape), moments, lagged)
        if symmetry is not None:  # or rounding would grow, and break it
            gradient = symmetry.average(gradient @ start.T) @ start
        return -value, -gradient.ravel()

    options = {"maxiter": _ITERATIONS}
    best = minimize(lost, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return polar(best.x.reshape(start.shape))


LANGEVIN_NULL = Stabilizer(
    "langevin_null",
    _solve_without_quadratic,
    "Null model: the fit of langevin without Q.",
    {"rotate": False, "memory": True, "tuning_runs": 24},
    TUNING_LIMITS,
    parameters=("lag",),
    tuned=True,
    version=2,
    needs=("times", "pairs"),
    rotates_if="rotate",
    terms=("damping", "noise", *MEMORY_TERMS),
    needs_equations=False,
    allows_defect=True,
)
LANGEVIN = replace(
    LANGEVIN_NULL,
    name="langevin",
    solve=_solve,
    description="The Galerkin Q with fitted linear terms, cubic damping and noise.",
    options={**LANGEVIN_NULL.options, "fit_q": False},
    terms=(*LANGEVIN_NULL.terms, "quadratic_correction"),
)
