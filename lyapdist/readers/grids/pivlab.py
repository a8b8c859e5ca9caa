"""MATLAB files as PIVlab exports them: a matrix for one frame, or a cell for each of many."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache, lru_cache, partial
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.hdf5 import matlab73_variables, open_hdf5
from lyapdist.formats.containers.matlab import open_matlab
from lyapdist.formats.containers.variables import TEXT, FileVariable, reporting_damage
from lyapdist.readers import listing, roles
from lyapdist.readers.grids.arrays import is_npz, open_arrays
from lyapdist.readers.grids.dataset import Piece, series_source
from lyapdist.readers.grids.files import columns_as_dataset, files_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times
from lyapdist.text import naming

_VELOCITIES = (("u_filtered", "v_filtered"), ("u_original", "v_original"), ("u", "v"), ("U", "V"))
_MARKS = ("typevector_filtered", "typevector_filt", "typevector_original", "typevector")


def array_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """Read MATLAB or NumPy files: PIVlab's exports, or else plain arrays."""
    held = stack.enter_context(ExitStack())

    @lru_cache(maxsize=1)
    def export(file: Path) -> _Export:
        held.close()
        with naming(file), reporting_damage():
            if h5py.is_hdf5(file):
                return _Export(matlab73_variables(held.enter_context(open_hdf5(file))), options)
            return _Export(held.enter_context(open_matlab(file)), options)

    if is_npz(files[0]) or not export(files[0]).velocity:
        return files_source(files, partial(open_arrays, options=options), options, stack)
    if options.spacing is None:
        raise LyapdistError(f"{files[0]} has no times. Give the time between frames as spacing.")
    named = options.model_copy(update={"velocity": export(files[0]).velocity})

    def opened(file: Path, index: int) -> xr.Dataset:
        return export(file).frame(index)

    pieces = []
    numbers: list[float] = []
    count = 0
    for file in files:
        if not export(file).velocity:
            raise LyapdistError(f"{file} is no export of PIVlab, as {files[0].name} is. Remove it.")
        frames = export(file).frames(export(file).velocity[0])
        analysed = [index for index, frame in enumerate(frames) if frame.size]
        pieces += [Piece(file, partial(opened, file, i), f"frame {i + 1}") for i in analysed]
        numbers += [count + index for index in analysed]
        count += len(frames)
    stamps = listing.frame_numbers(files) if count == len(pieces) == len(files) else numbers
    return series_source(pieces, named, choose_times(stamps, options, "the frames"))


class _Export:
    """One file's variables. `velocity` is empty unless they have PIVlab's names, or cells."""

    def __init__(self, variables: Sequence[FileVariable], options: SourceOptions) -> None:
        self._options = options
        self._variables = named = {variable.name: variable for variable in variables}
        self.frames = cache(self._frames)
        self.velocity: tuple[str, ...] = ()
        if "resultslist" in named:
            raise LyapdistError(
                "It is a session of PIVlab, whose vectors are not calibrated. Export all frames "
                "from it as a MAT file."
            )
        pairs = [options.velocity_names] if options.velocity else _VELOCITIES
        present = [pair for pair in pairs if pair[0] in named]
        original, x = named.get("u_original"), named.get("x")
        is_one_frame = original and x and original.shape == x.shape
        if is_one_frame or any(named[pair[0]].cells for pair in present):
            analysed = (pair for pair in present if any(one.size for one in self.frames(pair[0])))
            self.velocity = next(analysed, ())
            if not self.velocity:
                raise LyapdistError(f"No frame has vectors in {pairs[0][0]!r}. Export them again.")

    def _frames(self, name: str) -> Sequence[FileVariable]:
        """List a variable's cells, or itself if it is a plain array."""
        if (variable := self._variables.get(name)) is None:
            return []
        with reporting_damage():
            return variable.cells() if variable.cells else [variable]

    def frame(self, index: int) -> xr.Dataset:
        def matrix(name: str) -> np.ndarray:
            frames = self.frames(name)
            if len(frames) != 1 and index >= len(frames):
                return np.zeros(0)
            return np.asarray(frames[index if len(frames) > 1 else 0], float)

        stated = self._variables.get("units")  # such as "[m] respectively [m/s]"
        words = stated.read_text().split() if stated and stated.kind == TEXT else []
        length, _, speed = words if len(words) == 3 else ("", "", "")
        axes = list(roles.axis_names(self._variables, self._options).values())[:2]
        units = dict.fromkeys(axes, length) | dict.fromkeys(self.velocity, speed)
        columns = {name: matrix(name) for name in [*units, *dict(self._options.valid or ())]}
        marks = next((values for name in _MARKS if (values := matrix(name)).size), None)
        if marks is not None:
            columns["typevector"] = marks
        shapes = {name: values.shape for name, values in columns.items()}
        if len(set(shapes.values())) > 1:
            raise LyapdistError(
                f"The matrices of frame {index + 1} differ in shape: {shapes}. Give the positions "
                "as meshgrid makes them, and export all frames with the same settings."
            )
        flat = {name: values.ravel() for name, values in columns.items()}
        return columns_as_dataset(flat, units, self._options)
