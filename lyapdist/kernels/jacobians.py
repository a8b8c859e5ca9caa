"""The loops behind the normal matrix of the stability conditions."""

import numpy as np
from numpy.typing import NDArray

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import kernel


@kernel
def fill_pairs(
    out: Array, i: NDArray[np.intp], j: NDArray[np.intp], weights: Array, metric: Array, gram: Array
) -> None:
    """The lower triangle of the symmetrised Kronecker product of `metric` and `gram`."""
    for e in range(len(i)):
        mi = metric[i[e]]
        mj = metric[j[e]]
        gi = gram[i[e]]
        gj = gram[j[e]]
        for f in range(e + 1):
            k, m = np.uintp(i[f]), np.uintp(j[f])
            total = mi[k] * gj[m] + mi[m] * gj[k] + mj[k] * gi[m] + mj[m] * gi[k]
            out[e, f] = weights[e] * weights[f] * total


@kernel(fastmath=True)
def both_products(matrix: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """`left` @ `matrix` and `matrix` @ `right`, from one read of a matrix too large to cache."""
    by_column = np.zeros(len(right))
    by_row = np.empty(len(left))
    for row in range(len(left)):
        total = 0.0
        weight = left[row]
        for column in range(len(right)):
            by_column[column] += weight * matrix[row, column]
            total += matrix[row, column] * right[column]
        by_row[row] = total
    return by_column, by_row
