"""How arrays are cut into chunks, and which chunks a change rewrites."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.model import SIGNAL_PREFIX
from lyapdist.store.chunks import ChunkFile, StoredArray
from lyapdist.store.rows import Places, blank, corner
from lyapdist.store.schema import FLOAT, Column

SCALAR_CHUNK_ROWS = 4096
ARRAY_CHUNK_ROWS = 256
# Chunks may be wider than their array, which lets n and N grow without rewriting old rows.
_CHUNK_WIDTHS = {"basis_mode": 128, "iteration": 128, "sample": 256, "frequency_bin": 129}
_DEFAULT_CHUNK_WIDTH = 16
# A study of small models would otherwise spend most of its time on compressing the padding.
SMALL_WIDTHS = {"basis_mode": 32, "mode": 8, "input_mode": 8}
_MODEL_CHUNK_VALUES = 2**20
_MODEL_ARRAYS = {
    "C": (("i",), "constant term"),
    "L": (("i", "j"), "linear term"),
    "Q": (("i", "j", "k"), "quadratic term"),
    "pod_eigenvalues": (("i",), "POD eigenvalues"),
    "covariance": (("i", "j"), "covariance of the coefficients"),
    "a": (("snapshot", "i"), "modal coefficients"),
    "t": (("snapshot",), "time"),
    "tke": (("snapshot",), "TKE of the whole flow"),
    "spatial_modes": (("i",), "spatial modes"),
    "mean_flow": ((), "mean flow"),
}


def new_variable(
    folder: Path, column: Column, n_cases: int, widths: dict[str, int], is_small: bool
) -> StoredArray:
    chunk_widths = _CHUNK_WIDTHS | (SMALL_WIDTHS if is_small else {})
    dimensions = column.dimensions
    option = {"option": column.option} if column.option else {}
    chunk_rows = ARRAY_CHUNK_ROWS if dimensions else SCALAR_CHUNK_ROWS
    return StoredArray(
        folder,
        (n_cases, *(widths.get(d, 1) for d in dimensions)),
        (chunk_rows, *(chunk_widths.get(d, _DEFAULT_CHUNK_WIDTH) for d in dimensions)),
        column.dtype,
        {"_ARRAY_DIMENSIONS": ["case", *dimensions], "long_name": column.long_name, **option},
    )


def model_array(folder: Path, shape: tuple[int, ...]) -> StoredArray:
    named, long_name = _MODEL_ARRAYS.get(folder.name, ((), folder.name.replace("_", " ")))
    if folder.name.startswith(SIGNAL_PREFIX):
        named = ("snapshot",)
    prefix = "space" if folder.name in _MODEL_ARRAYS else folder.name
    dimensions = [*named, *(f"{prefix}_{axis}" for axis in range(len(shape) - len(named)))]
    chunk_rows = max(1, min(shape[0], _MODEL_CHUNK_VALUES // int(np.prod(shape[1:]))))
    attributes = {"_ARRAY_DIMENSIONS": dimensions, "long_name": long_name}
    return StoredArray(folder, shape, (chunk_rows, *shape[1:]), FLOAT, attributes)


def bands(rows: Places) -> list[Places]:
    """Split sorted rows where one chunk of single values ends and the next begins."""
    breaks = np.flatnonzero(np.diff(rows // SCALAR_CHUNK_ROWS)) + 1
    return np.split(rows, breaks) if len(rows) else []


def new_blank_chunks(old: StoredArray | None, new: StoredArray) -> Iterator[ChunkFile]:
    """The chunks that a new or wider array needs for the rows that it already has."""
    if old is not None and old.shape[1:] == new.shape[1:]:
        return
    existing = set() if old is None else set(old.indices())
    old_rows = new if old is None else replace(new, shape=(old.shape[0], *new.shape[1:]))
    for index in old_rows.indices():
        if index not in existing:
            yield new.encode_chunk(index, blank((0,) * len(index), new.dtype))


def changed_chunks(
    old: StoredArray, new: StoredArray, places: NDArray[np.int64], values: NDArray[Any] | None
) -> Iterator[ChunkFile]:
    """The chunks that hold `values` (or blanks) at `places`, and their other committed rows."""
    for row_chunk, sources, offsets in new.locate(places):
        band = blank((new.chunks[0], *new.shape[1:]), new.dtype)
        committed = min(old.chunks[0], old.shape[0] - row_chunk * old.chunks[0])
        if np.count_nonzero(offsets < committed) < committed:
            kept = old.read_band(row_chunk)
            band[corner(kept.shape)] = kept
            band[offsets] = blank((), new.dtype)
        if values is not None:
            band[corner((len(band), *values.shape[1:]))][offsets] = values[sources]
        yield from new.encode_band(row_chunk, band)
