"""The pointwise loops of the flows' solvers."""

import numpy as np

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import kernel


@kernel
def with_curl(u: Array, out: Array) -> None:
    """From the series of the velocity, (3, k, k, k), to those of it and its curl, (6, k, k, k)."""
    last = u.shape[1] - 1
    top = last // 2
    for a in range(last + 1):
        for b in range(last + 1):
            kx, ky = a - top, b - top
            for c in range(last + 1):
                kz = c - top
                out[0, a, b, c] = u[0, a, b, c]
                out[1, a, b, c] = u[1, a, b, c]
                out[2, a, b, c] = u[2, a, b, c]
                out[3, a, b, c] = kz * u[1, a, b, last - c] - ky * u[2, a, last - b, c]
                out[4, a, b, c] = kx * u[2, last - a, b, c] - kz * u[0, a, b, last - c]
                out[5, a, b, c] = ky * u[0, a, last - b, c] - kx * u[1, last - a, b, c]


@kernel
def cross(fields: Array, out: Array) -> None:
    """From (u, ω), (6, point), to u × ω, (3, point)."""
    for first in range(3):
        second, third = (first + 1) % 3, (first + 2) % 3
        v, w, curl_v, curl_w = fields[second], fields[third], fields[3 + second], fields[3 + third]
        product = out[first]
        for point in range(len(product)):
            product[point] = v[point] * curl_w[point] - w[point] * curl_v[point]


@kernel
def solenoidal(f: Array, inverse_k2: Array) -> Array:
    """The series f, (3, k, k, k), without the part that a pressure gradient balances."""
    last = f.shape[1] - 1
    top = last // 2
    pressure = np.empty(f.shape[1:])
    out = np.empty(f.shape)
    for a in range(last + 1):
        for b in range(last + 1):
            for c in range(last + 1):
                pressure[a, b, c] = inverse_k2[a, b, c] * (
                    (a - top) * f[0, last - a, b, c]
                    + (b - top) * f[1, a, last - b, c]
                    + (c - top) * f[2, a, b, last - c]
                )
    for a in range(last + 1):
        for b in range(last + 1):
            for c in range(last + 1):
                out[0, a, b, c] = f[0, a, b, c] + (a - top) * pressure[last - a, b, c]
                out[1, a, b, c] = f[1, a, b, c] + (b - top) * pressure[a, last - b, c]
                out[2, a, b, c] = f[2, a, b, c] + (c - top) * pressure[a, b, last - c]
    out[:, top, top, top] = 0  # or rounding would push the whole box
    return out


@kernel(fastmath={"contract"})
def stresses(slopes: Array, lid: Array, out: Array) -> None:
    """From the parity parts of (ψ_y, ψ_x) to those of (u² − v², uv).

    slopes and out are (2, x parity, y parity, x, y). lid is (6, point): the value and the slope of
    its factor in x, and of the even and the odd part of its factor in y.
    """
    points = slopes.shape[-1]
    for i in range(points):
        for j in range(points):
            # The lid is even in x. Its two parts in y join those of the basis.
            a = slopes[0, 0, 0, i, j] + lid[0, i] * lid[3, j]
            b = slopes[0, 0, 1, i, j] + lid[0, i] * lid[5, j]
            c, d = slopes[0, 1, 0, i, j], slopes[0, 1, 1, i, j]
            e = slopes[1, 0, 0, i, j] + lid[1, i] * lid[2, j]
            f = slopes[1, 0, 1, i, j] + lid[1, i] * lid[4, j]
            g, h = slopes[1, 1, 0, i, j], slopes[1, 1, 1, i, j]
            # u = a + b + c + d and −v = e + f + g + h. In (x, y), b and g are (even, even), a and
            # h (even, odd), d and e (odd, even), c and f (odd, odd). Each line collects the
            # products that have the parity of its test functions.
            out[0, 0, 0, i, j] = 2 * (a * d + b * c - e * h - f * g)
            out[0, 0, 1, i, j] = 2 * (a * c + b * d - e * g - f * h)
            out[0, 1, 0, i, j] = 2 * (a * b + c * d - e * f - g * h)
            out[0, 1, 1, i, j] = a * a + b * b + c * c + d * d - e * e - f * f - g * g - h * h
            out[1, 0, 0, i, j] = -(a * h + b * g + c * f + d * e)
            out[1, 0, 1, i, j] = -(a * g + b * h + c * e + d * f)
            out[1, 1, 0, i, j] = -(a * f + b * e + c * h + d * g)
            out[1, 1, 1, i, j] = -(a * e + b * f + c * g + d * h)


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
