"""Integrating an ensemble of a quadratic system with an adaptive Taylor series."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import GalerkinSystem

# Without a stated limit, a member has blown up once it is this many times its natural size.
_RUNAWAY = 1e30
# The kernel returns to Python after about this many operations, so that Ctrl-C is heard.
_WORK_PER_CALL = 50_000_000


class RunStatus(StrEnum):
    """How a run ended: `completed`, `blew_up`, or `step_budget` if its steps ran out."""

    COMPLETED = "completed"
    BLEW_UP = "blew_up"
    STEP_BUDGET = "step_budget"

    def __repr__(self) -> str:
        return repr(self.value)


STATUSES = tuple(RunStatus)  # by the kernels' codes


@dataclass(frozen=True, eq=False)
class Trajectories:
    """What `integrate` returns.

    Attributes
    ----------
    times : (time,) ndarray
    states : (member, time, mode) ndarray
        NaN after a member has stopped.
    outcomes, end_times, steps : (member,)
        How each member ended, when, and after how many steps.
    model : ReducedModel or None
        The model in whose modes the states are. None for a bare system.
    """

    times: Array
    states: Array
    outcomes: tuple[RunStatus, ...]
    end_times: Array
    steps: NDArray[np.int64]
    model: ReducedModel | None = field(default=None, repr=False)

    @property
    def status(self) -> RunStatus:
        """The worst of the members' outcomes."""
        return next((name for name in STATUSES[1:] if name in self.outcomes), STATUSES[0])

    @property
    def blowup_time(self) -> float:
        """When the first member blew up, or NaN."""
        ends = self.end_times[np.array(self.outcomes) == "blew_up"]
        return float(ends.min()) if len(ends) else math.nan


def integrate_quadratic(
    system: GalerkinSystem,
    starts: Array,
    times: Array,
    *,
    tolerance: float,
    max_steps: int,
    max_energy: float | None,
    origin: Array,
    rates: Array,
    target: float,
    stop_together: bool,
) -> Trajectories:
    """Run from `starts` (member, n), with the relaxation `rates` (n,) towards the energy `target`.

    A member has blown up once |z − `origin`|²/2 passes `max_energy`.
    """
    from lyapdist.kernels import taylor
    from lyapdist.kernels.lanes import WIDTH, aligned_zeros

    n = system.n_modes
    # The kernel works in units of order one. They are powers of two, which cost no rounding.
    length, rate = _units(system, starts, float(np.abs(rates).max()), target, times[-1] - times[0])
    size = n + n % 2
    constant = np.zeros(size)
    linear = np.zeros((size, size))
    center = np.zeros(size)
    constant[:n] = system.constant / (length * rate)
    linear[:n, :n] = system.linear / rate
    center[:n] = origin / length
    tiles = np.zeros((0, size, 4))
    relaxing = np.zeros(size + 1 if rates.any() else 0)
    if rates.any():
        relaxing[:n] = rates * (length**2 / rate)
        relaxing[size] = target / length**2
    if rates.any() or system.quadratic.any():
        quadratic = np.zeros((size, size, size))
        quadratic[:n, :n, :n] = system.quadratic * (length / rate)
        tiles = taylor.tile_quadratic(quadratic)
    limit = _RUNAWAY**2 if max_energy is None else 2 * max_energy / length**2

    order = taylor_order(tolerance)
    clock = (times - times[0]) * rate
    chunk = 1 + _WORK_PER_CALL // (order * size * size * (size + order))
    states = np.empty((len(starts), len(times), n))
    states[:, 0] = starts
    shape = (-(-len(starts) // WIDTH), WIDTH)
    reached = np.zeros(shape)
    steps = np.zeros(shape, np.int64)
    outcome = np.full(shape, taylor.STEP_BUDGET, np.int64)
    written = np.ones(shape, np.int64)
    series = aligned_zeros(order + 1, size, WIDTH)
    work = aligned_zeros(size + order + 5, WIDTH)
    for group in range(shape[0]):
        block = states[group * WIDTH : (group + 1) * WIDTH]
        series[0] = 0.0
        work[:] = 0.0
        series[0, :n, : len(block)] = block[:, 0].T / length
        for done in range(0, max_steps, chunk):
            taylor.advance(
                constant,
                linear,
                tiles,
                relaxing,
                center,
                length,
                limit,
                stop_together,
                tolerance,
                min(chunk, max_steps - done),
                clock,
                series,
                work,
                block,
                reached[group],
                outcome[group],
                steps[group],
                written[group],
            )
            if taylor.STEP_BUDGET not in outcome[group, : len(block)].tolist():
                break

    ends, codes, counts = (array.ravel()[: len(starts)] for array in (reached, outcome, written))
    if stop_together and taylor.BLEW_UP in codes:
        first = ends[codes == taylor.BLEW_UP].min()
        counts = np.minimum(counts, np.searchsorted(clock, first, side="right"))
        codes[ends >= first] = taylor.BLEW_UP
        ends[ends >= first] = first
    for member in np.flatnonzero(counts < len(times)):
        states[member, counts[member] :] = np.nan
    outcomes = tuple(STATUSES[code] for code in codes.tolist())
    return Trajectories(times, states, outcomes, times[0] + ends / rate, steps.ravel()[: len(ends)])


def taylor_order(tolerance: float) -> int:
    """The order that costs least at `tolerance`."""
    return max(8, round(-0.72 * math.log(tolerance)))


def _units(
    system: GalerkinSystem, starts: Array, relaxation: float, target: float, span: float
) -> tuple[float, float]:
    """A typical size of the state, and a typical rate."""
    constant, linear, quadratic = (
        float(np.abs(part).max()) for part in (system.constant, system.linear, system.quadratic)
    )
    slowest = max(linear, math.sqrt(constant * quadratic), 1 / span if span else 0.0) or 1.0
    length = max(float(np.abs(starts).max()), constant / slowest, math.sqrt(target))
    length = max(length, 1e-20 * slowest / quadratic if quadratic else 0.0) or 1.0
    rate = max(slowest, quadratic * length, relaxation * length * length)
    if not (1e-150 < length < 1e150 and 1e-150 < rate < 1e150):
        raise LyapdistError("The states or rates lie outside 1e±150. Use units nearer to one.")
    return 2.0 ** round(math.log2(length)), 2.0 ** round(math.log2(rate))
