"""The POD of snapshots and all their shifts along homogeneous axes, without making any shift.

Averaged over the shifts, two Fourier waves are uncorrelated, so each has a small POD of its own.
A complex mode φ gives two real ones: the real parts of φ and of iφ, times the wave.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from lyapdist.errors import LyapdistError, suggest
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import DiskMatrix, runs
from lyapdist.projection.pod import above_rounding
from lyapdist.projection.spaces.grid import GridSpace, along, divides_evenly
from lyapdist.projection.spaces.space import Space
from lyapdist.projection.stages import Stages, blocks

Waves = NDArray[np.complex128]
_OPERATIONS = 1000  # to transform a value, with reading and writing it
_PARTS = 5  # of the record
# A pattern along an axis is clear if it has this share of the mean square of the fluctuations,
# or changes that mean square by this share; and if this share of it is the same in all parts.
_OF_MEAN = 0.05
_OF_ENERGY = 0.2
_LASTING = 0.9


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
    def angles(self) -> Array:
        """The phase that each wave gains in a step of the grid: (wave, axis)."""
        sizes = np.array(self._sizes)
        indices = np.transpose(np.unravel_index(self._kept[0], self._sizes))
        wavenumbers = np.where(2 * indices > sizes, indices - sizes, indices)
        return 2 * np.pi * wavenumbers / (self.shifts or sizes)

    def to_waves(self, snapshot: np.ndarray) -> Waves:
        """(value,) -> (wave, `wave_size`), whose plain norm is that of the inner product."""
        field = snapshot.reshape(self.shape).astype(float)
        if self.weights is not None:
            field *= np.sqrt(self.weights)
        leading = range(len(self.axes))
        field = np.moveaxis(field, list(self.axes.values()), leading)
        if self.to_points is not None:
            for axis in leading:
                field = along(axis, self.to_points, field)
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
            for axis in leading:
                field = along(axis, self.to_points.T, field)
        field = np.moveaxis(field, leading, places)
        return (field if self.weights is None else field / np.sqrt(self.weights)).ravel()


class _Mode(NamedTuple):
    energy: float
    wave: int
    values: Waves
    angles: Array


def homogeneous_pod(
    snapshots: DiskMatrix, modes: int, lattice: Lattice, stages: Stages
) -> tuple[Array, Array, DiskMatrix]:
    """Find the leading `modes` modes, or all above rounding. The last may lack its partner.

    Returns their eigenvalues, their shift angles, and the fields of the mean and the modes.
    """
    spectra, mean, energies = _write_spectra(snapshots, lattice, stages)

    def leading() -> list[_Mode]:
        found: list[_Mode] = []
        for wave in np.argsort(-energies, kind="stable").tolist():
            if len(found) == modes and energies[wave] <= found[-1].energy:
                break  # no mode of this wave or a later one can have enough energy
            more = _modes_of_wave(spectra, lattice, wave, modes)
            found = heapq.nlargest(modes, [*found, *more], key=lambda mode: mode.energy)
        return found

    found = stages.call("Finding the modes", leading)
    spectra.path.unlink()
    mean_square = np.vdot(mean, mean).real + energies.sum()
    eigenvalues = np.array([mode.energy for mode in found])
    found = found[: above_rounding(eigenvalues, mean_square, snapshots.dtype)]
    waves = [(0, mean), *((mode.wave, mode.values) for mode in found)]
    fields = stages.matrix("modes", len(waves), snapshots.shape)

    def form(row: int) -> None:
        fields.write(lattice.from_wave(*waves[row])[None], row)

    stages.each("Forming the modes", form, len(waves), _OPERATIONS * snapshots.columns)
    return eigenvalues[: len(found)], np.array([mode.angles for mode in found]), fields


def _write_spectra(
    snapshots: DiskMatrix, lattice: Lattice, stages: Stages
) -> tuple[DiskMatrix, Waves, Array]:
    """Write each snapshot's waves. Also return the mean flow, and each wave's variance (wave,)."""
    shape = len(lattice.is_real), lattice.wave_size, 2
    spectra = stages.matrix("waves", snapshots.rows, shape, snapshots.dtype)

    def split(rows: slice) -> tuple[Waves, Waves, Array]:
        mean = np.zeros(lattice.wave_size, complex)
        squares = np.zeros(shape[0])
        # About the first snapshot's profile, so that a large mean cannot swamp the variance.
        first = lattice.to_waves(snapshots.read_row(0))[0]
        for row in range(rows.start, rows.stop):
            waves = lattice.to_waves(snapshots.read_row(row))
            waves[0] -= first
            spectra.write(waves.view(float).reshape(1, -1), row)
            mean += waves[0] / snapshots.rows
            squares += np.sum(waves.view(float) ** 2, axis=1) / snapshots.rows
        return first * (rows.start == 0), mean, squares

    parts = blocks(snapshots.rows, _OPERATIONS * snapshots.columns)
    first, mean, squares = stages.sum("Splitting into waves", split, parts)
    squares[0] -= np.vdot(mean, mean).real
    return spectra, first + mean, squares


def _modes_of_wave(spectra: DiskMatrix, lattice: Lattice, wave: int, most: int) -> Iterator[_Mode]:
    """Yield a wave's leading modes, from the smaller of its two matrices of correlations."""
    count = spectra.rows
    size = lattice.wave_size
    is_real = lattice.is_real[wave]
    columns = slice(2 * wave * size, 2 * (wave + 1) * size)  # of real and imaginary parts

    def read(run: slice) -> np.ndarray:
        block = spectra.read(run)
        values = block[:, ::2] if is_real else block.view(complex)
        return values - values.mean(axis=0) if wave == 0 else values

    def leading(correlation: np.ndarray) -> tuple[Array, np.ndarray]:
        wanted = max(0, len(correlation) - most), len(correlation) - 1
        energies, vectors = linalg.eigh(correlation, subset_by_index=wanted, overwrite_a=True)
        return energies[energies > 0][::-1] / count, vectors[:, energies > 0][:, ::-1]

    if size <= count:
        values = read(columns)
        energies, vectors = leading(values.T @ values.conj())
        shapes = vectors.T
        starts = values[0] @ vectors.conj()
    else:
        parts = list(runs(columns, count, multiple=2))
        correlation = np.zeros((count, count), float if is_real else complex)
        for values in map(read, parts):
            correlation += values @ values.conj().T
        energies, vectors = leading(correlation)
        shapes = np.hstack([vectors.conj().T @ read(run) for run in parts])
        shapes = shapes / np.sqrt(count * energies)[:, None]
        starts = vectors[0]

    angles = lattice.angles[wave]
    for energy, shape, start in zip(energies, shapes, starts, strict=True):
        # The first snapshot fixes the phase, which would otherwise depend on the LAPACK build.
        shape = shape.astype(complex) * (start / abs(start) if start else 1)
        if is_real:
            yield _Mode(energy, wave, shape, angles)
        else:
            yield _Mode(energy / 2, wave, shape, angles)
            yield _Mode(energy / 2, wave, 1j * shape, -angles)


