"""Finding the velocity, the grid and the times in an xarray Dataset, without reading the data."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.netcdf import decoded
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import FILL_SIZE
from lyapdist.projection.options import MIN_SNAPSHOTS
from lyapdist.projection.spaces.grid import STENCIL, GridSpace
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers import roles
from lyapdist.readers.grids import coordinates
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.units import Units

IS_PIV = "lyapdist_is_piv"  # the attribute of a Dataset that a PIV program may have written


@dataclass(frozen=True)
class Layout:
    """Unread velocity `components`, with `dimensions` (the time, then the axes) in any order.

    For each dimension, `members` (copy, place) has the indices that hold each place. There are
    several copies where xarray has joined coordinates that differ by rounding, and filled the
    rest with NaN. `stamps` are the times in the file's order, or None if it has none.
    `time_factor` takes them, or dates in seconds, to the velocity's unit of time. The
    `pressure` and the `marks` of valid vectors are laid out like the components.
    """

    components: list[xr.DataArray]
    dimensions: list[Hashable]
    members: list[Indices]
    stamps: np.ndarray | None
    time_factor: float
    space: GridSpace
    pressure: xr.DataArray | None
    marks: list[tuple[xr.DataArray, roles.Mark]]
    is_piv: bool
    clock: str
    assumptions: dict[str, str]
    faults: tuple[str, ...]

    @property
    def count(self) -> int:
        return self.members[0].shape[1]

    @property
    def kind_of_time(self) -> str | None:
        return None if self.stamps is None else self.stamps.dtype.kind


def find_layout(dataset: xr.Dataset, options: SourceOptions) -> Layout:
    """Check the snapshots' layout. A Dataset that has no time at all is one snapshot."""
    if not isinstance(dataset, xr.Dataset):
        raise LyapdistError(
            f"The snapshots must be an xarray Dataset, not a {type(dataset).__name__}. For a "
            "file, use build_model(snapshots=PATH)."
        )
    is_piv = IS_PIV in dataset.attrs
    dataset = decoded(dataset)
    axes = _axis_names(dataset, options)
    dataset, axes = _without_thickness(_on_a_grid(dataset, axes), axes, options)
    periods = roles.by_axis("periodic", options.periodic, axes)
    box = roles.by_axis("box", options.box or (), axes)
    time, clock = _clock(dataset, options)
    chosen = roles.velocity_names(axes, list(map(str, dataset.data_vars)), options)
    units = Units({name: dataset[name].attrs for name in chosen})
    dimensions = [time]
    indices = []
    points = {}
    whole_periods: dict[str, float] = {}
    for name in axes:
        values = _axis_values(dataset[name]) * units.length_factor(name, dataset[name].attrs)
        axis = coordinates.sorted_axis(name, values, periods.get(name), box.get(name))
        points[name], found, period = axis
        dimensions.append(dataset[name].dims[0])
        indices.append(found)
        if period:
            whole_periods[name] = period
    if len(set(dimensions)) < len(dimensions):
        raise coordinates.not_a_grid(axes)
    fields = _fields_on(dataset, dimensions)
    scalars = [*fields, *_fields_on(dataset, dimensions[1:])]
    sample = dataset.isel({time: slice(MIN_SNAPSHOTS)}, missing_dims="ignore")
    roles.refuse_unknown_marks({name: sample[name] for name in scalars}, options)
    marks = roles.find_marks(scalars, is_piv, options)
    for name in (*chosen, *marks):  # a steady field, such as a force, need not have every dimension
        if time in dataset.dims and time not in dataset[name].dims:
            lacking = {d: dataset.sizes[d] for d in dimensions if d not in dataset[name].dims}
            dataset = dataset.assign({name: dataset[name].expand_dims(lacking)})
    checked = partial(_checked_component, dimensions=dimensions, has_time=time in dataset.dims)
    components = list(map(checked, _velocity(dataset, chosen, axes, dimensions)))
    places = np.arange(components[0].sizes[time])
    stamps = None if clock is None else np.atleast_1d(_values(clock))
    if stamps is not None and stamps.dtype.kind == "f" and (np.diff(stamps) > 0).all():
        joined = coordinates.distinct(stamps)
        if len(twins := np.flatnonzero(np.diff(joined[1]) == 0)):
            # Two snapshots that are both whole are a restart, or close times on a late clock.
            pair = [part.isel({time: slice(twins[0], twins[0] + 2)}) for part in components]
            if any(part.isnull().all(dimensions[1:]).any() for part in pair):
                stamps, places = joined
    space = GridSpace(points, whole_periods)
    factor = 1.0 if clock is None or options.spacing else units.time_factor(clock)
    if options.spacing not in (None, 1):
        units.check_spacing()

    pressure = roles.pressure_name([name for name in fields if name not in chosen], options)
    assumptions = {
        "velocity": roles.described(chosen, options.velocity),
        "axes": _described_axes(space, options),
        "units": units.described(),
    }
    if pressure:
        assumptions["pressure"] = pressure
    return Layout(
        components,
        dimensions,
        [coordinates.members(places), *indices],
        stamps,
        factor,
        space,
        checked(dataset[pressure]) if pressure else None,
        [(checked(dataset[name]), mark) for name, mark in marks.items()],
        is_piv or bool(marks),
        repr(clock.name) if clock is not None and clock.name else "the attribute of the time",
        assumptions | roles.described_marks(marks),
        tuple(units.faults),
    )


