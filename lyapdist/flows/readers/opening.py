"""Telling what kind of snapshots a recipe names, and handing them to their reader."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module

from lyapdist.errors import LyapdistError
from lyapdist.flows.readers import formats, locate
from lyapdist.flows.readers.meshes import need_pyvista
from lyapdist.flows.readers.source import SnapshotSource
from lyapdist.flows.snapshots.options import SnapshotRecipe


@contextmanager
def open_source(recipe: SnapshotRecipe) -> Iterator[SnapshotSource]:
    """The recipe's snapshots, which can be read until the block ends."""
    path = recipe.snapshots.expanduser()
    if case := locate.openfoam_case(path):
        files = [case]
        kind = formats.OPENFOAM
    else:
        files = locate.snapshot_files(path)
        kind = formats.format_of(files[0])
        if recipe.region:
            raise LyapdistError(f"{path} is not an OpenFOAM case. Leave out region.")
    if kind.needs_pyvista:
        need_pyvista(f"Reading {kind.name}")
    module, _, function = kind.reader.rpartition(".")
    reader = getattr(import_module(f"{__package__}.{module}"), function)
    with ExitStack() as stack:
        source = reader(files, recipe, stack)
        yield replace(source, assumptions={"format": kind.name} | source.assumptions)
