"""The Taylor-series kernel: eight members at once, one a SIMD lane, each with its own step.

`series` (order + 1, size, 8) holds the Taylor coefficients of z. `size` is the number of modes,
padded to be even, because the kernel works on 2 × 2 tiles of the products z_j z_k.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import WIDTH, broadcast, fill, fma, kernel, load, store

COMPLETED, BLEW_UP, STEP_BUDGET = range(3)


def tile_quadratic(quadratic: Array) -> Array:
    """(size, size, size) -> (tile, size, 4): each mode's factors of a tile's four products."""
    size = len(quadratic)
    j, k = np.tril_indices(size // 2)
    blocks = (quadratic + quadratic.swapaxes(1, 2)).reshape(size, size // 2, 2, size // 2, 2)
    tiles = blocks[:, j, :, k, :] * np.where(j == k, 0.5, 1.0)[:, None, None, None]
    return np.ascontiguousarray(tiles.reshape(len(j), size, 4))


@kernel
def expand(
    constant: Array, linear: Array, tiles: Array, relaxation: Array, series: Array, deficit: Array
) -> None:
    """Fill `series[1:]` from the state `series[0]`.

    `relaxation` is empty, or each mode's rate and then V*. `deficit` takes the series of V* − V.
    """
    size = series.shape[1]
    row = size * WIDTH
    zero = fill(0.0)
    for m in range(series.shape[0] - 1):
        now = m * row
        out = now + row
        for i in range(0, size, 2):
            s0 = s1 = t0 = t1 = zero
            if m == 0:
                s0, s1 = broadcast(constant, i), broadcast(constant, i + 1)
            for j in range(0, size, 2):
                z0, z1 = load(series, now + j * WIDTH), load(series, now + (j + 1) * WIDTH)
                at = i * size + j
                s0 = fma(broadcast(linear, at), z0, s0)
                t0 = fma(broadcast(linear, at + 1), z1, t0)
                s1 = fma(broadcast(linear, at + size), z0, s1)
                t1 = fma(broadcast(linear, at + size + 1), z1, t1)
            store(series, out + i * WIDTH, s0 + t0)
            store(series, out + (i + 1) * WIDTH, s1 + t1)

        at = 0
        squares = zero
        for j in range(0, row if len(tiles) else 0, 2 * WIDTH):
            for k in range(0, j + 1, 2 * WIDTH):
                # Cauchy products, summed from both ends to keep eight sums in flight.
                w0 = w1 = w2 = w3 = v0 = v1 = v2 = v3 = zero
                low = 0
                high = now
                if j == k:  # both ends give the same products
                    while low < high:
                        a0, a1 = load(series, low + j), load(series, low + j + WIDTH)
                        b0, b1 = load(series, high + k), load(series, high + k + WIDTH)
                        w0, w1 = fma(a0, b0, w0), fma(a0, b1, w1)
                        w2, w3 = fma(a1, b0, w2), fma(a1, b1, w3)
                        low += row
                        high -= row
                    v0, v1, v2, v3 = w0, w2, w1, w3
                while low < high:
                    a0, a1 = load(series, low + j), load(series, low + j + WIDTH)
                    b0, b1 = load(series, high + k), load(series, high + k + WIDTH)
                    w0, w1 = fma(a0, b0, w0), fma(a0, b1, w1)
                    w2, w3 = fma(a1, b0, w2), fma(a1, b1, w3)
                    a0, a1 = load(series, high + j), load(series, high + j + WIDTH)
                    b0, b1 = load(series, low + k), load(series, low + k + WIDTH)
                    v0, v1 = fma(a0, b0, v0), fma(a0, b1, v1)
                    v2, v3 = fma(a1, b0, v2), fma(a1, b1, v3)
                    low += row
                    high -= row
                if low == high:
                    a0, a1 = load(series, low + j), load(series, low + j + WIDTH)
                    b0, b1 = load(series, low + k), load(series, low + k + WIDTH)
                    w0, w1 = fma(a0, b0, w0), fma(a0, b1, w1)
                    w2, w3 = fma(a1, b0, w2), fma(a1, b1, w3)
                w0, w1, w2, w3 = w0 + v0, w1 + v1, w2 + v2, w3 + v3
                if j == k:
                    squares = squares + w0 + w3
                for i in range(out, out + row, 2 * WIDTH):
                    s0 = fma(broadcast(tiles, at), w0, load(series, i))
                    s1 = fma(broadcast(tiles, at + 4), w0, load(series, i + WIDTH))
                    s0 = fma(broadcast(tiles, at + 1), w1, s0)
                    s1 = fma(broadcast(tiles, at + 5), w1, s1)
                    s0 = fma(broadcast(tiles, at + 2), w2, s0)
                    s1 = fma(broadcast(tiles, at + 6), w2, s1)
                    store(series, i, fma(broadcast(tiles, at + 3), w3, s0))
                    store(series, i + WIDTH, fma(broadcast(tiles, at + 7), w3, s1))
                    at += 8

        if len(relaxation):
            target = broadcast(relaxation, size) if m == 0 else zero
            store(deficit, m * WIDTH, fma(fill(-0.5), squares, target))
            for i in range(size):
                s0 = zero
                for k in range(m + 1):
                    z0 = load(series, (m - k) * row + i * WIDTH)
                    s0 = fma(load(deficit, k * WIDTH), z0, s0)
                at = out + i * WIDTH
                store(series, at, fma(broadcast(relaxation, i), s0, load(series, at)))

        inverse = fill(1.0 / (m + 1))
        for i in range(out, out + row, WIDTH):
            store(series, i, load(series, i) * inverse)


@kernel
def evaluate(series: Array, offsets: Array, out: Array) -> None:
    """Sum the series at each lane's time `offsets` (8,) into the first (size, 8) of `out`."""
    row = series.shape[1] * WIDTH
    tau = load(offsets, 0)
    for i in range(0, row, 2 * WIDTH):
        s0 = s1 = fill(0.0)
        for at in range(series.size - row + i, -1, -row):
            s0 = fma(s0, tau, load(series, at))
            s1 = fma(s1, tau, load(series, at + WIDTH))
        store(out, i, s0)
        store(out, i + WIDTH, s1)