def _fields_on(dataset: xr.Dataset, dimensions: list[Hashable]) -> list[str]:
    """List the variables that have a number for each time and point."""
    wanted = {name for name in dimensions if dataset.sizes.get(name, 1) > 1}
    return [
        str(name)
        for name, variable in dataset.data_vars.items()
        if {one for one, size in variable.sizes.items() if size > 1} == wanted
        and variable.dtype.kind in "iufb"
    ]


def _described_axes(space: GridSpace, options: SourceOptions) -> str:
    axes = []
    for name, points in space.points.items():
        period = f", period {space.periods[name]:g}" if name in space.periods else ""
        axes.append(f"{name} ({len(points):,} points from {points[0]:g} to {points[-1]:g}{period})")
    return roles.described(axes, options.axes)


def in_seconds(stamps: np.ndarray) -> Array:
    """Turn times into numbers. Dates and durations become the seconds since the first."""
    if stamps.dtype.kind in "mM":
        return (stamps - np.sort(stamps)[:1]) / np.timedelta64(1, "s")
    return stamps.astype(float)


def _axis_names(dataset: xr.Dataset, options: SourceOptions) -> list[str]:
    known = [*dataset.variables, *dataset.dims]
    axes = list(options.axes or ())
    if options.axes is None:
        found = roles.axis_names(known, options).values()
        axes = [name for name in found if dataset[name].size > 1]
        # A field called Z, such as the vorticity, is no third axis, and nor is one plane's z.
        if len(axes) == 3 and dataset[axes[2]].ndim > dataset[axes[0]].ndim:
            axes.pop()
        axes = [name for name in axes if name in dataset.dims or np.ptp(dataset[name].values) != 0]
    if len(axes) not in (2, 3):
        raise roles.no_axes(dict.fromkeys(known))
    for name in axes:
        if name in dataset.dims and name not in dataset.variables:
            raise LyapdistError(
                f"The dimension {name!r} has no coordinate values. Add them with assign_coords."
            )
    roles.check_present(axes, known)
    return axes


def _on_a_grid(dataset: xr.Dataset, axes: list[str]) -> xr.Dataset:
    """Give each axis one dimension, if the grid came from `meshgrid` or point by point."""
    for name in axes:
        coordinate = dataset[name].variable
        if coordinate.ndim > 1:
            values = _axis_values(dataset[name])
            spreads = np.array([np.ptp(values, axis).max() for axis in range(values.ndim)])
            same = [coordinate.dims[i] for i in np.flatnonzero(spreads <= 1e-5 * spreads.max())]
            coordinate = coordinate.isel(dict.fromkeys(same, 0))
            dataset = dataset.assign_coords({name: coordinate})
        if coordinate.ndim != 1:
            raise coordinates.not_a_grid(axes)
    if len(shared := {dataset[name].dims[0] for name in axes}) > 1:
        return dataset
    scattered = {name: _axis_values(dataset[name]) for name in axes}
    points, indices = coordinates.scattered_to_grid(scattered)
    nodes = xr.DataArray(indices, dims=[f"{name} node" for name in axes])
    attributes = {name: dataset[name].attrs for name in axes}
    dataset = dataset.drop_vars([*axes, *shared], errors="ignore").isel({shared.pop(): nodes})
    if (indices < 0).any():
        fields = [name for name in dataset if nodes.dims[0] in dataset[name].dims]
        dataset = dataset.assign({name: dataset[name].where(nodes >= 0) for name in fields})
    return dataset.assign_coords(
        {name: (f"{name} node", points[name], attributes[name]) for name in axes}
    )


