"""Searches, judged by the full grid and by the analysis that reads it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study_helpers import assert_same_cases, small_model

import lyapdist as ld
from lyapdist.study.search import next_places


def run_search(start, verdicts):
    places, seen = [start], {}
    while places:
        assert not seen.keys() & set(places)
        seen |= {place: verdicts[place] for place in places}
        places = next_places(start, len(verdicts) - 1, seen)
    return seen


@given(st.integers(1, 300), st.integers(0, 300), st.integers(0, 299))
def test_a_sharp_threshold_is_found_exactly_in_few_steps(size, threshold, start):
    seen = run_search(start % size, [place >= threshold for place in range(size)])
    assert min((place for place in seen if seen[place]), default=size) == min(threshold, size)
    assert len(seen) <= 20


def test_a_lone_success_below_is_found_and_a_success_is_confirmed_above():
    verdicts = [mark == "#" for mark in ".....#..#.....#.################"]
    seen = run_search(16, verdicts)
    assert min(place for place in seen if seen[place]) == 5
    assert {17, 18} <= run_search(16, [place >= 16 for place in range(30)]).keys()


@pytest.fixture(scope="module")
def full(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("search")
    ld.save_model(small_model(40), folder / "small.npz")
    grid = {"n_modes": [2, 4, 6], "n_basis": range(2, 41), "perturbation": [0, 0.1]}
    grid |= {"stabilizer": "newton"}
    spec = {"datasets": {"a": folder / "small.npz"}, "grid": grid, "simulation": {"duration": 0}}
    return spec, ld.run_study(spec, folder / "full.zarr", client)


@pytest.mark.parametrize(
    "rule",
    [
        {"criterion": "exists"},
        {"criterion": "exists", "max_center_ratio": 0.1, "share_of_starts": 1},
        {"criterion": "xi", "level": 0.8},
        {"criterion": "xi", "share_of_best": 0.9},
    ],
    ids=str,
)
def test_a_search_finds_the_grids_threshold_from_few_of_its_rows(full, tmp_path, client, rule):
    spec, every = full
    reusing = {"search": rule, "reuse": every.attrs["store"]}  # which also spares the solves
    found = ld.run_study(spec | reusing, tmp_path / "found.zarr", client)
    assert found.sizes["case"] < 0.4 * every.sizes["case"]
    np.testing.assert_array_equal(
        found.lyapdist.minimum_basis(**rule).first_sufficient,
        every.lyapdist.minimum_basis(**rule).first_sufficient,
    )


@pytest.mark.slow
def test_the_cases_depend_on_results_alone_and_none_is_doubled(full, tmp_path, client, two_workers):
    spec, every = full
    ladder = {"search": False, "n_modes": [4, 5], "n_basis": [8, 9, 30], "perturbation": [0, 0.1]}
    ladder |= {"stabilizer": "newton"}
    searched = spec["grid"] | {"stabilizer": ["newton", "pod"], "seed": 0, "alpha": [0, 1]}
    both = spec | {"grid": [searched, ladder], "search": {}}
    computed = ld.run_study(both, tmp_path / "computed.zarr", two_workers)
    reusing = both | {"reuse": every.attrs["store"]}  # so results come at other moments
    again = ld.run_study(reusing, tmp_path / "again.zarr", client)
    assert_same_cases(computed, again)
    assert sorted(computed.n_basis[computed.stabilizer == "pod"].values) == [2, 2, 4, 4, 6, 6]
    assert sorted(computed.n_basis[computed.n_modes == 5].values) == [8, 8, 9, 9, 30, 30]

    (tmp_path / "again.zarr" / "xi" / "0").unlink()
    copying = both | {"reuse": tmp_path / "computed.zarr"}
    repaired = ld.run_study(copying, tmp_path / "again.zarr", repair=True)
    assert_same_cases(computed, repaired)
    assert ld.run_study(both, tmp_path / "again.zarr").sizes == repaired.sizes
