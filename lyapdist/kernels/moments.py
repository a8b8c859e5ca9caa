"""The third moments of a long run, each distinct one summed once."""

import numpy as np

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import WIDTH, aligned_zeros, fill, fma, kernel, load, store

_BLOCK = 16 * WIDTH  # samples that are transposed at once, and stay in the cache


def third_moments(states: Array) -> Array:
    """mean(a_i a_j a_k): (member, time, n) -> (n, n, n)."""
    n = states.shape[-1]
    size = -(-n // 4) * 4
    sums, block = aligned_zeros(n, n, size, WIDTH), aligned_zeros(size, _BLOCK)
    for member in states:
        member = np.ascontiguousarray(member).view()
        member.flags.writeable = False  # one type of array, and so one compilation
        _add_products(member, block, sums)
    low, middle, high = np.sort(np.indices((n, n, n)), axis=0)
    return np.asarray(sums.sum(axis=3)[high, middle, low] / states[..., 0].size)


@kernel
def _add_products(states: Array, block: Array, sums: Array) -> None:
    """Add to `sums[i, j, k]` for i ≥ j ≥ k, with the samples along the lanes."""
    count, n = states.shape
    for start in range(0, count, _BLOCK):
        length = min(_BLOCK, count - start)
        for t in range(length):
            for i in range(n):
                block[i, t] = states[start + t, i]
        block[:, length:] = 0.0
        for i in range(n):
            for j in range(i + 1):
                for k in range(0, j + 1, 4):
                    s0 = s1 = s2 = s3 = fill(0.0)
                    for t in range(0, _BLOCK, WIDTH):
                        pair = load(block, i * _BLOCK + t) * load(block, j * _BLOCK + t)
                        at = k * _BLOCK + t
                        s0 = fma(pair, load(block, at), s0)
                        s1 = fma(pair, load(block, at + _BLOCK), s1)
                        s2 = fma(pair, load(block, at + 2 * _BLOCK), s2)
                        s3 = fma(pair, load(block, at + 3 * _BLOCK), s3)
                    at = ((i * n + j) * len(block) + k) * WIDTH
                    for part in (s0, s1, s2, s3):
                        store(sums, at, load(sums, at) + part)
                        at += WIDTH