def _without_thickness(
    dataset: xr.Dataset, axes: list[str], options: SourceOptions
) -> tuple[xr.Dataset, list[str]]:
    """Take one layer of a slab whose few layers are alike, as two-dimensional solvers write it."""
    thin = [name for name in axes if dataset[name].size < STENCIL]
    if len(axes) == 3 and len(thin) == 1:
        across = dataset[thin[0]].dims[0]
        plane = [name for name in axes if name != thin[0]]
        chosen = roles.velocity_names(plane, list(map(str, dataset.data_vars)), options)
        time = _clock(dataset, options)[0]
        middle = {time: dataset.sizes.get(time, 0) // 2}
        sample = dataset[chosen].isel(middle, missing_dims="ignore").to_dataarray().compute()
        if across in sample.dims and sample.std([across]).max() <= 1e-6 * abs(sample).max():
            return dataset.isel({across: 0}), plane
    return dataset, axes


def _values(coordinate: xr.DataArray) -> np.ndarray:
    """Read dates, durations, or numbers with NaN for what was never written."""
    values = coordinate.to_numpy()
    if values.dtype.kind in "mM":
        return values
    if values.dtype.kind not in "iuf":
        raise LyapdistError(f"The coordinate {coordinate.name!r} must hold numbers. Replace it.")
    values = values.astype(float)
    if coordinate.encoding.get("_FillValue") == 0:  # xarray masks the zeros of Zarr's format 2
        values[np.isnan(values)] = 0
    fills = [-(2**31) + 1, -(2**63) + 2, coordinate.encoding.get("fill_value") or np.nan]
    return np.where((np.abs(values) >= FILL_SIZE) | np.isin(values, fills), np.nan, values)


def _axis_values(coordinate: xr.DataArray) -> Array:
    values = in_seconds(_values(coordinate))
    if not np.isfinite(values).all():
        raise LyapdistError(
            f"The coordinate {coordinate.name!r} has NaN or fill values, so it was not written "
            "whole. It must hold finite numbers: write it again."
        )
    return values


def _clock(dataset: xr.Dataset, options: SourceOptions) -> tuple[Hashable, xr.DataArray | None]:
    """Find the time's dimension, which a single snapshot need not have, and its values."""
    roles.check_present([options.time], [*dataset.variables, *dataset.dims])
    series = [name for name, variable in dataset.variables.items() if variable.ndim < 2]
    stated = dataset.attrs.get(roles.time_name(dataset.attrs, options))
    if stated is not None and "T" not in dataset.dims:
        series = [name for name in series if name != "T"]  # a temperature or a period
    known = [*series, *dataset.dims]
    # The fields' own time comes before that of a signal, such as the drag.
    widest = max((one.dims for one in dataset.variables.values()), key=len)
    own = [name for name in known if dataset[name].size == 1 or dataset[name].dims[0] in widest]
    name = roles.time_name(own, options) or roles.time_name(known, options)
    if name in dataset.variables:
        time = dataset[name]
        if time.ndim > 1:
            raise LyapdistError(f"The time {name!r} has the dimensions {time.dims}. Give it one.")
        return (*time.dims, name)[0], time
    if name is None and isinstance(stated, int | float | np.number):
        return "time", xr.DataArray(float(stated))
    return name or "time", None


def _velocity(
    dataset: xr.Dataset, chosen: list[str], axes: list[str], dimensions: list[Hashable]
) -> list[xr.DataArray]:
    count = len(axes)
    if len(chosen) == 1:  # one vector, which in a slab may have a third component
        vector = dataset[chosen[0]]
        spare = [d for d in vector.dims if d not in dimensions and vector.sizes[d] in (count, 3)]
        if len(spare) == 1:
            order = roles.component_order(vector[spare[0]].to_numpy().tolist(), axes)
            return [vector.isel({spare[0]: index}) for index in order]
    if len(chosen) == 3 and count == 2:
        chosen = [chosen[index] for index in roles.component_order(range(3), axes)]
    if len(set(chosen)) != count or len(chosen) != count:
        raise LyapdistError(
            f"{count} axes need {count} velocity components, but {chosen} were given or found. "
            "Name one variable for each axis, in the order of the axes, with velocity = [...]."
        )
    return [dataset[name] for name in chosen]


def _checked_component(
    component: xr.DataArray, dimensions: list[Hashable], has_time: bool
) -> xr.DataArray:
    extra = [d for d in component.dims if d not in dimensions]
    component = component.isel({d: 0 for d in extra if component.sizes[d] == 1})
    component = component.drop_vars(list(component.coords))
    if not has_time:
        if component.ndim >= len(dimensions):
            raise LyapdistError(
                f'No dimension of {list(component.dims)} is called time. Name it with time = "...".'
            )
        encoding = component.encoding
        component = component.expand_dims(dimensions[0])
        component.encoding = encoding
    if set(component.dims) != set(dimensions):
        raise LyapdistError(
            f"{component.name!r} has the dimensions {list(component.dims)}, not "
            f"{list(dimensions)}. Select one value of any other dimension, and interpolate "
            "staggered components onto one grid."
        )
    if component.dtype.kind not in "iufb":
        raise LyapdistError(f"{component.name!r} holds {component.dtype}. Give real numbers.")
    return component
