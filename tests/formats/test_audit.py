import re
from dataclasses import replace

import numpy as np
import pytest
from formats import samples as s
from formats.samples import STATE, C, L, N
from scipy.integrate import solve_ivp

from lyapdist import FlowModel, GalerkinSystem, LyapdistError, load_model
from lyapdist.formats.loading import bundled_names
from lyapdist.galerkin.audit import audit_model, check_model

Q = s.PRESERVING_Q
MASS = np.eye(N) + 0.2 * L @ L.T


@pytest.fixture(scope="module")
def data():
    times = np.linspace(0, 2, 300)
    run = solve_ivp(
        lambda _, a: s.rhs(a, quadratic=Q), (0, 2), STATE, t_eval=times, rtol=1e-9, atol=1e-9
    )
    return {"a": run.y.T, "t": times}


@pytest.fixture(scope="module")
def model(data):
    return FlowModel(GalerkinSystem(C, L, Q), None, data["a"], data["t"])


def test_a_sound_model(model):
    audit = audit_model(model)
    assert audit.warnings == []
    assert audit.index_order == "confirmed by the data"
    assert audit.fit.by_mode.max() < 1e-3


@pytest.mark.parametrize("name", bundled_names())
def test_the_bundled_models_are_sound(name):
    model = load_model(f"bundled:{name}")
    assert not audit_model(model).warnings and not model.metadata["warnings"]


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"L": L.T}, {}),
        ({"Q": Q.transpose(1, 0, 2)}, {}),
        ({"L": L.T, "Q": Q.T}, {}),
        ({"Q": Q.transpose(1, 2, 0).reshape(N, -1)}, {}),
        ({}, {"linear_order": "ji", "quadratic_order": "kij"}),
        ({"Q": Q.transpose(2, 0, 1)}, {"quadratic_order": "jki"}),
        ({"Q": s.packed(Q, "upper")}, {"packing": "lower"}),
        ({"C": MASS @ C, "L": (MASS @ L).T, "Q": np.tensordot(MASS, Q, 1).T, "M": MASS}, {}),
    ],
)
def test_the_suggested_options_repair_a_wrong_order(arrays, options, data, tmp_path):
    path = s.npz(tmp_path, **{"C": C, "L": L, "Q": Q} | data | arrays)
    (finding,) = audit_model(load_model(path, **options)).faults
    suggested = dict(re.findall(r'(\w+)="(\w+)"', finding))
    s.assert_same_equations(load_model(path, **options | suggested), s.rhs(quadratic=Q), 1e-10)


@pytest.mark.parametrize("missing", [{"coefficients": None}, {"times": None}])
def test_without_a_derivative_the_order_is_unverified(missing, model):
    audit = audit_model(replace(model, **missing))
    assert audit.index_order.startswith("unverified") and not audit.warnings


def test_an_order_that_the_data_cannot_tell_is_not_confirmed():
    times = np.linspace(0, 1, 50)
    decay = GalerkinSystem(np.zeros(2), -np.eye(2), np.zeros((2, 2, 2)))
    audit = audit_model(FlowModel(decay, None, np.exp(-times)[:, None] * [1, 2], times))
    assert "fits about as well" in audit.index_order
    assert audit.warnings == []


def test_the_energy_defect_can_point_to_an_order():
    nearly_preserving = Q + 1e-3 * s.Q
    misread = GalerkinSystem(C, L, nearly_preserving.transpose(1, 0, 2))
    assert 'quadratic_order="jik"' in audit_model(FlowModel(misread)).warnings[0]


@pytest.mark.parametrize("factor", [1e-3, 0.1, 0.5, 2, 60, 1000])
def test_wrong_units_of_time(factor, model):
    (fault,) = audit_model(replace(model, times=model.times * factor)).faults
    assert float(re.search(r"divided by (\S+)\. ", fault)[1]) == pytest.approx(factor, rel=0.01)


def test_a_wrong_model_is_refused_until_its_user_insists(model):
    assert check_model(model) is model
    wrong = replace(model, system=GalerkinSystem(C, L.T, Q))
    with pytest.raises(LyapdistError, match=r'linear_order="ji".*insist'):
        check_model(wrong)
    marked = check_model(wrong, insist=True)
    assert marked.faults == audit_model(wrong).faults
    assert check_model(marked) is marked


