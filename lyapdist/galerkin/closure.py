"""Models with cubic damping and noise, and their bounds.

    da = [C + L a + Q(a, a) − |a|² β∘a + G r] dt + σ dW,    dr = (F a + M r) dt + σ_r dW.

A `closure` holds β and σ. If it has a memory r, which starts at 0, it holds G, F, M and σ_r too.
"""

import math
from collections.abc import Mapping

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.system import GalerkinSystem

Closure = Mapping[str, Array]
MEMORY_TERMS = ("memory_gain", "memory_feedback", "memory_linear", "memory_noise")


def with_memory(system: GalerkinSystem, closure: Closure) -> tuple[Array, Array]:
    """The linear term (size, size) and the noise (size, n) of the whole state, a and then r."""
    if "memory_linear" not in closure:
        return system.linear, closure["noise"]
    rows = [
        [system.linear, closure["memory_gain"]],
        [closure["memory_feedback"], closure["memory_linear"]],
    ]
    return np.block(rows), np.vstack([closure["noise"], closure["memory_noise"]])


def stochastic_bounds(system: GalerkinSystem, closure: Closure) -> dict[str, float]:
    """The ball that absorbs the drift's orbits, and a bound on the mean TKE with the noise.

    Q preserves energy, so the drift's power is at most |C| ρ + λ ρ² − min(β) ρ⁴ at |a| = ρ, where
    λ is the largest eigenvalue of sym(L). On average that power cancels the noise's, ‖σ‖_F²/2, and
    by Jensen's inequality the bound then holds with ρ² = mean|a|².
    """
    n = system.n_modes
    linear, noise = with_memory(system, closure)
    growth = symmetric_part(linear)
    least = float(closure["damping"].min())
    decay = np.linalg.eigvalsh(-growth[n:, n:]).min(initial=math.inf)
    if not (least > 0 and decay > 0 and system.preserves_energy):
        return {"absorbing_radius": math.inf, "mean_tke_bound": math.inf}
    # Half of the memory's own decay pays for what it exchanges with a.
    exchange = 2 * growth[:n, n:] @ np.linalg.solve(-growth[n:, n:], growth[n:, :n])
    rate = np.linalg.eigvalsh(growth[:n, :n] + exchange)[-1]
    force = np.linalg.norm(system.constant)

    def last_root(supply: float) -> float:
        """The coefficients change sign at most once, so at most one root is positive."""
        roots = np.roots(np.array([-least, 0.0, rate, force, supply]))
        return float(roots.real[roots.imag == 0].max(initial=0.0))

    radius = last_root(0.0)
    most_power = force * radius + max(rate, 0.0) ** 2 / (4 * least)
    return {
        "absorbing_radius": math.sqrt(radius**2 + 2 * most_power / decay),
        "mean_tke_bound": last_root(float((noise**2).sum()) / 2) ** 2 / 2,
    }
