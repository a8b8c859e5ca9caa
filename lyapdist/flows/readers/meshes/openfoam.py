"""An OpenFOAM case as it lies on disk, whole or decomposed. Nothing is written into it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyvista as pv
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

from lyapdist.errors import LyapdistError
from lyapdist.flows.readers.locate import naming
from lyapdist.flows.readers.meshes.domain import find_cells
from lyapdist.flows.readers.meshes.reading import read_velocity, vtk_errors
from lyapdist.flows.readers.source import SnapshotSource, one_by_one
from lyapdist.flows.readers.timeline import choose_times
from lyapdist.flows.snapshots.options import SnapshotOptions
from lyapdist.flows.spaces.volumes import mesh_space
from lyapdist.formats.tables.text import read_text

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_INNERMOST_BLOCK = re.compile(r"\{[^{}]*\}")


def openfoam_source(case: Path, options: SnapshotOptions) -> SnapshotSource:
    """The velocity in the cells, at every time but 0."""
    field = (options.velocity_names or ["U"])[0]
    if not (case / "system" / "controlDict").is_file():
        raise LyapdistError(f"The OpenFOAM case {case} has no system/controlDict. Copy it there.")
    roots, folders = _time_folders(case)
    timeline = choose_times(np.array([float(name) for name in folders]), options)
    spanned = folders[timeline.indices[0] : timeline.indices[-1] + 1]
    folders = [folders[index] for index in timeline.indices]
    for root in roots:
        _check_mesh(root, spanned[1:])
        _check_fields(root, folders, field)
    viscosity = options.viscosity or _viscosity(case)

    # PyVista's own reader fails on a decomposed case that lacks the whole mesh.
    reader = vtkPOpenFOAMReader()
    with vtk_errors(case):
        reader.SetFileName(str(case.absolute() / "system" / "controlDict"))
        reader.SetCaseType(reader.RECONSTRUCTED_CASE if roots == [case] else reader.DECOMPOSED_CASE)
        reader.SetCreateCellToPoint(False)
        reader.UpdateInformation()
    names = [reader.GetPatchArrayName(i) for i in range(reader.GetNumberOfPatchArrays())]

    def name_of(snapshot: int) -> str:
        root = case if roots == [case] else case / "processor*"
        return str(root / folders[snapshot] / field)

    def read(snapshot: int, patches: Sequence[str] = ()) -> tuple[pv.DataSet, pv.MultiBlock | None]:
        with vtk_errors(Path(name_of(snapshot))):
            reader.DisableAllCellArrays()
            reader.SetCellArrayStatus(field, 1)
            for name in names:
                reader.SetPatchArrayStatus(name, name in ("internalMesh", *patches))
            reader.UpdateTimeStep(float(folders[snapshot]))
            blocks = pv.MultiBlock(reader.GetOutput())
            mesh = blocks["internalMesh"]
            if not isinstance(mesh, pv.DataSet) or field not in mesh.cell_data:
                raise ValueError("it holds no field on the cells")
        return mesh, blocks.get("boundary")  # type: ignore[return-value]

    # Cyclic patches are found by elimination, since processors may have made them their own.
    cyclic = _cyclic_patches(roots[0])
    warnings = _left_out(case)
    others = [name for name in names if name.startswith("patch/") and name[6:] not in cyclic]
    first, boundary = read(0, others if cyclic else ())
    if cyclic:
        if not (periods := _periods(first, boundary) | dict(options.periodic)):
            warnings.append(
                f"The cyclic patches {sorted(cyclic)} are not opposite sides in x, y or z, so they "
                "were taken as open boundaries."
            )
        options = options.model_copy(update={"periodic": tuple(periods.items())})
    with naming(case):
        cells = find_cells(first, False, options)
    named = options.model_copy(update={"velocity": field})
    return SnapshotSource(
        timeline.times,
        mesh_space(cells),
        np.dtype(np.float32),  # all that VTK's reader gives
        one_by_one(lambda snapshot: read_velocity(read(snapshot)[0], cells, named)),
        name_of,
        viscosity,
        (*timeline.warnings, *warnings),
    )


def _time_folders(case: Path) -> tuple[list[Path], list[str]]:
    """The case itself or its processors, whichever has more times, and those times but 0."""

    def times(roots: list[Path]) -> list[str]:
        found = {folder.name for root in roots for folder in root.glob("[0-9]*/")}
        return sorted(
            (name for name in found if re.fullmatch(_NUMBER, name) and float(name)), key=float
        )

    processors = sorted(case.glob("processor[0-9]*/"))
    roots = max([case], processors, key=lambda roots: len(times(roots)))
    if not times(roots):
        fix = "Run the solver first."
        if any(case.glob("processors[0-9]*")):
            fix = "Its results are collated, which VTK cannot read. Run reconstructPar."
        raise LyapdistError(f"The OpenFOAM case {case} has no time but 0. {fix}")
    return roots, times(roots)


def _cyclic_patches(root: Path) -> set[str]:
    patches = root / "constant" / "polyMesh" / "boundary"
    text = _COMMENT.sub(" ", read_text(patches)) if patches.is_file() else ""
    return set(re.findall(r"([^\s{}()]+)\s*\{[^{}]*?\btype\s+cyclic(?:AMI)?\s*;", text))


def _periods(mesh: pv.DataSet, others: pv.MultiBlock | None) -> dict[str, float]:
    """The axes at both of whose ends the mesh has faces that belong to none of the `others`."""
    low, high = np.reshape(mesh.bounds, (3, 2)).T

    def at_ends(surface: pv.DataSet) -> np.ndarray:
        centres = np.asarray(surface.cell_centers().points)
        return (np.abs(centres[:, None] - [low, high]) < 1e-6 * mesh.length).any(axis=0)

    is_free = at_ends(mesh.extract_surface(algorithm="dataset_surface"))
    for patch in others or ():
        is_free &= ~at_ends(patch)
    return {"xyz"[i]: float(high[i] - low[i]) for i in np.flatnonzero(is_free.all(axis=0))}


def _check_mesh(root: Path, later_folders: list[str]) -> None:
    patches = root / "constant" / "polyMesh" / "boundary"
    is_part = root.name.startswith("processor") and patches.is_file()
    for number in re.findall(r"neighbProcNo\s+(\d+)", read_text(patches) if is_part else ""):
        if not (neighbour := root.with_name(f"processor{number}")).is_dir():
            raise LyapdistError(f"{neighbour} is missing, and so is a part of the mesh. Copy it.")
    for folder in (root / name for name in later_folders):
        if any(folder.glob("polyMesh/points*")):
            raise LyapdistError(
                f"{folder / 'polyMesh'} holds a mesh of its own, so the mesh moves or changes. "
                "The modes need one fixed mesh: map the fields onto one."
            )


def _check_fields(root: Path, folders: list[str], field: str) -> None:
    for folder in (root / name for name in folders):
        if not any((folder / name).is_file() for name in (field, f"{field}.gz")):
            raise LyapdistError(
                f"{folder / field} is missing. If that time is half written, remove it or leave "
                "it out with start or stop. If the velocity has another name, give it as velocity."
            )


def _entries(case: Path, *files: str) -> dict[str, str]:
    """The top-level entries of the first of these dictionaries in `constant` that exists."""
    for path in (case / "constant" / name for name in files):
        if path.is_file():
            text = _COMMENT.sub(" ", read_text(path))
            count = 1
            while count:
                text, count = _INNERMOST_BLOCK.subn(";", text)
            text = re.sub(r"^\s*#.*", "", text, flags=re.MULTILINE)
            return dict(re.findall(r"(\w+)\s+([^;]*?)\s*;", text))
    return {}


def _viscosity(case: Path) -> float:
    entries = _entries(case, "transportProperties", "physicalProperties")
    law = entries.get("transportModel") or entries.get("viscosityModel") or "Newtonian"
    value = entries.get("nu", "").rpartition("]")[2].strip()
    value = entries.get(value[1:], "") if value.startswith("$") else value
    if (
        law not in ("Newtonian", "constant")
        or not re.fullmatch(_NUMBER, value)
        or float(value) <= 0
    ):
        raise LyapdistError(
            f"{case / 'constant'} has no transportProperties or physicalProperties that state one "
            "constant nu as a number. Give the kinematic viscosity as viscosity."
        )
    return float(value)


def _left_out(case: Path) -> list[str]:
    """Warnings of the terms that the case's solver has and the projection lacks."""
    warnings = []
    kind = _entries(case, "turbulenceProperties", "momentumTransport").get("simulationType")
    if kind not in (None, "laminar"):
        warnings.append(
            f"The case has a turbulence model ({kind}), whose stresses are not in the projection. "
            "The model has the molecular viscosity alone, and so too little dissipation."
        )
    for name in (
        "constant/fvOptions",
        "system/fvOptions",
        "constant/fvModels",
        "constant/MRFProperties",
    ):
        if (case / name).exists():
            warnings.append(f"The forces in the case's {name} are not in the projection.")
    return warnings
