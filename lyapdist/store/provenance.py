"""What a run was made with."""

import platform
from importlib.metadata import version

from lyapdist._version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr", "numcodecs")


def package_versions() -> dict[str, str]:
    versions = {"lyapdist": __version__, "python": platform.python_version()}
    return versions | {name: version(name) for name in _PACKAGES}
