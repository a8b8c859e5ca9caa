"""Zarr format 2 arrays: how they are cut into chunks, and which of those a change rewrites.

The chunks are encoded here, with numcodecs, because zarr-python neither syncs what it writes
nor reports a missing chunk. Every chunk is written, blank ones too, and carries a checksum.
"""

import itertools
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import SIGNAL_PREFIX
from lyapdist.store.rows import Places, blank, corner
from lyapdist.store.schema import FLOAT, TEXT, Column

_COMPRESSOR = Zstd(level=1, checksum=True)
# Each Zstandard frame says that it has a checksum. tensorstore refuses the key in the metadata.
COMPRESSOR = {"id": "zstd", "level": 1}
_BLANK_BYTES = 2**12  # no blank chunk is larger

Index = tuple[int, ...]
ChunkFile = tuple[Path, bytes]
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


class DamageError(LyapdistError):
    """Part of a store cannot be read."""

    def __init__(self, what: object) -> None:
        super().__init__(
            f"{what} is missing or damaged. `lyapdist status STORE --verify` lists the damage, "
            "and `lyapdist run STUDY --out STORE --repair` recomputes those cases."
        )


def _encode(chunk: NDArray[Any]) -> bytes:
    return _COMPRESSOR.encode(VLenUTF8().encode(chunk) if chunk.dtype.kind == "O" else chunk)


@lru_cache(maxsize=64)
def _blank_chunk(shape: Index, dtype: str) -> bytes:
    """Encode a blank chunk once, since many chunks are blank."""
    return _encode(blank(shape, dtype))


@dataclass(frozen=True)
class StoredArray:
    folder: Path
    shape: Index
    chunks: Index
    dtype: str
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def dimensions(self) -> list[str]:
        return self.attributes["_ARRAY_DIMENSIONS"]

    @property
    def is_option(self) -> bool:
        """Format 1 marked an option's variable by its long name alone."""
        return "option" in self.attributes or self.attributes["long_name"].startswith("option ")

    def metadata(self) -> dict[str, Any]:
        """Give the contents of `.zarray`."""
        return {
            "zarr_format": 2,
            "shape": list(self.shape),
            "chunks": list(self.chunks),
            "dtype": self.dtype,
            # xarray masks a fill value, so an integer's 0 would read as NaN.
            "fill_value": "NaN" if np.dtype(self.dtype).kind == "f" else None,
            "order": "C",
            "filters": [VLenUTF8().get_config()] if self.dtype == TEXT else None,
            "compressor": COMPRESSOR,
            "dimension_separator": ".",
        }

    def indices(self, row_chunk: int | None = None) -> Iterator[Index]:
        """Give the chunks of the whole array, or of one band of its rows."""
        grid = [range(math.ceil(s / c)) for s, c in zip(self.shape, self.chunks, strict=True)]
        if row_chunk is not None:
            grid[0] = range(row_chunk, row_chunk + 1)
        return itertools.product(*grid)

    def file_name(self, index: Index) -> str:
        return ".".join(map(str, index))

    def path(self, index: Index) -> Path:
        return self.folder / self.file_name(index)

    def region(self, index: Index) -> tuple[slice, ...]:
        """Give the part of the array that a chunk holds."""
        return tuple(
            slice(i * c, min((i + 1) * c, s))
            for i, c, s in zip(index, self.chunks, self.shape, strict=True)
        )

    def read_chunk(self, index: Index) -> NDArray[Any]:
        """Read a chunk's values, cut to the array's shape."""
        shape = [part.stop - part.start for part in self.region(index)]
        try:
            encoded = self.path(index).read_bytes()
            if len(encoded) < _BLANK_BYTES and encoded == _blank_chunk(self.chunks, self.dtype):
                return blank(tuple(shape), self.dtype)
            if self.dtype == TEXT:
                values = VLenUTF8().decode(_COMPRESSOR.decode(encoded))
            else:
                values = np.frombuffer(_COMPRESSOR.decode(encoded), self.dtype)
            values = values.reshape(self.chunks)
        except (OSError, RuntimeError, ValueError, MemoryError, OverflowError) as error:
            raise DamageError(self.path(index)) from error
        return values[corner(shape)]

    def encode_chunk(self, index: Index, values: NDArray[Any]) -> ChunkFile:
        """Give the file of a chunk whose leading block is `values`."""
        if not values.size or (values.dtype.kind == "f" and np.isnan(values).all()):
            return self.path(index), _blank_chunk(self.chunks, self.dtype)
        chunk = blank(self.chunks, self.dtype)
        chunk[corner(values.shape)] = values
        return self.path(index), _encode(chunk)

    def encode(self, values: NDArray[Any]) -> Iterator[ChunkFile]:
        for index in self.indices():
            yield self.encode_chunk(index, values[self.region(index)])

    def read_band(self, row_chunk: int) -> NDArray[Any]:
        """Read all that one band of chunks holds: (rows of the band, ...)."""
        rows = min(self.chunks[0], self.shape[0] - row_chunk * self.chunks[0])
        band = np.empty((rows, *self.shape[1:]), self.dtype)
        for index in self.indices(row_chunk):
            band[(slice(None), *self.region(index)[1:])] = self.read_chunk(index)
        return band

    def encode_band(self, row_chunk: int, band: NDArray[Any]) -> Iterator[ChunkFile]:
        for index in self.indices(row_chunk):
            yield self.encode_chunk(index, band[(slice(None), *self.region(index)[1:])])

    def read(self, rows: NDArray[np.int64] | None = None) -> NDArray[Any]:
        rows = np.arange(self.shape[0]) if rows is None else rows
        is_text = np.dtype(self.dtype).kind in "OU"
        values = np.empty((len(rows), *self.shape[1:]), object if is_text else self.dtype)
        for row_chunk, places, offsets in self.locate(rows):
            band = self.read_band(row_chunk)[offsets]
            # Equal texts share one object, which makes a column of text as small as one of numbers.
            values[places] = np.array([*map(sys.intern, band.tolist())], "O") if is_text else band
        return values

    def locate(self, rows: NDArray[np.int64]) -> Iterator[tuple[int, NDArray[Any], NDArray[Any]]]:
        """Yield each band that `rows` touch: its number, their places in `rows` and in the band."""
        bands, offsets = np.divmod(rows, self.chunks[0])
        order = np.argsort(bands, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(bands[order])) + 1):
            if len(places):
                yield int(bands[places[0]]), places, offsets[places]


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
    """Yield the chunks that a new or wider array needs for the rows that it already has."""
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
    """Encode the chunks that hold `values` (or blanks) at `places`, with their other rows."""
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
