"""Forecast ensembles, against a process whose errors are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from galerkin.systems import bundled, in_other_units, langevin, linear_system, with_closure
from numpy.testing import assert_allclose, assert_array_equal

import lyapdist as ld
from lyapdist.simulation.calibration import calibrated, spread_at
from lyapdist.simulation.skill import climate_crps, crps

RATE, STEP = 0.2, 0.25
SYSTEM = linear_system([[-RATE, -1.0], [1.0, -RATE]])


def ornstein_uhlenbeck(noise):
    return with_closure(SYSTEM, damping=np.zeros(2), noise=np.diag(noise))


@pytest.fixture(scope="module")
def flow():
    """Unit noise, so the exact error after t has the variance (1 − exp(−2 RATE t)) / (2 RATE)."""
    times = STEP * np.arange(40_000)
    states = ld.integrate(ornstein_uhlenbeck([1.0, 1.0]), [0, 0], times, seed=7).states[0]
    return ld.FlowModel(SYSTEM, coefficients=states, times=times)


@pytest.mark.parametrize("noise", [0.3, 5.0])
def test_a_wrong_noise_is_scaled_to_the_exact_error(flow, noise):
    reduced = calibrated(flow, ornstein_uhlenbeck([noise, noise]))
    leads = np.array([0, 0.25, 1, 4, 10])
    members = ld.forecast(reduced, [1.0, 0.0], 3 + leads, members=4000)
    exact = np.sqrt((1 - np.exp(-2 * RATE * leads)) / (2 * RATE))
    assert_allclose(members.std("member").mean("mode"), exact, rtol=0.12)
    decay = np.exp(-RATE * leads)
    assert_allclose(members.mean("member").sel(mode=1), decay * np.cos(leads), atol=3e-3)
    assert_allclose(members.lead, leads)
    assert members.dims == ("member", "time", "mode") and members.calibrated


@pytest.mark.parametrize("members", [10, 40])
def test_the_central_members_hold_their_share_however_few_they_are(members):
    exact = {"forecast_leads": np.ones(1), "forecast_spread": np.ones((1, 2))}
    model = ornstein_uhlenbeck([1.0, 1.0])
    truth = ld.integrate(model, np.zeros((400, 2)), [0, 1], seed=10**6).states[:, 1]
    inside = []
    for seed in range(150):
        ensemble = ld.forecast(replace(model, calibration=exact), [0, 0], [0, 1], members, seed)
        low, high = np.quantile(ensemble[:, 1], [0.05, 0.95], axis=0)
        inside.append((low < truth) & (truth < high))
    assert np.mean(inside) == pytest.approx(0.88, abs=0.04)


def test_the_calibration_has_not_seen_the_second_half():
    model, bare = bundled(), replace(langevin(), calibration={})
    spoiled = model.coefficients.copy()
    spoiled[len(spoiled) // 2 :] *= 3
    found = calibrated(replace(model, coefficients=spoiled), bare).calibration
    assert_array_equal(found["forecast_spread"], langevin().calibration["forecast_spread"])


def test_the_calibration_does_not_depend_on_units(flow):
    with_eigenvalues = replace(flow, pod_eigenvalues=np.ones(2))
    other = in_other_units(with_eigenvalues, time=4.0, velocity=2**-20)
    scaled = with_closure(other.system, damping=np.zeros(2), noise=2**-21 * np.eye(2))
    first = calibrated(flow, ornstein_uhlenbeck([1.0, 1.0])).calibration
    second = calibrated(other, scaled).calibration
    assert_allclose(second["forecast_leads"], 4 * first["forecast_leads"])
    assert_allclose(second["forecast_spread"], first["forecast_spread"], rtol=1e-6)


def test_the_scale_fades_beyond_the_measured_leads():
    known = {"forecast_leads": np.array([1.0, 2.0]), "forecast_spread": np.array([[1.0], [9.0]])}
    assert_allclose(spread_at(np.array([0.1, 1.5, 2, 4, 1e9]), known)[:, 0], [1, 5, 9, 3, 1])


def test_the_scores_of_the_true_model_have_their_exact_values(flow):
    settings = ld.SimulationSettings(duration=50, held_out=True)
    scores = ld.simulate(flow, ornstein_uhlenbeck([1.0, 1.0]), settings).scores
    # A Gaussian's CRPS is in proportion to its standard deviation.
    exact = 1 - np.sqrt(1 - np.exp(-2 * RATE * STEP * 2.0 ** np.arange(6))).mean()
    assert scores["forecast_skill"] == pytest.approx(exact, abs=0.06)
    assert scores["forecast_coverage"] == pytest.approx(0.9, abs=0.04)


def test_the_crps_is_its_definition():
    rng = np.random.default_rng(0)
    data, observed = rng.normal(size=(50, 3)), rng.normal(size=(7, 3))
    expected = np.abs(data[:, None] - observed).mean() - np.abs(data[:, None] - data).mean() / 2
    assert climate_crps(data, observed) == pytest.approx(expected)
    assert crps(np.sort(data, axis=0)[:, None], observed) == pytest.approx(expected)


def test_a_record_with_holes_and_pauses_is_calibrated_across_neither(flow):
    kept = np.random.default_rng(0).random(len(flow.times)) > 0.03
    pieces = np.arange(len(kept)) // 200
    signs = (-1.0) ** pieces[:, None]  # a forecast across a pause would be far off
    broken = ld.FlowModel(
        SYSTEM, None, (flow.coefficients * signs)[kept], (flow.times + 100 * pieces)[kept]
    )
    scales = calibrated(broken, ornstein_uhlenbeck([1.0, 1.0])).calibration["forecast_spread"]
    assert_allclose(scales, 1.05, atol=0.2)


def test_a_model_without_a_spread_or_a_calibration_says_so():
    start, times = bundled().coefficients[0, :4], [0, 1, 2]
    stable = ld.stabilize(bundled(), 4, 12)
    with pytest.warns(ld.LyapdistWarning, match="no noise"):
        members = ld.forecast(stable, start, times, members=3)
    assert_array_equal(members[2], ld.integrate(stable, start, times).states[0])
    assert np.isnan(ld.simulate(bundled(), stable).scores["forecast_coverage"])
    with pytest.warns(ld.LyapdistWarning, match="no calibration"):
        assert not ld.forecast(replace(langevin(), calibration={}), start, times).calibrated


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reduced": SYSTEM}, "result of stabilize"),
        ({"start": np.zeros(5)}, r"shape \(4\)"),
        ({"members": 1}, "members"),
        ({"times": [1, 0]}, "increase"),
        ({"times": np.arange(1e6)}, "limit"),
        ({"start": np.full(4, 1e200)}, "units"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ld.LyapdistError, match=cause):
        ld.forecast(**{"reduced": langevin(), "start": np.zeros(4), "times": [0, 1]} | change)
