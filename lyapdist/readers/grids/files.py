"""Snapshots on a grid, in files that each open as a Dataset: NetCDF, Zarr, HDF5 or tables."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from lyapdist.formats.containers import hdf5
from lyapdist.formats.tables import NumberTable, read_table
from lyapdist.galerkin.arrays import Array
from lyapdist.readers import roles
from lyapdist.readers.grids.arrays import open_arrays
from lyapdist.readers.grids.dataset import Piece, dataset_source, open_dataset, series_source
from lyapdist.readers.grids.layout import IS_PIV
from lyapdist.readers.listing import NoFlow
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource
from lyapdist.readers.units import labelled_units, metres
from lyapdist.text import naming

_COMPONENT = re.compile(r"(.+)[:_]0")  # the first of a vector, as ParaView names it
_QUOTED = re.compile(r'"([^"]*)"')
_LABEL = re.compile(r"[^\s,;=\[(]+(?:\s*[\[(][^\])]*[\])])?")  # u, or u [m/s]
_Opener = Callable[[Path], AbstractContextManager[xr.Dataset]]


def table_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    return files_source(files, partial(_read_table, options=options), options, stack)


def netcdf_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    with naming(files[0]):
        is_plain = h5py.is_hdf5(files[0]) and not any(
            "DIMENSION_LIST" in attributes and "/" not in name  # xarray opens no group
            for name, attributes in hdf5.contents(files[0]).items()
        )
    opener = partial(open_arrays, options=options) if is_plain else open_dataset
    return files_source(files, opener, options, stack)


def files_source(
    files: list[Path], open_file: _Opener, options: SourceOptions, stack: ExitStack
) -> SnapshotSource:
    """Read files that each open as a Dataset."""
    if len(files) > 1:
        return series_source([Piece(file, partial(open_file, file)) for file in files], options)
    stack.enter_context(naming(files[0]))
    return dataset_source(stack.enter_context(open_file(files[0])), options)


def _read_table(path: Path, options: SourceOptions) -> xr.Dataset:
    """Read a row for each point, by the headers or else as x, y, u and v, as PIV programs do."""
    table = read_table(path, allow_missing=True)
    units = next(_headers(table, options), None) or _usual_header(table)
    columns = dict(zip(units, table.values.T, strict=True))
    for label, words in table.words.items():
        if label.lower().startswith("status"):  # Dantec's, in words
            columns["status"] = np.array([word.lower() != "valid" for word in words], float)
        elif {word.lower() for word in words} <= {"true", "false"}:
            columns[label] = np.array([word.lower() == "true" for word in words], float)
    if any(line.lower().startswith("davis") for line in table.preamble) and "isValid" not in units:
        # Its text export has no marks, and writes zeros in place of a bad vector.
        velocity = [columns[name] for name in "uvw" if name in columns]
        if velocity:
            columns["isValid"] = np.any(velocity, axis=0).astype(float)
    return columns_as_dataset(columns, units, options)


def columns_as_dataset(
    columns: Mapping[str, Array],
    units: Mapping[str, str],
    options: SourceOptions,
    has_time: bool = False,
) -> xr.Dataset:
    """Make one snapshot of named columns. With `has_time`, its time is stated elsewhere."""
    variables = {
        name: xr.Variable("point", values, {"units": units.get(name, "")})
        for name, values in columns.items()
    }
    for stem in (match[1] for name in columns if (match := _COMPONENT.fullmatch(name))):
        parts = [name for i in "012" for mark in ":_" if (name := stem + mark + i) in columns]
        vector = xr.Variable.concat([variables[name] for name in parts], "component")
        variables.setdefault(stem, vector)
    if not has_time and (time := roles.time_column(columns, options)):
        variables[time] = variables[time][0]
    else:
        variables.pop("T", None)
    return xr.Dataset(variables, attrs={IS_PIV: True})


def _headers(table: NumberTable, options: SourceOptions) -> Iterator[dict[str, str]]:
    """Yield each way to read a name and a unit for every column, among them the axes."""
    # A header in Tecplot's style may stand in a comment, above a plain table.
    listed = re.search(r"(?i)VARIABLES(.*?)(?:ZONE|\w*AUXDATA|$)", " ".join(table.preamble))
    tecplot = [_QUOTED.findall(listed[1]), _LABEL.findall(listed[1])] if listed else []
    for labels in (*tecplot, table.header, *map(_LABEL.findall, reversed(table.preamble))):
        units = labelled_units(labels)
        axes = roles.axis_names(units, options)
        # Without axes, a header still counts if it puts u elsewhere than in the third column.
        u = roles.find(["u"], units)
        is_unusual = labels is table.header and u is not None and list(units).index(u) != 2
        if len(units) == table.values.shape[1] and (len(axes) >= 2 or is_unusual):
            yield units


def _usual_header(table: NumberTable) -> dict[str, str]:
    width = table.values.shape[1]
    if any(label.endswith(":0") for label in table.header):
        raise NoFlow(
            "It has no positions, such as Points:0. In ParaView, apply Cell Centers and save the "
            "point data, or save a VTK series."
        )
    if width < 4:
        raise NoFlow("It has fewer than four columns. Give x, y, u and v in each row.")
    # DaVis states its units in quotes, with no names for the columns.
    quoted = _QUOTED.findall(" ".join(table.preamble))
    length = next((word for word in quoted if metres(word)), "")
    speed = next((word for word in quoted if word.endswith("/s")), "")
    if width >= 6 and not np.ptp(table.values[:, 2]):  # one plane of stereo PIV
        units = dict.fromkeys("xyz", length) | dict.fromkeys("uvw", speed)
    else:
        units = dict.fromkeys("xy", length) | dict.fromkeys("uv", speed)
    further: Sequence[str] = table.header[len(units) :]
    units |= {name: "" for name in labelled_units(further) if name not in units}
    return units | {f"column_{number}": "" for number in range(len(units) + 1, width + 1)}
