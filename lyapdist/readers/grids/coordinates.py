"""Reading a rectilinear grid out of coordinates as they come: unsorted, rounded, or repeated."""

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.spaces.grid import STENCIL
from lyapdist.projection.spaces.space import Indices
from lyapdist.times import unrounded

_SAME_POINT = 1e-3  # of the smallest spacing


def distinct(values: Array) -> tuple[Array, Indices]:
    """Sort the values that differ by more than rounding, and give each value's place."""
    points, places = np.unique(values, return_inverse=True)
    steps = np.diff(points)
    if len(steps) < 2:
        return points, places
    # On a stretched grid a tiny step has small neighbours. Rounding is tiny beside a real step.
    beside = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 8, mode="edge"), 17).max(axis=1)
    rounding = np.maximum(1e-5 * np.abs(points[1:]), 1e-7 * np.ptp(points))
    is_same = (steps <= 1e-12 * np.ptp(points)) | (steps <= np.minimum(rounding, 2e-3 * beside))
    is_new = np.r_[True, ~is_same]
    return points[is_new], (np.cumsum(is_new) - 1)[places]


def members(places: Indices) -> Indices:
    """List the indices that have each place, repeating the last of fewer: (copy, place)."""
    order = np.argsort(places, kind="stable")
    counts = np.bincount(places)
    copies = np.arange(counts.max(initial=1))[:, None]
    return order[np.cumsum(counts) - counts + np.minimum(copies, counts - 1)]


def sorted_axis(
    name: str, values: Array, period: float | None, ends: tuple[float, float] | None
) -> tuple[Array, Indices, float | None]:
    """Return an axis' points between `ends`, their `members`, and its period if it is whole."""
    if len(np.unique(values)) < len(values):
        repeated = np.sort(values)[np.argmin(np.diff(np.sort(values)))]
        raise LyapdistError(
            f"The axis {name!r} holds {repeated:g} more than once. If its blocks overlap, keep one "
            "copy of each point. If it was written with too few digits, write it again."
        )
    points, places = distinct(values)
    points = unrounded(points)
    indices = members(places)
    if period is not None and len(points) > 1:
        steps = np.diff(points)
        gap = period - np.ptp(points)
        if abs(gap) < max(_SAME_POINT * steps.min(), 1e-4 * period):
            points = points[:-1]
            indices = indices[:, :-1]
        elif not 0 < gap < 3 * steps.max():
            raise LyapdistError(
                f"The axis {name!r} spans {np.ptp(points):g}, which does not fit a period of "
                f"{period:g}. Give the length after which the flow repeats."
            )
    inside = in_box(points, ends)
    if inside.sum() < STENCIL:
        where = " in the box" if ends else ""
        raise LyapdistError(
            f"The axis {name!r} has {inside.sum()} points{where}, but "
            f"differences need {STENCIL}. Use a finer grid or a larger box, or select one plane."
        )
    return points[inside], indices[:, inside], period if inside.all() else None


def in_box(values: Array, ends: tuple[float, float] | None) -> np.ndarray:
    """Tell which values lie between the `ends`, or on them to rounding."""
    low, high = ends or (-np.inf, np.inf)
    slack = 1e-7 * np.abs(values).max(initial=0)
    return (values >= low - slack) & (values <= high + slack)


def scattered_to_grid(coordinates: dict[str, Array]) -> tuple[dict[str, Array], Indices]:
    """Find the axes of points that are listed one by one, and the index of each node's point.

    A node without a point, such as one that PIV has masked, has the index −1.
    """
    found = {name: distinct(values) for name, values in coordinates.items()}
    shape = tuple(len(points) for points, _ in found.values())
    count = len(next(iter(coordinates.values())))
    if np.prod(shape, dtype=float) > 2 * count:
        raise not_a_grid(list(coordinates))
    indices = np.full(shape, -1)
    indices[tuple(places for _, places in found.values())] = np.arange(count)
    if (indices >= 0).sum() < count:
        raise LyapdistError(
            f"Some points have the same {' and '.join(coordinates)}. Name every axis with axes, "
            "and give each time a snapshot of its own."
        )
    return {name: points for name, (points, _) in found.items()}, indices


def not_a_grid(names: list[str]) -> LyapdistError:
    return LyapdistError(
        f"The points {names} are scattered or curved, not a rectilinear grid. Give the snapshots "
        "with their cells as a VTK series, or with your own operators to model_from_matrix."
    )