def leading(flow, n, **changes):
    parts = {"coefficients": flow.coefficients[:, :n], "times": flow.times, "tke": flow.tke}
    return FlowModel(flow.system.truncate(n), **parts | changes)


def test_a_misfit_that_the_dropped_modes_explain_is_no_fault():
    short = leading(load_model("bundled:kolmogorov_re40"), 9)
    audit = audit_model(short)
    assert audit.fit.pooled > 1 and not audit.warnings
    assert "model_from_coefficients" in audit_model(replace(short, tke=None)).faults[0]


def test_coarse_or_noisy_snapshots_prove_nothing():
    flow = leading(load_model("bundled:cavity_re30000"), 20)
    for stride in range(2, 60):
        coarse = FlowModel(flow.system, None, flow.coefficients[::stride], flow.times[::stride])
        assert not audit_model(coarse).faults, stride
    times = np.linspace(0, 20, 2000)
    noise = np.random.default_rng(0).normal(scale=0.05, size=(2000, 2))
    turning = GalerkinSystem(np.zeros(2), [[0, -1], [1, 0]], np.zeros((2, 2, 2)))
    audit = audit_model(
        FlowModel(turning, None, np.c_[np.cos(times), np.sin(times)] + noise, times)
    )
    assert audit.fit.pooled > 0.9 and not audit.faults


def test_eigenvalues_against_the_coefficients(model):
    coefficients = s.COEFFICIENTS * [8, 4, 2, 1] / np.linalg.norm(s.COEFFICIENTS, axis=0)
    squares = np.array([64, 16, 4, 1]) / len(coefficients)

    def findings(eigenvalues):
        return " ".join(audit_model(FlowModel(model.system, eigenvalues, coefficients)).warnings)

    assert "eigenvalues" not in findings(squares)
    assert "9 times as large" in findings(9 * squares)
    assert "singular values" in findings([8, 4, 2, 1])
    assert audit_model(FlowModel(model.system, squares[::-1])).eigenvalues_sorted is False


def test_the_largest_n_counts_the_rarer_sign_and_the_zeros():
    linear = np.diag([1.0, 0, -1, -2]) + L - L.T
    assert audit_model(FlowModel(GalerkinSystem(C, linear, Q))).largest_n == 2


def test_modes_other_than_pod_need_not_match_the_pod_eigenvalues(data):
    covariance = data["a"].T @ data["a"] / len(data["a"])
    optimal = np.linalg.eigvalsh(covariance)[::-1]
    as_pod = FlowModel(GalerkinSystem(C, L, Q), optimal, data["a"], data["t"])
    assert "eigenvalues differ" in audit_model(as_pod).warnings[0]
    assert not audit_model(replace(as_pod, covariance=covariance)).warnings


def two_oscillators(fast, flipped=1):
    """An exact model with the frequencies 1 and `fast`, sampled once in each unit of time."""
    times = np.arange(200.0)
    linear = np.kron(np.diag([1, fast]), [[0, -1], [1, 0]])
    waves = np.exp(1j * np.outer(times, [1, fast])) * [1, 0.5]
    coefficients = waves.view(float) * [1, flipped, 1, 1]
    return FlowModel(GalerkinSystem(0 * C, linear, 0 * Q), None, coefficients, times)


@pytest.mark.parametrize("fast", [2.5, 4, 5.8])  # the last looks slow and reversed
def test_coarse_sampling_is_not_blamed_on_signs_or_the_order(fast):
    audit = audit_model(two_oscillators(fast))
    assert not audit.warnings
    assert audit.fit.resolved.tolist() == [True, True, False, False]
    assert audit.index_order == "unverified: the snapshots are too far apart"


def test_a_wrong_sign_is_found_where_the_sampling_can_tell():
    assert "modes 1, 2. Give" in audit_model(two_oscillators(4, flipped=-1)).warnings[-1]


def test_an_order_that_also_fits_badly_is_not_recommended():
    exact = two_oscillators(0.5)
    reversed_and_slow = GalerkinSystem(0 * C, -0.3 * exact.system.linear, 0 * Q)
    audit = audit_model(replace(exact, system=reversed_and_slow))
    assert min(audit.fit.other_layouts.values()) < 0.7 * audit.fit.pooled
    assert audit.index_order == "unverified: no order fits the data"
