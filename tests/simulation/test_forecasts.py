"""Forecast ensembles, against processes whose best forecasts are known exactly."""

import gc
import weakref
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from galerkin.systems import bundled, in_other_units, langevin, linear_system, with_closure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm, solve_discrete_are

import lyapdist as ld
from lyapdist.simulation.forecast import spread_at
from lyapdist.simulation.regression import RIDGES, RidgeFit
from lyapdist.simulation.skill import climate_crps, crps

pytestmark = pytest.mark.filterwarnings("error")
RATE, STEP = 0.2, 0.25
SYSTEM = linear_system([[-RATE, -1.0], [1.0, -RATE]])
TURN = expm(STEP * SYSTEM.linear)
OLD_EXPORT = Path(__file__).with_name("released")


def exact_error(leads):
    """Of each mode, under unit noise."""
    return np.sqrt((1 - np.exp(-2 * RATE * np.asarray(leads))) / (2 * RATE))


def ornstein_uhlenbeck(noise=1.0, flow=None, system=SYSTEM):
    reduced = with_closure(system, damping=np.zeros(2), noise=noise * np.eye(2))
    return replace(reduced, flow=flow)


@cache
def flow():
    """Exact steps of the process, with a noisy probe of its first mode and a quadratic force."""
    random = np.random.default_rng(7)
    states = exact_error(STEP) * random.normal(size=(16_000, 2))
    for k in range(1, len(states)):
        states[k] += TURN @ states[k - 1]
    model = ld.FlowModel(SYSTEM, coefficients=states, times=STEP * np.arange(len(states)))
    probe = states[:, 0] + 0.5 * random.normal(size=len(states))
    return ld.with_signals(model, probe=probe, drag=3 + states[:, 0] ** 2, both=states[:, ::-1])


@cache
def true_model():
    return ornstein_uhlenbeck(flow=flow())


@pytest.mark.parametrize(
    "reduced",
    [
        ornstein_uhlenbeck(5.0),
        ornstein_uhlenbeck(system=linear_system([[-1, 2.0], [-2, -1]])),
        ld.stabilize(SYSTEM, 2, 2, "oscillator"),
    ],
    ids=["wrong noise", "wrong drift", "no noise"],
)
def test_any_bounded_model_gets_the_exact_mean_and_error(reduced):
    leads = np.array([0, 0.25, 1, 1.1, 4, 7.77])
    members = ld.forecast(replace(reduced, flow=flow()), [2.0, 0.0], 3 + leads, members=4000)
    assert_allclose(members.std("member").mean("mode"), exact_error(leads), rtol=0.06)
    exact = 2 * np.exp(-RATE * leads) * np.cos(leads)
    assert_allclose(members.mean("member").sel(mode=1), exact, atol=0.15)
    assert_allclose(members.lead, leads)
    assert members.dims == ("member", "time", "mode") and members.calibrated


def test_the_held_out_errors_are_those_of_a_plain_refit():
    random = np.random.default_rng(0)
    x, runs = random.normal(size=(200, 4)) * [1, 1e3, 1, 1e-3], random.normal(size=(200, 2, 1))
    truth = (0.6 * runs[:, 0] + x[:, :1] + 5 + random.normal(size=(200, 1)))[:, None] + 0 * runs
    fit = RidgeFit(x, truth, runs, np.arange(200), 10)
    assert_allclose(fit.trust, [0.6, 0], atol=0.15)
    z, y = (x - x.mean(axis=0)) / x.std(axis=0), (truth - fit.trust[:, None] * runs)[:, 0, 0]
    rest = np.r_[:70, 130:200]

    def errors(ridge):
        a = z[rest] - z[rest].mean(axis=0)
        slopes = np.linalg.solve(a.T @ a / len(a) + ridge * np.eye(4), a.T @ y[rest] / len(a))
        return y[80:120] - y[rest].mean() - (z[80:120] - z[rest].mean(axis=0)) @ slopes

    assert min(np.abs(errors(one) - fit.errors[80:120, 0, 0]).max() for one in RIDGES) < 1e-10


