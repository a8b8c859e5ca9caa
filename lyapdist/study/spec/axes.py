"""One axis of a grid: a value, a range, or a list of both."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from lyapdist.errors import LyapdistError
from lyapdist.toml_input import MAX_AXIS_VALUES, Rounded
from lyapdist.validation import Positive, table_of, within

_RANGE_KEYS = ({"from", "to"}, {"from", "to", "step"}, {"from", "to", "factor"})


@dataclass(frozen=True)
class Range:
    """`length` values from `first` to `last`, which add `step` or else multiply by it."""

    first: Decimal
    last: Decimal
    step: Decimal
    length: int
    multiplies: bool

    def values(self) -> list[float]:
        # Decimal arithmetic gives 0.3, as the user would type it, and not 0.30000000000000004.
        steps = range(self.length - 1)
        if self.multiplies:
            return [*(Rounded(self.first * self.step**i) for i in steps), Rounded(self.last)]
        return [*(float(self.first + i * self.step) for i in steps), float(self.last)]


def parse_range(written: dict[str, Any]) -> Range:
    """Check a range, without listing its values."""
    if set(written) not in _RANGE_KEYS:
        raise LyapdistError(
            f"a range cannot have the keys {', '.join(written) or '(none)'}. Write it as "
            "{ from = 2, to = 12, step = 2 } or { from = 0.1, to = 100, factor = 10 }, which "
            "include both ends; step is 1 by default."
        )
    multiplies = "factor" in written
    key = "factor" if multiplies else "step"
    end = Positive if multiplies else Annotated[float, within()]
    table = table_of((("from", end), ("to", end), (key, Positive)))
    numbers = table.parse({key: 1} | written).given()
    first, last, step = (Decimal(repr(numbers[name])) for name in ("from", "to", key))
    if multiplies and step == 1:
        raise LyapdistError("a factor of 1 never moves. Give one such as 2 or 10.")
    steps = (last / first).ln() / step.ln() if multiplies else (last - first) / step
    if steps < 0:
        raise LyapdistError(f"the range runs backwards, from {first} to {last}. Swap its ends.")
    # A step such as 1/3 or √10 cannot be written exactly, and still has to reach the end.
    reaches_end = steps == 0 or (steps > 0.5 and abs(steps - round(steps)) < 1e-4)
    taken = round(steps) if reaches_end else int(steps)
    _check_length(taken + 1)
    if not reaches_end:
        if key not in written:
            raise LyapdistError(f"steps of 1 from {first:g} never reach {last:g}. Give a step.")
        if taken == 0:
            other_way = "" if multiplies else ", or write factor for a range that multiplies"
            raise LyapdistError(
                f"a {key} of {float(step):g} from {first:g} passes {last:g} at once. Give a "
                f"smaller one{other_way}."
            )
        last = first * step**taken if multiplies else first + taken * step
    return Range(first, last, step, taken + 1, multiplies)


def range_values(written: Any) -> int:
    """Count how many values an axis' ranges hold, counting repeats."""
    return sum(parse_range(item).length for item in _items(written) if isinstance(item, dict))


def _items(written: Any) -> list[Any]:
    return written if isinstance(written, list) else [written]


def _listed(written: Any) -> tuple[Any, ...]:
    _check_length(range_values(written))
    values: list[Any] = []
    for item in _items(written):
        values += parse_range(item).values() if isinstance(item, dict) else [item]
    if not values:
        raise LyapdistError("the list is empty. Give at least one value.")
    return tuple(values)


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    distinct = tuple(dict.fromkeys(values))
    _check_length(len(distinct))
    return distinct


def _check_length(length: int) -> None:
    if length > MAX_AXIS_VALUES:
        shown = f"{length:,}" if length < 10**12 else f"{Decimal(length):.1e}"
        raise LyapdistError(
            f"the axis has {shown} values, and the limit is {MAX_AXIS_VALUES:,}. "
            "Narrow it, or raise its step."
        )


T = TypeVar("T")
# The distinct values of the kind T, in the order written.
Axis = Annotated[
    tuple[T, ...], Field(fail_fast=True), BeforeValidator(_listed), AfterValidator(_distinct)
]
