"""Finding the axes, the time and the velocity among the names in a file."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

from lyapdist.errors import LyapdistError, suggest
from lyapdist.readers.options import SourceOptions

_Value = TypeVar("_Value")
_VELOCITY_NAMES = (
    ("u", "v", "w"),
    ("ux", "uy", "uz"),
    ("u_x", "u_y", "u_z"),
    ("vx", "vy", "vz"),
    ("velocity_x", "velocity_y", "velocity_z"),
    ("velocity_u", "velocity_v", "velocity_w"),
    ("x-velocity", "y-velocity", "z-velocity"),
    ("x_velocity", "y_velocity", "z_velocity"),
    ("u_velocity", "v_velocity", "w_velocity"),
    ("u-velocity", "v-velocity", "w-velocity"),
    ("velocityx", "velocityy", "velocityz"),
)


def find(wanted: Sequence[str], names: Iterable[Hashable]) -> str | None:
    """The first of `wanted` that is among the `names`, in any case if there is no exact match."""
    known = list(map(str, names))
    for one in wanted:
        if matches := [name for name in known if name.lower() == one.lower()]:
            return one if one in matches else matches[0]
    return None


def time_name(names: Iterable[Hashable], options: SourceOptions) -> str | None:
    return options.time or find(("time", "t", "times"), names)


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
    """For the user: what was taken, and whether an `option` chose it."""
    return f"{', '.join(found)}; {'as given' if option else 'found by name'}"


def velocity_names(axes: Sequence[str], variables: list[str], options: SourceOptions) -> list[str]:
    """A variable for each axis, or one that holds them all."""
    given = options.velocity_names
    for name in given:
        if name not in variables:
            raise LyapdistError(f"The snapshots have no {name!r}. {suggest(name, variables)}")
    if given:
        return list(given)
    for family in _families(axes):
        found = [match for wanted in family if (match := find([wanted], variables))]
        if len(found) == len(axes):
            return found
    if vector := find(("velocity", "U", "vel", "v"), variables):
        return [vector]
    raise LyapdistError(
        f"Cannot tell which of the variables {variables} are the velocity. Name one for each axis, "
        'as in velocity = ["u", "v"], or one that holds all components.'
    )


def component_order(labels: Sequence[object], axes: Sequence[str]) -> list[int]:
    """Where each axis' component is in a vector: by labels such as x, y or u, v, else in order."""
    names = [
        (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).lower()
        for label in labels
    ]
    for wanted in ([axis.lower() for axis in axes], *_families(axes)):
        if set(wanted) <= set(names):
            return [names.index(name) for name in wanted]
    return _directions(axes) if len(labels) > len(axes) else list(range(len(axes)))


def _directions(axes: Sequence[str]) -> list[int]:
    """u belongs to x, v to y and w to z, whichever of these axes there are and in any order."""
    names = [axis.lower() for axis in axes]
    is_cartesian = set(names) <= set("xyz")
    return ["xyz".index(name) for name in names] if is_cartesian else list(range(len(axes)))


def _families(axes: Sequence[str]) -> list[list[str]]:
    return [[family[index] for index in _directions(axes)] for family in _VELOCITY_NAMES]


def by_axis(
    option: str, pairs: Iterable[tuple[str, _Value]], axes: Sequence[str]
) -> dict[str, _Value]:
    """An option's values, under the axes' own names."""
    values = {}
    for name, value in pairs:
        if (axis := find([name], axes)) is None:
            raise LyapdistError(f"{option} names {name!r}, which is no axis. {suggest(name, axes)}")
        values[axis] = value
    return values
