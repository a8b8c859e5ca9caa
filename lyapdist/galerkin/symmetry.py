"""How shifts along homogeneous axes act on the modes, and exact averages over all of them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, permutations

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array

_ROUNDING = 1e-5  # a model may have been projected or saved in single precision


def pair_starts(shift_angles: Array) -> NDArray[np.intp]:
    """The first mode of each pair. The model may end before the last one's second."""
    turning = np.flatnonzero((np.abs(np.sin(shift_angles)) > _ROUNDING).any(axis=1))
    first, second = turning[::2], turning[1::2]
    is_paired = np.array_equal(first[: len(second)] + 1, second) and np.allclose(
        shift_angles[second], -shift_angles[second - 1]
    )
    if not is_paired or (len(first) > len(second) and first[-1] != len(shift_angles) - 1):
        raise LyapdistError(
            "The shift_angles do not come in pairs of opposite sign, so modes have been dropped "
            "or put in another order. Leave shift_angles out."
        )
    return first


def splits_pair(shift_angles: Array | None, n: int) -> bool:
    """Whether the first n modes hold one mode of a pair without the other."""
    return shift_angles is not None and n - 1 in pair_starts(shift_angles)


@dataclass(frozen=True, eq=False)
class Symmetry:
    """In a step of the grid, the amplitudes `a @ axes` gain the phases `angles` (n, axis).

    `axes` (n, n) is unitary.
    """

    axes: NDArray[np.complex128]
    angles: Array

    @classmethod
    def of_modes(cls, shift_angles: Array) -> "Symmetry":
        """From a model's `shift_angles`.

        A last mode without its partner cannot be turned. It changes its sign instead, along an
        axis of its own, which keeps its mean square and leaves it uncorrelated with the others.
        """
        axes = np.eye(len(shift_angles), dtype=np.complex128)
        angles = shift_angles
        for first in pair_starts(shift_angles):
            if first + 1 == len(axes):
                angles = np.pad(angles[:first], ((0, 1), (0, 1)))
                angles[first, -1] = np.pi
            else:
                axes[first : first + 2, first : first + 2] = np.array([[1, 1], [1j, -1j]]) / 2**0.5
        return cls(axes, angles)

    @cached_property
    def _waves(self) -> tuple[NDArray[np.complex128], NDArray[np.intp]]:
        """Each distinct wave's factors (wave, axis), and the wave of each amplitude (n,)."""
        factors = np.exp(1j * self.angles)
        first_alike = _are_one(factors[:, None] / factors).argmax(axis=1)
        firsts, wave_of = np.unique(first_alike, return_inverse=True)
        return factors[firsts], wave_of

    def within(self, transform: Array) -> "Symmetry | None":
        """That of the modes `transform` (n, m), or None if a shift leads out of their span."""
        if not self.keeps(transform @ transform.T):
            return None
        wave_of = self._waves[1]
        overlaps = transform.T @ self.axes
        waves, axes = np.linalg.eigh(overlaps * wave_of @ overlaps.conj().T)
        firsts = np.unique(wave_of, return_index=True)[1]
        return Symmetry(axes.astype(np.complex128), self.angles[firsts[np.rint(waves).astype(int)]])

    def average(self, tensor: Array) -> Array:
        """The mean over all shifts of a vector, matrix or tensor whose every axis has n modes."""
        factors, wave_of = self._waves
        products = factors
        for _ in range(tensor.ndim - 1):
            products = products[..., None, :] * factors
        is_kept = _are_one(products)[np.ix_(*[wave_of] * tensor.ndim)]
        amplitudes = _along_every_axis(tensor, self.axes) * is_kept
        return np.ascontiguousarray(_along_every_axis(amplitudes, self.axes.conj().T).real)

    def keeps(self, tensor: Array, scale: float = 0.0) -> bool:
        """Whether no shift changes the tensor, beyond the rounding of its size or of `scale`."""
        change = np.linalg.norm(self.average(tensor) - tensor)
        return bool(change <= _ROUNDING * max(float(np.linalg.norm(tensor)), scale))

    def third_moments(self, states: Array, transform: Array) -> Array:
        """mean(b_i b_j b_k) of b = a @ `transform` (n, m), over `states` (time, n) and shifts.

        Only triads whose phases cancel are summed, which spares the dense (n, n, n).
        """
        factors, wave_of = self._waves
        amplitudes, back = self.axes.T @ states.T, self.axes.conj().T @ transform
        members = [np.flatnonzero(wave_of == wave) for wave in range(len(factors))]
        series = [amplitudes[modes] for modes in members]
        moments = np.zeros(3 * transform.shape[1:], complex)
        for one, two in combinations_with_replacement(range(len(factors)), 2):
            cancels = _are_one(factors[one] * factors[two] * factors[two:])
            for three in two + np.flatnonzero(cancels):
                triads = (series[one][:, None] * series[two]) @ series[three].T
                for wave in (one, two, three):
                    triads = np.tensordot(triads, back[members[wave]], (0, 0))
                moments += len(set(permutations((one, two, three)))) * triads
        orders = [moments.real.transpose(order) for order in permutations(range(3))]
        return np.asarray(np.mean(orders, axis=0) / len(states))


def average(symmetry: Symmetry | None, tensor: Array) -> Array:
    """Average a tensor over all shifts, if the flow has a `symmetry`."""
    return tensor if symmetry is None else symmetry.average(tensor)


def _are_one(factors: NDArray[np.complex128]) -> NDArray[np.bool_]:
    """Whether the phases along all axes are whole turns: (..., axis) -> (...)."""
    return np.asarray((np.abs(factors - 1) < _ROUNDING).all(axis=-1))


def _along_every_axis(tensor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, matrix, (0, 0))
    return tensor
