"""Results as a pandas table, which the analyses share, and as CSV.

The columns that are added here start with an underscore, as no option or score of a user can.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lyapdist.analysis.origins import require_one_flow_a_name
from lyapdist.errors import LyapdistError, suggest, warn
from lyapdist.files import Kind, writing
from lyapdist.methods import get_stabilizer, stabilizer_names
from lyapdist.store.commit import stored_stabilizers
from lyapdist.store.schema import FAULTS, SCORING_OPTIONS, option_column, solve_axes

Names = str | Sequence[str]

CURVE = ["dataset", "stabilizer", "n_modes"]
CELL = [*CURVE, "n_basis"]
START = ["perturbation", "seed"]
SOLVE = ["_basis", "_perturbation", "_seed"]
NULL_MODELS = ("skew", "oscillator", "langevin_null")
# Where the list separator is a semicolon or a tab, each of them may start a cell.
_FORMULA = re.compile(r"(?:^|(?<=[;\t]))(?=\s*[-=+@＝＋－＠])")


def along_case(results: xr.Dataset) -> xr.Dataset:
    if "case" in results.coords and results["case"].ndim == 0:
        results = results.expand_dims("case")
    missing = [name for name in (*CELL, *START, "status") if name not in results.variables]
    if missing or "case" not in results.dims:
        raise LyapdistError(
            f"This needs results with one row a case, and {(missing or ['case'])[0]!r} is missing. "
            "Use it on what open_results returned, or on a selection of its rows."
        )
    return results


def plain_table(results: xr.Dataset) -> pd.DataFrame:
    """Every single value, not copied, of the rows that `where` has kept. `_row` is their place."""
    results = along_case(results)
    places = np.arange(results.sizes["case"])
    columns: dict[str, Any] = {"case": places, "_row": places}
    for name, variable in results.variables.items():
        if variable.dims in (("case",), ()):
            values = np.broadcast_to(variable.values, len(places))
            dtype = object if values.dtype.kind in "OTUS" else None
            columns[str(name)] = pd.Series(np.asarray(values, dtype), dtype=dtype, copy=False)
    table = pd.DataFrame(columns, copy=False)
    if not (kept := table["status"].notna()).all():
        table = table[kept].copy()
    for name in ("n_modes", "n_basis", "seed"):  # `where` may have made them floats
        table[name] = table[name].astype(int)
    return table


def single_values(results: xr.Dataset) -> pd.DataFrame:
    """Give the single values to pandas, with one row a case and without the arrays."""
    return plain_table(results).drop(columns="_row").set_index("case").copy()


def swept_options(results: xr.Dataset, table: pd.DataFrame) -> list[str]:
    """The option columns that take several values for one stabilizer."""
    stabilizers = stored_stabilizers(results.attrs).values()
    columns = {*SCORING_OPTIONS, *(name for one in stabilizers for name in one.columns.values())}
    columns |= {str(name) for name, one in results.variables.items() if "option" in one.attrs}
    groups = table.groupby("stabilizer")
    return [name for name in sorted(columns & set(table)) if (groups[name].nunique() > 1).any()]


def case_table(
    results: xr.Dataset, pooled: Collection[str] = (), used: Collection[str] | None = None
) -> pd.DataFrame:
    """The rows that gave a result, sorted by their axes.

    `stabilizer` names the swept options too, as in "max_xi (mu=3)", so that no analysis pools any
    but those in `pooled`. `_method` is the bare name. Rows that share a solve agree in SOLVE.
    With `used`, the table has only those further columns and is not sorted, which saves a copy.
    """
    table = plain_table(results)
    require_one_flow_a_name(results, table)
    options = [name for name in swept_options(results, table) if name not in pooled]
    table["_method"] = table["stabilizer"]
    table["_rotates"] = _rotates(results, table)
    table["stabilizer"] = _labels(table, options)
    if not pooled and not table["case"].is_unique:
        _warn_of_disagreement(table)
    if used is None:
        table = table.sort_values([*CELL, *START], ignore_index=True)
    else:
        kept = {*used, *CELL, *START, "case", "status"}
        table = table.drop(columns=[name for name in table if name not in kept and name[0] != "_"])
    if (faults := table["status"].isin(FAULTS)).any():
        table = table[~faults].reset_index(drop=True)
    table["_converged"] = table["status"] == "converged"
    axes = solve_axes(*(table[name] for name in ("_rotates", *CELL[2:], *START)))
    for name, values in zip(SOLVE, axes, strict=True):
        table[name] = values
    return table


def _labels(table: pd.DataFrame, options: list[str]) -> pd.Series:
    labels = table["stabilizer"].to_numpy(copy=True)
    groups = table.groupby(["stabilizer", *options], dropna=False).indices if options else {}
    for (name, *values), places in groups.items():
        stated = ", ".join(
            value if isinstance(value, str) else f"{_option_name(option)}={value:.12g}"
            for option, value in zip(options, values, strict=True)
            if value == value
        )
        labels[places] = f"{name} ({stated})" if stated else name
    return pd.Series(labels, table.index, dtype=object)


def method_of(label: str) -> str:
    """The stabilizer's name in a label such as "max_xi (mu=3)"."""
    return label.partition(" (")[0]


