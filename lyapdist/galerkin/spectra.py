"""Welch spectra, Wasserstein distances, and the even sampling that spectra need."""

import math

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.settings import SEGMENT_LENGTH


def welch(series: Array, interval: float, segment: int = SEGMENT_LENGTH) -> tuple[Array, Array]:
    """Frequencies, in cycles per unit time, and the one-sided power density summed over modes.

    `series` is (time, mode), or (member, time, mode) for the mean over members. Segments have
    `segment` samples, or all if there are fewer. They overlap by half, lose their mean and get a
    Hann window.
    """
    members = series.reshape(-1, *series.shape[-2:])
    segment = min(segment, members.shape[1])
    if segment < 4:
        raise LyapdistError("A spectrum needs segments of at least 4 samples. Give more.")
    window = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(segment) / segment)
    power = np.zeros(segment // 2 + 1)
    for member in members:
        pieces = np.lib.stride_tricks.sliding_window_view(member.T.copy(), segment, axis=1)
        pieces = pieces[:, :: segment - segment // 2]
        transform = np.fft.rfft((pieces * window).reshape(-1, segment))
        # Under a Hann window a segment's mean reaches only the first two frequencies.
        transform[:, :2] -= np.einsum("ijk->ij", pieces).reshape(-1, 1) * [0.5, -0.25]
        parts = transform.view(np.float64)
        power += np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1) / pieces.shape[1]
    power[1 : (segment + 1) // 2] *= 2
    frequencies = np.arange(len(power), dtype=np.float64) / (segment * interval)
    return frequencies, power * interval / (window @ window) / len(members)


def spectrum_distance(power: Array, reference: Array) -> float:
    """Wasserstein-1 distance of two normalised spectra, over the reference's mean frequency."""
    if not (power.sum() > 0 and reference[1:].sum() > 0):
        return math.nan
    power, reference = power / power.sum(), reference / reference.sum()
    return float(np.abs(np.cumsum(power - reference)).sum() / (reference @ np.arange(len(power))))


def sample_distance(first: Array, second: Array) -> float:
    """Wasserstein-1 distance of two samples: the area between their quantile functions."""
    first, second = np.sort(first, axis=None), np.sort(second, axis=None)
    if len(first) < len(second):
        first, second = second, first
    many, few = len(first), len(second)
    # Quantile cell i of the larger sample meets cell j of the smaller, and perhaps cell j + 1.
    start = np.arange(many) * few
    j = start // many
    share = np.minimum(((j + 1) * many - start) / few, 1.0)
    following = second[np.minimum(j + 1, few - 1)]
    return float(share @ np.abs(first - second[j]) + (1 - share) @ np.abs(first - following)) / many


def evenly_sampled(values: Array, times: Array, interval: float) -> Array:
    """`values` (snapshot, mode) every `interval` from their first time, by a spline if need be."""
    if np.abs(np.diff(times) - interval).max() < 0.01 * interval:
        return values
    from scipy.interpolate import CubicSpline

    wanted = np.arange(times[0], times[-1] + 1e-6 * interval, interval)
    return np.asarray(CubicSpline(times, values)(wanted))
