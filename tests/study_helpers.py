"""Small models, specs and processes for the tests of studies."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from click.testing import CliRunner

import lyapdist as ld
from lyapdist.cli import main

AXES = ["dataset", "stabilizer", "n_modes", "n_basis", "perturbation", "seed"]
COMMAND = [sys.executable, "-m", "lyapdist"]


def small_model(size=16, name="cavity_re30000"):
    """The leading modes and the first snapshots of a bundled model."""
    model = ld.load_model(f"bundled:{name}")
    return ld.FlowModel(
        model.system.truncate(size),
        model.pod_eigenvalues[:size],
        model.coefficients[:400, :size],
        model.times[:400],
        model.reynolds,
    )


def write_spec(folder, grid, rest="[simulation]\nduration = 0", datasets='small = "small.npz"'):
    """`folder/study.toml`, with `small.npz` beside it. The stabilizer is newton unless stated."""
    if "stabilizer" not in grid:
        grid = f'stabilizer = "newton"\n{grid}'
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "small.npz").exists():
        ld.save_model(small_model(), folder / "small.npz")
    path = folder / "study.toml"
    text = f'name = "test"\n[datasets]\n{datasets}\n[grid]\n{grid}\n{rest}\n'
    path.write_text(text, encoding="utf-8")
    return path


def cli(*arguments):
    return CliRunner().invoke(main, [str(one) for one in arguments], catch_exceptions=False)


def start(*arguments, log, **options):
    with open(log, "ab") as stream:
        command = [*COMMAND, *map(str, arguments)]
        return subprocess.Popen(command, stdout=stream, stderr=stream, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


def committed(store):
    """How many cases a reader without lyapdist sees."""
    if not (Path(store) / ".zmetadata").exists():
        return 0
    return xr.open_zarr(store, chunks=None).sizes["case"]


def assert_same_cases(first, second):
    """The same cases, once each, with the same values but for timings and origins."""

    def ordered(results):
        options = [name for name in results.coords if "option" in results[name].attrs]
        keys = [np.array(results[name].values.tolist()).astype(str) for name in (*AXES, *options)]
        assert len(set(zip(*keys, strict=True))) == results.sizes["case"], "a case is doubled"
        own = ["case", "seconds", "reused_store", "reused_case"]
        return results.isel(case=np.lexsort(keys)).drop_vars(own, errors="ignore").compute()

    xr.testing.assert_equal(ordered(first), ordered(second))


def plugin_environment(folder):
    """An environment in which `study_plugins` is an installed package of plugins."""
    info = folder / "plugins" / "study_plugins-1.dist-info"
    info.mkdir(parents=True, exist_ok=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: study_plugins\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[lyapdist.stabilizers]\nslow = study_plugins:SLOW\n"
        "[lyapdist.scores]\nslow_peak = study_plugins:slow_peak\n"
    )
    path = [str(info.parent), str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, path))}
