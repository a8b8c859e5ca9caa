"""The report's opening: its warnings, its answer, and the table behind that."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import pandas as pd
import xarray as xr

from lyapdist.analysis import comparison
from lyapdist.analysis.report.findings import SCORE_TITLES, Findings, entries
from lyapdist.analysis.report.tables import Cell, TextTable, listed, marked, multiples
from lyapdist.analysis.table import CURVE, distinct_solves
from lyapdist.analysis.thresholds import threshold_table
from lyapdist.errors import LyapdistError
from lyapdist.store.schema import FAULTS, PAPER_RATIO, SOLVED

_QUALITY = ("xi", "covariance_error", "spectrum_error", "forecast_time", "forecast_horizon")


def cautions(findings: Findings) -> list[tuple[str, str]]:
    """What to know before the answer, as (subject, warning). Datasets share a common warning."""
    subjects = defaultdict(list)
    for name, facts in findings.datasets.items():
        for warning in facts.warnings:
            subjects[warning].append(name)
    found = [(listed(names), warning) for warning, names in subjects.items()]
    stored = len(findings.all_rows)
    if stored < (planned := findings.results.attrs.get("planned_cases", stored)):
        found.append(("Unfinished", f"This rests on {stored:,} of its {planned:,} cases."))
    if faults := int(findings.all_rows["status"].isin(FAULTS).sum()):
        text = f"{faults:,} of {stored:,} cases raised an error, crashed or timed out"
        found.append(("Left out", f"{text}. Their messages are under “Why cases failed”."))
    return found


def answer(findings: Findings) -> str:
    """What the study found: the N that sufficed if it varied N, and else the model to use."""
    if findings.table.empty:
        start = "There are no results yet" if findings.all_rows.empty else "Every case failed"
        return f"{start}, so this study has no model to offer."
    if findings.needing:
        return _needed_basis(findings)
    choices = [one for one in entries(findings.choices.drop_dims("score")) if one["stabilizer"]]
    if choices:
        uses = (
            f"{one['stabilizer']} with n = {one['n_modes']} for {one['dataset']}" for one in choices
        )
        others = findings.datasets.keys() - {one["dataset"] for one in choices}
        none = f" No model can be recommended for {listed(sorted(others))}." if others else ""
        return f"Use {listed(uses)}.{none}"
    if findings.table["status"].isin(SOLVED).any():
        return f"No model can be recommended. {findings.choices['reason'].values[0]}"
    return f"No solve converged, so this study has no model to offer.{_prediction(findings)}"


def _prediction(findings: Findings) -> str:
    needed = multiples((findings.predicted / findings.predicted["n_modes"]).values.flat)
    return f" The predicted N is {needed}." if findings.predicted.count() else ""


def _needed_basis(findings: Findings) -> str:
    """Whether any stabilizer finds a solution by N = 10n, for each dataset and n."""
    table = findings.table
    minimum = findings.minima["exists"].sel(stabilizer=findings.needing)
    found = minimum["first_sufficient"].min("stabilizer")
    n = minimum["n_modes"]
    if found.isnull().all():
        largest = minimum["last_insufficient"]
        is_one_size = largest.min() == largest.max()
        reach = f"{largest.min():.0f}" if is_one_size else multiples([(largest / n).min().item()])
        hint = _prediction(findings)
        if (table["_converged"] & table["stabilizer"].isin(findings.needing)).any():
            return f"Every stable model lies far from the flow's mean, with N up to {reach}.{hint}"
        which = " for rotated modes" if table["_converged"].any() else ""
        return f"No solve{which} converged, with N up to {reach}.{hint}"
    rule = PAPER_RATIO * n
    tested = int((minimum["outcome"] != "no_data").any("stabilizer").sum())
    fewer = int((found < rule).sum())
    exactly = int((found == rule).sum())
    fails_at_rule = (minimum["last_insufficient"] >= rule).any("stabilizer")
    short = int((fails_at_rule & ~(found <= rule)).sum())
    scope = f"of the {tested} combinations of dataset and n" if tested > 1 else "of 1 combination"
    if 2 * fewer > tested:
        best = "With the best stabilizer, " if len(findings.needing) > 1 else ""
        where = ", where one was found" if int(found.count()) < tested else ""
        return (
            f"{best}N = {multiples((found / n).values.flat)} sufficed for a stable model near the "
            f"flow's mean{where}. The paper's N = 10n is more than a solution needs in {fewer} "
            f"{scope}."
        )
    if 2 * short > tested:
        return f"The paper's N = 10n was not enough to find a solution in {short} {scope}."
    return (
        f"This study does not settle the paper's N ≈ 10n. A solution was found below 10n in "
        f"{fewer} {scope}, first at 10n in {exactly}, and 10n was not enough in {short}."
    )


def remarks(findings: Findings) -> Iterator[str]:
    """What the table leaves unsaid about the quality of the models."""
    if bare := [name for name, facts in findings.datasets.items() if facts.lacks_coefficients]:
        yield (
            f"Covariances, spectra and forecasts were not scored for {listed(bare)}: that needs "
            "the data's coefficients over time. Add them with the option coefficients_file."
        )
    elif findings.table["status"].isin(SOLVED).any() and not findings.errors:
        yield "The long-time statistics were not scored: that needs an integration and data."
    table = findings.table
    for score in {"forecast_horizon", "forecast_time"}.intersection(findings.scores):
        marks = table.get(score + comparison.IS_BOUND)
        if marks is None or marks[table[score].notna()].hasnans:
            yield (
                "Some cases were stored without saying whether their forecast time or horizon is "
                "only a lower bound. Run the study again to fill that in."
            )


def summary(findings: Findings) -> TextTable:
    """A row for each dataset and stabilizer: what a larger N buys, or else the median scores."""
    scores = [name for name in _QUALITY if name in findings.scores]
    curves = threshold_table(findings.minima["exists"])
    largest = findings.table.groupby(CURVE)["n_basis"].max().rename("largest")
    curves = curves.join(largest, on=CURVE)
    ends = curves[curves["first_sufficient"] < curves["largest"]].set_index(CURVE)
    ends = ends[["first_sufficient", "largest"]]
    ratios = ends.div(ends.index.get_level_values("n_modes"), axis=0).groupby(CURVE[:2]).median()
    gains: dict[tuple[str, ...], dict[str, Any]] = {}
    with suppress(LyapdistError):  # no two cases differ in N alone
        first, second = (xr.DataArray.from_series(ends[name]) for name in ends)
        changes = comparison.compare_along(
            findings.results, "n_basis", first, second, scores, by=CURVE[:2]
        )
        gains = {(one["dataset"], one["stabilizer"], one["score"]): one for one in entries(changes)}
    solves = distinct_solves(findings.table, *comparison.read_with(scores))
    places = solves.groupby(CURVE[:2]).indices
    rows = []
    for key in product(findings.datasets, findings.stabilizers):
        if key not in places:
            continue
        own = solves.iloc[places[key]]
        if key in ratios.index:
            sizes = " → ".join(multiples([ratio]) for ratio in ratios.loc[key])
            cells = [_gain(gains.get((*key, score))) for score in scores]
        else:
            sizes = "all"
            cells = [_median(own, score) for score in scores]
        rows.append([key[0], Cell(key[1], _blow_ups(own)), sizes, *cells])
    return TextTable(
        "The median scores over all n. An arrow leads from the smallest N that gave a stable model "
        "near the mean to the largest that was tried, with the same initial guesses. A change is "
        "better or worse if its 95% interval over the values of n excludes 0.",
        ["Dataset", "Stabilizer", "N", *(SCORE_TITLES[score] for score in scores)],
        rows,
    )


def _median(solves: pd.DataFrame, score: str) -> Cell:
    median = comparison.median_of(comparison.readings(solves, score), "median")
    return Cell(marked(median, "median"))


def _blow_ups(solves: pd.DataFrame) -> str:
    share = (solves["simulation_status"] == "blew_up").mean()
    if not share:
        return ""
    return f"{share:.0%} of its runs blew up" if share >= 0.01 else "a few of its runs blew up"


def _gain(change: dict[str, Any] | None) -> Cell:
    if change is None or not change["pairs"] > 0:
        return Cell("–")
    text = f"{marked(change, 'first')} → {marked(change, 'second')}"
    lost = f", {change['only_first']:.0f} lost" if change["only_first"] else ""
    low, high = change["difference_low"], change["difference_high"]
    if not (low > 0 or high < 0):
        if math.isinf(low) or math.isinf(high):
            return Cell(text, f"the record is too short to tell{lost}")
        return Cell(text, ("too few n to tell" if math.isnan(low) else "within the scatter") + lost)
    if (low > 0) != (change["score"] in comparison.HIGHER_IS_BETTER):
        return Cell(text, f"worse{lost}", "worse")
    if lost:
        return Cell(text, f"better where both have a score{lost}")
    return Cell(text, "better", "better")
