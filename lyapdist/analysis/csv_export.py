"""The results as CSV."""

from pathlib import Path

import xarray as xr

from lyapdist.analysis.table import single_values
from lyapdist.files import Kind, writing

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = " ".join(cell.splitlines())
    # Where the list separator is a semicolon or a tab, each of them may start a cell.
    for separator in ";\t":
        first, *others = cell.split(separator)
        cell = separator.join([first, *map(_guard, others)])
    return _guard(cell)


def _guard(text: str) -> str:
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def _is_table(path: Path) -> bool:
    with path.open("rb") as file:
        names = file.readline(2**16).strip().split(b",")
    return names[0] == "\N{BOM}case".encode() and {b"n_basis", b"model_hash"} <= set(names)


TABLE = Kind("a table of cases", (".csv",), _is_table)


def to_csv(results: xr.Dataset, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the single values of every case, in a form that is safe to open in a spreadsheet.

    Parameters
    ----------
    path
        The file to write.
    overwrite
        Replace any file. Without it, only an earlier table of cases is replaced.
    """
    table = single_values(results)
    for name in table.columns[table.dtypes == "object"]:
        table[name] = table[name].map({text: _as_text(text) for text in table[name].unique()})
    with writing(path, TABLE, overwrite) as scratch:
        # Excel needs the byte-order mark to read UTF-8.
        table.to_csv(scratch, encoding="utf-8-sig")
