"""Tables of numbers in text: any usual separator, decimal commas, headers, Fortran exponents."""

import csv
import re
from array import array
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.formats.text import read_text
from lyapdist.galerkin.arrays import Array

_LOOKALIKES = str.maketrans("−–\u00a0\u202f\u2009", "--   ", "\u200b\ufeff")
_FORTRAN_LETTER = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d)")
_FORTRAN_BARE_EXPONENT = re.compile(r"(\.\d*)(?=[+-]\d{3}$)")  # 1.5-100 is 1.5e-100
_TOUCHING_FIELDS = re.compile(r"(?<=[eEdD][+-]\d\d)(?=-[\d.])")  # fixed-width 1.E+00-2.E+00
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%|!|//)+")  # but not a spreadsheet's #REF!
_BLANK = re.compile(r"[\s,;|\"]*$")
_BROKEN_NUMBER = re.compile(r"[+-]?[.,]?\d\S*$|\*+$|#|(?:na|n/a|null|none|-|\?)$", re.IGNORECASE)
_SAMPLE_LINES = 200
_BLOCK_CHARACTERS = 2**20


@dataclass(frozen=True)
class Table:
    """`values` is (row, column). `header` has a name for each column, or none."""

    values: Array
    header: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Dialect:
    separator: str | None
    decimal: str

    def cells(self, line: str) -> list[str]:
        """The line's cells, without the empty ones at either end."""
        if self.separator is None:
            return [cell.strip("\"'") for cell in _TOUCHING_FIELDS.sub(" ", line).split()]
        cells = line.split(self.separator)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        cells = [cell.strip().strip("'") for cell in cells]
        filled = [index for index, cell in enumerate(cells) if cell]
        return cells[filled[0] : filled[-1] + 1] if filled else []

    def number(self, cell: str) -> float | None:
        if self.decimal == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        return _to_float(cell)

    def numbers(self, line: str) -> list[float] | None:
        values = [self.number(cell) for cell in self.cells(line)]
        return None if not values or None in values else values  # type: ignore[return-value]


