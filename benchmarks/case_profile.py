"""The parts of one newton case on the cavity at (10, 100), each beside its floor.

The target for the whole case is twice its floor.

A floor is the part's unavoidable work at this core's best rate, measured in the same run: its
multiply-adds at the rate of a loop of nothing else, one read of its memory, or the bare FFTs.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from solvers_timing import FLOWS, best_times
from threadpoolctl import threadpool_limits

import lyapdist as ld
from lyapdist.galerkin.basis import basis_of
from lyapdist.kernels.lanes import WIDTH, aligned_zeros, fma, kernel, load, store
from lyapdist.simulation.ensemble import run_ensemble
from lyapdist.simulation.integration import taylor_order
from lyapdist.simulation.skill import skills
from lyapdist.simulation.spectra import welch

N_MODES, N_BASIS, SPINS = 10, 100, 200_000


@kernel
def multiply_add(values, spins):
    """Ten independent chains, which fill the pipelines."""
    a, b, c, d, e = (
        load(values, 0),
        load(values, 1),
        load(values, 2),
        load(values, 3),
        load(values, 4),
    )
    f, g, h, i, j = (
        load(values, 5),
        load(values, 6),
        load(values, 7),
        load(values, 8),
        load(values, 9),
    )
    x = load(values, 10)
    for _ in range(spins):
        a, b, c, d, e = fma(x, x, a), fma(x, x, b), fma(x, x, c), fma(x, x, d), fma(x, x, e)
        f, g, h, i, j = fma(x, x, f), fma(x, x, g), fma(x, x, h), fma(x, x, i), fma(x, x, j)
    store(values, 0, a + b + c + d + e + f + g + h + i + j)


@kernel
def multiply_add_narrow(values, spins):
    """As much work in five chains, since ten do not fit the registers without AVX-512."""
    a, x = load(values, 0), load(values, 1)
    b = a + x
    c = b + x
    d = c + x
    e = d + x
    for _ in range(2 * spins):
        a, b, c, d, e = fma(x, x, a), fma(x, x, b), fma(x, x, c), fma(x, x, d), fma(x, x, e)
    store(values, 0, a + b + c + d + e)


def main():
    model, n = ld.load_model(FLOWS[0]), N_MODES
    result, basis = ld.stabilize(model, n, N_BASIS, "newton"), basis_of(model.system, N_BASIS)
    run, modes = run_ensemble(model, result), np.array(result.transform)
    integration = partial(ld.integrate, result.system, run.states[:, 0], run.times)
    kept = run.states[:, run.first_kept :]
    packed = aligned_zeros(N_BASIS**2 * (N_BASIS + 1) // 2)
    packed += 1
    segments = np.ones((n, kept.shape[1] // 128 - 1, 256))
    transforms = np.empty((*segments.shape[:2], 129), complex)
    noisy = ld.stabilize(model, n, N_BASIS, "langevin")
    noisy_run = run_ensemble(model, noisy)
    with threadpool_limits(1):
        seconds = best_times(
            {
                "spin": partial(multiply_add, np.zeros(32), SPINS),
                "narrow spin": partial(multiply_add_narrow, np.zeros(32), SPINS),
                "read": lambda: packed @ packed,
                "fft": lambda: [np.fft.rfft(segments, out=transforms) for _ in kept],
                "residual": partial(basis.weighted_planes, modes[:, 0].copy()),
                "contraction": partial(basis.pair_forms, modes),
                "stabilize": partial(ld.stabilize, model, n, N_BASIS, "newton"),
                "integrate": integration,
                "welch": partial(welch, kept, run.interval),
                "ensemble": partial(run_ensemble, model, result),
                "simulate": partial(ld.simulate, model, result),
                "noisy ensemble": partial(run_ensemble, model, noisy),
                "noisy simulate": partial(ld.simulate, model, noisy),
                "noisy forecasts": lambda: skills(replace(noisy_run)),
                "tiny": lambda: [ld.stabilize(model, 2, 4, "pod") for _ in range(10)],
            },
            rounds=30,
        )
    each = min(seconds["spin"], seconds["narrow spin"]) / (SPINS * 10 * WIDTH)
    order, pairs = taylor_order(1e-12), n * (n + 1) // 2

    def step_cost(order):
        """A square's Cauchy product needs only half of its terms."""
        products = (pairs - n / 2) * order * (order + 1) / 2
        return products + order * n * (pairs + n + 1)

    orbit = integration().steps.sum() * step_cost(order) + run.states.size * order
    contraction = (packed.size * n + (N_BASIS * n) ** 2) * each
    equations = n * (n + 3) // 2
    normal = equations * (equations + 1) // 2 * N_BASIS * n * each
    solve = result.iterations * (contraction + seconds["read"] + normal) + N_BASIS**3 * n * each
    forecasts = partial(
        ld.integrate, result.system, run.reference[:: len(run.reference) // 256][:256]
    )
    lead = np.array([0, ld.simulate(model, result).scores["forecast_horizon"]])
    ahead = forecasts(lead, tolerance=1e-7).steps.sum() * step_cost(taylor_order(1e-7))
    cubes = kept[..., 0].size * n * (n + 1) * (n + 2) // 6
    scores = seconds["fft"] + (ahead + cubes) * each
    rows = [
        ("Q(m; ·, ·), once a residual", seconds["residual"], seconds["read"]),
        ("Q contracted with X, once a Jacobian", seconds["contraction"], contraction),
        ("`stabilize`, in all", seconds["stabilize"], solve),
        ("`integrate`", seconds["integrate"], orbit * each),
        ("the model's Welch spectrum", seconds["welch"], seconds["fft"]),
        ("the scores, in all", seconds["simulate"] - seconds["ensemble"], scores),
        (
            "the whole case",
            seconds["stabilize"] + seconds["simulate"],
            solve + orbit * each + scores,
        ),
    ]
    print(f"peak: {2e-9 / each:.0f} GFLOP/s; pod at (2, 4): {seconds['tiny'] * 1e2:.2f} ms")
    print("| Part | ms | Floor, ms | Ratio |\n|---|---|---|---|")
    for name, cost, floor in rows:
        print(f"| {name} | {cost * 1e3:.2f} | {floor * 1e3:.2f} | {cost / floor:.2f} |")
    noisy_run, every, ahead = (
        1e3 * seconds[f"noisy {part}"] for part in ("ensemble", "simulate", "forecasts")
    )
    print(
        f"langevin: its run {noisy_run:.0f} ms, its scores {every - noisy_run:.0f} ms, of which "
        f"forecast_coverage and forecast_skill {ahead:.0f} ms"
    )


if __name__ == "__main__":
    main()
