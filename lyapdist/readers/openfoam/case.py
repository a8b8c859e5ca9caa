"""Where a case keeps its region, its times and its mesh, whole or decomposed."""

import gzip
import re
from pathlib import Path
from typing import NamedTuple

from lyapdist.errors import LyapdistError, suggest
from lyapdist.formats.containers.variables import reporting_damage
from lyapdist.readers.openfoam.settings import NUMBER
from lyapdist.text import decode, naming

_MESH_FILES = ("points", "faces", "owner", "neighbour", "boundary")


def existing(path: Path) -> Path | None:
    """Find the file, or its compressed twin."""
    return next((one for one in (path, Path(f"{path}.gz")) if one.is_file()), None)


class Results(NamedTuple):
    """The results in a `case` itself, or in its processors. `roots` are those folders."""

    case: Path
    roots: tuple[Path, ...]
    region: str

    @property
    def is_decomposed(self) -> bool:
        return self.roots != (self.case,)

    def times(self) -> dict[float, str]:
        """List the folders' names, by their rising times."""
        found = {name for root in self.roots for name in _time_folders(root)}
        return {float(name): name for name in sorted(found, key=float)}

    def files(self, time: str, field: str) -> dict[Path, Path]:
        """Find the field's file in each root that has it."""
        found = {root: existing(root / time / self.region / field) for root in self.roots}
        return {root: file for root, file in found.items() if file}

    def name_of(self, time: str, field: str) -> Path:
        root = self.case / "processor*" if self.is_decomposed else self.case
        return root / time / self.region / field

    def missing(self, time: str, field: str) -> list[Path]:
        paths = (root / time / self.region / field for root in self.roots)
        return [path for path in paths if not existing(path)]

    def mesh_files(self, root: Path, first: float, last: float) -> list[Path]:
        """Find the mesh's files that hold from the time `first` to `last`."""
        folders = [root / "constant" / self.region / "polyMesh"]
        for name in sorted(_time_folders(root), key=float):
            folder = root / name / self.region / "polyMesh"
            if float(name) <= first and folder.is_dir():
                folders.append(folder)
            elif float(name) <= last and existing(folder / "points"):
                raise LyapdistError(
                    f"{folder} holds a mesh of its own, so the mesh moves or changes. The modes "
                    "need one fixed mesh: map the fields onto one."
                )
        files = []
        for name in _MESH_FILES:
            versions = [file for folder in folders if (file := existing(folder / name))]
            if not versions:
                raise LyapdistError(f"{folders[0] / name} is missing. Copy the mesh there.")
            files.append(versions[-1])
        for number in re.findall(r"neighbProcNo\s+(\d+)", decode(contents(files[-1]))):
            neighbour = root.with_name(f"processor{number}")
            if self.is_decomposed and not neighbour.is_dir():
                raise LyapdistError(f"{neighbour} is missing, with its part of the mesh. Copy it.")
        return files


def contents(file: Path) -> bytes:
    """Read a file that may be compressed."""
    with naming(file), reporting_damage("Write it again, or leave its time out."):
        data = file.read_bytes()
        return gzip.decompress(data) if file.suffix == ".gz" else data


def find_results(case: Path, field: str, region: str | None) -> list[Results]:
    """Find the case itself and its processors, in the one region that has the field."""
    processors = sorted(case.glob("processor[0-9]*/"))
    regions = {
        mesh.parent.name
        for root in (case, *processors[:1])
        for mesh in root.glob("constant/*/polyMesh")
    }
    if region is not None and region not in regions:
        hint = suggest(region, sorted(regions)) if regions else "Leave out region."
        raise LyapdistError(f"The OpenFOAM case {case} has no region {region!r}. {hint}")
    roots = [(case,), tuple(processors)] if processors else [(case,)]

    def has_field(name: str) -> bool:
        runs = [Results(case, one[:1], name) for one in roots]
        return any(run.files(time, field) for run in runs for time in run.times().values())

    if region is None and regions and not has_field(""):
        fluids = [name for name in sorted(regions) if has_field(name)]
        if len(fluids) != 1:
            raise LyapdistError(
                f"The OpenFOAM case {case} has the regions {', '.join(sorted(regions))}, and "
                f"{' and '.join(fluids) or 'none of them'} with {field}. Name one as region."
            )
        region = fluids[0]
    return [Results(case, one, region or "") for one in roots]


def find_times(runs: list[Results], field: str) -> tuple[list[tuple[str, Results]], list[str]]:
    """List each time but 0 with the results that have it, and warn of those left out."""
    folders = {run: {time: name for time, name in run.times().items() if time} for run in runs}
    found: dict[float, tuple[str, Results]] = {}
    # The longer run comes last, and replaces the other wherever it has the field.
    for run in sorted(runs, key=lambda run: (len(folders[run]), not run.is_decomposed)):
        for time, name in folders[run].items():
            if time not in found or not run.missing(name, field):
                found[time] = name, run
    case = runs[0].case
    collated = {name for root in case.glob("processors[0-9]*/") for name in _time_folders(root)}
    unread = sorted(set(map(float, collated)) - {0, *found})
    if not found:
        fix = "Run the solver first."
        if collated:
            fix = "Its results are collated, which VTK cannot read. Run reconstructPar."
        raise LyapdistError(f"The OpenFOAM case {case} has no time but 0. {fix}")
    warnings = []
    if unread:
        warnings.append(
            f"{len(unread):,} times from {unread[0]:g} to {unread[-1]:g} are left out. They are "
            "collated in processors*, which VTK cannot read. Run reconstructPar to use them."
        )
    solved = [time for time, (name, run) in found.items() if not _is_aside(run, name, field)]
    return [found[time] for time in sorted(solved or found)], warnings


def _is_aside(run: Results, time: str, field: str) -> bool:
    """Tell whether only a function object wrote at this time, and not the solver."""
    is_solved = run.files(time, field) or run.files(time, "p")
    return not is_solved and any(any(root.glob(f"{time}/*")) for root in run.roots)


def _time_folders(root: Path) -> list[str]:
    return [folder.name for folder in root.glob("[-0-9]*/") if re.fullmatch(NUMBER, folder.name)]
