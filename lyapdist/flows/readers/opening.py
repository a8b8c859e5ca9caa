"""Telling what kind of snapshots a recipe names, and handing them to their reader."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import h5py
import xarray as xr

from lyapdist.flows.readers import locate
from lyapdist.flows.readers.grids.arrays import has_named_dimensions, open_arrays
from lyapdist.flows.readers.grids.dataset import dataset_source, open_dataset
from lyapdist.flows.readers.grids.piv import read_piv_table
from lyapdist.flows.readers.grids.series import series_source
from lyapdist.flows.readers.meshes import need_pyvista
from lyapdist.flows.readers.source import SnapshotSource
from lyapdist.flows.snapshots.options import SnapshotRecipe
from lyapdist.formats.tables.text import read_bytes


@contextmanager
def open_source(recipe: SnapshotRecipe) -> Iterator[SnapshotSource]:
    """The recipe's snapshots, which can be read until the block ends."""
    source = recipe.snapshots.expanduser()
    if case := locate.openfoam_case(source):
        need_pyvista("Reading an OpenFOAM case")
        from lyapdist.flows.readers.meshes.openfoam import openfoam_source

        yield openfoam_source(case, recipe)
        return
    files = locate.snapshot_files(source)
    suffix = files[0].suffix.lower()
    if suffix in (*locate.VTK_INDEXES, *locate.VTK_FILES):
        need_pyvista("Reading VTK files")
        from lyapdist.flows.readers.meshes.vtk_series import vtk_source

        yield vtk_source(files, recipe)
        return
    with locate.naming(files[0]):
        if not files[0].is_dir():
            read_bytes(files[0], 64)
        is_plain = suffix in locate.ARRAYS or (
            h5py.is_hdf5(files[0]) and not has_named_dimensions(files[0])
        )

    def open_file(file: Path) -> AbstractContextManager[xr.Dataset]:
        if suffix in locate.TABLES:
            return nullcontext(read_piv_table(file, recipe))
        return open_arrays(file, recipe) if is_plain else open_dataset(file)

    if len(files) > 1:
        yield series_source(files, open_file, recipe)
    else:
        with locate.naming(files[0]), open_file(files[0]) as dataset:
            yield dataset_source(dataset, recipe)
