"""The products with Q: with X, the only step of a solve that costs N³n, and those that form Q.

Row p(p+1)/2 + q of the packed Q holds Q[:, p, q] for q ≤ p, halved if q = p. Its first index
lies along the SIMD lanes, so each value is read once and no shuffle is needed.
"""

import numpy as np
from numpy.typing import NDArray

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import WIDTH, aligned_zeros, broadcast, fill, fma, kernel, load, store

_COLUMNS = 4  # modes in the registers at once
_BLOCK = 2 * WIDTH
_CUBE = 16
_CHUNK = 16  # planes of U that are made before they are used, so that they stay in the cache


def pack(quadratic: Array) -> tuple[Array, NDArray[np.intp]]:
    """The packed Q (N(N+1)/2, padded N), and the row (N, N) of each pair."""
    size = len(quadratic)
    p, q = np.tril_indices(size)
    index = np.empty((size, size), np.intp)
    index[p, q] = index[q, p] = np.arange(len(p))
    packed = aligned_zeros(len(p), -(-size // _BLOCK) * _BLOCK)
    _pack(quadratic, packed)
    return packed, index


@kernel
def _pack(quadratic: Array, packed: Array) -> None:
    size = len(quadratic)
    for p in range(size):
        first = p * (p + 1) // 2
        for r in range(size):
            for q in range(p):
                packed[first + q, r] = quadratic[r, p, q]
            packed[first + p, r] = 0.5 * quadratic[r, p, p]


@kernel
def preserve(quadratic: Array, out: Array) -> None:
    """The leading block `out` of `quadratic`, made symmetric in (j, k) and energy-preserving."""
    size = len(out)
    # Cubes of indices keep all six orders of each triple in the cache.
    for first_i in range(0, size, _CUBE):
        for first_j in range(0, first_i + 1, _CUBE):
            for first_k in range(0, first_j + 1, _CUBE):
                _preserve_cube(quadratic, out, first_i, first_j, first_k)


@kernel
def _preserve_cube(quadratic: Array, out: Array, first_i: int, first_j: int, first_k: int) -> None:
    for i in range(np.uintp(first_i), np.uintp(min(first_i + _CUBE, len(out)))):
        for j in range(np.uintp(first_j), np.uintp(min(first_j + _CUBE, int(np.intp(i)) + 1))):
            for k in range(np.uintp(first_k), np.uintp(min(first_k + _CUBE, int(np.intp(j)) + 1))):
                a = 0.5 * (quadratic[i, j, k] + quadratic[i, k, j])
                b = 0.5 * (quadratic[j, i, k] + quadratic[j, k, i])
                c = 0.5 * (quadratic[k, i, j] + quadratic[k, j, i])
                ab, ac, bc = (a + b + c) / 3, (a + c + b) / 3, (b + c + a) / 3
                out[i, j, k], out[i, k, j] = a - ac, a - ab
                out[j, k, i], out[j, i, k] = b - ab, b - bc
                out[k, i, j], out[k, j, i] = c - bc, c - ac


def contract(
    packed: Array, index: NDArray[np.intp], modes: Array, full: bool
) -> tuple[Array, Array]:
    """G[i, j, r] = Q(e_r; x_i, x_j) and, if `full`, U[p, i, r] = Q(e_r; e_p, x_i)."""
    size, n = modes.shape
    padded = np.zeros((size, -(-n // _COLUMNS) * _COLUMNS))
    padded[:, :n] = modes
    columns = padded.shape[1]
    width = packed.shape[1]
    planes = aligned_zeros(size if full else _CHUNK, columns, width)
    forms = aligned_zeros(n, columns, width)
    if not full:  # a start from the POD modes has only n rows that count
        padded = padded[: np.flatnonzero(modes.any(axis=1)).max(initial=0) + 1]
    _contract(packed, index, padded, full, planes, forms)
    half = forms[:, :n, :size]
    return (half + half.swapaxes(0, 1)) * (0.5 if full else 1.0), planes[:, :n, :size]


@kernel
def _accumulate(
    source: Array,
    rows: NDArray[np.intp],
    stride: int,
    offset: int,
    first: int,
    last: int,
    modes: Array,
    out: Array,
    fresh: bool,
) -> None:
    """out[i] += Σ_q modes[q, i] · (the row of `source` that starts at offset + stride·rows[q])."""
    columns, width = out.shape
    for r in range(0, width, _BLOCK):
        for i in range(0, columns, _COLUMNS):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = fill(0.0)
            for q in range(first, last):
                at = offset + stride * rows[np.uintp(q)] + r
                u, v = load(source, at), load(source, at + WIDTH)
                at = q * columns + i
                x0, x1 = broadcast(modes, at), broadcast(modes, at + 1)
                x2, x3 = broadcast(modes, at + 2), broadcast(modes, at + 3)
                a0, a1, a2, a3 = fma(x0, u, a0), fma(x1, u, a1), fma(x2, u, a2), fma(x3, u, a3)
                b0, b1, b2, b3 = fma(x0, v, b0), fma(x1, v, b1), fma(x2, v, b2), fma(x3, v, b3)
            at = i * width + r
            for a, b in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                if not fresh:
                    a, b = a + load(out, at), b + load(out, at + WIDTH)
                store(out, at, a)
                store(out, at + WIDTH, b)
                at += width


@kernel
def _contract(
    packed: Array, index: NDArray[np.intp], modes: Array, full: bool, planes: Array, forms: Array
) -> None:
    size = len(modes)
    held, columns, width = planes.shape
    slots = np.empty(size, np.intp)
    flat = planes.reshape(held * columns, width)
    # Not literals, which would compile again.
    zero = np.intp(0)
    yes = size > 0
    no = size < 0
    for start in range(0, size, _CHUNK):
        stop = min(start + _CHUNK, size)
        for p in range(start, stop):
            slots[p] = p % held
            out = planes[p % held]
            _accumulate(packed, index[p], width, zero, zero, p + 1, modes, out, yes)
            if full:
                _accumulate(packed, index[p], width, zero, p, size, modes, out, no)
        for i in range(len(forms)):
            _accumulate(flat, slots, columns * width, i * width, start, stop, modes, forms[i], no)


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
