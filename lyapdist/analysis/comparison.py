"""Paired comparisons of stabilizers, and of two values of an axis.

A score may be only a lower bound, or be missing because its run broke down.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.intervals import Interval, bootstrap_mean, interval_names
from lyapdist.analysis.origins import flow_of
from lyapdist.analysis.selection import column_of, matches, with_stated_ratios
from lyapdist.analysis.table import (
    CELL,
    CURVE,
    NULL_MODELS,
    SOLVE,
    START,
    Names,
    case_table,
    choose,
    choose_each,
    distinct,
    distinct_solves,
    numeric_scores,
    plain_table,
    swept_options,
    to_dataset,
)
from lyapdist.errors import LyapdistError
from lyapdist.store.schema import SOLVED

NOISE_FLOOR = "noise_floor"
HIGHER_IS_BETTER = (
    *("xi", "energy_ratio", "bounded"),
    *("forecast_time", "forecast_horizon", "forecast_skill"),
)
FAMILY = ["dataset", "n_modes"]
_RIVAL_NAMES = {
    **interval_names("difference", "the stabilizer's score minus the rival's"),
    "error": "the stabilizer's median score",
    "rival_error": "the rival's median score",
    "error_is_lower_bound": "1 if that median is only a lower bound",
    "rival_error_is_lower_bound": "1 if the rival's is",
    "wins": "share of the contests in which the stabilizer is better",
    "clear_wins": "share of the contests in which it is better by more than the noise floor",
    "clear_losses": "share of the contests in which it is worse by more than the noise floor",
    "pairs": "distinct pairs in which both have a score",
    "contests": "those pairs, and the ones in which only one of the two runs broke down",
    "breakdowns": "contests in which the stabilizer's run blew up or ran out of steps",
    "rival_breakdowns": "contests in which the rival's run did",
    "lower_bounds": "pairs in which a score is only a lower bound",
}
_CHANGE_NAMES = {
    **interval_names("difference", "the score at the second value minus that at the first"),
    "first": "median score at the first value",
    "second": "median score at the second value",
    "first_is_lower_bound": "1 if the first median is only a lower bound",
    "second_is_lower_bound": "1 if the second is",
    "lower_bounds": "pairs in which a score is only a lower bound",
    "rises": "share of the pairs in which the score is higher at the second value",
    "pairs": "distinct pairs in which both have a score",
    "groups": "groups of pairs, which the interval counts as independent",
    "only_first": "pairs that were left out, because only the first has a score",
    "only_second": "pairs that were left out, because only the second has a score",
}
IS_BOUND = "_is_lower_bound"  # ends the name of a variable that marks a score as such
BREAKDOWNS = ("blew_up", "step_budget")


def _pair(first: pd.DataFrame, second: pd.DataFrame, on: list[str]) -> pd.DataFrame:
    """The distinct pairs of solves that agree in `on`, with their `_first` and `_second` places."""
    on = list(dict.fromkeys(on))
    keys = [
        rows[list(dict.fromkeys([*on, *CURVE, *SOLVE]))].assign(**{side: np.arange(len(rows))})
        for rows, side in [(first, "_first"), (second, "_second")]
    ]
    pairs = keys[0].merge(keys[1], on=on, suffixes=("", " second"))
    return distinct(pairs, [name for name in pairs if name.endswith(" second")])


def _pair_stabilizers(own: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """One that keeps the POD modes has one answer for every N and start, wherever it was run."""
    both_rotate = own["_rotates"].any() and theirs["_rotates"].any()
    return _pair(own, theirs, [*FAMILY, *(SOLVE if both_rotate else [])])


def _mean_difference(gap: pd.DataFrame, groups: pd.DataFrame) -> dict[str, float]:
    """Pairs of one group are near copies of each other, so each group is one point.

    `gap` is what `gaps` gives. The interval is open on a side where some group's median is.
    """
    medians = gap.groupby([groups[name].to_numpy() for name in groups]).median()
    measured = medians["value"].dropna()
    found = bootstrap_mean(measured)

    def interval(end: str) -> Interval:
        points = medians[end].dropna()
        if np.isinf(points).any():
            return Interval(np.nan, -np.inf, np.inf)
        return found if points.equals(measured) else bootstrap_mean(points)

    if len(measured):
        found = Interval(found.value, interval("least").low, interval("most").high)
    return found.columns("difference") | {"groups": len(measured)}


def compare(
    table: pd.DataFrame,
    rivals: Names | None = None,
    scores: Names = ("tke_error", "covariance_error", "spectrum_error"),
    *,
    higher_is_better: Names = (),
) -> xr.Dataset:
    """Compare each stabilizer with its rivals, on the same dataset, n, N and start.

    Parameters
    ----------
    rivals
        Stabilizers, or "noise_floor". By default the floor and the study's null models.
    scores
        Any numbers along `case`, also ones that you assigned. A name that ends in `_error` is
        compared without its sign, and the floor of `x` is the variable `x_floor`.
    higher_is_better
        Your own scores in which the higher value wins. ξ and the forecast times are known.

    Returns
    -------
    xarray.Dataset
        Over (stabilizer, rival, score): the `difference`, the medians `error` and
        `rival_error`, the shares `wins`, `clear_wins` and `clear_losses`, and the `pairs`.
        The shares are of the `contests`, which include the `breakdowns`: a run that blew up
        loses. `lower_bounds` counts the pairs in which a score is only a lower bound.
    """
    if rivals is None:
        nulls = table.loc[table["_method"].isin(NULL_MODELS), "stabilizer"].unique()
        rivals = [*nulls, NOISE_FLOOR]
    rivals = choose_each("rival", rivals, [*table["stabilizer"].unique(), NOISE_FLOOR])
    scores = numeric_scores(table, scores)
    rising = {*HIGHER_IS_BETTER, *choose_each("score", higher_is_better, scores)}
    solves = distinct_solves(table, "_rotates", *read_with(scores))
    places = solves.groupby("stabilizer").indices
    found = []
    for name in places:
        own = solves.iloc[places[name]]
        for rival in (one for one in rivals if one != name):
            if rival == NOISE_FLOOR:
                each = np.arange(len(own))
                pairs = own[FAMILY].assign(_first=each, _second=each)
            else:
                theirs = solves.iloc[places[rival]]
                pairs = _pair_stabilizers(own, theirs)
            for score in scores:
                mine = readings(own, score, pairs["_first"])
                floor = readings(own, f"{score}_floor", pairs["_first"]).assign(broke_down=False)
                other = floor if rival == NOISE_FLOOR else readings(theirs, score, pairs["_second"])
                contest = _contest(mine, other, floor["value"], score in rising, pairs[FAMILY])
                found.append({"stabilizer": name, "rival": rival, "score": score} | contest)
    return to_dataset(found, ["stabilizer", "rival", "score"], _RIVAL_NAMES)


def _contest(
    own: pd.DataFrame, theirs: pd.DataFrame, floor: pd.Series, rising: bool, groups: pd.DataFrame
) -> dict[str, float]:
    """A run that broke down loses to one that did not. Only a certain lead counts as a win."""
    gap = gaps(own, theirs)
    both = gap["value"].notna()
    own_broke = own["broke_down"] & ~theirs["broke_down"] & theirs["value"].notna()
    rival_broke = theirs["broke_down"] & ~own["broke_down"] & own["value"].notna()
    contested = both | own_broke | rival_broke
    if not contested.any():
        return {"pairs": 0, "contests": 0}
    # Some scores outlive a breakdown, and are compared as they are. The others have no limit.
    lost, won = own_broke & ~both, rival_broke & ~both
    least_lead = gap["least"] if rising else -gap["most"]
    most_lead = gap["most"] if rising else -gap["least"]
    gap.loc[won if rising else lost, "most"] = np.inf
    gap.loc[lost if rising else won, "least"] = -np.inf

    def share(holds: pd.Series) -> float:
        return holds[contested].mean()

    has_floor = floor[contested].notna().any()
    return {
        **_mean_difference(gap, groups),
        **median_of(own[both], "error"),
        **median_of(theirs[both], "rival_error"),
        "wins": share(won | (least_lead > 0)),
        "clear_wins": share(won | (least_lead > floor)) if has_floor else np.nan,
        "clear_losses": share(lost | (most_lead < -floor)) if has_floor else np.nan,
        "pairs": both.sum(),
        "contests": contested.sum(),
        "breakdowns": own_broke.sum(),
        "rival_breakdowns": rival_broke.sum(),
        "lower_bounds": (own["is_bound"] | theirs["is_bound"])[both].sum(),
    }


def compare_along(
    results: xr.Dataset,
    axis: str,
    first: float | str | xr.DataArray,
    second: float | str | xr.DataArray,
    scores: Names = ("xi", "covariance_error", "spectrum_error", "forecast_time"),
    *,
    by: Names = "stabilizer",
    over: Names = ("dataset", "n_modes"),
    max_center_ratio: float | None = None,
) -> xr.Dataset:
    """Measure what changes between two values of an axis, with all else the same.

    `compare_along("basis_ratio", 2, 10)` says what N = 10n buys over N = 2n.

    Parameters
    ----------
    axis
        "n_basis", "basis_ratio", any other axis or swept option, "reynolds", or "store".
    first, second
        The two values. For "n_basis" either may be an array of N over dataset, stabilizer and
        n_modes, such as `minimum_basis` gives.
    scores
        Any numbers along `case`. A name that ends in `_error` is compared without its sign.
    by
        The variables that become dimensions. "flow" groups the datasets of one flow.
    over
        Pairs that agree in these variables form a group, which counts as one point. With
        "dataset", the interval covers the scatter between datasets.
    max_center_ratio
        If given, a solution whose `center_ratio` is larger has no score.

    Returns
    -------
    xarray.Dataset
        Over (*by, score). `difference` is second minus first: the mean over the `groups` of
        their median. `first` and `second` are medians over the `pairs`, and `rises` is the
        share of pairs that go up. `only_first` and `only_second` count the pairs that were
        left out because one side has no score. `lower_bounds` is as for `compare`.
    """
    plain = plain_table(results)
    axis = column_of(plain, axis)
    axes = [*CELL, *START, "basis_ratio", "reynolds", "store", *swept_options(results, plain)]
    if axis not in axes:
        raise LyapdistError(f"{axis} is no axis of these results. Choose from: {', '.join(axes)}.")
    scores = numeric_scores(plain, scores)
    by, over = (choose_each("variable", names, [*plain, "flow"]) for names in (by, over))
    used = [axis, *by, *over, *read_with(scores), "center_ratio", "flow"]
    table = case_table(results, ["store_settings" if axis == "store" else axis], used)
    if "flow" not in table:
        flows = {name: flow_of(results, name) for name in table["dataset"].unique()}
        table["flow"] = table["dataset"].map(flows)
    if max_center_ratio is not None:
        table["status"] = table["status"].where(~(table["center_ratio"] > max_center_ratio), "far")
    varied = {"basis_ratio": "n_basis", "reynolds": "dataset"}.get(axis, axis)
    shared = [name for name in (*CELL, *START) if name != varied]
    if axis == "reynolds":
        shared.append("flow")
    if axis == "n_modes" and (stated := with_stated_ratios(results, table)) is not None:
        table = stated
        shared[shared.index("n_basis")] = "basis_ratio"
    before, after = (_side(table, axis, value) for value in (first, second))
    if axis == "stabilizer":
        before, after = distinct(before), distinct(after)
        choose("stabilizer label", None, after["stabilizer"])  # or their options would be pooled
        pairs = _pair_stabilizers(before, after)
    else:
        pairs = _pair(before, after, shared)
    if pairs.empty:
        raise LyapdistError(
            f"No two cases differ in {axis} alone, at these values. Choose values that were run "
            "with the same other axes."
        )
    return _changes(before, after, pairs, scores, by, over)


def _side(table: pd.DataFrame, axis: str, value: Any) -> pd.DataFrame:
    """The rows at one value. An N may differ with the dataset, the stabilizer and n."""
    if isinstance(value, xr.DataArray) and value.ndim:
        if axis != "n_basis" or not set(value.dims) <= set(CURVE):
            raise LyapdistError("Only n_basis takes an array, such as minimum_basis gives.")
        sizes = value.reset_coords(drop=True).to_series().dropna().astype(int)
        return table.merge(sizes.rename("n_basis").reset_index())
    if np.ndim(value) or isinstance(value, slice):
        raise LyapdistError(f"{axis} has several values on one side. Give one on each.")
    return table[matches(table, axis, value)]


def _changes(
    first: pd.DataFrame,
    second: pd.DataFrame,
    pairs: pd.DataFrame,
    scores: list[str],
    by: list[str],
    over: list[str],
) -> xr.Dataset:
    keys = first[list(dict.fromkeys([*by, *over]))].iloc[pairs["_first"]].reset_index(drop=True)
    groups = [(key, rows.index) for key, rows in keys.groupby(by)] if by else [((), keys.index)]
    found = []
    for score in scores:
        before = readings(first, score, pairs["_first"])
        after = readings(second, score, pairs["_second"])
        gap = gaps(after, before)
        is_bound = before["is_bound"] | after["is_bound"]
        for key, at in groups:
            both = at[gap.loc[at, "value"].notna()]
            found.append(
                {
                    **dict(zip(by, key, strict=True)),
                    "score": score,
                    **_mean_difference(gap.loc[at], keys.loc[at, over]),
                    **median_of(before.loc[both], "first"),
                    **median_of(after.loc[both], "second"),
                    "lower_bounds": is_bound[both].sum(),
                    "rises": (gap.loc[both, "least"] > 0).mean(),
                    "pairs": len(both),
                    "only_first": before.loc[at, "value"].count() - len(both),
                    "only_second": after.loc[at, "value"].count() - len(both),
                }
            )
    return to_dataset(found, [*by, "score"], _CHANGE_NAMES)


def read_with(scores: Iterable[str]) -> list[str]:
    """The variables that comparing these scores reads, where they exist."""
    own = (score + suffix for score in scores for suffix in ("", "_floor", IS_BOUND))
    return ["status", "simulation_status", *own]


def readings(rows: pd.DataFrame, score: str, places: pd.Series | None = None) -> pd.DataFrame:
    """The `value` of a score in the rows at `places`, with `is_bound` and `broke_down`.

    An error loses its sign, and a solve that failed has no value.
    """
    missing = pd.Series(np.nan, rows.index)
    value = rows.get(score, missing).astype(float).where(rows["status"].isin(SOLVED))
    found = pd.DataFrame(
        {
            "value": value.abs() if score.endswith("_error") else value,
            "is_bound": (rows.get(score + IS_BOUND, missing) == 1) & value.notna(),
            "broke_down": rows.get("simulation_status", missing).isin(BREAKDOWNS),
        }
    )
    return found if places is None else found.iloc[np.asarray(places)].reset_index(drop=True)


def gaps(minuend: pd.DataFrame, subtrahend: pd.DataFrame) -> pd.DataFrame:
    """The `value` of the difference of two readings, and the `least` and `most` that it can be."""
    gap = minuend["value"] - subtrahend["value"]
    return pd.DataFrame(
        {
            "value": gap,
            "least": gap.mask(subtrahend["is_bound"] & gap.notna(), -np.inf),
            "most": gap.mask(minuend["is_bound"] & gap.notna(), np.inf),
        }
    )


def median_of(some: pd.DataFrame, name: str) -> dict[str, float]:
    """The median of some readings as `name`, and its mark: whether raising a bound can raise it."""
    median = some["value"].median()
    highest = some["value"].mask(some["is_bound"], np.inf).median()
    return {name: median, name + IS_BOUND: float(highest > median)}
