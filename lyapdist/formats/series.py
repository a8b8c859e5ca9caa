"""Eigenvalues, coefficients and times: from a table or an array of any orientation to a model's."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.formats.draft import Draft, Reading
from lyapdist.formats.npz import NPY_MAGIC, npy_variable
from lyapdist.formats.options import ReadOptions
from lyapdist.formats.table import Table, read_table
from lyapdist.formats.text import read_bytes
from lyapdist.galerkin.arrays import Array

TIME_NAME = re.compile(r"(t|time|times)\b|time_", re.IGNORECASE)
_INDEX_NAME = re.compile(r"(|#|i|k|n|no\.?|index|idx|step|snapshot|unnamed: 0)$", re.IGNORECASE)
_EIGENVALUE_NAME = re.compile("eig|lambda|λ", re.IGNORECASE)


def add_separate_files(draft: Draft, options: ReadOptions) -> None:
    """What the options give takes the place of what the model's own file holds."""
    size, data, reading = draft.system.n_modes, draft.data, draft.reading
    if name := options.eigenvalues_file:
        values = _one_series(_read(name, options), name, _EIGENVALUE_NAME.search)
        data["pod_eigenvalues"] = select_eigenvalues(values, name, size, options, reading)
        data.pop("covariance", None)
        reading.variables["eigenvalues"] = Path(name).name
    if name := options.coefficients_file:
        data["a"], times = split_coefficients(_read(name, options), name, size, options, reading)
        for key in ("t", "tke"):
            if key in data and len(data[key]) != len(data["a"]):
                del data[key]
        if times is not None:
            data["t"] = times
        reading.variables["coefficients"] = Path(name).name
    if options.times_file and options.time_step:
        raise LyapdistError("The options times_file and time_step both give the times. Keep one.")
    if (options.times_file or options.time_step) and "a" not in data:
        raise LyapdistError("Times are of no use without coefficients. Set coefficients_file too.")
    if name := options.times_file:
        data["t"] = _one_series(_read(name, options), name, TIME_NAME.match)
        if len(data["t"]) != len(data["a"]):
            raise LyapdistError(
                f"{name} has {len(data['t']):,} times for {len(data['a']):,} snapshots. "
                "Give one for each."
            )
        reading.variables["times"] = Path(name).name
    if options.time_step:
        data["t"] = options.time_step * np.arange(len(data["a"]))


def _read(name: str, options: ReadOptions) -> Table:
    path = Path(os.path.expanduser(name))
    if read_bytes(path, 64).startswith(NPY_MAGIC):
        values = npy_variable(name, lambda: path.open("rb")).read()
        if values.ndim not in (1, 2) or not values.size:
            raise LyapdistError(f"{name} has shape {values.shape}. Give a vector or a matrix.")
        return Table(values.reshape(len(values), -1))
    return read_table(path, options.decimal)


def _is_count(column: Array) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _one_series(table: Table, name: str, is_wanted: Callable[[str], object]) -> Array:
    """The one row or column of a table that is not a running number."""
    values = table.values
    named = [index for index, label in enumerate(table.header) if is_wanted(label)]
    if len(named) == 1:
        return values[:, named[0]]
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


def _chosen_modes(available: int, name: str, size: int, modes: tuple[int, ...]) -> list[int]:
    if len(modes) != size or len(set(modes)) != size or max(modes) > available:
        raise LyapdistError(
            f"The option data_modes must list {size} different modes, one for each of the "
            f"model's, out of the {available} in {name}."
        )
    return [mode - 1 for mode in modes]


def select_eigenvalues(
    values: Array, name: str, size: int, options: ReadOptions, reading: Reading
) -> Array:
    """(any,) -> (size,)."""
    if len(values) == size:
        return values
    if len(values) < size:
        raise LyapdistError(
            f"{name} has {len(values)} eigenvalues, but the model has {size} modes. "
            "Give one for each mode."
        )
    if values[0] in (0, len(values) - 1):
        raise LyapdistError(
            f"{name} begins with {values[0]:g}, which looks like a count or a column's number "
            f"and not an eigenvalue. Keep only the model's {size} eigenvalues."
        )
    if options.data_modes:
        return values[_chosen_modes(len(values), name, size, options.data_modes)]
    reading.doubt(
        f"{name} has {len(values)} eigenvalues, and the first {size} were taken. Confirm that "
        f'with data_modes="1-{size}", or list the model\'s modes there.'
    )
    return values[:size]


def split_coefficients(
    table: Table,
    name: str,
    size: int,
    options: ReadOptions,
    reading: Reading,
    order: str | None = None,
) -> tuple[Array, Array | None]:
    """Coefficients (time, size) and, if the table has them, times. `order` is the file's own."""
    values, header = table.values, list(table.header)
    order = options.coefficients_order or order or _orientation(table, name, size, options)
    if order == "mode_time":
        values, header = values.T, []
    columns = list(range(values.shape[1]))
    if header and len(columns) > size and _INDEX_NAME.match(header[0]) and _is_count(values[:, 0]):
        columns.pop(0)
    times = None
    named = [column for column in columns if header and TIME_NAME.match(header[column])]
    if options.time_column is False:
        pass
    elif named or options.time_column:
        column = named[0] if named else columns[0]
        times = values[:, column]
        columns.remove(column)
    elif len(columns) > size and len(values) > 2 and (np.diff(values[:, columns[0]]) > 0).all():
        times = values[:, columns.pop(0)]
        message = f"The first column of {name} increases, so it was read as the time."
        if _is_count(times) and not (options.time_step or options.times_file):
            reading.doubt(f"{message} If it only counts the rows, set the option time_step.")
        else:
            reading.notes.append(message)
    if times is not None and not options.time_step and (np.diff(times) <= 0).any():
        row = int(np.argmax(np.diff(times) <= 0)) + 1
        raise LyapdistError(
            f"The times in {name} must increase, but {times[row]:g} follows {times[row - 1]:g} at "
            f"snapshot {row + 1}. Sort the snapshots and drop repeats, or set the option time_step."
        )

    if options.data_modes and (len(columns) != size or max(options.data_modes) <= size):
        columns = [columns[i] for i in _chosen_modes(len(columns), name, size, options.data_modes)]
    if len(columns) != size:
        fix = (
            f'Say which are the model\'s with the option data_modes, such as "1-{size}".'
            if len(columns) > size
            else "Give one for each mode."
        )
        raise LyapdistError(
            f"{name} has {len(columns):,} series of coefficients"
            f"{'' if times is None else ' beside the time'}, but the model has {size} modes. {fix}"
        )
    return values[:, columns], times


def _orientation(table: Table, name: str, size: int, options: ReadOptions) -> str:
    rows, columns = table.values.shape

    def fits(values: Array) -> bool:
        timed = values.shape[1] == size + 1 and bool((np.diff(values[:, 0]) > 0).all())
        return values.shape[1] == size or timed

    by_row, by_column = fits(table.values), fits(table.values.T)
    if table.header or rows < size or table.values.size == 1:
        return "time_mode"
    if by_row != by_column:
        return "time_mode" if by_row else "mode_time"
    if not by_row and rows != columns and (not options.data_modes or rows > columns):
        return "time_mode" if rows > columns else "mode_time"
    raise LyapdistError(
        f"{name} is {rows} × {columns}, so either axis could be the time. Set the option "
        'coefficients_order to "time_mode" if each row is a snapshot, or else to "mode_time".'
    )
