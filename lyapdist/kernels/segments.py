"""The power in the segments of a long run. Only a few are held at once, so they stay cached."""

import numpy as np

from lyapdist.kernels import Array
from lyapdist.kernels.lanes import kernel, read_only

_HELD_VALUES = 2**15


def mean_power(members: Array, window: Array, hop: int) -> Array:
    """|FFT|² of segments every `hop` samples, which lose their mean and get the `window`.

    It is summed over the modes of `members` (member, time, mode), and averaged over the rest.
    """
    _, samples, n = members.shape
    segment = len(window)
    starts = np.arange(0, samples - segment + 1, hop)
    held = min(max(_HELD_VALUES // (n * segment), 1), len(starts))
    pieces = np.empty((held * n, segment))
    transforms = np.empty((held * n, segment // 2 + 1), np.complex128)
    squares = np.zeros(2 * transforms.shape[1])  # of the real and the imaginary parts, in turn
    for member in map(read_only, members):
        for first in range(0, len(starts), held):
            some = starts[first : first + held]
            rows = len(some) * n
            _cut(member, some, window, pieces)
            np.fft.rfft(pieces[:rows], out=transforms[:rows])
            _add_squares(transforms[:rows].view(np.float64), squares)
    return (squares[::2] + squares[1::2]) / (len(members) * len(starts))


@kernel(fastmath={"reassoc"})
def _cut(series: Array, starts: np.ndarray, window: Array, pieces: Array) -> None:
    n = series.shape[1]
    for place, start in enumerate(starts):
        part = series[start : start + len(window)]
        for i in range(n):
            piece = pieces[place * n + i]
            for t in range(len(window)):
                piece[t] = part[t, i]
            total = 0.0
            for t in range(len(window)):
                total += piece[t]
            mean = total / len(window)
            for t in range(len(window)):
                piece[t] = (piece[t] - mean) * window[t]


@kernel
def _add_squares(rows: Array, squares: Array) -> None:
    for row in range(len(rows)):
        for column in range(len(squares)):
            squares[column] += rows[row, column] * rows[row, column]
