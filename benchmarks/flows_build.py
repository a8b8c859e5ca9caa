"""The time of a whole build from snapshots, beside its least arithmetic, and on more workers.

The least arithmetic of P points with d components, T snapshots and N modes is d P (T² + 2 T N + N³)
operations, at the rate of a large matrix product. Targets: on a grid of 48³ points one core takes
at most 2.2 times that, and two are 1.6 times as fast, with the same bits.

    python benchmarks/flows_build.py [--mesh] [--side 48] [--modes 120] [--workers 1 2] [--svd]
"""

import argparse
import resource
import sys
import tempfile
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

import dask.array
import h5py
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import lyapdist as ld

VISCOSITY = 0.01
SERIAL = ("Finding the modes", "Preparing the mesh", "Assembling")


def snapshots(line: np.ndarray, count: int):
    """Yield independent fields (component, x, y, z) without divergence, of up to 6 waves a side."""
    random = np.random.default_rng(0)
    k = np.array(np.meshgrid(*3 * [np.arange(-6, 7)], indexing="ij"))
    waves = np.exp(1j * np.outer(line, np.arange(-6, 7)))
    for _ in range(count):
        potential = random.normal(size=(*k.shape, 2)) @ [1, 1j] / (1 + np.sum(k**2, axis=0))
        series = np.cross(k, potential, axis=0)
        yield np.einsum("cijk,xi,yj,zk->cxyz", series, waves, waves, waves, optimize=True).real


def write_grid(folder: Path, side: int, count: int) -> dict:
    line = np.arange(side) * 2 * np.pi / side
    path = folder / "flow.nc"
    axes = {"time": np.arange(float(count)), **dict.fromkeys("xyz", line)}
    empty = (tuple(axes), dask.array.zeros((count, side, side, side), chunks=(1, -1, -1, -1)))
    xr.Dataset(dict.fromkeys("uvw", empty), axes).to_netcdf(path, engine="h5netcdf", compute=False)
    with h5py.File(path, "r+") as file:
        for row, field in enumerate(snapshots(line, count)):
            for name, values in zip("uvw", field, strict=True):
                file[name][row] = values
    return {"snapshots": path, "periodic": dict.fromkeys("xyz", 2 * np.pi)}


def write_mesh(folder: Path, side: int, count: int) -> dict:
    import pyvista as pv

    step = 2 * np.pi / side
    mesh = pv.ImageData(dimensions=[side + 1] * 3, spacing=[step] * 3).cast_to_unstructured_grid()
    for row, field in enumerate(snapshots(step * (np.arange(side) + 0.5), count)):
        mesh.cell_data["U"] = field.T.reshape(-1, 3)
        mesh.save(folder / f"flow_{row}.vtu", compression=None)
    return {"snapshots": folder / "flow_*.vtu", "spacing": 1}


def operations_a_second() -> float:
    matrix = np.random.default_rng(0).random((2000, 2000))
    times = []
    for _ in range(3):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * len(matrix) ** 3 / min(times)


def timed_build(recipe: dict, workers: int) -> tuple[ld.FlowModel, Counter]:
    """Return the model, and the seconds up to the last report of each stage."""
    marks = [("", time.perf_counter())]
    with tempfile.TemporaryDirectory() as cache:
        model = ld.build_model(
            **recipe,
            cache_dir=cache,
            workers=workers,
            progress=lambda stage, _: marks.append((stage, time.perf_counter())),
        )
    marks.append(("Assembling", time.perf_counter()))
    stages: Counter = Counter()
    for (_, start), (stage, end) in pairwise(marks):
        stages[stage] += end - start
    return model, stages


def svd_seconds(path: Path, modes: int) -> float:
    """Time the mean, the modes and their coefficients by `dask.array`, from the same file."""
    start = time.perf_counter()
    with xr.open_dataset(path) as flow:
        parts = [flow[name].chunk(x=4).data.reshape(flow.sizes["time"], -1) for name in "uvw"]
        data = dask.array.concatenate(parts, axis=1).T
        shapes, sizes, history = dask.array.linalg.svd(data - data.mean(axis=1, keepdims=True))
        dask.compute(shapes[:, :modes], sizes, history, scheduler="synchronous")
    return time.perf_counter() - start


def main() -> int:
    from lyapdist.building.cache import foresee
    from lyapdist.building.recipes import parse_recipe

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", action="store_true", help="Hexahedra in .vtu files.")
    parser.add_argument("--side", type=int, default=48)
    parser.add_argument("--snapshots", type=int, default=200)
    parser.add_argument("--modes", type=int, default=120)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--svd", action="store_true", help="Time dask.array's SVD of the grid too.")
    given = parser.parse_args()
    write = write_mesh if given.mesh else write_grid
    count, modes = given.snapshots, given.modes
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as folder:
        timed_build(write(Path(small), 24, 6) | {"viscosity": VISCOSITY}, 1)  # loads the libraries
        recipe = write(Path(folder), given.side, count) | {"viscosity": VISCOSITY, "modes": modes}
        rate = operations_a_second()
        least = 3 * given.side**3 * (count**2 + 2 * count * modes + modes**3) / rate
        cost = foresee(parse_recipe(recipe))
        print(f"least arithmetic: {least:.1f} s at {rate / 1e9:.0f} GFLOP/s")
        print(f"foreseen: {cost.seconds:.1f} s, {cost.memory_bytes / 1e9:.2f} GB a slot")
        builds = []
        for workers in given.workers:
            model, stages = timed_build(recipe, workers)
            builds.append((stages.total(), model.fingerprint))
            unit = 1 if sys.platform == "darwin" else 1024
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
            seconds = stages.total()
            print(
                f"workers={workers}: {seconds:.1f} s, {seconds / least:.2f} times the least, "
                f"speed-up {builds[0][0] / seconds:.2f}, peak memory {peak:.2f} GB"
            )
            print("  " + ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in stages.items()))
            if workers == 1:
                serial = sum(stages[one] for one in stages if one.startswith(SERIAL))
                print(f"  serial share on a cluster: {serial / stages.total():.1%}")
                up_to_modes = list(stages.values())[: list(stages).index("Forming the modes") + 1]
                print(f"  reading and POD: {sum(up_to_modes):.1f} s")
        if given.svd:
            print(f"dask.array's SVD on one core: {svd_seconds(recipe['snapshots'], modes):.1f} s")
    is_same = len({fingerprint for _, fingerprint in builds}) == 1
    print("the same bits" if is_same else "THE BITS DIFFER")
    return int(not is_same)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
