"""Tables and phrases as the report prints them. The template escapes all of it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from lyapdist.analysis.comparison import IS_BOUND

_MOST_ROWS = 200
_MOST_LISTED = 6
Tone = Literal["", "better", "worse", "quiet"]


@dataclass(frozen=True)
class Cell:
    """`note` stands in small print under `text`."""

    text: str
    note: str = ""
    tone: Tone = ""


Row = Sequence[str | Cell]


class TextTable:
    """A table of plain text and cells, cut short if it is long."""

    def __init__(self, caption: str, header: Sequence[str], rows: Sequence[Row]) -> None:
        if len(rows) > _MOST_ROWS:
            caption += f" These are the first {_MOST_ROWS} of {len(rows):,} rows."
        self.caption = caption
        self.header = header
        self.rows = [
            [Cell(cell) if isinstance(cell, str) else cell for cell in row]
            for row in rows[:_MOST_ROWS]
        ]


def listed(items: Iterable[object]) -> str:
    """Such as "a, b and c", cut short if there are many."""
    words = [str(item) for item in items]
    if len(words) > _MOST_LISTED:
        words[_MOST_LISTED - 1 :] = [f"{len(words) - _MOST_LISTED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def multiples(ratios: Iterable[float]) -> str:
    """The range of some N/n, such as "2n to 2.5n"."""
    values = [ratio for ratio in ratios if not math.isnan(ratio)]
    ends = [min(values), max(values)] if values else []
    return " to ".join(dict.fromkeys(f"{round(end, 1):g}n" for end in ends)) or "–"


def number(value: float) -> str:
    """Two decimals, or fewer digits where a score is far from 1."""
    if math.isnan(value):
        return "–"
    if 0.0095 <= abs(value) < 9.995:
        return f"{value:.2f}"
    if 99.95 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.{3 if abs(value) > 1 else 2}g}"


def marked(entry: Mapping[str, Any], name: str) -> str:
    """The number `name`, after "≥" if it is only a lower bound."""
    text = number(entry[name])
    return f"≥\N{NO-BREAK SPACE}{text}" if entry[name + IS_BOUND] == 1 else text
