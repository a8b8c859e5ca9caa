"""How often solves converge, how far apart, and how well the inertia margin foretells it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincinv

from lyapdist.analysis.intervals import interval_names
from lyapdist.analysis.origins import flow_model
from lyapdist.analysis.rows import require_arrays
from lyapdist.analysis.table import (
    CELL,
    Names,
    along_case,
    case_table,
    choose_each,
    distinct,
    plain_table,
    to_dataset,
)
from lyapdist.errors import LyapdistError
from lyapdist.galerkin import inertia
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FAR_CENTER
from lyapdist.store.sufficiency import Sufficiency

MAX_STARTS = 32
_CELLS_A_READ = 64
_SPREAD_NAMES = {
    "largest_angle": "median over pairs of starts of the largest principal angle, in degrees",
    "mean_angle": "median over pairs of starts of the mean principal angle, in degrees",
    "widest_angle": "largest principal angle between any two starts, in degrees",
    "solutions": "converged distinct starts that were compared",
}
_CONVERGENCE_NAMES = {
    **interval_names("share", "share of the distinct starts that converge"),
    "converged": "distinct starts that converge",
    "starts": "distinct starts",
}
_SKILL_NAMES = {
    **interval_names("accuracy", "share of (n, N) where the margin's sign is right"),
    "hits": "(n, N) with margin ≥ 0 and a solution",
    "correct_rejections": "(n, N) with margin < 0 and no solution",
    "false_alarms": "(n, N) with margin ≥ 0 but no solution",
    "misses": "(n, N) with margin < 0 but a solution",
}


def is_solution(table: pd.DataFrame, max_center_ratio: float | None) -> pd.Series:
    if max_center_ratio is not None and "center_ratio" not in table:
        raise LyapdistError("This needs center_ratio. Select rows, and keep all the variables.")
    rule = Sufficiency("xi", max_center_ratio)  # under which None sets no bound
    return rule.is_solution(table["_converged"], table.get("center_ratio"))


def _shares(outcomes: pd.Series, groups: list[pd.Series], name: str) -> pd.DataFrame:
    """Count the successes of each group, with Clopper and Pearson's exact interval."""
    counts = outcomes.groupby(groups).agg(successes="sum", trials="size")
    hits = counts["successes"].astype(float)
    misses = counts["trials"] - hits
    counts[name] = hits / counts["trials"]
    low = np.where(hits > 0, betaincinv(hits.clip(1), misses + 1, 0.025), 0.0)
    high = np.where(misses > 0, betaincinv(hits + 1, misses.clip(1), 0.975), 1.0)
    return counts.assign(**{f"{name}_low": low, f"{name}_high": high})


def convergence(
    table: pd.DataFrame, by: Names = tuple(CELL), max_center_ratio: float | None = None
) -> xr.Dataset:
    """Count how many of the distinct starts converge.

    Parameters
    ----------
    by
        The variables that become dimensions. The others are pooled.
    max_center_ratio
        If given, a solution counts only if its `center_ratio` is at most this.

    Returns
    -------
    xarray.Dataset
        `converged`, `starts`, and their `share` with its Clopper–Pearson interval.
    """
    names = choose_each("variable", by, table.columns)
    starts = distinct(table[table["status"] != "baseline"], names)
    shares = _shares(is_solution(starts, max_center_ratio), [starts[n] for n in names], "share")
    shares = shares.rename(columns={"successes": "converged", "trials": "starts"})
    return to_dataset(shares.reset_index(), names, _CONVERGENCE_NAMES)


