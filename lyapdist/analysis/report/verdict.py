"""The report's opening: its warnings, its answer, and the table behind that."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis import comparison
from lyapdist.analysis.comparison import bound_mark, median_of, readings
from lyapdist.analysis.report.findings import SCORE_TITLES, Findings, entries, marked
from lyapdist.analysis.report.text import Cell, TextTable, listed, multiples
from lyapdist.analysis.table import CURVE
from lyapdist.analysis.thresholds import threshold_table
from lyapdist.store.schema import FAULTS, PAPER_RATIO, SOLVED

_QUALITY = ("xi", "covariance_error", "spectrum_error", "forecast_time", "forecast_horizon")
_COARSE = 1.25  # a threshold that is known no better than this factor is marked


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
        return f"Use {listed(uses)}."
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
        reach = _reach(threshold_table(minimum))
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
    if "forecast_horizon" in findings.scores or "forecast_time" in findings.scores:
        yield from _about_bounds(findings)


def _about_bounds(findings: Findings) -> Iterator[str]:
    table = findings.table
    score = "forecast_horizon" if "forecast_horizon" in findings.scores else "forecast_time"
    marks = table.get(bound_mark(score), pd.Series(np.nan, table.index))[table[score].notna()]
    title = SCORE_TITLES[score].lower()
    if bounds := int((marks == 1).sum()):
        yield (
            f"In {bounds:,} of {len(marks):,} cases the record or the run ended before the "
            f"forecasts had left the data, so the {title} is only a lower bound, shown as “≥”."
        )
    if marks.hasnans:
        yield (
            f"Some cases were stored without saying whether their {title} is only a lower bound. "
            "Run the study again to fill that in."
        )


def summary(findings: Findings) -> tuple[TextTable, TextTable]:
    """Two tables with a row for each dataset and stabilizer.

    The first has those that were tried with several N: the N needed, and what a larger one buys.
    The second has the median scores of the others.
    """
    scores = [name for name in _QUALITY if name in findings.scores]
    curves = threshold_table(findings.minima["exists"]).query("outcome != 'no_data'")
    largest = findings.table.groupby(CURVE)["n_basis"].max().rename("largest")
    curves = curves.join(largest, on=CURVE)
    gains = _gains(findings, curves, scores)
    thresholds = dict(list(curves.groupby(CURVE[:2])))
    marks = findings.table.columns.intersection([bound_mark(score) for score in scores])
    solves = findings.solves("status", "simulation_status", *scores, *marks)
    places = solves.groupby(CURVE[:2]).indices
    rows = []
    medians = []
    for key in product(findings.datasets, findings.stabilizers):
        if key not in places:
            continue
        dataset, name = key
        own = solves.iloc[places[key]]
        labels = [Cell(dataset), Cell(name, _blow_ups(own))]
        if key not in thresholds:
            medians.append([*labels, *(_median(own, score) for score in scores)])
            continue
        needs = [Cell("any N", tone="quiet", span=2)]
        if name in findings.needing:
            required = findings.datasets[dataset].required if name in findings.foretold else {}
            has_converged = (own["status"] == "converged").any()
            needs = [_predicted(required, thresholds[key]), _needed(thresholds[key], has_converged)]
        buys = [_sizes_compared(thresholds[key]), *(_gain(gains.get((*key, s))) for s in scores)]
        rows.append([*labels, *needs, *(buys if gains else [])])
    titles = [SCORE_TITLES[score] for score in scores]
    header = ["Dataset", "Stabilizer", "Predicted", "Found"]
    groups = [Cell("", span=2), Cell("N needed", span=2)]
    caption = (
        "“Found” is the smallest N that was tried and gave a stable model near the mean. Its range "
        "is over the values of n."
    )
    if gains:
        header += ["N", *titles]
        groups.append(Cell("What a larger N buys", span=1 + len(scores)))
        caption += (
            " The scores are medians over the same initial guesses, at that N and at the largest. "
            "A change is better or worse if its 95% interval over the values of n excludes 0."
        )
    others = TextTable("The median scores over all n.", [*header[:2], *titles], medians)
    return TextTable(caption, header, rows, groups), others


def _gains(
    findings: Findings, curves: pd.DataFrame, scores: list[str]
) -> dict[tuple[str, str, str], dict[str, Any]]:
    ends = curves[curves["first_sufficient"] < curves["largest"]].set_index(CURVE)
    if ends.empty or not scores:
        return {}
    sizes = (xr.DataArray.from_series(ends[name]) for name in ("first_sufficient", "largest"))
    found = comparison.changes_with_basis(findings.table, next(sizes), next(sizes), scores)
    return {(one["dataset"], one["stabilizer"], one["score"]): one for one in entries(found)}


def _median(solves: pd.DataFrame, score: str) -> Cell:
    return Cell(marked(median_of(readings(solves, score), "median"), "median"))


def _blow_ups(solves: pd.DataFrame) -> str:
    share = (solves["simulation_status"] == "blew_up").mean()
    if not share:
        return ""
    return f"{share:.0%} of its runs blew up" if share >= 0.01 else "a few of its runs blew up"


def _predicted(required: Mapping[int, int | None], curves: pd.DataFrame) -> Cell:
    sizes = {n: required[n] for n in curves["n_modes"] if n in required}
    beyond = [n for n, size in sizes.items() if size is None]
    note = f"too few modes for n = {listed(beyond)}" if beyond else ""
    return Cell(multiples(size / n for n, size in sizes.items() if size), note)


def _reach(curves: pd.DataFrame) -> str:
    """How far the N of curves that found nothing go: one number, or the multiple that all reach."""
    largest = curves["last_insufficient"].dropna()
    if largest.nunique() == 1:
        return f"{largest.iloc[0]:.0f}"
    return multiples([(largest / curves["n_modes"]).min()])


def _needed(curves: pd.DataFrame, has_converged: bool) -> Cell:
    n, outcome = curves["n_modes"], curves["outcome"]
    first, below = curves["first_sufficient"], curves["last_insufficient"]
    if first.isna().all():
        note = f"with N up to {_reach(curves)}"
        return Cell("none", f"only far from the mean, {note}" if has_converged else note, "worse")
    notes = []
    if (missed := outcome == "not_reached").any():
        notes.append(f"none for n = {listed(n[missed])}")
    if (at_smallest := (outcome == "at_smallest") & (first > n)).any():
        notes.append(
            "or less" if at_smallest.all() else f"or less for n = {listed(n[at_smallest])}"
        )
    least = (below + 1)[outcome == "measured"]
    if np.log(first / least).mean() > math.log(_COARSE):
        notes.append(f"or as low as {multiples([(least / n).min()])}: the grid is coarse")
    if (lapses := curves["holds_above"] < 0.5).any():
        notes.append(f"most larger N fail again for n = {listed(n[lapses])}")
    return Cell(multiples(first / n), "; ".join(notes))


def _sizes_compared(curves: pd.DataFrame) -> Cell:
    ends = curves[curves["first_sufficient"] < curves["largest"]]
    if ends.empty:
        return Cell("–")
    ratios = ((ends[name] / ends["n_modes"]).median() for name in ("first_sufficient", "largest"))
    return Cell(" → ".join(multiples([ratio]) for ratio in ratios))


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
