"""Zarr groups, in formats 2 and 3.

Zarr does not write a chunk that holds only the fill value, so an absent one may be that or lost.
"""

import base64
import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lyapdist.formats.containers.netcdf import decode_netcdf
from lyapdist.formats.containers.variables import (
    MAX_DEPTH,
    PICKLED,
    FileVariable,
    attribute_variables,
    check_size,
    kind_of,
    reporting_damage,
)


def is_zarr(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def zarr_variables(folder: Path, faults: list[str]) -> list[FileVariable]:
    """List the arrays of a group. Reading one that lacks chunks adds to `faults`."""
    import zarr

    with reporting_damage():
        root = zarr.open_group(folder, mode="r", use_consolidated=False)
        return [*_walk(folder, "", faults), *attribute_variables(root.attrs.asdict())]


def _walk(group: Path, prefix: str, faults: list[str]) -> Iterator[FileVariable]:
    """Open the arrays one by one, so that an unrelated one that Zarr rejects does no harm."""
    for folder in sorted(group.iterdir()):
        if not is_zarr(folder):
            continue
        files = [folder / name for name in ("zarr.json", ".zarray") if (folder / name).is_file()]
        metadata = json.loads(files[0].read_bytes()) if files else {}
        if "shape" in metadata:
            yield _array(prefix + folder.name, folder, metadata, faults)
        elif prefix.count("/") < MAX_DEPTH:
            yield from _walk(folder, f"{prefix}{folder.name}/", faults)


def _array(name: str, folder: Path, metadata: dict[str, Any], faults: list[str]) -> FileVariable:
    import zarr

    codecs = [metadata.get(key) for key in ("filters", "compressor", "codecs")]
    if "pickle" in json.dumps(codecs).lower():
        return FileVariable(name, kind=PICKLED)
    try:
        array = zarr.open_array(folder, mode="r")
    except (ValueError, TypeError, KeyError) as error:
        return FileVariable(name, kind=f"data that Zarr cannot open ({error})")
    if array.dtype.hasobject:
        return FileVariable(name)
    attributes: dict[str, Any] = array.attrs.asdict()

    def load() -> Any:
        check_size(f"A chunk of {name}", math.prod(array.shards or array.chunks))
        values = decode_netcdf(array[...], attributes | _xarray_fill(metadata, attributes))
        may_be_zeros = array.ndim < 2 and array.nchunks == 1  # as C often is
        if not may_be_zeros and (absent := array.nchunks - array.nchunks_initialized) > 0:
            faults.append(
                f"{absent} of the {array.nchunks} chunks of {name} are absent and would read as "
                f"{array.fill_value or 0}. Copy the store again, or if that is their value, write "
                "it with write_empty_chunks."
            )
        return values

    dims = metadata.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS") or ()
    units = str(attributes.get("units", ""))
    return FileVariable(name, array.shape, kind_of(array.dtype), load, tuple(map(str, dims)), units)


def _xarray_fill(metadata: dict[str, Any], attributes: dict[str, Any]) -> dict[str, Any]:
    """Read xarray's mark for missing values: base64 in format 3, and Zarr's own fill in 2."""
    fill = attributes.get("_FillValue")
    if isinstance(fill, str):
        with suppress(ValueError):
            return {"_FillValue": np.frombuffer(base64.b64decode(fill, validate=True), "<f8")}
    elif fill is None and "_ARRAY_DIMENSIONS" in attributes:
        fill = metadata.get("fill_value")
        if isinstance(fill, int | float) and fill:  # zero is Zarr's default, and a real value
            return {"_FillValue": fill}
    return {}
