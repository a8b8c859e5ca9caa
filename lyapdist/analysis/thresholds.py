"""The smallest N that suffices, whether the study measured it, and how it grows with n and Re."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.comparison import BREAKDOWNS
from lyapdist.analysis.existence import is_solution
from lyapdist.analysis.intervals import bootstrap_fit, bootstrap_mean, interval_names
from lyapdist.analysis.origins import flow_of
from lyapdist.analysis.selection import truth_of_rows
from lyapdist.analysis.table import (
    CELL,
    CURVE,
    along_case,
    case_table,
    choose,
    distinct,
    numeric_scores,
    plain_table,
    to_dataset,
)
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.store.sufficiency import RISING_WINDOW, Sufficiency
from lyapdist.validation import lower_case, real_number

CRITERIA = ("exists", "xi", "statistics")
TOLERANCES = {"tke_error": 0.25, "covariance_error": 0.5, "spectrum_error": 0.25}
# ξ is still rising if, near the largest N, doubling N adds more than this share to it.
RISING_GAIN = 0.01
_NAMES = {
    "minimum_basis": "smallest sufficient N",
    "outcome": "whether the study measured the threshold",
    "first_sufficient": "smallest N that was run and suffices",
    "last_insufficient": "the N that was run below that, or the largest if none suffices",
    "holds_above": "share of the N that were run, from the first sufficient one up, that suffice",
}
LAWS = {"ratio": "N = c·n", "offset": "N = n + c", "power": "N = a·n^b"}
_UNMEASURED = ("not_reached", "at_smallest", "still_rising")
_LAW_NAMES = {
    **interval_names("ratio", "c in N = c·n"),
    **interval_names("offset", "c in N = n + c"),
    **interval_names("prefactor", "a in N = a·n^b"),
    **interval_names("exponent", "b in N = a·n^b"),
    **{f"{law}_error": f"leave-one-out rms error of {text} in log N" for law, text in LAWS.items()},
    "best_law": "the law with the smallest leave-one-out error, if the grid is fine enough",
    "measured": "thresholds that were measured",
    "unmeasured": "thresholds that were left out, because the grid only bounds them",
}


def minimum_basis(
    results: xr.Dataset,
    criterion: str | xr.DataArray = "exists",
    *,
    max_center_ratio: float | None = None,
    level: float | None = None,
    share_of_best: float | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    share_of_starts: float | None = None,
) -> xr.DataArray:
    """Find the smallest N that suffices, for each dataset, stabilizer and n.

    Parameters
    ----------
    criterion : str, or (case,) DataArray of bool
        What a start must do. "exists": converge near the flow's mean. "xi": converge with a
        high ξ. "statistics": converge with small errors. Or any condition of your own, such as
        `ds.forecast_time > 2`, which is taken as it is.
    max_center_ratio
        The largest `center_ratio` that counts: 0.3 for "exists", and else no bound.
    level, share_of_best
        For "xi": the ξ to reach (0.9), or a share of the best ξ at that n.
    tolerance
        For "statistics": one limit for the errors of TKE, covariance and spectrum, or a limit
        for each variable that you name.
    share_of_starts
        The share of the starts that must pass: half for "statistics", and else any one.

    Returns
    -------
    (dataset, stabilizer, n_modes) DataArray
        N, or NaN unless the coordinate `outcome` is "measured". With "not_reached" no N
        sufficed, and with "at_smallest" the smallest did. With "still_rising" the criterion rests
        on a best ξ that gains over 1% when N doubles. "no_data" was not run, and "not_applicable"
        does not depend on N. The coordinates `last_insufficient` and `first_sufficient` bracket
        the threshold.
    """
    kind = "own"
    if isinstance(criterion, str):
        kind = choose("criterion", lower_case(criterion), CRITERIA)
    if tolerance is not None and kind != "statistics":
        raise LyapdistError('tolerance belongs to another criterion. Add criterion="statistics".')
    limits = _limits(results, tolerance) if kind == "statistics" else {}
    if share_of_starts is None:  # chaotic scores vary, so one lucky start is not enough for them
        share_of_starts = 0.5 if kind == "statistics" else 0.0
    arguments = (max_center_ratio, level, share_of_best, share_of_starts)
    rule = Sufficiency("xi" if kind == "xi" else "exists", *arguments)
    bound = rule.max_center_ratio if kind == "exists" else max_center_ratio

    used = ["xi", "center_ratio", "simulation_status", *limits]
    rows = distinct(case_table(results, used=used), CELL)
    curves = [rows[name] for name in CURVE]
    solved = is_solution(rows, bound)
    xi = rows.get("xi", pd.Series(np.nan, rows.index))
    passes = rule.passes(solved, xi, xi.where(solved).groupby(curves).transform("max"))
    scored = known = pd.Series(True, rows.index)
    if kind == "exists":
        text = "a solution exists"
    elif kind == "xi":
        scored = known = xi.notna()
        text = f"ξ ≥ {share_of_best:g} of its best" if rule.level is None else f"ξ ≥ {rule.level:g}"
    elif kind == "statistics":
        errors = rows[list(limits)].abs()
        passes = solved & (errors <= pd.Series(limits)).all(axis=1)
        scored = errors.notna().all(axis=1)
        known = scored | rows.get("simulation_status", passes).isin(BREAKDOWNS)
        text = ", ".join(f"|{score}| ≤ {limit:g}" for score, limit in limits.items())
    else:
        passes = truth_of_rows(along_case(results), criterion)[rows["_row"]]
        passes = passes & (bound is None or rows["center_ratio"] <= bound)
        name = getattr(criterion, "name", None)
        text = f"the condition on {name} holds" if name else "the condition holds"
    if bound is not None:
        text += f"{' with' if kind == 'exists' else ','} center_ratio ≤ {bound:g}"
    # Solves that all failed fall short only if the study has that score of their dataset.
    has_solution = solved.groupby(curves).transform("any")
    known = known | (~has_solution & scored.groupby(rows["dataset"]).transform("any"))
    facts = rows[[*CELL, "_rotates"]].assign(passes=passes, known=known, xi=xi.where(solved))
    return _thresholds(facts, rule, text)


def _thresholds(facts: pd.DataFrame, rule: Sufficiency, text: str) -> xr.DataArray:
    """From whether each distinct start `passes`, and whether that is `known`, and its `xi`."""
    cells = facts.groupby(CELL).agg(
        share=("passes", "mean"),
        xi=("xi", "max"),
        rotates=("_rotates", "any"),
        known=("known", "any"),
    )
    suffices = rule.suffices(cells["share"])
    is_reached = suffices.groupby(CURVE).cummax()
    sizes = cells.index.to_frame()["n_basis"]
    first = sizes.where(is_reached).groupby(CURVE).min()
    below = sizes.mask(is_reached).groupby(CURVE).max()
    rotates, known = (cells[name].groupby(CURVE).any() for name in ("rotates", "known"))
    outcomes = {  # the first that fits
        "not_applicable": ~rotates,
        "no_data": ~known,
        "not_reached": first.isna(),
        "still_rising": rule.share_of_best is not None and _is_rising(cells["xi"]),
        "at_smallest": below.isna(),
    }
    outcome = np.select(list(outcomes.values()), list(outcomes), "measured")
    curves = {
        "minimum_basis": first.where(outcome == "measured"),
        "outcome": outcome,
        "first_sufficient": first.where(rotates & known),
        "last_insufficient": below.where(rotates & known),
        "holds_above": suffices.astype(float).where(is_reached).groupby(CURVE).mean(),
    }
    found = to_dataset(pd.DataFrame(curves).reset_index(), CURVE, _NAMES)
    found["outcome"] = found["outcome"].where(found["outcome"] != "", "no_data")
    if rule.share_of_starts:
        text += f", for {rule.share_of_starts:.0%} of the starts"
    return found.set_coords(list(_NAMES)[1:])["minimum_basis"].assign_attrs(criterion=text)


def _limits(results: xr.Dataset, tolerance: float | Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(tolerance, Mapping):
        tolerance = TOLERANCES if tolerance is None else dict.fromkeys(TOLERANCES, tolerance)
    scores = numeric_scores(plain_table(results), list(tolerance))
    return {name: real_number(name, tolerance[name], 0) for name in scores}


def _is_rising(xi: pd.Series) -> np.ndarray:
    """Tell for each curve whether its best ξ still rises at its largest N."""
    found = []
    for _, curve in xi.fillna(0).groupby(CURVE):
        sizes = curve.index.get_level_values("n_basis")
        best = curve.cummax().to_numpy()
        earlier = max(np.searchsorted(sizes, RISING_WINDOW * sizes[-1], side="right") - 1, 0)
        doublings = np.log2(sizes[-1] / sizes[earlier])
        found.append(best[-1] - best[earlier] > RISING_GAIN * best[-1] * doublings)
    return np.array(found, bool)


def threshold_table(minimum: xr.DataArray) -> pd.DataFrame:
    """One row a threshold, with its N as `size`. Values without their marks count as exact."""
    if "n_modes" not in minimum.coords:
        raise LyapdistError("This needs a minimum_basis that still has its n_modes.")
    minimum = minimum.expand_dims([name for name in CURVE if name not in minimum.dims])
    points = minimum.rename("size").to_dataframe().reset_index()
    if "outcome" in points:
        return points
    return points.assign(
        outcome=np.where(points["size"].notna(), "measured", "no_data"),
        first_sufficient=points["size"],
        last_insufficient=points["size"] - 1,
    )


def _points(minimum: xr.DataArray) -> pd.DataFrame:
    """One row a threshold. Its N is at most `size`, and at least `least`."""
    points = threshold_table(minimum)
    points["least"] = points["last_insufficient"].where(points["size"].notna()) + 1
    return points[points["size"].notna() | points["outcome"].isin(_UNMEASURED)]


def _middle_and_slack(least: Any, most: Any) -> tuple[Any, Any]:
    return (most + least) / 2, (most - least) / 2


def fit_laws(
    results: xr.Dataset, minimum: xr.DataArray | None = None, pool: bool = False
) -> xr.Dataset:
    """Fit N = c·n, N = n + c and N = a·n^b to the measured thresholds.

    Parameters
    ----------
    minimum
        A result of `minimum_basis`. By default that of "exists".
    pool
        Fit all datasets together.

    Returns
    -------
    xarray.Dataset
        `ratio`, `offset`, `prefactor`, `exponent`, each law's error, the `best_law`, and the
        counts `measured` and `unmeasured`, over (dataset, stabilizer) or (stabilizer,).
    """
    minimum = minimum_basis(results) if minimum is None else minimum
    by = ["stabilizer"] if pool else ["dataset", "stabilizer"]
    fits = []
    for key, points in _points(minimum).groupby(by):
        measured = points.dropna(subset="size")
        # Datasets agree too closely at one n to count as independent, so each n is one point.
        logs = np.log(measured[["least", "size"]]).groupby(measured["n_modes"]).mean()
        fits.append(
            dict(zip(by, key, strict=True))
            | _fit(logs.index.to_numpy(float), *logs.to_numpy(float).T)
            | {"measured": len(measured), "unmeasured": len(points) - len(measured)}
        )
    criterion = minimum.attrs.get("criterion", "")
    return to_dataset(fits, by, _LAW_NAMES).assign_attrs(criterion=criterion)


def _fit(n: Array, log_least: Array, log_most: Array) -> dict[str, Any]:
    design = np.column_stack([np.ones(len(n)), np.log(n)])
    logs, slack = _middle_and_slack(log_least, log_most)
    log_prefactor, exponent = bootstrap_fit(design, logs, slack)
    extra_modes = _middle_and_slack(np.exp(log_least) - n, np.exp(log_most) - n)
    fit: dict[str, Any] = {
        **bootstrap_mean(logs - np.log(n), slack).exp().columns("ratio"),
        **bootstrap_mean(*extra_modes).columns("offset"),
        **log_prefactor.exp().columns("prefactor"),
        **exponent.columns("exponent"),
        "best_law": "",
    }
    if len(n) >= 4:
        misses = np.array([_left_out_misses(n, np.exp(logs), design, i) for i in range(len(n))])
        errors = dict(zip(LAWS, np.sqrt(np.mean(misses**2, axis=0)).round(9), strict=True))
        fit |= {f"{law}_error": error for law, error in errors.items()}
        if slack.mean() <= min(errors.values()):  # else the grid's own law is what fits
            fit["best_law"] = min(errors, key=errors.__getitem__)  # a tie goes to the simpler
    return fit


def _left_out_misses(n: Array, sizes: Array, design: Array, left_out: int) -> Array:
    """How far each law, fitted without one point, misses that point's log N."""
    kept = np.arange(len(n)) != left_out
    ratio = np.log(n[left_out]) + np.log(sizes / n)[kept].mean()
    offset = np.log(n[left_out] + (sizes - n)[kept].mean())
    power = design[left_out] @ np.linalg.lstsq(design[kept], np.log(sizes[kept]))[0]
    return np.array([ratio, offset, power]) - np.log(sizes[left_out])


