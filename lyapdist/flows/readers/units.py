"""Bringing times and positions into the units of the velocity, as far as files state them."""

import re
from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.flows.readers import names

_PREFIXES = {
    ("", ""): 1.0,
    ("k", "kilo"): 1e3,
    ("c", "centi"): 1e-2,
    ("m", "milli"): 1e-3,
    ("u", "micro"): 1e-6,
    ("n", "nano"): 1e-9,
}


def _with_prefixes(*names: str) -> dict[str, float]:
    return {p + name: size for pair, size in _PREFIXES.items() for p in pair for name in names}


_METRES = _with_prefixes("m", "meter", "metre") | {"micron": 1e-6, "ft": 0.3048, "feet": 0.3048}
_METRES |= dict.fromkeys(("in", "inch", "inches"), 0.0254)
_SECONDS = _with_prefixes("s", "sec", "second") | {"min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
_NO_MEASURE = re.compile(r"px|pix|deg|frame|(?:time.?)?step|iteration|month|year", re.IGNORECASE)
_SPEED = re.compile(r"(\w+)(?:(?: ?/ ?| per )(\w+)|[ .*·]*([^\W\d]+)(?:\^|\*\*)?[{(]?-1[})]?)")


def metres(unit: str) -> float | None:
    return _size(unit, _METRES)


def seconds(unit: str) -> float | None:
    """Of a duration's unit, or of one such as "ms since 2020-01-01"."""
    return _size(unit.partition(" since ")[0], _SECONDS)


def unit_of(attributes: Mapping[Hashable, object]) -> str:
    key = names.find(["units", "unit"], attributes)
    unit = attributes[key] if key else ""
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return text.replace("\u207b\u00b9", "-1").strip(" []()")


class Units:
    """Those of the velocity. `warnings` has the other units that could not be converted."""

    def __init__(self, components: Sequence[xr.DataArray]) -> None:
        stated = sorted({unit_of(component.attrs) for component in components} - {""})
        parts = [_SPEED.fullmatch(unit.lower()) for unit in stated]
        sizes = {(metres(part[1]), seconds(part[2] or part[3])) for part in parts if part}
        if len(sizes) > 1:
            raise LyapdistError(
                f"The velocity's components have the units {stated}. Give them one."
            )
        self._metres, self._seconds = sizes.pop() if sizes else (None, None)
        self.warnings: list[str] = []

    def length_factor(self, axis: xr.DataArray) -> float:
        size = metres(unit_of(axis.attrs))
        if self._metres and not size:
            self._unknown(axis, "Give the positions in a unit of length.")
        return size / self._metres if size and self._metres else 1.0

    def time_factor(self, time: xr.DataArray) -> float:
        """Dates count in seconds, and so do times if the velocity states no unit."""
        size = 1.0 if time.dtype.kind in "mM" else seconds(unit_of(time.attrs))
        if self._seconds and not size:
            self._unknown(time, "Give the time between snapshots as spacing.")
        return size / (self._seconds or 1) if size else 1.0

    def _unknown(self, coordinate: xr.DataArray, fix: str) -> None:
        unit = unit_of(coordinate.attrs)
        stated = f"{coordinate.name!r} is in {'pixels' if unit in ('px', 'pix') else unit}"
        if _NO_MEASURE.match(unit):
            raise LyapdistError(f"{stated}, which do not go with the velocity's unit. {fix}")
        if unit:
            self.warnings.append(f"{stated}, which was taken to agree with the velocity's unit.")


def _size(unit: str, sizes: dict[str, float]) -> float | None:
    """One capital, such as D or H, more likely stands for a scale of the flow."""
    unit = re.sub("[\u00b5\u03bc]", "u", unit.strip().lower() if len(unit) > 1 else unit)
    return sizes.get(unit) or sizes.get(unit.removesuffix("s") if len(unit) > 2 else "")
