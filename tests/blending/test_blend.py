"""`interpolate`, against waves that are known at every Reynolds number."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from blending.waves import TIMES, energy, frequency, wave, with_signs
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from study_helpers import cli

import lyapdist as ld
from lyapdist.blending import blend as terms
from lyapdist.blending.family import Flow, only_family

pytestmark = pytest.mark.filterwarnings("error::lyapdist.LyapdistWarning")
LOW, MIDDLE, HIGH = wave(80), wave(110), wave(160)


def seen_by(target, model, reduced):
    """A long run's states in the modes of `target`, by way of its velocity: (time, mode)."""
    start = np.sqrt(model.covariance.diagonal())
    states = ld.integrate(reduced, start, 0.2 * np.arange(3000)).states[0, 1000:]
    return ld.project(target, ld.reconstruct(model, states, reduced))


def statistics(states):
    angles = np.unwrap(np.arctan2(states[:, 1], states[:, 0]))
    return np.mean(np.sum(states**2, axis=1)) / 2, np.diff(angles).mean() / 0.2


def test_the_blend_has_the_energy_frequency_and_mean_of_the_flow_between():
    model, reduced = ld.interpolate([LOW, HIGH], 110, 4)
    tke, speed = statistics(seen_by(MIDDLE, model, reduced))
    assert tke == pytest.approx(1.1 * energy(110), rel=0.03)
    assert speed == pytest.approx(frequency(110), rel=0.01)
    assert_allclose(model.mean_flow, MIDDLE.mean_flow, atol=1e-12)
    assert reduced.is_certified and model.reynolds == 110


@pytest.mark.parametrize("flow", [LOW, MIDDLE, HIGH])
def test_at_a_flows_own_reynolds_number_it_is_that_flows_model(flow):
    model, reduced = ld.interpolate([HIGH, LOW, MIDDLE], flow.reynolds, 4)
    own = ld.stabilize(flow, 4, 4, "langevin")
    runs = [ld.integrate(one, flow.coefficients[0], TIMES).states for one in (reduced, own)]
    assert_allclose(*runs, atol=1e-12)
    assert_allclose(model.spatial_modes, flow.spatial_modes)


def test_the_order_of_the_flows_and_the_signs_of_their_modes_do_not_matter():
    plain = ld.interpolate([LOW, HIGH], 110, 4)
    assert_allclose(ld.interpolate([HIGH, LOW], 110, 4)[1].system.linear, plain[1].system.linear)
    flipped = [with_signs(HIGH, [1, -1, -1, 1]), with_signs(LOW, [-1, 1, 1, 1])]
    found = statistics(seen_by(MIDDLE, *ld.interpolate(flipped, 110, 4)))
    assert found == pytest.approx(statistics(seen_by(MIDDLE, *plain)), rel=0.02)


def chaotic(name, reynolds, draws):
    """A bundled flow's equations and data, on modes that are turned at random."""
    flow = ld.load_model(f"bundled:{name}")
    turn = np.linalg.qr(draws.normal(size=(4, 4)))[0]
    return replace(
        LOW,
        system=flow.system.truncate(4),
        pod_eigenvalues=flow.pod_eigenvalues[:4],
        coefficients=flow.coefficients[:600, :4],
        times=flow.times[:600],
        reynolds=reynolds,
        spatial_modes=np.tensordot(turn, LOW.spatial_modes, 1),
    )


@pytest.mark.parametrize("options", [{}, {"memory": True}, {"fit_q": True}])
def test_every_blend_is_certified_and_comes_back_from_100_times_the_energy(options):
    draws = np.random.default_rng(len(str(options)))
    flows = [chaotic("cavity_re20000", 1, draws), chaotic("cavity_re30000", 2, draws)]
    for reynolds in draws.uniform(1, 2, 8):
        # Such modes make poor blends.
        model, reduced = ld.interpolate(flows, reynolds, 4, insist=True, tuning_runs=8, **options)
        assert reduced.is_certified
        usual = model.covariance.trace()
        starts = draws.normal(size=(8, 4))
        starts *= np.sqrt(100 * usual) / np.linalg.norm(starts, axis=1, keepdims=True)
        late = ld.integrate(reduced, starts, np.linspace(0, 1000, 400)).states[:, 200:]
        squares = np.sum(late**2, axis=2)
        assert squares.mean() < min(2 * usual, 2 * reduced.certificate()["mean_tke_bound"])


