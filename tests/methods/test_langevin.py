import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from galerkin.systems import bundled, in_other_units, linear_system, random_modes, random_system
from numpy.testing import assert_allclose, assert_array_equal

import lyapdist as ld
from lyapdist.galerkin.reduced import rebuild_reduced_model
from lyapdist.galerkin.symmetry import Symmetry
from lyapdist.kernels.statistics import moments
from lyapdist.methods.numerics.closure import Evidence, TriadResponse, first_fit
from lyapdist.methods.stabilizers.langevin import predicted_energy
from lyapdist.simulation import integration
from lyapdist.simulation.ensemble import run_ensemble

HELD_OUT = ld.SimulationSettings(held_out=True)
EXTRAS = {"memory": True, "fit_q": True, "rotate": True}
RNG = np.random.default_rng
FLOWS = [
    "cavity_re20000",
    *(
        pytest.param(name, marks=pytest.mark.slow)
        for name in (
            *("cavity_re25000", "cavity_re30000", "kolmogorov_re40"),
            *("mixing_layer_re300", "mixing_layer_re500", "mixing_layer_re800"),
        )
    ),
]


@cache
def fitted(flow, name="langevin", **options):
    model = bundled(flow, 100)
    result = ld.stabilize(model, 10, 100, name, **options)
    return model, result, ld.simulate(model, result, HELD_OUT).scores


def toy_run(quadratic, damping=0.0, constant=(0, 0, 0)):
    """Three modes of unequal energy, two of which turn."""
    system = ld.GalerkinSystem(constant, [[-0.1, -0.2, 0], [0.2, -0.1, 0], [0, 0, -0.1]], quadratic)
    closure = {"damping": np.full(3, damping), "noise": np.diag([0.4, 0.2, 0.1])}
    times = np.arange(40_000, dtype=float)
    return system, integration.integrate_stochastic(system, closure, np.zeros((8, 3)), times).states


@pytest.mark.parametrize("flow", FLOWS)
def test_it_matches_data_that_it_has_not_seen(flow):
    _, result, scores = fitted(flow)
    spectrum = 0.12 if "kolmogorov" in flow else max(2 * scores["spectrum_error_floor"], 0.05)
    assert result.status == "converged" and result.is_certified
    assert scores["covariance_error"] <= 1.5 * scores["covariance_error_floor"] + 0.02
    assert scores["spectrum_error"] <= spectrum
    for rival in ("oscillator", "paper"):
        assert scores["forecast_horizon"] > fitted(flow, rival)[2]["forecast_horizon"]


@pytest.mark.parametrize("lost", [0, 0.1])
@pytest.mark.parametrize("snapshots", [250, 333])
def test_a_few_periods_of_a_limit_cycle_give_that_cycle(snapshots, lost):
    times = (0.25 * np.arange(snapshots))[RNG(0).random(snapshots) >= lost]
    cycle = np.c_[np.cos(times), np.sin(times)]
    model = ld.FlowModel(linear_system([[0.1, -1], [1, 0.1]]), coefficients=cycle, times=times)
    result = ld.stabilize(model, 2, 2, "langevin")
    run = run_ensemble(model, result)
    assert result.status == "converged"
    assert_allclose(run.tke, 0.5, rtol=0.1)
    turns = np.unwrap(np.arctan2(run.states[..., 1], run.states[..., 0]))
    assert_allclose((turns[:, -1] - turns[:, 0]) / run.times[-1], 1, rtol=0.01)


def test_a_fit_that_fails_is_tried_again_with_a_stated_damping(monkeypatch):
    def too_stiff(data, quadratic, lag, stated):
        return first_fit(data, quadratic, lag, stated or 1e4)

    monkeypatch.setattr("lyapdist.methods.stabilizers.langevin.first_fit", too_stiff)
    assert ld.stabilize(bundled(size=4), 4, 4, "langevin", tuning_runs=8).status == "converged"


def test_it_keeps_the_galerkin_q_and_its_null_has_none():
    model, result, _ = fitted(FLOWS[0])
    assert_array_equal(
        result.system.quadratic, ld.stabilize(model, 10, 10, "skew").system.quadratic
    )
    assert_array_equal(result.transform, np.eye(100, 10))
    assert result.damping.min() > 0 and result.noise.shape == (10, 10)
    assert not ld.stabilize(model, 4, 4, "langevin_null", tuning_runs=1).system.quadratic.any()


def test_runs_come_back_from_a_hundred_times_the_energy_and_keep_their_bound():
    model, result, scores = fitted(FLOWS[0])
    far = ld.simulate(model, result, replace(HELD_OUT, energy_scale=100.0))
    assert far.tke_series[0] > 50 * scores["tke_reference"]
    assert far.scores["tke_mean"] == pytest.approx(scores["tke_mean"], rel=0.05)
    assert far.scores["tke_mean"] < result.certificate()["mean_tke_bound"]


@pytest.mark.slow
def test_halving_the_step_moves_no_score_beyond_sampling_noise(monkeypatch):
    model, result, _ = fitted("cavity_re30000")
    settings = replace(HELD_OUT, members=32)
    coarse = ld.simulate(model, result, settings).scores

    def with_half_steps(*arguments, drift_phase, **options):
        halves = {"drift_phase": drift_phase / 2, "noise_phase": integration.NOISE_PHASE / 2}
        return integration.integrate_stochastic(*arguments, **halves, **options)

    monkeypatch.setattr("lyapdist.simulation.running.integrate_stochastic", with_half_steps)
    fine = ld.simulate(model, result, settings).scores
    assert 0 < abs(fine["tke_mean"] - coarse["tke_mean"]) < 2 * coarse["tke_mean_ci"]
    assert fine["forecast_horizon"] == pytest.approx(coarse["forecast_horizon"], rel=1e-2)
    for name, noise in [("covariance", 0.02), ("spectrum", 0.005), ("third_moment", 0.08)]:
        assert fine[f"{name}_error"] == pytest.approx(coarse[f"{name}_error"], abs=noise)


