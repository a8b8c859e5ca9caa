"""Eight members over 2,000 time units at n = 10, sampled like the data.

Targets: 50 times faster than SciPy's DOP853 at no worse drift, and as fast as heyoka's batch mode
at the same tolerance. heyoka is optional: `pip install heyoka`.
"""

import sys
import time

import numpy as np
from scipy.integrate import solve_ivp
from solvers_timing import FLOWS, best_times
from threadpoolctl import threadpool_limits

import lyapdist as ld
from lyapdist.simulation.ensemble import run_ensemble

try:
    import heyoka
except ImportError:
    heyoka = None

TOLERANCE, SCIPY_TOLERANCE = 1e-12, 1e-10


def with_scipy(system, starts, times):
    linear, quadratic = system.linear, system.quadratic
    tolerances = {"rtol": SCIPY_TOLERANCE, "atol": SCIPY_TOLERANCE * 0.01 * np.abs(starts).max()}

    def rhs(_, z):
        return (linear + quadratic @ z) @ z

    return lambda: np.array(
        [solve_ivp(rhs, times[[0, -1]], z, "DOP853", times, **tolerances).y.T for z in starts]
    )


def with_heyoka(system, starts, times, compact):
    n = system.n_modes
    z = heyoka.make_vars(*(f"z{i}" for i in range(n)))
    equations = []
    for i, (row, plane) in enumerate(zip(system.linear, system.quadratic, strict=True)):
        terms = [row[j] * z[j] for j in range(n) if row[j]]
        terms += [
            (plane[j, k] + plane[k, j] * (j != k)) * (z[j] * z[k])
            for j in range(n)
            for k in range(j + 1)
        ]
        equations.append((z[i], heyoka.sum(terms)))
    start = time.process_time()
    solver = heyoka.taylor_adaptive_batch(
        equations, starts.T.copy(), tol=TOLERANCE, compact_mode=compact
    )
    print(f"  heyoka compiled in {time.process_time() - start:.2f} s (compact_mode={compact})")
    grid = np.repeat(times[:, None], len(starts), axis=1)

    def run():
        solver.set_time(0.0)
        solver.state[:] = starts.T
        return solver.propagate_grid(grid)[-1].transpose(2, 0, 1)

    return run


def drift(states):
    lyapunov = (states**2).sum(axis=-1)
    return np.abs(lyapunov / lyapunov[:, :1] - 1).max()


def measure(flow):
    print(flow)
    model = ld.load_model(flow)
    result = ld.stabilize(model, 10, 100, "newton")
    ensemble = run_ensemble(model, result, ld.SimulationSettings(duration=2000.0))
    case = (result.centered_system, ensemble.states[:, 0] - result.center, ensemble.times)
    jobs = {"lyapdist": lambda: ld.integrate(*case, tolerance=TOLERANCE).states}
    if heyoka:
        jobs["heyoka, compact"] = with_heyoka(*case, compact=True)
        jobs["heyoka, unrolled"] = with_heyoka(*case, compact=False)
    seconds = best_times(jobs, rounds=7)
    drifts = {name: drift(job()) for name, job in jobs.items()}
    start = time.process_time()
    drifts["DOP853"] = drift(with_scipy(*case)())
    seconds["DOP853"] = time.process_time() - start
    ours = seconds["lyapdist"]
    for name, cost in seconds.items():
        print(f"  {name:18}{cost * 1e3:9.1f} ms{cost / ours:8.1f} x   drift {drifts[name]:.1e}")
    beats_scipy = seconds["DOP853"] >= 50 * ours and drifts["lyapdist"] <= drifts["DOP853"]
    return beats_scipy and ours <= min(seconds.values())


if __name__ == "__main__":
    if not heyoka:
        print("heyoka is not installed, so that comparison is left out")
    with threadpool_limits(1):
        met = [measure(flow) for flow in FLOWS]
    sys.exit(not all(met))
