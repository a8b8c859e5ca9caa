import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr
from synthetic_results import synthetic

import lyapdist as ld
import lyapdist.analysis
from lyapdist.analysis.thresholds import fit_laws

STARTS = [(p, seed) for p in (0.0, 0.1) for seed in range(4)]


def outcomes(minimum):
    return minimum.outcome.values.ravel().tolist()


def test_identical_cases_count_once_in_the_share():
    def status(rows):
        return np.where((rows.perturbation == 0) | (rows.seed == 1), "converged", "stalled")

    results = synthetic(n_modes=[2], n_basis=[8], starts=STARTS, status=status)
    found = results.lyapdist.convergence().squeeze()
    exact = scipy.stats.binomtest(2, 5).proportion_ci()
    assert (found.converged, found.starts, found.share) == (2, 5, 0.4)
    np.testing.assert_allclose([found.share_low, found.share_high], exact)
    assert results.lyapdist.distinct().sizes["case"] == 5


def test_faults_are_not_counted_as_failures_to_converge():
    def status(rows):
        return np.where(rows.seed == 3, "timeout", "converged")

    results = synthetic(n_modes=[2], n_basis=[8], starts=STARTS, status=status)
    assert results.lyapdist.convergence("stabilizer").share.item() == 1


def test_thresholds_outside_the_grid_are_marked_and_not_measured():
    results = synthetic(n_modes=[2, 4, 8], n_basis=[6, 10, 14, 20])
    minimum = results.lyapdist.minimum_basis()
    assert minimum.dims == ("dataset", "stabilizer", "n_modes")
    assert outcomes(minimum) == ["at_smallest", "measured", "not_reached"]
    np.testing.assert_array_equal(minimum.squeeze(), [np.nan, 14, np.nan])
    np.testing.assert_array_equal(minimum.last_insufficient.squeeze(), [np.nan, 10, 20])
    fit = results.lyapdist.fit_laws().squeeze()
    assert (fit.measured, fit.unmeasured, bool(fit.ratio_low.isnull())) == (1, 2, True)


def test_a_far_centre_is_no_solution_unless_the_bound_allows_it():
    results = synthetic(n_modes=[2], center_ratio=lambda rows: 3 / rows.n_basis)
    assert results.lyapdist.minimum_basis().item() == 10
    assert results.lyapdist.minimum_basis(max_center_ratio=1).item() == 6


def test_xi_reaches_a_level_or_a_share_of_a_best_that_has_settled():
    def xi(rows):  # saturates for n = 2, and keeps rising for n = 3
        return np.minimum(rows.n_basis / 40, np.where(rows.n_modes == 2, 0.5, 1))

    accessor = synthetic(n_modes=[2, 3], xi=xi).lyapdist
    np.testing.assert_array_equal(accessor.minimum_basis("xi").squeeze(), [np.nan, 36])
    relative = accessor.minimum_basis("xi", share_of_best=0.9)
    assert outcomes(relative) == ["measured", "still_rising"]
    np.testing.assert_array_equal(relative.squeeze(), [18, np.nan])
    assert outcomes(synthetic(n_modes=[2], xi=np.nan).lyapdist.minimum_basis("xi")) == ["no_data"]
    with pytest.raises(ld.LyapdistError, match='criterion="xi"'):
        accessor.minimum_basis(level=0.9)


def test_statistics_need_every_score_for_half_of_the_starts():
    results = synthetic(
        n_modes=[2],
        starts=STARTS,
        tke_error=lambda rows: -5 / rows.n_basis,
        covariance_error=lambda rows: np.where((rows.seed == 3) | (rows.n_basis == 30), 0.1, 0.9),
        spectrum_error=0.1,
    )
    minimum = results.lyapdist.minimum_basis
    assert minimum("statistics").item() == 30
    assert minimum("statistics").holds_above.item() == 1 / 11
    assert minimum("statistics", share_of_starts=0).item() == 20
    assert minimum("statistics", tolerance={"tke_error": 0.5}).item() == 10


@pytest.mark.parametrize(
    ("law", "best", "expected"),
    [
        (lambda n: 3 * n, "ratio", {"ratio": 3, "exponent": 1}),
        (lambda n: n + 7, "offset", {"offset": 7}),
        (lambda n: 2 * n**2, "power", {"prefactor": 2, "exponent": 2}),
    ],
)
def test_the_fit_recovers_a_known_law(law, best, expected):
    results = synthetic(lambda _, n: law(n), n_basis=range(2, 130))
    fit = results.lyapdist.fit_laws().squeeze()
    assert fit.best_law == best
    assert {name: float(fit[name]) for name in expected} == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth", "law"),
    [
        ("ratio", 5, lambda n, noise: 5 * n * np.exp(0.15 * noise)),
        ("offset", 20, lambda n, noise: n + 20 + 4 * noise),
        ("exponent", 1.3, lambda n, noise: 3 * n**1.3 * np.exp(0.1 * noise)),
    ],
)
def test_the_intervals_cover_the_truth_about_95_times_in_100(name, truth, law):
    draw = np.random.default_rng(0)
    results = synthetic(
        lambda _, n: round(law(n, draw.standard_normal())),
        datasets=[f"draw{number}" for number in range(200)],
        n_modes=range(2, 13),
        n_basis=range(3, 111),
    )
    fits = results.lyapdist.fit_laws()
    coverage = float(((fits[f"{name}_low"] <= truth) & (truth <= fits[f"{name}_high"])).mean())
    print(f"coverage of {name}: {coverage:.1%}")
    assert 0.91 <= coverage <= 0.99  # 2.6 standard deviations of 200 draws on either side


