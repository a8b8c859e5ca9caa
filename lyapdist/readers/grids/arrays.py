"""Snapshots as plain arrays in MATLAB, NumPy or HDF5 files, whose dimensions have no names."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array
import h5py
import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers import hdf5
from lyapdist.formats.containers.matlab import open_matlab
from lyapdist.formats.containers.netcdf import ATTRIBUTES, decode_netcdf
from lyapdist.formats.containers.npz import open_npz
from lyapdist.formats.containers.variables import REAL, reporting_damage
from lyapdist.readers import roles
from lyapdist.readers.grids.dataset import chunk_sizes
from lyapdist.readers.grids.layout import find_layout
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.units import unit_of
from lyapdist.text import read_bytes

_COMPONENT = "component"


def is_npz(path: Path) -> bool:
    return read_bytes(path, 64).startswith(b"PK")


@contextmanager
def open_arrays(path: Path, options: SourceOptions) -> Iterator[xr.Dataset]:
    """Open the velocity, the axes and the times in a file. HDF5 and MATLAB 7.3 are read lazily."""
    if not h5py.is_hdf5(path):
        with (open_npz if is_npz(path) else open_matlab)(path) as variables:
            yield _name_dimensions({v.name: v for v in variables if v.kind == REAL}, options)
        return
    with hdf5.open_hdf5(path) as file:
        arrays: dict[str, Any] = {}
        units = {}
        with reporting_damage():
            for name, node in hdf5.walk(file):
                if isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and node.size:
                    arrays[name] = _lazy(node)
                    units[name] = units[name.rpartition("/")[2]] = unit_of(node.attrs)
            if (time := roles.time_name(file.attrs, options)) in list(file.attrs):
                arrays.setdefault(str(time), np.asarray(file.attrs[time]))
        with dask.config.set(scheduler="synchronous"):
            dataset = _name_dimensions(arrays, options)
        for name in units.keys() & dataset.variables:
            dataset[name].attrs["units"] = units[name]
        yield dataset


def _lazy(node: h5py.Dataset) -> Any:
    """Unpack lazily, since the attributes do not outlast the search for the dimensions."""
    values = dask.array.from_array(node, chunk_sizes(node, node.chunks), name=False)
    if node.fillvalue:
        values = dask.array.where(values == node.fillvalue, np.nan, values)
    if attributes := {name: node.attrs[name] for name in ATTRIBUTES if name in node.attrs}:
        values = values.map_blocks(lambda block: decode_netcdf(block, attributes), meta=np.empty(0))
        values = values.astype(np.result_type(np.float32, node.dtype))
    return values.T if "MATLAB_class" in node.attrs else values


def _name_dimensions(arrays: Mapping[str, Any], options: SourceOptions) -> xr.Dataset:
    """Make a Dataset of the velocity, and any pressure and marks that have its shape."""
    given = (*(options.axes or ()), *options.velocity_names, options.time, options.pressure)
    short = [name.rpartition("/")[2] for name in arrays]
    arrays = {
        last if short.count(last) == 1 else name: array
        for last, (name, array) in zip(short, arrays.items(), strict=True)
    } | {name: array for name, array in arrays.items() if name in given}
    dataset = _velocity_dataset(arrays, options)
    like = max(dataset.data_vars.values(), key=lambda variable: variable.ndim)
    sizes = {name: size for name, size in like.sizes.items() if name != _COMPONENT}
    fitting = {
        name: array
        for name, array in arrays.items()
        if name not in dataset.variables
        and [size for size in array.shape if size > 1] == list(sizes.values())
    }
    roles.refuse_unknown_marks(fitting, options)
    marks = roles.find_marks(fitting, False, options)
    for name in filter(None, (roles.pressure_name(list(fitting), options), *marks)):
        dataset[name] = list(sizes), _squeezed(arrays[name])
    return dataset


def _velocity_dataset(arrays: Mapping[str, Any], options: SourceOptions) -> xr.Dataset:
    """Take, of the orders that the lengths allow, the given one or that without divergence."""
    found = options.axes or list(roles.axis_names(arrays, options).values())
    ranks = {name: sum(size > 1 for size in one.shape) for name, one in arrays.items()}
    if not options.axes and len(found) == 3 and ranks[found[2]] > max(1, ranks[found[0]]):
        found = found[:2]  # Z is a field, such as the vorticity
    # A single number called T is more likely a period or a temperature than the time.
    series = [name for name, rank in ranks.items() if rank == 1 or (not rank and name != "T")]
    time = roles.time_name(series, options)
    roles.check_present([*found, options.time], arrays)
    coordinates = {name: np.asarray(arrays[name]).squeeze() for name in found}
    coordinates = {name: values for name, values in coordinates.items() if np.ptp(values) != 0}
    if len(coordinates) < 2:
        raise roles.no_axes(arrays)
    chosen = roles.velocity_names(list(coordinates), list(arrays), options)
    velocity = {name: _squeezed(arrays[name]) for name in chosen}
    stamps = np.asarray(arrays[time]).ravel() if time else None
    shapes = {values.shape for values in velocity.values()}
    readings = [
        reading
        for one in (_unstacked(velocity, len(coordinates)) if len(shapes) == 1 else ())
        for reading in _readings(one, coordinates, time or "time", stamps, options)
    ]
    if not readings:
        listed = ", ".join(f"{n} {v.shape}" for n, v in (velocity | coordinates).items())
        if stamps is not None:
            listed += f", {time} {stamps.shape}"
        order = " in that order" if options.dimensions else ""
        raise LyapdistError(
            f"The shapes do not fit together{order}: {listed}. Each velocity component "
            "needs a dimension for the time and one for each axis, or one for all points."
        )
    usual = [index for index, one in enumerate(readings) if _keeps_order(one[chosen[0]].dims)]
    if len(readings) == 1 or (len(usual) == 1 and options.dimensions):
        return readings[usual[0] if usual else 0]
    divergences = np.array([_divergence(reading, options) for reading in readings])
    divergences[usual] /= 3  # it takes more evidence to overrule the shape of the coordinates
    best, second = np.argsort(divergences)[:2]
    # Coarse differences leave a divergence of up to 0.1, and a travelling wave has two such orders.
    if not divergences[best] < (0.7 if divergences[second] > 0.1 else 0.3) * divergences[second]:
        if len(usual) == 1:
            return readings[usual[0]]
        raise LyapdistError(
            f"The velocity has the shape {shapes.pop()}, and neither that nor its divergence "
            'tells the order of its dimensions. Give it, as in dimensions = ["time", "y", "x"].'
        )
    return readings[best]


def _squeezed(array: Any) -> Any:
    return (array if isinstance(array, dask.array.Array) else np.asarray(array)).squeeze()


def _unstacked(velocity: dict[str, Any], count: int) -> Iterator[dict[str, Any]]:
    """Yield the velocity as it is, and a snapshot matrix [u; v] cut into its `count` components."""
    yield velocity
    (name, matrix), *others = velocity.items()
    if matrix.ndim == 2 and not others:
        for rows in (one for one in (matrix, matrix.T) if not len(one) % count):
            yield {name: rows.reshape(count, -1, rows.shape[1])}


def _readings(
    velocity: dict[str, Any],
    coordinates: dict[str, np.ndarray],
    time: str,
    stamps: np.ndarray | None,
    options: SourceOptions,
) -> Iterator[xr.Dataset]:
    """Yield a Dataset for each way to name the velocity's dimensions that their lengths allow."""
    shape = next(iter(velocity.values())).shape
    for grid, sizes in _grids(coordinates, shape):
        wanted: dict[str, tuple[int, ...]] = {name: (size,) for name, size in sizes.items()}
        if len(velocity) == 1:
            wanted[_COMPONENT] = (len(coordinates), 3)
        if len(shape) > len(wanted):
            wanted[time] = shape if stamps is None else (len(stamps),)
        lacks_time = time not in wanted and stamps is not None and stamps.size > 1
        if len(shape) != len(wanted) or lacks_time:
            continue
        for order in itertools.permutations(wanted):
            fits = all(size in wanted[name] for name, size in zip(order, shape, strict=True))
            if fits and _is_stated(order, time, options):
                dataset = xr.Dataset({name: (order, one) for name, one in velocity.items()}, grid)
                if stamps is not None:
                    dataset[time] = stamps if time in wanted else stamps[0]
                yield dataset


