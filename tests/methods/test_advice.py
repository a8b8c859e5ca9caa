"""What a result says about itself, and which model it belongs to."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from galerkin.systems import bundled, in_other_units, linear_system, random_system
from study_helpers import cli

import lyapdist as ld
from lyapdist.cli import main

SHORT = ld.SimulationSettings(duration=5.0)


def test_required_basis_counts_growing_and_decaying_directions():
    system = linear_system(np.diag([1.0, 1, 1, -1, 0, -1, -1, -1]))
    assert ld.required_basis(system) == {1: 4, 2: 5, 3: 6, 4: 7} | dict.fromkeys(range(5, 9))
    assert ld.required_basis(system, [2, 50]) == {2: 5, 50: None}


@pytest.mark.parametrize(
    ("flow", "sizes"),
    [("mixing_layer_re800", [4, 8, 21, 42, 60]), ("cavity_re20000", [4, 8, 22, 56, 106])],
)
def test_required_basis_of_bundled_flows(flow, sizes):
    required = ld.required_basis(ld.load_model(f"bundled:{flow}"), [2, 4, 10, 20, 30])
    assert list(required.values()) == sizes


def test_a_far_centre_is_said_with_its_way_out():
    def forced(force):
        system = ld.GalerkinSystem([force, 0], [[0, -1], [1, 0]], np.zeros((2, 2, 2)))
        return ld.stabilize(ld.FlowModel(system, [0.5, 0.5]), 2, 2, "newton")

    far = forced(4.0)
    assert far.status == "converged" and far.center_ratio == pytest.approx(4)
    assert "far from the flow's mean (center_ratio 4," in far.message and "max_xi" in far.message
    assert forced(0.2).message == ""


def test_a_larger_basis_is_advised_only_if_there_is_one():
    model = ld.FlowModel(linear_system(np.diag([1.0, -1, -2, -3, 2, -4])), np.ones(6))
    assert "n_basis to at least 5" in ld.stabilize(model, 2, 4).message
    for size in (4, 6):
        message = ld.stabilize(model, 3, size).message
        assert "more than 6 modes" in message and "n_basis" not in message


@pytest.mark.parametrize("name", ["newton", "oscillator"])
def test_a_result_belongs_to_its_own_model_alone(name):
    model, result = bundled(size=20), ld.stabilize(bundled(size=20), 4, 20, name)
    single = {key: one.astype(np.float32) for key, one in model.to_arrays().items()}
    for same in (bundled(size=30), ld.FlowModel.from_arrays(single)):
        assert ld.simulate(same, result, SHORT).status == "completed"
    others = [
        bundled("cavity_re25000", 20),
        in_other_units(model, 1, 2),
        replace(
            model, system=replace(model.system, linear=model.system.linear - 1e-3 * np.eye(20))
        ),
        replace(model, system=replace(model.system, quadratic=-model.system.quadratic)),
    ]
    for other in others:
        with pytest.raises(ld.LyapdistError, match="another model"):
            ld.simulate(other, result, SHORT)


@pytest.mark.parametrize(("eigenvalues", "size"), [(None, 1e-17), (np.ones(4), 1e-9)])
def test_a_q_that_is_only_rounding_has_no_defect(eigenvalues, size):
    system = random_system(0, 4)
    model = ld.FlowModel(replace(system, quadratic=size * system.quadratic), eigenvalues)
    assert ld.stabilize(model, 2, 4).energy_defect == 0
    with pytest.raises(ld.LyapdistError, match="energy_defect"):  # large states make it count
        ld.stabilize(replace(model, pod_eigenvalues=np.full(4, size**-2)), 2, 4)


def test_the_command_scores_a_tuned_model_on_data_that_it_has_not_seen(tmp_path):
    model = bundled(size=20)
    model = replace(model, coefficients=model.coefficients[:600], times=model.times[:600])
    ld.save_model(model, tmp_path / "m.npz")
    shown = cli(
        *("stabilize", tmp_path / "m.npz", "-n", 4, "--stabilizer", "trapping", "--simulate"),
        *("--option", "tuning_runs=1", "--out", tmp_path / "out.npz"),
    ).output
    result = ld.stabilize(model, 4, 20, "trapping", tuning_runs=1)
    assert result.status == "no_balance" and ld.trapping_region(result.system, result.center)
    assert "not certified" not in shown and "held out" in shown
    held_out = ld.simulate(model, result, ld.SimulationSettings(held_out=True))
    assert f"{held_out.scores['tke_error']:.3g}" in shown


def test_the_command_keeps_an_export_rather_than_write_a_failed_solve(tmp_path):
    line = ["stabilize", "bundled:cavity_re30000", "--out", str(tmp_path / "out.npz"), "-N"]
    for more, succeeds, is_certified in (
        ("40", 1, 1),
        ("12 -n 10", 0, 1),
        ("12 -n 10 --insist", 1, 0),
    ):
        assert (CliRunner().invoke(main, line + more.split()).exit_code == 0) == succeeds
        assert ld.load_reduced(tmp_path / "out.npz").is_certified == is_certified


def test_the_commands_own_n_keeps_pairs_whole():
    assert "n = 9," in cli("stabilize", "bundled:couette_re500", "--stabilizer", "skew").output
