"""Analysis of results, on plain xarray. Importing this registers `Dataset.lyapdist`."""

from pathlib import Path

import xarray as xr

from lyapdist.analysis.accessor import Results

__all__ = ["Results", "open_results"]


def open_results(store: str | Path) -> xr.Dataset:
    """A store's last commit, one row a case. Single values are in memory, and arrays are lazy."""
    from lyapdist.store.reader import open_store

    return open_store(store)
