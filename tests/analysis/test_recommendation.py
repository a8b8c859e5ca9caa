"""Which model to use, on results whose errors are known."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from own_clusters import inline_client
from study_helpers import cli, small_model
from synthetic_results import synthetic

import lyapdist as ld
import lyapdist.analysis
from lyapdist.analysis.report import write_report
from lyapdist.store.writer import StoreWriter


def scored(errors, datasets=("flow",), **columns):
    """`errors` has each stabilizer's covariance error at n = 2, 4 and 6. The floor is 0.1."""

    def error(rows):
        return [
            errors[name][n // 2 - 1] for name, n in zip(rows.stabilizer, rows.n_modes, strict=True)
        ]

    columns = {"covariance_error": error, "covariance_error_floor": 0.1} | columns
    return synthetic(
        datasets=datasets, stabilizers=list(errors), n_modes=[2, 4, 6], n_basis=[20], **columns
    )


@pytest.mark.parametrize(
    ("own", "null", "chosen", "beats_null", "words"),
    [
        ([0.5, 0.29, 0.2], [0.9] * 3, ("newton", 4), True, "from the best, newton (n = 6"),
        ([0.5, 0.31, 0.2], [0.9] * 3, ("newton", 6), True, "each smaller one is worse"),
        ([0.5, 0.29, 0.2], [0.5, 0.25, 0.25], ("newton", 4), False, "Nothing beats the null model"),
        ([0.9, 0.9, 0.9], [0.5, 0.3, 0.25], ("oscillator", 4), False, "Nothing beats the null"),
        ([0.6, 0.3, 0.3], [0.9, 0.3, 0.3], ("newton", 4), False, "It does not beat the null"),
        ([0.6, 0.9, 0.9], [0.9, 0.3, 0.3], ("oscillator", 4), False, "It is a null model"),
    ],
)
def test_the_smallest_model_within_the_noise_of_the_best_is_chosen(
    own, null, chosen, beats_null, words
):
    results = scored({"newton": own, "oscillator": null})
    choice = results.lyapdist.recommend().sel(dataset="flow", score="covariance_error")
    assert (choice.stabilizer, choice.n_modes) == chosen
    assert choice.beats_null == beats_null and words in choice.reason.item()
    row, rival = (results.sel(case=int(case)) for case in (choice.case, choice.null_case))
    assert (row.stabilizer, row.n_modes) == chosen
    assert (rival.stabilizer, rival.n_modes) == ("oscillator", chosen[1])
    assert (choice.value, choice.floor) == (row.covariance_error, 0.1)
    assert choice.null_value == rival.covariance_error


def test_a_small_model_must_be_within_the_noise_in_every_error():
    results = scored(
        {"newton": [0.2, 0.2, 0.2]},
        tke_error=lambda rows: rows.n_modes.map({2: -0.09, 4: -0.02, 6: 0.01}),
        tke_error_floor=0.02,
    )
    choice = results.lyapdist.recommend().squeeze("dataset")
    assert choice.n_modes == 4 and "no null model" in choice.reason.item()
    assert results.lyapdist.recommend("covariance_error").n_modes == 2
    with pytest.raises(ld.LyapdistError, match="lower is better"):
        results.lyapdist.recommend("xi")


def test_a_model_without_any_score_ties_with_none():
    assert scored({"newton": [np.nan, 0.2, 0.2]}).lyapdist.recommend().n_modes == 4


def test_a_model_that_blew_up_on_another_dataset_is_passed_over():
    def ending(rows):
        has_blown_up = (rows.dataset == "wild") & (rows.stabilizer == "mine")
        return np.where(has_blown_up, "blew_up", "completed")

    errors = {"mine": [0.1] * 3, "newton": [0.5] * 3}
    results = scored(errors, ("calm", "wild"), simulation_status=ending)
    choices = results.lyapdist.recommend()
    assert list(choices.stabilizer) == ["newton", "newton"]
    assert "mine broke down" in choices.reason.sel(dataset="calm").item()
    alone = results.lyapdist.select(stabilizer="mine").lyapdist.recommend()
    assert "Take care" in alone.reason.sel(dataset="calm").item()
    assert alone.case.sel(dataset="wild") == -1


def test_failed_solves_and_relaxed_runs_are_not_chosen():
    results = scored(
        {"newton": [0.1, 0.1, 0.5]},
        status=lambda rows: np.where(rows.n_modes == 2, "stalled", "converged"),
        alpha=lambda rows: np.where(rows.n_modes == 4, 0.5, 0.0),
    )
    assert results.lyapdist.recommend().n_modes == 6


def test_a_model_that_is_known_to_be_bad_is_not_chosen():
    errors = {"pod": [0.1] * 3, "newton": [0.1] * 3, "max_xi": [0.5] * 3}
    results = scored(errors, center_ratio=lambda rows: 0.31 * (rows.stabilizer == "newton"))
    assert results.lyapdist.recommend().stabilizer == "max_xi"
    bad = results.lyapdist.select(stabilizer=["pod", "newton"]).lyapdist
    assert bad.recommend().command == "" and "far from" in bad.recommend().reason.item()
    assert bad.recommend(insist=True).command.item().endswith("--insist")


def test_the_command_exports_the_model_from_its_own_store(stores, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = ld.open_results({"a": stores["larger"], "b c": stores["larger"]})
    choice = results.lyapdist.recommend().sel(dataset="b c/flow")
    assert not choice.held_out and "not held out" in choice.reason.item()
    _, *arguments = shlex.split(choice.command.item())
    assert cli(*arguments).exit_code == 0
    model = results.lyapdist.reduced_model(choice.case)
    np.testing.assert_array_equal(np.load(arguments[-1])["X"], model.transform)
    unkept = ld.open_results(stores["other"]).lyapdist.recommend()
    assert unkept.command.item() == ""


def study(folder, datasets, grid, **rest):
    spec = {"datasets": datasets, "grid": grid, "simulation": {"duration": 40}} | rest
    with inline_client() as client:
        return ld.run_study(spec, folder / "s.zarr", client, progress=False)


def test_a_wrong_flow_that_an_old_store_took_unchecked_is_not_handed_over(tmp_path):
    model = small_model()
    wrong = replace(model, system=replace(model.system, linear=model.system.linear.T))
    ld.save_model(wrong, tmp_path / "wrong.npz")
    ld.save_model(model, tmp_path / "right.npz")
    datasets = {name: {"path": str(tmp_path / f"{name}.npz")} for name in ("wrong", "right")}
    datasets["wrong"]["insist"] = True
    insisted = study(tmp_path, datasets, {"n_modes": 4, "n_basis": 16})
    assert all(insisted.lyapdist.recommend().command != "")
    with StoreWriter(store := tmp_path / "s.zarr") as writer:
        for about in writer.commit.datasets.values():
            del about["faults"]
            writer.commit.groups[about["group"]]["metadata"] = "{}"
        writer.declare({}, {"datasets": json.dumps(writer.commit.datasets)})
    results = ld.open_results(store)
    choice = results.lyapdist.recommend().sel(dataset="wrong")
    assert choice.case == -1 and "Another index order" in choice.reason.item()
    case = results.lyapdist.select(dataset="wrong").case.item()
    assert "Another index order" in cli("export", store, case, "--out", tmp_path / "m.npz").output
    answer = write_report(results, tmp_path / "s.html")[0]
    assert answer == "Use max_xi with n = 4 for right. No model can be recommended for wrong."


def test_a_split_pair_is_named_even_if_the_store_keeps_no_model(tmp_path):
    grid = {"n_modes": 3, "n_basis": 3, "stabilizer": "langevin_null"}
    datasets = {"flow": "bundled:couette_re500"}
    results = study(tmp_path, datasets, grid, output={"arrays": False}, simulation={})
    choice = results.lyapdist.recommend()
    assert choice.case == -1 and "n = 3 splits a pair" in choice.reason.item()


def test_a_study_that_ran_no_model_says_what_a_choice_needs():
    results = scored({"newton": [np.nan] * 3}, simulation_status="skipped")
    choice = results.lyapdist.recommend()
    assert "a duration above 0" in choice.reason.item()
    with pytest.raises(ld.LyapdistError, match="no model is recommended"):
        results.lyapdist.reduced_model(choice.case)


def test_the_export_of_a_model_without_a_proof_says_so(tmp_path):
    datasets = {"flow": "bundled:cavity_re30000"}
    study(tmp_path, datasets, {"n_modes": 4, "stabilizer": "pod"}, simulation={})
    said = cli("export", tmp_path / "s.zarr", 0, "--out", tmp_path / "m.npz").output
    assert said.endswith("Nothing proves that it is bounded, and its run blew up.\n")
