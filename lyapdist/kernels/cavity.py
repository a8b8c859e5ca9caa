"""The cavity solver's products at its quadrature points."""

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import kernel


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