def _to_float(cell: str) -> float | None:
    if "_" in cell:  # Python would read 1_0 as 10
        return None
    try:
        return float(cell)
    except ValueError:
        try:
            return float(_FORTRAN_BARE_EXPONENT.sub(r"\1e", _FORTRAN_LETTER.sub("e", cell)))
        except ValueError:
            return None


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Titles, comments and blank lines are passed over. Any other oddity names its line."""
    lines: list[tuple[int, str]] = []
    comments: dict[int, str] = {}
    for number, line in enumerate(read_text(path).translate(_LOOKALIKES).split("\n"), 1):
        if mark := _COMMENT.match(line):
            comments[number] = line[mark.end() :]
        elif not _BLANK.match(line):
            lines.append((number, line.partition(" #")[0]))
    dialect = _detect_dialect(path, [line for _, line in lines], decimal)
    start = next((i for i, (_, line) in enumerate(lines) if dialect.numbers(line)), None)
    if start is None:
        where = f" Line {lines[-1][0]} reads {lines[-1][1].strip()[:60]!r}." if lines else ""
        raise LyapdistError(
            f"{path} has no line that holds only numbers.{where} Keep text to the header, and "
            "write numbers without units or thousands separators."
        )
    if start + 1 < len(lines) and _numbers_the_columns(dialect, lines[start], lines[start + 1]):
        start += 1
    first_number, first_line = lines[start]
    width = len(dialect.cells(first_line))

    header: list[str] = []
    for number, line in lines[:start]:
        header = dialect.cells(line)
        if len(header) == width and _is_damaged_row(header):
            raise _bad_line(path, number, line, dialect, width)
    if not header:
        above = (
            comments[number] for number in range(first_number - 1, 0, -1) if number in comments
        )
        header = dialect.cells(next(above, ""))
        header = header if len(header) == width else []
    elif len(header) == width - 1 and width > 1:  # pandas and R give the index column no name
        header.insert(0, "")

    values = array("d")
    for number, line in lines[start:]:
        row = dialect.numbers(line)
        if row is None or len(row) != width or not np.isfinite(row).all():
            raise _bad_line(path, number, line, dialect, width)
        values.extend(row)
    return Table(np.array(values).reshape(-1, width), tuple(header) if len(header) == width else ())


def _detect_dialect(path: Path, lines: list[str], decimal: str | None) -> _Dialect:
    sample = lines[:: max(1, len(lines) // _SAMPLE_LINES)]
    text = "".join(sample)
    dialects = [
        _Dialect(separator, mark)
        for mark in (decimal or (".," if "," in text else "."))
        for separator in (";", "\t", "|", ",", None)
        if separator is None or (separator in text and (separator != mark or '"' in text))
    ]
    rows = {dialect: [dialect.numbers(line) for line in sample] for dialect in dialects}
    fewest_failures = min(found.count(None) for found in rows.values())
    best = [dialect for dialect in dialects if rows[dialect].count(None) == fewest_failures]
    if all(rows[dialect] == rows[best[0]] for dialect in best):
        return best[0]
    # What is left are lines such as 1,5: one number, or two.
    split, joined = best[0], best[-1]
    pairs = [line for line in sample if split.numbers(line)]
    firsts = [row[0] for row in rows[split] if row]
    counts_up = all(b - a == len(lines) // len(sample) for a, b in pairwise(firsts))
    if not counts_up or any(re.search(r",0\d", line) for line in pairs):
        return joined
    raise LyapdistError(
        f"In {path}, {pairs[0].strip()!r} could be one number or two. Set the option decimal to "
        '"," for one, or to "." for two.'
    )


def _counts_from_zero_or_one(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _numbers_the_columns(dialect: _Dialect, line: tuple[int, str], after: tuple[int, str]) -> bool:
    """Whether a line such as 0,1,2 is the header that pandas gives to unnamed columns."""
    cells, below = dialect.cells(line[1]), dialect.cells(after[1])
    if not _counts_from_zero_or_one(cells) or all(cell.isdigit() for cell in below):
        return False
    return len(below) == len(cells) + 1 or (len(cells) > 2 and cells[0] == "0")


def _is_damaged_row(cells: list[str]) -> bool:
    """Tell a first row with a bad value, which must not be skipped, from a header."""
    suspects = [cell for cell in cells if _BROKEN_NUMBER.match(cell) and cell != "#"]
    if len(cells) > 1 and _counts_from_zero_or_one(suspects) and len(suspects) > 1:
        return False
    return bool(suspects)


def _bad_line(path: Path, number: int, line: str, dialect: _Dialect, width: int) -> LyapdistError:
    cells = dialect.cells(line)
    for cell in cells:
        value = dialect.number(cell)
        if value is None or not np.isfinite(value):
            return _bad_cell(path, number, cell)
    return LyapdistError(
        f"{path}, line {number}: {len(cells)} values, but the first row has {width}. The file is "
        "truncated or a value is missing. Give every row the same length."
    )


def _bad_cell(path: Path, number: int, cell: str) -> LyapdistError:
    if _to_float(cell) is not None and not np.isfinite(_to_float(cell) or 0):
        problem = f"{cell!r} is NaN or infinity. Give finite values"
    elif re.search(r"\d[ij]\)?$", cell):
        problem = f"{cell[:40]!r} is complex. Give real values"
    elif not cell:
        problem = "a cell is empty. Fill it in or remove the row"
    else:
        problem = (
            f"{cell[:40]!r} is not a number in this file's style. Correct or remove it, and use "
            "one decimal mark and no thousands separators"
        )
    return LyapdistError(f"{path}, line {number}: {problem}.")


def read_numbers(path: Path, max_bytes: int) -> Array:
    """Every number in a long file that a program wrote, in order, whatever the line lengths."""
    text = read_text(path, max_bytes)
    blocks, start = [], 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        cells = text[start:end].split()
        try:
            block = np.array(cells, dtype=np.float64)
        except ValueError:
            block = np.array([_to_float(cell) for cell in cells], dtype=np.float64)
        if not np.isfinite(block).all():
            cell = cells[int(np.argmin(np.isfinite(block)))]
            raise _bad_cell(path, text.count("\n", 0, text.index(cell, start)) + 1, cell)
        blocks.append(block)
        start = end
    return np.concatenate(blocks)
