"""Eigenvalues, coefficients and times: from a table or an array of any orientation to a model's."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError, option
from lyapdist.files import expanded
from lyapdist.formats.containers.npz import NPY_MAGIC, npy_variable
from lyapdist.formats.interpret.draft import Draft, Reading
from lyapdist.formats.options import ReadOptions
from lyapdist.formats.tables import NumberTable, read_table
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import check_mode_count
from lyapdist.galerkin.system import UnknownSystem
from lyapdist.text import read_bytes
from lyapdist.times import without_overlaps

TIME_NAME = re.compile(r"(t|time|times)\b|time_", re.IGNORECASE)
_INDEX_NAME = re.compile(
    r"(|#|i|k|n|no\.?|mode|(time[_ ]?)?(index|idx|step)|snapshot|unnamed: 0)$", re.IGNORECASE
)
_NUMBERED = re.compile(r"(\D*)(\d{1,6})\W?")
_EIGENVALUE_NAME = re.compile("eig(?!ht)|lambda|λ", re.IGNORECASE)


def add_separate_files(draft: Draft, options: ReadOptions) -> None:
    """Read what the options name, in place of what the model's own file holds."""
    size = draft.system.n_modes
    data = draft.data
    reading = draft.reading
    if name := options.eigenvalues_file:
        table = read_array(name, options.decimal)
        if len(table.header) > 1 and len(table.values) > 2 and _is_count(table.values[:, 0]):
            table = replace(table, header=("", *table.header[1:]))  # a title may have named it
        values = _one_series(table, name, _EIGENVALUE_NAME.search)
        data["pod_eigenvalues"] = select_eigenvalues(values, name, size, options)
        data.pop("covariance", None)
        reading.variables["eigenvalues"] = Path(name).name
    if name := options.coefficients_file:
        series = split_coefficients(read_array(name, options.decimal), name, size, options, reading)
        for key in ("t", "tke"):
            if key in data and len(data[key]) != len(series["a"]):
                del data[key]
                reading.variables.pop("times" if key == "t" else key, None)
        data |= series
        reading.variables["coefficients"] = Path(name).name
    givers = [name for name in ("times_file", "time_step") if getattr(options, name)]
    if len(givers) > 1:
        raise LyapdistError(f"{' and '.join(map(option, givers))} both give the times. Keep one.")
    if givers and "a" not in data:
        raise LyapdistError(f"Times need coefficients. Set {option('coefficients_file')} too.")
    if name := options.times_file:
        data["t"] = _one_series(read_array(name, options.decimal), name, _is_time_label)
        if len(data["t"]) != len(data["a"]):
            raise LyapdistError(
                f"{name} has {len(data['t']):,} times for {len(data['a']):,} snapshots. "
                "Give one for each."
            )
        reading.variables["times"] = Path(name).name
    if options.time_step:
        data["t"] = options.time_step * np.arange(len(data["a"]))


def read_array(name: str, decimal: str | None, allow_missing: bool = False) -> NumberTable:
    """Read a table of text or an .npy file."""
    path = expanded(name)
    if read_bytes(path, 64).startswith(NPY_MAGIC):
        values = npy_variable(name, lambda: path.open("rb")).read()
        if values.ndim not in (1, 2) or not values.size:
            raise LyapdistError(f"{name} has shape {values.shape}. Give a vector or a matrix.")
        return NumberTable(values.reshape(len(values), -1))
    return read_table(path, decimal, allow_missing=allow_missing)


def _is_count(column: Array) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _is_time_label(label: str) -> bool:
    return bool(TIME_NAME.match(label)) and not _INDEX_NAME.match(label)


def _time_rank(label: str) -> tuple[bool, bool]:
    """Rank headers of times: a plain one first, then such as time_wall, and last a capital T."""
    name = re.split(r"\s*[\[(]", label)[0]
    return name == "T", name.lower() not in ("t", "time", "times")


def _one_series(table: NumberTable, name: str, is_wanted: Callable[[str], object]) -> Array:
    """Take the one row or column of a table that is not a running number."""
    values = table.values
    named = [index for index, label in enumerate(table.header) if is_wanted(label)]
    if len(named) == 1:
        return values[:, named[0]]
    if len(table.header) == 1 and _INDEX_NAME.match(table.header[0]) and _is_count(values[:, 0]):
        raise LyapdistError(f"{name} holds only a running number. Add the column of values.")
    if 1 in values.shape:
        return values.ravel()
    for columns in (values.T, values):
        if len(columns) == 2 and _is_count(columns[0]):
            return columns[1]
    if is_diagonal(values):
        return np.diag(values)
    raise LyapdistError(
        f"{name} has {len(values):,} rows and {values.shape[1]:,} columns. Keep one row or column, "
        'or give the right column the header "eigenvalue" or "time".'
    )


def is_diagonal(matrix: Array) -> bool:
    square = matrix.shape == (len(matrix),) * 2
    return square and np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix))


