"""Files that VTK opens as a series of times: one for the whole record, or one for each time."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyvista as pv
from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline

from lyapdist.errors import LyapdistError
from lyapdist.readers import locate
from lyapdist.readers.meshes.reading import vtk_errors
from lyapdist.readers.meshes.series import mesh_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times


class TimedFile:
    """A VTK `reader` that has been given the `file`. Its `times` are empty if it states none."""

    def __init__(self, file: Path, reader: vtkAlgorithm) -> None:
        self.file = file
        self._reader = reader
        with vtk_errors(file):
            reader.UpdateInformation()
        steps = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
        self.times: list[float] = list(steps or ())

    def read(self, step: int) -> pv.DataObject:
        name = f"{self.file} at t = {self.times[step]:g}" if self.times else self.file
        with vtk_errors(name):
            if self.times:
                self._reader.UpdateTimeStep(self.times[step])
            else:
                self._reader.Update()
            return pv.wrap(self._reader.GetOutputDataObject(0))


def timed_source(
    files: list[Path], open_file: Callable[[Path], TimedFile], options: SourceOptions
) -> SnapshotSource:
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
        stamps = locate.frame_numbers(files).tolist()
    elif len(stamps) < len(places):
        raise LyapdistError(f"{files[0]} and the files beside it are not one series. Name one.")

    def read(index: int) -> pv.DataObject:
        file, step = places[index]
        return opened(file).read(step)

    origin = files[0].name if len(files) == 1 else "each file"
    timeline = choose_times(np.array(stamps), options, origin)
    return mesh_source(timeline, read, lambda index: places[index][0], options)
