"""What reading any file through VTK needs: its errors as ours, and the velocity in its data."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyvista as pv
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

from lyapdist.errors import LyapdistError
from lyapdist.flows.readers import names
from lyapdist.flows.snapshots.options import SnapshotOptions
from lyapdist.flows.spaces.cells import Cells

_ERROR = re.compile(r"^ERROR: .*\n(?:vtk\w+ \(\w+\): )?(.*)", re.MULTILINE)


@contextmanager
def vtk_errors(file: Path) -> Iterator[None]:
    """VTK logs an error and goes on with what it has read so far. Raise it instead."""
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
    text = log.GetOutput()  # bytes, if it quotes a damaged file
    logged = _ERROR.search(text.decode(errors="replace") if isinstance(text, bytes) else text)
    if reason := " ".join((logged[1] if logged else failure).split()):
        raise LyapdistError(
            f"Cannot read {file}: a file is half written, damaged or of another mesh "
            f"({reason[:400]}). Write it again, or leave its time out with start or stop."
        )


def is_on_points(dataset: pv.DataSet, options: SnapshotOptions) -> bool:
    """Where both have the velocity, the cells have the solver's own, and the points averages."""
    extents = np.ptp(np.reshape(dataset.bounds, (3, 2)), axis=1)
    axes = sorted("xyz"[direction] for direction in np.argsort(extents)[1:])
    every = {**dataset.point_data, **dataset.cell_data}
    return _velocity_names(every, axes, options)[0] not in dataset.cell_data


def _velocity_names(
    data: Mapping[str, np.ndarray], axes: list[str], options: SnapshotOptions
) -> list[str]:
    """By their names, or else the only vector, which finite-element programs name at will."""
    try:
        return names.velocity_names(axes, list(data), options)
    except LyapdistError:
        vectors = [name for name, values in data.items() if values.shape[1:] in ((2,), (3,))]
        if len(vectors) != 1 or options.velocity:
            raise
        return vectors


def read_velocity(dataset: pv.DataSet, cells: Cells, options: SnapshotOptions) -> np.ndarray:
    """(component, value) on the `cells`."""
    data = dict(dataset.point_data if cells.data_on_points else dataset.cell_data)
    chosen = _velocity_names(data, cells.axes, options)
    values = np.column_stack([data[name] for name in chosen])
    if values.shape[1] not in (3, len(cells.axes)):
        raise LyapdistError(
            f"{' and '.join(chosen)} has {values.shape[1]} components, but the mesh has "
            f"{len(cells.axes)} dimensions. Name the velocity with the option velocity."
        )
    return values[cells.origins].T[cells.directions if values.shape[1] == 3 else slice(None)]
