"""NekROM's folder and opinf's file."""

import numpy as np
import pytest
from formats import samples as s
from formats.samples import COEFFICIENTS, STATE, TIMES, C, L, N, Q

from lyapdist import LyapdistError, LyapdistWarning, load_model

_random = np.random.default_rng(3)
OPS = {
    "nb": N,
    "au": _random.normal(size=(N + 1, N + 1)),
    "bu": np.eye(N + 1) + 0.1 * _random.normal(size=(N + 1, N + 1)),
    "cu": _random.normal(size=(N, N + 1, N + 1)),
}
UK = np.vstack([np.ones(len(TIMES)), COEFFICIENTS.T])
OPERATORS = [
    ("QuadraticOperator", s.packed(Q, "lower")),
    ("ConstantOperator", C),
    ("LinearOperator", L),
]


@pytest.mark.parametrize("viscosity", [0.01, 0.5])
def test_nekrom_equations(viscosity, tmp_path):
    s.nekrom(tmp_path, **OPS)
    model = load_model(tmp_path, viscosity=viscosity)  # the case's folder will do
    state, rate = np.r_[1, STATE], np.r_[0, model.system.rhs(STATE)]
    forces = -viscosity * OPS["au"][1:] @ state - OPS["cu"] @ state @ state
    np.testing.assert_allclose(OPS["bu"][1:] @ rate, forces)
    assert model.reynolds == 1 / viscosity
    assert load_model(tmp_path / "ops", viscosity=viscosity, reynolds=7).reynolds == 7


def test_nekrom_snapshots(tmp_path):
    model = load_model(s.nekrom(tmp_path, **OPS, uk=UK, timek=TIMES), viscosity=1)
    assert np.array_equal(model.coefficients, COEFFICIENTS)
    assert np.array_equal(model.times, TIMES)
    averaged = {"uk": np.c_[UK[:, :3], UK], "timek": np.r_[9, 9, 9, TIMES], "ns": 12}
    assert load_model(s.nekrom(tmp_path, **averaged), viscosity=1).fingerprint == model.fingerprint
    with pytest.warns(LyapdistWarning, match="time_step"):
        assert load_model(s.nekrom(tmp_path, timek=np.zeros(12)), viscosity=1).times is None


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"viscosity": None}, "option viscosity"),
        ({}, {"viscosity": -1}, "above 0"),
        ({}, {"linear_order": "ji"}, "fixed layout"),
        ({"cu": OPS["cu"].ravel()[:-1]}, {}, "cu has 99 numbers"),
        ({"au": OPS["au"] * np.nan}, {}, "au, line 1"),
        ({"nb": 2.5}, {}, "whole number"),
        ({"nb": 10**6}, {}, "the limit is 512"),
        ({"uk": UK, "ns": 10}, {}, "uk has 45 numbers"),
    ],
)
def test_bad_nekrom_folders(change, options, cause, tmp_path):
    with pytest.raises(LyapdistError, match=cause):
        load_model(s.nekrom(tmp_path, **OPS | change), **{"viscosity": 1} | options)


def test_opinf_equations(tmp_path):
    path = s.opinf(tmp_path, OPERATORS)
    with pytest.raises(LyapdistError, match="option continuous"):
        load_model(path)
    s.assert_same_equations(load_model(path, continuous=True))
    twice = load_model(s.opinf(tmp_path, [("LinearOperator", L)] * 2), continuous=True)
    s.assert_same_equations(twice, 2 * L @ STATE)


@pytest.mark.parametrize(
    ("operators", "solver", "cause"),
    [
        ([("LinearOperator", np.eye(N) + 0.01 * L)], {}, "discrete: its linear"),
        (
            [("LinearOperator", L)],
            {"data_matrix": COEFFICIENTS[:-1], "lhs_matrix": COEFFICIENTS[1:].T},
            "discrete: it was trained",
        ),
        ([*OPERATORS, ("InputOperator", C)], {}, "InputOperator"),
        ([("PolynomialOperator", L)], {}, "Use only ConstantOperator"),
        ([("LinearOperator", None)], {}, "no entries"),
        ([("LinearOperator", L[:2])], {}, "must have shape"),
    ],
)
def test_opinf_models_that_are_refused(operators, solver, cause, tmp_path):
    with pytest.raises(LyapdistError, match=cause):
        load_model(s.opinf(tmp_path, operators, **solver), continuous=True)


def test_nekrom_with_a_forcing_is_refused(tmp_path):
    folder = s.nekrom(tmp_path, **OPS, rf=np.ones(4))
    with pytest.raises(LyapdistError, match=r"forcing.*model_from_coefficients.*insist"):
        load_model(folder, viscosity=1)
    assert "forcing" in load_model(folder, viscosity=1, insist=True).faults[0]
