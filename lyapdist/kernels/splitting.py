"""The stochastic kernel: eight members at once, one a SIMD lane.

A step is half a step of the drift, the whole step's noise, and the other half of the drift. For
additive noise that has weak order two. The drift takes classical Runge–Kutta steps, which shorten
as the state grows, so that a start far from the data needs no special care.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import WIDTH, broadcast, fill, fma, kernel, load, store

_ROWS = 4  # equations in the registers at once


def drift_table(constant: Array, linear: Array, packed: Array) -> Array:
    """(block, feature, 4): four equations' factors of 1, of each x_j and of each a_j a_k.

    The state x (size,) begins with a (n,), and only a enters the `packed` Q (n, n(n+1)/2).
    """
    size = len(constant)
    columns = [constant[:, None], linear]
    if packed.any():
        columns.append(np.pad(packed, ((0, size - len(packed)), (0, 0))))
    table = np.hstack(columns)
    table = np.pad(table, ((0, -size % _ROWS), (0, table.shape[1] % 2)))
    return np.ascontiguousarray(table.reshape(-1, _ROWS, table.shape[1]).swapaxes(1, 2))


@kernel
def _drift(table: Array, damping: Array, size: int, features: Array, rates: Array) -> None:
    """`rates` (padded size, 8) of the state in `features[1 : size + 1]`."""
    n = len(damping)
    count = table.shape[1]
    squares = fill(0.0)
    at = (size + 1) * WIDTH
    for j in range(1, n + 1):
        a = load(features, j * WIDTH)
        squares = fma(a, a, squares)
        for k in range(1, j + 1 if count > size + 2 else 0):
            store(features, at, a * load(features, k * WIDTH))
            at += WIDTH
    for block in range(len(table)):
        at = block * count * _ROWS
        out = block * _ROWS * WIDTH
        used = count if block * _ROWS < n else size + 1  # the memory's equations are linear
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = fill(0.0)
        for f in range(0, used * WIDTH, 2 * WIDTH):
            u, v = load(features, f), load(features, f + WIDTH)
            s0, s1 = fma(broadcast(table, at), u, s0), fma(broadcast(table, at + 1), u, s1)
            s2, s3 = fma(broadcast(table, at + 2), u, s2), fma(broadcast(table, at + 3), u, s3)
            t0, t1 = fma(broadcast(table, at + 4), v, t0), fma(broadcast(table, at + 5), v, t1)
            t2, t3 = fma(broadcast(table, at + 6), v, t2), fma(broadcast(table, at + 7), v, t3)
            at += 2 * _ROWS
        store(rates, out, s0 + t0)
        store(rates, out + WIDTH, s1 + t1)
        store(rates, out + 2 * WIDTH, s2 + t2)
        store(rates, out + 3 * WIDTH, s3 + t3)
    for i in range(n):
        loss = broadcast(damping, i) * squares * load(features, (i + 1) * WIDTH)
        store(rates, i * WIDTH, load(rates, i * WIDTH) - loss)


@kernel
def _runge_kutta(
    table: Array, damping: Array, step: float, state: Array, features: Array, work: Array
) -> None:
    rates, total = work[0], work[1]
    for i in range(0, state.size, WIDTH):
        store(features, i + WIDTH, load(state, i))
        store(total, i, load(state, i))
    for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        _drift(table, damping, len(state), features, rates)
        for i in range(0, state.size, WIDTH):
            rate = load(rates, i)
            store(total, i, fma(fill(weight * step), rate, load(total, i)))
            store(features, i + WIDTH, fma(fill(ahead * step), rate, load(state, i)))
    for i in range(0, state.size, WIDTH):
        store(state, i, load(total, i))


@kernel
def _largest_square(state: Array, members: int, scratch: Array) -> float:
    """The largest |a|² of the members; infinite if one is NaN."""
    squares = fill(0.0)
    for i in range(0, state.size, WIDTH):
        squares = fma(load(state, i), load(state, i), squares)
    store(scratch, 0, squares)
    largest = 0.0
    for lane in range(members):
        largest = max(largest, scratch[0, lane]) if scratch[0, lane] < math.inf else math.inf
    return largest


@kernel
def _kick(noise: Array, scale: float, draws: Array, state: Array) -> None:
    """Add `scale` · `noise` (size, source) @ `draws` (source, 8) to the state."""
    sources = noise.shape[1]
    for i in range(len(state)):
        a = load(state, i * WIDTH)
        for j in range(sources):
            a = fma(broadcast(noise, i * sources + j) * fill(scale), load(draws, j * WIDTH), a)
        store(state, i * WIDTH, a)


@kernel
def advance(
    table: Array,
    damping: Array,
    noise: Array,
    draws: Array,
    paces: Array,
    lengths: Array,
    places: NDArray[np.intp],
    limit: float,
    budget: int,
    state: Array,
    features: Array,
    work: Array,
    samples: Array,
) -> tuple[int, int]:
    """Take steps of `lengths` from `state` (size, 8). Returns those done, and the drift's steps.

    After each, the state goes into `samples` (member, time, n) at that step's place, unless that
    is negative. `draws` (step, source, 8) are standard normal, and `noise` (size, source) is σ.
    The drift takes paces · (1, |a|, |a|²) steps a unit of time. The call ends early if |a|² passes
    `limit` or the drift's steps pass `budget`.
    """
    members, _, n = samples.shape
    taken = 0
    for step, length in enumerate(lengths):
        for half in range(2):
            if half:
                _kick(noise, math.sqrt(length), draws[step], state)
            left = length / 2
            while left > 0:
                square = _largest_square(state[:n], members, work[0])
                if square > limit or taken >= budget:
                    return step, taken
                pace = paces[0] + paces[1] * math.sqrt(square) + paces[2] * square
                part = left / max(np.ceil(left * pace), 1.0)
                _runge_kutta(table, damping, part, state, features, work)
                left -= part
                taken += 1
        if places[step] >= 0:
            for lane in range(members):
                for i in range(n):
                    samples[lane, places[step], i] = state[i, lane]
    return len(lengths), taken
