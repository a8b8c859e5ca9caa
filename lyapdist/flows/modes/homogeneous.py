"""The POD of snapshots and all their shifts along homogeneous axes, without making any shift.

Averaged over the shifts, two Fourier waves are uncorrelated, so each has a small POD of its own.
A complex mode φ gives two real ones: the real parts of φ and of iφ, times the wave.
"""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lyapdist.flows.disk_matrix import BLOCK_BYTES, DiskMatrix
from lyapdist.flows.modes.lattice import Lattice, Waves
from lyapdist.flows.modes.pod import Modes, above_rounding
from lyapdist.flows.progress import Progress
from lyapdist.galerkin.arrays import Array


class _Mode(NamedTuple):
    energy: float
    wave: int
    values: Waves
    angles: Array


@dataclass(frozen=True)
class WaveModes(Modes):
    """Modes of which each is one of the `lattice`'s `waves`, with its `values` (mode, value)."""

    shift_angles: Array
    lattice: Lattice
    mean: Waves
    waves: list[int]
    values: Waves

    def fields(self, snapshots: DiskMatrix) -> Iterator[tuple[slice, np.ndarray]]:
        path = snapshots.path.with_name("wave_modes")
        rows = 1 + len(self.waves)
        fields = DiskMatrix(path, rows, snapshots.shape, np.dtype(float)).create()
        every = zip([0, *self.waves], [self.mean, *self.values], strict=True)
        for row, (wave, values) in enumerate(every):
            fields.write(self.lattice.from_wave(wave, values)[None], row)
        yield from fields.column_blocks()
        path.unlink()

    def over(self, record: Iterable[DiskMatrix]) -> "WaveModes":
        """With the coefficients and the TKE of all the snapshots in the parts of a `record`."""
        coefficients = []
        tke = []
        conjugates = self.values.conj()
        for part in record:
            for row in range(part.rows):
                waves = self.lattice.to_waves(part.read_row(row))
                waves[0] -= self.mean
                coefficients.append(np.einsum("mv,mv->m", waves[self.waves], conjugates).real)
                tke.append(np.vdot(waves, waves).real / 2)
        return replace(self, coefficients=np.array(coefficients), tke=np.array(tke))


def homogeneous_pod(
    snapshots: DiskMatrix, modes: int, lattice: Lattice, progress: Progress
) -> WaveModes:
    """The leading `modes` modes, or all above rounding. The last may lack its partner."""
    spectra, mean, energies = _write_spectra(snapshots, lattice, progress)
    found: list[_Mode] = []
    for done, wave in enumerate(np.argsort(-energies, kind="stable").tolist(), start=1):
        if len(found) == modes and energies[wave] <= found[-1].energy:
            break  # no mode of this wave or a later one can have enough energy
        more = _modes_of_wave(spectra, lattice, wave, modes)
        found = heapq.nlargest(modes, [*found, *more], key=lambda mode: mode.energy)
        progress("POD", done / len(energies))
    progress("POD", 1.0)
    spectra.path.unlink()
    mean_square = np.vdot(mean, mean).real + energies.sum()
    eigenvalues = np.array([mode.energy for mode in found])
    found = found[: above_rounding(eigenvalues, mean_square, snapshots.dtype)]
    return WaveModes(
        coefficients=np.empty((0, len(found))),
        pod_eigenvalues=eigenvalues[: len(found)],
        tke=np.empty(0),
        shift_angles=np.array([mode.angles for mode in found]),
        lattice=lattice,
        mean=mean,
        waves=[mode.wave for mode in found],
        values=np.array([mode.values for mode in found]),
    )


def _write_spectra(
    snapshots: DiskMatrix, lattice: Lattice, progress: Progress
) -> tuple[DiskMatrix, Waves, Array]:
    """Each snapshot's waves, the mean flow, and each wave's mean square about it, (wave,)."""
    shape = len(lattice.is_real), lattice.wave_size, 2
    path = snapshots.path.with_name("waves")
    spectra = DiskMatrix(path, snapshots.rows, shape, snapshots.dtype).create()
    mean = np.zeros(lattice.wave_size, complex)
    squares = np.zeros(shape[0])
    # About the first snapshot's profile, so that a large mean cannot swamp the variance.
    first = lattice.to_waves(snapshots.read_row(0))[0]
    for row in range(snapshots.rows):
        waves = lattice.to_waves(snapshots.read_row(row))
        waves[0] -= first
        spectra.write(waves.view(float).reshape(1, -1), row)
        mean += waves[0] / snapshots.rows
        squares += np.sum(waves.view(float) ** 2, axis=1) / snapshots.rows
        progress("Splitting into waves", (row + 1) / snapshots.rows)
    squares[0] -= np.vdot(mean, mean).real
    return spectra, first + mean, squares


def _modes_of_wave(spectra: DiskMatrix, lattice: Lattice, wave: int, most: int) -> Iterator[_Mode]:
    """Its leading modes, from the smaller of its two matrices of correlations."""
    count = spectra.rows
    size = lattice.wave_size
    is_real = lattice.is_real[wave]

    def read(start: int, stop: int) -> np.ndarray:
        block = spectra.read(slice(2 * (wave * size + start), 2 * (wave * size + stop)))
        values = block[:, ::2] if is_real else block.view(complex)
        return values - values.mean(axis=0) if wave == 0 else values

    def leading(correlation: np.ndarray) -> tuple[Array, np.ndarray]:
        wanted = max(0, len(correlation) - most), len(correlation) - 1
        energies, vectors = linalg.eigh(correlation, subset_by_index=wanted, overwrite_a=True)
        return energies[energies > 0][::-1] / count, vectors[:, energies > 0][:, ::-1]

    if size <= count:
        values = read(0, size)
        energies, vectors = leading(values.T @ values.conj())
        shapes = vectors.T
        starts = values[0] @ vectors.conj()
    else:
        width = max(1, BLOCK_BYTES // (16 * count))
        runs = [(start, min(start + width, size)) for start in range(0, size, width)]
        correlation = np.zeros((count, count), float if is_real else complex)
        for run in runs:
            values = read(*run)
            correlation += values @ values.conj().T
        energies, vectors = leading(correlation)
        shapes = np.hstack([vectors.conj().T @ read(*run) for run in runs])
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
