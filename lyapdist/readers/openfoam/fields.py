"""An OpenFOAM case as it lies on disk, whole or decomposed. Nothing is written into it."""

import re
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyvista as pv

from lyapdist.errors import LyapdistError
from lyapdist.readers.meshes.snapshots import mesh_source, named_blocks
from lyapdist.readers.openfoam.case import Results, find_results, find_times
from lyapdist.readers.openfoam.settings import stated_viscosity, unprojected
from lyapdist.readers.openfoam.stage import Stage, conditions
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times

_CYCLIC = ("cyclic", "cyclicAMI")
_NO_BOUNDARY = re.compile("cyclic|processor|empty|wedge|nonConformal")
_SLIP = ("slip", "symmetry", "symmetryPlane")
# Conditions that are given their velocity, where others take it from the flow.
_IMPOSED = re.compile(
    r"^(uniform|coded|expr|timeVaryingMapped)?fixedValue$|^(?!pressure).*(Inlet|Wall)Velocity$"
    r"|NormalFixedValue|^turbulent.*Inlet$|^(oscillating|scaled)FixedValue|^waveVelocity",
    re.IGNORECASE,
)


def openfoam_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """Read the velocity and the pressure in the cells and on the patches, at every time but 0."""
    (case,) = files
    if not (case / "system" / "controlDict").is_file():
        raise LyapdistError(f"The OpenFOAM case {case} has no system/controlDict. Copy it there.")
    velocity = (options.velocity_names or ["U"])[0]
    runs = find_results(case, velocity, options.region)
    region = runs[0].region
    folders, warnings = find_times(runs, velocity)
    decomposed = sum(run.is_decomposed for _, run in folders)
    where = f", {decomposed:,} of them in processor*" if decomposed else ""
    origin = f"the names of {len(folders):,} folders{where}; 0 is left out as the initial condition"
    timeline = choose_times([float(name) for name, _ in folders], options, origin)
    used = [folders[index] for index in timeline.indices]

    scratch = Path(stack.enter_context(TemporaryDirectory(prefix="lyapdist-openfoam-")))
    span = float(used[0][0]), float(used[-1][0])
    needed = {run for _, run in used}
    stages = {run: Stage(run, scratch / str(runs.index(run)), *span) for run in needed}
    fields = _fields(used, velocity, options)
    assumptions = {"region": region} if region else {}
    viscosity = None
    if not options.viscosity:
        viscosity, file = stated_viscosity(case / "constant" / region)
        assumptions["viscosity"] = f"from nu in {file}"

    first_time, first_run = used[0]
    patches = stages[first_run].patches
    valued = [name for name, kind in patches.items() if not _NO_BOUNDARY.match(kind)]
    kinds = patches | conditions(first_run.files(first_time, velocity)[first_run.roots[0]], valued)
    if any(kind in _CYCLIC for kind in patches.values()):
        # They are found by elimination, since processors may have made them their own.
        others = [name for name, kind in patches.items() if name in valued or kind == "empty"]
        blocks = stages[first_run].read(first_time, [velocity], others)
        periods = _periods(blocks) | dict(options.periodic)
        if not periods:
            assumptions["cyclic patches"] = "open boundaries, since they are not opposite sides"
        options = options.model_copy(update={"periodic": tuple(periods.items())})

    def read(index: int) -> pv.MultiBlock:
        time, run = folders[index]
        blocks = stages[run].read(time, fields, valued)
        _let_slip(blocks, velocity, [name for name in valued if kinds[name] in _SLIP])
        return blocks

    pressure = fields[1] if len(fields) > 1 else "none"
    named = options.model_copy(update={"velocity": velocity, "pressure": pressure})
    imposed = [name for name in valued if _IMPOSED.search(kinds[name])]
    names = [run.name_of(time, velocity) for time, run in folders]
    source = mesh_source(timeline, read, names, named, imposed)
    assumptions["velocity"] = f"the field {velocity}, on the cells"
    return replace(
        source,
        assumptions=source.assumptions | assumptions,
        warnings=(*source.warnings, *warnings),
        faults=tuple(unprojected(case, region)),
        viscosity=viscosity,
    )


def _fields(folders: list[tuple[str, Results]], velocity: str, options: SourceOptions) -> list[str]:
    """Name the velocity's field, and then the pressure's if every time has it."""
    if lacking := [file for time, run in folders for file in run.missing(time, velocity)]:
        raise LyapdistError(
            f"{lacking[0]} is missing. If that time is half written, remove it or leave it out "
            "with start or stop. If the velocity has another name, give it as velocity."
        )
    pressure = options.pressure or "p"
    if pressure.lower() == "none":
        return [velocity]
    lacking = [file for time, run in folders for file in run.missing(time, pressure)]
    if lacking and options.pressure:
        raise LyapdistError(f'{lacking[0]} is missing. Name another field as pressure, or "none".')
    return [velocity] if lacking else [velocity, pressure]


def _let_slip(blocks: pv.MultiBlock, velocity: str, names: Collection[str]) -> None:
    """Remove the flow through slip patches, to which VTK gives the values of their cells."""
    for name, patch in named_blocks(blocks.get("boundary")):
        if name in names and isinstance(patch, pv.PolyData) and velocity in patch.cell_data:
            normals = patch.compute_normals(point_normals=False, consistent_normals=False)
            across = np.array(normals.cell_data["Normals"])
            values = np.array(patch.cell_data[velocity])
            patch.cell_data[velocity] = values - across * np.vecdot(values, across)[:, None]


def _periods(blocks: pv.MultiBlock) -> dict[str, float]:
    """Find the axes at both of whose ends the mesh has faces that are in none of its patches."""
    mesh: pv.DataSet = blocks["internalMesh"]  # type: ignore[assignment]
    low, high = np.reshape(mesh.bounds, (3, 2)).T

    def at_ends(surface: pv.DataSet) -> np.ndarray:
        centres = np.asarray(surface.cell_centers().points)
        return (np.abs(centres[:, None] - [low, high]) < 1e-6 * mesh.length).any(axis=0)

    is_free = at_ends(mesh.extract_surface(algorithm="dataset_surface"))
    for _, patch in named_blocks(blocks.get("boundary")):
        is_free &= ~at_ends(patch)
    return {"xyz"[i]: float(high[i] - low[i]) for i in np.flatnonzero(is_free.all(axis=0))}