def _of_the_modes(values: Array, name: str, what: str, size: int, options: ReadOptions) -> Array:
    """Keep the columns of the model's modes, which the option data_modes may choose."""
    modes, available = options.data_modes, values.shape[1]
    if modes and len(modes) == len(set(modes)) == size and max(modes) <= available:
        return values[:, np.subtract(modes, 1)]
    if available == size and (not modes or len(modes) == len(set(modes)) == size):
        return values  # this file holds the chosen modes alone
    fix = "Give one for each mode."
    if available >= size:
        fix = f"List its {size} different ones, as in {option('data_modes', f'1-{size}')}."
    if available == size + 1 and len(values) > 2 and (np.diff(values[:, 0]) >= 0).all():
        fix = (
            "The first never falls. If it is a time with too few digits, set "
            f"{option('data_modes', f'2-{size + 1}')} and {option('time_step')}."
        )
    raise LyapdistError(f"{name} has {available:,} {what}, but the model has {size} modes. {fix}")


def select_eigenvalues(values: Array, name: str, size: int, options: ReadOptions) -> Array:
    """Take the model's eigenvalues from a spectrum: (any,) -> (size,)."""
    if len(values) > size and values[0] in (0, len(values) - 1):
        raise LyapdistError(
            f"{name} begins with {values[0]:g}, which looks like a count or a column's number "
            f"and not an eigenvalue. Keep only the model's {size} eigenvalues."
        )
    return _of_the_modes(values[None], name, "eigenvalues", size, options)[0]


def split_coefficients(
    table: NumberTable,
    name: str,
    size: int | None,
    options: ReadOptions,
    reading: Reading,
    order: str | None = None,
) -> dict[str, Array]:
    """Split a table into coefficients "a" (time, size) and any times "t". `order` is the file's.

    Without a `size`, every series is a mode but for the time and those that only count.
    """
    order = options.coefficients_order or order or _orientation(table, name, size or 1, options)
    if order == "mode_time":
        table = NumberTable(table.values[:, int(_has_index(table)) :].T)
    table, times = _split_off_times(table, name, size or 0, options, reading)
    table = _without_counters(table, name, size, options, reading)
    values = _in_mode_order(table, name, reading)
    size = size or len(options.data_modes or values.T)
    what = "series of coefficients" + ("" if times is None else " beside the time")
    coefficients = _of_the_modes(values, name, what, size, options)
    return {"a": coefficients} if times is None else {"a": coefficients, "t": times}


def _has_index(table: NumberTable) -> bool:
    """Tell whether the first column is headed as an index is, and holds whole numbers."""
    is_headed = len(table.header) > 1 and _INDEX_NAME.match(table.header[0])
    return bool(is_headed) and not (table.values[:, 0] % 1).any()


def _only_counts(series: Array) -> bool:
    """Tell a series that numbers rows, steps or runs, or that rises evenly as a clock does."""
    steps = np.diff(series)
    if len(steps) < 4:
        return _is_count(series)
    if (series % 1).any():
        return bool(np.ptp(steps) < 1e-3 * steps.mean())
    goes_round = len(steps) > 20 and len(np.unique(steps)) <= 3  # as a phase's number does
    return bool(goes_round or (steps >= 0).all() or np.mean(steps == np.median(steps)) > 0.8)


def _without_counters(
    table: NumberTable, name: str, size: int | None, options: ReadOptions, reading: Reading
) -> NumberTable:
    """Leave out the columns that are no modes, or refuse them if that leaves too few."""
    labels = table.header or ("",) * table.values.shape[1]
    stems = [match and match[1] for match in map(_NUMBERED.fullmatch, labels)]
    is_named = [stem is not None and stems.count(stem) > 1 for stem in stems]
    # A mode may stand still, if its header or the number of modes says that it is one.
    may_rest = [named or len(labels) == size for named in is_named]
    counters = [
        index
        for index, series in enumerate(table.values.T)
        if (_only_counts(series) if np.ptp(series) else len(series) > 4 and not may_rest[index])
    ]
    if len(counters) == len(labels):
        return table

    def column(index: int) -> str:
        return f"column {labels[index]!r}" if labels[index] else f"series {index + 1}"

    if size and counters and len(labels) - len(counters) < size:
        if options.time_column is False or len(table.values) < 5:
            return table
        raise LyapdistError(
            f"In {name}, the {column(counters[0])} only counts or rises evenly, like a time, which "
            f"leaves too few for {size} modes. Add the missing one, or set "
            f"{option('time_column', False)} if it is a coefficient."
        )
    strays = [i for i, named in enumerate(is_named) if not named and i not in counters]
    if not size and any(is_named) and strays and not options.data_modes:
        raise LyapdistError(
            f"In {name}, the {column(strays[0])} is not numbered as the others are, and may be no "
            f"mode. List the modes with {option('data_modes')}, not counting the time."
        )
    reading.notes += [f"The {column(index)} only counts, and is no mode." for index in counters]
    return table.without(counters)