def test_turning_and_scaling_the_terms_turns_and_scales_the_runs():
    draws = np.random.default_rng(0)
    fit = ld.stabilize(chaotic("cavity_re30000", 1, draws), 4, 4, "langevin", memory=True)
    turn = np.eye(4)[[2, 0, 3, 1]] * [1, -1, -1, 1]  # which keeps the damping diagonal
    changed = terms.model_of(terms.amplified(terms.turned(terms.terms_of(fit), turn), 3))
    start = 0.02 * draws.normal(size=4)
    first = ld.integrate(fit, start, TIMES[:20], seed=None).states
    second = ld.integrate(changed, 3 * start @ turn, TIMES[:20], seed=None).states
    assert_allclose(second, 3 * first @ turn, atol=1e-6)
    noises = [np.linalg.norm(one.closure["memory_noise"]) for one in (fit, changed)]
    assert noises[1] == pytest.approx(3 * noises[0])


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
def test_a_blend_is_exported_loaded_and_forecast(suffix, tmp_path):
    model, reduced = ld.interpolate([LOW, HIGH], 110, 4)
    ld.export_model(reduced, path := tmp_path / f"blend{suffix}", model)
    loaded = ld.load_reduced(path)
    snapshot = ld.reconstruct(MIDDLE, MIDDLE.coefficients[0])
    start = ld.project(loaded, snapshot)
    forecasts = [ld.forecast(one, start, TIMES[:10], members=8) for one in (reduced, loaded)]
    assert_allclose(*forecasts)
    later = ld.project(MIDDLE, ld.reconstruct(model, forecasts[0].mean("member")[-1], reduced))
    assert loaded.is_certified
    assert_allclose(later, MIDDLE.coefficients[9], atol=0.1)


def test_the_pictures_need_no_data():
    model, reduced = ld.interpolate([LOW, HIGH], 110, 4)
    assert ld.plot_vorticity(model, reduced, figure=Figure()).axes[0].get_title()
    assert ld.plot_modes(model, reduced, figure=Figure()).axes
    energies, frequencies = ld.plot_reynolds([LOW, MIDDLE, HIGH], 4, Figure()).axes
    for line in energies.lines:
        assert_allclose(line.get_ydata(), 1.1 * energy(np.array(line.get_xdata())), rtol=0.03)
    for line in frequencies.lines:
        exact = frequency(np.array(line.get_xdata())) / (2 * np.pi)
        assert_allclose(line.get_ydata(), exact, rtol=0.02)


def test_modes_that_hardly_overlap_are_refused():
    flows = [LOW, wave(160, shortening=1.2)]
    with pytest.raises(ld.LyapdistError, match=r"overlap by only 0.[0-2]"):
        ld.interpolate(flows, 110, 4)
    _, reduced = ld.interpolate(flows, 110, 4, insist=True)
    assert reduced.is_certified and "overlap" in reduced.faults[0]


@pytest.mark.parametrize(("known", "reynolds"), [({}, 160), ({"viscosity": 0.01}, 160), ({}, 800)])
def test_flows_that_differ_by_their_speed_are_refused(known, reynolds):
    slow = replace(LOW, metadata=LOW.metadata | known)
    fast = replace(
        slow,
        system=replace(LOW.system, linear=2 * LOW.system.linear),
        pod_eigenvalues=4 * LOW.pod_eigenvalues,
        coefficients=2 * LOW.coefficients,
        times=TIMES / 2,
        mean_flow=2 * LOW.mean_flow,
        reynolds=reynolds,
    )
    with pytest.raises(ld.LyapdistError, match="2 times the speed"):
        ld.interpolate([slow, fast], 110, 4)


