"""A case's viscosity, where its files state one beyond doubt."""

import math
import re
from pathlib import Path

from lyapdist.errors import LyapdistError
from lyapdist.readers.openfoam.dictionary import NUMBER, Entry, lookup, read_dictionary
from lyapdist.readers.units import metres, seconds

PROPERTIES = ("transportProperties", "physicalProperties")
_VALUE = re.compile(r"(?:nu\b)?\s*(?:\[([^\]]*)\])?\s*([^\s\[]+)\s*(?:\[([^\]]*)\])?")
_AREA_PER_TIME = re.compile(r"([a-z]+)\^2 ?(?:/ ?([a-z]+)|\*? ?([a-z]+)\^-1)")
_NAMED_UNITS = {
    "": 1.0,
    "0 2 -1 0 0": 1.0,
    "0 2 -1 0 0 0 0": 1.0,
    "kinematicViscosity": 1.0,
    "St": 1e-4,
    "cSt": 1e-6,
}


def viscosity_law(properties: Entry) -> str:
    """Its name, or "" for a constant viscosity."""
    law = lookup(properties, "transportModel") or lookup(properties, "viscosityModel")
    return "" if law in ("Newtonian", "constant") else law


def stated_viscosity(constant: Path) -> tuple[float, str]:
    """In m²/s, and the name of its file in the folder `constant`."""
    found = {}
    for path in (constant / name for name in PROPERTIES if (constant / name).is_file()):
        properties = read_dictionary(path)
        if law := viscosity_law(properties):
            raise _doubt(path, f"has the viscosity law {law}")
        if any(entry.key == "nu" or entry.key[:1] in "#$" for entry in properties.entries):
            found[path.name] = _nu(path, properties.entries)
    if not found:
        raise _doubt(constant, f"has no {' or '.join(PROPERTIES)} that states nu")
    if not math.isclose(min(found.values()), max(found.values())):
        raise _doubt(constant, f"has one nu in {' and another in '.join(found)}")
    name, value = found.popitem()
    return value, name


def _nu(path: Path, entries: tuple[Entry, ...]) -> float:
    place = _last(entries, "nu")
    parts = _VALUE.fullmatch(entries[place].value) if place >= 0 else None
    if not parts:
        raise _doubt(path, "does not state nu as a number")
    before, number, after = parts.groups()
    if number.startswith("$"):  # a copy of an earlier number
        place = _last(entries[:place], number.strip("${}"))
        number = entries[place].value if place >= 0 else number
    if not re.fullmatch(NUMBER, number) or not 0 < float(number) < math.inf:
        raise _doubt(path, f"gives nu as {number}, and not as a number above 0")
    for index, entry in enumerate(entries):
        if entry.key[:1] in "#$" and not (index < place and _is_overridden(path, entry.key)):
            raise _doubt(path, f"has {entry.key}, which could change nu")
    unit = " ".join((before or after or "").split())
    size = None if before and after else _size_of(unit)
    if size is None:
        raise _doubt(path, f"gives nu in [{unit}], which is no known unit of kinematic viscosity")
    return float(number) * size


def _last(entries: tuple[Entry, ...], key: str) -> int:
    return max((index for index, entry in enumerate(entries) if entry.key == key), default=-1)


def _is_overridden(path: Path, directive: str) -> bool:
    """Whether later entries surely replace what a directive brings in."""
    included = re.fullmatch(r'#include\w*\s+"([^"$<]+)".*', directive)
    if not included or not (file := path.parent / included[1]).is_file():
        return False
    return not any(entry.key.startswith("#") for entry in read_dictionary(file).entries)


def _size_of(unit: str) -> float | None:
    if unit in _NAMED_UNITS:
        return _NAMED_UNITS[unit]
    parts = _AREA_PER_TIME.fullmatch(unit)
    if parts and (length := metres(parts[1])) and (time := seconds(parts[2] or parts[3])):
        return length**2 / time
    return None


def _doubt(path: Path, reason: str) -> LyapdistError:
    return LyapdistError(f"{path} {reason}. Give the kinematic viscosity as viscosity.")
