"""Blocks of rows, held as one array a variable: (row,) or NaN-padded (row, ...)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = dict[str, NDArray[Any]]
Record = dict[str, Any]  # one row, by variable; schema.py has each one's type
Places = NDArray[np.int64]  # row numbers


def blank(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Give an array of the value that stands for "nothing": NaN, "", 0 or False."""
    kind = np.dtype(dtype).kind
    return np.full(shape, {"f": np.nan, "O": "", "U": ""}.get(kind, 0), dtype=dtype)


def corner(shape: Sequence[int]) -> tuple[slice, ...]:
    """Give the index of the leading block of that shape."""
    return tuple(slice(length) for length in shape)


def count(rows: Rows) -> int:
    return len(next(iter(rows.values())))


def take(rows: Rows, indices: Any) -> Rows:
    return {name: values[indices] for name, values in rows.items()}


def without_padding(rows: Rows) -> Rows:
    """Cut arrays to what these rows use. Series, in single precision, keep their length."""
    trimmed = {name: values for name, values in rows.items() if values.ndim == 1}
    for name in rows.keys() - trimmed.keys():
        used = np.argwhere(~np.isnan(rows[name]).all(axis=0))
        if len(used):
            is_series = rows[name].dtype == np.float32
            trimmed[name] = rows[name] if is_series else rows[name][:, *corner(used.max(0) + 1)]
    return trimmed


def from_records(records: Sequence[Record]) -> Rows:
    """Make one row of each record. What a record lacks is blank."""
    rows = {}
    for name in {name for record in records for name in record}:
        places = [index for index, record in enumerate(records) if name in record]
        values = [records[index][name] for index in places]
        first = values[0]
        if isinstance(first, np.ndarray):
            widest = np.max([value.shape for value in values], axis=0)
            column = blank((len(records), *widest), first.dtype)
            for place, value in zip(places, values, strict=True):
                column[place][corner(value.shape)] = value
        else:
            present = np.array(values, dtype=object if isinstance(first, str) else None)
            column = blank((len(records),), present.dtype)
            column[places] = present
        rows[name] = column
    return rows


def concatenate(blocks: Sequence[Rows]) -> Rows:
    """Join blocks whose variables and widths may differ."""
    starts = np.cumsum([0, *map(count, blocks)])
    rows = {}
    for name in {name for block in blocks for name in block}:
        parts = [
            (at, block[name]) for at, block in zip(starts, blocks, strict=False) if name in block
        ]
        widest = map(max, zip(*(part.shape[1:] for _, part in parts), strict=True))
        column = blank((starts[-1], *widest), np.result_type(*{part.dtype for _, part in parts}))
        for start, part in parts:
            column[start:][corner(part.shape)] = part
        rows[name] = column
    return rows
