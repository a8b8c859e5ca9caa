"""From one row a case to the study's axes as dimensions."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.origins import require_one_flow_a_name
from lyapdist.analysis.selection import with_stated_ratios
from lyapdist.analysis.table import CELL, CURVE, START, along_case, plain_table, swept_options
from lyapdist.errors import LyapdistError
from lyapdist.store.schema import FAULTS

MAX_GRID_POINTS = 20_000_000


def grid(results: xr.Dataset) -> xr.Dataset:
    """Rearrange the results with the study's axes as dimensions.

    Returns
    -------
    xarray.Dataset
        Over dataset, stabilizer, n_modes, N, perturbation, seed and each swept option. N is
        `basis_ratio` if the spec stated ratios, and else `n_basis`. Gaps are NaN, "" or false.
    """
    results = along_case(results)
    table = plain_table(results)
    if table.empty:
        raise LyapdistError("These results have no cases, so they have no grid.")
    require_one_flow_a_name(results, table)
    options = swept_options(results, table)
    points = table[["_row", *CELL, *START, *options]]
    if "store" in table:  # joined stores may share cases: a result goes before a fault
        faults = table["status"].isin(FAULTS).to_numpy()
        points = points.iloc[faults.argsort(kind="stable")].drop_duplicates(points.columns[1:])
    stated = with_stated_ratios(results, points)
    points = points if stated is None else stated
    axes = [*CURVE, "n_basis" if stated is None else "basis_ratio", *START, *options]
    for option in options:  # a stabilizer that ignores an option has one answer for all its values
        ignores = points[option].isna()
        values = points.loc[~ignores, [option]].drop_duplicates()
        repeated = points[ignores].drop(columns=option).merge(values, how="cross")
        points = pd.concat([points[~ignores], repeated])

    factors = {axis: pd.factorize(points[axis].to_numpy(), sort=True) for axis in axes}
    shape = tuple(len(values) for _, values in factors.values())
    if math.prod(shape) > MAX_GRID_POINTS:
        raise LyapdistError(
            f"The grid would have {math.prod(shape):,} points, and the limit is "
            f"{MAX_GRID_POINTS:,}. Select some of the cases first."
        )
    rows = np.full(shape, -1)
    rows[tuple(codes for codes, _ in factors.values())] = points["_row"]
    if np.count_nonzero(rows >= 0) < len(points):
        raise LyapdistError("Some cases appear twice. Join the stores with open_results([a, b]).")

    coordinates = {axis: (axis, factors[axis][1], results[axis].attrs) for axis in axes}
    variables = {
        name: _spread(variable, rows, axes)
        for name, variable in results.variables.items()
        if name not in axes
    }
    found = xr.Dataset(variables, coordinates, results.attrs)
    if "reynolds" in table:
        reynolds = table.groupby("dataset")["reynolds"].first()[factors["dataset"][1]].to_numpy()
        found = found.assign_coords(reynolds=("dataset", reynolds, results["reynolds"].attrs))
    return found.set_coords([name for name in results.coords if name in found.variables])


def _spread(variable: xr.Variable, rows: Any, axes: list[str]) -> xr.Variable:
    """Where there is no case, numbers are NaN, text is "" and truth values are False."""
    if "case" not in variable.dims:
        return variable
    variable = variable.to_base_variable().transpose("case", ...)
    picked = variable.isel(case=rows.ravel().clip(0))
    if (rows < 0).any():
        gap = {"b": False, "O": "", "T": "", "U": ""}.get(variable.dtype.kind, np.nan)
        picked = picked.where(xr.Variable("case", rows.ravel() >= 0), gap)
    data = picked.data.reshape(rows.shape + variable.shape[1:])
    return xr.Variable((*axes, *variable.dims[1:]), data, variable.attrs)
