"""Peak memory of a build from 4 GB of snapshots. Target: under 1.5 GB.

Needs 9 GB in the temporary folder. `python benchmarks/flows_pod_memory.py netcdf` reads a NetCDF
file in place of a Zarr store.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from lyapdist import build_model

SNAPSHOTS, SIDE, MODES, TARGET_GB = 2000, 512, 40, 1.5
# Travelling shear waves, each of which gives two POD modes with a known eigenvalue.
WAVES = np.arange(1, 21)
AMPLITUDES = 1 / WAVES


def write_snapshots(path: Path) -> None:
    line, times = np.arange(SIDE) * 2 * np.pi / SIDE, np.arange(SNAPSHOTS) * 2 * np.pi / SNAPSHOTS
    phases = WAVES * (line[:, None] - times[:, None, None])
    profiles = dask.array.from_array((np.sin(phases) @ AMPLITUDES).astype("f4"), chunks=(10, -1))
    shape = (SNAPSHOTS, SIDE, SIDE)
    u = dask.array.broadcast_to(profiles[:, None, :], shape)
    v = dask.array.broadcast_to(profiles[:, :, None], shape)
    dimensions = ("time", "x", "y")
    dataset = xr.Dataset(
        {"u": (dimensions, u), "v": (dimensions, v)}, {"time": times, "x": line, "y": line}
    )
    with dask.config.set(scheduler="synchronous"):
        if path.suffix == ".nc":
            dataset.to_netcdf(path, engine="h5netcdf")
        else:
            dataset.to_zarr(path, zarr_format=2)


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / ("flow.nc" if "netcdf" in sys.argv else "flow.zarr")
        writer = multiprocessing.get_context("spawn").Process(target=write_snapshots, args=(path,))
        writer.start()
        writer.join()
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # the waves solve no equation
            model = build_model(
                snapshots=path,
                modes=MODES,
                viscosity=0.01,
                periodic=dict.fromkeys("xy", 2 * np.pi),
                cache_dir=folder,
                workers=1,
                insist=True,
            )
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    error = np.abs(model.pod_eigenvalues / np.repeat(2 * np.pi**2 * AMPLITUDES**2, 2) - 1).max()
    print(f"{SNAPSHOTS * SIDE**2 * 8 / 1e9:.1f} GB in {time.process_time() - start:.0f} CPU s")
    print(f"largest relative error of the eigenvalues: {error:.1e}")
    print(f"peak memory {peak:.2f} GB (target: under {TARGET_GB} GB)")
    return int(peak >= TARGET_GB or error > 1e-5)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