def test_a_plain_array_of_thresholds_can_be_fitted_and_pooled():
    n = np.arange(2, 8)
    coordinates = {"dataset": ["a", "b"], "stabilizer": ["s"], "n_modes": n}
    fit = fit_laws(None, xr.DataArray([[2.0 * n], [8.0 * n]], coordinates), pool=True)
    assert fit.ratio.item() == pytest.approx(4)


def test_the_reynolds_trend_is_found_for_each_flow():
    reynolds = {"a_re100": 100, "a_re400": 400, "b_re100": 100, "b_re900": 900}
    results = synthetic(
        lambda name, n: n * (reynolds[name] ** 0.5 / 5 if name[0] == "a" else 3),
        datasets=list(reynolds),
        reynolds=lambda rows: rows.dataset.map(reynolds),
    )
    trend = results.lyapdist.reynolds_trend().exponent.squeeze()
    assert trend.to_series().to_dict() == pytest.approx({"a": 0.5, "b": 0}, abs=1e-9)


def test_inertia_skill_counts_each_size_once():
    results = synthetic(n_modes=[2], starts=STARTS, inertia_margin=lambda rows: rows.n_basis - 8)
    skill = results.lyapdist.inertia_skill().squeeze()
    assert [skill.hits, skill.correct_rejections, skill.false_alarms, skill.misses] == [33, 3, 0, 2]
    assert skill.accuracy == 36 / 38


def test_comparisons_pair_like_with_like():
    def error(rows):  # the size of the problem matters far more than the stabilizer
        return rows.n_modes + np.where(rows.stabilizer == "newton", -0.25, 0)

    results = synthetic(
        stabilizers=["newton", "oscillator"],
        n_basis=[12, 40],
        starts=STARTS,
        status=lambda rows: np.where(rows.stabilizer == "oscillator", "baseline", rows.status),
        spectrum_error=error,
        spectrum_error_floor=lambda rows: np.where(rows.n_modes == 8, 0.1, 1.0),
    )
    compared = results.lyapdist.compare(scores="spectrum_error").squeeze()
    newton = compared.sel(stabilizer="newton", rival="oscillator")
    assert (newton.pairs, newton.wins, newton.clear_wins) == (5 * (3 + 7), 1, 0.1)
    np.testing.assert_allclose([newton.difference_low, newton.difference_high], -0.25)
    assert compared.pairs.sel(stabilizer="oscillator", rival="noise_floor") == 7


def test_the_spread_is_scipys_principal_angles():
    results = synthetic(n_modes=[3], n_basis=[10], starts=[(0.1, seed) for seed in range(3)])
    bases = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 10, 3)))[0]
    padded = np.pad(bases, ((0, 0), (0, 5), (0, 2)), constant_values=np.nan)
    spread = results.assign(transform=(("case", "basis_mode", "mode"), padded)).lyapdist
    angles = [scipy.linalg.subspace_angles(bases[i], bases[i - 1]).max() for i in range(3)]
    found = spread.solution_spread().squeeze()
    np.testing.assert_allclose(found.largest_angle, np.degrees(np.median(angles)))
    np.testing.assert_allclose(found.widest_angle, np.degrees(max(angles)))


def test_the_grid_puts_each_case_at_its_stated_ratio():
    results = synthetic(n_modes=[3, 4], n_basis=[5, 6, 8], xi=lambda rows: rows.n_basis / 10)
    by_size = results.lyapdist.grid().xi.squeeze()
    np.testing.assert_array_equal(by_size, [[0.5, 0.6, 0.8]] * 2)
    stated = results.isel(case=[0, 1, 4]).assign_attrs(basis_ratios="[1.5, 2.0]").lyapdist.grid()
    np.testing.assert_array_equal(stated.xi.squeeze(), [[0.5, 0.6], [0.6, np.nan]])
    assert stated.status.sel(n_modes=4, basis_ratio=2).item() == ""


@pytest.mark.parametrize("truth", [2.2, 5, 9])
def test_a_coarse_grid_widens_the_interval_and_names_no_law(truth):
    results = synthetic(lambda _, n: truth * n, n_modes=[4, 6, 8, 10, 12], n_basis=range(5, 121))
    fit = results.sel(case=results.basis_ratio.isin([2, 10])).lyapdist.fit_laws().squeeze()
    assert fit.ratio_low < truth < fit.ratio_high
    assert fit.best_law == ""


def test_the_grid_keeps_rows_that_no_stated_ratio_covers():
    results = synthetic(n_modes=[2], n_basis=[4, 6]).assign_attrs(basis_ratios="[2.0]")
    assert results.lyapdist.grid().n_basis.values.tolist() == [4, 6]


def test_a_score_that_was_not_computed_is_not_said_to_fall_short():
    """No solve converges at n = 9, which says nothing of statistics unless the others have any."""
    for error, expected in [(np.nan, ["no_data"] * 2), (9, ["not_reached"] * 2)]:
        errors = dict.fromkeys(
            ["tke_error", "covariance_error", "spectrum_error"],
            lambda rows, error=error: np.where(rows.exists, error, np.nan),
        )
        results = synthetic(n_modes=[2, 9], n_basis=[10, 20], **errors)
        assert outcomes(results.lyapdist.minimum_basis("statistics")) == expected


def test_solutions_without_scores_are_not_said_to_fall_short():
    def error(rows):
        return np.where(rows.n_modes == 2, 0.1, np.nan)

    errors = dict.fromkeys(["tke_error", "covariance_error", "spectrum_error"], error)
    results = synthetic(n_modes=[2, 3], n_basis=[10, 20], **errors)
    assert outcomes(results.lyapdist.minimum_basis("statistics")) == ["at_smallest", "no_data"]
