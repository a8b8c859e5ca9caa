"""Opening a store as an xarray Dataset."""

from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from lyapdist.store.chunks import StoredArray
from lyapdist.store.commit import Commit, read_commit
from lyapdist.store.verify import require_all_chunks


def open_store(path: str | Path) -> xr.Dataset:
    """The last commit: single values in memory, arrays as lazy Dask arrays.

    Unlike `xarray.open_zarr`, this raises on a missing chunk, also when it is read later.
    """
    commit = read_commit(Path(path).expanduser().absolute())
    require_all_chunks(commit)
    # An attribute, unlike the encoding, survives `where`; the accessor finds the models by it.
    attributes = commit.attributes | {"store": str(commit.path)}
    coordinates = set(attributes.pop("coordinates").split()) - {"message"}
    variables = {name: _variable(commit, array) for name, array in commit.variables.items()}
    return xr.Dataset(variables, attrs=attributes).set_coords(coordinates)


def _variable(commit: Commit, array: StoredArray) -> xr.Variable:
    attributes = dict(array.attributes)
    dimensions = attributes.pop("_ARRAY_DIMENSIONS")
    if len(dimensions) == 1 or commit.n_cases == 0:
        return xr.Variable(dimensions, array.read(), attributes)
    band_rows = array.chunks[0]
    sizes = tuple(min(band_rows, commit.n_cases - at) for at in range(0, commit.n_cases, band_rows))
    name = f"{array.folder.name}-{tokenize(str(array.folder), array.folder.stat().st_mtime_ns)}"
    origin = (0,) * (len(dimensions) - 1)
    graph = {(name, band, *origin): (array.read_band, band) for band in range(len(sizes))}
    chunks = (sizes, *((width,) for width in array.shape[1:]))
    meta = np.empty((0,) * len(dimensions), array.dtype)
    return xr.Variable(dimensions, dask.array.Array(graph, name, chunks, meta=meta), attributes)
