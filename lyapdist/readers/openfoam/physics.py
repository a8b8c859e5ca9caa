"""What a case's solver solved that the projection lacks."""

import re
from collections.abc import Iterator
from pathlib import Path

from lyapdist.readers.openfoam.dictionary import NUMBER, Entry, lookup, read_dictionary
from lyapdist.readers.openfoam.viscosity import PROPERTIES, viscosity_law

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
_WAY_OUT = (
    "A model of its POD coefficients alone, from model_from_coefficients, needs no equations."
)
_OFF = ("no", "off", "false")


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
        lacking[-1] += f" {_WAY_OUT}"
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
    for properties in (read_dictionary(constant / name) for name in PROPERTIES):
        keys = {entry.key for entry in properties.entries}
        if law := viscosity_law(properties):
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
