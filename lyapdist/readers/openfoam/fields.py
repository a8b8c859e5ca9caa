"""The fields of an OpenFOAM case, whole or decomposed. Nothing is written into it.

VTK is shown one time at once, as a small case of links in a temporary folder. It then never sees
the run's dictionaries, its other regions or its other times. It rejects units that are written by
name, so a field that has them is copied without.
"""

import re
from collections.abc import Collection
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyvista as pv
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

from lyapdist.errors import LyapdistError
from lyapdist.readers.meshes.snapshots import mesh_source, named_blocks
from lyapdist.readers.meshes.vtk import vtk_errors
from lyapdist.readers.openfoam.case import Results, contents, find_results, find_times
from lyapdist.readers.openfoam.settings import stated_viscosity, unprojected
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times
from lyapdist.text import decode

_CYCLIC = ("cyclic", "cyclicAMI")
_NO_BOUNDARY = re.compile("cyclic|processor|empty|wedge|nonConformal")
_SLIP = ("slip", "symmetry", "symmetryPlane")
# Conditions that are given their velocity, where others take it from the flow.
_IMPOSED = re.compile(
    r"^(uniform|coded|expr|timeVaryingMapped)?fixedValue$|^(?!pressure).*(Inlet|Wall)Velocity$"
    r"|NormalFixedValue|^turbulent.*Inlet$|^(oscillating|scaled)FixedValue|^waveVelocity",
    re.IGNORECASE,
)
_CONTROL = "FoamFile { version 2.0; format ascii; class dictionary; object controlDict; }\n"
_HEAD_BYTES = 4096
_NAMED_DIMENSIONS = re.compile(rb"(\bdimensions\s*)\[(?![-+.\d\s]+\])[^\]\n]*\]")
_UNIT = re.compile(rb"(?<=[\d)]) +\[[A-Za-z][-\w/^*. ]*\](?=\s*[;)])")
_TYPE = re.compile(r"(\"[^\"\n]+\"|[^\s{}();]+)\s*\{[^{}]*?\btype\s+([\w:]+)\s*;")
_NOT_PLAIN = re.compile(rb"[^\s -~]+")  # the values of a binary field
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)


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


class Stage:
    """A case of links for the times from `first` to `last`, with the type of its `patches`."""

    def __init__(self, run: Results, folder: Path, first: float, last: float) -> None:
        self._run = run
        self._roots = {root: folder / root.relative_to(run.case) for root in run.roots}
        self._originals: dict[Path, Path] = {}
        self._turn = 0
        self.patches: dict[str, str] = {}
        for root, staged in self._roots.items():
            for name in ("constant/polyMesh", "1", "2"):
                (staged / name).mkdir(parents=True)
            files = run.mesh_files(root, first, last)
            for file in files:
                self._originals[staged / "constant/polyMesh" / file.name] = file
                (staged / "constant/polyMesh" / file.name).symlink_to(file.absolute())
            self.patches.update(_TYPE.findall(_COMMENT.sub(" ", decode(contents(files[-1])))))
        (folder / "system").mkdir()
        (folder / "system/controlDict").write_text(_CONTROL)
        # PyVista's own reader fails on a decomposed case that lacks the whole mesh.
        self._reader = reader = vtkPOpenFOAMReader()
        reader.SetFileName(str(folder / "system/controlDict"))
        kind = reader.DECOMPOSED_CASE if run.is_decomposed else reader.RECONSTRUCTED_CASE
        reader.SetCaseType(kind)
        reader.SetCreateCellToPoint(False)

    def read(self, time: str, fields: list[str], patches: Collection[str]) -> pv.MultiBlock:
        """Read the inner mesh and these `patches`, with the `fields`. The velocity comes first."""
        # VTK reads anew only when its time changes, so two folders take turns.
        self._turn = 1 + self._turn % 2
        for field in fields:
            for root, file in self._run.files(time, field).items():
                self._put(file, self._roots[root] / str(self._turn) / field)
        try:
            with vtk_errors(self._run.name_of(time, fields[0])):
                return self._update(fields, patches)
        except LyapdistError as error:
            message = str(error)
            for staged, original in self._originals.items():
                message = message.replace(str(staged), str(original))
            raise LyapdistError(message) from None

    def _update(self, fields: list[str], patches: Collection[str]) -> pv.MultiBlock:
        reader = self._reader
        reader.UpdateInformation()
        for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            is_wanted = name.startswith("patch/") and name.removeprefix("patch/") in patches
            reader.SetPatchArrayStatus(name, is_wanted or name == "internalMesh")
        for field in fields:
            reader.SetCellArrayStatus(field, 1)
        reader.UpdateTimeStep(self._turn)
        blocks = pv.MultiBlock(reader.GetOutput())
        mesh = blocks["internalMesh"]
        if not isinstance(mesh, pv.DataSet) or fields[0] not in mesh.cell_data:
            raise ValueError("it holds no field on the cells")
        return blocks

    def _put(self, file: Path, staged: Path) -> None:
        self._originals[staged] = file
        staged.unlink(missing_ok=True)
        data = contents(file)
        head, inside, patches = _sections(data)
        plain_head = _NAMED_DIMENSIONS.sub(rb"\1[0 0 0 0 0 0 0]", head)
        plain_patches = _UNIT.sub(b"", patches)
        if file.suffix != ".gz" and (plain_head, plain_patches) == (head, patches):
            staged.symlink_to(file.absolute())
        else:
            staged.write_bytes(b"".join([plain_head, inside, plain_patches]))


def conditions(file: Path, patches: Collection[str]) -> dict[str, str]:
    """Read the type of each patch's condition in a field's file, where that names the patch."""
    listed = dict(_TYPE.findall(decode(_NOT_PLAIN.sub(b" ", _sections(contents(file))[2]))))
    by_pattern: dict[str, str] = {}
    for key in (key for key in listed if key.startswith('"')):
        with suppress(re.error):
            by_pattern |= {name: listed[key] for name in patches if re.fullmatch(key[1:-1], name)}
    return by_pattern | {name: listed[name] for name in patches if name in listed}


def _sections(data: bytes) -> tuple[bytes, memoryview, bytes]:
    """Split a field into its header, its values inside, and its boundary."""
    start = max(0, data.find(b"internalField", 0, _HEAD_BYTES))
    end = data.rfind(b"boundaryField", start)
    end = len(data) if end < 0 else end
    return data[:start], memoryview(data)[start:end], data[end:]
