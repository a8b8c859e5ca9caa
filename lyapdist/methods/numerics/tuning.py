"""Tuning one damping until a model's mean TKE matches the data's, on a fixed budget of runs."""

import math
from collections.abc import Callable
from dataclasses import replace

from lyapdist.methods.problem import Problem, Solution, Status
from lyapdist.simulation.ensemble import run_ensemble
from lyapdist.simulation.settings import SimulationSettings

TUNING_OPTIONS = {"tuning_runs": 14}
TUNING_LIMITS = {"tuning_runs": (1, 1000)}
# The fields of SimulationSettings that trial runs use, and so a tuned solve depends on.
TRIAL_SETTINGS = ("duration", "members", "sample_interval", "discard", "tolerance", "max_steps")
BALANCED = 0.15  # the largest error of the mean TKE that counts as a balance
_CLOSE_ENOUGH = 0.02
# The search runs over x, with damping = _UNIT sinh(x): logarithmic, but able to change sign.
_UNIT = 1e-3
_FIRST = 3.0
_FARTHEST = 9.0


def tune_damping(problem: Problem, name: str, solve: Callable[[float], Solution]) -> Solution:
    """The best of `solve(damping)`, with the damping, in units of s, as the parameter `name`.

    The search steps outwards until the TKE has been both too high and too low, then bisects.
    """
    settings = trial_settings(problem)
    tried: list[tuple[float, Solution]] = []
    failures = []
    x = _FIRST
    stride = 1.0
    too_weak = -math.inf
    too_strong = math.inf
    for _ in range(int(problem.options["tuning_runs"])):
        damping = _UNIT * math.sinh(x)
        solution = replace(solve(damping), parameters={name: damping})
        if solution.status == Status.CONVERGED:
            error = _energy_error(problem, solution, settings)
            tried.append((error, solution))
            if abs(error) <= _CLOSE_ENOUGH:
                break
            raise_damping = error > 0
        else:  # the equations are easiest near zero damping
            failures.append(solution)
            raise_damping = x < 0
        too_weak, too_strong = (x, too_strong) if raise_damping else (too_weak, x)
        if math.isfinite(too_strong - too_weak):
            x = (too_weak + too_strong) / 2
        elif abs(x) < _FARTHEST:
            x = x + (stride if raise_damping else -stride)
            stride = 1.5 * stride
        else:
            break

    if not tried:
        return failures[0]
    miss, best = min(tried, key=lambda one: abs(one[0]))
    if abs(miss) <= BALANCED:
        return replace(best, message=f"On the tuning data the mean TKE is off by {miss:+.1%}.")
    outcome = f"the nearest mean TKE is off by {miss:+.0%}" if miss < math.inf else "all blew up"
    return replace(best, status=Status.NO_BALANCE, message=f"No {name} balances: {outcome}.")


def trial_settings(problem: Problem) -> SimulationSettings:
    """The user's run, as long as it will be on all the data, but from the data's own states."""
    given = problem.simulation
    kept = {name: getattr(given, name) for name in TRIAL_SETTINGS if name != "duration"}
    settings = SimulationSettings(**kept)
    interval, samples = settings.sampling(problem.model)
    whole = (1 if problem.model.times is None else 2) * interval * max(samples - 1, 1)
    return replace(settings, duration=given.duration or whole)


def _energy_error(problem: Problem, solution: Solution, settings: SimulationSettings) -> float:
    """The relative error of the mean TKE; infinite if the run does not finish."""
    run = run_ensemble(problem.model, solution.reduced_model(problem), settings)
    if run.status != "completed" or not run.reference_energy > 0:
        return math.inf
    return float(run.tke[:, run.first_kept :].mean()) / run.reference_energy - 1
