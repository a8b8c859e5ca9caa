"""Checked scalar arguments."""

import math
from numbers import Integral, Real

import numpy as np

from lyapdist.errors import LyapdistError


def real_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_finite(value):
        raise LyapdistError(f"{name} is {value!r}. Give a finite number.")
    if not low <= float(value) <= high:
        allowed = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise LyapdistError(f"{name} is {float(value):g}. Give a number {allowed}.")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise LyapdistError(f"{name} is {number:g}. Give a number above 0.")
    return number


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise LyapdistError(f"{name} is {value!r}. Give a whole number from {low:,} to {high:,}.")
    return int(value)


def truth_value(name: str, value: object) -> bool:
    """`value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise LyapdistError(f"{name} is {value!r}. Give true or false.")
    return bool(value)


def _is_finite(value: Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:
        return False
