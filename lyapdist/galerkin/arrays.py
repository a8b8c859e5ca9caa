"""The one door for users' arrays, and the forms in which Q is stored.

Every public function reads its arrays with `user_array` or `frozen_array`. Named dimensions go by
their names, a masked value is missing, and what is no array of real numbers is refused.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lyapdist.errors import LyapdistError

Array = NDArray[np.float64]

# What users call the dimensions that the functions document.
_DIMENSIONS = {
    **dict.fromkeys(("time", "times", "t", "sample", "samples", "snapshot", "snapshots"), "time"),
    **dict.fromkeys(("mode", "modes", "coefficient"), "mode"),
    **dict.fromkeys(("member", "members", "ensemble"), "member"),
}


def user_array(
    name: str,
    values: ArrayLike,
    dimensions: Sequence[str],
    least_rank: int | None = None,
    may_miss: bool = False,
) -> Array:
    """Read an array whose axes are `dimensions`, such as ("member", "time", "mode").

    With `least_rank`, the first of them may be absent. With `may_miss`, missing values are NaN.
    """
    if hasattr(values, "dims") and not isinstance(values, Mapping):
        values = in_named_order(name, values, dimensions)
    elif isinstance(values, list | tuple) and any(getattr(part, "dims", ()) for part in values):
        values = [user_array(name, part, dimensions[1:], 0, may_miss) for part in values]
    columns = [str(label).lower() for label in getattr(values, "columns", ())]
    if len(columns) > 1 and "time" in map(_DIMENSIONS.get, columns):
        raise LyapdistError(f"{name} has a column of times. Drop it, or make it the index.")
    array = real_array(name, values)
    least = len(dimensions) if least_rank is None else least_rank
    if not least <= array.ndim <= len(dimensions):
        forms = (", ".join(dimensions[first:]) for first in range(len(dimensions) - least + 1))
        raise LyapdistError(
            f"{name} has shape {array.shape}, but must have shape ({') or ('.join(forms)})."
        )
    return frozen_array(name, array, array.shape, may_miss)


def own_times(name: str, values: Any) -> Iterator[Array]:
    """Yield each clock with which a DataArray or a pandas object labels its rows, `time` first."""
    for wanted in ("time", "times", "t"):
        for label, times in getattr(values, "coords", {}).items():
            if str(label).lower() == wanted:
                yield np.ravel(real_array(f"The time of {name}", times))
    index = getattr(values, "index", None)  # pandas keeps times there, unless it counts the rows
    if getattr(index, "dtype", None) == np.float64:
        yield np.asarray(index)


def in_named_order(name: str, values: Any, dimensions: Sequence[str]) -> Any:
    """Transpose a DataArray so that the dimensions which it names stand as in `dimensions`."""
    wanted = [_DIMENSIONS.get(one, one) for one in dimensions][-values.ndim :]
    meanings = {_DIMENSIONS.get(str(one).lower(), one): one for one in values.dims}
    if "mode" in wanted and meanings.keys() <= {"time", "member"}:
        raise LyapdistError(f"{name} has the dimensions {values.dims}, and none for the modes.")
    others = (one for one in values.dims if one not in map(meanings.get, wanted))
    if 0 < values.ndim <= len(dimensions):
        values = values.transpose(*(meanings.get(one) or next(others) for one in wanted))
    modes = meanings.get("mode")
    is_numbered = modes in values.coords and values[modes].dtype.kind in "iuf"
    return values.sortby(modes) if is_numbered else values


def real_array(name: str, values: ArrayLike) -> np.ndarray:
    """Read real numbers of any shape, without a copy where it can. Masked values become NaN."""
    if isinstance(values, Mapping):
        raise LyapdistError(f"{name} is a {type(values).__name__}. Give one array of numbers.")
    try:
        array = values if type(values) is np.ndarray else np.ma.asanyarray(values)
    except (ValueError, TypeError) as error:
        raise LyapdistError(f"{name} is ragged. Give an array of numbers.") from error
    if array.dtype.kind == "c":
        raise LyapdistError(f"{name} is complex. Write the model in a real basis.")
    if array.dtype.kind not in "fiub":
        raise LyapdistError(f"{name} holds {array.dtype} values. Give an array of numbers.")
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.float64), np.nan)
    return np.asarray(array)


def frozen_array(
    name: str, values: ArrayLike, shape: tuple[int | None, ...], may_miss: bool = False
) -> Array:
    """Copy real, finite `values` to a read-only array. None in `shape` allows any length."""
    indices = sorted(map(str, getattr(values, "dims", ())))
    if indices in (["i", "j"], ["i", "j", "k"]):  # as of L_ij and Q_ijk
        values = in_named_order(name, values, indices)
    array = real_array(name, values)
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise LyapdistError(f"{name} has shape {array.shape}, but must have shape ({wanted}).")
    is_frozen = array.flags.owndata and not array.flags.writeable  # so it need not be copied
    array = np.array(array, dtype=np.float64, order="C", copy=None if is_frozen else True)
    if (is_bad := np.isinf(array) if may_miss else ~np.isfinite(array)).any():
        place = [int(index) for index in np.argwhere(is_bad)[0]]
        raise LyapdistError(
            f"{name} holds NaN or infinity, or a masked value, first at index {place}. Give finite "
            "values."
        )
    array.flags.writeable = False
    return array


def symmetric_part(matrix: Array) -> Array:
    """(M + Mᵀ)/2 over the last two axes."""
    return 0.5 * (matrix + matrix.swapaxes(-1, -2))


def pack_quadratic(quadratic: Array, packing: str = "lower") -> Array:
    """(n, n, n) -> (n, n(n+1)/2): column j(j+1)/2 + k, k ≤ j, is the coefficient of a_j a_k.

    "upper" lists the pairs k ≥ j instead, and a "_half" packing halves those with j ≠ k.
    """
    j, k, weights = _pairs(quadratic.shape[-1], packing)
    return (quadratic[:, j, k] + quadratic[:, k, j]) * (0.5 / weights)


def unpack_quadratic(packed: Array, packing: str = "lower") -> Array:
    """(n, n(n+1)/2) -> (n, n, n), symmetric in its last two axes. Undoes `pack_quadratic`."""
    n = len(packed)
    j, k, weights = _pairs(n, packing)
    quadratic = np.empty((n, n, n))
    quadratic[:, j, k] = quadratic[:, k, j] = packed * weights
    return quadratic


def _pairs(n: int, packing: str) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """Each packed column's j and k, and Q_ijk over the stored value for a symmetric Q."""
    j, k = np.tril_indices(n) if packing.startswith("lower") else np.triu_indices(n)
    return j, k, np.where((j == k) | packing.endswith("half"), 1.0, 0.5)
