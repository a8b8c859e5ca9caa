"""Snapshots that are evenly spaced along some periodic axes, and their Fourier waves there."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from lyapdist.galerkin.arrays import Array

Waves = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Lattice:
    """A snapshot's `shape`, and the place in it of each of the homogeneous `axes`.

    Attributes:
        weights: of the inner product, if it has any. They broadcast to `shape`.
        shifts: the points of the solver's own grid along each axis, if it is finer than this.
        to_points: an orthogonal matrix that turns each axis' entries into values at points.
    """

    shape: tuple[int, ...]
    axes: dict[str, int]
    weights: Array | None = None
    shifts: int | None = None
    to_points: Array | None = None

    def along(self, names: tuple[str, ...]) -> "Lattice":
        """With only these axes as the homogeneous ones."""
        return replace(self, axes={name: self.axes[name] for name in names})

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(self.shape[place] for place in self.axes.values())

    @cached_property
    def _kept(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The flat index of one wave of each conjugate pair, and that of the other."""
        every = np.indices(self._sizes).reshape(len(self._sizes), -1)
        opposite = np.asarray(np.ravel_multi_index(tuple(-every), self._sizes, mode="wrap"))
        kept = np.flatnonzero(np.arange(len(opposite)) <= opposite)
        return kept, opposite[kept]

    @property
    def is_real(self) -> NDArray[np.bool_]:
        """Whether each wave is its own conjugate, as the first one is: (wave,)."""
        return np.equal(*self._kept)

    @property
    def wave_size(self) -> int:
        """How many values a wave has."""
        return math.prod(self.shape) // math.prod(self._sizes)

    @cached_property
    def wavenumbers(self) -> NDArray[np.intp]:
        """How many periods of each wave fit into the domain: (wave, axis)."""
        sizes = np.array(self._sizes)
        indices = np.transpose(np.unravel_index(self._kept[0], self._sizes))
        return np.where(2 * indices > sizes, indices - sizes, indices)

    @property
    def angles(self) -> Array:
        """The phase that each wave gains in a step of the grid: (wave, axis)."""
        return 2 * np.pi * self.wavenumbers / (self.shifts or np.array(self._sizes))

    def to_waves(self, snapshot: np.ndarray) -> Waves:
        """(value,) -> (wave, `wave_size`), whose plain norm is that of the inner product."""
        field = snapshot.reshape(self.shape).astype(float)
        if self.weights is not None:
            field *= np.sqrt(self.weights)
        leading = range(len(self.axes))
        field = np.moveaxis(field, list(self.axes.values()), leading)
        if self.to_points is not None:
            field = _along_each(self.to_points, field, leading)
        spectrum = fft.fftn(field, axes=leading, norm="ortho").reshape(-1, self.wave_size)
        return spectrum[self._kept[0]] * np.where(self.is_real, 1, math.sqrt(2))[:, None]

    def from_wave(self, wave: int, values: Waves) -> Array:
        """Undo `to_waves` for a snapshot that has only this wave."""
        spectrum = np.zeros((math.prod(self._sizes), self.wave_size), complex)
        spectrum[self._kept[0][wave]] = values * (1 if self.is_real[wave] else math.sqrt(2))
        places = list(self.axes.values())
        leading = range(len(self.axes))
        others = [size for place, size in enumerate(self.shape) if place not in places]
        field = fft.ifftn(spectrum.reshape(*self._sizes, *others), axes=leading, norm="ortho").real
        if self.to_points is not None:
            field = _along_each(self.to_points.T, field, leading)
        field = np.moveaxis(field, leading, places)
        return (field if self.weights is None else field / np.sqrt(self.weights)).ravel()


def _along_each(matrix: Array, field: Array, axes: range) -> Array:
    for axis in axes:
        field = np.moveaxis(np.tensordot(matrix, field, (1, axis)), 0, axis)
    return field
