"""From velocity fields to a model's states."""

import warnings

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from lyapdist.building.recipes import SnapshotRecipe, parse_recipe
from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.fields.inner_product import gram, weights_of
from lyapdist.fields.velocity import mean_and_modes, positions, rotation
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.readers.source import open_source

_SAME_PLACE = 1e-5  # of the domain's size
_ORTHONORMAL = 1e-3
# A field is foreign if the modes miss this many times the energy that they miss of the data,
# and this share of the energy that they hold.
_FOREIGN_FACTOR = 10.0
_FOREIGN_SHARE = 0.1
_INTERPOLATE = "Interpolate it to the coordinates of ld.reconstruct(model, [0]) first."


def project(model: FlowModel, velocity: ArrayLike, reduced: ReducedModel | None = None) -> Array:
    """Give the coefficients of velocity fields: the inverse of `reconstruct`.

    They are the best fit in the inner product that the modes were built with.

    Parameters
    ----------
    model : FlowModel
        One that was built with `spatial_modes=True`.
    velocity : (..., component, x, y[, z]) or (..., component, cell) array or DataArray
        Shaped as `reconstruct` returns it. A plain array has rising axes, or the cells in the
        solver's own order. A DataArray's dimensions and points may come in any order.
    reduced : ReducedModel, optional
        Give the state of this model, in its rotated modes.

    Returns
    -------
    (..., N) ndarray, or (..., n) with `reduced`
    """
    mean, modes = mean_and_modes(model, None)
    transform = np.eye(len(modes)) if reduced is None else rotation(model, reduced)
    is_placed = False
    if isinstance(velocity, xr.DataArray) and set(mean.dims) <= set(velocity.dims):
        is_placed = set(mean.coords) <= set(velocity.coords)
        velocity = _aligned(velocity, mean)
    values = _checked(velocity, mean)
    leading = values.shape[: -mean.ndim]
    fields = values.reshape(-1, *mean.shape)
    weights = weights_of(model)
    overlaps = gram(modes, modes, weights)
    _check_weights(model, overlaps)

    def fit(ordered: Array) -> tuple[Array, float]:
        """The coefficients (field, N), and the mean square of what they miss, in their units."""
        changes = _fluctuations(ordered, mean.to_numpy(), modes)
        products = gram(modes, changes, weights).T
        states = np.asarray(np.linalg.lstsq(overlaps, products.T)[0].T, np.float64)
        total = np.einsum("fp,fp,p->", changes, changes, weights)
        missed = (total - np.vdot(states, products)) / overlaps.diagonal().mean()
        return states, float(missed) / len(states)

    states, missed = fit(fields)
    if not is_placed and (order := _solver_order(model)) is not None:
        states, missed = min((states, missed), fit(fields[..., order]), key=lambda one: one[1])
    _warn_if_foreign(model, states, missed)
    return (states[:, : len(transform)] @ transform).reshape(*leading, -1)


def _checked(velocity: ArrayLike, mean: xr.DataArray) -> Array:
    try:
        values = np.asarray(velocity, dtype=np.float64)
    except (TypeError, ValueError):
        raise LyapdistError(
            f"The velocity is a {type(velocity).__name__}. Give one array of numbers, with the "
            "components along an axis, as reconstruct does."
        ) from None
    if values.shape[-mean.ndim :] != mean.shape or not values.size:
        layout = ", ".join(f"{name}: {length}" for name, length in mean.sizes.items())
        raise LyapdistError(
            f"The velocity has the shape {values.shape}, and the model's fields end in ({layout}). "
            f"Put its axes in that order, with only those components. Is it on another grid? "
            f"{_INTERPOLATE}"
        )
    return values