def test_a_noisy_probe_gives_the_state_as_a_kalman_filter_does():
    seen = np.array([[1.0, 0]])
    prior = solve_discrete_are(TURN.T, seen.T, exact_error(STEP) ** 2 * np.eye(2), [[0.25]])
    exact = np.sqrt(np.diag(prior - prior[:, :1] @ prior[:1] / (prior[0, 0] + 0.25)))
    probe, starts = flow().signals["probe"], np.arange(8100, 16_000, 20)
    found = [ld.forecast(true_model(), {"probe": probe[: at + 1]}, [0], 200, at) for at in starts]
    found = np.array(found)[:, :, 0]
    errors = found.mean(axis=1) - flow().coefficients[starts]
    assert_allclose(errors.std(axis=0), exact, rtol=0.1)
    assert_allclose(found.std(axis=1).mean(axis=0), exact, rtol=0.05)


def test_missing_readings_are_left_out_and_widen_the_bars():
    readings = flow().signals["probe"][9000:9032].copy()

    def spread(values):
        return float(ld.forecast(true_model(), {"probe": values}, [0], 2000).std("member")[0, 0])

    whole = spread(readings)
    readings[-2:] = np.nan
    assert whole < 0.5 < spread(readings) == spread(np.ma.masked_equal(np.nan_to_num(readings), 0))
    with pytest.raises(ld.LyapdistError, match="all missing"):
        spread(readings[-2:])


def test_a_quadratic_signal_has_its_exact_mean():
    members = ld.forecast(true_model(), [3.0, 0.0], [0, STEP], 2000, of="drag")
    assert members.dims == ("member", "time") and members.name == "drag"
    exact = [12, 3 + (3 * TURN[0, 0]) ** 2 + exact_error(STEP) ** 2]
    assert_allclose(members.mean("member"), exact, rtol=0.03)
    both = ld.forecast(true_model(), {"both": [1.0, 2.0], "probe": [0.0, 2.0]}, [0], of="both")
    assert both.dims == ("member", "time", "channel")
    assert_allclose(both.mean("member"), [[1, 2]], atol=1e-3)


def test_the_past_tells_what_one_state_cannot():
    """One mode of a cycle: its last value leaves the direction open, and two values fix it."""
    times = STEP * np.arange(800)
    cycle = ld.model_from_coefficients(np.cos(times)[:, None], times)
    reduced = replace(
        with_closure(linear_system([[-1.0]]), damping=np.ones(1), noise=np.eye(1)), flow=cycle
    )
    for depth, least, most in ((1, 0.5, 1.5), (2, 0, 1e-3), (20, 0, 1e-3)):
        members = ld.forecast(reduced, np.cos(times[:21])[-depth:], [5, 6.6])[:, 1, 0]
        assert least <= np.sqrt(((members - np.cos(6.6)) ** 2).mean()) < most


def test_a_few_periods_of_a_cycle_forecast_more_than_one():
    times = STEP * np.arange(240)
    cycle = ld.model_from_coefficients(np.c_[np.cos(times), np.sin(times)], times)
    members = ld.forecast(ornstein_uhlenbeck(flow=cycle), [1, 0], times[:30])
    assert np.abs(members - cycle.coefficients[:30]).max() < 1e-6


def test_far_ahead_the_members_have_the_flows_statistics():
    reduced = replace(ld.stabilize(SYSTEM, 2, 2, "oscillator"), flow=flow())
    members = ld.forecast(reduced, [4.0, 0.0], np.r_[0, np.arange(8, 30, 0.7), 1e5], 2000)[:, 1:]
    assert_allclose(members.std("member"), exact_error(1e5), rtol=0.1)
    assert_allclose(members.mean("member")[-10:], 0, atol=0.2)


def test_it_has_not_seen_the_second_half_and_does_not_depend_on_units():
    model = bundled(size=8)
    spoiled = model.coefficients * np.where(np.arange(4000) < 2000, 1, 3)[:, None]
    other = in_other_units(replace(model, coefficients=spoiled), time=4.0, velocity=2**-20)
    first, second = (
        ld.forecast(
            ld.stabilize(one, 4, 4, "skew", insist=True), one.coefficients[:8, :4], one.times[:9]
        )
        for one in (model, other)
    )
    assert_allclose(second * 2**20, first, atol=1e-6 * float(first.max()))


