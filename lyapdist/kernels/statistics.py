"""The energies, moments and spectra of a long run, in few passes that stay in the cache."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import WIDTH, aligned_zeros, fill, fma, kernel, load, read_only, store

_BLOCK = 16 * WIDTH  # samples that are transposed at once, and stay in the cache
_HELD_VALUES = 2**15


def moments(states: Array) -> tuple[Array, Array]:
    """mean(a_i a_j) and mean(a_i a_j a_k): (member, time, n) -> (n, n) and (n, n, n)."""
    n = states.shape[-1]
    size = -(-n // 4) * 4
    block = aligned_zeros(size, _BLOCK)
    squares = aligned_zeros(n, n, WIDTH)
    cubes = aligned_zeros(n, n, size, WIDTH)
    for member in states:
        _add_products(read_only(member), block, squares, cubes)
    mean = np.full(WIDTH, 1 / states[..., 0].size)
    return (squares @ mean)[_falling(n, 2)], (cubes @ mean)[_falling(n, 3)]


@lru_cache(maxsize=4)
def _falling(n: int, order: int) -> tuple[NDArray[np.intp], ...]:
    """For each entry of a symmetric tensor, its indices from the highest to the lowest."""
    return tuple(np.sort(np.indices((n,) * order), axis=0)[::-1])


@kernel
def _add_products(states: Array, block: Array, squares: Array, cubes: Array) -> None:
    """Add to `squares[i, j]` and `cubes[i, j, k]` for i ≥ j ≥ k. The lanes hold samples."""
    count, n = states.shape
    for start in range(0, count, _BLOCK):
        length = min(_BLOCK, count - start)
        part = states[start : start + length]
        for i in range(n):
            for t in range(length):
                block[i, t] = part[t, i]
        block[:, length:] = 0.0
        for i in range(n):
            for j in range(i + 1):
                for k in range(0, j + 1, 4):
                    pairs = s0 = s1 = s2 = s3 = fill(0.0)
                    for t in range(0, _BLOCK, WIDTH):
                        pair = load(block, i * _BLOCK + t) * load(block, j * _BLOCK + t)
                        pairs = pairs + pair
                        at = k * _BLOCK + t
                        s0 = fma(pair, load(block, at), s0)
                        s1 = fma(pair, load(block, at + _BLOCK), s1)
                        s2 = fma(pair, load(block, at + 2 * _BLOCK), s2)
                        s3 = fma(pair, load(block, at + 3 * _BLOCK), s3)
                    if k == 0:
                        at = (i * n + j) * WIDTH
                        store(squares, at, load(squares, at) + pairs)
                    at = ((i * n + j) * len(block) + k) * WIDTH
                    for total in (s0, s1, s2, s3):
                        store(cubes, at, load(cubes, at) + total)
                        at += WIDTH


@kernel
def shift(states: Array, center: Array, before: Array, after: Array) -> None:
    """Add `center` to the `states` (member, time, n), and write their energies (member, time)."""
    members, samples, n = states.shape
    for member in range(members):
        for t in range(samples):
            old = new = 0.0
            for i in range(n):
                value = states[member, t, i]
                old += value * value
                value += center[i]
                new += value * value
                states[member, t, i] = value
            before[member, t] = 0.5 * old
            after[member, t] = 0.5 * new


def mean_power(members: Array, window: Array, hop: int) -> Array:
    """|FFT|² of segments every `hop` samples, which lose their mean and get the `window`.

    It is summed over the modes of `members` (member, time, mode), and averaged over the rest.
    """
    _, samples, n = members.shape
    segment = len(window)
    starts = np.arange(0, samples - segment + 1, hop)
    held = min(max(_HELD_VALUES // (n * segment), 1), len(starts))
    pieces = np.empty((held * n, segment))
    transforms = np.empty((held * n, segment // 2 + 1), np.complex128)
    squares = np.zeros(2 * transforms.shape[1])  # of the real and the imaginary parts, in turn
    for member in map(read_only, members):
        for first in range(0, len(starts), held):
            some = starts[first : first + held]
            rows = len(some) * n
            _cut(member, some, window, pieces)
            np.fft.rfft(pieces[:rows], out=transforms[:rows])
            _add_squares(transforms[:rows].view(np.float64), squares)
    return (squares[::2] + squares[1::2]) / (len(members) * len(starts))


@kernel(fastmath={"reassoc"})
def _cut(series: Array, starts: np.ndarray, window: Array, pieces: Array) -> None:
    n = series.shape[1]
    for place, start in enumerate(starts):
        part = series[start : start + len(window)]
        for i in range(n):
            piece = pieces[place * n + i]
            for t in range(len(window)):
                piece[t] = part[t, i]
            total = 0.0
            for t in range(len(window)):
                total += piece[t]
            mean = total / len(window)
            for t in range(len(window)):
                piece[t] = (piece[t] - mean) * window[t]


@kernel
def _add_squares(rows: Array, squares: Array) -> None:
    for row in range(len(rows)):
        for column in range(len(squares)):
            squares[column] += rows[row, column] * rows[row, column]
