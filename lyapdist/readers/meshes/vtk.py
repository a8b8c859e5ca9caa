"""Reading through VTK: its own files, and those that it opens as a series of times."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyvista as pv
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline

from lyapdist.errors import LyapdistError
from lyapdist.readers import indexes, listing, roles
from lyapdist.readers.meshes.snapshots import mesh_source, velocity_dimension
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times
from lyapdist.text import decode, read_bytes

_ERROR = re.compile(r"^ERROR: .*\n(?:vtk\w+ \(\w+\): )?(.*)", re.MULTILINE)
_TIME_NAMES = ("TimeValue", "time", "t")
_SUFFIXES = {"UnstructuredGrid": ".vtu", "StructuredGrid": ".vts", "RectilinearGrid": ".vtr"}
_SUFFIXES |= {"ImageData": ".vti", "PolyData": ".vtp"}


def vtk_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """Read the files that .pvd or .series files list, or one file for each time."""
    pieces = [[file] for file in files]
    origin = "the field data of each file"
    if files[0].suffix.lower() in indexes.VTK:
        listing.check_restarts(files)
        listed = [entry for index in files for entry in _listed(index, options)]
        stamps, pieces = [time for time, _ in listed], [parts for _, parts in listed]
        origin = f"the list in {files[0].name}"
    elif options.spacing is not None:
        stamps = listing.frame_numbers(files)
    else:
        stamps = [_time(file, options) for file in files]

    def read(index: int) -> pv.MultiBlock:
        return pv.MultiBlock([_read(file) for file in pieces[index]])

    timeline = choose_times(stamps, options, origin)
    return mesh_source(timeline, read, [parts[0] for parts in pieces], options)


def _listed(index: Path, options: SourceOptions) -> list[tuple[float, list[Path]]]:
    """List each time with the files of its parts. A part that comes again is a restart."""
    entries: list[tuple[float, dict[str, Path]]] = []
    latest: dict[float, dict[str, Path]] = {}
    for time, part, file in indexes.vtk_index(index):
        if time not in latest or part in latest[time]:
            latest[time] = {}
            entries.append((time, latest[time]))
        latest[time][part] = file
    if len({frozenset(parts) for _, parts in entries}) > 1:  # as with a wall, or other variables
        samples = {part: file for _, parts in entries for part, file in parts.items()}
        found = {part: velocity_dimension(_read(file), options) for part, file in samples.items()}
        entries = [one for one in entries if max(found.values()) in map(found.get, one[1])]
    return [(time, list(parts.values())) for time, parts in entries]


def _time(file: Path, options: SourceOptions) -> float:
    wanted = [options.time] if options.time else _TIME_NAMES
    if file.suffix.lower() == ".vtm":  # SU2 states no number of tuples, so VTK reads none
        with suppress(ElementTree.ParseError, ValueError):
            stated = ElementTree.parse(file).iterfind(".//FieldData/DataArray")
            texts = {array.get("Name"): array.text or "" for array in stated}
            if name := roles.find(wanted, texts):
                return float(texts[name])
    whole = _read(file)
    blocks = whole.recursive_iterator(skip_none=True) if isinstance(whole, pv.MultiBlock) else ()
    for data in (one.field_data for one in (whole, *blocks)):
        name = roles.find(wanted, data)
        if name and data[name].size and data[name].dtype.kind in "fiu":
            return float(np.ravel(data[name])[0])
    raise LyapdistError(
        f"{file} has no time in its field data. Give the time between the files as spacing, "
        "or list them in a .pvd file."
    )


def _read(file: Path) -> pv.DataSet | pv.MultiBlock:
    """Read a file as the type that it states, whatever its suffix."""
    start = read_bytes(file, 512)
    stated = (end for kind, end in _SUFFIXES.items() if f'type="{kind}"'.encode() in start)
    with vtk_errors(file):
        return pv.read(file, force_ext=".vtk" if start.startswith(b"# vtk") else next(stated, None))


class TimedFile:
    """A VTK `reader` that has been given the `file`. Its `times` are empty if it states none."""

    def __init__(self, file: Path, reader: vtkAlgorithm) -> None:
        self._file = file
        self._reader = reader
        with vtk_errors(file):
            reader.UpdateInformation()
        steps = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
        self.times: list[float] = list(steps or ())

    def keep_times(self, wanted: list[float]) -> None:
        """Leave out the times that only other variables have."""
        if len(self.times) > 1 and wanted:
            nearest = np.rint(np.interp(wanted, self.times, np.arange(len(self.times))))
            self.times = [self.times[int(step)] for step in np.unique(nearest)]

    def read(self, step: int) -> pv.DataObject:
        name = f"{self._file} at t = {self.times[step]:g}" if self.times else self._file
        with vtk_errors(name):
            if self.times:
                self._reader.UpdateTimeStep(self.times[step])
            else:
                self._reader.Update()
            return pv.wrap(self._reader.GetOutputDataObject(0))


def timed_source(
    files: list[Path], open_file: Callable[[Path], TimedFile], options: SourceOptions
) -> SnapshotSource:
    """Read one file for the whole record, or one for each time or restart."""
    opened = lru_cache(maxsize=1)(open_file)
    places = []
    stamps = []
    for file in files:
        times = opened(file).times
        if not times and options.spacing is None:
            raise LyapdistError(f"{file} has no time. Give the time between snapshots as spacing.")
        places += [(file, step) for step in range(len(times) or 1)]
        stamps += times
    if options.spacing is not None and len(places) == len(files):
        stamps = listing.frame_numbers(files)
    elif len(stamps) < len(places):
        raise LyapdistError(f"{files[0]} and the files beside it are not one series. Name one.")

    def read(index: int) -> pv.DataObject:
        file, step = places[index]
        return opened(file).read(step)

    origin = files[0].name if len(files) == 1 else "each file"
    timeline = choose_times(stamps, options, origin)
    return mesh_source(timeline, read, [file for file, _ in places], options)


@contextmanager
def vtk_errors(file: Path | str) -> Iterator[None]:
    """Raise the errors that VTK only logs, before it goes on with what it has read so far."""
    usual = vtkOutputWindow.GetInstance()
    log = vtkStringOutputWindow()
    failure = ""
    vtkOutputWindow.SetInstance(log)
    try:
        with (
            pv.vtk_verbosity("off"),
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            yield
    except (OSError, RuntimeError, ValueError, LookupError) as error:
        failure = str(error)
    finally:
        vtkOutputWindow.SetInstance(usual)
    logged = _ERROR.search(decode(log.GetOutput()))
    if reason := " ".join((logged[1] if logged else failure).split()):
        raise LyapdistError(
            f"Cannot read {file}: a file is half written, damaged or of another mesh "
            f"({reason[:400]}). Write it again, or leave its time out with start or stop."
        )
