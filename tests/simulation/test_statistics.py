from dataclasses import replace

import numpy as np
import pytest
from galerkin.systems import bundled, in_other_units, linear_system, unreduced
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from scipy.linalg import expm

from lyapdist import FlowModel, LyapdistError, SimulationSettings, simulate, stabilize
from lyapdist.kernels.statistics import moments
from lyapdist.simulation.ensemble import run_ensemble
from lyapdist.simulation.scores import BUILT_IN_SCORES
from lyapdist.simulation.spectra import sample_distance, welch

SHORT = SimulationSettings(duration=200.0)


def rotation(frequency, growth=0.0):
    return linear_system([[growth, -frequency], [frequency, growth]])


def circle(times):
    return FlowModel(rotation(1), [0.5, 0.5], np.c_[np.cos(times), np.sin(times)], times)


CIRCLE = circle(np.arange(2000) * 0.25)


@pytest.mark.parametrize(("samples", "segment"), [(700, 256), (100, 256), (90, 33), (9000, 256)])
def test_welch_agrees_with_scipy(samples, segment):
    series = 3 + np.random.default_rng(0).normal(size=(2, samples, 3))
    frequencies, power = signal.welch(series, fs=4, nperseg=min(segment, samples), axis=1)
    assert_allclose(welch(series, 0.25, segment), (frequencies, power.sum(2).mean(0)))


@pytest.mark.parametrize("n", [1, 4, 7])
def test_the_moments_are_the_plain_means(n):
    states = 1 + np.random.default_rng(n).normal(size=(3, 400, n))[:, 99:]
    second, third = moments(states)
    assert_allclose(second, np.einsum("mti,mtj->ij", states, states) / 903)
    assert_allclose(third, np.einsum("mti,mtj,mtk->ijk", states, states, states) / 903)


@pytest.mark.parametrize("kind", ["alike", "same", "ties", "outlier", "narrow", "constant"])
def test_the_sample_distance_is_exact_where_the_distributions_cross(kind):
    draws = np.random.default_rng(0).normal(size=(2, 20_000))
    first, second = {
        "alike": (draws[0], draws[1, :3000]),
        "same": (draws[0], draws[0, ::-1]),
        "ties": (draws[0].round(), draws[1, :777].round()),
        "outlier": (np.append(draws[0], 1e4), draws[1]),
        "narrow": (5 + 1e-12 * draws[0], 5 + 1e-12 * draws[1]),
        "constant": (np.ones(9), np.ones(4)),
    }[kind]
    expected = stats.wasserstein_distance(first, second)
    assert sample_distance(first, second) == pytest.approx(expected, rel=1e-9, abs=0)


@given(st.integers(1, 60), st.integers(1, 60))
def test_the_sample_distance_agrees_with_scipy(many, few):
    rng = np.random.default_rng(many)
    first, second = rng.normal(size=many), rng.exponential(size=few)
    assert sample_distance(first, second) == pytest.approx(
        stats.wasserstein_distance(first, second)
    )


def spectrum_error(states, reference, interval):
    frequencies, power = signal.welch(states, 1 / interval, nperseg=256, axis=-2)
    expected = signal.welch(reference, 1 / interval, nperseg=256, axis=0)[1].sum(1)
    power = power.sum(-1).reshape(-1, 129).mean(0)
    distance = stats.wasserstein_distance(frequencies, frequencies, power, expected)
    return distance / np.average(frequencies, weights=expected)


def errors(states, reference, interval):
    tke, expected = (states**2).sum(-1).ravel() / 2, (reference**2).sum(-1) / 2
    flat = states.reshape(len(tke), -1)
    moments, wanted = flat.T @ flat / len(flat), reference.T @ reference / len(reference)
    third, cubes = (np.einsum("ti,tj,tk", a, a, a) / len(a) for a in (flat, reference))
    swing = ((states**2).sum(-1) / 2).var(axis=-1).mean() ** 0.5
    return {
        "third_moment_error": np.linalg.norm(third - cubes) / np.linalg.norm(cubes),
        "tke_fluctuation_error": swing / expected.std() - 1,
        "tke_error": tke.mean() / expected.mean() - 1,
        "tke_distribution_error": stats.wasserstein_distance(tke, expected) / expected.mean(),
        "covariance_error": np.linalg.norm(moments - wanted) / np.linalg.norm(wanted),
        "spectrum_error": spectrum_error(states, reference, interval),
    }


