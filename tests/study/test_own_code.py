"""Users' scores that raise, hang or crash: the run ends, names them, and can be mended."""

import ctypes
import pickle
import sys
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from study_helpers import assert_same_cases, cli, small_model, write_spec
from study_plugins import counting

import lyapdist as ld
from lyapdist.store.old_formats import split_message
from lyapdist.store.schema import Case
from lyapdist.study.task import Task
from lyapdist.study.worker import slot
from lyapdist.study.worker.packing import ModelFile

GRID = 'n_modes = [2, 3, 4]\nn_basis = 8\nstabilizer = "%s"'
REST = "[simulation]\nduration = 10\n[output]\nscores = %r\n[limits]\ncase_seconds = %d"


def test_an_old_message_gives_each_failure_whatever_its_words():
    message = "Raise n_basis. Scoring: The score a failed (ValueError: (x).). "
    message += "The score b_2 failed (one\ntwo). The score c failed (the score d failed (no).)."
    failures = {"a": "ValueError: (x).", "b_2": "one\ntwo", "c": "the score d failed (no)."}
    assert split_message(message) == ("Raise n_basis.", failures)
    assert split_message("Scoring: is mine") == ("Scoring: is mine", {})


def test_a_score_reads_the_whole_model_and_its_failure_may_say_anything(tmp_path, client):
    def probe(run):
        if run.states.shape[-1] == 3:
            raise ValueError("Scoring: The score other failed (no).")
        return run.model.spatial_modes[3, 1, 2] * run.model.metadata["speed"]

    modes = np.random.default_rng(0).random((16, 2, 5))
    model = replace(small_model(), spatial_modes=modes, metadata={"speed": 7})
    ld.save_model(model, tmp_path / "small.npz")
    ld.register_score("probe", probe)
    ld.register_score("other", lambda run: 1)
    spec = write_spec(tmp_path, GRID % "skew", REST % (["probe", "other"], 600))
    with pytest.warns(ld.LyapdistWarning) as said:
        results = ld.run_study(spec, client=client)
    np.testing.assert_array_equal(results.probe, np.array([7, np.nan, 7]) * modes[3, 1, 2])
    assert results.probe_failure[1] == "ValueError: Scoring: The score other failed (no)."
    assert (results.other_failure == "").all() and len(said) == 1


def test_failed_scores_are_counted_and_only_they_are_retried(tmp_path, client, capsys):
    ld.register_stabilizer(counting(log := tmp_path / "log"))
    ld.register_score("slip", lambda run: 6 / (run.states.shape[-1] - 2))
    ld.register_score("quits", lambda run: sys.exit("no data"))
    spec = write_spec(tmp_path, GRID % "counting", REST % (["slip", "quits"], 600))
    with pytest.warns(ld.LyapdistWarning, match="Failed scores"):
        results = ld.run_study(spec, client=client, progress=False)
    assert "the score slip: ZeroDivisionError" in capsys.readouterr().err
    np.testing.assert_array_equal(results.slip, [np.nan, 6, 3])
    said = cli("status", tmp_path / "study.zarr").output
    assert "slip in 1 of 3 cases" in said and "quits in 3 of 3 cases" in said

    ld.register_score("slip", lambda run: -1)
    write_spec(tmp_path, GRID % "counting", REST % (["slip"], 600))
    with pytest.warns(ld.LyapdistWarning, match="quits in 3 of 3"):
        mended = ld.run_study(spec, client=client, retry_failed=True)
    assert mended.slip.values.tolist() == [-1, 6, 3]
    assert "slip" not in cli("status", tmp_path / "study.zarr").output
    assert len(log.read_text().splitlines()) == 3


@pytest.mark.filterwarnings("ignore:Failed scores")
def test_a_failed_score_is_not_reused(tmp_path, client):
    ld.register_score("slip", lambda run: "none")
    spec = write_spec(tmp_path, GRID % "skew", REST % (["slip"], 600))
    assert ld.run_study(spec, tmp_path / "first.zarr", client).slip.isnull().all()
    ld.register_score("slip", lambda run: 5)
    spec.write_text(f'reuse = "first.zarr"\n{spec.read_text()}')
    assert ld.run_study(spec, client=client).slip.values.tolist() == [5, 5, 5]


@pytest.mark.slow
def test_a_score_that_hangs_or_crashes_costs_only_its_own_value(tmp_path, two_workers):
    def unsound(run):
        if run.states.shape[-1] == 2:  # the size of the warm-up's toy as well
            time.sleep(600)
        if run.states.shape[-1] == 3:
            ctypes.string_at(0)
        return 1

    ld.register_score("unsound", unsound)
    ld.register_score("later", lambda run: run.states.shape[-1])
    spec = write_spec(tmp_path, GRID % "skew", REST % (["unsound", "later"], 4))
    with pytest.warns(ld.LyapdistWarning, match="unsound in 2 of 3"):
        results = ld.run_study(spec, client=two_workers)
    np.testing.assert_array_equal(results.unsound, [np.nan, np.nan, 1])
    assert results.later.values.tolist() == [2, 3, 4] and results.tke_mean.notnull().all()
    hung, crashed, _ = results.message.values
    assert "unsound failed (it was stopped after 4 s" in hung and "signal 11" in crashed

    ld.register_score("unsound", lambda run: 1)
    mended = ld.run_study(spec, client=two_workers, retry_failed=True)
    assert_same_cases(mended, ld.run_study(spec, tmp_path / "clean.zarr", two_workers))


class SlowToLoad:
    def __reduce__(self):
        return time.sleep, (600,)


def test_a_module_that_never_finishes_loading_ends_the_run(monkeypatch):
    monkeypatch.setattr(slot, "IMPORT_SECONDS", 0.2)
    task = Task(Case("small", "newton", 2, 4, 0.0, 0), True)
    with closing(slot.Slot(pickle.dumps(SlowToLoad()), 0.1)) as one:
        with pytest.raises(ld.LyapdistError, match="still importing"):
            one.run(ModelFile("small", [b"unused"]), [task], 1)
        assert not one.is_running
