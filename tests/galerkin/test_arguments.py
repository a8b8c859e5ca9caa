"""The easy mix-ups between a path, a system, a model and a result."""

import numpy as np
import pytest
import xarray as xr
from galerkin.systems import lorenz

import lyapdist as ld


@pytest.mark.parametrize(
    ("call", "fix"),
    [
        (lambda result, path: ld.simulate("model.npz", result), "load_model"),
        (lambda result, path: ld.simulate(lorenz(), result.system), "result of stabilize"),
        (lambda result, path: ld.simulate(lorenz(), result, {"members": 2}), "SimulationSettings"),
        (lambda result, path: ld.save_model(result, path), "export_model"),
        (lambda result, path: ld.export_model(result.system, path), "result of stabilize"),
        (lambda result, path: ld.audit_model("model.npz"), "load_model"),
        (lambda result, path: ld.FlowModel(np.eye(3)), "GalerkinSystem"),
        (lambda result, path: result.system.rhs(np.ones((2, 5))), "last axis"),
        (lambda result, path: ld.model_from_coefficients([[1.0]], xr.DataArray(0.0)), "shape"),
    ],
)
def test_a_mix_up_names_the_fix(call, fix, tmp_path):
    with pytest.raises(ld.LyapdistError, match=fix):
        call(ld.stabilize(lorenz(), 2, 3, "pod"), tmp_path / "model.npz")


def test_a_bare_system_can_be_saved(tmp_path):
    ld.save_model(lorenz(), tmp_path / "model.npz")
    assert np.array_equal(ld.load_model(tmp_path / "model.npz").system.linear, lorenz().linear)


@pytest.mark.parametrize("covariance", [np.diag([2, 1, -1]), np.triu(np.ones((3, 3)))])
def test_a_matrix_that_is_no_covariance_is_refused(covariance):
    with pytest.raises(ld.LyapdistError, match="covariance"):
        ld.FlowModel(lorenz(), covariance=covariance)


def test_a_system_and_its_states_go_by_named_dimensions():
    random = np.random.default_rng(0)
    constant, linear, quadratic, states = (random.normal(size=(3,) * rank) for rank in (1, 2, 3, 2))
    system = ld.GalerkinSystem(
        constant,
        xr.DataArray(linear, dims=("i", "j")).T,
        xr.DataArray(quadratic, dims=("i", "j", "k")).transpose("j", "k", "i"),
    )
    rates = constant + states @ linear.T + np.einsum("ijk,tj,tk->ti", quadratic, states, states)
    assert system.rhs(xr.DataArray(states.T, dims=("mode", "time"))) == pytest.approx(rates)
    assert np.isnan(system.rhs(np.ma.masked_all(3))).all()
    with pytest.raises(ld.LyapdistError, match="ragged"):
        system.rhs([[1, 2, 3], [1]])
