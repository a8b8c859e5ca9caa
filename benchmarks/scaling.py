"""How time and memory grow up to (30, 300), on a synthetic model, as no bundled one is so large.

Memory is NumPy's peak during a first solve at that N, beyond the model itself.
"""

import tracemalloc
from functools import partial

import numpy as np
from solvers_timing import best_times, product
from threadpoolctl import threadpool_limits

import lyapdist as ld

SIZES = ((5, 50), (10, 100), (15, 150), (20, 200), (30, 300))


def synthetic_model(size):
    """Waves that grow slowly at large scales and decay at small ones, with a random Q."""
    rng, k = np.random.default_rng(0), np.arange(1, size + 1)
    mixing = rng.standard_normal((size, size)) / np.sqrt(size)
    linear = mixing - 0.7 * mixing.T + np.diag(0.05 - 0.2 * k / size)
    quadratic = rng.standard_normal((size, size, size)) * (2 / size)
    system = ld.GalerkinSystem(0.01 * rng.standard_normal(size) / k, linear, quadratic)
    return ld.FlowModel(system.energy_preserving(), 0.3 * k ** (-5 / 3))


def measure(n, size):
    model = synthetic_model(size)
    solves = {name: partial(ld.stabilize, model, n, size, name) for name in ("newton", "max_xi")}
    tracemalloc.start()
    results = {name: solve() for name, solve in solves.items()}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(result.status == "converged" for result in results.values())
    starts = np.eye(8, n) + 0.1
    step = partial(ld.integrate, results["newton"].system, starts, [0, 1e9], max_steps=1000)
    seconds = best_times({"product": product(model.system, n, size), **solves, "step": step}, 2)
    cells = [f"({n}, {size})", f"{seconds['product'] * 1e3:.2f}"]
    cells += [
        f"{seconds[name] * 1e3:.0f} ({seconds[name] / seconds['product']:.0f})" for name in solves
    ]
    cells += [f"{seconds['step'] * 1e3:.1f}", f"{8 * size**3 / 1e6:.0f}", f"{peak / 1e6:.0f}"]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    ld.stabilize(synthetic_model(8), 2, 8)  # compiles the kernel, and loads every BLAS
    print("| (n, N) | product, ms | `newton`, ms (products) | `max_xi`, ms (products) ", end="")
    print("| Taylor step, µs | Q, MB | peak, MB |\n" + "|---" * 7 + "|")
    with threadpool_limits(1):
        for sizes in SIZES:
            measure(*sizes)
