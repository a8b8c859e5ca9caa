"""`lyapdist rerun` tells rounding from a real difference."""

from dataclasses import replace

import numpy as np
import pytest
from study_helpers import cli, write_spec

import lyapdist as ld
from lyapdist.store.commit import Commit, read_commit
from lyapdist.study.rerun import compare, rerun_case


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    """One chaotic run."""
    grid = 'n_modes = 10\nn_basis = 100\nstabilizer = "max_xi"'
    rest = "[simulation]\nduration = 2000"
    spec = write_spec(tmp_path_factory.mktemp("rerun"), grid, rest, 'a = "bundled:kolmogorov_re40"')
    ld.run_study(spec, client=client, progress=False)
    return spec.with_suffix(".zarr")


def with_linear_term_times(monkeypatch, factor):
    read = Commit.read_model

    def changed(commit, dataset):
        model = read(commit, dataset)
        return replace(model, system=replace(model.system, linear=model.system.linear * factor))

    monkeypatch.setattr(Commit, "read_model", changed)


@pytest.mark.slow
def test_rounding_that_chaos_has_amplified_is_no_real_difference(store, monkeypatch):
    with_linear_term_times(monkeypatch, 1 + 4e-16)
    found = {one.name: one for one in rerun_case(read_commit(store), 0)[1]}
    assert found["covariance_error"].difference > 1e-4
    assert {one.verdict for one in found.values()} == {"identical", "rounding"}
    repeated = cli("rerun", store, 0)
    assert repeated.exit_code == 0 and "only by rounding" in repeated.output


@pytest.mark.slow
def test_a_small_real_change_shows_beside_the_chaos(store, monkeypatch):
    with_linear_term_times(monkeypatch, 1 + 1e-8)
    found = {one.name: one for one in rerun_case(read_commit(store), 0)[1]}
    assert found["centered_linear"].verdict == "real"
    assert found["centered_linear"].difference < found["covariance_error"].difference
    assert cli("rerun", store, 0).exit_code == 1


@pytest.mark.parametrize(
    ("stored", "repeated", "twins", "verdict"),
    [
        (np.nan, np.nan, [], "identical"),
        (1.0, 1 + 1e-14, [], "rounding"),
        (1.0, 1 + 1e-7, [], "real"),
        (np.float32([1]), np.float32([1 + 1e-7]), [], "rounding"),
        (1e-16, 3e-16, [2e-16, 4e-16], "rounding"),
        (2.0, 1.0, [1.01, 0.99], "real"),
        (np.nan, 1.0, [1.0, 2.0], "real"),
        (np.nan, 1.0, [1.0, np.nan], "rounding"),
        (np.array([1.0, 2.0, np.nan]), np.ones(1), [np.array([1.0, 2.0])], "rounding"),
        ("stalled", "converged", ["converged"], "real"),
        ("stalled", "converged", ["stalled"], "rounding"),
    ],
)
def test_each_kind_of_value_gets_its_verdict(stored, repeated, twins, verdict):
    assert compare("x", stored, repeated, twins).verdict == verdict
