"""Proper orthogonal decomposition by the method of snapshots, a block of points at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lyapdist.errors import LyapdistError
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.stages import Progress, silent

# The snapshots' correlations hold a mode of relative energy ε to about 1e-16 / ε.
_WEAKEST_MODE = 1e-11


@dataclass(frozen=True)
class Modes(ABC):
    """Orthonormal modes, with the data in them.

    Attributes:
        coefficients: the fluctuations projected on the modes, (time, mode).
        pod_eigenvalues: the most energy that as many modes of any basis could hold, (mode,).
        tke: of the whole flow, (time,).
    """

    coefficients: np.ndarray
    pod_eigenvalues: np.ndarray
    tke: np.ndarray

    @abstractmethod
    def fields(self, snapshots: DiskMatrix) -> Iterator[tuple[slice, np.ndarray]]:
        """The mean and then the modes, in blocks of columns: (1 + mode, column)."""


@dataclass(frozen=True)
class SnapshotModes(Modes):
    """Modes that are sums of the fluctuations, with the weights `combinations` (snapshot, mode)."""

    combinations: np.ndarray

    def fields(self, snapshots: DiskMatrix) -> Iterator[tuple[slice, np.ndarray]]:
        for columns, block in snapshots.column_blocks():
            mean = block.mean(axis=0)
            block -= mean
            yield columns, np.vstack([mean, self.combinations.T @ block])


def pod(
    snapshots: DiskMatrix,
    modes: int,
    weights: np.ndarray | None = None,
    progress: Progress = silent,
    weakest: float = 0.0,
) -> SnapshotModes:
    """The leading POD modes about the mean: `modes` of them, or all that stand above rounding.

    `weights` are the quadrature weights of the points, which repeat along a row. Modes with
    less than `weakest` of the first one's energy are left out too.
    """
    count = snapshots.rows
    correlation = np.zeros((count, count), order="F")
    mean_square = 0.0
    for columns, block in snapshots.column_blocks():
        if weights is not None:
            block *= np.sqrt(_weights_of(columns, weights))
        mean = block.mean(axis=0)
        block -= mean
        mean_square += mean @ mean
        linalg.blas.dsyrk(1.0, block.T, 1.0, correlation, trans=1, lower=1, overwrite_c=1)
        progress("POD", columns.stop / snapshots.columns)
    tke = correlation.diagonal() / 2
    wanted = (max(0, count - modes), count - 1)
    energies, vectors = linalg.eigh(
        correlation, subset_by_index=wanted, overwrite_a=True, check_finite=False
    )
    energies = energies[::-1]
    vectors = vectors[:, ::-1]
    kept = above_rounding(energies / count, mean_square + 2 * tke.mean(), snapshots.dtype, weakest)
    energies = energies[:kept]
    vectors = vectors[:, :kept]
    vectors = vectors * np.where(vectors[0] < 0, -1, 1)
    sizes = np.sqrt(energies)
    return SnapshotModes(vectors * sizes, energies / count, tke, combinations=vectors / sizes)


def above_rounding(
    eigenvalues: np.ndarray, mean_square: float, precision: np.dtype, weakest: float = 0.0
) -> int:
    """How many of the falling `eigenvalues` are real, in snapshots of this `mean_square`."""
    rounding = np.finfo(precision).eps ** 2 * mean_square
    least = max(max(_WEAKEST_MODE, weakest) * eigenvalues.max(initial=0), 10 * rounding)
    count = int(np.count_nonzero(eigenvalues > least))
    if not count:
        raise LyapdistError(
            "The snapshots are all alike: the flow is steady and has no modes to give. Use an "
            "unsteady flow."
        )
    return count


def spread_rows(count: int, wanted: int) -> np.ndarray:
    """`wanted` of `count` snapshots, one from each of as many equal stretches of the record.

    Their places in the stretches follow the golden ratio, since a fixed stride could meet a
    periodic flow at the same few phases.
    """
    if wanted >= count:
        return np.arange(count)
    edges = np.arange(wanted + 1) * count // wanted
    return edges[:-1] + (np.arange(wanted) * (5**0.5 - 1) / 2 % 1 * np.diff(edges)).astype(int)


def over_whole_record(
    modes: SnapshotModes,
    snapshots: DiskMatrix,
    record: Iterable[DiskMatrix],
    weights: np.ndarray | None,
) -> SnapshotModes:
    """The POD of a record, inside the span of the `modes` of some of its `snapshots`.

    `record` gives all snapshots in order, in parts of about the size of `snapshots`.
    """
    parts = []
    for part in record:
        sums = np.zeros((part.rows, 1 + len(modes.pod_eigenvalues)))
        for columns, fields in modes.fields(snapshots):
            fluctuations = part.read(columns) - fields[0]
            weighted = fluctuations * (1 if weights is None else _weights_of(columns, weights))
            sums[:, 0] += np.einsum("tp,tp->t", weighted, fluctuations) / 2
            sums[:, 1:] += weighted @ fields[1:].T
        parts.append(sums)
    tke, coefficients = np.hsplit(np.vstack(parts), [1])
    energies, rotation = np.linalg.eigh(coefficients.T @ coefficients / len(tke))
    rotation = (rotation * np.where(coefficients[0] @ rotation < 0, -1, 1))[:, ::-1]
    return SnapshotModes(
        coefficients @ rotation, energies[::-1], tke[:, 0], modes.combinations @ rotation
    )


def _weights_of(columns: slice, weights: np.ndarray) -> np.ndarray:
    return weights[np.arange(columns.start, columns.stop) % len(weights)]