def reynolds_trend(results: xr.Dataset, minimum: xr.DataArray | None = None) -> xr.Dataset:
    """Fit how the smallest N grows with the Reynolds number, at fixed n.

    `minimum` is as for `fit_laws`. The result is the `exponent` g in N ∝ Re^g, with its interval,
    over (flow, stabilizer).
    """
    minimum = minimum_basis(results) if minimum is None else minimum
    reynolds = plain_table(results).groupby("dataset")["reynolds"].first().to_dict()
    flows = {name: flow_of(results, name) for name in reynolds}
    points = _points(minimum)
    points = points.assign(
        flow=points["dataset"].map(flows), reynolds=points["dataset"].map(reynolds).astype(float)
    )
    points = points[(points["size"] > 0) & (points["reynolds"] > 0)]
    names = interval_names("exponent", "g in N ∝ Re^g at fixed n") | {
        "n_values": "values of n that were measured at two or more Reynolds numbers"
    }
    trends = []
    for (flow, stabilizer), family in points.groupby(["flow", "stabilizer"]):
        slopes = []
        slacks = []
        for _, same in family.groupby("n_modes"):
            if same["reynolds"].nunique() > 1:
                logs, slack = _middle_and_slack(np.log(same["least"]), np.log(same["size"]))
                weights = np.linalg.pinv(np.vander(np.log(same["reynolds"]), 2))[0]
                slopes.append(weights @ logs)
                slacks.append(np.abs(weights) @ slack)
        trends.append((flow, stabilizer, *bootstrap_mean(slopes, slacks), len(slopes)))
    return to_dataset(trends, ["flow", "stabilizer"], names)
