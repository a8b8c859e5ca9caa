"""The report's advice on which model to use."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from lyapdist.analysis.recommendation import NO_CASE
from lyapdist.analysis.report.findings import SCORE_TITLES, Findings, entries, marked
from lyapdist.analysis.report.text import Cell, TextTable, number
from lyapdist.analysis.table import NULL_MODELS, method_of


@dataclass(frozen=True)
class Advice:
    dataset: str
    model: str
    reason: str
    command: str
    scores: TextTable


def advice(findings: Findings) -> Iterator[Advice]:
    """For each dataset, or for none if no model was scored."""
    choices = findings.choices
    if not (choices["case"] != NO_CASE).any():
        return
    for dataset in findings.datasets:
        scores = entries(choices.sel(dataset=[dataset]))
        choice = scores[0]
        if choice["case"] == NO_CASE:
            yield Advice(dataset, "none", choice["reason"], "", TextTable("", [], []))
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
        model = f"{choice['stabilizer']} with {sizes}, case {choice['case']}"
        table = TextTable("", header, [row[: len(header)] for row in rows])
        yield Advice(dataset, model, choice["reason"], choice["command"], table)
