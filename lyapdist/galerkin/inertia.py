"""The size of basis that a stable model needs, from counting growing and decaying directions.

About a centre m, the growth of V is governed by S(m) = sym(L) + Σ m_k S_k. A stable model of n
modes needs n eigenvalues of S(m) that are ≥ 0, and n that are ≤ 0. Finding such an m is not a
convex problem, so `find` searches from many starts, while `is_ruled_out` proves what it can.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.model import (
    FAR_CENTER,
    FlowModel,
    as_flow_model,
    optimal_energies,
    size_scale,
)
from lyapdist.galerkin.system import GalerkinSystem, check_known
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.validation import real_number, whole_number

# Of the rate: an eigenvalue this small has either sign. Being generous can only lower a bound.
_ZERO = 1e-6
STARTS = 24  # of a thorough search
_TRIED_COUNTS = (1, 2, 3, 4, 6, 9, 14, 22, 35, 60)  # the j of a proof
_STEPS = 200
# A start is dropped unless so many steps leave less than this share.
_PATIENCE = 6
_PROGRESS = 0.97
# Commands that must stay quick give the bound up to this n, and for this many datasets.
QUICK_MODES = 10
QUICK_DATASETS = 12
_FIRST_STARTS = 3  # of the searches that only narrow N down
_MODES_PER_ROUND = 7  # local minima grow in number with n, so a thorough search has more rounds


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


@dataclass(frozen=True, eq=False)
class BasisBound:
    """How small N can be for a conservative model of n modes near the mean.

    Attributes
    ----------
    searched : int or None
        The smallest N at which a search found a centre with n growing and n decaying directions,
        or None if it found none in all the model's modes. A better search might go lower.
    proved : int or None
        Below this N it is proved that no centre has them. None if that holds for all the modes.
    center : (N,) ndarray or None
        The centre that was found, in the first `searched` modes.
    """

    searched: int | None
    proved: int | None
    center: Array | None

    @property
    def is_proved(self) -> bool:
        """Whether no search could find a smaller N."""
        return self.searched == self.proved


def required_basis(
    model: FlowModel | GalerkinSystem,
    n_modes: Iterable[int] | int | None = None,
    shift: float = 0.0,
) -> dict[int, int | None]:
    """Say how many POD modes N a stable model of n modes needs, without solving for it.

    A stable model balances growing against decaying directions, so the first N modes must hold
    n of each. This is the smallest N at which they do.

    Parameters
    ----------
    n_modes : int or iterable of int, optional
        The n to answer for. By default, every n up to the model's size.
    shift : float
        How far from the mean the model's centre may lie, as a `center_ratio`. With 0 the
        directions are counted at the mean, which is instant but can be too high or too low.
        With 0.3 the best centre is searched for, in up to a few seconds for each n to 30, and
        the result is the lower bound `searched` of `basis_bounds`.

    Returns
    -------
    dict
        N for each n, or None where all of the model's modes are too few.
    """
    model = as_flow_model(model)
    shift = real_number("shift", shift, 0.0, 1e6)
    if shift == 0:
        return {n: _at_the_mean(model.system, n) for n in _sizes(model, n_modes)}
    centers = {n: _smallest_center(model, n, shift) for n in _sizes(model, n_modes)}
    return {n: None if center is None else len(center) for n, center in centers.items()}


@one_blas_thread()
def basis_bounds(
    model: FlowModel | GalerkinSystem,
    n_modes: Iterable[int] | int | None = None,
    shift: float = FAR_CENTER,
) -> dict[int, BasisBound]:
    """Find the N below which no conservative model lies near the mean, and prove what can be.

    It gives a `BasisBound` for each of `n_modes`: by default every n, which can take minutes.
    `shift` is the largest `center_ratio` that counts as near.
    """
    model = as_flow_model(model)
    shift = real_number("shift", shift, 0.0, 1e6)
    return {n: _bound(model, n, shift) for n in _sizes(model, n_modes)}


def quick_bounds(model: FlowModel, n_modes: Iterable[int]) -> dict[int, BasisBound]:
    """`basis_bounds` for the small n, if the model says how large its fluctuations are."""
    if model.second_moments is None:
        return {}
    return basis_bounds(model, [n for n in n_modes if n <= min(QUICK_MODES, model.n_modes)])


def _sizes(model: FlowModel, n_modes: Iterable[int] | int | None) -> list[int]:
    check_known("The inertia rule", model.system)
    if n_modes is None:
        return list(range(1, model.n_modes + 1))
    wanted = n_modes if isinstance(n_modes, Iterable) else [n_modes]
    return [whole_number("n_modes", one, 1, 10**6) for one in wanted]


def _at_the_mean(system: GalerkinSystem, n: int) -> int | None:
    # The eigenvalues of nested blocks interlace, so the margin never falls as N grows.
    sizes = range(1, system.n_modes + 1)
    place = bisect_left(sizes, n, key=lambda size: system.inertia_margin(0, size))
    return sizes[place] if place < len(sizes) else None


def _radius(model: FlowModel, n: int) -> float:
    energies = optimal_energies(model)
    if energies is None or not energies[:n].sum() > 0:
        return size_scale(model.system)
    return math.sqrt(energies[:n].sum())


@one_blas_thread()
def _smallest_center(model: FlowModel, n: int, shift: float) -> Array | None:
    """The centre (N,) with the fewest modes that has the directions.

    A centre that serves at one N serves at all larger ones, so only the last N that fails needs a
    thorough search.
    """
    radius = shift * _radius(model, n)
    plain = _at_the_mean(model.system, n)
    best = None if plain is None else np.zeros(plain)
    rounds = max(1, round(n / _MODES_PER_ROUND))

    def is_found(size: int, count: int = _FIRST_STARTS, used: int = 0) -> bool:
        nonlocal best
        centers = Centers(model.system, size, radius)
        starts = centers.random_starts(used + count)[used:]
        if best is not None:
            starts = np.vstack([best[:size], starts])
        found = centers.find(n, starts)
        best = best if found is None else found
        return found is not None

    sizes = range(n, plain or model.n_modes + 1)
    for size in reversed(sizes[: bisect_left(sizes, True, key=is_found)]):
        if not any(is_found(size, STARTS, done * STARTS) for done in range(rounds)):
            break
    return None if best is None else radius * best


def _bound(model: FlowModel, n: int, shift: float) -> BasisBound:
    center = _smallest_center(model, n, shift)
    radius = shift * _radius(model, n)
    searched = None if center is None else len(center)

    def is_open(size: int) -> bool:
        return not Centers(model.system, size, radius).is_ruled_out(n)

    # What is ruled out at one N is ruled out at all smaller ones.
    sizes = range(n, searched or model.n_modes + 1)
    proved = sizes.stop if sizes else n
    if sizes and is_open(sizes[-1]):
        proved = n + bisect_left(sizes[:-1], True, key=is_open)
    return BasisBound(searched, proved if proved <= model.n_modes else None, center)
