"""Distributed parameter studies of Lyapunov-stable Galerkin models."""

from importlib import import_module
from typing import Any

import lazy_loader
import wrapt

# The names in __init__.pyi load on first use, so that commands start without NumPy or Dask.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _accessor(results: Any) -> Any:
    """Analyses of a study's results. See `lyapdist.analysis.Results`."""
    return import_module("lyapdist.analysis").Results(results)


@wrapt.when_imported("xarray")
def _add_accessor(xarray: Any) -> None:
    xarray.register_dataset_accessor("lyapdist")(_accessor)