@pytest.mark.parametrize("held_out", [False, True])
def test_every_score_follows_its_definition(held_out):
    model, settings = bundled(), SimulationSettings(held_out=held_out)
    result = stabilize(model, 6, 40)
    run, statistics = run_ensemble(model, result, settings), simulate(model, result, settings)
    projection, interval = model.coefficients @ result.transform, model.times[1] - model.times[0]
    half = len(projection) // 2
    first = half if held_out else 0
    reference, kept = projection[first:], run.states[:, len(run.times) // 4 :]
    energies, tke = (reference**2).sum(1) / 2, (kept**2).sum(2) / 2
    assert run.times[-1] == pytest.approx(2 * np.ptp(model.times))
    quantiles = np.quantile(energies, (np.arange(8) + 0.5) / 8, method="higher")
    assert_allclose(run.tke[:, 0], quantiles, rtol=5e-3)

    lyapunov = ((run.states - result.center) ** 2).sum(2)
    floors = errors(projection[:half], projection[half:], interval)
    expected = errors(kept, reference, interval) | {
        "tke_mean": tke.mean(),
        "tke_std": tke.std(),
        "tke_min": tke.min(),
        "tke_max": tke.max(),
        "tke_mean_ci": stats.t.ppf(0.975, 7) * stats.sem(tke.mean(1)),
        "tke_reference": energies.mean(),
        "tke_pod": (model.coefficients[first:, :6] ** 2).sum(1).mean() / 2,
        "bounded": 1.0,
        **{f"{name}_floor": abs(value) for name, value in floors.items()},
    }
    scores = statistics.scores
    assert list(scores) == list(BUILT_IN_SCORES)
    assert {name: scores[name] for name in expected} == pytest.approx(expected, rel=1e-6)
    drift = np.abs(lyapunov / lyapunov[:, :1] - 1).max()
    assert 0 < drift < 1e-9 and scores["energy_drift"] == pytest.approx(drift, abs=1e-14)
    stride = round(statistics.series_interval / interval)
    assert_array_equal(statistics.tke_series[:200], run.tke[4, ::stride][:200])
    assert statistics.frequency_step == pytest.approx(1 / (256 * interval))


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("interval", [None, 0.1])
def test_a_wrong_frequency_gives_known_scores(uneven, interval):
    jitter = np.random.default_rng(0).uniform(-0.08, 0.08, 2000) * uneven
    settings = SimulationSettings(sample_interval=interval)
    scores = simulate(circle(CIRCLE.times + jitter), unreduced(rotation(1.2)), settings).scores
    assert scores["spectrum_error"] == pytest.approx(0.2, abs=0.005)
    for name in ("forecast_time", "forecast_horizon"):
        assert scores[name] == pytest.approx(2 * np.arcsin(0.25) / 0.2, rel=1e-3)
    assert abs(scores["tke_error"]) < 1e-9 and scores["covariance_error"] < 0.01


def test_a_perfect_model_forecasts_for_as_long_as_the_data_lasts():
    run = run_ensemble(CIRCLE, unreduced(rotation(1)))
    longest = CIRCLE.times[-1] - CIRCLE.times[run.start_indices.min()]
    assert simulate(CIRCLE, unreduced(rotation(1))).scores["forecast_time"] == longest


@pytest.mark.parametrize(
    ("frequency", "duration", "is_bound"), [(1.02, None, 0), (1.0002, None, 1), (1.02, 20.0, 1)]
)
def test_a_forecast_that_outlasts_the_record_or_the_run_is_marked(frequency, duration, is_bound):
    settings = SimulationSettings(duration=duration)
    scores = simulate(CIRCLE, unreduced(rotation(frequency)), settings).scores
    true = 2 * np.arcsin(0.25) / (frequency - 1)
    for name in ("forecast_time", "forecast_horizon"):
        assert scores[f"{name}_is_lower_bound"] == is_bound
        assert scores[name] < true if is_bound else scores[name] == pytest.approx(true, rel=1e-3)


def test_starts_of_different_energies_win_no_fluctuation():
    swinging = CIRCLE.coefficients * (1 + 0.3 * np.sin(0.05 * CIRCLE.times))[:, None]
    scores = simulate(replace(CIRCLE, coefficients=swinging), unreduced(rotation(1))).scores
    assert scores["tke_distribution_error"] < 0.06
    assert scores["tke_fluctuation_error"] == pytest.approx(-1)


def test_the_horizon_is_that_of_forecasts_from_every_snapshot():
    model = bundled()
    result = stabilize(model, 6, 40, "oscillator")
    data, step = model.coefficients[:, :6], expm(result.system.linear * 0.25)
    errors = [
        ((data[:-k] @ np.linalg.matrix_power(step, k).T - data[k:]) ** 2).mean()
        for k in range(1, 9)
    ]
    expected = np.interp(0.5, np.sqrt(errors / (data**2).mean()), 0.25 * np.arange(1, 9))
    assert simulate(model, result).scores["forecast_horizon"] == pytest.approx(expected, rel=0.03)


def test_a_blow_up_is_a_result():
    statistics = simulate(CIRCLE, unreduced(rotation(1, growth=0.1)))
    scores = statistics.scores
    assert statistics.status == "blew_up" and scores["bounded"] == 0
    assert 0 <= scores["blowup_time"] - np.log(1000) / 0.2 < 3
    assert scores["forecast_time"] == pytest.approx(np.log(1.5) / 0.1, rel=1e-3)
    assert np.isnan([scores["tke_mean"], scores["covariance_error"], *statistics.spectrum]).all()
    after = statistics.series_interval * np.arange(256) > scores["blowup_time"]
    assert_array_equal(np.isnan(statistics.tke_series), after)


def test_a_spent_budget_says_nothing_of_boundedness():
    statistics = simulate(CIRCLE, unreduced(rotation(1)), SimulationSettings(max_steps=3))
    assert statistics.status == "step_budget" and np.isnan(statistics.scores["bounded"])


@pytest.mark.parametrize("scale", [0.1, 10.0])
@pytest.mark.parametrize("alpha", [0.05, (0.02, 0.04, 0.06, 0.08)])
def test_relaxation_reaches_the_datas_energy(scale, alpha):
    model, result = bundled(), stabilize(bundled(), 4, 40)
    target = ((model.coefficients @ result.transform - result.center) ** 2).sum(1).mean()

    def lyapunov(settings):
        return ((run_ensemble(model, result, settings).states - result.center) ** 2).sum(2)

    relaxed = lyapunov(replace(SHORT, alpha=alpha, energy_scale=scale))
    assert_allclose(relaxed[:, 0], scale * lyapunov(SHORT)[:, 0])
    assert_allclose(relaxed[:, -1], target, rtol=0.01)


def test_scores_do_not_depend_on_units():
    def scores(model, time):
        settings = SimulationSettings(duration=100 * time, alpha=0.01, energy_scale=2.0)
        return simulate(model, stabilize(model, 4, 40), settings).scores

    plain, scaled = scores(bundled(), 1), scores(in_other_units(bundled(), 60, 0.03), 60)
    for name in ("tke_error", "covariance_error", "spectrum_error", "spectrum_error_floor"):
        assert scaled[name] == pytest.approx(plain[name], rel=1e-5)
    assert scaled["forecast_time"] == pytest.approx(60 * plain["forecast_time"])


def test_without_coefficients_the_starts_are_gaussian():
    model, reduced = FlowModel(rotation(1), [4.0, 0.25]), unreduced(rotation(1))
    starts = run_ensemble(model, reduced, SimulationSettings(1.0, members=1000)).states[:, 0]
    assert_allclose(starts.var(axis=0), [4, 0.25], rtol=0.15)
    scores = simulate(model, reduced).scores
    assert scores["tke_reference"] == 2.125 and scores["tke_mean"] > 0
    assert np.isnan([scores["spectrum_error"], scores["forecast_time"]]).all()


def test_without_eigenvalues_the_energy_must_be_stated():
    with pytest.raises(LyapdistError, match="initial_energy"):
        simulate(rotation(1), unreduced(rotation(1)))
    settings = SimulationSettings(initial_energy=3.0)
    scores = simulate(rotation(1), unreduced(rotation(1)), settings).scores
    assert scores["tke_mean"] == pytest.approx(3) and np.isnan(scores["tke_error"])


@pytest.mark.parametrize("snapshots", [0, 1, 4, 9, 40])
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("duration", [None, 0.01])
@pytest.mark.filterwarnings("error")
def test_scant_data_and_tiny_runs_still_score(snapshots, timed, duration):
    model = circle(CIRCLE.times[:snapshots])
    model = model if timed else replace(model, times=None)
    settings = SimulationSettings(duration, members=1)
    assert simulate(model, unreduced(rotation(1)), settings).scores["tke_mean"] > 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"duration": -1}, "duration"),
        ({"duration": 0}, "nothing to run"),
        ({"duration": 1e300, "sample_interval": 1e-300}, "limit"),
        ({"duration": 1e-6, "sample_interval": 1e-8}, "limit"),
        ({"duration": 1, "sample_interval": 2}, "longer"),
        ({"members": 10**9}, "members"),
        ({"members": True}, "members"),
        ({"discard": 1}, "discard"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"alpha": "0.1"}, "alpha"),
        ({"alpha": (0.1, 0.1, 0.1)}, "one a mode"),
        ({"held_out": "no"}, "held_out"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(LyapdistError, match=cause):
        simulate(CIRCLE, unreduced(rotation(1)), SimulationSettings(**settings))
