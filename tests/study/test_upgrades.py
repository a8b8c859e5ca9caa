"""Stores of earlier releases, and stabilizers that change under a store."""

import itertools
import json
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stalls import Killed, killed_after
from study_helpers import cli, small_model, write_spec

import lyapdist as ld
from lyapdist.methods import get_stabilizer
from lyapdist.store.commit import read_commit
from lyapdist.store.reader import read_failures, read_messages
from lyapdist.store.schema import SCHEMA_VERSION
from lyapdist.store.writer import StoreWriter
from lyapdist.study.recording import manifest

RELEASED = Path(__file__).parents[1] / "store" / "released"
SLIP = "ZeroDivisionError: division by zero"


@pytest.mark.parametrize("archive", ["format1", "format2"])
def test_a_store_of_each_released_format_opens_whole_and_grows(archive, tmp_path, client):
    shutil.unpack_archive(RELEASED / f"{archive}.zip", tmp_path)
    store, spec = tmp_path / "study.zarr", tmp_path / "study.toml"
    assert cli("status", store, "--verify").exit_code == 0
    old = ld.open_results(store).compute()
    assert old.status.values.tolist() == ["baseline", "converged"]
    assert old.lyapdist.reduced_model(1).certificate()["symmetric_norm"] == 0
    assert cli("report", store).exit_code == 0
    spec.write_text(spec.read_text().replace("n_modes = 2", "n_modes = [2, 3]"))
    grown = ld.run_study(spec, client=client)
    assert grown.sizes["case"] == 5  # pod has a new version, so its first case is there twice
    for name in ("seconds", "xi", "covariance_error"):
        np.testing.assert_array_equal(grown[name][:2], old[name])
    assert np.isfinite(grown.third_moment_error_floor).all()  # which format 1 did not have
    assert grown.attrs["schema_version"] == SCHEMA_VERSION


def test_the_first_releases_scores_are_corrected_only_where_the_data_has_gaps(tmp_path, client):
    model, kept = small_model(), np.r_[:180, 220:400]
    cut = replace(model, coefficients=model.coefficients[kept], times=model.times[kept])
    ld.save_model(cut, tmp_path / "cut.npz")
    datasets = 'cut = "cut.npz"\nsmall = "small.npz"'
    spec = write_spec(tmp_path, "n_modes = 2\nn_basis = 8", "", datasets)
    right = ld.run_study(spec, client=client).swap_dims(case="dataset")
    spoilt = ["spectrum_error", "spectrum_error_floor", "forecast_time"]
    with StoreWriter(tmp_path / "study.zarr") as writer:
        rows = dict.fromkeys(spoilt, np.full(2, 9.0)) | {"score_set": np.zeros(2, int)}
        writer.amend(np.arange(2), rows, last=["score_set"])
    mended = ld.run_study(spec, client=client).swap_dims(case="dataset")
    for name in spoilt:
        assert mended[name].sel(dataset="cut") == right[name].sel(dataset="cut")
        assert mended[name].sel(dataset="small") == 9


@pytest.fixture
def fitted(tmp_path):
    """A store of format 2: newton at n = 2 and 3, where a score failed, pod and langevin."""
    shutil.unpack_archive(RELEASED / "format2_fitted.zip", tmp_path)
    ld.register_score("slip", lambda run: 6 / (run.states.shape[-1] - 3))
    return tmp_path / "study.zarr"


@pytest.mark.filterwarnings("ignore:Failed scores")
def test_changed_defaults_add_rows_and_relabel_none(fitted, client):
    old = ld.open_results(fitted).compute()
    assert old.slip_failure.values.tolist() == ["", SLIP, "", ""]
    assert f"slip failed ({SLIP})" in old.message.values[1]
    assert f"The first is case 1: {SLIP}" in cli("status", fitted, "--verify").output
    assert old.lyapdist.reduced_model(3).noise.any() and cli("report", fitted).exit_code == 0

    grown = ld.run_study(fitted.with_suffix(".toml"), client=client)
    assert grown.stabilizer.values.tolist()[:4] == ["newton", "newton", "pod", "langevin"]
    assert sorted(grown.stabilizer.values[4:]) == ["langevin", "max_xi", "max_xi", "pod"]
    for name in ("memory", "message", "slip", "slip_failure", "xi", "covariance_error", "seconds"):
        np.testing.assert_array_equal(grown[name][:4], old[name])
    langevin = grown.sel(case=grown.stabilizer == "langevin")
    assert langevin.stabilizer_version.values.tolist() == [1, get_stabilizer("langevin").version]
    assert "stabilizer_version" in grown.lyapdist.grid().dims
    assert "langevin (version 1)" in cli("status", fitted).output
    assert cli("report", fitted).exit_code == 0
    assert "Version 1 of pod" in cli("rerun", fitted, 2).output
    assert xr.open_zarr(fitted).message.values[1] == ""

    ld.register_score("slip", lambda run: 5)
    mended = ld.run_study(fitted.with_suffix(".toml"), client=client, retry_failed=True)
    assert mended.sizes["case"] == 8 and mended.slip.values.tolist()[:4] == [-6, 5, -6, -6]
    assert (mended.slip_failure == "").all()


def test_an_upgrade_that_is_killed_at_any_step_loses_no_failure(fitted):
    rows = np.arange(4)
    messages = read_messages(read_commit(fitted), rows).tolist()
    for renames in itertools.count():
        with StoreWriter(fitted) as writer, killed_after(renames), suppress(Killed):
            writer._write_loose = lambda _: None  # which only lengthens the test
            manifest._upgrade_failures(writer)
            break
        commit = read_commit(fitted)
        assert read_failures(commit, rows)["slip"].tolist() == ["", SLIP, "", ""]
        assert read_messages(commit, rows).tolist() == messages
    assert renames >= 3 and xr.open_zarr(fitted).slip_failure.values[1] == SLIP


def test_a_store_with_two_versions_is_repaired_and_reused(tmp_path, client):
    def register(version, options):
        def solve(problem):
            return ld.Solution(problem.start * (-1) ** version, status="baseline")

        ld.register_stabilizer("own", solve, version=version, options=options)

    spec, store = (
        write_spec(tmp_path, 'n_modes = 2\nn_basis = 4\nstabilizer = "own"'),
        tmp_path / "study.zarr",
    )
    register(1, {})
    ld.run_study(spec, client=client)
    register(1, {"gain": 1.0})
    assert ld.run_study(spec, client=client).sizes["case"] == 1
    register(1, {"gain": 2.0})  # the first row, which is older than the option, had a gain of 1
    assert ld.run_study(spec, client=client).gain.fillna(1).values.tolist() == [1, 2]
    register(2, {"gain": 2.0})
    results = ld.run_study(spec, client=client)
    assert results.stabilizer_version.values.tolist() == [1, 1, 2]
    assert json.loads(results.attrs["stabilizers"])["own"]["options"] == {"gain": 1}

    reusing = tmp_path / "reusing.toml"
    reusing.write_text(f'reuse = "study.zarr"\n{spec.read_text()}')
    assert ld.run_study(reusing, client=client).reused_case.values.tolist() == [2]
    (store / "xi" / "0").unlink()
    with pytest.warns(ld.LyapdistWarning, match="Failed cases: 2"):
        repaired = ld.run_study(spec, client=client, repair=True)
    assert repaired.status.values.tolist() == ["damaged", "damaged", "baseline"]
    assert repaired.stabilizer_version.values.tolist() == [1, 1, 2]
