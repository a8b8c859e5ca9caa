"""Choosing rows by the values of their axes, and rearranging them with the axes as dimensions."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from lyapdist.analysis.origins import record, require_one_flow_a_name
from lyapdist.analysis.table import (
    CELL,
    CURVE,
    START,
    along_case,
    case_table,
    choose,
    plain_table,
    swept_options,
)
from lyapdist.errors import LyapdistError, suggest
from lyapdist.galerkin.reduced import TERMS
from lyapdist.store.schema import FAULTS, basis_size, option_column

_MOST_OFFERED = 20
_TERM_DIMENSIONS = {dimension for term in TERMS.values() for dimension in term.dimensions}
# Each padded dimension, with the variable that says how much of it a row uses, and an offset.
_EXTENTS = dict.fromkeys(_TERM_DIMENSIONS - {"lead"}, ("n_modes", 0))
_EXTENTS |= {"basis_mode": ("n_basis", 0), "iteration": ("iterations", 1)}
MAX_GRID_POINTS = 20_000_000


def select(results: xr.Dataset, where: xr.DataArray | None = None, /, **values: Any) -> xr.Dataset:
    """Choose rows by their values, as in `select(stabilizer="paper", n_modes=[4, 6])`.

    Parameters
    ----------
    where : (case,) DataArray of bool, optional
        A further condition, such as `ds.xi > 0.9`.
    **values
        For any variable along `case`: one value, a list, or a slice with both ends included.
        A `basis_ratio` selects the N that it stands for in a spec, rounding included.

    Returns
    -------
    xarray.Dataset
        The rows, still along `case`. Their arrays are trimmed to the largest that they need.
    """
    results = along_case(results)
    table = plain_table(results)
    kept = np.ones(len(table), bool)
    if where is not None:
        kept &= truth_of_rows(results, where)[table["_row"]]
    for name, wanted in values.items():
        if name == "stabilizer" and " (" in str(wanted):  # labels, as the analyses give them
            labelled = case_table(results, used=())
            kept &= np.isin(table["_row"], labelled["_row"][matches(labelled, name, wanted)])
        else:
            kept &= matches(table, column_of(table, name), wanted)
    used = {
        dimension: slice(int(table.loc[kept, name].to_numpy().max(initial=0)) + offset)
        for dimension, (name, offset) in _EXTENTS.items()
        if dimension in results.dims and name in table
    }
    # Trimming comes first, so that no padding is gathered when the rows are read.
    return results.isel(used).isel(case=table["_row"].to_numpy()[kept])


def column_of(table: pd.DataFrame, name: str) -> str:
    """The variable that holds an axis, which for a few options has another name than the spec's."""
    if name not in table and option_column(name) in table:
        return option_column(name)
    return choose("variable", name, (column for column in table if column[0] != "_"))


def truth_of_rows(results: xr.Dataset, truth: object) -> NDArray[np.bool_]:
    """A user's boolean along `case`, matched to the rows of `results` by case number: (case,)."""
    values = np.asarray(truth)
    if values.dtype != bool or getattr(truth, "dims", ("case",)) != ("case",) or values.ndim != 1:
        raise LyapdistError(
            "This needs one true or false value a case, such as ds.forecast_time > 2."
        )
    own = pd.Index(results["case"].values)
    if isinstance(truth, xr.DataArray) and "case" in truth.coords:
        theirs = pd.Index(truth["case"].values)
        if theirs.equals(own):
            return values
        if theirs.is_unique and own.is_unique and own.isin(theirs).all():
            return values[theirs.get_indexer(own)]
    elif len(values) == len(own):
        return values
    raise LyapdistError("The condition does not cover these cases. Compute it from these results.")


def matches(table: pd.DataFrame, name: str, wanted: Any) -> NDArray[np.bool_]:
    """The rows whose `name` is a value, one of several, or within a slice, both ends included."""
    column = table[name].to_numpy()
    is_text = column.dtype == object
    if isinstance(wanted, slice):
        if is_text or wanted.step is not None:
            raise LyapdistError(f"{name} takes no such slice. List its values.")
        found = np.ones(len(table), bool)
        for end, beyond in [(wanted.start, np.greater), (wanted.stop, np.less)]:
            if end is not None:
                found &= _equals(table, name, end) | beyond(column, end)
        return found
    wanted = wanted.values.tolist() if isinstance(wanted, xr.DataArray) else wanted
    is_one = isinstance(wanted, str) or not isinstance(wanted, Iterable)
    found = np.zeros(len(table), bool)
    for value in [wanted] if is_one else wanted:
        equal = column == str(value) if is_text else _equals(table, name, value)
        if name == "stabilizer" and "_method" in table:  # a bare name stands for all its labels
            equal |= table["_method"].to_numpy() == value
        if len(table) and not equal.any():
            present = pd.Series(column).dropna().drop_duplicates().sort_values()
            if is_text:
                hint = suggest(str(value), present.head(10 * _MOST_OFFERED))
            else:
                shown = ", ".join(f"{one:g}" for one in present.head(_MOST_OFFERED))
                hint = f"Choose from: {shown}{', …' if len(present) > _MOST_OFFERED else '.'}"
            raise LyapdistError(f"No case has {name} = {value!r}. {hint}")
        found |= equal
    return found


def _equals(table: pd.DataFrame, name: str, value: object) -> NDArray[np.bool_]:
    if not isinstance(value, int | float | np.number | np.bool_):
        raise LyapdistError(f"{name} is {value!r}. Give a number, a list of numbers or a slice.")
    column = table[name].to_numpy()
    if name == "basis_ratio" and 0 < value < 1e9:  # a spec's ratio stands for the nearest whole N
        sizes = {n: basis_size(float(value), n) for n in table["n_modes"].unique()}
        return (table["n_basis"] == table["n_modes"].map(sizes)).to_numpy()
    if column.dtype.kind != "f":
        return column == value
    return np.isclose(column, value, rtol=1e-9, atol=0, equal_nan=True)


def with_stated_ratios(results: xr.Dataset, table: pd.DataFrame) -> pd.DataFrame | None:
    """Each row under each `basis_ratio` of the spec that gives its N; None if a row has none."""
    ratios = record(results, "basis_ratios")
    stated = [
        (n, basis_size(ratio, n), ratio) for n in table["n_modes"].unique() for ratio in ratios
    ]
    if not stated:
        return None
    sizes = pd.DataFrame(stated, columns=["n_modes", "n_basis", "basis_ratio"])
    rows = table.drop(columns="basis_ratio", errors="ignore").merge(sizes, how="left")
    return None if rows["basis_ratio"].hasnans else rows


def grid(results: xr.Dataset) -> xr.Dataset:
    """Rearrange the results with the study's axes as dimensions.

    They are dataset, stabilizer, n_modes, N, perturbation, seed and each swept option. N is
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
