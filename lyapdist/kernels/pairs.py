"""The products of pairs of modes at some points, from which a matrix product gives Q."""

import numpy as np

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import kernel


@kernel(fastmath={"contract"})
def pair_fields(first: Array, second: Array, sign: float, pairs: np.ndarray, out: Array) -> None:
    """out[pair, m] = Σ_s first[j, s] second[k, m, s] + sign first[k, s] second[j, m, s].

    `pairs` (pair, 2) lists j and k. The last axis of the other arrays is that of the points.
    """
    a, b = first, second
    terms, points = first.shape[1:]
    for pair in range(len(pairs)):
        j, k = pairs[pair, 0], pairs[pair, 1]
        for m in range(b.shape[1]):
            if terms == 3:  # in one pass
                for p in range(points):
                    ahead = a[j, 0, p] * b[k, m, 0, p] + a[j, 1, p] * b[k, m, 1, p]
                    back = a[k, 0, p] * b[j, m, 0, p] + a[k, 1, p] * b[j, m, 1, p]
                    ahead += a[j, 2, p] * b[k, m, 2, p]
                    back += a[k, 2, p] * b[j, m, 2, p]
                    out[pair, m, p] = ahead + sign * back
            else:
                out[pair, m] = 0
                for s in range(terms):
                    for p in range(points):
                        ahead, back = a[j, s, p] * b[k, m, s, p], a[k, s, p] * b[j, m, s, p]
                        out[pair, m, p] += ahead + sign * back
