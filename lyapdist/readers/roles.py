"""From the names in a file to their roles: positions, time, velocity, pressure and marks.

Every format and geometry goes through these functions. A *mark* tells good vectors from bad ones.
A vector that a PIV program has replaced counts as bad, since some exports keep its wild value.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lyapdist.errors import LyapdistError, suggest
from lyapdist.readers.listing import NoFlow
from lyapdist.readers.options import SourceOptions
from lyapdist.text import decode

_OTHER_VECTOR = re.compile("vort|omega|grad|force|stress|displace|normal", re.IGNORECASE)
# The usual names of a component. {x} stands for x, y or z, and {u} for u, v or w.
_COMPONENT_NAMES = ["{u}", "u{x}", "u_{x}", "v{x}", "velocity_{x}", "velocity_{u}", "{x}-velocity"]
_COMPONENT_NAMES += ["{x}_velocity", "{u}_velocity", "{u}-velocity", "velocity{x}"]


class Mark(NamedTuple):
    """The values that `good` vectors have. Without any, they have one above 0."""

    good: tuple[float, ...] = ()

    def __str__(self) -> str:
        return " or ".join(f"{one:g}" for one in self.good) or "above 0"

    def is_bad(self, marks: np.ndarray) -> np.ndarray:
        return ~(np.isin(marks, self.good) if self.good else marks > 0) & ~np.isnan(marks)


_MARKS = {
    "flags": Mark((0,)),  # OpenPIV
    "isvalid": Mark(),  # DaVis
    "valid": Mark(),
    "isnan": Mark((0,)),  # PIVlab
    "chc": Mark(),  # TSI Insight
    "vectortype": Mark((1, 3)),  # PIVlab, where 3 is an accepted second peak
    "typevector": Mark((1, 3)),
}
# Those of OpenPIV and Dantec. In other files than PIV's, these names have other meanings.
_MARKS_OF_PIV = dict.fromkeys(("mask", "status"), Mark((0,)))
_UNKNOWN_MARK = re.compile(
    r"(is)?(flag|outliers?|invalid|bad|masked|rejected|spurious|replaced|interpolated)"
    r"|qualityflag|column\d+"
)


def find(wanted: Sequence[str], names: Iterable[Hashable]) -> str | None:
    """Find the first of `wanted` among the `names`, in any case if there is no exact match."""
    known = list(map(str, names))
    for one in wanted:
        if matches := [name for name in known if name.lower() == one.lower()]:
            return one if one in matches else matches[0]
    return None


def check_present(wanted: Iterable[str | None], names: Iterable[Hashable]) -> None:
    known = list(map(str, names))
    for name in wanted:
        if name is not None and name not in known:
            raise NoFlow(f"The snapshots have no {name!r}. {suggest(name, known)}")


def time_name(names: Iterable[Hashable], options: SourceOptions) -> str | None:
    return options.time or find(("time", "t", "times"), names)


def time_column(columns: Mapping[str, np.ndarray], options: SourceOptions) -> str | None:
    """Name the column that holds one snapshot's time. A T that varies is a temperature."""
    name = time_name(columns, options)
    if name is None or name not in columns or (name == "T" and np.ptp(columns[name])):
        return None
    if np.ptp(columns[name]):
        raise LyapdistError("It holds several times. Give each time a file or a zone of its own.")
    return name


def axis_names(names: Iterable[Hashable], options: SourceOptions) -> dict[str, str]:
    """Name the variable with the positions along each of x, y and z that there is."""
    known = list(names)
    found = zip("xyz", (find([axis], known) for axis in options.axes or "xyz"), strict=False)
    return {direction: name for direction, name in found if name}


def no_axes(names: Iterable[Hashable]) -> NoFlow:
    return NoFlow(
        f'It needs two or three axes, among {list(names)}. Name them, as in axes = ["x", "y"].'
    )


def pressure_name(variables: list[str], options: SourceOptions) -> str | None:
    if options.pressure is None:
        return find(("p", "pressure"), variables)
    if options.pressure.lower() == "none":
        return None
    if options.pressure not in variables:
        raise LyapdistError(
            f"The snapshots have no {options.pressure!r} with one number for each velocity. "
            f'Name another as pressure, or "none". {suggest(options.pressure, variables)}'
        )
    return options.pressure


