"""EnSight 6 and Gold, in text or binary."""

import re
from contextlib import ExitStack
from pathlib import Path

import pyvista as pv
from vtkmodules.vtkIOEnSight import vtkGenericEnSightReader

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.variables import guarded
from lyapdist.readers import indexes, roles
from lyapdist.readers.meshes.vtk import TimedFile, timed_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource
from lyapdist.text import read_bytes, read_text


def ensight_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    listed = [[entry.files for entry in indexes.ensight_entries(case)] for case in files]
    # Each variable's files, over the times of one case or over the cases.
    series = [[file for one in same for file in one] for same in zip(*listed, strict=False)]
    for same in series:
        _check_lengths(same)

    def read_ends() -> None:
        case = _open(files[0], options)
        case.read(0)
        case.read(-1)

    # VTK crashes on a geometry that is cut short.
    guarded(read_ends, series[0][0], sum(same[0].stat().st_size for same in series))
    return timed_source(files, lambda case: _open(case, options), options)


def _open(case: Path, options: SourceOptions) -> TimedFile:
    """Open a case at the times of its velocity. VTK gives those of all its time sets."""
    reader = vtkGenericEnSightReader()
    reader.SetCaseFileName(str(case.absolute()))
    timed = TimedFile(case, reader)
    variables = {entry.name: entry for entry in indexes.ensight_entries(case)[1:]}
    vectors = [name for name, entry in variables.items() if entry.kind.startswith("vector")]
    sets = re.findall(r"(?m)^\s*time set:\s*(\d+)", read_text(case))
    if len(sets) > 1:
        own = variables[roles.velocity_names("xy", list(variables), options, vectors)[0]].time_set
        times = reader.GetTimeSets().GetItem(sets.index(own) if own in sets else 0)
        timed.keep_times(pv.convert_array(times).tolist())
    return timed


def _check_lengths(files: list[Path]) -> None:
    """Refuse a file that is shorter than its kin, which VTK would read without a word."""
    for file in files:
        read_bytes(file, 64)
    longest = max(files, key=lambda file: file.stat().st_size)
    shorter = [file for file in files if file.stat().st_size < longest.stat().st_size]
    length = _length(longest) if shorter else 0
    for file in shorter:
        if _length(file) < length:
            raise LyapdistError(
                f"{file} holds less than {longest}, so it is half written or of another mesh. "
                "Write it again. A mesh that changes cannot be used."
            )


def _length(file: Path) -> int:
    """Measure a file in bytes, or a text in lines, since its numbers may differ in width."""
    data = file.read_bytes()
    return len(data) if b"\0" in data[:1024] else data.count(b"\n")
