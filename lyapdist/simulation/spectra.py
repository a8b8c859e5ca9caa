"""Welch spectra, and Wasserstein distances."""

import math

import numpy as np

from lyapdist.galerkin.arrays import Array

_BINS = 2048


def welch(series: Array, interval: float, segment: int) -> tuple[Array, Array]:
    """Frequencies, in cycles per unit time, and the one-sided power density summed over modes.

    `series` is (time, mode), or (member, time, mode) for the mean over members. Segments have
    `segment` samples, or all if there are fewer. They overlap by half, lose their mean and get a
    Hann window.
    """
    from lyapdist.kernels.statistics import mean_power

    members = series.reshape(-1, *series.shape[-2:])
    segment = min(segment, members.shape[1])
    window = _hann(segment)
    power = mean_power(members, window, hop=segment - segment // 2)
    power[1 : (segment + 1) // 2] *= 2
    frequencies = np.arange(len(power), dtype=np.float64) / (segment * interval)
    return frequencies, power * interval / (window @ window)


def common_segment(records: list[Array]) -> int:
    """The longest segment that fits into records that hold at least half of the samples."""
    lengths = np.sort([len(record) for record in records])
    return int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2, side="right")])


def welch_of_records(records: list[Array], interval: float, segment: int) -> Array:
    """The density of `welch` over all segments of the `records` (time, mode) that are that long.

    Dropped frames are NaN, and are not filled in: each lag of the autocorrelation is averaged over
    the pairs of samples that exist. Without such frames, that is Welch's estimate itself.
    """
    records = [record for record in records if len(record) >= segment]
    if len(records) == 1 and not np.isnan(records[0][:, 0]).any():
        return welch(records[0], interval, segment)[1]

    def correlation(pieces: Array) -> Array:
        power = np.abs(np.fft.rfft(pieces.reshape(-1, segment), 2 * segment)) ** 2
        return np.fft.irfft(power.sum(axis=0))

    window = _hann(segment)
    products = np.zeros(2 * segment)
    pairs = np.zeros(2 * segment)
    for record in records:
        pieces = np.lib.stride_tricks.sliding_window_view(record.T.copy(), segment, axis=1)
        pieces = pieces[:, :: segment - segment // 2]  # (mode, piece, sample)
        weights = ~np.isnan(pieces[0])
        pieces = np.nan_to_num(pieces)
        means = pieces.sum(axis=2, keepdims=True) / weights.sum(axis=1, keepdims=True).clip(1)
        products += correlation((pieces - means) * (weights * window))
        pairs += correlation(weights * window)
    lagged = np.divide(products, pairs, out=np.zeros_like(pairs), where=pairs > 1e-12 * pairs[0])
    power = np.fft.rfft(lagged * correlation(window)).real[::2]
    power[1 : (segment + 1) // 2] *= 2
    return power * interval / (window @ window)


def _hann(segment: int) -> Array:
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(segment) / segment)


def spectrum_distance(power: Array, reference: Array) -> float:
    """Wasserstein-1 distance of two normalised spectra, over the reference's mean frequency."""
    if not (power.sum() > 0 and reference[1:].sum() > 0):
        return math.nan
    power = power / power.sum()
    reference = reference / reference.sum()
    return float(np.abs(np.cumsum(power - reference)).sum() / (reference @ np.arange(len(power))))


def sample_distance(first: Array, second: Array) -> float:
    """Wasserstein-1 distance of two samples: the area between their distribution functions.

    It is exact, but sorts only the values in the few bins in which the two functions may cross.
    """
    low = min(first.min(), second.min())
    width = (max(first.max(), second.max()) - low) / (_BINS - 1)
    if not 0 < width < math.inf:
        return 0.0 if width == 0 else math.nan
    # The gap between the functions is counted in whole numbers: each value moves it by a `jump`.
    jumps = (second.size, -first.size)
    places = [((sample - low) / width).ravel() for sample in (first, second)]
    bins = [place.astype(np.intp) for place in places]
    rises, falls = (
        jump * np.bincount(at, minlength=_BINS) for jump, at in zip(jumps, bins, strict=True)
    )
    at_end = np.cumsum(rises + falls)
    at_start = at_end - rises - falls
    areas = at_start.astype(np.float64)
    for jump, place, at in zip(jumps, places, bins, strict=True):
        areas += jump * np.bincount(at, at + 1 - place, _BINS)
    may_cross = (at_start + falls < 0) & (at_start + rises > 0)

    edges = np.flatnonzero(may_cross)
    points = [edges, edges + 1]
    changes = [at_start[edges], -at_end[edges]]  # which leave no gap between these bins
    for jump, place, at in zip(jumps, places, bins, strict=True):
        points.append(place[may_cross[at]])
        changes.append(np.full(len(points[-1]), jump))
    order = np.argsort(every := np.concatenate(points))
    gaps = np.cumsum(np.concatenate(changes)[order])
    area = np.abs(areas[~may_cross]).sum() + np.abs(gaps[:-1]) @ np.diff(every[order])
    return float(area * width / (first.size * second.size))
