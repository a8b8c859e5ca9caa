"""Bringing times and positions into the units of the velocity, as far as files state them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.readers import roles
from lyapdist.text import decode

_PREFIXES = {"": 1.0, "k": 1e3, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_PREFIXES |= {"kilo": 1e3, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}


def _with_prefixes(*names: str) -> dict[str, float]:
    return {prefix + name: size for prefix, size in _PREFIXES.items() for name in names}


_METRES = _with_prefixes("m", "meter", "metre") | {"micron": 1e-6, "ft": 0.3048, "feet": 0.3048}
_METRES |= dict.fromkeys(("in", "inch", "inches"), 0.0254)
_SECONDS = _with_prefixes("s", "sec", "second") | {"min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
_NO_MEASURE = re.compile(r"px|pix|deg|frame|(?:time.?)?step|iteration|month|year", re.IGNORECASE)
_SPEED = re.compile(r"(\w+)(?:(?: ?/ ?| per )(\w+)|[ .*·]*([^\W\d]+)(?:\^|\*\*)?[{(]?-1[})]?)")
_UNIT = re.compile(
    r"\s*[\[(]([^\])]*).*[\])]$|[\s/]\s*((?:[cmu\u03bc]?m|px|pix|pixels?)(?:/\w+)?|m?s)$"
)
_POSITION = re.compile(
    r"(?:points|(?:cell_?centers?|coord(?:inate)?s))[:_]([012])"
    r"|([xyz])[-_]coordinate|(?:coordinate|position_)([xyz])"
)


def metres(unit: str) -> float | None:
    return _size(unit, _METRES)


def seconds(unit: str) -> float | None:
    """Size a unit of time in seconds, also one such as "ms since 2020-01-01"."""
    return _size(unit.partition(" since ")[0], _SECONDS)


def unit_of(attributes: Mapping[Any, object]) -> str:
    key = roles.find(["units", "unit"], attributes)
    return decode(attributes[key] if key else "").replace("\u207b\u00b9", "-1").strip(" []()")


def labelled_units(labels: Sequence[str]) -> dict[str, str]:
    """Split labels into names and units. Of those that share a name, a calibrated one keeps it."""
    columns = []
    for label in labels:
        unit = _UNIT.search(label)
        name = label[: unit.start() if unit else None].strip("#% ").replace(" ", "_")
        if position := _POSITION.fullmatch(name.lower()):
            name = "xyz"[int(position[1])] if position[1] else position[2] or position[3]
        columns.append((name, (unit[1] or unit[2] or "") if unit else ""))
    keepers: dict[str, int] = {}
    for index in sorted(range(len(columns)), key=lambda i: not metres(columns[i][1].split("/")[0])):
        keepers.setdefault(columns[index][0], index)
    return {
        name if keepers[name] == index else f"{name}_{index}": unit
        for index, (name, unit) in enumerate(columns)
    }


class Units:
    """Those of the velocity, from the attributes of its `components`.

    `faults` has the other units that could not be converted.
    """

    def __init__(self, components: Mapping[str, Mapping[Any, object]]) -> None:
        stated = sorted(set(map(unit_of, components.values())) - {""})
        parts = [_SPEED.fullmatch(unit.lower()) for unit in stated]
        sizes = {(metres(part[1]), seconds(part[2] or part[3])) for part in parts if part}
        if len(sizes) > 1:
            raise LyapdistError(f"The velocity's components have the units {stated}. Use one.")
        self._metres, self._seconds = sizes.pop() if sizes else (None, None)
        self._speed = stated[0] if stated else ""
        self._conversions: list[str] = []
        self.faults: list[str] = []

    def length_factor(self, axis: str, attributes: Mapping[Any, object]) -> float:
        unit = unit_of(attributes)
        fix = "Give the positions in a unit of length."
        return self._factor(axis, unit, metres(unit), self._metres, fix) if self._metres else 1.0

    def time_factor(self, time: xr.DataArray) -> float:
        """Find the factor to the velocity's unit of time, or to seconds if it states none."""
        unit = "s" if time.dtype.kind in "mM" else unit_of(time.attrs)
        fix = "Give the time between snapshots as spacing."
        return self._factor(str(time.name), unit, seconds(unit), self._seconds, fix)

    def check_spacing(self) -> None:
        if self._speed.endswith("/frame"):
            self.faults.append(
                f"The velocity is in {self._speed}, so spacing counts frames. Set it to 1, with "
                "the viscosity in such units, or calibrate the vectors."
            )

    def described(self) -> str:
        """Say what was converted, once all factors have been asked for."""
        stated = f"the velocity is in {self._speed}" if self._speed else "the velocity states none"
        return "; ".join([stated, *self._conversions, "all else is taken to agree"])

    def _factor(
        self, name: str, unit: str, size: float | None, own: float | None, fix: str
    ) -> float:
        """Divide the `size` of a `unit` by that of the velocity's `own`, where both are known."""
        if own and unit and not size:
            stated = f"{name!r} is in {'pixels' if unit in ('px', 'pix') else unit}"
            if _NO_MEASURE.match(unit):
                raise LyapdistError(f"{stated}, which do not go with the velocity's unit. {fix}")
            self.faults.append(f"{stated}, which may not suit the velocity. {fix}")
        factor = size / (own or 1) if size else 1.0
        if factor != 1:
            self._conversions.append(f"{name} in {unit} is multiplied by {factor:g}")
        return factor


def _size(unit: str, sizes: dict[str, float]) -> float | None:
    """Look a unit up. One capital, such as D or H, more likely stands for a scale of the flow."""
    unit = re.sub("[\u00b5\u03bc]", "u", unit.strip().lower() if len(unit) > 1 else unit)
    return sizes.get(unit) or sizes.get(unit.removesuffix("s") if len(unit) > 2 else "")
