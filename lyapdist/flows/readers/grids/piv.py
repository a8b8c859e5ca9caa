"""One snapshot as a text table with a row for each point, as PIV programs and ParaView write it."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.flows.readers import names
from lyapdist.flows.readers.units import metres
from lyapdist.flows.snapshots.options import SnapshotOptions
from lyapdist.formats.tables.table import NumberTable, read_table

_UNIT = re.compile(
    r"\s*[\[(]([^\])]*).*[\])]$|[\s/]\s*((?:[cmu\u03bc]?m|px|pix|pixels?)(?:/\w+)?|m?s)$"
)
_POSITION = re.compile(
    r"(?:points|(?:cell_?centers?|coord(?:inate)?s))[:_]([012])|([xyz])-coordinate"
)
_COMPONENT = re.compile(r"(.+)[:_]0")  # the first of a vector, as ParaView names it
_QUOTED = re.compile(r'"([^"]*)"')
_LABEL = re.compile(r"[^\s,;=\[(]+(?:\s*[\[(][^\])]*[\])])?")  # u, or u [m/s]


def read_piv_table(path: Path, options: SnapshotOptions) -> xr.Dataset:
    """The columns by their headers, or else the first four as x, y, u and v."""
    table = read_table(path, allow_missing=True)
    units = next(_headers(table, options), None) or _usual_header(table)
    columns = {
        name: xr.Variable("point", values, {"units": unit})
        for (name, unit), values in zip(units.items(), table.values.T, strict=False)
    }
    for stem in (match[1] for name in units if (match := _COMPONENT.fullmatch(name))):
        parts = [name for i in "012" for mark in ":_" if (name := stem + mark + i) in columns]
        columns.setdefault(stem, xr.Variable.concat([columns[name] for name in parts], "component"))
    if (time := names.time_name(columns, options)) in columns:
        if np.ptp(columns[time].values):
            raise LyapdistError("It holds several times. Give each time a file of its own.")
        columns[time] = columns[time][0]
    return xr.Dataset(columns)


def _headers(table: NumberTable, options: SnapshotOptions) -> Iterator[dict[str, str]]:
    """Each way to read a name and a unit for every column, among them the axes."""
    _, is_tecplot, variables = " ".join(table.preamble).partition("VARIABLES")
    variables = re.split("ZONE|DATASETAUXDATA|VARAUXDATA", variables)[0]
    tecplot = [_QUOTED.findall(variables), _LABEL.findall(variables)] if is_tecplot else []
    for labels in (*tecplot, table.header, *map(_LABEL.findall, reversed(table.preamble))):
        units = _units(labels)
        axes = [axis for axis in options.axes or "xyz" if names.find([axis], units)]
        # Without axes, a header still counts if it puts u elsewhere than in the third column.
        is_unusual = labels is table.header and names.find(["u"], units) not in (
            None,
            *[*units][2:3],
        )
        if len(units) == table.values.shape[1] and (len(axes) >= 2 or is_unusual):
            yield units


def _units(labels: Sequence[str]) -> dict[str, str]:
    """Each column's name and unit. Of those that share a name, a calibrated one keeps it."""
    columns = []
    for label in labels:
        unit = _UNIT.search(label)
        name = label[: unit.start() if unit else None].strip("#% ").replace(" ", "_")
        if position := _POSITION.fullmatch(name.lower()):
            name = position[2] or "xyz"[int(position[1])]
        columns.append((name, (unit[1] or unit[2] or "") if unit else ""))
    keepers: dict[str, int] = {}
    for index in sorted(range(len(columns)), key=lambda i: not metres(columns[i][1].split("/")[0])):
        keepers.setdefault(columns[index][0], index)
    return {
        name if keepers[name] == index else f"{name}_{index}": unit
        for index, (name, unit) in enumerate(columns)
    }


def _usual_header(table: NumberTable) -> dict[str, str]:
    width = table.values.shape[1]
    if any(label.endswith(":0") for label in table.header):
        raise LyapdistError(
            "It has no positions, such as Points:0. In ParaView, apply Cell Centers and save the "
            "point data, or save a VTK series."
        )
    if width < 4:
        raise LyapdistError("It has fewer than four columns. Give x, y, u and v in each row.")
    if width >= 6 and not np.ptp(table.values[:, 2]):  # one plane of stereo PIV
        return dict.fromkeys("xyzuvw", "")
    # DaVis states its units in quotes, with no names for the columns.
    quoted = _QUOTED.findall(" ".join(table.preamble))
    length = next((word for word in quoted if metres(word)), "")
    speed = next((word for word in quoted if word.endswith("/s")), "")
    return {"x": length, "y": length, "u": speed, "v": speed}
