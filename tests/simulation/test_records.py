"""Times with pauses, dropped frames and rounding."""

from dataclasses import replace

import numpy as np
import pytest
from galerkin.systems import bundled, linear_system, rhs_misfit, unreduced
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from lyapdist import FlowModel, SimulationSettings, simulate, stabilize
from lyapdist.simulation.ensemble import run_ensemble
from lyapdist.simulation.spectra import welch_of_records
from lyapdist.times import evenly_sampled, gapless_records, split_records, unrounded

ROTATION = linear_system([[0, -1.0], [1.0, 0]])
EVEN = np.arange(2000) * 0.25
RANDOM = np.random.default_rng(0)


def circle(times, phases=None):
    phases = times if phases is None else phases
    return FlowModel(ROTATION, coefficients=np.c_[np.cos(phases), np.sin(phases)], times=times)


def only(model, kept):
    return replace(model, coefficients=model.coefficients[kept], times=model.times[kept])


@pytest.mark.parametrize(
    ("times", "starts"),
    [
        (EVEN, [0]),
        (np.delete(EVEN, [1, 50, 51]), [0, 1, 49]),
        (np.r_[0, EVEN + 1e6, 2e6], [0, 1, 2001]),
        (np.r_[EVEN[:900], 225 + 5 * EVEN[:300]], [0]),  # the sampling rate changes
        (EVEN + RANDOM.uniform(-0.1, 0.1, 2000), [0]),
        (np.geomspace(1, 1000, 200), [0]),
    ],
)
def test_gaps_are_told_from_uneven_steps(times, starts):
    assert [record.start for record in split_records(times)] == starts


def test_a_few_random_steps_are_seldom_taken_for_a_clock_with_gaps():
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, (2000, 12)), axis=1)
    assert np.mean([len(split_records(one)) > 1 for one in times]) < 0.005


@pytest.mark.parametrize("lost", [0.1, 0.3, 0.5, "every third"])
def test_every_dropped_frame_is_a_gap_however_many_there_are(lost):
    is_lost = np.arange(2000) % 3 == 0 if lost == "every third" else RANDOM.random(2000) < lost
    times = EVEN[~is_lost]
    starts = [record.start for record in split_records(times)]
    assert starts == [0, *np.flatnonzero(np.diff(times) > 0.3) + 1]


def test_stretches_between_gaps_have_no_holes_on_an_unsteady_clock():
    times = np.cumsum(np.random.default_rng(1).exponential(0.1, 4000))
    records = gapless_records(times[:, None], times, 0.07)
    assert len(records) > 1
    for record in records:
        assert_allclose(np.diff(record[:, 0]), 0.07, rtol=0.03)


@pytest.mark.parametrize("name", ["langevin", "data_fit"])
def test_tuned_stabilizers_take_data_with_many_dropped_frames(name):
    whole = bundled("cavity_re20000", 16)
    holed = only(whole, np.random.default_rng(0).random(len(whole.times)) > 0.2)
    result = stabilize(holed, 4, 16, name, tuning_runs=8)
    assert abs(simulate(whole, result).scores["tke_error"]) < 0.2


@pytest.mark.parametrize("pause", [3.1, 100.0, 1e9])
@pytest.mark.parametrize("records", [2, 20])
def test_an_exact_model_is_exact_on_records_that_have_nothing_in_common(pause, records):
    record = np.arange(2000) * records // 2000
    model = circle(EVEN + pause * record, EVEN + 2.0 * record)
    run, scores = run_ensemble(model, unreduced(ROTATION)), simulate(model, unreduced(ROTATION))
    assert run.times[-1] == pytest.approx(2 * 0.25 * (2000 - records), rel=1e-3)
    assert scores.scores["spectrum_error"] < 2e-3 and scores.scores["spectrum_error_floor"] < 2e-3
    length = 2000 // records  # no member leaves the data before its record ends
    longest = 0.25 * (length - 1 - run.start_indices % length).max()
    assert scores.scores["forecast_time"] == pytest.approx(longest)
    assert rhs_misfit(ROTATION, model.coefficients, model.times) < 2e-4


def test_a_forecast_steps_over_dropped_frames():
    model = only(circle(EVEN), RANDOM.uniform(size=2000) > 0.1)
    scores = simulate(model, unreduced(linear_system(1.05 * ROTATION.linear))).scores
    assert scores["forecast_time"] == pytest.approx(2 * np.arcsin(0.25) / 0.05, rel=1e-3)
    assert scores["spectrum_error"] == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("cut", ["middle", "scattered"])
def test_cutting_out_a_twentieth_keeps_the_spectrum_error(cut):
    model = bundled()
    place = np.arange(len(model.times)) / len(model.times)
    kept = abs(place - 0.5) > 0.025 if cut == "middle" else RANDOM.uniform(size=len(place)) > 0.05
    result = stabilize(model, 10, 40, "oscillator")
    whole, holed = (simulate(one, result).scores for one in (model, only(model, kept)))
    for name in ("spectrum_error", "spectrum_error_floor"):
        assert holed[name] == pytest.approx(whole[name], abs=0.03)


def test_the_spectrum_of_records_is_the_mean_over_their_segments():
    first, second = 1 + RANDOM.normal(size=(2, 640, 3))
    powers = [signal.welch(one, 4, nperseg=64, axis=0)[1].sum(1) for one in (first, second[:96])]
    expected = np.average(powers, axis=0, weights=[19, 2])
    assert_allclose(welch_of_records([first, second[:96], second[:9]], 0.25, 64), expected)


def test_no_spline_crosses_a_gap():
    times = np.delete(np.arange(40.0), [10, 11, 12])
    sampled = evenly_sampled(times[:, None] ** 2, times, 0.5)[:, 0]
    clock = np.arange(79) / 2
    assert_allclose(sampled, np.where((clock > 9) & (clock < 13), np.nan, clock**2), atol=1e-9)


@pytest.mark.parametrize(
    "rounding",
    [
        lambda t: t.astype(np.float32).astype(float),
        lambda t: np.array([f"{x:g}" for x in t], float),
    ],
)
def test_rounded_times_count_as_even(rounding):
    exact = 9000 + np.arange(2000) / 30
    model = circle(rounding(exact), 4 * exact)
    assert_allclose(unrounded(model.times), exact, atol=1e-4, rtol=0)
    fast = linear_system(4 * ROTATION.linear)
    assert rhs_misfit(fast, model.coefficients, model.times) < 1e-4
    assert simulate(model, unreduced(fast)).scores["spectrum_error"] < 1e-3


def test_truly_uneven_times_are_kept():
    times = np.round(EVEN + RANDOM.uniform(-0.02, 0.02, 2000), 3)
    assert_array_equal(unrounded(times), times)


def test_data_fit_treats_records_apart():
    model = bundled(size=16)
    pauses = [
        replace(model, times=model.times + gap * (model.times > model.times[900]))
        for gap in (50, 5000)
    ]
    short = SimulationSettings(duration=50.0)
    near, far = (
        stabilize(one, 4, 16, "data_fit", simulation=short, tuning_runs=2) for one in pauses
    )
    assert_allclose(near.transform, far.transform, atol=1e-6)
