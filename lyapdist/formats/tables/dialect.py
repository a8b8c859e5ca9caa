"""How a text file writes its numbers: the separator, the decimal mark and Fortran's exponents.

Beside decimal commas, 1,234 is 1.234.
"""

import csv
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from lyapdist.errors import LyapdistError
from lyapdist.spelling import option

_FORTRAN_LETTER = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d)")
_FORTRAN_BARE_EXPONENT = re.compile(r"(\.\d*)(?=[+-]\d{3}$)")  # 1.5-100 is 1.5e-100
_TOUCHING_FIELDS = re.compile(r"(?<=[eEdD][+-]\d\d)(?=-[\d.])")  # fixed-width 1.E+00-2.E+00
_LABEL = re.compile(r"(?!(?:nan?|inf|infinity|null|none)$)[^\W\d][\w ():]*$|=$", re.IGNORECASE)
_SAMPLE_LINES = 200


def to_float(cell: str) -> float | None:
    if "_" in cell:  # Python would read 1_0 as 10
        return None
    try:
        return float(cell)
    except ValueError:
        try:
            return float(_FORTRAN_BARE_EXPONENT.sub(r"\1e", _FORTRAN_LETTER.sub("e", cell)))
        except ValueError:
            return None


@dataclass(frozen=True)
class Dialect:
    """A `separator` of None means any white space. `labels` are the columns of words."""

    separator: str | None
    decimal: str
    labels: frozenset[int] = frozenset()

    def cells(self, line: str) -> list[str]:
        """The line's cells, without the labels and the empty ones at either end."""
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
    """The dialect in which most lines are rows of numbers."""
    stride = max(1, len(lines) // _SAMPLE_LINES)
    sample = lines[::stride]
    text = "".join(sample)
    dialects = [
        Dialect(separator, mark)
        for mark in (decimal or (".," if "," in text else "."))
        for separator in (";", "\t", "|", ",", None)
        if separator is None or (separator in text and (separator != mark or '"' in text))
    ]
    rows = {dialect: [dialect.numbers(line) for line in sample] for dialect in dialects}
    if not any(map(any, rows.values())):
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
    return replace(
        dialect, labels=frozenset(i for i, cells in columns if all(map(_LABEL.match, cells)))
    )
