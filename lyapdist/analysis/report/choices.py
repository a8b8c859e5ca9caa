"""The report's advice on which model to use."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from lyapdist.analysis.recommendation import NO_CASE
from lyapdist.analysis.report.figures import MOST_DATASETS, Gallery, beside_the_data
from lyapdist.analysis.report.findings import SCORE_TITLES, Findings, entries, marked
from lyapdist.analysis.report.text import Cell, TextTable, number
from lyapdist.analysis.table import NULL_MODELS, method_of


@dataclass(frozen=True)
class Advice:
    dataset: str
    model: str
    sentence: str
    reason: str = ""
    command: str = ""
    scores: TextTable = field(default_factory=lambda: TextTable("", [], []))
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
        header = ["Held-out score" if choice["held_out"] else "Score", "This model", "Noise floor"]
        has_rival = choice["null_model"] and method_of(choice["stabilizer"]) not in NULL_MODELS
        if has_rival:
            header.append(choice["null_model"])
        rows: list[list[str | Cell]] = [
            [
                SCORE_TITLES[one["score"]],
                marked(one, "value"),
                Cell(number(one["floor"]), tone="quiet"),
                marked(one, "null_value"),
            ]
            for one in scores
            if not math.isnan(one["value"])
        ]
        sizes = f"n = {choice['n_modes']}"
        if choice["stabilizer"] in findings.rotating:
            sizes += f" and N = {choice['n_basis']}"
        model = f"{choice['stabilizer']} with {sizes}"
        table = TextTable("", header, [row[: len(header)] for row in rows])
        pictures = beside_the_data(findings, choice["case"]) if place < MOST_DATASETS else ()
        words = _sentence(scores), choice["reason"], choice["command"]
        yield Advice(dataset, model, *words, table, *pictures)


def _sentence(scores: list[dict[str, Any]]) -> str:
    """How good one dataset's chosen model is, from its entry for each score."""
    known = [one for one in scores if not math.isnan(one["value"])]
    shown = next((one for one in known if one["score"] == "covariance_error"), known[0])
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
