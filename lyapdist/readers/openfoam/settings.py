"""What a case's dictionaries say: its viscosity, and the physics that the projection lacks.

Entries are taken as they are written. Nothing is included, expanded or run.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.audit import WAY_OUT
from lyapdist.readers.units import metres, seconds
from lyapdist.text import read_text

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(
    r"""
    (?P<comment> //[^\n]* | /\*.*?\*/ )
    | \#\{.*?\#\}                       # code
    | \#(?:include|s?inc|if|el|end|remove|input)[^\n;{}]*  # a directive that needs no semicolon
    | "(?:\\.|[^"\\])*"
    | \$\{[^}]*\}
    | [{};]
    | (?:(?!//|/\*)[^\s{};"])+
    """,
    re.DOTALL | re.VERBOSE,
)
_PROPERTIES = ("transportProperties", "physicalProperties")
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
_BUOYANCY = "buoyancy"
_DENSITY = "a density that varies"
_PHASES = "several phases"
_ROTATION = "the forces of a rotating frame"
_SOLVERS = {
    "buoyant": _BUOYANCY,
    "^SRF": _ROTATION,
    "^rho|^sonic|^compressible|^(isothermal|shock|multicomponent)?fluid$": _DENSITY,
    "^inter|VoF|phase|Liquid": _PHASES,
    "^mhd": "magnetic forces",
    "^dns": "a random forcing",
}
_FILES = {
    "SRFProperties": _ROTATION,
    "MRFProperties": "the forces of a rotating zone",
    "porosityProperties": "the drag of a porous zone",
    "phaseProperties": _PHASES,
    "thermophysicalProperties": _DENSITY,
}
_OFF = ("no", "off", "false")


class Entry(NamedTuple):
    """A `key` with a `value` or with `entries` of its own. A directive is all key."""

    key: str
    value: str = ""
    entries: tuple["Entry", ...] = ()


def unprojected(case: Path, region: str) -> list[str]:
    """List what the case has and the projection lacks, as faults."""
    constant = case / "constant" / region
    system = case / "system" / region
    control = read_dictionary(case / "system" / "controlDict")
    solver = (
        lookup(control, "regionSolvers", region)
        or lookup(control, "solver")
        or lookup(control, "application")
    )
    terms: dict[str, list[str]] = {}
    for term, where in (*_of_solver(solver), *_of_files(constant, system), *_of_fluid(constant)):
        terms.setdefault(term, []).append(where)
    lacking = [
        *_turbulence(constant),
        *(
            f"The case has {term} ({', '.join(places)}), which the projection leaves out."
            for term, places in terms.items()
        ),
    ]
    if lacking:
        lacking[-1] += f" {WAY_OUT}"
    return [*_steady(system, solver), *lacking]


def _steady(system: Path, solver: str) -> Iterator[str]:
    schemes = read_dictionary(system / "fvSchemes")
    scheme = lookup(schemes, "ddtSchemes", "ddt(U)") or lookup(schemes, "ddtSchemes", "default")
    steady = re.search("steadyState|localEuler|CoEuler|SLTS", scheme)
    if steady or solver.lower().endswith("simplefoam"):
        cause = f"ddtSchemes {steady[0]}" if steady else solver
        yield (
            f"The case is solved for a steady state ({cause}), so its folders count iterations and "
            "not times. A model of them says nothing of the dynamics: simulate it in time."
        )


def _turbulence(constant: Path) -> Iterator[str]:
    for transport in _transports(constant):
        kind = lookup(transport, "simulationType")
        if kind not in ("", "laminar"):
            yield (
                f"The case has a turbulence model ({kind}), whose stresses are not in the "
                "projection. The model has the molecular viscosity alone, and so too little "
                "dissipation."
            )


def _transports(constant: Path) -> list[Entry]:
    return [read_dictionary(constant / n) for n in ("turbulenceProperties", "momentumTransport")]


def _of_solver(solver: str) -> Iterator[tuple[str, str]]:
    for pattern, term in _SOLVERS.items():
        if re.search(pattern, solver, re.IGNORECASE):
            yield term, f"the solver {solver}"


def _of_files(constant: Path, system: Path) -> Iterator[tuple[str, str]]:
    for name, term in _FILES.items():
        if _active(read_dictionary(constant / name)):
            yield term, name
    for name in ("fvOptions", "fvModels", "fvConstraints"):
        for folder in (constant, system):
            if entries := _active(read_dictionary(folder / name)):
                kinds = dict.fromkeys(lookup(entry, "type") or entry.key for entry in entries)
                yield "forces or constraints", f"{', '.join(kinds)} in {name}"
    gravity = lookup(read_dictionary(constant / "g"), "value")
    if any(map(float, re.findall(NUMBER, gravity))):
        yield _BUOYANCY, "gravity in constant/g"


def _of_fluid(constant: Path) -> Iterator[tuple[str, str]]:
    other_law = "a non-Newtonian viscosity"
    for properties in (read_dictionary(constant / name) for name in _PROPERTIES):
        keys = {entry.key for entry in properties.entries}
        if law := _viscosity_law(properties):
            yield other_law, f"{law} in {properties.key}"
        if "phases" in keys:
            yield _PHASES, properties.key
        if "thermoType" in keys:
            yield _DENSITY, properties.key
    for transport in _transports(constant):
        model = lookup(transport, "laminar", "model") or lookup(
            transport, "laminar", "laminarModel"
        )
        if model not in ("", "Stokes") and lookup(transport, "simulationType") in ("", "laminar"):
            law = lookup(transport, "laminar", "viscosityModel")
            yield other_law, f"{model} {law}".strip() + f" in {transport.key}"


def _active(dictionary: Entry) -> list[Entry]:
    return [entry for entry in dictionary.entries if lookup(entry, "active") not in _OFF]


def _viscosity_law(properties: Entry) -> str:
    """Name the law, or return "" for a constant viscosity."""
    law = lookup(properties, "transportModel") or lookup(properties, "viscosityModel")
    return "" if law in ("Newtonian", "constant") else law


def stated_viscosity(constant: Path) -> tuple[float, str]:
    """Read the viscosity in m²/s, if it is beyond doubt, and name its file in `constant`."""
    found = {}
    for path in (constant / name for name in _PROPERTIES if (constant / name).is_file()):
        properties = read_dictionary(path)
        if law := _viscosity_law(properties):
            raise _asking(path, f"has the viscosity law {law}")
        if any(entry.key == "nu" or entry.key[:1] in "#$" for entry in properties.entries):
            found[path.name] = _nu(path, properties.entries)
    if not found:
        raise _asking(constant, f"has no {' or '.join(_PROPERTIES)} that states nu")
    if not math.isclose(min(found.values()), max(found.values())):
        raise _asking(constant, f"has one nu in {' and another in '.join(found)}")
    name, value = found.popitem()
    return value, name


def _nu(path: Path, entries: tuple[Entry, ...]) -> float:
    place = _last(entries, "nu")
    parts = _VALUE.fullmatch(entries[place].value) if place >= 0 else None
    if not parts:
        raise _asking(path, "does not state nu as a number")
    before, number, after = parts.groups()
    if number.startswith("$"):  # a copy of an earlier number
        place = _last(entries[:place], number.strip("${}"))
        number = entries[place].value if place >= 0 else number
    if not re.fullmatch(NUMBER, number) or not 0 < float(number) < math.inf:
        raise _asking(path, f"gives nu as {number}, and not as a number above 0")
    for index, entry in enumerate(entries):
        if entry.key[:1] in "#$" and not (index < place and _is_overridden(path, entry.key)):
            raise _asking(path, f"has {entry.key}, which could change nu")
    unit = " ".join((before or after or "").split())
    size = None if before and after else _size_of(unit)
    if size is None:
        raise _asking(path, f"gives nu in [{unit}], which is no known unit of kinematic viscosity")
    return float(number) * size


def _last(entries: tuple[Entry, ...], key: str) -> int:
    return max((index for index, entry in enumerate(entries) if entry.key == key), default=-1)


def _is_overridden(path: Path, directive: str) -> bool:
    """Tell whether later entries surely replace what a directive brings in."""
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


def _asking(path: Path, reason: str) -> LyapdistError:
    return LyapdistError(f"{path} {reason}. Give the kinematic viscosity as viscosity.")


def read_dictionary(path: Path) -> Entry:
    """Read a dictionary, which has no entries if there is no such file."""
    text = read_text(path) if path.is_file() and path.stat().st_size else ""
    tokens = (match[0] for match in _TOKEN.finditer(text) if not match["comment"])
    entries = tuple(entry for entry in _entries(tokens) if entry.key != "FoamFile")
    return Entry(path.name, entries=entries)


def lookup(dictionary: Entry, *keys: str) -> str:
    """Find the last value under these nested keys, or ""."""
    if not keys:
        return dictionary.value
    values = (lookup(entry, *keys[1:]) for entry in dictionary.entries if entry.key == keys[0])
    return next(filter(None, reversed(list(values))), "")


def _entries(tokens: Iterator[str]) -> Iterator[Entry]:
    for key in tokens:
        if key == "}":
            return
        if key.startswith("#"):
            yield Entry(key.strip())
        elif key != ";":
            yield _entry(key.strip('"'), tokens)


def _entry(key: str, tokens: Iterator[str]) -> Entry:
    words: list[str] = []
    depth = 0
    for token in tokens:
        if token == "{" and not words:
            return Entry(key, entries=tuple(_entries(tokens)))
        if token == ";" and depth <= 0:
            break
        depth += {"{": 1, "}": -1}.get(token, 0)
        words.append(token)
    return Entry(key, " ".join(words))