def test_holes_and_pauses_are_not_forecast_across():
    model = flow()
    kept = np.random.default_rng(0).random(len(model.times)) > 0.05
    pieces = np.arange(len(kept)) // 200
    signs = (-1.0) ** pieces[:, None]  # a forecast across a pause would be far off
    states, times = (model.coefficients * signs)[kept], (model.times + 100 * pieces)[kept]
    reduced = ornstein_uhlenbeck(flow=ld.FlowModel(SYSTEM, None, states, times))
    leads = np.array([0, STEP, 1, 4])
    members = ld.forecast(reduced, model.coefficients[:8], leads, 4000)
    assert_allclose(members.std("member").mean("mode"), exact_error(leads), 0.06, 1e-12)


def test_the_scores_of_the_true_model_have_their_exact_values():
    scores = ld.simulate(true_model(), ld.SimulationSettings(duration=50)).scores
    # A Gaussian's CRPS is in proportion to its standard deviation, and the past adds nothing.
    exact = 1 - (exact_error(STEP * 2.0 ** np.arange(6)) / exact_error(1e5)).mean()
    for suffix in ("", "_from_past"):
        assert scores[f"forecast_skill{suffix}"] == pytest.approx(exact, abs=0.05)
        assert scores[f"forecast_coverage{suffix}"] == pytest.approx(0.9, abs=0.03)


def test_a_model_without_noise_is_scored_on_request_and_gains_from_the_past():
    reduced, short = ld.stabilize(bundled(), 6, 40), ld.SimulationSettings(duration=5)
    assert np.isnan(ld.simulate(reduced, short).scores["forecast_coverage"])
    scores = ld.simulate(reduced, replace(short, score_forecasts=True)).scores
    assert scores["forecast_skill_from_past"] > scores["forecast_skill"] + 0.1
    assert 0.8 < scores["forecast_coverage"] < 0.95


def test_the_crps_is_its_definition():
    rng = np.random.default_rng(0)
    data, observed = rng.normal(size=(50, 3)), rng.normal(size=(7, 3))
    expected = np.abs(data[:, None] - observed).mean() - np.abs(data[:, None] - data).mean() / 2
    assert climate_crps(data, observed) == pytest.approx(expected)
    assert crps(np.sort(data, axis=0)[:, None], observed) == pytest.approx(expected)


def test_an_export_forecasts_by_itself(tmp_path):
    reduced = ld.with_signals(langevin(), lift=bundled().coefficients[:, 5])
    ld.export_model(reduced, tmp_path / "model.npz")
    past = {"lift": reduced.data.signals["lift"][:20]}
    loaded = ld.load_reduced(tmp_path / "model.npz")
    xr.testing.assert_identical(*(ld.forecast(one, past, [0, 1]) for one in (reduced, loaded)))
    gone = weakref.ref(loaded)
    del loaded
    gc.collect()
    assert gone() is None


def test_an_export_of_the_first_format_forecasts_as_it_did():
    reduced, then = ld.load_reduced(OLD_EXPORT / "export.npz"), np.load(OLD_EXPORT / "forecast.npz")
    members = ld.forecast(reduced, then["members"][0, 0], then["times"], 6, seed=3)
    assert_allclose(members, then["members"], atol=1e-12)
    known = {"forecast_leads": np.array([1.0, 2.0]), "forecast_spread": np.array([[1.0], [9.0]])}
    assert_allclose(spread_at(np.array([0.1, 1.5, 2, 4, 1e9]), known)[:, 0], [1, 5, 9, 3, 1])


def test_without_data_there_is_no_band_of_no_width():
    stable = ld.stabilize(SYSTEM, 2, 2, "oscillator")
    with pytest.warns(ld.LyapdistWarning, match="its one run"):
        members = ld.forecast(stable, [1, 0], [0, 1, 2], members=3)
    assert_array_equal(members, ld.integrate(stable, [1, 0], [0, 1, 2]).states)
    with pytest.warns(ld.LyapdistWarning, match="noise alone"):
        assert not ld.forecast(ornstein_uhlenbeck(), [1, 0], [0, 1]).calibrated