def described(found: Sequence[str], option: object) -> str:
    """Say what was taken, and whether an `option` chose it."""
    return f"{', '.join(found)}; {'as given' if option else 'found by name'}"


def velocity_names(
    axes: Sequence[str], variables: list[str], options: SourceOptions, vectors: Sequence[str] = ()
) -> list[str]:
    """Find a variable for each axis, or one that holds them all.

    That may be a mesh's only one among `vectors`, since finite elements name it at will.
    """
    if given := options.velocity_names:
        check_present(given, variables)
        return list(given)
    for family in _families(axes):
        found = [match for wanted in family if (match := find([wanted], variables))]
        if len(found) == len(axes):
            return found
    if vector := find(("velocity", "U", "vel", "v"), variables):
        return [vector]
    if len(vectors) == 1 and not _OTHER_VECTOR.search(vectors[0]):
        return list(vectors)
    raise NoFlow(
        f"Cannot tell which of the variables {variables} are the velocity. Name one for each axis, "
        'as in velocity = ["u", "v"], or one that holds all components.'
    )


def component_order(labels: Sequence[object], axes: Sequence[str]) -> list[int]:
    """Find each axis' component in a vector: by labels such as x, y or u, v, else in order."""
    names = [decode(label).lower() for label in labels]
    for wanted in ([axis.lower() for axis in axes], *_families(axes)):
        if set(wanted) <= set(names):
            return [names.index(name) for name in wanted]
    return _directions(axes) if len(labels) > len(axes) else list(range(len(axes)))


def _directions(axes: Sequence[str]) -> list[int]:
    """Pair u with x, v with y and w with z, whichever of these axes there are, in any order."""
    names = [axis.lower() for axis in axes]
    is_cartesian = set(names) <= set("xyz")
    return ["xyz".index(name) for name in names] if is_cartesian else list(range(len(axes)))


def _families(axes: Sequence[str]) -> list[list[str]]:
    letters = [{"x": "xyz"[index], "u": "uvw"[index]} for index in _directions(axes)]
    return [list(map(name.format_map, letters)) for name in _COMPONENT_NAMES]


def by_axis(option: str, pairs: Iterable[tuple[str, Any]], axes: Sequence[str]) -> dict[str, Any]:
    """Put an option's values under the axes' own names."""
    values = {}
    for name, value in pairs:
        if (axis := find([name], axes)) is None:
            raise LyapdistError(f"{option} names {name!r}, which is no axis. {suggest(name, axes)}")
        values[axis] = value
    return values


def find_marks(variables: Iterable[str], is_piv: bool, options: SourceOptions) -> dict[str, Mark]:
    """Find the variables that mark vectors: those of the option `valid`, or else the known ones."""
    words = {name: _bare(name) for name in variables}
    if options.valid is None:
        known = _MARKS | _MARKS_OF_PIV if is_piv or "flags" in words.values() else _MARKS
        return {name: known[word] for name, word in words.items() if word in known}
    marks = {}
    for wanted, good in options.valid:
        name = find([wanted, wanted.replace(" ", "_")], words) or wanted
        check_present([name], words)
        marks[name] = Mark(good)
    return marks


def _bare(name: str) -> str:
    """Spell "Is valid [-]" as "isvalid"."""
    return re.sub(r"[ _]|[\[(].*", "", name.lower())


def refuse_unknown_marks(columns: Mapping[str, Any], options: SourceOptions) -> None:
    """Ask about marks of no known name, since programs disagree on whether 0 or 1 is good."""
    for name, values in columns.items():
        if options.valid is not None or not _UNKNOWN_MARK.fullmatch(_bare(name)):
            continue
        found = np.asarray(np.unique(values), float)
        found = found[~np.isnan(found)]
        if 1 < len(found) <= 5 and (found == np.rint(found)).all():
            listed = ", ".join(f"{value:g}" for value in found)
            raise LyapdistError(
                f"Its column {name!r} holds only {listed}, as marks of bad vectors do. Say which "
                f"are good, as in valid = {{ {name} = [{found[0]:g}] }}, or that none are marks, "
                "with valid = {}."
            )


def described_marks(marks: Mapping[str, Mark]) -> dict[str, str]:
    """Say which vectors count as valid, as an entry of a source's assumptions."""
    rules = " and ".join(f"{name} is {mark}" for name, mark in marks.items())
    return {"valid vectors": rules} if marks else {}