def _option_name(column: str) -> str:
    bare = column.removeprefix("option_")
    return column if bare in SCORING_OPTIONS else bare


def _rotates(results: xr.Dataset, table: pd.DataFrame) -> pd.Series:
    """Whether each row's solve depends on N and on the start."""
    rotates = table["status"] != "baseline"
    stored = stored_stabilizers(results.attrs)
    for name in table["_method"].unique():
        # `xarray.concat` keeps the first store's records alone.
        if name in stored or name in stabilizer_names():
            about = stored.get(name) or get_stabilizer(name)
            switch = table.get(option_column(about.rotates_if), 1) if about.rotates_if else 1
            rotates &= (table["_method"] != name) | (about.rotates & (switch != 0))
    return rotates


def _warn_of_disagreement(table: pd.DataFrame) -> None:
    """After `xarray.concat`, only the values can tell that two stores' settings differed."""
    repeats = table[[*CELL, *START, *table.columns.intersection(["xi", "tke_mean"])]]
    groups = repeats.groupby([*CELL, *START])
    if (groups.max() - groups.min() > 1e-6 * groups.max().abs()).any(axis=None):
        warn(
            "repeated cases",
            "Some cases appear twice with different results, and only the first of each is used. "
            "Join stores with open_results([first, second]), which keeps their settings apart.",
            stacklevel=2,
        )


def distinct(table: pd.DataFrame, within: Sequence[str] = ()) -> pd.DataFrame:
    """One row for each solve, in each group of `within`."""
    repeats = table.duplicated(list(dict.fromkeys([*within, *CURVE, *SOLVE])))
    return table[~repeats] if repeats.any() else table


def distinct_solves(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """`distinct`, with no further columns to copy than those of `columns` that exist."""
    return distinct(table[table.columns.intersection([*CURVE, *SOLVE, *columns])])


def distinct_rows(results: xr.Dataset) -> xr.Dataset:
    """Drop the rows that only repeat another's answer, such as a null model at each N."""
    return along_case(results).isel(case=sorted(distinct(case_table(results))["_row"]))


def choose(what: str, wanted: Any, present: Iterable[Any]) -> Any:
    """`wanted` if it is present, or the only choice if it is None."""
    choices = list(dict.fromkeys(present))
    if not choices:
        raise LyapdistError(f"These results have no {what} to show. Select other rows.")
    if wanted is None and len(choices) == 1:
        return choices[0]
    if wanted not in choices:
        problem = f"Say which {what}." if wanted is None else f"There is no {what} {wanted!r}."
        raise LyapdistError(f"{problem} {suggest(str(wanted or ''), map(str, choices))}")
    return wanted


def choose_each(what: str, wanted: Names, present: Collection[str]) -> list[str]:
    """`choose` for one name or for several."""
    return [choose(what, one, present) for one in ([wanted] if isinstance(wanted, str) else wanted)]


def numeric_scores(table: pd.DataFrame, scores: Names) -> list[str]:
    """`choose_each` among the variables that hold numbers."""
    numbers = [name for name, kind in table.dtypes.items() if kind.kind in "biuf"]
    return choose_each("score", scores, [name for name in numbers if name[0] != "_"])


def to_dataset(rows: Any, dimensions: list[str], long_names: dict[str, str]) -> xr.Dataset:
    """Arrange rows that hold the `dimensions` and then the variables, with NaN in the gaps."""
    table = pd.DataFrame(rows, columns=[*dimensions, *long_names])
    factors = {name: pd.factorize(table[name].to_numpy(), sort=True) for name in dimensions}
    places = tuple(codes for codes, _ in factors.values())
    shape = tuple(len(values) for _, values in factors.values())
    variables = {}
    for name, long_name in long_names.items():
        column = table[name].infer_objects().to_numpy()
        is_text = column.dtype.kind == "O" and len(column) > 0
        values = np.full(shape, "" if is_text else np.nan, dtype=object if is_text else float)
        values[places] = column
        variables[name] = (list(factors), values, {"long_name": long_name})
    return xr.Dataset(variables, {name: values for name, (_, values) in factors.items()})


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return _FORMULA.sub("'", " ".join(cell.splitlines())) if isinstance(cell, str) else cell


def _is_table(path: Path) -> bool:
    with path.open("rb") as file:
        names = file.readline(2**16).strip().split(b",")
    return names[0] == "\N{BOM}case".encode() and {b"n_basis", b"model_hash"} <= set(names)


TABLE = Kind("a table of cases", (".csv",), _is_table)


def to_csv(results: xr.Dataset, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the single values of every case, in a form that is safe to open in a spreadsheet.

    Without `overwrite`, only an earlier table of cases is replaced.
    """
    table = single_values(results)
    for name in table.columns[table.dtypes == "object"]:
        table[name] = table[name].map({text: _as_text(text) for text in table[name].unique()})
    with writing(path, TABLE, overwrite) as scratch:
        # Excel needs the byte-order mark to read UTF-8.
        table.to_csv(scratch, encoding="utf-8-sig")
