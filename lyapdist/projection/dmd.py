"""A real, orthonormal basis from the modes of a dynamic mode decomposition."""

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.projection.pod import Modes

_NEW_DIRECTION = 1e-8  # less than this, outside the span so far, is rounding
_SAME_STEP = 0.02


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


def dmd(pod: Modes, modes: int, times: np.ndarray | None = None) -> Modes:
    """Choose the `modes` most energetic directions among the DMD modes of snapshots at `times`.

    DMD modes are far from orthogonal, so their amplitudes can be large and cancel. They are picked
    one by one instead, each time for the most energy that is not yet in the span.
    """
    data = pod.coefficients
    rank = len(pod.pod_eigenvalues)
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
        offers = [_principal_axes(candidate, pod.pod_eigenvalues) for candidate in candidates]
        best = int(np.argmax([energy for energy, _ in offers]))
        axes = offers[best][1]
        chosen = np.hstack([chosen, axes])
        del candidates[best]
        candidates = [candidate - axes @ (axes.T @ candidate) for candidate in candidates]
    chosen = np.linalg.qr(chosen[:, :modes])[0]
    chosen = chosen[:, np.argsort(-pod.pod_eigenvalues @ chosen**2, kind="stable")]
    chosen *= np.where(data[0] @ chosen < 0, -1, 1)
    eigenvalues = pod.pod_eigenvalues[: chosen.shape[1]]
    return Modes(data @ chosen, eigenvalues, pod.tke, pod.combinations @ chosen)


def _principal_axes(vectors: np.ndarray, energies: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean energy along the principal axes of the vectors' span, and those axes."""
    span, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    span = span[:, lengths > _NEW_DIRECTION]
    if not span.size:
        return 0.0, span
    held, rotation = np.linalg.eigh(span.T * energies @ span)
    return float(held.mean()), span @ rotation[:, ::-1]
