"""Integrating a model that has cubic damping and noise."""

import math

import numpy as np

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
) -> Trajectories:
    """Run from `starts` (member, n) over the evenly spaced `times`, which begin at 0.

    The noise depends only on `seed` and the sizes, and None runs the drift alone. All members
    stop with the first that passes `max_energy` or `max_steps`.
    """
    from lyapdist.kernels import splitting
    from lyapdist.kernels.lanes import WIDTH, aligned_zeros

    n = system.n_modes
    interval = float(times[1])
    damping = np.array(closure["damping"])
    linear, noise = with_memory(system, closure)
    size = len(linear)
    rate = float(np.linalg.norm(linear, 2))
    constant = np.pad(system.constant, (0, size - n))
    table = splitting.drift_table(constant, linear, pack_quadratic(system.quadratic))
    quadratic = 2 * np.linalg.norm(symmetric_part(system.quadratic).reshape(-1, n), 2)
    paces = np.array([rate, quadratic, 3 * damping.max()]) / DRIFT_PHASE
    substeps = min(max(math.ceil(interval * rate / NOISE_PHASE), 1), _DRAWS_PER_CALL)
    step = interval / substeps
    kick = np.zeros((size, 0)) if seed is None else np.ascontiguousarray(noise * math.sqrt(step))
    chunk = max(_DRAWS_PER_CALL // (substeps * n * WIDTH), 1)

    states = np.empty((len(starts), len(times), n))
    states[:, 0] = starts
    features = aligned_zeros(table.shape[1], WIDTH)
    features[0] = 1
    work = aligned_zeros(2, table[:, 0].size, WIDTH)
    steps = np.zeros(len(starts), np.int64)
    end = len(times)
    status = RunStatus.COMPLETED
    for first in range(0, len(starts), WIDTH):
        group = slice(first, first + WIDTH)
        state = aligned_zeros(size, WIDTH)
        done = 1
        state[:n, : len(starts[group])] = starts[group].T
        generator = np.random.Generator(np.random.SFC64([seed or 0, first]))
        while done < end:
            samples = np.empty((len(starts[group]), min(chunk, end - done), n))
            draws = generator.standard_normal((samples.shape[1], substeps, kick.shape[1], WIDTH))
            count, taken = splitting.advance(
                *(table, damping, kick, draws, paces, step, min(2 * max_energy, 1e300)),
                *(int(max_steps - steps[first]), state, features, work, samples),
            )
            states[group, done : done + count] = samples[:, :count]
            done += count
            steps[group] += taken
            if count < samples.shape[1]:
                is_spent = steps[first] >= max_steps
                end = done
                status = RunStatus.STEP_BUDGET if is_spent else RunStatus.BLEW_UP
    states[:, end:] = np.nan
    ends = np.full(len(starts), times[min(end, len(times) - 1)])
    return Trajectories(times, states, (status,) * len(starts), ends, steps)
