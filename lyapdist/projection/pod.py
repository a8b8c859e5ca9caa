"""POD modes by the method of snapshots, a block of points at a time, and DMD modes among them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lyapdist.errors import LyapdistError
from lyapdist.projection.disk_matrix import FILL_SIZE, DiskMatrix, runs
from lyapdist.projection.stages import OPERATIONS_A_VALUE, Stages, blocks

_NEW_DIRECTION = 1e-8  # less than this, outside the span so far, is rounding
_SAME_STEP = 0.02
# The snapshots' correlations hold a mode of relative energy ε to about 1e-16 / ε.
_WEAKEST_MODE = 1e-11
_MOST_ROWS = 2000
_PAGE_COLUMNS = 8192  # so that two tasks never write to one page of a file


@dataclass(frozen=True)
class Modes:
    """Orthonormal modes, with the data in them.

    Attributes:
        coefficients: the fluctuations projected on the modes, (time, mode).
        pod_eigenvalues: the most energy that as many modes of any basis could hold, (mode,).
        tke: of the whole flow, (time,).
        combinations: the weights with which the fluctuations add up to the modes,
            (snapshot, mode). Modes that are averaged over shifts have `shift_angles` instead.
    """

    coefficients: np.ndarray
    pod_eigenvalues: np.ndarray
    tke: np.ndarray
    combinations: np.ndarray
    shift_angles: np.ndarray | None = None


def pod(
    snapshots: DiskMatrix,
    modes: int,
    stages: Stages,
    weights: np.ndarray | None = None,
    weakest: float = 0.0,
) -> Modes:
    """Find the leading POD modes about the mean: `modes` of them, or all above rounding.

    `weights` are the quadrature weights of the points, which repeat along a row. Modes with
    less than `weakest` of the first one's energy are left out too.
    """
    count = snapshots.rows

    def correlate(columns: slice) -> tuple[np.ndarray, float]:
        correlation = np.zeros((count, count))
        mean_square = 0.0
        # Adding to the total must not take longer than the product.
        for run in runs(columns, min(count, _MOST_ROWS)):
            block = snapshots.read(run)
            if weights is not None:
                block *= np.sqrt(_weights_of(run, weights))
            mean = block.mean(axis=0)
            block -= mean
            mean_square += mean @ mean
            correlation += block @ block.T
        return correlation, mean_square

    parts = blocks(snapshots.columns, count * (count + OPERATIONS_A_VALUE), least=8 * count)
    correlation, mean_square = stages.sum("Correlating the snapshots", correlate, parts)

    def leading() -> Modes:
        tke = correlation.diagonal() / 2
        wanted = (max(0, count - modes), count - 1)
        energies, vectors = linalg.eigh(
            correlation.T, subset_by_index=wanted, overwrite_a=True, check_finite=False
        )
        total = mean_square + 2 * tke.mean()
        kept = above_rounding(energies / count, total, snapshots.dtype, weakest)
        energies = energies[::-1][:kept]
        vectors = vectors[:, ::-1][:, :kept]
        vectors = vectors * np.where(vectors[0] < 0, -1, 1)
        sizes = np.sqrt(energies)
        return Modes(vectors * sizes, energies / count, tke, combinations=vectors / sizes)

    return stages.call("Finding the modes", leading)


def above_rounding(
    eigenvalues: np.ndarray, mean_square: float, precision: np.dtype, weakest: float = 0.0
) -> int:
    """Count the `eigenvalues` that are real, in snapshots of this `mean_square`."""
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
    """Choose `wanted` of `count` snapshots, one from each of as many equal stretches of the record.

    Their places in the stretches follow the golden ratio, since a fixed stride could meet a
    periodic flow at the same few phases.
    """
    if wanted >= count:
        return np.arange(count)
    edges = np.arange(wanted + 1) * count // wanted
    return edges[:-1] + (np.arange(wanted) * (5**0.5 - 1) / 2 % 1 * np.diff(edges)).astype(int)


def form_fields(
    modes: Modes, snapshots: DiskMatrix, stages: Stages, name: str
) -> tuple[DiskMatrix, bool]:
    """Write the mean and the modes of `snapshots`, in the stage `name`. Tell if they lack gaps."""
    combinations = modes.combinations
    fields = stages.matrix(name, 1 + combinations.shape[1], snapshots.shape)

    def form(columns: slice) -> bool:
        is_whole = True
        for run in runs(columns, snapshots.rows):
            block = snapshots.read(run)
            mean = block.mean(axis=0)
            block -= mean
            is_whole &= bool(np.abs(mean).max() < FILL_SIZE)
            fields.write(mean[None], 0, run.start)
            fields.write(combinations.T @ block, 1, run.start)
        return is_whole

    operations = 2 * combinations.size + OPERATIONS_A_VALUE * (snapshots.rows + fields.rows)
    parts = blocks(snapshots.columns, operations, multiple=_PAGE_COLUMNS)
    return fields, all(stages.map(name, form, parts))


def coefficients_of(
    snapshots: DiskMatrix, fields: DiskMatrix, weights: np.ndarray | None, stages: Stages
) -> tuple[np.ndarray, np.ndarray]:
    """Project `snapshots` on the `fields` of a mean and its modes: (time, mode), and the TKE."""

    def project(columns: slice) -> tuple[np.ndarray, np.ndarray]:
        coefficients = np.zeros((snapshots.rows, fields.rows - 1))
        tke = np.zeros(snapshots.rows)
        for run in runs(columns, 2 * snapshots.rows + fields.rows):
            shapes = fields.read(run)
            fluctuations = snapshots.read(run) - shapes[0]
            weighted = fluctuations * (1 if weights is None else _weights_of(run, weights))
            tke += np.einsum("tp,tp->t", weighted, fluctuations) / 2
            coefficients += weighted @ shapes[1:].T
        return coefficients, tke

    parts = blocks(snapshots.columns, snapshots.rows * (2 * fields.rows + OPERATIONS_A_VALUE))
    coefficients, tke = stages.sum("Finding the coefficients", project, parts)
    return coefficients, tke


def over_whole_record(modes: Modes, coefficients: np.ndarray, tke: np.ndarray) -> Modes:
    """Find the POD of a record with these `coefficients`, in the span of a part's `modes`."""
    energies, rotation = np.linalg.eigh(coefficients.T @ coefficients / len(tke))
    rotation = (rotation * np.where(coefficients[0] @ rotation < 0, -1, 1))[:, ::-1]
    return Modes(coefficients @ rotation, energies[::-1], tke, modes.combinations @ rotation)