def lattice_of(space: Space, names: tuple[str, ...]) -> Lattice:
    """Make a grid's lattice. Each homogeneous axis must be periodic and evenly spaced."""
    if not isinstance(space, GridSpace):
        raise LyapdistError(
            "homogeneous needs snapshots on a rectilinear grid with periodic axes. Leave it out."
        )
    for name in names:
        if name not in space.points:
            raise LyapdistError(
                f"homogeneous names {name!r}, which is no axis. {suggest(name, space.points)}"
            )
        if name not in space.periods:
            raise LyapdistError(
                f"The axis {name} is not periodic, so it cannot be homogeneous. Give its period "
                "in periodic, or leave it out of homogeneous."
            )
        if not divides_evenly(space.points[name], space.periods[name]):
            raise LyapdistError(
                f"The points along {name} are not evenly spaced over its period, so it cannot be "
                "homogeneous. Check the period, or leave the axis out of homogeneous."
            )
    places = {name: place for place, name in enumerate(space.points, start=1) if name in names}
    return Lattice(space.shape, places, space.weights.reshape(space.shape[1:]))


def homogeneity_faults(snapshots: DiskMatrix, lattice: Lattice) -> list[str]:
    """Name each axis along which the mean or the energy has one pattern throughout the record."""
    assert lattice.weights is not None
    root_weights = np.sqrt(lattice.weights)

    def fields(part: np.ndarray) -> Iterator[Array]:
        return (snapshots.read_row(row).reshape(lattice.shape) * root_weights for row in part)

    parts = np.array_split(np.arange(snapshots.rows), _PARTS)
    means = np.stack([sum(fields(part)) / len(part) for part in parts])
    mean = means.mean(axis=0)
    energies = np.stack(
        [sum((field - mean) ** 2 for field in fields(part)) / len(part) for part in parts]
    )
    total = energies.mean(axis=0).sum()

    faults = []
    for name, place in lattice.axes.items():
        others = tuple(axis for axis in range(1, means.ndim) if axis != 1 + place)
        profiles = energies.sum(axis=others)
        of_mean = _lasting_square(means - means.mean(axis=1 + place, keepdims=True))
        of_energy = _lasting_square(profiles - profiles.mean(axis=1, keepdims=True))
        if of_mean > _OF_MEAN * total:
            varying = "mean flow"
        elif of_energy > (_OF_ENERGY * total) ** 2 / lattice.shape[place]:
            varying = "energy of the fluctuations"
        else:
            continue
        faults.append(
            f"The snapshots do not look homogeneous along {name}: the {varying} varies along it, "
            f"in the same way throughout the record. Leave {name} out of homogeneous, unless the "
            "record is only too short for that pattern to move."
        )
    return faults


def _lasting_square(patterns: Array) -> float:
    """The squared size of the mean of `patterns` (part, ...), or 0 if they differ much."""
    common = float(np.sum(patterns.mean(axis=0) ** 2))
    return common if common > _LASTING * np.sum(patterns**2) / len(patterns) else 0.0
