"""The skill, coverage and cost of `forecast`, beside a stable autoregression.

All are fitted to the first half of a flow's data, and scored on the second. Without arguments this
takes the bundled flows. Give model files to measure those instead. If a file FLOW.npz has a file
FLOW_signals.npz with lift, drag and probes beside it, forecasts from and of those are measured too.
"""

import sys
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np

import lyapdist as ld
from lyapdist.formats.loading import bundled_names
from lyapdist.galerkin.symmetry import splits_pair
from lyapdist.simulation.samples import Records
from lyapdist.simulation.skill import skill_of

ORDER, MEMBERS = 8, 64
LEADS = np.array([1, 2, 4, 8, 16, 32])
PROBES, NOISE = [4, 1, 6], 0.05


def lattice(states):
    """Fit a vector autoregression by Vieira and Morf's lattice, which is always stable.

    Returns the matrices (ORDER, n, n) of the last states, the latest first, and the residuals.
    """
    n = states.shape[1]
    forward = backward = states
    ahead = behind = np.zeros((0, n, n))
    variance = back_variance = states.T @ states / len(states)
    for _ in range(ORDER):
        f, b = forward[1:], backward[:-1]
        own, other, root, back_root = map(
            np.linalg.cholesky, (f.T @ f, b.T @ b, variance, back_variance)
        )
        correlation = np.linalg.solve(own, np.linalg.solve(other, b.T @ f).T)
        gain = root @ correlation @ np.linalg.inv(back_root)
        back_gain = back_root @ correlation.T @ np.linalg.inv(root)
        ahead, behind = (
            np.concatenate([ahead - gain @ behind[::-1], gain[None]]),
            np.concatenate([behind - back_gain @ ahead[::-1], back_gain[None]]),
        )
        variance = root @ (np.eye(n) - correlation @ correlation.T) @ root.T
        back_variance = back_root @ (np.eye(n) - correlation.T @ correlation) @ back_root.T
        forward, backward = f - b @ gain.T, b - f @ back_gain.T
    return ahead, forward


def autoregression(states):
    """Give its forecaster, which is driven by Gaussian noise of the residuals' covariance."""
    mean = states.mean(axis=0)
    matrices, residuals = lattice(states - mean)
    noise = np.linalg.cholesky(residuals.T @ residuals / len(residuals))

    def members(past):
        random = np.random.default_rng(0)
        run = list(np.repeat((past - mean).swapaxes(0, 1)[:, :, None], MEMBERS, axis=2))
        for _ in range(LEADS[-1]):
            step = sum(run[-1 - lag] @ matrix.T for lag, matrix in enumerate(matrices))
            run.append(step + random.standard_normal(step.shape) @ noise.T)
        return mean + np.stack(run[ORDER - 1 :], axis=2)[:, :, LEADS]

    return members


def ours(reduced, start_of, of=None):
    """Give the forecaster that calls `ld.forecast` with `start_of(past)`."""
    times = np.diff(reduced.data.times[:2]) * np.r_[0, LEADS]

    def members(pasts):
        runs = [
            ld.forecast(reduced, start_of(past), times, MEMBERS, seed, of=of).values[:, 1:]
            for seed, past in enumerate(pasts)
        ]
        return np.reshape(runs, (len(pasts), MEMBERS, len(LEADS), -1))

    return members


def compare(flow, n):
    """The (coverage, skill) of the rival, and of three models from one state and from eight."""
    models = [
        ld.stabilize(flow, n, n, "langevin"),
        ld.stabilize(flow, n, n, "langevin_null"),
        ld.stabilize(flow, n, min(10 * n, flow.n_modes)),
    ]
    half = len(flow.times) // 2
    states = flow.coefficients[:, :n]
    found = [skill_of(Records([states[half:]]), autoregression(states[:half]), ORDER, LEADS)]
    for reduced in models:
        unseen = Records([reduced.data.coefficients[half:]])
        for start_of in (lambda past: past[-1], lambda past: past):
            found.append(skill_of(unseen, ours(reduced, start_of), ORDER, LEADS))
    return found


def sensors(flow, signals):
    """Print how well the state, lift and drag follow from three noisy probes, and from states."""
    probes = signals["probes"][:, PROBES]
    probes = probes + NOISE * probes.std(axis=0) * np.random.default_rng(0).normal(
        size=probes.shape
    )
    flow = ld.with_signals(flow, lift=signals["lift"], drag=signals["drag"], probes=probes)
    reduced = ld.stabilize(flow, 10, 10, "langevin")
    states, times = reduced.data.coefficients, flow.times
    starts = np.arange(len(times) // 2 + 32, len(times) - 33, 6)
    pasts = {
        "one reading": lambda at: {"probes": probes[at]},
        "32 readings": lambda at: {"probes": probes[at - 31 : at + 1]},
        "8 states": lambda at: states[at - 7 : at + 1],
    }
    for label, past in pasts.items():
        print(f"from {label}:", end="")
        for of in (None, "lift", "drag"):
            truth = (signals[of] if of else states)[starts[:, None] + np.arange(33)]
            runs = [
                ld.forecast(reduced, past(at), times[at : at + 33], seed=at, of=of) for at in starts
            ]
            low, high = np.quantile(runs, [0.05, 0.95], axis=1)
            inside = (low <= truth) & (truth <= high)
            error = np.linalg.norm((np.mean(runs, axis=1) - truth)[:, 0])
            error /= np.linalg.norm(truth[:, 0] - truth[:, 0].mean(axis=0))
            held = f"{inside[:, 0].mean():.2f}, ahead {inside[:, LEADS].mean():.2f}"
            print(f"  {of or 'state'}: error now {error:.2f}, inside now {held};", end="")
        print()


def costs(flow):
    """Print a first forecast's time over the fit's, and a later one's over its members' run."""
    for name, size in (("langevin", 10), ("max_xi", min(100, flow.n_modes))):
        for depth in (1, ORDER):
            started = time.process_time()
            reduced = ld.stabilize(flow, 10, size, name)
            fitted = time.process_time()
            past, times = reduced.data.coefficients[:depth], flow.times[:33]
            calls = (
                partial(ld.forecast, reduced, past, times),
                partial(ld.integrate, reduced, np.tile(past[-1], (MEMBERS, 1)), times),
            )
            calls[0]()
            first = (time.process_time() - fitted) / (fitted - started)
            later, bare = np.min(
                [[timeit.timeit(f, number=1) for f in calls] for _ in range(30)], 0
            )
            print(f"{name} from {depth}: first {first:.2f} fits, later {later / bare:.2f} runs")


def show(label, found):
    print(f"{label[:20]:20}", *(f"{skill:.3f}/{coverage:.2f}" for coverage, skill in found))


sources = sys.argv[1:] or [f"bundled:{name}" for name in bundled_names()]
flows = {source: ld.load_model(source) for source in sources}
print("skill/coverage of the rival, then from 1 and 8 states: langevin, langevin_null, max_xi")
table = []
for source, flow in flows.items():
    table.append(compare(flow, 10 - splits_pair(flow.shift_angles, 10)))
    show(Path(source).name.removeprefix("bundled:"), table[-1])
show("mean", np.mean(table, axis=0))
for source, flow in flows.items():
    if (path := Path(source.removesuffix(".npz") + "_signals.npz")).exists():
        sensors(flow, dict(np.load(path)))
costs(flows.get("bundled:cavity_re30000") or flows[sources[0]])
