"""Integrating a model that has cubic damping and noise."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.arrays import Array, pack_quadratic, symmetric_part
from lyapdist.galerkin.closure import Closure, with_memory
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.simulation.integration import RunStatus, Trajectories
from lyapdist.simulation.settings import MAX_STEPS

# The fastest linear motion turns by at most this many radians between two draws of the noise.
NOISE_PHASE = 0.8
DRIFT_PHASE = 0.5  # likewise in a step of the drift, by a bound on its Jacobian
_DRAWS_PER_CALL = 2**16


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
    clock = _Clock(times, rate)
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
            count, taken = splitting.advance(
                table,
                damping,
                noise,
                draws,
                paces,
                lengths,
                places,
                min(2 * max_energy, 1e300),
                int(max_steps - steps[first]),
                state,
                features,
                work,
                states[group],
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

    def __init__(self, times: Array, rate: float) -> None:
        self._times = times
        intervals = np.diff(times)
        if len(intervals) and np.ptp(intervals) < 1e-9 * intervals[0]:  # even, but for rounding
            intervals[:] = intervals[0]
        counts = np.ceil(intervals * rate / NOISE_PHASE).clip(1, 2**62 // len(times))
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
