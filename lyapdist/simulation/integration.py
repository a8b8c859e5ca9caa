"""The two integrators: an adaptive Taylor series, and a splitting scheme for damping and noise."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, pack_quadratic, symmetric_part
from lyapdist.galerkin.closure import Closure, with_memory
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.simulation.settings import MAX_STEPS

# Without a stated limit, a member has blown up once it is this many times its natural size.
_RUNAWAY = 1e30
# The kernel returns to Python after about this many operations, so that Ctrl-C is heard.
_WORK_PER_CALL = 50_000_000
# The fastest linear motion turns by at most this many radians between two draws of the noise.
NOISE_PHASE = 0.8
DRIFT_PHASE = 0.5  # likewise in a step of the drift, by a bound on its Jacobian
_DRAWS_PER_CALL = 2**16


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


class RunOptions(NamedTuple):
    """The checked options of `integrate`, with the defaults of a run that is scored."""

    tolerance: float
    max_steps: int
    max_energy: float | None
    seed: int | None = 0
    relaxation: Array | float = 0.0
    target_energy: float = 0.0
    origin: Array | float = 0.0
    stop_together: bool = True
    drift_phase: float = DRIFT_PHASE


def integrate_quadratic(
    reduced: ReducedModel, starts: Array, times: Array, options: RunOptions
) -> Trajectories:
    """Run a model without a closure from `starts` (member, n), in z = a − h."""
    from lyapdist.kernels import taylor
    from lyapdist.kernels.lanes import WIDTH, aligned_zeros

    system = reduced.centered_system
    n = system.n_modes
    rates, target = np.asarray(options.relaxation), options.target_energy
    # The kernel works in units of order one. They are powers of two, which cost no rounding.
    length, rate = _units(system, starts, float(np.abs(rates).max()), target, times[-1] - times[0])
    size = n + n % 2
    constant = np.zeros(size)
    linear = np.zeros((size, size))
    center = np.zeros(size)
    constant[:n] = system.constant / (length * rate)
    linear[:n, :n] = system.linear / rate
    center[:n] = (options.origin - reduced.center) / length
    tiles = np.zeros((0, size, 4))
    relaxing = np.zeros(size + 1 if rates.any() else 0)
    if rates.any():
        relaxing[:n] = rates * (length**2 / rate)
        relaxing[size] = target / length**2
    if rates.any() or system.quadratic.any():
        quadratic = np.zeros((size, size, size))
        quadratic[:n, :n, :n] = system.quadratic * (length / rate)
        tiles = taylor.tile_quadratic(quadratic)
    limit = _RUNAWAY**2 if options.max_energy is None else 2 * options.max_energy / length**2
    equations = constant, linear, tiles, relaxing, center, length
    stopping = limit, options.stop_together, options.tolerance

    order = taylor_order(options.tolerance)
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
        progress = reached[group], outcome[group], steps[group], written[group]
        for done in range(0, options.max_steps, chunk):
            budget = min(chunk, options.max_steps - done)
            taylor.advance(*equations, *stopping, budget, clock, series, work, block, *progress)
            if taylor.STEP_BUDGET not in outcome[group, : len(block)].tolist():
                break

    ends, codes, counts = (array.ravel()[: len(starts)] for array in (reached, outcome, written))
    if options.stop_together and taylor.BLEW_UP in codes:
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


def integrate_stochastic(
    system: GalerkinSystem,
    closure: Closure,
    starts: Array,
    times: Array,
    *,
    seed: int | None = 0,
    max_steps: int = MAX_STEPS,
    max_energy: float = math.inf,
    drift_phase: float = DRIFT_PHASE,
    noise_phase: float = NOISE_PHASE,
    is_mirrored: bool = False,
) -> Trajectories:
    """Run from `starts` (member, n) at `times[0]` over the rising `times`.

    The noise depends only on `seed`, the sizes and the steps, and None runs the drift alone. If it
    `is_mirrored`, members 2k and 2k + 1 get opposite noise. All members stop with the first that
    passes `max_energy` or `max_steps`.
    """
    from lyapdist.kernels import splitting
    from lyapdist.kernels.lanes import WIDTH, aligned_zeros

    n = system.n_modes
    damping = np.array(closure["damping"])
    linear, noise = with_memory(system, closure)
    size = len(linear)
    noise = np.zeros((size, 0)) if seed is None else np.array(noise, order="C")
    rate = float(np.linalg.norm(linear, 2))
    constant = np.pad(system.constant, (0, size - n))
    table = splitting.drift_table(constant, linear, pack_quadratic(system.quadratic))
    quadratic = 2 * np.linalg.norm(symmetric_part(system.quadratic).reshape(-1, n), 2)
    paces = np.array([rate, quadratic, 3 * np.abs(damping).max()]) / drift_phase
    clock = _Clock(times, rate / noise_phase)
    chunk = max(_DRAWS_PER_CALL // (n * WIDTH), 1)

    states = np.empty((len(starts), len(times), n))
    states[:, 0] = starts
    state = aligned_zeros(size, WIDTH)
    features = aligned_zeros(table.shape[1], WIDTH)
    features[0] = 1
    work = aligned_zeros(2, table[:, 0].size, WIDTH)
    steps = np.zeros(len(starts), np.int64)
    last = clock.count
    status = RunStatus.COMPLETED
    for first in range(0, len(starts), WIDTH):
        group = slice(first, first + WIDTH)
        state[:] = 0.0
        state[:n, : len(starts[group])] = starts[group].T
        generator = np.random.Generator(np.random.SFC64([seed or 0, first]))
        done = 0
        while done < last:
            lengths, places = clock.steps(done, min(done + chunk, last))
            draws = _draws(generator, (len(lengths), noise.shape[1], WIDTH), is_mirrored)
            schedule = draws, paces, lengths, places
            limits = min(2 * max_energy, 1e300), int(max_steps - steps[first])
            count, taken = splitting.advance(
                table, damping, noise, *schedule, *limits, state, features, work, states[group]
            )
            done += count
            steps[group] += taken
            if count < len(lengths):
                last = done
                status = RunStatus.STEP_BUDGET if steps[first] >= max_steps else RunStatus.BLEW_UP
    reached, end = clock.reached(last)
    states[:, reached:] = np.nan
    ends = np.full(len(starts), end)
    return Trajectories(times, states, (status,) * len(starts), ends, steps)


class _Clock:
    """The steps of the noise. Each interval between two of the `times` has equal ones."""

    def __init__(self, times: Array, steps_a_time: float) -> None:
        self._times = times
        intervals = np.diff(times)
        if len(intervals) and np.ptp(intervals) < 1e-9 * intervals[0]:  # even, but for rounding
            intervals[:] = intervals[0]
        counts = np.ceil(intervals * steps_a_time).clip(1, 2**62 // len(times))
        self._lengths = intervals / counts
        self._ends = np.cumsum(counts.astype(np.int64))
        self.count = int(counts.sum())
        self.steps = lru_cache(maxsize=1)(self._steps)  # short runs ask again for each group

    def _steps(self, start: int, stop: int) -> tuple[Array, NDArray[np.intp]]:
        """Each step's length, and the index of the time at which it ends, or else −1."""
        numbers = np.arange(start, stop) + 1
        intervals = np.searchsorted(self._ends, numbers)
        is_last = self._ends[intervals] == numbers
        return self._lengths[intervals], np.where(is_last, intervals + 1, -1)

    def reached(self, steps: int) -> tuple[int, float]:
        """Count the times within that many steps, the first included, and give the steps' end."""
        done = int(np.searchsorted(self._ends, steps, side="right"))
        beyond = steps - (self._ends[done - 1] if done else 0)
        return done + 1, self._times[done] + (beyond * self._lengths[done] if beyond else 0.0)


def _draws(generator: np.random.Generator, shape: tuple[int, int, int], is_mirrored: bool) -> Array:
    """Standard normal values (step, source, member)."""
    if not is_mirrored:
        return generator.standard_normal(shape)
    draws = np.empty(shape)
    draws[..., 0::2] = generator.standard_normal((*shape[:2], shape[2] // 2))
    draws[..., 1::2] = -draws[..., 0::2]
    return draws
