"""Models that have coefficients and times, but no C, L or Q."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from galerkin.systems import bundled
from numpy.testing import assert_allclose

import lyapdist as ld
from lyapdist.methods import stabilizer_names

A, T = bundled().coefficients[:, :4], bundled().times
MODEL = ld.model_from_coefficients(A, T)


def table(index=False):
    frame = pd.DataFrame({"time": T[:50], **{f"a{k + 1}": A[:50, k] for k in range(4)}})
    return lambda path: frame.to_csv(path, index=index)


WRITERS = {
    "a.npz": lambda path: np.savez(path, a=A[:50], t=T[:50]),
    "turned.npz": lambda path: np.savez(path, coefficients=A[:50].T, time=T[:50]),
    "warm.npz": lambda path: np.savez(path, a=A[:50], time=T[:50], T=300 + T[:50]),
    "a.mat": lambda path: scipy.io.savemat(path, {"a": A[:50].T, "t": T[:50], "L": 2.0}),
    "a.nc": xr.Dataset({"a": (("mode", "time"), A[:50].T)}, {"time": T[:50]}).to_netcdf,
    "a.csv": table(),
    "indexed.csv": table(index=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_of_coefficients_and_times(tmp_path, name):
    WRITERS[name](tmp_path / name)
    model = ld.load_model(tmp_path / name)
    assert not model.has_equations and not ld.audit_model(model).warnings
    assert_allclose(model.coefficients, A[:50], rtol=1e-12)
    assert_allclose(model.times, T[:50])


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
def test_it_is_saved_and_loaded_whole(tmp_path, suffix):
    for model in (MODEL, ld.model_from_coefficients(A[:4], T[:4], reynolds=3)):
        ld.save_model(model, tmp_path / f"m{suffix}")
        assert ld.load_model(tmp_path / f"m{suffix}").fingerprint == model.fingerprint


@pytest.mark.parametrize("period", [2, 3, 4])
def test_a_column_that_counts_round_and_round_is_no_mode(tmp_path, period):
    columns = {"phase": np.arange(50) % period, "time": T[:50], "x": A[:50, 0], "y": A[:50, 1]}
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    assert_allclose(ld.load_model(tmp_path / "a.csv").coefficients, A[:50, :2], rtol=1e-12)


@pytest.mark.parametrize("other", ["T", "T [K]", "time_wall"])
def test_the_plain_time_wins_over_a_column_before_it(tmp_path, other):
    columns = {other: np.sqrt(np.arange(50)), "time [s]": T[:50], "a1": A[:50, 0], "a2": A[:50, 1]}
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    assert_allclose(ld.load_model(tmp_path / "a.csv", data_modes="2-3").times, T[:50])


def test_what_a_file_leaves_open_is_asked_for(tmp_path):
    np.savetxt(tmp_path / "a.dat", np.c_[T[:50], A[:50]])
    with pytest.raises(ld.LyapdistError, match="time_column"):
        ld.load_model(tmp_path / "a.dat")
    assert ld.load_model(tmp_path / "a.dat", time_column=True).n_modes == 4
    np.savez(tmp_path / "a.npz", a=A[:50])
    with pytest.raises(ld.LyapdistError, match="time_step"):
        ld.load_model(tmp_path / "a.npz")
    timed = ld.load_model(tmp_path / "a.npz", time_step=2, coefficients_order="time_mode")
    assert timed.times[-1] == 98
    np.savez(tmp_path / "b.npz", a=A[:50], t=T[:50], stiffness=np.eye(4))
    with pytest.raises(ld.LyapdistError, match="linear_name"):
        ld.load_model(tmp_path / "b.npz")


def test_a_fitted_q_preserves_energy_and_the_model_matches_unseen_data():
    model = ld.model_from_coefficients(bundled().coefficients[:, :10], T)
    fitted = ld.stabilize(model, 10, 10, "langevin", fit_q=True)
    states = np.random.default_rng(0).normal(size=(20, 10))
    power = np.einsum("ijk,ti,tj,tk->t", fitted.system.quadratic, states, states, states)
    assert np.abs(power).max() < 1e-12 * fitted.system.quadratic_norm
    assert fitted.is_certified
    scores = ld.simulate(model, fitted, ld.SimulationSettings(held_out=True)).scores
    assert scores["covariance_error"] < 1.5 * scores["covariance_error_floor"] + 0.02


@pytest.mark.parametrize("name", [name for name in stabilizer_names() if "langevin" not in name])
def test_a_stabilizer_that_needs_the_tensors_says_so(name):
    with pytest.raises(ld.LyapdistError, match=f"{name} needs the Galerkin tensors.*langevin"):
        ld.stabilize(MODEL, 2, 4, name)


def test_nothing_else_takes_the_zeros_for_equations():
    for call in (
        lambda: ld.integrate(MODEL.system, A[0], T),
        lambda: ld.trapping_region(MODEL.system),
        lambda: ld.required_basis(MODEL, 2),
    ):
        with pytest.raises(ld.LyapdistError, match="only coefficients"):
            call()


@pytest.mark.parametrize(
    ("coefficients", "times", "cause"),
    [
        (A.T, T, "a row for each time"),
        (A, T[::-1], "increase"),
        (A[:, 0], T, "shape"),
        (np.zeros((3, 513)), T[:3], "limit is 512"),
    ],
)
def test_bad_input(coefficients, times, cause):
    with pytest.raises(ld.LyapdistError, match=cause):
        ld.model_from_coefficients(coefficients, times)
