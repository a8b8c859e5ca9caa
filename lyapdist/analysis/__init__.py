"""Analysis of results, on plain xarray."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import xarray as xr

from lyapdist.analysis.accessor import Results
from lyapdist.errors import LyapdistError

__all__ = ["Results", "open_results"]


def open_results(store: str | Path | Iterable[str | Path] | Mapping[str, str | Path]) -> xr.Dataset:
    """Open the results of a study, or of several together, with one row a case.

    Parameters
    ----------
    store : path, list of paths, or dict of paths
        One store, or several. Joined rows are numbered on from store to store, and the coordinates
        `store` and `store_case` say where each came from. One dataset name must mean one flow.
        Where it does not, give a dict: `{"old": path}` calls that store's datasets "old/NAME".

    Returns
    -------
    xarray.Dataset
        The last commit, along the dimension `case`. Single values are in memory, and arrays are
        read when they are used. `ds.lyapdist` holds the analyses.
    """
    from lyapdist.analysis.joining import open_stores
    from lyapdist.store.reader import open_store

    if isinstance(store, str | os.PathLike):
        return open_store(store)
    if isinstance(store, xr.Dataset) or not isinstance(store, Iterable):
        raise LyapdistError(
            f"The store is a {type(store).__name__}. Give a path, or a list of them."
        )
    if isinstance(store, Mapping):
        return open_stores(store, name_datasets=True)
    return open_stores({str(path): path for path in store}, name_datasets=False)
