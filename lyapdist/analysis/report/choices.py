"""The report's advice on which model to use: for each dataset, and between Reynolds numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from lyapdist.analysis import origins
from lyapdist.analysis.plots.reynolds import FIGURE_SIZE, plot_reynolds
from lyapdist.analysis.report.figures import MOST_DATASETS, Gallery, beside_the_data
from lyapdist.analysis.report.findings import SCORE_TITLES, Findings, entries
from lyapdist.analysis.report.tables import Cell, Row, TextTable, listed, marked, number
from lyapdist.analysis.rows import NO_CASE
from lyapdist.analysis.table import NULL_MODELS, method_of
from lyapdist.blending.blend import blend
from lyapdist.blending.family import Family, families
from lyapdist.blending.validation import ERRORS, PREDICTIONS, cross_validate
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel

MOST_FLOWS = 8  # each costs a fit
_USUAL_MODES = 6
_SCORES_CAPTION = (
    "Each inner flow was left out, predicted from its two neighbours, and scored on its second "
    "half. Trust the blend only where it beats both the nearest neighbour and the average."
)


@dataclass(frozen=True)
class Advice:
    dataset: str
    model: str
    sentence: str
    reason: str = ""
    command: str = ""
    scores: TextTable | None = None
    runs: Gallery = field(default_factory=Gallery)
    modes: Gallery = field(default_factory=Gallery)


def advice(findings: Findings) -> Iterator[Advice]:
    """For each dataset, or for none if no model was scored."""
    choices = findings.choices
    if not choices.sizes["score"]:
        return
    for place, dataset in enumerate(findings.datasets):
        scores = entries(choices.sel(dataset=[dataset]))
        choice = scores[0]
        if choice["case"] == NO_CASE:
            yield Advice(dataset, "none", choice["reason"])
            continue
        sizes = f"n = {choice['n_modes']}"
        if choice["stabilizer"] in findings.rotating:
            sizes += f" and N = {choice['n_basis']}"
        known = [one for one in scores if not math.isnan(one["value"])]
        words = f"{choice['stabilizer']} with {sizes}", _sentence(known), choice["reason"]
        pictures = beside_the_data(findings, choice["case"]) if place < MOST_DATASETS else ()
        yield Advice(dataset, *words, choice["command"], _beside_the_floor(known), *pictures)


def _beside_the_floor(scores: list[dict[str, Any]]) -> TextTable:
    choice = scores[0]
    header = ["Held-out score" if choice["held_out"] else "Score", "This model", "Noise floor"]
    if choice["null_model"] and method_of(choice["stabilizer"]) not in NULL_MODELS:
        header.append(choice["null_model"])
    rows = []
    for one in scores:
        cells = [marked(one, "value"), number(one["floor"]), marked(one, "null_value")]
        rows.append([SCORE_TITLES[one["score"]], *cells][: len(header)])
    return TextTable("", header, rows)


def _sentence(scores: list[dict[str, Any]]) -> str:
    """How good one dataset's chosen model is, from its entry for each score."""
    shown = next((one for one in scores if one["score"] == "covariance_error"), scores[0])
    title = SCORE_TITLES[shown["score"]]
    text = f"Its {title[0].lower()}{title[1:]} is {number(shown['value'])}"
    text += " on held-out data" if shown["held_out"] else ""
    if not math.isnan(shown["floor"]):
        text += f", where noise alone gives {number(shown['floor'])}"
    if method_of(shown["stabilizer"]) in NULL_MODELS:
        return f"{text}, and it is only a null model."
    if shown["beats_null"]:
        return f"{text}, and it beats the null model {shown['null_model']}."
    if shown["null_model"]:
        return f"{text}, but the null model {shown['null_model']} does as well."
    return f"{text}."


@dataclass
class Blends:
    """What is shown of one family of flows."""

    title: str
    notes: list[str] = field(default_factory=list)
    gallery: Gallery = field(default_factory=Gallery)
    scores: TextTable | None = None


def blends(findings: Findings) -> Iterator[Blends]:
    names = [name for name, facts in findings.datasets.items() if facts.can_blend]
    if len(names) < 2:
        return
    models = ((name, origins.flow_model(findings.results, name)) for name in names[:MOST_FLOWS])
    for family in families(models):
        shown = _blends(family, _size(findings, family))
        if len(names) > MOST_FLOWS:
            shown.notes.append(f"Only the first {MOST_FLOWS} are used. cross_validate takes any.")
        yield shown


def _size(findings: Findings, family: dict[str, FlowModel]) -> int:
    """The study's n that is nearest to a usual one."""
    rows = findings.all_rows
    sizes = rows.loc[rows["dataset"].isin(list(family)), "n_modes"].unique()
    nearest = min(sorted(map(int, sizes), reverse=True), key=lambda n: abs(n - _USUAL_MODES))
    return min(nearest, *(model.n_modes for model in family.values()))


def _blends(models: dict[str, FlowModel], n: int) -> Blends:
    shown = Blends(f"{listed(models)}, with n = {n}")
    try:
        figure = plot_reynolds(models, n, Figure(FIGURE_SIZE))
        shown.gallery.add_figure("The mean TKE and the main frequency against Re", figure)
        family = Family(models, n, {})
        for low, high in pairwise(family.flows):
            shown.notes += blend(family, low, high, (low.reynolds + high.reynolds) / 2)[1].faults
        if len(models) > 2:
            shown.scores = _scores(cross_validate(models, n))
        else:
            shown.notes.append("Nothing checks this blend. Add a third flow between the two.")
    except LyapdistError as error:
        shown.notes.append(f"They cannot be blended. {error}")
    shown.notes = list(dict.fromkeys(shown.notes))
    return shown


def _scores(errors: xr.Dataset) -> TextTable:
    rows: list[Row] = []
    for one in entries(errors):
        overlap = f"their modes overlap by {one['overlap']:.2f}"
        label = PREDICTIONS[one["prediction"]].capitalize()
        cell = Cell(label, overlap if one["prediction"] == "blend" else "")
        rows.append([f"{one['reynolds']:,.10g}", cell, *(number(one[name]) for name in ERRORS)])
    header = ["Re", "Prediction", "Mean-flow error", "Covariance error", "Spectrum error"]
    return TextTable(_SCORES_CAPTION, header, rows)
