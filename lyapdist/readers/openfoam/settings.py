"""What a case's dictionaries say: its viscosity, and the physics that the projection lacks.

Entries are taken as they are written. Nothing is included, expanded or run.
"""

import math
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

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
_NAMED_UNITS = dict.fromkeys(("", "0 2 -1 0 0", "0 2 -1 0 0 0 0", "kinematicViscosity"), 1.0)
_NAMED_UNITS |= {"St": 1e-4, "cSt": 1e-6}
_DENSITY = "a density that varies"
_PHASES = "several phases"
_ROTATION = "the forces of a rotating frame"
_SOLVERS = {
    "buoyant": "buoyancy",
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
_OTHER_LAW = "a non-Newtonian viscosity"

# Each value is text or a Dictionary, in the order of the file. A directive is a key.
Dictionary = dict[str, Any]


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
    places: dict[str, list[str]] = {}
    for term, place in (*_forces(solver, constant, system), *_fluid(constant)):
        places.setdefault(term, []).append(place)
    faults = [
        f"The case has {term} ({', '.join(found)}), which the projection leaves out."
        for term, found in places.items()
    ]
    if faults:
        faults[-1] += f" {WAY_OUT}"
    schemes = read_dictionary(system / "fvSchemes")
    scheme = lookup(schemes, "ddtSchemes", "ddt(U)") or lookup(schemes, "ddtSchemes", "default")
    steady = re.search("steadyState|localEuler|CoEuler|SLTS", scheme)
    if steady or solver.lower().endswith("simplefoam"):
        cause = f"ddtSchemes {steady[0]}" if steady else solver
        faults.append(
            f"The case is solved for a steady state ({cause}), so its folders count iterations and "
            "not times. A model of them says nothing of the dynamics: simulate it in time."
        )
    return faults


def _forces(solver: str, constant: Path, system: Path) -> Iterator[tuple[str, str]]:
    """Yield each further term of the equations, with what shows it."""
    for pattern, term in _SOLVERS.items():
        if re.search(pattern, solver, re.IGNORECASE):
            yield term, f"the solver {solver}"
    for name, term in _FILES.items():
        if _active_types(constant / name):
            yield term, name
    for name in ("fvOptions", "fvModels", "fvConstraints"):
        if types := _active_types(constant / name) + _active_types(system / name):
            yield "forces or constraints", f"{', '.join(dict.fromkeys(types))} in {name}"
    gravity = lookup(read_dictionary(constant / "g"), "value")
    if any(map(float, re.findall(NUMBER, gravity))):
        yield "buoyancy", "gravity in constant/g"


def _fluid(constant: Path) -> Iterator[tuple[str, str]]:
    """Yield each way in which the fluid is not laminar and Newtonian, with what shows it."""
    for name in _PROPERTIES:
        properties = read_dictionary(constant / name)
        if law := _viscosity_law(properties):
            yield _OTHER_LAW, f"{law} in {name}"
        if "phases" in properties:
            yield _PHASES, name
        if "thermoType" in properties:
            yield _DENSITY, name
    for name in ("turbulenceProperties", "momentumTransport"):
        transport = read_dictionary(constant / name)
        laminar = transport.get("laminar")
        model = lookup(laminar, "model") or lookup(laminar, "laminarModel")
        if (kind := lookup(transport, "simulationType")) not in ("", "laminar"):
            yield "the stresses of a turbulence model", f"{kind} in {name}"
        elif model not in ("", "Stokes"):
            yield _OTHER_LAW, f"{model} {lookup(laminar, 'viscosityModel')}".strip() + f" in {name}"


def _active_types(path: Path) -> list[str]:
    return [
        lookup(entry, "type") or key
        for key, entry in read_dictionary(path).items()
        if lookup(entry, "active") not in ("no", "off", "false")
    ]


def _viscosity_law(properties: Dictionary) -> str:
    """Name the law, or return "" for a constant viscosity."""
    law = lookup(properties, "transportModel") or lookup(properties, "viscosityModel")
    return "" if law in ("Newtonian", "constant") else law


def stated_viscosity(constant: Path) -> tuple[float, str]:
    """Read the viscosity in m²/s, if it is beyond doubt, and name its file in `constant`."""
    found = {}
    for name in _PROPERTIES:
        properties = read_dictionary(constant / name)
        if law := _viscosity_law(properties):
            raise _asking(constant / name, f"has the viscosity law {law}")
        if any(key == "nu" or key[:1] in "#$" for key in properties):
            found[name] = _nu(constant / name, properties)
    if not found:
        raise _asking(constant, f"has no {' or '.join(_PROPERTIES)} that states nu")
    if not math.isclose(min(found.values()), max(found.values())):
        raise _asking(constant, f"has one nu in {' and another in '.join(found)}")
    name, value = found.popitem()
    return value, name


def _nu(path: Path, properties: Dictionary) -> float:
    parts = _VALUE.fullmatch(lookup(properties, "nu"))
    if not parts:
        raise _asking(path, "does not state nu as a number")
    before, number, after = parts.groups()
    earlier = list(takewhile(lambda key: key != "nu", properties))
    if number.startswith("$") and number.strip("${}") in earlier:
        number = lookup(properties, number.strip("${}"))
    if not re.fullmatch(NUMBER, number) or not 0 < float(number) < math.inf:
        raise _asking(path, f"gives nu as {number}, and not as a number above 0")
    for key in properties:
        if key[:1] in "#$" and not (key in earlier and _is_overridden(path, key)):
            raise _asking(path, f"has {key}, which could change nu")
    unit = " ".join((before or after or "").split())
    size = None if before and after else _size_of(unit)
    if size is None:
        raise _asking(path, f"gives nu in [{unit}], which is no known unit of kinematic viscosity")
    return float(number) * size


def _is_overridden(path: Path, directive: str) -> bool:
    """Tell whether later entries surely replace what a directive brings in."""
    included = re.fullmatch(r'#include\w*\s+"([^"$<]+)".*', directive)
    if not included or not (file := path.parent / included[1]).is_file():
        return False
    return not any(key.startswith("#") for key in read_dictionary(file))


def _size_of(unit: str) -> float | None:
    parts = _AREA_PER_TIME.fullmatch(unit)
    if parts and (length := metres(parts[1])) and (time := seconds(parts[2] or parts[3])):
        return length**2 / time
    return _NAMED_UNITS.get(unit)


def _asking(path: Path, reason: str) -> LyapdistError:
    return LyapdistError(f"{path} {reason}. Give the kinematic viscosity as viscosity.")


def read_dictionary(path: Path) -> Dictionary:
    """Read a dictionary, which has no entries if there is no such file."""
    text = read_text(path) if path.is_file() and path.stat().st_size else ""
    entries = _entries((match[0] for match in _TOKEN.finditer(text) if not match["comment"]), {})
    entries.pop("FoamFile", None)
    return entries


def lookup(entry: Any, *keys: str) -> str:
    """Find the text under these nested keys, or ""."""
    for key in keys:
        entry = entry.get(key) if isinstance(entry, dict) else None
    return entry if isinstance(entry, str) else ""


def _entries(tokens: Iterator[str], entries: Dictionary) -> Dictionary:
    """Add to `entries` up to the closing brace. Text replaces text, and dictionaries merge."""
    for token in takewhile(lambda token: token != "}", tokens):
        if token != ";":
            key = token.strip() if token.startswith("#") else token.strip('"')
            earlier = entries.pop(key, None)
            entries[key] = "" if token.startswith("#") else _value(tokens, earlier)
    return entries


def _value(tokens: Iterator[str], earlier: Any) -> str | Dictionary:
    words: list[str] = []
    depth = 0
    for token in tokens:
        if token == "{" and not words:
            return _entries(tokens, earlier if isinstance(earlier, dict) else {})
        if token == ";" and depth <= 0:
            break
        depth += {"{": 1, "}": -1}.get(token, 0)
        words.append(token)
    return " ".join(words)
