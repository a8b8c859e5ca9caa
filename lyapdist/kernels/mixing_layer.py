"""The mixing layer solver's products at its grid points."""

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import kernel


@kernel(fastmath={"contract"})
def forces(fields: Array, damping: Array, inflow: Array, out: Array) -> None:
    """From (u, v, ω) to the force u × ω − σ (u − U), as parts of either symmetry about y = 0.

    fields is (3, symmetry, y, x) on the lower half of the grid, and out is (2, symmetry, y, x).
    """
    for j in range(fields.shape[2]):
        for i in range(fields.shape[3]):
            u0, u1 = fields[0, 0, j, i], fields[0, 1, j, i]
            v0, v1 = fields[1, 0, j, i], fields[1, 1, j, i]
            w0, w1 = fields[2, 0, j, i], fields[2, 1, j, i]
            # u1, v0 and w0 are even in y; u0, v1 and w1 are odd.
            out[0, 0, j, i] = v0 * w1 + v1 * w0 - damping[i] * (u0 - inflow[j])
            out[0, 1, j, i] = v0 * w0 + v1 * w1 - damping[i] * u1
            out[1, 0, j, i] = -u1 * w0 - u0 * w1 - damping[i] * v0
            out[1, 1, j, i] = -u0 * w0 - u1 * w1 - damping[i] * v1
