"""A step of the Couette solver, against the same scheme with NumPy's FFTs in double precision.

python benchmarks/flows_couette_step.py
"""

import time
import timeit

import numpy as np
from threadpoolctl import threadpool_limits

from lyapdist.flows.couette import Couette


class PlainCouette(Couette):
    """The product u × ω as a textbook takes it. All else is shared."""

    def _advection(self, state):
        points, top = self._resolution, self._top
        waves = np.r_[: top + 1, -top:0]
        to_y, from_y = self._to_grid[1].astype(float), self._from_grid[1].astype(float)
        spectra = np.zeros((6, len(to_y), points, points // 2 + 1), complex)
        spectra[:, :, waves, : top + 1] = along_y(to_y, self._series(state))
        fields = np.fft.irfft2(spectra, (points, points), norm="forward")
        product = np.fft.rfft2(np.cross(fields[:3], fields[3:], axis=0), norm="forward")
        fx, fy, fz = along_y(from_y, product[:, :, waves, : top + 1])
        ex, ez = self._along.conj()
        poloidal = along_y(self._poloidal_slopes.T, ex * fx + ez * fz)
        poloidal += along_y(self._poloidal.T, self._k * fy)
        toroidal = along_y(self._toroidal.T, ez * fx - ex * fz)
        return np.concatenate([self._normalise * poloidal, toroidal])


def along_y(matrix, series):
    flat = series.reshape(*series.shape[:-2], -1)
    return (matrix @ flat).reshape(*series.shape[:-3], len(matrix), *series.shape[-2:])


def milliseconds(solver):
    runs = timeit.repeat(lambda: solver.advance(10), timer=time.process_time, number=1, repeat=5)
    return 100 * min(runs)


if __name__ == "__main__":
    with threadpool_limits(1):
        for points in (24, 48):
            solvers = [kind(500, points, 0.96 / points) for kind in (Couette, PlainCouette)]
            ours, plain = map(milliseconds, solvers)
            first, second = (solver.coordinates() for solver in solvers)
            apart = np.linalg.norm(first - second) / np.linalg.norm(first)
            print(
                f"{points}² points: step {ours:.2f} ms, plain {plain:.2f} ms, ratio "
                f"{ours / plain:.2f}. After 50 steps they differ by {apart:.0e}."
            )
    print("Target: a ratio of at most 1.")
