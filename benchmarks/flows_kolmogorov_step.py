"""A step of the Kolmogorov solver, against the 36 FFTs that a plain solver needs for one.

python benchmarks/flows_kolmogorov_step.py
"""

import time
import timeit

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from lyapdist.flows.kolmogorov import Kolmogorov


def milliseconds(job):
    return 1e3 * min(timeit.repeat(job, timer=time.process_time, number=5, repeat=5)) / 5


def compare(points):
    solver = Kolmogorov(40, points, 1 / points)
    solver.advance(10)
    spectra = np.ones((6, points, points, points // 2 + 1), np.complex64)

    def transforms():
        for _ in range(4):
            fields = fft.irfftn(spectra, 3 * [points], axes=(1, 2, 3))
            fft.rfftn(fields[:3], axes=(1, 2, 3))

    step, ffts = milliseconds(lambda: solver.advance(1)), milliseconds(transforms)
    print(f"{points}³: step {step:.1f} ms, FFTs {ffts:.1f} ms, ratio {step / ffts:.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        for points in (32, 48, 64):
            compare(points)
    print("Target: a ratio of at most 1.5.")