def inertia_skill(
    table: pd.DataFrame, by: Names = "stabilizer", max_center_ratio: float | None = FAR_CENTER
) -> xr.Dataset:
    """Count how often `inertia_margin` ≥ 0 tells rightly whether an (n, N) has a solution.

    The arguments are those of `convergence`. The result has the `accuracy` with its interval, and
    the `hits`, `correct_rejections`, `false_alarms` and `misses`.
    """
    names = choose_each("variable", by, table.columns)
    facts = pd.DataFrame(
        {"exists": is_solution(table, max_center_ratio), "foretold": table["inertia_margin"] >= 0}
    )
    axes = [table[name] for name in dict.fromkeys([*CELL, *names])]
    cells = facts[table["_rotates"]].groupby(axes).any()
    exists, foretold = cells["exists"], cells["foretold"]
    groups = [cells.index.get_level_values(name) for name in names]
    outcomes = pd.DataFrame(
        {
            "hits": exists & foretold,
            "correct_rejections": ~exists & ~foretold,
            "false_alarms": ~exists & foretold,
            "misses": exists & ~foretold,
        }
    )
    skill = _shares(exists == foretold, groups, "accuracy").join(outcomes.groupby(groups).sum())
    return to_dataset(skill.reset_index(), names, _SKILL_NAMES)


def required_basis(results: xr.Dataset, shift: float = 0.0) -> xr.DataArray:
    """Predict the N that each dataset needs, as `lyapdist.required_basis` does for a model.

    A `shift` of 0.3 gives the lower bound of the shifted rule, and 0 the plain rule. The result is
    over (dataset, n_modes), and NaN where no N has n growing and n decaying directions.
    """
    required = {}
    for dataset, sizes in plain_table(results).groupby("dataset")["n_modes"].unique().items():
        model = flow_model(results, dataset)
        required[dataset] = dict.fromkeys(sizes)
        if model.has_equations:
            required[dataset] = inertia.required_basis(model, sizes, shift)
    return predicted_basis(required)


def predicted_basis(required: Mapping[str, Mapping[int, int | None]]) -> xr.DataArray:
    """Each dataset's `required_basis`, as one array: (dataset, n_modes)."""
    rows = [(name, n, size or np.nan) for name, own in required.items() for n, size in own.items()]
    names = {"required_basis": "smallest N whose inertia margin is not negative"}
    return to_dataset(rows, ["dataset", "n_modes"], names)["required_basis"]


def solution_spread(results: xr.Dataset) -> xr.Dataset:
    """Measure how far apart the solutions from different starts lie, from at most 32 starts.

    The result has principal angles in degrees, over (dataset, stabilizer, n_modes, n_basis).
    """
    table = case_table(results)
    results = along_case(results)
    require_arrays(results, "transform")
    starts = distinct(table[table["_converged"] & table["_rotates"]])
    starts = starts.groupby(CELL).head(MAX_STARTS)
    rows = starts["_row"].to_numpy()
    cells = [(key, rows[at]) for key, at in starts.groupby(CELL).indices.items() if len(at) > 1]
    cells.sort(key=lambda cell: cell[1].min())  # neighbours share chunks
    stored = results["transform"].variable.transpose("case", "basis_mode", "mode")
    found = []
    for first in range(0, len(cells), _CELLS_A_READ):
        some = cells[first : first + _CELLS_A_READ]
        wanted = np.sort(np.concatenate([rows for _, rows in some]))
        transforms = stored.isel(case=wanted).compute(scheduler="synchronous").values
        for key, rows in some:
            *_, n_modes, n_basis = key
            angles = principal_angles(transforms[wanted.searchsorted(rows), :n_basis, :n_modes])
            largest = angles.max(axis=1)
            mean = angles.mean(axis=1)
            found.append((*key, np.median(largest), np.median(mean), largest.max(), len(rows)))
    return to_dataset(found, CELL, _SPREAD_NAMES)


def principal_angles(bases: Array) -> Array:
    """Degrees between each pair of orthonormal bases: (start, N, n) -> (pair, n)."""
    first, second = np.triu_indices(len(bases), 1)
    cosines = np.linalg.svd(bases[first].swapaxes(1, 2) @ bases[second], compute_uv=False)
    return np.degrees(np.arccos(cosines.clip(0, 1)))
