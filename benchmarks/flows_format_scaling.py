"""Time and peak memory of a build from XDMF, with 200 and with 2,000 snapshots.

Targets: ten times the snapshots take at most twelve times the time, and the memory beyond the
imports stays far below the data's size. Needs meshio, and 3 GB in the temporary folder.
"""

import contextlib
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import meshio
import numpy as np
from flows_mesh_scaling import MODES, build

SIDE, COUNTS = 250, (200, 2000)


def write_series(folder: Path, count: int) -> None:
    """Shear waves that travel through a square, each of which gives two modes."""
    line = np.linspace(0, 1, SIDE)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    first = np.arange(SIDE**2).reshape(SIDE, SIDE)[:-1, :-1].ravel()
    waves = np.arange(1, MODES // 2 + 1)
    with contextlib.chdir(folder), meshio.xdmf.TimeSeriesWriter("flow.xdmf") as writer:
        writer.write_points_cells(points, [("quad", first[:, None] + [0, 1, SIDE + 1, SIDE])])
        for step in range(count):
            profile = np.sin(2 * np.pi * waves * (line[:, None] - step / 100)) @ (1 / waves)
            velocity = np.column_stack([np.repeat(profile, SIDE), np.tile(profile, SIDE)])
            writer.write_data(0.1 * step, point_data={"velocity": velocity.astype(np.float32)})


def main() -> int:
    times = []
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            write_series(Path(folder), count)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, imports, peak = pool.submit(build, Path(folder)).result()
        size = SIDE**2 * 2 * 4 * count / 1e9
        print(
            f"{count:,} snapshots, {size:.2f} GB: {seconds:.1f} CPU s, a peak of {peak:.2f} GB, of "
            f"which {imports:.2f} GB are imports"
        )
        times.append(seconds)
    print(f"Ten times the snapshots take {times[1] / times[0]:.1f} times the time.")
    return int(times[1] > 12 * times[0] or peak - imports > size / 2)


if __name__ == "__main__":
    sys.exit(main())
