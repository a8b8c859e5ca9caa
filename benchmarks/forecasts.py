"""The coverage, spread and cost of `forecast`, on the unseen halves of the bundled flows.

Give model files to measure those instead, and --memory for that option of `langevin`.
"""

import sys
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import lyapdist as ld
from lyapdist.formats.bundled import bundled_names

MODES, MEMBERS, STARTS = 10, 40, 200
LEADS = [1, 8, 16, 32]


def coverage(model, reduced):
    """The share inside the central 90% at each lead, and the spread after one sample."""
    data = model.coefficients[:, :MODES] @ reduced.transform
    inside, spreads = [], []
    for start in np.linspace(len(data) // 2, len(data) - 33, STARTS).astype(int):
        ahead = slice(start, start + 33)
        members = ld.forecast(reduced, data[start], model.times[ahead], MEMBERS, seed=start).values
        low, high = np.quantile(members, [0.05, 0.95], axis=0)
        inside.append((low <= data[ahead]) & (data[ahead] <= high))
        spreads.append(members[:, 1].var(axis=0).sum())
    return np.mean(inside, axis=(0, 2))[LEADS], np.sqrt(np.mean(spreads) / data.var(axis=0).sum())


def cost(model, reduced, samples):
    """Of a forecast, over the bare integration of as many members."""
    start, times = model.coefficients[0, :MODES], model.times[:samples]
    calls = (
        partial(ld.forecast, reduced, start, times, 64),
        partial(ld.integrate, reduced, np.tile(start, (64, 1)), times),
    )
    seconds = np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(30)], axis=0)
    return seconds[0] / seconds[1]


warnings.simplefilter("ignore", ld.LyapdistWarning)
has_memory = "--memory" in sys.argv
files = [argument for argument in sys.argv[1:] if argument != "--memory"]
print(f"{'flow':20} coverage at {LEADS}  spread  forecast_coverage  forecast_skill")
for source in files or [f"bundled:{name}" for name in bundled_names()]:
    name = Path(source).name.removeprefix("bundled:")[:20]
    model = ld.load_model(source)
    reduced = ld.stabilize(model, MODES, MODES, "langevin", memory=has_memory)
    shares, spread = coverage(model, reduced)
    scores = ld.simulate(model, reduced, ld.SimulationSettings(held_out=True)).scores
    print(
        f"{name:20} {np.round(shares, 3)!s:27} {spread:6.3f} "
        f"{scores['forecast_coverage']:18.3f} {scores['forecast_skill']:15.3f}"
    )
for samples in (33, 200, 2000):
    print(f"{samples} times: {cost(model, reduced, samples):.2f} times the integration")