def _aligned(velocity: xr.DataArray, mean: xr.DataArray) -> xr.DataArray:
    """`velocity` with the dimensions of `mean` last, and its points in their order."""
    for dimension in mean.dims:
        names = [name for name, one in mean.coords.items() if one.dims == (dimension,)]
        if not names or not set(names) <= set(velocity.coords):
            continue
        if dimension == "component":
            if set(mean.component.values) <= set(velocity.component.values):
                velocity = velocity.sel(component=mean.component)
            continue
        given, wanted = (np.column_stack([one[name] for name in names]) for one in (velocity, mean))
        if (order := _places(given, wanted)) is None:
            raise LyapdistError(
                f"The velocity is on another grid or mesh: its {' and '.join(map(str, names))} "
                f"lack some of the model's points. {_INTERPOLATE}"
            )
        velocity = velocity.isel({dimension: order})
    return velocity.transpose(..., *mean.dims)


def _places(given: Array, wanted: Array) -> NDArray[np.intp] | None:
    """Where each of the `wanted` points (point, axis) is among the `given`, if all are there."""
    if np.array_equal(given, wanted):
        return np.arange(len(given))
    if not np.isfinite(given).all():
        return None
    distances, order = KDTree(given).query(wanted)
    return order if distances.max() <= _SAME_PLACE * np.ptp(wanted, axis=0).max() else None


def _solver_order(model: FlowModel) -> NDArray[np.intp] | None:
    """Up to version 0.2 a model kept no weights, and a 2-D mesh's cells in an order of its own.

    While its snapshots are still there, this says where each of those cells is in them.
    """
    recipe = model.metadata.get("recipe", {})
    if model.mesh is None or model.spatial_weights is not None or "snapshots" not in recipe:
        return None
    try:
        parsed = parse_recipe(recipe)
        assert isinstance(parsed, SnapshotRecipe)
        with open_source(parsed.snapshots, parsed) as source:
            mesh = source.space.geometry()
    except LyapdistError:
        return None
    return matching_cells(mesh, model.mesh) if isinstance(mesh, Mesh) else None


def matching_cells(given: Mesh, wanted: Mesh) -> NDArray[np.intp] | None:
    """Where each value of a field on `wanted` is in one on `given`. None for another mesh."""
    if (given.size, given.axes) != (wanted.size, wanted.axes):
        return None
    if np.array_equal(given.points, wanted.points) and np.array_equal(given.cells, wanted.cells):
        return np.arange(given.size)
    return _places(positions(given), positions(wanted))


def _fluctuations(fields: Array, mean: Array, modes: Array) -> Array:
    """(field, value). A body's inside, where no mode moves, may be NaN."""
    changes = (fields - mean).reshape(len(fields), -1)
    if not np.isfinite(changes).all():
        changes[:, ~modes.any(axis=0).ravel()] = 0.0
    if missing := np.count_nonzero(~np.isfinite(changes)):
        raise LyapdistError(
            f"The velocity has {missing:,} values that are NaN or infinite. Fill them in, for "
            "example from their neighbours or from model.mean_flow."
        )
    return changes


def _check_weights(model: FlowModel, overlaps: Array) -> None:
    has_geometry = model.spatial_weights is not None or model.mesh or model.grid
    error = np.abs(overlaps / overlaps.diagonal().mean() - np.eye(len(overlaps))).max()
    if not has_geometry and error > _ORTHONORMAL:
        warnings.warn(
            "The model does not say in which inner product its modes are orthonormal, so the "
            "coefficients are a plain least-squares fit. Build it again, or add spatial_weights.",
            LyapdistWarning,
            stacklevel=3,
        )


def _warn_if_foreign(model: FlowModel, states: Array, missed: float) -> None:
    """Fields in other units, or with cells or components in another order, fit no mode."""
    if model.tke is None or model.coefficients is None:
        usual = held = float(np.mean(np.sum(states**2, axis=1)))
        usual /= _FOREIGN_FACTOR
    else:
        held = float(np.mean(np.sum(model.coefficients**2, axis=1)))
        usual = 2 * float(model.tke.mean()) - held
    if held and missed > max(_FOREIGN_FACTOR * usual, _FOREIGN_SHARE * held):
        warnings.warn(
            f"The modes miss much of this velocity: {np.sqrt(missed / held):.2g} times the rms "
            "amplitude. Check its units, and the order of its components and cells. A DataArray "
            "with coordinates is put in order for you.",
            LyapdistWarning,
            stacklevel=3,
        )