def test_a_weak_mode_that_a_fit_lets_grow_does_not_take_over_the_blend(monkeypatch):
    """On the data's cycle, more growth and more damping of the second pair cancel."""
    own = Flow.fit

    def fit(flow):
        found = terms.terms_of(own(flow))
        extra = np.diag([0, 0, 1, 1]) * (flow.reynolds == 160)
        found["damping"] = 0.02 * np.eye(4) + extra
        excess = found["damping"] - np.diag(own(flow).closure["damping"])
        found["L"] = found["L"] + flow.moments.trace() * excess
        return terms.model_of(found)

    monkeypatch.setattr(Flow, "fit", fit)
    states = seen_by(MIDDLE, *ld.interpolate([LOW, HIGH], 110, 4))
    assert states.var(axis=0) == pytest.approx(MIDDLE.pod_eigenvalues, rel=0.3)


def test_waves_that_travel_in_opposite_directions_are_refused():
    backwards = replace(with_signs(HIGH, [1, -1, 1, -1]), spatial_modes=HIGH.spatial_modes)
    with pytest.raises(ld.LyapdistError, match="another kind of motion"):
        ld.interpolate([LOW, backwards], 1 / (0.561 / 80 + 0.439 / 160), 4)


def test_leaving_a_flow_out_shows_the_blend_ahead_of_its_nearest_neighbour():
    errors = ld.cross_validate([HIGH, LOW, MIDDLE], 4).sel(reynolds=110)
    covariance = errors.covariance_error.to_series()
    assert covariance["blend"] < 0.1 < covariance["nearest"]
    assert errors.spectrum_error.sel(prediction="blend") < 0.02
    too_fast = frequency(160) / frequency(110) - 1
    assert errors.spectrum_error.sel(prediction="nearest") == pytest.approx(too_fast, rel=0.2)
    means = errors.mean_flow_error.to_series()
    assert means["blend"] < means["floor"] < means["nearest"]


@pytest.mark.parametrize(
    ("flows", "reynolds", "cause"),
    [
        ([LOW, HIGH], 161, "outside the flows' range, 80 to 160"),
        ([LOW], 80, "two or more"),
        ([LOW, HIGH.without_fields()], 110, "spatial_modes = true"),
        ([LOW, replace(HIGH, reynolds=None)], 110, "Flow 2 has no Reynolds number"),
        ([LOW, HIGH, wave(160)], 110, "same Reynolds number, 160"),
        ([LOW, replace(HIGH, coefficients=None, times=None)], 110, "no coefficients"),
        (
            [LOW, replace(HIGH, metadata={"grid": {"x": list(range(40)), "y": list(range(9))}})],
            110,
            "different grids",
        ),
    ],
)
def test_refusals(flows, reynolds, cause):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ld.LyapdistError, match=cause):
        ld.interpolate(flows, reynolds, 4)


def test_replicates_in_a_study_are_named_and_copies_count_once():
    other = replace(LOW, coefficients=1.1 * LOW.coefficients)
    assert only_family([("a", LOW), ("copy", wave(80)), ("b", HIGH)]) == {"a": LOW, "b": HIGH}
    with pytest.raises(ld.LyapdistError, match="a, c have the same Reynolds number, 80"):
        ld.interpolate(only_family([("a", LOW), ("b", HIGH), ("c", other)]), 110, 4)


def test_the_command_writes_nothing_if_it_refuses_and_states_what_was_insisted_on(tmp_path):
    insisted = replace(HIGH, metadata=HIGH.metadata | {"faults": ["It is upside down."]})
    files = [tmp_path / "low.npz", tmp_path / "high.npz"]
    for model, path in zip([LOW, insisted], files, strict=True):
        ld.save_model(model, path)
    line = ["interpolate", *files, "--reynolds", 110, "-n", 4, "--out", tmp_path / "blend.npz"]
    slide = tmp_path / "slide.svg"
    slide.write_text("<svg><text>Run lyapdist interpolate</text></svg>")
    for refused in (["--validate"], ["--dataset", "low"], ["--plot", slide]):
        assert cli(*line, *refused).exit_code == 2 and not (tmp_path / "blend.npz").exists()
    assert "It is upside down." in cli(*line).output