@kernel
def cautious_step(series: Array, lane: int, tolerance: float) -> float:
    """The step of a lane whose state, or whose last terms, vanish.

    The error is measured against the first term too. If the upper half of the series is zero, the
    solution is a polynomial and any step is exact.
    """
    order = series.shape[0] - 1
    state = speed = 0.0
    for i in range(series.shape[1]):
        state = max(state, abs(series[0, i, lane]))
        speed = max(speed, abs(series[1, i, lane]))
    step = math.inf
    for m in range(order // 2, order + 1):
        for i in range(series.shape[1]):
            term = abs(series[m, i, lane])
            if not term < math.inf:
                return 0.0
            if term > 0.0:
                by_state = (state / term * tolerance) ** (1.0 / m)
                step = min(step, max(by_state, (speed / term * tolerance) ** (1.0 / (m - 1))))
    return step


@kernel
def advance(
    constant: Array,
    linear: Array,
    tiles: Array,
    relaxation: Array,
    origin: Array,
    unit: float,
    limit: float,
    stop_together: bool,
    tolerance: float,
    max_steps: int,
    times: Array,
    series: Array,
    work: Array,
    states: Array,
    reached: Array,
    outcome: NDArray[np.int64],
    steps: NDArray[np.int64],
    written: NDArray[np.int64],
) -> None:
    """Go on from the state `series[0]` at the times `reached` (8,), for at most `max_steps` steps.

    `states` (member, time, mode) takes the samples at `times`, times `unit`, and `written` counts
    them. A lane blows up when |z − origin|² passes `limit`. Lanes with the outcome STEP_BUDGET are
    the ones that run, so a call can be repeated. `work` is (size + order + 5, 8).
    """
    members, samples, n = states.shape
    order = series.shape[0] - 1
    size = series.shape[1]
    row = size * WIDTH
    offsets, ends, norms, deficit = work[size], work[size + 1], work[size + 2 :], work[size + 5 :]
    for _ in range(max_steps):
        horizon = times[samples - 1]
        for lane in range(members):
            if stop_together and outcome[lane] == BLEW_UP:
                horizon = min(horizon, reached[lane])
        running = False
        for lane in range(members):
            if outcome[lane] == STEP_BUDGET and reached[lane] >= horizon:
                outcome[lane] = COMPLETED
            running |= outcome[lane] == STEP_BUDGET
        if not running:
            return

        expand(constant, linear, tiles, relaxation, series, deficit)
        first = before_last = last = fill(0.0)
        for i in range(0, row, WIDTH):
            a, b = load(series, (order - 1) * row + i), load(series, order * row + i)
            z = load(series, i)
            first, before_last, last = fma(z, z, first), fma(a, a, before_last), fma(b, b, last)
        store(norms, 0, first)
        store(norms, WIDTH, before_last)
        store(norms, 2 * WIDTH, last)
        for lane in range(members):
            ends[lane] = reached[lane]
            if outcome[lane] != STEP_BUDGET:
                continue
            # Each of the last two terms stays under the tolerance, relative to the state.
            allowed = norms[0, lane] * tolerance * tolerance
            growth = max(
                math.log(norms[1, lane] / allowed) / (order - 1),
                math.log(norms[2, lane] / allowed) / order,
            )
            if -40.0 < growth < 12.0 and norms[2, lane] < math.inf:
                step = math.exp(-0.5 * growth)
            else:
                step = cautious_step(series, lane, tolerance)
            steps[lane] += 1
            if reached[lane] + step > reached[lane]:
                ends[lane] = min(reached[lane] + step, times[samples - 1])
            else:
                outcome[lane] = BLEW_UP

        while True:
            due = 0
            for lane in range(members):
                if written[lane] < samples and times[written[lane]] <= ends[lane]:
                    offsets[lane] = times[written[lane]] - reached[lane]
                    due |= 1 << lane
            if not due:
                break
            evaluate(series, offsets, work)
            for lane in range(members):
                if due >> lane & 1:
                    sample = written[lane]
                    for i in range(n):
                        states[lane, sample, i] = unit * work[i, lane]
                    written[lane] = sample + 1

        store(offsets, 0, load(ends, 0) - load(reached, 0))
        evaluate(series, offsets, work)
        distance = fill(0.0)
        for i in range(size):
            z = load(work, i * WIDTH)
            store(series, i * WIDTH, z)
            z = z - broadcast(origin, i)
            distance = fma(z, z, distance)
        store(norms, 0, distance)
        for lane in range(members):
            if outcome[lane] == STEP_BUDGET:
                reached[lane] = ends[lane]
                if not norms[0, lane] <= limit:
                    outcome[lane] = BLEW_UP
                elif ends[lane] >= times[samples - 1]:
                    outcome[lane] = COMPLETED
