"""Files that hold a flow's coefficients and times, but none of its equations."""

from collections.abc import Sequence
from pathlib import Path

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.variables import FileVariable
from lyapdist.formats.interpret import lookup
from lyapdist.formats.interpret.draft import Draft, Reading
from lyapdist.formats.interpret.series import (
    TIME_NAME,
    is_time_label,
    split_coefficients,
)
from lyapdist.formats.options import ReadOptions
from lyapdist.formats.tables.table import read_table
from lyapdist.galerkin.model import check_mode_count
from lyapdist.galerkin.system import UnknownSystem
from lyapdist.spelling import option

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def unknown_system(
    variables: Sequence[FileVariable], options: ReadOptions, reading: Reading
) -> UnknownSystem | None:
    """None unless the file has coefficients, and nothing that could be L or Q."""
    if options.linear_name or options.quadratic_name:
        return None
    if _named(variables, lookup.LINEAR, options) or _named(variables, lookup.QUADRATIC, options):
        return None
    series = [one for one in _named(variables, lookup.COEFFICIENTS, options) if len(one.shape) == 2]
    if not series:
        return None
    size = _mode_count(series[0], _named(variables, lookup.TIMES, options), options)
    known = [series[0], *_named(variables, lookup.COVARIANCE, options)]
    others = [one for one in variables if not any(one is part for part in known)]
    if size > 1 and any(one.shape in ((size, size), (size, size, size)) for one in others):
        return None  # the equations are there, under other names
    return _noted(size, options, reading)


def read_coefficient_table(path: Path, options: ReadOptions) -> Draft:
    """A row for each snapshot, with a column for the time and one for each mode."""
    table = read_table(path, options.decimal)
    order = options.coefficients_order or "time_mode"
    if options.time_column is None and not any(map(is_time_label, table.header)):
        raise LyapdistError(
            "A table is read as coefficients alone, and no column of this one has the header "
            f'"time". If the first is the time, set {option("time_column")}. If none is, set '
            f"{option('time_column', False)} and {option('time_step')}."
        )
    reading = Reading("text table", {"coefficients": path.name})
    values, times = split_coefficients(table, path.name, None, options, reading, order)
    if not values.size:
        raise LyapdistError("The table has only times. Add a column for each mode.")
    draft = Draft(reading, _noted(values.shape[1], options, reading), data={"a": values})
    if times is not None:
        draft.data["t"] = times
    return draft


def _named(
    variables: Sequence[FileVariable], part: lookup.Part, options: ReadOptions
) -> list[FileVariable]:
    chosen = getattr(options, part.option, None)
    names = {name.lower() for name in ([chosen] if chosen else part.names + part.common)}
    arrays = [one for one in variables if one.size > 1 or not one.is_numeric]
    return [one for one in arrays if {one.name.lower(), one.short_name.lower()} & names]


def _mode_count(series: FileVariable, times: list[FileVariable], options: ReadOptions) -> int:
    """The length of the axis that is not the time."""
    is_time = [bool(TIME_NAME.match(dim)) for dim in series.dims]
    if options.coefficients_order:
        is_time = [axis == "time" for axis in options.coefficients_order.split("_")]
    elif is_time.count(True) != 1:
        is_time = [any(one.size == length for one in times) for length in series.shape]
    if not any(is_time):
        raise LyapdistError(
            f"There is no linear term L, so {series} is read as coefficients alone, but no times "
            f"of its length say which axis is which. Save them as t, or set {option('time_step')} "
            f"and {option('coefficients_order')}. If the file has equations, name them with "
            f"{option('linear_name')} and {option('quadratic_name')}."
        )
    return series.shape[1] if is_time[0] else series.shape[0]


def _noted(size: int, options: ReadOptions, reading: Reading) -> UnknownSystem:
    size = len(options.data_modes) if options.data_modes else size
    check_mode_count(size)
    reading.notes.append("There are no C, L and Q, so only langevin and its null model apply.")
    return UnknownSystem.of_size(size)
