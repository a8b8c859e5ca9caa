"""Tables and phrases as the report prints them. The template escapes all of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

_MOST_ROWS = 200
_MOST_LISTED = 6


@dataclass(frozen=True)
class Cell:
    """`note` stands in small print under `text`. `span` is the number of columns that it takes."""

    text: str
    note: str = ""
    tone: Literal["", "better", "worse", "quiet"] = ""
    span: int = 1


class TextTable:
    """`groups` is a row of headings above the `header`."""

    def __init__(
        self,
        caption: str,
        header: Sequence[str],
        rows: Sequence[Sequence[str | Cell]],
        groups: Sequence[Cell] = (),
    ) -> None:
        if len(rows) > _MOST_ROWS:
            caption += f" These are the first {_MOST_ROWS} of {len(rows):,} rows."
        self.caption = caption
        self.header = header
        self.groups = groups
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
    return (
        f"{value:,.0f}" if 99.95 <= abs(value) < 1e6 else f"{value:.{3 if abs(value) > 1 else 2}g}"
    )
