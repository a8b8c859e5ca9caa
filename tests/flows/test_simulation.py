from dataclasses import replace

import numpy as np
import pytest

from lyapdist import LyapdistError
from lyapdist.flows import simulation
from lyapdist.flows.recipe import FlowRecipe, Stage, schedule_for
from lyapdist.flows.simulation import Simulation, judge_settling


def schedule(flow="cavity", **settings):
    defaults = {"reynolds": 1000, "resolution": 16, "spin_up": 6, "n_snapshots": 10, "modes": 2}
    return schedule_for(FlowRecipe(flow=flow, **defaults | settings))


def finished(plan, folder):
    run = Simulation(plan, folder)
    run.run()
    return run


def stop_after(calls):
    left = iter(range(calls - 1))

    def progress(stage, done):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("flow", ["cavity", "mixing_layer", "kolmogorov"])
def test_interrupted_runs_resume_bit_for_bit(flow, tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "CHECKPOINT_SECONDS", 0)
    plan = schedule(flow, resolution=64 if flow == "mixing_layer" else 16, reynolds=200)
    if flow == "cavity":
        plan = replace(plan, stages=(Stage(100, 12, 10, 9), plan.main))
    whole = finished(plan, tmp_path / "whole")

    samples = sum(stage.samples for stage in plan.stages) + plan.n_snapshots
    for _ in range(samples // 4):
        with pytest.raises(KeyboardInterrupt):
            Simulation(plan, tmp_path / "parts").run(stop_after(4))
    parts = Simulation(plan, tmp_path / "parts")
    parts.run(stop_after(samples % 4 + 1))  # no sample is computed twice
    assert parts.snapshots.path.read_bytes() == whole.snapshots.path.read_bytes()
    assert parts.report() == whole.report()


@pytest.mark.parametrize("name", ["checkpoint.npz", "snapshots.f32"])
def test_a_damaged_folder_is_simulated_again(name, tmp_path):
    good = finished(schedule(), tmp_path).snapshots.path.read_bytes()
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:500])
    assert finished(schedule(), tmp_path).snapshots.path.read_bytes() == good


def test_a_steady_flow_is_refused_before_recording(tmp_path):
    with pytest.raises(LyapdistError, match="steady"):
        finished(schedule(reynolds=50, spin_up=60), tmp_path)
    assert not (tmp_path / "snapshots.f32").exists()


def test_an_unstable_step_is_named(tmp_path):
    with pytest.raises(LyapdistError, match=r"diverged.*time_step"):
        finished(schedule(reynolds=20000, resolution=32, time_step=0.25, spin_up=50), tmp_path)


@pytest.mark.parametrize(("resolution", "coarse"), [(12, True), (32, False)])
def test_transients_and_coarse_grids_are_reported(resolution, coarse, tmp_path):
    facts, warnings = finished(schedule(resolution=resolution), tmp_path).report()
    assert not facts["settled"] and "not settled" in warnings["not settled"]
    assert ("under-resolved" in warnings) == coarse


def test_the_spin_up_goes_on_while_the_flow_drifts(tmp_path):
    plan = replace(schedule(), longest_spin_up=48)
    assert finished(plan, tmp_path).report()[0]["spin_up"] == 12


def test_settling_tells_swings_from_trends():
    time = np.linspace(0, 1, 600)
    swings, level = 1 + 0.1 * np.sin(77 * time), np.ones(600)
    assert judge_settling(swings, swings, 200)["settled"]
    assert not judge_settling(swings + time, swings, 200)["settled"]
    assert not judge_settling(level + 0.03 * time, level, 200)["settled"]
    assert not judge_settling(level, np.exp(2 * time), 200)["settled"]
    assert not judge_settling(level, np.exp(-2 * time), 200)["settled"]


@pytest.mark.parametrize(
    ("flow", "reynolds", "resolution", "step"),
    [("cavity", 30000, 88, 0.00625), ("mixing_layer", 500, 512, 0.125)],
)
def test_grid_and_step_follow_the_reynolds_number(flow, reynolds, resolution, step):
    usual, higher = (schedule_for(FlowRecipe(flow=flow, reynolds=k * reynolds)) for k in (1, 3))
    assert (usual.main.resolution, usual.spacing / usual.main.steps_per_sample) == (
        resolution,
        step,
    )
    assert higher.main.resolution > 1.7 * resolution
    shorter = 2.9 if flow == "cavity" else 1.7  # the cavity's Courant limit tightens too
    assert higher.main.steps_per_sample > shorter * usual.main.steps_per_sample
