"""Time and peak memory of a build from an OpenFOAM case, at 30,000 and at 300,000 cells.

Targets: neither grows faster than the cells, and each build takes less memory than its snapshots
do in single precision. What Python and its libraries take before any build is counted apart, since
that alone is more than the smaller snapshots. Needs blockMesh, and 5 GB in the temporary folder.
"""

import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

SIDES, SNAPSHOTS, MODES = (31, 67), 300, 20
SYSTEM = Path(__file__).parents[1] / "examples" / "cylinder" / "case" / "system"
HEADER = "FoamFile {{ version 2.0; format {}; class {}; object U; }}\n"


def write_case(case: Path, side: int) -> None:
    """Shear waves that travel through a cube, each of which gives two modes."""
    shutil.copytree(SYSTEM, case / "system")
    (case / "system" / "blockMeshDict").write_text(
        HEADER.format("ascii", "dictionary")
        + "vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));"
        f"blocks (hex (0 1 2 3 4 5 6 7) ({side} {side} {side}) simpleGrading (1 1 1));"
        "defaultPatch { name sides; type patch; } boundary ();"
    )
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    subprocess.run(["blockMesh"], cwd=case, env=environment, check=True, capture_output=True)
    waves, line = np.arange(1, MODES // 2 + 1), (np.arange(side) + 0.5) / side
    for step in range(1, SNAPSHOTS + 1):
        profile = np.sin(2 * np.pi * waves * (line[:, None] - step / SNAPSHOTS)) @ (1 / waves)
        velocity = np.stack(np.meshgrid(profile, profile, profile, indexing="ij"), axis=-1)
        (case / str(step)).mkdir()
        (case / str(step) / "U").write_bytes(
            HEADER.format("binary", "volVectorField").encode()
            + b"dimensions [0 1 -1 0 0 0 0];\ninternalField nonuniform List<vector> %d\n(" % side**3
            + np.roll(velocity, 1, axis=-1)[..., ::-1].tobytes()
            + b");\nboundaryField { sides { type zeroGradient; } }\n"
        )


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def build(case: Path) -> tuple[float, float, float]:
    """CPU seconds, and the peak memory in GB after the imports and after the build."""
    from threadpoolctl import threadpool_limits

    from lyapdist import build_model
    from lyapdist.building import from_snapshots  # noqa: F401
    from lyapdist.readers.openfoam import fields  # noqa: F401

    start, imports = time.process_time(), peak_gigabytes()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        build_model(
            snapshots=case,
            viscosity=0.01,
            modes=MODES,
            cache_dir=case / "cache",
            workers=1,
            insist=True,
        )
    return time.process_time() - start, imports, peak_gigabytes()


def main() -> int:
    if not shutil.which("blockMesh"):
        print("Skipped: needs OpenFOAM's blockMesh.")
        return 0
    rows = []
    for side in SIDES:
        with tempfile.TemporaryDirectory() as folder:
            write_case(Path(folder), side)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, imports, peak = pool.submit(build, Path(folder)).result()
        size = side**3 * 3 * 4 * SNAPSHOTS / 1e9
        print(
            f"{side**3:,} cells, {size:.3f} GB of snapshots: {seconds:.1f} CPU s, a peak of "
            f"{peak:.3f} GB, of which {imports:.3f} GB are imports"
        )
        rows.append((side**3, seconds, peak - imports, (peak - imports) / size))
    cells, slower, larger, _ = np.divide(rows[1], rows[0])
    print(
        f"{cells:.1f} times the cells take {slower:.1f} times the time and {larger:.1f} times the "
        "memory beyond the imports"
    )
    return int(max(slower, larger) > cells or peak >= size or rows[0][-1] >= 1)


if __name__ == "__main__":
    sys.exit(main())