def _weights_of(columns: slice, weights: np.ndarray) -> np.ndarray:
    return weights[np.arange(columns.start, columns.stop) % len(weights)]


def even_pairs(times: np.ndarray) -> np.ndarray:
    """Find the snapshots whose successor is one usual step away, and not behind a gap."""
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    pairs = np.flatnonzero(np.abs(steps - usual) <= _SAME_STEP * usual)
    if 2 * len(pairs) <= len(steps):
        raise LyapdistError(
            f"DMD needs evenly spaced snapshots, but the steps vary from {steps.min():g} to "
            f'{steps.max():g}. Use basis = "pod", or give spacing if the times are only rounded.'
        )
    return pairs


def dmd(proper: Modes, modes: int, times: np.ndarray | None = None) -> Modes:
    """Choose the `modes` most energetic directions among the DMD modes of snapshots at `times`.

    DMD modes are far from orthogonal, so their amplitudes can be large and cancel. They are picked
    one by one instead, each time for the most energy that is not yet in the span.
    """
    data = proper.coefficients
    rank = len(proper.pod_eigenvalues)
    pairs = np.arange(len(data) - 1) if times is None else even_pairs(times)
    step = np.linalg.lstsq(data[pairs], data[pairs + 1], rcond=None)[0].T
    multipliers, shapes = np.linalg.eig(step)
    # One plane for each conjugate pair, and one line for each real mode.
    candidates = [
        np.stack([shape.real, shape.imag], axis=1) if multiplier.imag else shape.real[:, None]
        for multiplier, shape in zip(multipliers, shapes.T, strict=True)
        if multiplier.imag >= 0
    ]
    chosen = np.empty((rank, 0))
    while chosen.shape[1] < modes and candidates:
        offers = [_principal_axes(candidate, proper.pod_eigenvalues) for candidate in candidates]
        best = int(np.argmax([energy for energy, _ in offers]))
        axes = offers[best][1]
        chosen = np.hstack([chosen, axes])
        del candidates[best]
        candidates = [candidate - axes @ (axes.T @ candidate) for candidate in candidates]
    chosen = np.linalg.qr(chosen[:, :modes])[0]
    chosen = chosen[:, np.argsort(-proper.pod_eigenvalues @ chosen**2, kind="stable")]
    chosen *= np.where(data[0] @ chosen < 0, -1, 1)
    eigenvalues = proper.pod_eigenvalues[: chosen.shape[1]]
    return Modes(data @ chosen, eigenvalues, proper.tke, proper.combinations @ chosen)


def _principal_axes(vectors: np.ndarray, energies: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean energy along the principal axes of the vectors' span, and those axes."""
    span, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    span = span[:, lengths > _NEW_DIRECTION]
    if not span.size:
        return 0.0, span
    held, rotation = np.linalg.eigh(span.T * energies @ span)
    return float(held.mean()), span @ rotation[:, ::-1]
