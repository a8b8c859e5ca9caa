"""Paired comparisons, and thresholds of a user's own, on results that follow known laws."""

import numpy as np
import pytest
from synthetic_results import synthetic

import lyapdist as ld
import lyapdist.analysis

STARTS = [(p, seed) for p in (0.0, 0.1) for seed in range(2)]


def test_any_condition_along_case_gives_a_threshold():
    results = synthetic(forecast_time=lambda rows: rows.n_basis / rows.n_modes)
    some = results.lyapdist.select(n_modes=[3, 5]).isel(case=slice(None, None, -1))
    minimum = some.lyapdist.minimum_basis(results.forecast_time > 4)  # matched by case number
    assert minimum.squeeze().values.tolist() == [13, 21]
    with pytest.raises(ld.LyapdistError, match="true or false"):
        results.lyapdist.minimum_basis(results.forecast_time)
    with pytest.raises(ld.LyapdistError, match="does not cover"):
        results.lyapdist.minimum_basis(some.forecast_time > 4)


def test_the_irregular_sizes_of_a_search_give_the_full_grids_thresholds():
    full = synthetic(stabilizers=["newton", "paper"])
    distance = full.n_basis - 3 * full.n_modes
    near = distance.isin([-1, 0]) | (distance == 2 + (full.stabilizer == "paper") * full.n_modes)
    searched = full.lyapdist.select(near).lyapdist
    np.testing.assert_array_equal(searched.minimum_basis(), full.lyapdist.minimum_basis())
    assert searched.fit_laws().ratio.values == pytest.approx(3)


def test_compare_takes_assigned_variables_and_a_rival_that_ran_at_one_size():
    results = synthetic(
        stabilizers=["newton", "langevin_null"],
        n_modes=[2, 3, 4],
        n_basis=[12, 20],
        status=lambda rows: np.where(rows.stabilizer == "newton", "converged", "baseline"),
    )
    results = results.lyapdist.select((results.stabilizer == "newton") | (results.n_basis == 12))
    results["skill"] = (results.stabilizer == "newton") * 2.0 - results.n_modes
    for direction, wins in [((), 0), ("skill", 1)]:
        found = results.lyapdist.compare(scores="skill", higher_is_better=direction)
        found = found.sel(stabilizer="newton", rival="langevin_null").squeeze()
        assert (found.pairs, found.wins, float(found.difference)) == (6, wins, pytest.approx(2))


def test_two_sizes_are_compared_in_pairs_and_the_unpaired_are_counted():
    results = synthetic(
        lambda _, n: 2 * n if n < 8 else 30,
        starts=STARTS,
        tke_error=lambda rows: -100 * rows.n_modes - rows.seed * rows.perturbation + rows.n_basis,
    )
    change = results.lyapdist.compare_along("basis_ratio", 2, 5, "tke_error").squeeze()
    assert float(change.difference) == pytest.approx(-3 * np.mean(range(2, 8)))
    assert (change.pairs, change.groups, change.rises) == (6 * 3, 6, 0)
    assert (change.only_first, change.only_second) == (0, 3)
    needed = results.lyapdist.minimum_basis()
    change = results.lyapdist.compare_along("n_basis", needed, 40, "tke_error", by="n_modes")
    np.testing.assert_allclose(change.difference.squeeze(), needed.squeeze() - 40)


@pytest.mark.parametrize(
    ("axis", "values", "difference"),
    [
        ("dataset", ("a", "b"), 1),
        ("stabilizer", ("newton", "paper"), 10),
        ("n_modes", (2, 4), 200),
        ("perturbation", (0, 0.1), 1000),
    ],
)
def test_any_axis_can_be_compared(axis, values, difference):
    def score(rows):
        named = (rows.dataset == "b") + 10 * (rows.stabilizer == "paper")
        return named + 100 * rows.n_modes + 10_000 * rows.perturbation + rows.n_basis

    results = synthetic(
        datasets="ab", stabilizers=["newton", "paper"], n_basis=[30, 40], starts=STARTS, own=score
    )
    change = results.lyapdist.compare_along(axis, *values, "own", by=())
    assert change.difference.item() == pytest.approx(difference)


def test_an_option_can_be_compared(stores):
    results = ld.open_results(stores["larger"])
    change = results.lyapdist.compare_along("mu", 1, 3, "center_ratio").squeeze()
    low, high = (results.lyapdist.select(mu=mu).center_ratio.values for mu in (1, 3))
    assert (change.stabilizer, change.pairs) == ("max_xi", 2)
    assert float(change.difference) == pytest.approx(np.mean(high - low))


@pytest.mark.slow
def test_the_interval_of_a_change_covers_the_truth_about_95_times_in_100():
    draw = np.random.default_rng(0)
    results = synthetic(
        datasets=[f"draw{number}" for number in range(200)],
        n_basis=[30, 40],
        own=lambda rows: rows.n_modes + rows.n_basis / 10 + draw.standard_normal(len(rows)),
    )
    change = results.lyapdist.compare_along("n_basis", 30, 40, "own", by="dataset")
    coverage = float(((change.difference_low <= 1) & (change.difference_high >= 1)).mean())
    print(f"coverage of a change: {coverage:.1%}")
    assert 0.91 <= coverage <= 0.99


@pytest.mark.parametrize("ending", ["blew_up", "step_budget"])
def test_a_run_that_broke_down_loses(ending):
    def has_broken(rows):
        return (rows.stabilizer == "newton") & (rows.dataset != "a")

    results = synthetic(
        datasets="abc",
        stabilizers=["newton", "paper"],
        n_basis=[30],
        simulation_status=lambda rows: np.where(has_broken(rows), ending, "completed"),
        own=lambda rows: rows.stabilizer.map({"newton": 0.1, "paper": 0.5}).mask(has_broken(rows)),
        own_floor=0.1,
    )
    found = results.lyapdist.compare(["newton", "paper"], "own").squeeze("score")
    frail = found.sel(stabilizer="newton", rival="paper")
    sturdy = found.sel(stabilizer="paper", rival="newton")
    assert (frail.pairs, frail.contests, frail.breakdowns) == (7, 21, 14)
    assert frail.wins == frail.clear_wins == sturdy.clear_losses == 1 / 3
    assert sturdy.wins == frail.clear_losses == 2 / 3
    assert frail.difference_high == np.inf and sturdy.difference_low == -np.inf


@pytest.mark.parametrize(
    ("bound_at", "interval", "rises"),
    [([], (2, 2), 1), ([40], (2, np.inf), 1), ([30], (-np.inf, 2), 0)],
)
def test_a_lower_bound_is_not_averaged_as_a_measurement(bound_at, interval, rises):
    results = synthetic(
        n_basis=[30, 40],
        forecast_horizon=lambda rows: rows.n_basis / 5,
        forecast_horizon_is_lower_bound=lambda rows: rows.n_basis.isin(bound_at).astype(float),
    )
    change = results.lyapdist.compare_along("n_basis", 30, 40, "forecast_horizon").squeeze()
    np.testing.assert_allclose([change.difference_low, change.difference_high], interval)
    assert (change.rises, change.lower_bounds) == (rises, 7 * len(bound_at))
    assert change.first_is_lower_bound == (30 in bound_at)
    assert change.second_is_lower_bound == (40 in bound_at)
