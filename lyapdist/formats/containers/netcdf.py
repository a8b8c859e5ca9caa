"""NetCDF: reading classic files, writing NetCDF-4, and decoding packed and missing values.

NetCDF-4 is read as HDF5. xarray decodes, but leaves out the valid range and default fill values.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from lyapdist.formats.containers.variables import (
    FileVariable,
    attribute_variables,
    kind_of,
    reporting_damage,
)
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.reduced import TERMS
from lyapdist.text import decode

if TYPE_CHECKING:
    import xarray as xr

_MARKS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_FOR_XARRAY = (*_MARKS, *_PACKING, "_Unsigned")
ATTRIBUTES = (*_FOR_XARRAY, "valid_range", "valid_min", "valid_max")
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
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


def decode_netcdf(stored: Any, attributes: Mapping[str, Any]) -> Array:
    """Unpack a whole variable into double precision, with NaN for what is missing."""
    values = np.array(stored)
    known = {name: attributes[name] for name in ATTRIBUTES if name in attributes}
    encoding = known | {"dtype": values.dtype}
    if known.keys() & _FOR_XARRAY:
        import xarray as xr  # slow to import, and our own files do not need it

        variable = decoded(xr.Dataset({"values": ("value", values.ravel(), known)}))["values"]
        encoding = variable.attrs | variable.encoding
        values = variable.to_numpy().reshape(values.shape)
    return without_fills(values, encoding).astype(np.float64, copy=False)


def decoded(dataset: "xr.Dataset") -> "xr.Dataset":
    """Unpack and mask lazily. What is read from the result must still pass `without_fills`."""
    import xarray as xr

    dataset = dataset.copy()
    for variable in dataset.variables.values():
        attributes = variable.attrs
        for name in attributes.keys() & _PACKING:
            factor = np.ravel(attributes[name])[0]
            # xarray would round the values to the type of a whole number.
            attributes[name] = float(factor) if factor.dtype.kind in "iu" else factor
        for name in attributes.keys() & _MARKS:
            marks = np.asarray(attributes[name])
            if marks.dtype.kind not in "iuf":
                del attributes[name]
            elif variable.dtype.kind == "f":  # a mark such as 1e20 is rounded as the values are
                attributes[name] = marks.astype(variable.dtype).squeeze()[()]
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def without_fills(values: np.ndarray, encoding: Mapping[Any, Any]) -> np.ndarray:
    """Put NaN for decoded `values` outside the valid range, and for a format's own fill value."""
    scale = encoding.get("scale_factor", 1)
    offset = encoding.get("add_offset", 0)
    is_zarr = "compressors" in encoding
    if is_zarr and encoding.get("_FillValue") == 0 and not offset:
        # Zero is the default of Zarr's format 2, which xarray takes for a mark.
        values = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
    missing = _is_out_of_range(values, encoding)
    fill = encoding.get("fill_value")  # of Zarr's format 3, or of HDF5
    if fill and np.isfinite(fill):
        missing |= values == values.dtype.type(fill * scale + offset)
    stored = np.dtype(encoding.get("dtype", values.dtype))
    if stored.kind == "f":
        missing |= values == _DEFAULT_FLOAT_FILL
    elif stored.kind in "iu" and stored.itemsize > 1 and "_FillValue" not in encoding:
        missing |= _is_default_integer((values.astype(float) - offset) / scale, stored)
    return np.where(missing, np.nan, values) if missing.any() else values


def _is_out_of_range(values: np.ndarray, encoding: Mapping[Any, Any]) -> np.ndarray:
    apart = encoding.get("valid_min", -np.inf), encoding.get("valid_max", np.inf)
    stated = np.ravel(encoding["valid_range"]) if "valid_range" in encoding else apart
    ends = [np.ravel(end)[0] for end in stated]
    if len(ends) != 2 or np.asarray(ends).dtype.kind not in "iuf" or not np.isfinite(ends).any():
        return np.zeros(values.shape, bool)
    # Whole numbers are in the packed units, as CF has it. Others are often in the unpacked.
    if any(isinstance(end, np.integer) for end in ends):
        scale = float(encoding.get("scale_factor", 1))
        ends = [float(end) * scale + encoding.get("add_offset", 0) for end in ends]
    low, high = sorted(ends)
    return np.asarray((values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high)))


def _is_default_integer(packed: np.ndarray, stored: np.dtype) -> np.ndarray:
    """Tell NetCDF's default fill. Packed data may reach that number too, but not by a leap."""
    limits = np.iinfo(stored)
    fill = limits.min + 1 if stored.kind == "i" else limits.max
    distances = np.asarray(np.abs(packed - fill) / limits.max)
    is_fill = np.asarray(distances < 1e-6)
    if not is_fill.any() or distances[~is_fill].min(initial=1) > 0.04:
        return is_fill
    for axis in range(packed.ndim):
        steps = np.abs(np.diff(distances, axis=axis))
        is_edge = np.diff(is_fill, axis=axis)
        if steps[is_edge].max(initial=0) > 2 * steps[~is_edge].max(initial=0) > 0:
            return is_fill
    return np.zeros(packed.shape, bool)