def _grids(
    coordinates: dict[str, np.ndarray], shape: tuple[int, ...]
) -> Iterator[tuple[dict[str, Any], dict[str, int]]]:
    """Yield each way to read the coordinates, for xarray and with their dimensions' lengths."""
    first, *_ = arrays = list(coordinates.values())
    if first.ndim > 1 and all(array.shape == first.shape for array in arrays):  # from meshgrid
        sizes = {f"axis {index}": size for index, size in enumerate(first.shape)}
        yield {name: (list(sizes), values) for name, values in coordinates.items()}, sizes
        arrays = []
        if first.size in shape:
            for order in "CF":
                flat = {name: ("point", one.ravel(order)) for name, one in coordinates.items()}  # type: ignore[arg-type]
                yield flat, {"point": first.size}
    elif any(array.ndim != 1 for array in arrays):
        return
    elif all(len(np.unique(array)) == len(array) for array in arrays):
        yield dict(coordinates), {name: len(values) for name, values in coordinates.items()}
        if (count := math.prod(map(len, arrays))) in shape:
            nodes = dict(zip(coordinates, np.meshgrid(*arrays, indexing="ij"), strict=True))
            for axes in itertools.permutations(range(len(arrays))):
                flat = {name: ("point", one.transpose(axes).ravel()) for name, one in nodes.items()}
                yield flat, {"point": count}
    if arrays and all(array.shape == first.shape for array in arrays):
        yield {name: ("point", one) for name, one in coordinates.items()}, {"point": first.size}


