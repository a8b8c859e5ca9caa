"""Balls that attract every orbit of an energy-preserving system (Schlegel and Noack).

About a centre m, V = |a − m|²/2 obeys dV/dt = d·z + zᵀ sym(A(m)) z with d = f(m). If sym(A(m)) is
negative definite, V falls outside an ellipsoid, and any ball about m that holds it traps.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, frozen_array, symmetric_part
from lyapdist.galerkin.model import rate_scale, size_scale
from lyapdist.galerkin.system import GalerkinSystem, check_system

# A defect below this is taken for rounding, such as that of a Q saved in single precision.
MAX_DEFECT = 1e-6
MAX_SEARCH_MODES = 200  # a Newton step of the search costs n⁴


@dataclass(frozen=True, eq=False)
class TrappingRegion:
    """A ball that every orbit tends to, and that none leaves.

    Attributes
    ----------
    center : (n,) ndarray
    radius : float
        Schlegel and Noack's radius, ‖f(center)‖ / `decay_rate`.
    tight_radius : float
        That of the smallest ball about `center` outside which the energy falls.
    decay_rate : float
        No eigenvalue of sym(A) is above minus this.
    """

    center: Array
    radius: float
    tight_radius: float
    decay_rate: float


def trapping_region(
    system: GalerkinSystem, center: ArrayLike | None = None
) -> TrappingRegion | None:
    """Look for a ball that attracts every orbit of a system, which proves it bounded.

    Parameters
    ----------
    system : GalerkinSystem
        Its Q must preserve energy.
    center : (n,) array_like, optional
        The ball's centre. By default, the one about which the energy falls fastest, or the origin
        if that gives a smaller ball.

    Returns
    -------
    TrappingRegion or None
        None means that no certificate was found, and not that the system is unbounded.
    """
    check_system("trapping_region", system, "Give a model's or a result's .system.")
    if system.energy_defect > MAX_DEFECT:
        raise LyapdistError(
            f"Q does not preserve energy (energy_defect {system.energy_defect:.2g}), so no ball "
            "can be certified. Give system.energy_preserving() to study the nearest system."
        )
    if center is not None:
        return _certify(system, frozen_array("center", center, (system.n_modes,)))
    if system.n_modes > MAX_SEARCH_MODES:
        raise LyapdistError(
            f"The search for a centre is limited to {MAX_SEARCH_MODES} modes, and the system has "
            f"{system.n_modes}. Give a center, or reduce the system."
        )
    # Many centres can be equally good, and the search takes one near its start. The second start
    # moves with the system, so a far origin cannot spoil the ball.
    anchor = _anchor(system)
    centers = (
        np.zeros(system.n_modes),
        _least_forced(system, fastest_decay_center(system)),
        _least_forced(system, anchor + fastest_decay_center(system.shift(anchor))),
    )
    regions = [region for one in centers if (region := _certify(system, one))]
    return min(regions, key=lambda region: region.tight_radius, default=None)


def _growth_slopes(system: GalerkinSystem) -> Array:
    """sym(A(m)) = sym(L) − slopes · m, flattened: (n², n)."""
    return symmetric_part(system.quadratic).reshape(system.n_modes, -1).T


def _anchor(system: GalerkinSystem) -> Array:
    """The m (n,) with the smallest sym(A(m))."""
    growth = symmetric_part(system.linear).ravel()
    center = np.linalg.lstsq(_growth_slopes(system), growth, MAX_DEFECT)[0]
    return _least_forced(system, center.astype(np.float64))


def _least_forced(system: GalerkinSystem, center: Array) -> Array:
    """Lower ‖f‖ along the directions that leave sym(A) as it is. Along them f is linear."""
    _, strengths, directions = np.linalg.svd(_growth_slopes(system), full_matrices=False)
    idle = directions[strengths <= 1e-12 * strengths[0]].T
    return center - idle @ np.linalg.lstsq(system.jacobian(center) @ idle, system.rhs(center))[0]


def _certify(system: GalerkinSystem, center: Array) -> TrappingRegion | None:
    growth, axes = np.linalg.eigh(symmetric_part(system.jacobian(center)))
    terms = np.linalg.norm(system.linear) + system.quadratic_norm * np.linalg.norm(center)
    if not growth[-1] < -1e-12 * terms:
        return None
    decay = -float(growth[-1])
    forcing = system.rhs(center) @ axes
    radius = float(np.linalg.norm(forcing)) / decay
    return TrappingRegion(center, radius, _tight_radius(-growth / decay, forcing / decay), decay)


def _tight_radius(decay: Array, forcing: Array) -> float:
    """The largest |z| with Σ decay_i z_i² ≤ forcing · z, for `decay` whose least value is 1.

    By duality its square is the least of Σ (τ forcing_i / 2)² / (τ decay_i − 1), which is convex
    in τ = 1 + u, 0 < u ≤ 1. Every u gives an upper bound, so an inexact search is still safe.
    """
    low = 1e-30
    high = 1.0
    for _ in range(60):
        u = math.sqrt(low * high)
        gaps = decay - 1 + u * decay
        low, high = (low, u) if (forcing**2 * (gaps - 1) / gaps**2).sum() > 0 else (u, high)
    return (1 + high) / 2 * math.sqrt((forcing**2 / (decay - 1 + high * decay)).sum())


def fastest_decay_center(system: GalerkinSystem) -> Array:
    """The m (n,) that minimises the largest eigenvalue t of sym(A(m)), a semidefinite programme.

    This follows the central path of weight·t − log det(tI − sym A(m)) + |m|²/2. The last term
    picks a near centre among equally good ones, and fades as the weight grows.
    """
    n = system.n_modes
    rate = rate_scale(system)
    size = size_scale(system)
    growth = symmetric_part(system.linear) / rate
    planes = symmetric_part(system.quadratic) * (size / rate)
    slopes = np.concatenate([planes, np.eye(n)[None]])  # tI − sym A = unknowns · slopes − growth
    unknowns = np.append(np.zeros(n), np.linalg.eigvalsh(growth)[-1] + 1)
    for weight in 10.0 ** np.arange(12):
        before = unknowns
        unknowns = _center_on_path(growth, slopes, unknowns, weight)
        gain = before[-1] - unknowns[-1]
        farther = np.linalg.norm(unknowns[:-1]) > 1.2 * np.linalg.norm(before[:-1])
        if farther and gain < -0.01 * before[-1] and before[-1] < 0:
            return size * before[:-1]  # the optimum is at infinity, where the ball is useless
    return size * unknowns[:-1]


def _center_on_path(growth: Array, slopes: Array, unknowns: Array, weight: float) -> Array:
    """Newton's method, with the damped step that keeps a self-concordant barrier finite."""
    n = len(growth)
    pull = np.append(np.ones(n), 0.0)
    for _ in range(200):
        gaps, axes = np.linalg.eigh(np.tensordot(unknowns, slopes, 1) - growth)
        if gaps[0] <= 1e-15 * gaps[-1]:
            break
        root = axes / np.sqrt(gaps)
        whitened = (root.T @ slopes @ root).reshape(n + 1, -1)
        gradient = pull * unknowns + weight * (1 - pull) - whitened[:, :: n + 1].sum(axis=1)
        hessian = whitened @ whitened.T + np.diag(pull)
        scale = 1 / np.sqrt(hessian.diagonal())
        step = -scale * np.linalg.lstsq(hessian * np.outer(scale, scale), scale * gradient)[0]
        decrement = math.sqrt(max(-gradient @ step, 0.0))
        unknowns = unknowns + step / (1 + decrement)
        if decrement < 0.01:
            break
    return unknowns
