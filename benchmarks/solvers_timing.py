"""What the numerical benchmarks share: interleaved CPU timing, and the unit of one product."""

import sys
import time

import numpy as np

# Model files on the command line take the place of these.
FLOWS = sys.argv[1:] or ["bundled:cavity_re30000", "bundled:mixing_layer_re500"]


def best_times(jobs, rounds):
    """The least CPU seconds of each of the named `jobs`, after one run to warm up."""
    best = dict.fromkeys(jobs, np.inf)
    for job in jobs.values():
        job()
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.process_time()
            job()
            best[name] = min(best[name], time.process_time() - start)
    return best


def product(system, n_modes, n_basis):
    """A job that does one dense XᵀQ, (n × N)(N × N²)."""
    dense = system.truncate(n_basis).quadratic.reshape(n_basis, -1)
    modes = np.random.default_rng(0).standard_normal((n_basis, n_modes))
    return lambda: modes.T @ dense