def _is_stated(order: tuple[str, ...], time: str, options: SourceOptions) -> bool:
    """Tell whether the option `dimensions` allows this order. Those of `meshgrid` are free."""
    stated = options.dimensions or order
    return len(stated) == len(order) and all(
        given.lower() in (name.lower(), "time" if name == time else "")
        or (name.startswith("axis ") and given.lower() not in ("time", time, _COMPONENT))
        or given == name
        for given, name in zip(stated, order, strict=True)
    )


def _keeps_order(order: tuple[Hashable, ...]) -> bool:
    """Tell whether a velocity is indexed like the arrays that `meshgrid` made for it."""
    axes = [name for name in map(str, order) if name.startswith("axis ")]
    return axes == sorted(axes)


def _divergence(dataset: xr.Dataset, options: SourceOptions) -> float:
    """Measure the divergence of one snapshot over its gradient. It is infinite for no grid."""
    try:
        plain = {"box": None, "periodic": (), "pressure": None, "valid": None}
        layout = find_layout(dataset, options.model_copy(update=plain))
    except LyapdistError:
        return math.inf
    places = [layout.members[0][0, layout.count // 2], *(one[0] for one in layout.members[1:])]
    slopes = []
    for component in layout.components:
        field = component.isel(dict(zip(layout.dimensions, places, strict=True)))
        values = field.transpose(*layout.dimensions[1:]).to_numpy().astype(float)
        slopes.append(np.gradient(values, *layout.space.points.values()))
    stretching = np.einsum("cc...->c...", np.array(slopes))
    with np.errstate(all="ignore"):
        ratio = np.nansum(np.abs(stretching.sum(axis=0))) / np.nansum(np.abs(slopes))
    return float(np.nan_to_num(ratio, nan=math.inf))
