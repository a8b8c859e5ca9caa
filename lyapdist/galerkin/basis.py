"""What the solvers need of a model's first N modes, kept for the next case."""

import threading
import weakref
from functools import cached_property

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.model import rate_scale
from lyapdist.galerkin.system import GalerkinSystem, UnknownSystem

_CACHE_BYTES = 64 * 2**20
_CACHE_ENTRIES = 16


class Basis:
    """The energy-preserving `system` of N modes. Q(u; v, w) stands for Q_ijk u_i v_j w_k."""

    def __init__(self, system: GalerkinSystem) -> None:
        self.system = system
        self.size = system.n_modes
        self.rate = rate_scale(system)
        self.growth = symmetric_part(system.linear)

    @cached_property
    def _packed(self) -> tuple[Array, np.ndarray]:
        from lyapdist.kernels.contraction import pack

        return pack(self.system.quadratic)

    def weighted_planes(self, weights: Array) -> Array:
        """Q(weights; ·, ·): (N,) -> symmetric (N, N), in one pass over the packed Q."""
        if not weights.any():
            return np.zeros((self.size, self.size))
        packed, index = self._packed
        planes = (packed[:, : self.size] @ weights).take(index)
        planes.flat[:: self.size + 1] *= 2
        return planes

    def pair_forms(self, modes: Array) -> Array:
        """G[i, j] = Q(·; x_i, x_j): (N, n) -> (n, n, N)."""
        from lyapdist.kernels.contraction import contract

        return contract(*self._packed, modes, full=False)[0]

    def mode_planes(self, modes: Array) -> tuple[Array, Array]:
        """G, and U[p, i, r] = Q(e_r; e_p, x_i), of shape (N, n, N), for twice the cost."""
        from lyapdist.kernels.contraction import contract

        return contract(*self._packed, modes, full=True)


_recent: dict[tuple[int, int], Basis] = {}
_lock = threading.RLock()


def basis_of(system: GalerkinSystem, size: int) -> Basis:
    """The first `size` modes. The latest two, and more while they are small, stay in memory."""
    key = (id(system), size)
    with _lock:
        if key not in _recent:
            weakref.finalize(system, _recent.pop, key, None)
        _recent[key] = basis = _recent.pop(key, None) or Basis(_preserving(system, size))
        while len(_recent) > 2 and (
            len(_recent) > _CACHE_ENTRIES
            or sum(12 * held**3 for _, held in list(_recent)) > _CACHE_BYTES
        ):
            _recent.pop(next(iter(list(_recent))), None)
    return basis


def _preserving(system: GalerkinSystem, size: int) -> GalerkinSystem:
    """`system.truncate(size).energy_preserving()`, in a fifth of its time."""
    from lyapdist.kernels.contraction import preserve

    if isinstance(system, UnknownSystem):
        return system.truncate(size)
    quadratic = np.empty((size, size, size))
    preserve(system.quadratic, quadratic)
    quadratic.flags.writeable = False
    return GalerkinSystem(system.constant[:size], system.linear[:size, :size], quadratic)
