"""XDMF, with its arrays in HDF5, in raw files or in the XML itself."""

import math
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import h5py
import pyvista as pv
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.variables import guarded, reporting_damage
from lyapdist.readers import indexes, roles
from lyapdist.readers.meshes.vtk import TimedFile, timed_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource
from lyapdist.text import naming, read_bytes

_DOLFINX_INCLUDE = "{https://www.w3.org/2001/XInclude}include"


def xdmf_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    largest = max([files[0], *_checked_arrays(files[0])], key=lambda file: file.stat().st_size)
    guarded(lambda: bool(_XdmfFile(files[0], options).read(0)), files[0], largest.stat().st_size)
    return timed_source(files, lambda file: _XdmfFile(file, options), options)


class _XdmfFile(TimedFile):
    def __init__(self, file: Path, options: SourceOptions) -> None:
        _checked_arrays(file)
        root = indexes.xdmf_root(file)
        if root.find(".//Attribute[@ItemType='FiniteElementFunction']") is not None:
            raise LyapdistError(
                f"{file} is a checkpoint of FEniCS, which holds degrees of freedom and no values "
                "on the mesh. Write the velocity with write, not with write_checkpoint."
            )
        # VTK gives a grid that only holds the mesh the arrays of the first time.
        self._bare = {
            grid.get("Name")
            for grid in root.iterfind("Domain/Grid")
            if grid.find("Topology") is not None and grid.find("Attribute") is None
        }
        reader = vtkXdmfReader()
        if root.find(f".//{_DOLFINX_INCLUDE}") is None:
            reader.SetFileName(str(file))
        else:
            reader.SetReadFromInputString(True)
            reader.SetInputString(_mended(root, file))
        super().__init__(file, reader)
        self.keep_times(_velocity_times(root, options))

    def read(self, step: int) -> pv.DataObject:
        data = super().read(step)
        grids = data if isinstance(data, pv.MultiBlock) else pv.MultiBlock([data])
        named = zip(grids.keys(), grids, strict=True)
        blocks = pv.MultiBlock([block for name, block in named if name not in self._bare])
        return pv.MultiBlock(list(map(_in_xy, blocks.recursive_iterator(skip_none=True))))


def _mended(root: Element, file: Path) -> str:
    """Write the XML again with XInclude's true namespace, and with paths that hold anywhere."""
    for link in root.iter(_DOLFINX_INCLUDE):
        link.tag = link.tag.replace("https", "http")
        if "href" in link.attrib:
            link.set("href", indexes.beside(file, link.attrib["href"]).absolute().as_uri())
    for item in root.iter("DataItem"):
        if item.get("Format", "").lower() in ("hdf", "binary") and not len(item):
            item.text = str(indexes.beside(file, (item.text or "").strip()).absolute())
    return tostring(root, encoding="unicode")


def _velocity_times(root: Element, options: SourceOptions) -> list[float]:
    """List the times of the grids that hold the velocity, as far as each states its own."""
    kinds = {one.get("Name", ""): one.get("AttributeType") for one in root.iter("Attribute")}
    vectors = [name for name, kind in kinds.items() if kind == "Vector"]
    try:
        velocity = roles.velocity_names("xy", list(kinds), options, vectors)[0]
        return [
            float(time.attrib["Value"])
            for grid in root.iter("Grid")
            if any(one.get("Name") == velocity for one in grid.iter("Attribute"))
            for time in grid.iterfind("Time")
        ]
    except (LyapdistError, KeyError, ValueError):  # they are in included files, or in one list
        return []


def _in_xy(block: pv.DataSet) -> pv.DataSet:
    """Turn back an even grid of two dimensions, which VTK lays in the plane of y and z."""
    if not isinstance(block, pv.ImageData) or block.dimensions[0] > 1:
        return block
    plane = pv.ImageData(
        dimensions=(*block.dimensions[1:], 1),
        spacing=(*block.spacing[1:], 1),
        origin=(*block.origin[1:], 0),
    )
    plane.point_data.update(dict(block.point_data))
    plane.cell_data.update(dict(block.cell_data))
    return plane


def _checked_arrays(xdmf: Path) -> list[Path]:
    """Check and list the files of the arrays. VTK would crash on one that is missing or short."""
    arrays = sorted(set(indexes.xdmf_arrays(xdmf)))
    for (file, is_hdf5), wanted in groupby(arrays, key=lambda one: (one.file, bool(one.dataset))):
        read_bytes(file, 64)
        fix = f"Write it again, or take its times out of {xdmf.name}."
        with naming(file), reporting_damage(fix), ExitStack() as stack:
            heavy = stack.enter_context(h5py.File(file, "r", locking=False)) if is_hdf5 else {}
            for _, dataset, size in wanted:
                held = math.prod(heavy[dataset].shape) if is_hdf5 else file.stat().st_size
                if held < size:
                    raise ValueError(f"{dataset or 'it'} is smaller than {xdmf.name} says")
    return list({array.file for array in arrays})
