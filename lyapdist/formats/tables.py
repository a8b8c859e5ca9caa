"""Tables of numbers in text: any usual separator, decimal commas, headers, Fortran exponents.

Beside decimal commas, 1,234 is 1.234.
"""

import csv
import math
import re
import unicodedata
from array import array
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError, option
from lyapdist.galerkin.arrays import Array
from lyapdist.text import check_last_number, read_text

_FORTRAN_LETTER = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d)")
_FORTRAN_BARE_EXPONENT = re.compile(r"(\.\d*)(?=[+-]\d{3}$)")  # 1.5-100 is 1.5e-100
_TOUCHING_FIELDS = re.compile(r"(?<=[eEdD][+-]\d\d)(?=-[\d.])")  # fixed-width 1.E+00-2.E+00
_LABEL = re.compile(r"(?!(?:nan?|inf|infinity|null|none)$)[^\W\d][\w ():]*$|=$", re.IGNORECASE)
_SAMPLE_LINES = 200
_LOOKALIKES = str.maketrans("−–", "--", "\u200b\ufeff")
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%|!|//)+")  # but not a spreadsheet's #REF!
_BLANK = re.compile(r"[\s,;|\"]*$")
_BROKEN_NUMBER = re.compile(r"[+-]?[.,]?\d\S*$|\*+$|#.|(?:nan?|n/a|null|none|-|\?)$", re.IGNORECASE)
_UNIT = re.compile(r"[-\[(]")
_PROSE = re.compile(r"\s(?:of|the|for|from|and|with|versus|vs\.?)\s", re.IGNORECASE)
_BLOCK_CHARACTERS = 2**20
_SAMPLE = 2000  # lines

Line = tuple[int, str]


@dataclass(frozen=True)
class NumberTable:
    """`values` is (row, column). `header` has a name for each column, or none.

    `preamble` has the lines above the numbers, without any comment mark. `words` has the columns
    that hold no numbers, by their headers.
    """

    values: Array
    header: tuple[str, ...] = ()
    preamble: tuple[str, ...] = ()
    words: dict[str, list[str]] = field(default_factory=dict)

    def without(self, columns: list[int]) -> "NumberTable":
        header = tuple(label for index, label in enumerate(self.header) if index not in columns)
        return NumberTable(np.delete(self.values, columns, axis=1), header) if columns else self


def to_float(cell: str) -> float | None:
    if "_" in cell:  # Python would read 1_0 as 10
        return None
    try:
        return float(cell)
    except ValueError:
        plain = _FORTRAN_BARE_EXPONENT.sub(r"\1e", _FORTRAN_LETTER.sub("e", cell))
        return None if plain == cell else to_float(plain)


@dataclass(frozen=True)
class Dialect:
    """A `separator` of None means any white space. `labels` are the columns of words."""

    separator: str | None
    decimal: str
    labels: frozenset[int] = frozenset()

    def cells(self, line: str) -> list[str]:
        """Split a line into cells, without the labels and the empty ones at either end."""
        if self.separator is None:
            cells = _TOUCHING_FIELDS.sub(" ", line).split()
        elif '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        cells = [cell.strip(" \t'\"") for cell in cells]
        filled = [index for index, cell in enumerate(cells) if cell]
        cells = cells[filled[0] : filled[-1] + 1] if filled else []
        return [cell for index, cell in enumerate(cells) if index not in self.labels]

    def indent(self, line: str) -> int:
        """Count the empty cells at the start of a line."""
        filled = line.lstrip(f' \t"{self.separator}')
        return line.count(self.separator or " ", 0, len(line) - len(filled))

    def number(self, cell: str) -> float | None:
        if self.decimal == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        return to_float(cell)

    def numbers(self, line: str) -> list[float] | None:
        values = [self.number(cell) for cell in self.cells(line)]
        if not values or None in values:
            return None
        return values  # type: ignore[return-value]