def test_a_past_that_cannot_be_used_whole_is_cut_with_a_warning():
    past = langevin().data.coefficients[3000:3008]
    noisy = past + 0.3 * past.std() * np.random.default_rng(0).normal(size=past.shape)
    broken = np.where(np.arange(8)[:, None] == 4, np.nan, past)
    for given, kept, cause in ((noisy, 1, "noisier"), (broken, 3, "last 3 states")):
        with pytest.warns(ld.LyapdistWarning, match=cause) as caught:
            members = ld.forecast(langevin(), given, [0, 1])
        assert caught[0].filename == __file__
        assert_array_equal(members, ld.forecast(langevin(), given[-kept:], [0, 1]))


def test_named_dimensions_go_by_their_names():
    past = xr.DataArray(flow().coefficients[:2], {"time": [0, STEP]}, ("time", "mode"))
    members = [ld.forecast(true_model(), one, [0, 1]) for one in (past.T, past.values)]
    assert_array_equal(*members)
    for name in ("time", "t"):
        with pytest.raises(ld.LyapdistError, match=r"not 0\.25 apart"):
            ld.forecast(true_model(), past.assign_coords(time=[0, 1]).rename(time=name), [0, 1])
    with pytest.raises(ld.LyapdistError, match=r"not 0\.25 apart"):
        ld.forecast(true_model(), past.assign_coords(time=[0.0, 1.0]).to_pandas(), [0, 1])


def test_a_pause_before_the_samples_that_are_used_does_not_matter():
    times = np.r_[-50, flow().times[:8]]
    past = xr.DataArray(flow().coefficients[:9], {"time": times}, ("time", "mode"))
    assert_array_equal(*(ld.forecast(true_model(), one, [0, 1]) for one in (past, past[1:])))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reduced": SYSTEM}, "result of stabilize"),
        ({"start": np.zeros(5)}, r"shape \(2\)"),
        ({"start": np.zeros((0, 2))}, "shape"),
        ({"start": [0, np.nan]}, "last state"),
        ({"start": {}}, "empty"),
        ({"start": {"prob": [0]}}, "Did you mean 'probe'"),
        ({"start": {"both": np.zeros((8, 3))}}, r"\(sample, 2\)"),
        ({"start": {"drag": [4000.0]}}, "start of drag.*units"),
        ({"start": [1000, 0]}, "start.*units.*insist"),
        ({"start": np.full(2, 1e200)}, "units"),
        ({"reduced": ornstein_uhlenbeck(1, ld.FlowModel(SYSTEM, None, np.eye(9, 2)))}, "short"),
        ({"of": "lift"}, "no signal 'lift'"),
        ({"members": 1}, "members"),
        ({"times": [1, 0]}, "increase"),
        ({"times": np.arange(2e6)}, "limit"),
        ({"times": [0, 1e12]}, "limit"),
        ({"reduced": ornstein_uhlenbeck(), "times": [0, 1e12]}, "limit"),
        ({"reduced": ornstein_uhlenbeck(1, flow(), linear_system(np.eye(2)))}, "blows up"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ld.LyapdistError, match=cause):
        ld.forecast(**{"reduced": true_model(), "start": np.zeros(2), "times": [0, 1]} | change)


def test_the_band_has_a_width_at_the_shortest_leads():
    members = ld.forecast(true_model(), flow().coefficients[0], [0, 1e-4 * STEP])
    assert members[:, 1].std("member").min() > 1e-7


def test_a_table_of_readings_goes_by_its_columns():
    readings = {"first": flow().coefficients[:, 0], "second": flow().coefficients[:, 1]}
    model = ld.with_signals(true_model(), **readings)
    past = {name: values[:32] for name, values in readings.items()}
    members = [ld.forecast(model, one, [0, 1]) for one in (pd.DataFrame(past), past)]
    assert_array_equal(*members)


def test_every_clock_of_a_start_is_checked():
    past = xr.DataArray(flow().coefficients[:2], {"time": [0, STEP]}, ("time", "mode"))
    with pytest.raises(ld.LyapdistError, match=r"not 0\.25 apart"):
        ld.forecast(true_model(), past.assign_coords(t=("time", [0, 1])), [0, 1])
