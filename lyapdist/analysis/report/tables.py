"""The report's tables and phrases, which the template escapes, and why solves and runs failed."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from lyapdist.analysis import comparison
from lyapdist.analysis.comparison import IS_BOUND
from lyapdist.analysis.origins import record
from lyapdist.analysis.report.findings import SCORE_TITLES, Findings, entries
from lyapdist.analysis.table import NULL_MODELS, distinct_solves, method_of
from lyapdist.analysis.thresholds import TOLERANCES, threshold_table
from lyapdist.galerkin.inertia import BasisBound
from lyapdist.galerkin.model import FAR_CENTER
from lyapdist.store.schema import FAULTS, SOLVED
from lyapdist.store.sufficiency import XI_LEVEL

_MOST_ROWS = 200
_MOST_LISTED = 6
Tone = Literal["", "better", "worse", "quiet"]
_GOALS = {
    "exists": f"For a stable model near the mean, with center_ratio ≤ {FAR_CENTER:g}.",
    "xi": f"For modes that stay close to POD, with ξ ≥ {XI_LEVEL:g}.",
    "statistics": (
        "For good long-time statistics from half of the starts: the mean TKE within "
        "{tke_error:.0%}, a covariance error up to {covariance_error:g}, and a spectrum error up "
        "to {spectrum_error:g}.".format(**TOLERANCES)
    ),
}
_MOST_MESSAGES = 20
_MEANINGS = {
    "Too few modes": "The inertia margin is negative, so the solve fails or ends far from the "
    "mean. Raise N to the predicted value, or lower n.",
    "Odd n": "The paper's own solver needs an even n. Use newton or max_xi.",
    "Far from the mean": "The model is stable, but its statistics are usually poor. Use max_xi, "
    "which keeps the centre near the mean, or raise N.",
    "Out of iterations": "The solver had not converged at its limit. Raise max_iterations or N.",
    "The solver got stuck": "No step brought it nearer to a solution, although one may exist. Try "
    "another stabilizer, perturbed starts or a larger N.",
    "No balance": "No value of the tuned parameter matched the data's mean TKE. Try another n or "
    "stabilizer.",
    "No certificate": "No trapping region was found, although there may be one. Raise N.",
    "The run blew up": "Its TKE passed 1,000 times the data's. Plain POD models often do: it is "
    "what the stabilizers are for.",
    "The run was cut short": "It used up its budget of steps, so the model is very stiff or fast. "
    "Raise max_steps under [simulation].",
}


@dataclass(frozen=True)
class Cell:
    """`note` stands in small print under `text`."""

    text: str
    note: str = ""
    tone: Tone = ""


Row = Sequence[str | Cell]


class TextTable:
    """A table of plain text and cells, cut short if it is long."""

    def __init__(self, caption: str, header: Sequence[str], rows: Sequence[Row]) -> None:
        if len(rows) > _MOST_ROWS:
            caption += f" These are the first {_MOST_ROWS} of {len(rows):,} rows."
        self.caption = caption
        self.header = header
        self.rows = [
            [Cell(cell) if isinstance(cell, str) else cell for cell in row]
            for row in rows[:_MOST_ROWS]
        ]


def listed(items: Iterable[object]) -> str:
    """Such as "a, b and c", cut short if there are many."""
    words = [str(item) for item in items]
    if len(words) > _MOST_LISTED:
        words[_MOST_LISTED - 1 :] = [f"{len(words) - _MOST_LISTED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def multiples(ratios: Iterable[float]) -> str:
    """The range of some N/n, such as "2n to 2.5n"."""
    values = [ratio for ratio in ratios if not math.isnan(ratio)]
    ends = [min(values), max(values)] if values else []
    return " to ".join(dict.fromkeys(f"{round(end, 1):g}n" for end in ends)) or "–"


def number(value: float) -> str:
    """Two decimals, or fewer digits where a score is far from 1."""
    if math.isnan(value):
        return "–"
    if 0.0095 <= abs(value) < 9.995:
        return f"{value:.2f}"
    if 99.95 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.{3 if abs(value) > 1 else 2}g}"


def marked(entry: Mapping[str, Any], name: str) -> str:
    """The number `name`, after "≥" if it is only a lower bound."""
    text = number(entry[name])
    return f"≥\N{NO-BREAK SPACE}{text}" if entry[name + IS_BOUND] == 1 else text


def thresholds(findings: Findings) -> list[TextTable]:
    """For each criterion, a row for each dataset and stabilizer, and a column for each n."""
    tables = []
    for criterion, minimum in findings.minima.items():
        n_values = minimum["n_modes"].values
        rows: list[Row] = []
        curves = dict(list(threshold_table(minimum).groupby(["dataset", "stabilizer"])))
        for dataset, facts in findings.datasets.items():
            own = [
                [dataset, name, *(_threshold(point) for _, point in curve.iterrows())]
                for name in (findings.needing if criterion == "exists" else findings.varied)
                if (curve := curves.get((dataset, name))) is not None
                if (curve["outcome"] != "no_data").any()
            ]
            if own and facts.required and criterion == "exists":
                sizes = (str(facts.required.get(n, "–") or "none") for n in n_values)
                rows.append([dataset, *(Cell(one, tone="quiet") for one in ["predicted", *sizes])])
                if facts.least:
                    bounds = (_least(facts.least.get(n)) for n in n_values)
                    rows.append([dataset, Cell("lower bound", tone="quiet"), *bounds])
            rows += own
        header = ["Dataset", "Stabilizer", *(f"n = {n}" for n in n_values)]
        tables.append(TextTable(_GOALS[criterion], header, rows))
    return tables


def _least(bound: BasisBound | None) -> Cell:
    if bound is None:
        return Cell("–", tone="quiet")
    note = "proved" if bound.is_proved else "searched"
    return Cell(str(bound.searched or "none"), note, tone="quiet")


def _threshold(point: pd.Series) -> Cell:
    """The N that the study leaves possible for a threshold."""
    below, first = point["last_insufficient"], point["first_sufficient"]
    texts = {
        "measured": f"{first:.0f}" if first == below + 1 else f"{below + 1:.0f} to {first:.0f}",
        "not_reached": f"> {below:.0f}",
        "at_smallest": f"≤ {first:.0f}",
    }
    note = "most larger N fail again" if point["holds_above"] < 0.5 else ""
    return Cell(texts.get(point["outcome"], "–"), note)


def rivals(findings: Findings) -> TextTable:
    contests: dict[tuple[str, str], dict[str, Cell]] = {}
    for one in entries(comparison.compare(findings.table, None, findings.errors)):
        if one["contests"] > 0 and method_of(one["stabilizer"]) not in NULL_MODELS:
            key = (one["stabilizer"], one["rival"].replace(comparison.NOISE_FLOOR, "noise floor"))
            contests.setdefault(key, {})[one["score"]] = _contest(one)
    return TextTable(
        "The median scores of the stabilizer and of its rival, over the pairs with the same "
        "dataset, n, N and start in which both have one. A run that blew up or ran out of steps "
        "has no errors and loses, and its stabilizer is never marked as better.",
        ["Stabilizer", "Rival", *(SCORE_TITLES.get(name, name) for name in findings.errors)],
        [
            [*key, *(cells.get(name, "–") for name in findings.errors)]
            for key, cells in contests.items()
        ],
    )


def _contest(one: dict[str, Any]) -> Cell:
    text = f"{marked(one, 'error')} vs {marked(one, 'rival_error')}"
    tone: Tone = "worse" if _is_clear(one, "losses") else ""
    if one["breakdowns"]:
        return Cell(text, f"broke down in {one['breakdowns']:,.0f} of {one['contests']:,.0f}", tone)
    share = f"in {one['wins']:.0%} of {one['contests']:,.0f}"
    if one["lower_bounds"]:
        share += f", with a lower bound in {one['lower_bounds']:,.0f}"
    if one["score"] not in SCORE_TITLES:  # nothing says which way a user's score is better
        return Cell(text, f"lower {share}")
    return Cell(text, f"better {share}", "better" if _is_clear(one, "wins") else tone)


def datasets(findings: Findings) -> TextTable:
    rows = [
        [
            name,
            str(about["source"]),
            str(about["n_modes"]),
            "–" if about["reynolds"] is None else f"{about['reynolds']:g}",
            f"{about['energy_defect']:.1e}",
            about["sha256"],
        ]
        for name, about in record(findings.results, "datasets").items()
    ]
    header = ["Dataset", "Source", "Modes", "Reynolds number", "Energy defect", "SHA-256"]
    return TextTable("The models.", header, rows)


def _is_clear(contest: Mapping[str, Any], side: Literal["wins", "losses"]) -> bool:
    """Whether a point of `compare` differs beyond its interval and, in most pairs, the floor.

    No side is ahead whose run broke down where the other's did not.
    """
    if contest["breakdowns" if side == "wins" else "rival_breakdowns"] > 0:
        return False
    if contest[f"clear_{side}"] <= 0.5:  # which is NaN for a score without a floor
        return False
    is_lower = (side == "wins") != (contest["score"] in comparison.HIGHER_IS_BETTER)
    return contest["difference_high"] < 0 if is_lower else contest["difference_low"] > 0


def _causes(solves: pd.DataFrame, foretold: list[str]) -> dict[str, pd.Series]:
    """Each cause with the solves that fit it. A solve counts under the first that fits."""
    status, run = solves["status"], solves["simulation_status"]
    failed = ~status.isin([*SOLVED, "no_balance", "no_certificate"])
    too_few = solves["stabilizer"].isin(foretold) & (solves["inertia_margin"] < 0)
    far = solves["_rotates"] & (status == "converged") & (solves["center_ratio"] > FAR_CENTER)
    return {
        "Too few modes": (failed | far) & too_few,
        "Odd n": failed & (solves["_method"] == "paper") & (solves["n_modes"] % 2 == 1),
        "Far from the mean": far,
        "Out of iterations": status == "max_iterations",
        "The solver got stuck": failed,
        "No balance": status == "no_balance",
        "No certificate": status == "no_certificate",
        "The run blew up": run == "blew_up",
        "The run was cut short": run == "step_budget",
    }


def causes(findings: Findings) -> Iterator[tuple[str, str, str, str]]:
    """Each cause that occurred, its share of the solves, its meaning, and where it occurred."""
    columns = ("status", "simulation_status", "inertia_margin", "center_ratio")
    solves = distinct_solves(findings.table, "_method", "_rotates", *columns)
    unexplained = pd.Series(True, solves.index)
    for cause, fits in _causes(solves, findings.foretold).items():
        own = solves.loc[fits & unexplained, ["dataset", "stabilizer"]]
        unexplained &= ~fits
        if not own.empty:
            where = f"In {_counted(own['dataset'])}, with {_counted(own['stabilizer'])}."
            yield cause, f"{len(own):,} of {len(solves):,} solves", _MEANINGS[cause], where


def _counted(names: pd.Series) -> str:
    return listed(f"{name}\N{NO-BREAK SPACE}({n:,})" for name, n in names.value_counts().items())


def faults(findings: Findings) -> TextTable:
    rows = findings.all_rows
    failed = rows.loc[rows["status"].isin(FAULTS), ["case", "stabilizer", "status", "message"]]
    kinds = failed.groupby(["stabilizer", "status", "message"])["case"].agg(["size", "first"])
    kinds = kinds.sort_values("size", ascending=False, kind="stable").head(_MOST_MESSAGES)
    return TextTable(
        "The commonest messages of the cases that gave no result. `lyapdist rerun STORE CASE` "
        "repeats one, and `lyapdist run --retry-failed` all of them.",
        ["Stabilizer", "Status", "Cases", "First case", "Message"],
        [
            [name, status, f"{size:,}", str(first), message]
            for (name, status, message), size, first in kinds.itertuples()
        ],
    )


def statuses(findings: Findings) -> TextTable:
    counts = findings.all_rows.groupby(["stabilizer", "status"]).size().unstack(fill_value=0)
    rows = [[str(name), *(f"{count:,}" for count in row)] for name, row in counts.iterrows()]
    return TextTable("All cases, by status.", ["Stabilizer", *counts.columns], rows)