def detect_dialect(path: Path, lines: list[str], decimal: str | None) -> Dialect:
    """Find the dialect in which most lines are rows of numbers."""
    stride = max(1, len(lines) // _SAMPLE_LINES)
    sample = lines[::stride]
    text = "".join(sample)
    dialects = [
        Dialect(separator, mark)
        for mark in (decimal or (".," if "," in text else "."))
        for separator in (";", "\t", "|", ",", None)
        if separator is None or (separator in text and (separator != mark or '"' in text))
    ]
    if not any(dialect.numbers(line) for dialect in dialects for line in sample):
        dialects = [_with_labels(dialect, sample) for dialect in dialects]
    rows = {dialect: [dialect.numbers(line) for line in sample] for dialect in dialects}
    fewest_failures = min(found.count(None) for found in rows.values())
    best = [dialect for dialect in dialects if rows[dialect].count(None) == fewest_failures]
    if all(rows[dialect] == rows[best[0]] for dialect in best):
        return best[0]

    # What is left are lines such as 1,5. They are two numbers only if the first counts the rows.
    split = best[0]
    joined = best[-1]
    pairs = [line for line in sample if split.numbers(line)]
    firsts = [row[0] for row in rows[split] if row]
    counts_up = all(after - before == stride for before, after in pairwise(firsts))
    if not counts_up or any(re.search(r",0\d", line) for line in pairs):
        return joined
    raise LyapdistError(
        f"In {path}, {pairs[0].strip()!r} could be one number or two. Set the option "
        f'{option("decimal")} to "," for one, or to "." for two.'
    )


def _with_labels(dialect: Dialect, sample: list[str]) -> Dialect:
    """Leave out the columns that hold words in each of the last rows."""
    rows = [dialect.cells(line) for line in sample[len(sample) // 2 :]]
    columns = enumerate(zip(*rows, strict=False))
    labels = frozenset(index for index, cells in columns if all(map(_LABEL.match, cells)))
    return replace(dialect, labels=labels)


def read_table(path: Path, decimal: str | None = None, allow_missing: bool = False) -> NumberTable:
    """Read a table, passing over titles, comments and blank lines. An oddity names its line.

    With `allow_missing`, NaN and empty cells are NaN.
    """
    lines, comments = _read_lines(path)
    dialect = detect_dialect(path, [line for _, line in lines], decimal)
    start = next((i for i, (_, line) in enumerate(lines) if dialect.numbers(line)), None)
    if start is None:
        where = f" Line {lines[-1][0]} reads {lines[-1][1].strip()[:60]!r}." if lines else ""
        raise LyapdistError(
            f"{path} has no row of real numbers.{where} Keep text to the header, and write "
            "numbers without units or thousands separators."
        )
    is_headed = start > 0 and _has_the_same_columns(lines[start - 1], lines[start], dialect)
    first = [dialect.cells(line) for _, line in lines[start : start + 2]]
    if len(first) == 2 and not is_headed and _numbers_the_columns(*first):
        start += 1
    body = lines[start:]
    # Empty cells at the end of a line are not counted, so the first row may be a short one.
    full = max(body[: _SAMPLE if allow_missing else 1], key=lambda row: len(dialect.cells(row[1])))
    width = len(dialect.cells(full[1]))
    comments = [line for line in comments if line[0] < body[0][0]]
    # NumPy and MATLAB users write the header as a comment.
    commented = [
        dialect.cells(line) for _, line in comments if dialect.separator or not _PROSE.search(line)
    ]
    header = _find_header(path, lines[:start], full, dialect) or next(
        (cells for cells in reversed(commented) if len(cells) == width), []
    )
    values = _read_regular(body, dialect, allow_missing)
    if values is None or values.shape[1] != width:
        values = _read_rows(path, body, full, dialect, allow_missing)
    preamble = tuple(line for _, line in sorted(comments + lines[:start]))
    return NumberTable(values, tuple(header), preamble, _words(lines, start, dialect))


def _words(lines: list[Line], start: int, dialect: Dialect) -> dict[str, list[str]]:
    """Read the columns of labels from the line `start` on, if the line above names them."""
    if not start or not dialect.labels:
        return {}
    every_cell = replace(dialect, labels=frozenset()).cells
    columns = list(zip(*(every_cell(line) for _, line in lines[start - 1 :]), strict=False))
    return {columns[i][0]: list(columns[i][1:]) for i in dialect.labels if i < len(columns)}


def _read_rows(
    path: Path, lines: list[Line], full: Line, dialect: Dialect, allow_missing: bool
) -> Array:
    values = array("d")
    width = len(dialect.cells(full[1]))
    for line in lines:
        cells = dialect.cells(line[1])
        if allow_missing and _has_the_same_columns(line, full, dialect):
            cells = [""] * (dialect.indent(line[1]) - dialect.indent(full[1])) + cells
            cells = [cell or "nan" for cell in cells] + ["nan"] * (width - len(cells))
        row = [value for cell in cells if (value := dialect.number(cell)) is not None]
        is_whole = len(row) == len(cells) == width
        if not (is_whole and (allow_missing or all(map(math.isfinite, row)))):
            raise _bad_line(path, line, full, dialect)
        values.extend(row)
    return np.array(values).reshape(-1, width)


def _read_regular(lines: list[Line], dialect: Dialect, allow_missing: bool) -> Array | None:
    """Read a table without labels, quotes or Fortran's habits by NumPy, which is much faster."""
    rows = [line for _, line in lines]
    if dialect.decimal == ",":
        rows = [row.replace(".", "?").replace(",", ".") for row in rows]
    try:
        values = np.loadtxt(rows, delimiter=dialect.separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if allow_missing or np.isfinite(values).all() else None


def _read_lines(path: Path) -> tuple[list[Line], list[Line]]:
    """Read the numbered lines that have content, and the comments."""
    text = read_text(path)
    check_last_number(path, text[-(2**14) :])
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    lines = []
    comments = []
    for number, line in enumerate(text.split("\n"), 1):
        if mark := _COMMENT.match(line):
            comments.append((number, line[mark.end() :]))
        elif not _BLANK.match(line):
            lines.append((number, line.partition(" # ")[0]))
    return lines, comments


def _counts_from_zero_or_one(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _numbers_the_columns(cells: list[str], below: list[str]) -> bool:
    """Tell whether a first line such as 0,1,2 is pandas' header for unnamed columns."""
    if cells[0] != "0" or not _counts_from_zero_or_one(cells) or all(map(str.isdigit, below)):
        return False
    return len(below) == len(cells) + 1 or len(below) == len(cells) > 2


def _is_row_of_units(cells: list[str]) -> bool:
    if any(re.match(r"[+-]?[.,]?\d(?!/)", cell) for cell in cells):
        return False
    return len(set(cells)) < len(cells) or any(map(_UNIT.match, cells))


def _has_the_same_columns(line: Line, other: Line, dialect: Dialect) -> bool:
    separator = dialect.separator
    return separator is not None and line[1].count(separator) == other[1].count(separator)


def _find_header(path: Path, preamble: list[Line], first: Line, dialect: Dialect) -> list[str]:
    """Find the columns' names. A first row with a bad value must not be skipped as a header."""
    width = len(dialect.cells(first[1]))
    header: list[str] = []
    for line in preamble:
        cells = dialect.cells(line[1])
        suspects = [cell for cell in cells if _BROKEN_NUMBER.match(cell)]
        if header and width > 1 and _is_row_of_units(cells):
            continue
        is_numbering = len(suspects) > 1 and _counts_from_zero_or_one(suspects)
        looks_like_a_row = len(cells) == width or (header and line is preamble[-1])
        if suspects and looks_like_a_row and not is_numbering and len(cells) >= width:
            raise _bad_line(path, line, first, dialect)
        if len(cells) == width:
            header = cells
        elif len(cells) > width and _has_the_same_columns(line, first, dialect):
            header = cells[:width]  # the last columns are named but empty
        elif len(cells) == width - 1 and line is preamble[-1]:
            header = ["", *cells]  # pandas and R give the index column no name
    return header


def _bad_line(path: Path, line: Line, first: Line, dialect: Dialect) -> LyapdistError:
    cells = dialect.cells(line[1])
    for cell in cells:
        value = dialect.number(cell)
        if value is None or not math.isfinite(value):
            return _bad_cell(path, line[0], cell)
    return LyapdistError(
        f"{path}, line {line[0]}: {len(cells)} values, but line {first[0]} has "
        f"{len(dialect.cells(first[1]))}. The file is truncated or a value is missing. Give "
        "every row the same length."
    )


def _bad_cell(path: Path, number: int, cell: str) -> LyapdistError:
    if not math.isfinite(to_float(cell) or 0):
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
    """Read every number in a long file that a program wrote, whatever its line lengths."""
    text = read_text(path, max_bytes)
    check_last_number(path, text[-(2**14) :])
    blocks = []
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        cells = text[start:end].split()
        try:
            block = np.array(cells, dtype=np.float64)
        except ValueError:
            block = np.array([to_float(cell) for cell in cells], dtype=np.float64)
        if not np.isfinite(block).all():
            cell = cells[int(np.argmin(np.isfinite(block)))]
            raise _bad_cell(path, text.count("\n", 0, text.index(cell, start)) + 1, cell)
        blocks.append(block)
        start = end
    return np.concatenate(blocks)
