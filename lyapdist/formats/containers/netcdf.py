"""Reading classic NetCDF, and writing NetCDF-4. NetCDF-4 is read as HDF5."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from lyapdist.formats.containers.conventions import decode_netcdf
from lyapdist.formats.containers.variables import (
    FileVariable,
    attribute_variables,
    kind_of,
    reporting_damage,
)
from lyapdist.galerkin.reduced import TERMS
from lyapdist.text import decode

_TERM_DIMENSIONS = {"mode": "i", "input_mode": "j", "other_mode": "k"}
_DIMENSIONS = {
    **{
        name: tuple(_TERM_DIMENSIONS.get(dimension, dimension) for dimension in term.dimensions)
        for name, term in TERMS.items()
    },
    **dict.fromkeys(("C", "h", "f_h", "pod_eigenvalues"), ("i",)),
    **dict.fromkeys(("L", "A", "covariance"), ("i", "j")),
    **dict.fromkeys(("t", "tke"), ("time",)),
    "Q": ("i", "j", "k"),
    "X": ("basis_mode", "i"),
    "a": ("time", "i"),
    "shift_angles": ("i", "homogeneous_axis"),
    "spatial_modes": ("i",),
    "mean_flow": (),
    "spatial_weights": (),
    "mesh_points": ("mesh_point", "xyz"),
}


@contextmanager
def open_classic_netcdf(path: Path) -> Iterator[list[FileVariable]]:
    from scipy.io import netcdf_file

    with path.open("rb") as stream, warnings.catch_warnings():
        # SciPy objects to views of its memory map outliving the file. Only copies leave here.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with reporting_damage():
            file = netcdf_file(stream, mmap=True)
            variables = list(attribute_variables(file._attributes))
            variables += [
                FileVariable(
                    name,
                    stored.shape,
                    kind_of(stored.data.dtype),
                    partial(decode_netcdf, stored.data, stored._attributes),
                    stored.dimensions,
                    decode(stored._attributes.get("units", "")),
                )
                for name, stored in file.variables.items()
            ]
        with file:
            yield variables


def _dimensions(name: str, rank: int) -> tuple[str, ...]:
    part = name.removeprefix("flow_")  # an export's data, which is in the flow's own modes
    if part.startswith("signal_"):
        return ("time", f"{part}_channel")[:rank]
    dims = _DIMENSIONS.get(part, (name,))
    return tuple(f"flow_{dim}" if part != name and dim in "ij" else dim for dim in dims)


def write_netcdf(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Write arrays as variables, and single numbers and text as global attributes."""
    import h5netcdf

    grid = [name for name in arrays if name.startswith("grid_")]
    with h5netcdf.File(file, "w") as target:
        target.attrs["equation"] = "da_i/dt = C_i + L_ij a_j + Q_ijk a_j a_k"
        for name, values in arrays.items():
            if np.ndim(values) == 0:
                target.attrs[name] = values if isinstance(values, str) else np.asarray(values)[()]
                continue
            dims = _dimensions(name, values.ndim)
            if name in ("spatial_modes", "mean_flow", "spatial_weights"):
                first = 1 if name == "spatial_weights" else 0  # they lack the components
                unnamed = range(first, first + values.ndim - len(dims) - len(grid))
                dims += (*(f"space_{axis}" for axis in unnamed), *grid)
            for dim, length in zip(dims, values.shape, strict=True):
                if dim not in target.dimensions:
                    target.dimensions[dim] = length
            target.create_variable(name, dims, data=values)
