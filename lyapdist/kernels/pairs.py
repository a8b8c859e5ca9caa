"""The products of pairs of modes at some points, from which a matrix product gives Q."""

import numpy as np

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import kernel


@kernel(fastmath={"contract"})
def pair_fields(first: Array, second: Array, sign: float, pairs: np.ndarray, out: Array) -> None:
    """out[pair, m] = Σ_s first[j, s] second[k, m, s] + sign first[k, s] second[j, m, s].

    `pairs` (pair, 2) lists j and k. The last axis of the other arrays is that of the points.
    """
    terms = first.shape[1]
    for pair in range(len(pairs)):
        j, k = pairs[pair]
        for m in range(second.shape[1]):
            field = out[pair, m]
            a, b, c, d = first[j], second[k, m], first[k], second[j, m]
            if terms == 3:  # in one pass
                for p in range(len(field)):
                    ahead = a[0, p] * b[0, p] + a[1, p] * b[1, p] + a[2, p] * b[2, p]
                    back = c[0, p] * d[0, p] + c[1, p] * d[1, p] + c[2, p] * d[2, p]
                    field[p] = ahead + sign * back
            else:
                field[:] = 0
                for s in range(terms):
                    for p in range(len(field)):
                        field[p] += a[s, p] * b[s, p] + sign * c[s, p] * d[s, p]
