"""MATLAB files as PIVlab exports them: a matrix for one frame, or a cell for each of many."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError, suggest
from lyapdist.formats.containers.hdf5 import matlab73_variables, open_hdf5, text_attribute, walk
from lyapdist.formats.containers.matlab import list_matlab, open_matlab
from lyapdist.formats.containers.variables import TEXT, FileVariable, reporting_damage
from lyapdist.readers import listing, roles
from lyapdist.readers.grids.arrays import is_npz, open_arrays
from lyapdist.readers.grids.files import Piece, files_source, series_source
from lyapdist.readers.grids.layout import IS_PIV
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times

_VELOCITIES = (("u_filtered", "v_filtered"), ("u_original", "v_original"), ("u", "v"), ("U", "V"))
_MARKS = ("typevector_filtered", "typevector_filt", "typevector_original", "typevector")


def array_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """Read MATLAB or NumPy files: PIVlab's exports, or else plain arrays."""
    with listing.naming(files[0]):
        is_pivlab = not is_npz(files[0]) and _has_frames(files[0], options)
    if is_pivlab:
        return _pivlab_source(files, options, stack)
    return files_source(files, partial(open_arrays, options=options), options, stack)


def _has_frames(path: Path, options: SourceOptions) -> bool:
    """Whether the velocity has PIVlab's names, or a cell for each frame."""
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file, reporting_damage():
            listed = [
                (name, getattr(node, "shape", ()), text_attribute(node, "MATLAB_class"))
                for name, node in walk(file)
            ]
    else:
        listed = list_matlab(path)
    shapes = {name: shape for name, shape, _ in listed}
    cells = [name for name, _, kind in listed if kind == "cell"]
    if "resultslist" in shapes:
        raise LyapdistError(
            "It is a session of PIVlab, whose vectors are not calibrated. Export all frames from "
            "it as a MAT file."
        )
    wanted = options.velocity_names[:1] or [u for u, _ in _VELOCITIES]
    is_one_frame = "u_original" in shapes and shapes["u_original"] == shapes.get("x")
    return is_one_frame or any(name in cells for name in wanted)


def _pivlab_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    if options.spacing is None:
        raise LyapdistError(f"{files[0]} has no times. Give the time between frames as spacing.")
    exports = _Exports(options, stack.enter_context(ExitStack()))
    pieces = []
    numbers: list[float] = []
    count = 0
    for file in files:
        with listing.naming(file):
            frames = exports.frames(file, exports.velocity(file)[0])
        analysed = [index for index, frame in enumerate(frames) if frame.size]
        pieces += [Piece(file, partial(exports.frame, file, i), f"frame {i + 1}") for i in analysed]
        numbers += [count + index for index in analysed]
        count += len(frames)
    is_one_each = count == len(pieces) == len(files)
    stamps = listing.frame_numbers(files) if is_one_each else numbers
    named = options.model_copy(update={"velocity": exports.velocity(files[0])})
    return series_source(pieces, named, choose_times(stamps, options, "the frames"))


class _Exports:
    """Holds one file open at a time."""

    def __init__(self, options: SourceOptions, stack: ExitStack) -> None:
        self._options = options
        self._stack = stack
        self._file: Path | None = None
        self._variables: dict[str, FileVariable] = {}
        self._frames: dict[str, Sequence[FileVariable]] = {}

    def velocity(self, file: Path) -> tuple[str, ...]:
        """The names that were given, or else the validated vectors if there are any."""
        for name in self._options.velocity_names:
            if not self.frames(file, name):
                raise LyapdistError(f"It has no {name!r}. {suggest(name, self._variables)}")
        for pair in filter(None, [self._options.velocity_names, *_VELOCITIES]):
            if any(frame.size for frame in self.frames(file, pair[0])):
                return pair
        raise LyapdistError("None of its frames has been analysed. Export them again.")

    def frames(self, file: Path, name: str) -> Sequence[FileVariable]:
        """A variable's cells, or itself if it is a plain array."""
        self._open(file)
        if name in self._variables and name not in self._frames:
            variable = self._variables[name]
            with reporting_damage():
                self._frames[name] = variable.cells() if variable.cells else [variable]
        return self._frames.get(name, [])

    @contextmanager
    def frame(self, file: Path, index: int) -> Iterator[xr.Dataset]:
        def matrix(name: str) -> np.ndarray:
            frames = self.frames(file, name)
            if len(frames) != 1 and index >= len(frames):
                return np.zeros(0)
            with reporting_damage():
                return np.asarray(frames[index if len(frames) > 1 else 0].load(), float)

        velocity = self.velocity(file)
        length, speed = self._units()
        axes = (
            self._options.axes
            or list(roles.axis_names(self._variables, self._options).values())[:2]
        )
        columns = {name: (matrix(name), length) for name in axes}
        columns |= {name: (matrix(name), speed) for name in velocity}
        marks = next((values for name in _MARKS if (values := matrix(name)).size), None)
        if marks is not None:
            columns["typevector"] = marks, ""
        for name, _ in self._options.valid or ():
            columns.setdefault(name, (matrix(name), ""))
        shapes = {name: values.shape for name, (values, _) in columns.items()}
        if len(set(shapes.values())) > 1:
            raise LyapdistError(
                f"The matrices of frame {index + 1} differ in shape: {shapes}. Give the positions "
                "as meshgrid makes them, and export all frames with the same settings."
            )
        variables = {
            name: ("point", values.ravel(), {"units": unit})
            for name, (values, unit) in columns.items()
        }
        yield xr.Dataset(variables, attrs={IS_PIV: True})

    def _units(self) -> tuple[str, str]:
        """Of lengths and speeds, from a text such as "[m] respectively [m/s]"."""
        units = self._variables.get("units")
        words = units.read_text().split() if units and units.kind == TEXT else []
        return (words[0], words[-1]) if len(words) == 3 else ("", "")

    def _open(self, file: Path) -> None:
        if file == self._file:
            return
        self._stack.close()
        if h5py.is_hdf5(file):
            with reporting_damage():
                variables = matlab73_variables(self._stack.enter_context(open_hdf5(file)))
        else:
            variables = self._stack.enter_context(open_matlab(file))
        self._file = file
        self._variables = {variable.name: variable for variable in variables}
        self._frames = {}
