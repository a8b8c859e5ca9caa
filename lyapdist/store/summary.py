"""A short table of a store, by dataset and stabilizer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lyapdist.store.commit import Commit
from lyapdist.store.schema import FAULTS, SOLVED

_COLUMNS = ("dataset", "stabilizer", "status", "xi", "simulation_status", "tke_error")


@dataclass(frozen=True)
class Summary:
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def summarize(commit: Commit) -> Summary:
    columns = commit.read(_COLUMNS)
    table = pd.DataFrame({name: pd.Series(one, dtype=one.dtype) for name, one in columns.items()})
    solved = table["status"].isin(SOLVED)
    table = table.assign(
        solved=solved,
        xi=table["xi"].where(solved),
        bounded=table["simulation_status"] == "completed",
        blew_up=table["simulation_status"] == "blew_up",
    )
    groups = table.groupby(["dataset", "stabilizer"])
    counts = groups[["solved", "bounded", "blew_up"]].sum()
    medians = groups[["xi", "tke_error"]].median()
    rows = [
        [
            *key,
            *(f"{number:,}" for number in (size, *counts.loc[key])),
            _number(medians.at[key, "xi"], ".3f"),
            _number(medians.at[key, "tke_error"], "+.1%"),
        ]
        for key, size in groups.size().items()
    ]
    header = ["dataset", "stabilizer", "cases", "solved", "bounded", "blew up"]
    return Summary([*header, "median ξ", "TKE error"], rows, _notes(commit, table["status"]))


def _number(value: float, style: str) -> str:
    return "-" if np.isnan(value) else format(value, style)


def _notes(commit: Commit, status: pd.Series) -> list[str]:
    notes = []
    if len(status):
        tally = ", ".join(f"{count:,} {name}" for name, count in status.value_counts().items())
        notes.append(f"Statuses: {tally}.")
    for name, about in commit.record("datasets").items():
        if not about["has_energies"]:
            notes.append(f"ξ is missing for {name}: it has no POD eigenvalues and no coefficients.")
    faults = np.flatnonzero(status.isin(FAULTS))
    if len(faults):
        message = commit.arrays["message"].read(faults[:1])[0]
        notes.append(
            f"Failed cases: {len(faults):,}. The first is case {faults[0]}: {message}\n"
            f"`lyapdist rerun STORE {faults[0]}` repeats it here; `run --retry-failed` redoes all."
        )
    return notes
