"""The quadratic system da_i/dt = C_i + L_ij a_j + Q_ijk a_j a_k."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, frozen_array, in_named_order, real_array, symmetric_part
from lyapdist.kernels.threads import one_blas_thread

DEFECT_WARNING = 1e-2
DEFECT_LIMIT = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class GalerkinSystem:
    """The equations da_i/dt = C_i + L_ij a_j + Q_ijk a_j a_k. They cannot be changed.

    Parameters
    ----------
    constant : (n,) array_like
    linear : (n, n) array_like
    quadratic : (n, n, n) array_like
    """

    constant: Array
    linear: Array
    quadratic: Array

    def __post_init__(self) -> None:
        linear = frozen_array("L", self.linear, (None, None))
        n = len(linear)
        if n == 0 or linear.shape != (n, n):
            raise LyapdistError(f"L has shape {linear.shape}, but must be square and not empty.")
        object.__setattr__(self, "linear", linear)
        object.__setattr__(self, "constant", frozen_array("C", self.constant, (n,)))
        object.__setattr__(self, "quadratic", frozen_array("Q", self.quadratic, (n, n, n)))

    def __repr__(self) -> str:
        return f"GalerkinSystem(n_modes={self.n_modes})"

    @property
    def n_modes(self) -> int:
        """n, the number of equations."""
        return len(self.constant)

    def to_arrays(self) -> dict[str, Array]:
        """The terms, under the names that files use."""
        return {"C": self.constant, "L": self.linear, "Q": self.quadratic}

    def rhs(self, states: ArrayLike, modes: int | None = None) -> Array:
        """da/dt: (..., n) -> (..., n), or only that of the first few `modes`."""
        if hasattr(states, "dims"):
            states = in_named_order("states", states, ("member", "time", "mode"))
        a = real_array("states", states).astype(np.float64, copy=False)
        if a.shape[-1:] != (self.n_modes,):
            raise LyapdistError(
                f"The states have shape {a.shape}. Give the {self.n_modes} modes as the last axis."
            )
        rates = self.constant[:modes] + a @ self.linear[:modes].T
        if a.ndim == 1:
            return rates + self.quadratic[:modes] @ a @ a
        for i, plane in enumerate(self.quadratic[:modes]):  # one at a time keeps the memory small
            rates[..., i] += np.einsum("...j,...j->...", a @ plane, a)
        return rates

    def jacobian(self, state: Array) -> Array:
        """A_ij = L_ij + (Q_ijk + Q_ikj) a_k: (n,) -> (n, n)."""
        return self.linear + self.quadratic @ state + state @ self.quadratic

    def truncate(self, n_modes: int) -> "GalerkinSystem":
        """The system of the first `n_modes` modes."""
        if n_modes == self.n_modes:
            return self
        keep = slice(n_modes)
        return type(self)(
            self.constant[keep], self.linear[keep, keep], self.quadratic[keep, keep, keep]
        )

    def reduce(self, transform: Array) -> "GalerkinSystem":
        """Project the first N modes onto the orthonormal columns of `transform` (N, n)."""
        size, n = transform.shape
        basis = self.truncate(size)
        planes = (transform.T @ basis.quadratic.reshape(size, -1)).reshape(n, size, size)
        return type(self)(
            transform.T @ basis.constant,
            transform.T @ basis.linear @ transform,
            transform.T @ planes @ transform,
        )

    def shift(self, center: Array) -> "GalerkinSystem":
        """The same dynamics in z = a − `center` (n,)."""
        return type(self)(self.rhs(center), self.jacobian(center), self.quadratic)

    @cached_property
    def quadratic_norm(self) -> float:
        """‖Q‖_F."""
        return float(np.linalg.norm(self.quadratic))

    @cached_property
    def energy_defect(self) -> float:
        """The size of the part of Q that changes the energy, relative to Q."""
        tensor = self.quadratic
        changing = 0.0
        total = 0.0
        for i, plane in enumerate(tensor):  # a plane at a time keeps the work in the cache
            total += (np.vdot(plane, plane) + np.einsum("jk,kj->", plane, plane)) / 2
            # The sums over the six orders of (i, j, k), for j and k up to i.
            up = slice(i + 1)
            sums = plane[up, up] + tensor[up, i, up] + tensor[up, up, i]
            sums = sums + sums.T
            changing += (3 * np.vdot(sums, sums) - 3 * sums[i] @ sums[i] + sums[i, i] ** 2) / 36
        return math.sqrt(changing / total) if total > 0 else 0.0

    @property
    def preserves_energy(self) -> bool:
        """Whether what Q does to the energy is only rounding, beside Q itself or beside L."""
        changing = self.energy_defect * self.quadratic_norm
        return bool(self.energy_defect < 1e-9 or changing < 1e-12 * np.linalg.norm(self.linear))

    def energy_preserving(self) -> "GalerkinSystem":
        """The nearest system whose Q preserves energy. Its Q is symmetric in (j, k)."""
        return type(self)(self.constant, self.linear, preserving_part(self.quadratic))

    @cached_property
    def inertia(self) -> tuple[int, int, int]:
        """How many eigenvalues of sym(L) are positive, negative and zero."""
        return _inertia(self.linear)

    def inertia_margin(self, n_modes: int, n_basis: int | None = None) -> int:
        """min(n₊, n₋) + n₀ − n in the first `n_basis` modes: ≥ 0 if sym(XᵀLX) = 0 is solvable."""
        if n_basis not in self._neutral_modes:
            positive, negative, zero = _inertia(self.linear[:n_basis, :n_basis])
            self._neutral_modes[n_basis] = min(positive, negative) + zero
        return self._neutral_modes[n_basis] - n_modes

    @cached_property
    def _neutral_modes(self) -> dict[int | None, int]:
        return {}


class SystemWithoutClosure(GalerkinSystem):
    """The C, L and Q of a model that has damping and noise too. Alone, they need not be stable."""


class UnknownSystem(GalerkinSystem):
    """Zeros in the place of C, L and Q, for a flow that is known by its coefficients alone."""

    @classmethod
    def of_size(cls, n: int) -> "UnknownSystem":
        return cls(*(np.broadcast_to(0.0, (n,) * rank) for rank in (1, 2, 3)))

    def __post_init__(self) -> None:
        """Keep the zeros as views of one number, which take no memory."""
        vars(self).update(quadratic_norm=0.0, energy_defect=0.0)

    def __reduce__(self) -> tuple[object, tuple[int]]:
        return self.of_size, (self.n_modes,)

    def truncate(self, n_modes: int) -> "UnknownSystem":
        return self.of_size(n_modes)

    def reduce(self, transform: Array) -> GalerkinSystem:
        return GalerkinSystem(*(np.zeros(transform.shape[1:] * rank) for rank in (1, 2, 3)))

    def to_arrays(self) -> dict[str, Array]:
        return {}


def check_known(caller: str, system: GalerkinSystem) -> None:
    if isinstance(system, UnknownSystem):
        raise LyapdistError(
            f"{caller} needs the Galerkin tensors C, L and Q, and the model has only coefficients. "
            "Use the stabilizer langevin or langevin_null, which are fitted, or add the tensors."
        )


def check_whole(caller: str, system: GalerkinSystem) -> None:
    """Refuse the C, L and Q of a Langevin model without the damping that bounds it."""
    if isinstance(system, SystemWithoutClosure):
        raise LyapdistError(
            f"{caller} was given only the C, L and Q of a Langevin model, which need not be stable "
            "without its damping and noise. Use the reduced model itself and not its .system, and "
            "read an export with load_reduced."
        )


def check_system(caller: str, system: object, fix: str) -> None:
    if not isinstance(system, GalerkinSystem):
        raise LyapdistError(f"{caller} needs a GalerkinSystem, not {type(system).__name__}. {fix}")
    check_known(caller, system)


def turns(tensor: Array) -> Array:
    """Sum a tensor (n, n, n) over the three cyclic orders of its axes."""
    return tensor + tensor.transpose(1, 2, 0) + tensor.transpose(2, 0, 1)


def preserving_part(quadratic: Array) -> Array:
    """Make Q symmetric in (j, k), and remove the part that changes the energy."""
    quadratic = symmetric_part(quadratic)
    quadratic -= turns(quadratic) / 3
    return quadratic


@one_blas_thread()  # more threads are many times slower beside a study's busy slots
def _inertia(linear: Array) -> tuple[int, int, int]:
    eigenvalues = np.linalg.eigvalsh(symmetric_part(linear))
    noise = len(linear) * np.finfo(float).eps * np.linalg.norm(linear)
    positive = int((eigenvalues > noise).sum())
    negative = int((eigenvalues < -noise).sum())
    return positive, negative, len(linear) - positive - negative
