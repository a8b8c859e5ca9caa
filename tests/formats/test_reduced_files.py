"""Exports load back as the model that was written."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from galerkin.systems import bundled, langevin
from numpy.testing import assert_array_equal

import lyapdist as ld
from lyapdist.methods import stabilizer_names

RELEASED = Path(__file__).with_name("released")
TIMES = np.linspace(0, 20, 9)


def assert_loads_back(reduced, folder):
    start = bundled().coefficients[0, : len(reduced.transform)] @ reduced.transform
    for suffix in (".npz", ".mat", ".nc"):
        ld.export_model(reduced, folder / f"model{suffix}", insist=True)
        loaded = ld.load_reduced(folder / f"model{suffix}")
        runs = [ld.integrate(one, start, TIMES, seed=5).states for one in (loaded, reduced)]
        assert_array_equal(*runs)
        assert loaded.certificate() == reduced.certificate()
        assert loaded.is_certified == reduced.is_certified
        assert (loaded.faults, loaded.is_fitted) == (reduced.faults, reduced.is_fitted)
        assert loaded.exported_terms().keys() == reduced.exported_terms().keys()
        for name, term in reduced.exported_terms().items():
            assert_array_equal(loaded.exported_terms()[name], term, strict=True)


@pytest.mark.parametrize("name", stabilizer_names())
def test_every_stabilizer_gives_the_same_run(tmp_path, name):
    options = {"tuning_runs": 4} if ld.methods.get_stabilizer(name).tuned else {}
    short = ld.SimulationSettings(duration=20)
    assert_loads_back(ld.stabilize(bundled(), 4, 12, name, simulation=short, **options), tmp_path)


@pytest.mark.parametrize("option", ["memory", "rotate", "fit_q"])
def test_every_option_of_langevin_gives_the_same_run(tmp_path, option):
    assert_loads_back(langevin(**{option: True}), tmp_path)


def test_one_mode_keeps_its_shapes(tmp_path):
    one = ld.stabilize(bundled(), 1, 1, "langevin", memory=True, tuning_runs=3)
    assert_loads_back(one, tmp_path)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
@pytest.mark.parametrize("name", ["langevin", "max_xi"])
def test_exports_of_release_0_2_give_that_release_s_run(name, suffix):
    loaded = ld.load_reduced(RELEASED / f"{name}{suffix}")
    with np.load(RELEASED / "runs.npz") as runs:
        expected = runs[name]
    found = ld.integrate(loaded, expected[:, 0], 0.25 * np.arange(expected.shape[1])).states
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
    assert loaded.is_certified


def rewritten(reduced, path, **changes):
    ld.export_model(reduced, path)
    with np.load(path) as file:
        arrays = {name: changes.get(name, lambda same: same)(file[name]) for name in file}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize(
    ("is_langevin", "change"),
    [
        (True, {"damping": np.negative}),
        (True, {"memory_linear": np.negative}),
        (True, {"Q": np.abs}),
        (False, {"L": lambda linear: linear + 0.01 * np.eye(4)}),
        (False, {"C": lambda constant: constant + 1e-6}),
        (False, {"Q": np.abs}),
    ],
)
def test_the_certificate_is_that_of_the_numbers_in_the_file(tmp_path, is_langevin, change):
    reduced = langevin(memory=True) if is_langevin else ld.stabilize(bundled(), 4, 12)
    assert reduced.is_certified
    with warnings.catch_warnings(action="ignore", category=ld.LyapdistWarning):
        assert not ld.load_reduced(rewritten(reduced, tmp_path / "m.npz", **change)).is_certified


def test_a_changed_file_is_pointed_out(tmp_path):
    with pytest.warns(ld.LyapdistWarning, match="changed after its export"):
        ld.load_reduced(rewritten(langevin(), tmp_path / "m.npz", L=np.transpose))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": lambda _: None}, "load_model"),
        ({"noise": lambda _: None}, "lacks noise"),
        ({"damping": lambda _: None, "noise": lambda _: None}, "lacks damping"),
        ({"memory_gain": lambda _: None}, "lacks memory_gain"),
        ({"damping": lambda damping: damping[:3]}, "damping has shape"),
        ({"noise": lambda noise: noise * np.nan}, "noise holds NaN"),
        ({"forecast_leads": np.flip}, "do not rise"),
        ({"h": np.ones_like}, "centre"),
        ({"lyapdist_format": lambda _: np.array(99)}, "Upgrade"),
    ],
)
def test_a_damaged_export_is_named(tmp_path, change, cause):
    scales = {"forecast_leads": np.array([1.0, 2]), "forecast_spread": np.ones((2, 4))}
    path = rewritten(replace(langevin(), calibration=scales), tmp_path / "m.npz", **change)
    with pytest.raises(ld.LyapdistError, match=f"m.npz.*{cause}"):
        ld.load_reduced(path)


def test_a_loaded_model_knows_its_flow(tmp_path):
    ld.export_model(langevin(), tmp_path / "m.nc")
    loaded, short = ld.load_reduced(tmp_path / "m.nc"), ld.SimulationSettings(duration=5)
    expected = ld.simulate(langevin(), settings=short).scores
    assert ld.simulate(loaded, settings=short).scores == pytest.approx(expected, nan_ok=True)
    assert ld.simulate(bundled(), loaded, short).status == "completed"
    with pytest.raises(ld.LyapdistError, match="another model"):
        ld.simulate(bundled("cavity_re20000"), loaded, short)
    with pytest.raises(ld.LyapdistError, match="load_reduced"):
        ld.integrate(ld.load_model(tmp_path / "m.nc").system, np.ones(4), TIMES)
