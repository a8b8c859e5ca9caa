"""A snapshot matrix with its user's own weights and derivatives, for any discretisation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, frozen_array, in_named_order, real_array
from lyapdist.projection.spaces.space import OperatorSpace
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.roles import component_order
from lyapdist.readers.source import VELOCITY, SnapshotSource, choose_times

_FOR_MATRICES = ("viscosity", "spacing", "start", "stop", "stride")


def matrix_source(
    snapshots: Any,
    times: ArrayLike | None,
    weights: ArrayLike,
    gradient: Sequence[Any],
    laplacian: Any,
    options: SourceOptions,
) -> SnapshotSource:
    """Check the arguments of `model_from_matrix`, and make a source of them."""
    for name in SourceOptions.model_fields:
        if name in options.model_fields_set and name not in _FOR_MATRICES:
            raise LyapdistError(f"A snapshot matrix has no names or positions. Leave out {name}.")
    if real_array("weights", weights).ndim != 1:
        raise LyapdistError("Give one weight for each point. For a mass matrix, sum its rows.")
    weights = frozen_array("weights", weights, (None,))
    if not len(weights) or weights.min() < 0 or not weights.any():
        raise LyapdistError("The weights are negative or all zero. Give each point's volume.")
    if not isinstance(gradient, Sequence) or len(gradient) not in (2, 3):
        raise LyapdistError("Give gradient as a list of two or three operators, as in [Dx, Dy].")
    space = OperatorSpace(
        weights,
        [_as_function(f"gradient[{i}]", one, len(weights)) for i, one in enumerate(gradient)],
        None if laplacian is None else _as_function("laplacian", laplacian, len(weights)),
    )
    if hasattr(snapshots, "isel"):
        axes = ("time", "component", "point") if snapshots.ndim == 3 else ("time", "point")
        snapshots = in_named_order("snapshots", snapshots, axes)
        if "component" in snapshots.coords:
            labels = snapshots["component"].to_numpy().tolist()
            snapshots = snapshots.isel(component=component_order(labels, "xyz"[: len(gradient)]))
    elif not hasattr(snapshots, "dtype"):  # what has one may be too large to read at once
        snapshots = real_array("snapshots", snapshots)
    if snapshots.shape[1:] not in (space.shape, (len(gradient) * len(weights),)):
        raise LyapdistError(
            f"The snapshots have the shape {snapshots.shape}. Give (time, {len(gradient)}, "
            f"{len(weights)}), or a row for each time with one component after the other."
        )
    if snapshots.dtype.kind not in "iuf":
        raise LyapdistError(f"The snapshots hold {snapshots.dtype}. Give real numbers.")
    if times is None and options.spacing is None:
        raise LyapdistError("Give times, or the time between snapshots as spacing.")
    count = snapshots.shape[0]
    stamps = frozen_array("times", np.arange(count) if times is None else times, (count,))
    timeline = choose_times(stamps, options, "the argument times")
    return SnapshotSource(
        timeline.times,
        space,
        np.result_type(np.float32, snapshots.dtype),
        timeline.one_by_one(lambda index: {VELOCITY: real_array("snapshots", snapshots[index])}),
        {"format": "a snapshot matrix, with its own operators", "times": timeline.note},
        warnings=timeline.warnings,
    )


def split_runs(snapshots: Any, times: Any, weights: Any) -> list[tuple[Any, Any]]:
    """Pair the snapshots of each run with its times. A list may also be one run's snapshots."""
    first = snapshots[0] if isinstance(snapshots, list | tuple) and snapshots else ()
    shape = first.shape if hasattr(first, "shape") else real_array("snapshots", first).shape
    if len(shape) < 2 or shape[1:] == real_array("weights", weights).shape:
        return [(snapshots, times)]
    if not (isinstance(times, list | tuple) and all(map(np.ndim, times))):
        times = [times] * len(snapshots)
    if len(times) != len(snapshots):
        raise LyapdistError(f"There are {len(snapshots)} runs. Give a list with each one's times.")
    return list(zip(snapshots, times, strict=True))


def _as_function(name: str, operator: Any, size: int) -> Callable[[Array], Array]:
    if not callable(operator) and getattr(operator, "shape", None) != (size, size):
        raise LyapdistError(f"{name} must be a {size} × {size} matrix, or a function.")

    def apply(values: Array) -> Array:
        result = operator(values) if callable(operator) else operator @ values
        return frozen_array(f"The result of {name}", np.ravel(result), (size,))

    return apply
