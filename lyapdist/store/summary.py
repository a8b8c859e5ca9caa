"""A short table of a store, by dataset and stabilizer."""

from collections import Counter

import numpy as np
import pandas as pd

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FAR_CENTER
from lyapdist.store.commit import Commit, stored_stabilizers
from lyapdist.store.reader import read_failures
from lyapdist.store.schema import FAULTS, SOLVED, VERSION

# A conservative model inherits its mean TKE from its starts, but not its covariance.
_MEDIANS = {"xi": "median ξ", "covariance_error": "covariance error"}
HEADER = ["dataset", "stabilizer", "cases", "solved", "far centre", "bounded", "blew up"]
HEADER += _MEDIANS.values()


def summarize(commit: Commit) -> tuple[list[list[str]], list[str]]:
    """Make the table's rows and its notes, from one variable at a time to spare memory."""
    status = commit.arrays["status"].read()
    solved = np.isin(status, SOLVED)
    far = (status == "converged") & (commit.arrays["center_ratio"].read() > FAR_CENTER)
    notes = _notes(commit, status, int(far.sum()))
    status = commit.arrays["simulation_status"].read()
    counted = [solved, far, status == "completed", status == "blew_up"]
    groups = _groups(commit)
    rows = [
        [*key, f"{len(places):,}", *(f"{flags[places].sum():,}" for flags in counted)]
        for key, places in groups.items()
    ]
    for name in _MEDIANS:
        values = np.where(solved, commit.arrays[name].read(), np.nan)
        for row, places in zip(rows, groups.values(), strict=True):
            row.append(_median(values[places]))
    return sorted(rows), notes


def _groups(commit: Commit) -> dict[tuple[str, str], np.ndarray]:
    """Give the rows of each dataset and stabilizer."""
    datasets, labels = commit.read(["dataset", "stabilizer"]).values()
    for name, one in stored_stabilizers(commit.attributes).items():
        if one.has_other_versions:
            rows = np.flatnonzero(labels == name)
            labels[rows] = [f"{name} (version {v:g})" for v in commit.arrays[VERSION].read(rows)]
    return pd.Series(labels).groupby([datasets, labels]).indices


def _median(values: Array) -> str:
    known = values[~np.isnan(values)]
    return f"{np.median(known):.3f}" if len(known) else "-"


def _notes(commit: Commit, status: np.ndarray, far: int) -> list[str]:
    notes = []
    if len(status):
        tally = ", ".join(f"{count:,} {name}" for name, count in Counter(status).most_common())
        notes.append(f"Statuses: {tally}.")
    if far:
        notes.append(
            f"Converged with a far centre (center_ratio above {FAR_CENTER}): {far:,}. These "
            "models are bounded, but orbit a point far from the flow's mean, so their statistics "
            "are often poor. Raise n_basis, or use max_xi or langevin. `lyapdist plan` shows the N "
            "that each n needs."
        )
    for key, figure, data in [
        ("has_energies", "ξ", "no POD eigenvalues and no coefficients"),
        ("has_coefficients", "The covariance error", "no coefficients"),
    ]:
        if lacking := [name for name, one in commit.datasets.items() if not one.get(key)]:
            more = f" and {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
            notes.append(f"{figure} is missing for {lacking[0]}{more}: it has {data}.")
    for name, about in commit.datasets.items():
        if faults := about.get("faults"):
            notes.append(f"Dataset {name!r} is used despite its faults. {' '.join(faults)}")
    return notes + failure_notes(commit)


def failure_notes(commit: Commit) -> list[str]:
    """Describe the cases that gave no result, and the scores that failed."""
    notes = []
    faults = np.flatnonzero(np.isin(commit.arrays["status"].read(), FAULTS))
    if len(faults):
        message = commit.arrays["message"].read(faults[:1])[0]
        stabilizers = Counter(commit.arrays["stabilizer"].read(faults))
        shares = ", ".join(f"{count:,} of {name}" for name, count in stabilizers.items())
        notes.append(
            f"Failed cases: {len(faults):,} ({shares}). The first is case {faults[0]}: {message}\n"
            f"`lyapdist rerun STORE {faults[0]}` repeats it here; `run --retry-failed` redoes all."
        )
    for name, reasons in read_failures(commit, np.arange(commit.n_cases)).items():
        if len(failed := np.flatnonzero(reasons != "")):
            notes.append(
                f"Failed scores: {name} in {len(failed):,} of {commit.n_cases:,} cases, where it "
                f"is NaN. The first is case {failed[0]}: {reasons[failed[0]]}\n"
                "Once the function is mended, `run --retry-failed` fills them in."
            )
    return notes
