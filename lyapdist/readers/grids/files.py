"""The sources whose files each open as an xarray Dataset."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path

import h5py
import xarray as xr

from lyapdist.readers import locate
from lyapdist.readers.grids.arrays import has_named_dimensions, open_arrays
from lyapdist.readers.grids.dataset import dataset_source, open_dataset
from lyapdist.readers.grids.piv import read_piv_table
from lyapdist.readers.grids.pivlab import has_frames, pivlab_source
from lyapdist.readers.grids.series import Piece, series_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource

_Opener = Callable[[Path], AbstractContextManager[xr.Dataset]]


def table_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    return _source(files, lambda file: nullcontext(read_piv_table(file, options)), options, stack)


def array_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    with locate.naming(files[0]):
        is_pivlab = files[0].suffix.lower() == ".mat" and has_frames(files[0], options)
    if is_pivlab:
        return pivlab_source(files, options, stack)
    return _source(files, partial(open_arrays, options=options), options, stack)


def netcdf_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    with locate.naming(files[0]):
        is_plain = h5py.is_hdf5(files[0]) and not has_named_dimensions(files[0])
    opener = partial(open_arrays, options=options) if is_plain else open_dataset
    return _source(files, opener, options, stack)


def _source(
    files: list[Path], open_file: _Opener, options: SourceOptions, stack: ExitStack
) -> SnapshotSource:
    if len(files) > 1:
        return series_source([Piece(file, partial(open_file, file)) for file in files], options)
    stack.enter_context(locate.naming(files[0]))
    return dataset_source(stack.enter_context(open_file(files[0])), options)
