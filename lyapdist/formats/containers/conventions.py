"""NetCDF's conventions for packed and missing values, for model files and snapshots alike.

xarray decodes them. It leaves out the valid range and the formats' default fill values.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lyapdist.galerkin.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_MARKS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_FOR_XARRAY = (*_MARKS, *_PACKING, "_Unsigned")
ATTRIBUTES = (*_FOR_XARRAY, "valid_range", "valid_min", "valid_max")
_DEFAULT_FLOAT_FILL = 9.969209968386869e36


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
