"""Model files and snapshots read packed and missing values alike, and as NetCDF specifies."""

import h5netcdf
import numpy as np
import pytest

from lyapdist.formats.containers.hdf5 import hdf5_variables, open_hdf5
from lyapdist.formats.containers.netcdf import decoded, without_fills
from lyapdist.readers.grids.dataset import open_dataset

NAN = np.nan


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "meant"),
    [
        ("i2", [1, 2, 3], {"scale_factor": np.int16(20000)}, [2e4, 4e4, 6e4]),
        (
            "i2",
            [1, -9, 3],
            {"scale_factor": 0.5, "add_offset": 1.0, "missing_value": -9},
            [1.5, NAN, 2.5],
        ),
        ("i2", [1, -32767, 3], {"scale_factor": 0.5}, [0.5, NAN, 1.5]),
        ("i1", [1, -127, -1], {"_Unsigned": "true", "scale_factor": 0.5}, [0.5, 64.5, 127.5]),
        ("i2", [1, 200, 3], {"scale_factor": 0.5, "valid_range": [0, 150]}, [0.5, NAN, 1.5]),
        ("f8", [1, -5, 3], {"valid_min": 0.0}, [1, NAN, 3]),
        ("f8", [1, 0, 3], {"_FillValue": 0.0}, [1, NAN, 3]),
        ("f4", [1, -99.9, 3], {"missing_value": -99.9}, [1, NAN, 3]),
        ("f4", [1, 9.969209968386869e36, 3], {}, [1, NAN, 3]),
    ],
)
def test_both_readers_give_what_the_file_means(dtype, stored, attributes, meant, tmp_path):
    path = tmp_path / "file.nc"
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"i": 3}
        file.create_variable("v", ("i",), data=np.array(stored, dtype)).attrs.update(attributes)
    with open_hdf5(path) as file:
        (variable,) = hdf5_variables(file)
        np.testing.assert_array_equal(variable.load(), meant)
    with open_dataset(path) as dataset:
        field = decoded(dataset)["v"]
        np.testing.assert_array_equal(
            without_fills(field.values, field.attrs | field.encoding), meant
        )
