"""Whether some centre near the mean has n growing and n decaying directions among N modes.

About a centre m, the growth of V is governed by S(m) = sym(L) + Σ m_k S_k. A stable model of n
modes needs n eigenvalues of S(m) that are ≥ 0, and n that are ≤ 0. Finding such an m is not a
convex problem, so `find` searches from many starts, while `is_ruled_out` proves what it can.
"""

import math

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.system import GalerkinSystem

# Of the rate: an eigenvalue this small has either sign. Being generous can only lower a bound.
_ZERO = 1e-6
STARTS = 24  # of a thorough search
_TRIED_COUNTS = (1, 2, 3, 4, 6, 9, 14, 22, 35, 60)  # the j of a proof
_STEPS = 200
# A start is dropped unless so many steps leave less than this share.
_PATIENCE = 6
_PROGRESS = 0.97


class Centers:
    """The centres within `radius` in the first `size` modes. They are given in units of that."""

    def __init__(self, system: GalerkinSystem, size: int, radius: float) -> None:
        first = system.truncate(size).energy_preserving()
        rate = float(np.linalg.norm(first.linear)) / math.sqrt(size) or 1.0
        self.size = size
        self.at_mean = symmetric_part(first.linear) / rate
        # As Q preserves energy, sym(2 Q(·; ·, m)) = −Q(m; ·, ·).
        self.slopes = -radius / rate * first.quadratic

    def growth(self, centers: Array) -> Array:
        """S: (..., N) -> (..., N, N)."""
        return self.at_mean + np.tensordot(centers, self.slopes, 1)

    def _shortfall(self, centers: Array, n: int) -> tuple[Array, Array, Array]:
        """The worst eigenvalue of the wrong sign, half the sum of their squares, and its gradient.

        There is one of each for each of the `centers` (start, N).
        """
        values, vectors = np.linalg.eigh(self.growth(centers))
        excess = np.zeros_like(values)
        excess[:, :n] += np.maximum(values[:, :n], 0)
        excess[:, -n:] += np.minimum(values[:, -n:], 0)
        pull = (vectors * excess[:, None]) @ vectors.swapaxes(1, 2)
        gradient = pull.reshape(len(centers), -1) @ self.slopes.reshape(self.size, -1).T
        worst = np.maximum(values[:, n - 1], -values[:, -n])
        return worst, np.sum(excess**2, axis=1) / 2, gradient

    def find(self, n: int, starts: Array) -> Array | None:
        """A centre that has the directions, by projected gradients from all `starts` (start, N).

        The steps have Barzilai and Borwein's length, and shrink where they gain nothing.
        """
        centers = _into_ball(starts)
        worst, cost, gradient = self._shortfall(centers, n)
        lengths = 0.5 / np.linalg.norm(gradient, axis=1).clip(1e-300)
        earlier = cost
        for step in range(1, _STEPS + 1):
            if worst.min() <= _ZERO:
                return np.asarray(centers[worst.argmin()])
            trials = _into_ball(centers - lengths[:, None] * gradient)
            worst_there, cost_there, gradient_there = self._shortfall(trials, n)
            moves = trials - centers
            squares = np.sum(moves**2, axis=1)
            curvatures = np.sum(moves * (gradient_there - gradient), axis=1)
            longest = 10 / np.linalg.norm(gradient_there, axis=1).clip(1e-300)
            natural = squares / np.maximum(curvatures, squares / longest + 1e-300)
            # Such steps are quick only if the cost may rise a little now and then.
            allowed = np.maximum(cost, (cost + earlier) / 2)
            gains = (cost_there < allowed) | (worst_there <= _ZERO)
            lengths = np.where(gains, natural, np.minimum(natural, lengths / 4))
            centers[gains] = trials[gains]
            gradient[gains] = gradient_there[gains]
            worst = np.where(gains, worst_there, worst)
            cost = np.where(gains, cost_there, cost)
            if step % _PATIENCE == 0:
                alive = (cost < _PROGRESS * earlier) | (worst <= _ZERO)
                if not alive.any():
                    break
                centers = centers[alive]
                gradient = gradient[alive]
                lengths = lengths[alive]
                worst = worst[alive]
                cost = cost[alive]
                earlier = cost
        return None

    def random_starts(self, count: int) -> Array:
        """The mean, and then fixed draws from the sphere: (`count`, N)."""
        draws = np.random.default_rng(self.size).standard_normal((count, self.size))
        draws /= np.linalg.norm(draws, axis=1, keepdims=True)
        draws[0] = 0
        return draws

    def neutral_directions(self, n: int, center: Array) -> Array:
        """n orthonormal directions (N, n) on which S vanishes, for a `center` that `find` gave.

        Each mixes a growing and a decaying eigenvector, with the sign that is nearer the centre.
        """
        values, vectors = np.linalg.eigh(self.growth(center))
        vectors = vectors * np.where(center @ vectors < 0, -1, 1)
        pairs = min(n, self.size - n)  # any eigenvalues that remain of the first n are zero
        sizes = np.sqrt(np.abs(values) + _ZERO)
        decaying = np.arange(pairs)
        growing = self.size - 1 - np.arange(pairs)
        mixed = vectors[:, decaying] * sizes[growing] + vectors[:, growing] * sizes[decaying]
        return np.hstack([mixed / np.linalg.norm(mixed, axis=0), vectors[:, pairs:n]])

    def is_ruled_out(self, n: int) -> bool:
        """True proves that no centre has the directions. False proves nothing.

        Take d eigenvectors of S(0) that decay, scaled so that it is ≤ −I on them, and let B(m) be
        what the shift adds there. S(m) has n eigenvalues ≥ 0 only if B(m) has j = d − (N − n)
        eigenvalues ≥ 1, which needs ‖B(m)‖_F² ≥ j. But that norm is at most the largest singular
        value of the linear map B. The same holds with growth and decay exchanged.
        """
        for sign in (1, -1):
            values, vectors = np.linalg.eigh(sign * self.at_mean)
            decays = values < -_ZERO
            scaled = vectors[:, decays] / np.sqrt(-values[decays] - _ZERO)
            spare = self.size - n
            added = scaled.T @ self.slopes @ scaled
            for needed in (j for j in _TRIED_COUNTS if spare + j <= scaled.shape[1]):
                flat = added[:, : spare + needed, : spare + needed].reshape(self.size, -1)
                if np.linalg.eigvalsh(flat @ flat.T)[-1] < needed:
                    return True
        return False


def _into_ball(centers: Array) -> Array:
    return np.asarray(centers / np.linalg.norm(centers, axis=1, keepdims=True).clip(1))
