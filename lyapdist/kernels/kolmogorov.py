"""The Kolmogorov solver's loops over its Fourier series and its grid."""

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