@pytest.mark.parametrize("options", [{"memory": False}, EXTRAS])
def test_units_and_the_second_half_do_not_matter_and_a_row_gives_the_model_back(options):
    model = bundled(size=12)
    unseen = np.where(np.arange(len(model.times))[:, None] < len(model.times) // 2, 1, -2)
    other = in_other_units(replace(model, coefficients=unseen * model.coefficients), 60, 0.03)
    plain, scaled = (
        ld.stabilize(one, 4, 12, "langevin", tuning_runs=1, insist=True, **options)
        for one in (model, other)
    )
    short = ld.SimulationSettings(duration=5.0)
    run = run_ensemble(model, plain, short).states
    converted = run_ensemble(
        in_other_units(model, 60, 0.03), scaled, replace(short, duration=300.0)
    )
    assert_allclose(converted.states / 0.03, run, atol=1e-2 * np.abs(run).max())
    rebuilt = rebuild_reduced_model(model, plain.stored_terms(), True)
    assert_array_equal(run_ensemble(model, rebuilt, short).states, run)
    assert plain.is_certified and plain.system.energy_defect < 1e-12


def test_the_first_fit_finds_the_model_that_made_the_data():
    system, states = toy_run(0.1 * random_system(0, 3).energy_preserving().quadratic, 0.05)
    fit = first_fit(Evidence(list(states)), system.quadratic, 1)
    assert_allclose(fit.system.linear, system.linear, atol=0.015)
    assert_allclose(fit.damping, 0.05, atol=0.01)
    assert_allclose(2 * fit.diffusion, np.diag([0.16, 0.04, 0.01]), atol=0.006)


def test_the_response_of_the_third_moments():
    change = 0.02 * random_system(0, 3).energy_preserving().quadratic
    system, plain = toy_run(0 * change)
    data = Evidence(list(plain))
    held = -np.tensordot(change, data.moments, 2)  # keeps the mean at 0
    plus, minus = (toy_run(sign * change, constant=sign * held)[1] for sign in (1, -1))
    response = TriadResponse(system.linear, data)
    measured = (moments(plus)[1] - moments(minus)[1]).ravel() / 2
    assert np.linalg.norm(response.forward(change) - measured) < 0.15 * np.linalg.norm(measured)
    left, right = RNG(0).normal(size=(2, 27))
    assert left @ response.forward(right) == pytest.approx(response.backward(left) @ right)


def test_the_gradient_of_the_predicted_energy():
    root, lagged = RNG(0).normal(size=(2, 9, 9))
    modes, step = 1.3 * random_modes(0, 9, 3) + 0.1, 1e-6 * RNG(1).normal(size=(9, 3))
    ahead, behind = (predicted_energy(modes + s, root @ root.T, lagged)[0] for s in (step, -step))
    gradient = predicted_energy(modes, root @ root.T, lagged)[1]
    assert (gradient * step).sum() == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "option", "score", "share"),
    [
        ("cavity_re20000", "fit_q", "third_moment_error", 0.8),
        ("kolmogorov_re40", "memory", "spectrum_error", 0.5),
    ],
)
def test_the_options_beat_the_null_model(flow, option, score, share):
    null = fitted(flow, "langevin_null", memory=False)[2]
    assert fitted(flow, **{option: True})[2][score] < share * null[score]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{"memory": False}, EXTRAS])
@pytest.mark.parametrize(("n", "snapshots"), [(1, 400), (2, 16), (2, 400), (3, 400)])
def test_an_exact_cycle_with_an_empty_mode_and_gaps_is_fitted(n, snapshots, options):
    times = np.delete(0.5 * np.arange(snapshots + 2), [6, snapshots // 2 + 4])
    system = linear_system([[0, -1.0, 0], [1, 0, 0], [0, 0, -1]])
    model = ld.FlowModel(system, None, np.c_[np.cos(times), np.sin(times), 0 * times], times)
    result = ld.stabilize(model, n, 3, "langevin", tuning_runs=4, **options)
    scores = ld.simulate(model, result, HELD_OUT).scores
    assert result.is_certified and scores["bounded"] == 1
    if n > 1 and snapshots > 16:
        assert scores["covariance_error"] < 0.05 and scores["forecast_horizon"] > 40


def test_between_walls_it_keeps_the_symmetry_and_gets_the_third_moments():
    model = ld.load_model("bundled:couette_re500")
    result = ld.stabilize(model, 9, 9, "langevin")
    symmetry = Symmetry.of_modes(model.shift_angles[:9])
    assert symmetry.keeps(result.system.linear) and symmetry.keeps(result.closure["memory_gain"])
    scores = ld.simulate(model, result, ld.SimulationSettings(held_out=True)).scores
    assert result.status == "converged" and scores["covariance_error_floor"] < 0.1
    assert scores["covariance_error"] < 0.15
    assert scores["third_moment_error"] < 0.6  # it is about 1 for any model without Q


def test_rotating_many_coefficients_alone_makes_no_cube():
    states = np.c_[bundled().coefficients[:200], 1e-4 * RNG(0).normal(size=(200, 260))]
    model = ld.model_from_coefficients(states, bundled().times[:200])
    tracemalloc.start()
    result = ld.stabilize(model, 2, 300, "langevin", rotate=True, tuning_runs=1)
    rebuild_reduced_model(model, result.stored_terms(), True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300**3 / 3
