"""Real files from MATLAB, PySINDy and opinf."""

import numpy as np
import pytest
import scipy.io
from galerkin.systems import rhs_misfit

from lyapdist import LyapdistError, load_model, stabilize
from lyapdist.galerkin.audit import audit_model


@pytest.fixture
def public(shared_data):
    return shared_data / "public"


@pytest.mark.parametrize("name", ["cavityGalerkin", "galerkin3", "galerkin9"])
def test_matlab_5_agrees_with_scipy(name, public):
    system = load_model(public / f"pysindy/{name}.mat").system
    expected = scipy.io.loadmat(public / f"pysindy/{name}.mat")
    assert np.array_equal(system.linear, expected["L"])
    assert np.array_equal(system.quadratic, expected["Q"])
    assert (system.constant == expected.get("C", 0)).all()


def test_matlab_73_axis_order(public):
    names = {"constant_name": "a1x2", "linear_name": "a2x2", "quadratic_name": "a2x2x2"}
    system = load_model(public / "matjl/array.mat", **names).system
    assert np.array_equal(system.quadratic, np.dstack([[[1, 3], [4, 2]], [[1, 2], [3, 4]]]))
    assert system.linear.tolist() == [[1, 3], [4, 2]]
    with pytest.raises(LyapdistError, match="cells that are not"):
        load_model(public / "matjl/cell.mat", linear_name="cell")


def test_opinf_gives_the_lorenz_equations(public):
    system = load_model(public / "opinf/lorenz_continuous_cAH.h5", continuous=True).system
    states = np.random.default_rng(0).normal(size=(20, 3))
    x, y, z = states.T
    lorenz = np.transpose([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
    np.testing.assert_allclose(system.rhs(states), lorenz, atol=1e-9)
    with pytest.raises(LyapdistError, match="is discrete"):
        load_model(public / "opinf/lorenz_discrete_cAH.h5", continuous=True)


def test_the_cylinder_wake_fits_its_coefficients(public):
    data = {"coefficients_file": public / "pysindy/vonKarman_a.dat"}
    model = load_model(public / "pysindy/galerkin3.mat", **data, data_modes=[1, 2, 9])
    assert rhs_misfit(model.system, model.coefficients, model.times) < 0.05
    assert audit_model(model).warnings == []
    (finding,) = audit_model(load_model(public / "pysindy/galerkin9.mat", **data)).warnings
    assert "modes 7, 8" in finding


@pytest.mark.parametrize(("n_modes", "n_basis"), [(6, 60), (10, 64)])
def test_the_open_cavity_is_stabilized_without_eigenvalues(n_modes, n_basis, public):
    result = stabilize(load_model(public / "pysindy/cavityGalerkin.mat"), n_modes, n_basis)
    assert result.status == "converged"
    assert np.isnan(result.xi)
