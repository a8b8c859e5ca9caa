"""The results as CSV."""

from pathlib import Path

import pandas as pd

from lyapdist.files import replacing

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


def write_csv(table: pd.DataFrame, path: Path) -> None:
    for name in table.columns[table.dtypes == "object"]:
        table[name] = table[name].map({text: _as_text(text) for text in table[name].unique()})
    with replacing(path) as scratch:
        # Excel needs the byte-order mark to read UTF-8.
        table.to_csv(scratch, encoding="utf-8-sig")