def _in_mode_order(table: NumberTable, name: str, reading: Reading) -> Array:
    """Sort the columns by headers such as a1, a10, a2."""
    labels = [_NUMBERED.fullmatch(label) for label in table.header]
    if len({label and label[1] for label in labels}) != 1 or None in labels:
        return table.values
    numbers = [int(label[2]) for label in labels if label]
    if numbers != sorted(numbers):
        reading.notes.append(f"The columns of {Path(name).name} were sorted by their headers.")
    return table.values[:, np.argsort(numbers, kind="stable")]


def _mostly_rises(series: Array) -> bool:
    """Tell a series that rises as times do, even with restarts."""
    return len(series) > 2 and bool(np.mean(series[1:] > series[:-1]) > 0.9)


def _split_off_times(
    table: NumberTable, name: str, size: int, options: ReadOptions, reading: Reading
) -> tuple[NumberTable, Array | None]:
    """Take out the time: the column so headed, or else a first one that is spare and rises."""
    values = table.values
    columns = [index for index, label in enumerate(table.header) if _is_time_label(label)]
    columns.sort(key=lambda index: _time_rank(table.header[index]))
    has_index = _has_index(table)
    is_inferred = not columns and options.time_column is None
    if is_inferred:
        spare = range(min(2, values.shape[1] - size))
        rising = [i for i in spare if _mostly_rises(values[:, i]) and (i or not has_index)]
        rising = [i for i in rising if not i or _only_counts(values[:, 0])]
        columns = sorted(rising, key=lambda i: not (values[:, i] % 1).any())
    if options.time_column is False or (is_inferred and not columns):
        return table, None
    column = columns[0] if columns else int(has_index)
    times = values[:, column]
    if not (options.time_step or options.times_file):
        falls = np.flatnonzero(times[1:] <= times[:-1]) + 1
        if len(falls) and without_overlaps(times) is None:
            raise LyapdistError(
                f"The times in {name} must increase, but {times[falls[0]]:g} follows "
                f"{times[falls[0] - 1]:g} at snapshot {falls[0] + 1}. Sort the snapshots and drop "
                f"repeats, or set the option {option('time_step')}."
            )
        if is_inferred and not (times % 1).any():
            raise LyapdistError(
                f"Series {column + 1} in {name} rises in whole numbers. If it only counts, set "
                f"{option('time_step')}. If it is the time, set {option('time_column', True)}."
            )
        if is_inferred:
            reading.notes.append(f"Series {column + 1} in {Path(name).name} was read as the time.")
    return table.without([column]), times


def _orientation(table: NumberTable, name: str, size: int, options: ReadOptions) -> str:
    """Tell whether the rows or the columns are the snapshots."""
    values = table.values
    rows, columns = values.shape
    is_numbered = bool(table.header) and all(map(str.isdigit, table.header[1:]))
    if is_numbered and rows == size and columns > size + 2 and not options.data_modes:
        return "mode_time"  # as pandas writes an array with a row for each mode
    if table.header or rows < size or values.size == 1:
        return "time_mode"

    def fits(series: Array) -> bool:
        has_times = series.shape[1] > size and _mostly_rises(series[:, 0])
        return series.shape[1] == size or (
            has_times and (series.shape[1] == size + 1 or bool(options.data_modes))
        )

    by_row = fits(values)
    by_column = fits(values.T)
    if by_row != by_column:
        return "time_mode" if by_row else "mode_time"
    may_be_either = options.data_modes and min(rows, columns) >= max(options.data_modes)
    if not by_row and rows != columns and not may_be_either:
        return "time_mode" if rows > columns else "mode_time"
    raise LyapdistError(
        f"{name} is {rows} × {columns}, so either axis could be the time. Set the option "
        f'{option("coefficients_order")} to "time_mode" if each row is a snapshot, or else to '
        '"mode_time".'
    )


def read_coefficient_table(path: Path, options: ReadOptions) -> Draft:
    """Read coefficients alone, with a row for each snapshot and a column for the time."""
    table = read_table(path, options.decimal)
    order = options.coefficients_order or "time_mode"
    if options.time_column is None and not any(map(_is_time_label, table.header)):
        raise LyapdistError(
            "A table is read as coefficients alone, and no column of this one has the header "
            f'"time". If the first is the time, set {option("time_column")}. If none is, set '
            f"{option('time_column', False)} and {option('time_step')}."
        )
    reading = Reading("text table", {"coefficients": path.name})
    data = split_coefficients(table, path.name, None, options, reading, order)
    if not data["a"].size:
        raise LyapdistError("The table has only times. Add a column for each mode.")
    return Draft(reading, no_equations(data["a"].shape[1], options, reading), data=data)


def no_equations(size: int, options: ReadOptions, reading: Reading) -> UnknownSystem:
    size = len(options.data_modes) if options.data_modes else size
    check_mode_count(size)
    reading.notes.append("There are no C, L and Q, so only langevin and its null model apply.")
    return UnknownSystem.of_size(size)
