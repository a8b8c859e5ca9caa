"""Distributed parameter studies of Lyapunov-stable Galerkin models."""

from importlib import import_module
from typing import Any

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError, LyapdistWarning

# Loaded on first use, so that the command line starts without NumPy, numba or Dask.
_HOMES = {
    "GalerkinSystem": "galerkin.system",
    "FlowModel": "galerkin.model",
    "integrate": "galerkin.integration",
    "trapping_region": "galerkin.trapping",
    "load_model": "formats",
    "save_model": "formats",
    "stabilize": "methods",
}

__all__ = ["LyapdistError", "LyapdistWarning", "__version__"]
__all__.extend(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lyapdist' has no attribute {name!r}")
    return getattr(import_module(f"lyapdist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
