"""From a mesh as a file has it to the cells that a model is made on."""

from typing import Any

import numpy as np
import pyvista as pv

from lyapdist.errors import LyapdistError
from lyapdist.projection.spaces.cells import FLAT, Cells
from lyapdist.readers.grids.coordinates import in_box
from lyapdist.readers.listing import NoFlow
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.roles import by_axis

_ORIGIN = "origin"
# A brick's corners, with each of its six faces as the bottom.
_TURNS = ("01234567", "47650321", "04513762", "32670154", "03741265", "15620473")


def find_cells(dataset: pv.DataSet, data_on_points: bool, options: SourceOptions) -> Cells:
    """Find the cells in the box, joined across partitions. A single layer becomes its face."""
    if options.axes or options.dimensions:
        raise LyapdistError("A mesh states its own geometry. Leave out axes and dimensions.")
    whole = dataset.cast_to_unstructured_grid()
    grid = pv.UnstructuredGrid()
    grid.CopyStructure(whole)
    grid.points = np.array(whole.points, dtype=float)
    grid.point_data[_ORIGIN] = np.arange(grid.n_points)
    grid.cell_data[_ORIGIN] = np.arange(grid.n_cells)
    dimension = whole.GetMaxSpatialDimension()
    kinds = [kind for kind in np.unique(grid.celltypes) if pv.CellType(kind).dimension == dimension]
    is_wanted = np.isin(grid.celltypes, kinds)
    if "vtkGhostType" in whole.cell_data:  # another partition's
        is_wanted &= whole.cell_data["vtkGhostType"] == 0
    grid = _only(grid, is_wanted).clean(average_point_data=False, produce_merge_map=False)
    grid = _uncollapsed(grid)

    points = np.asarray(grid.points)
    low = points.min(axis=0)
    high = points.max(axis=0)
    tolerance = FLAT * grid.length
    is_flat = (np.minimum(points - low, high - points) <= tolerance).all(axis=0)
    if is_flat.sum() > 1 or dimension + is_flat.sum() < 3:
        raise NoFlow(
            "Its cells are neither volumes nor areas in a plane of constant x, y or z. Save the "
            "inside of the domain, and turn a slanted plane."
        )
    for normal in np.flatnonzero(is_flat).tolist():
        if dimension == 3:
            grid = _lower_face(grid, normal, low[normal] + tolerance)
        grid.points = np.where(is_flat, low, grid.points)
    directions = np.flatnonzero(~is_flat).tolist()
    axes = ["xyz"[direction] for direction in directions]
    periods = by_axis("periodic", options.periodic, "xyz")
    periods = {axis: period for axis, period in periods.items() if axis in axes}
    for axis, period in periods.items():
        if abs((span := (high - low)["xyz".index(axis)]) - period) > 1e-3 * period:
            raise LyapdistError(
                f"The mesh spans {span:g} in {axis}, which is not the period of {period:g}."
            )
    if options.box:
        centres = grid.cell_centers().points
        box = by_axis("box", options.box, axes)
        inside = np.all([in_box(centres[:, "xyz".index(a)], box[a]) for a in box], axis=0)
        if not inside.any():
            raise LyapdistError(f"No cell lies in the box. The mesh spans {low} to {high}.")
        grid = _only(grid, inside)
    origins = (grid.point_data if data_on_points else grid.cell_data)[_ORIGIN]
    spans = dict(zip("xyz", np.ptp(np.asarray(grid.points), axis=0), strict=True))
    uncut = tuple(axis for axis in periods if spans[axis] > 0.998 * periods[axis])
    cells = Cells(grid, directions, np.array(origins, dtype=np.intp), data_on_points, uncut)
    grid.clear_data()
    return cells


def _only(grid: pv.UnstructuredGrid, is_wanted: np.ndarray) -> pv.UnstructuredGrid:
    return grid if is_wanted.all() else grid.extract_cells(is_wanted)


def _lower_face(grid: pv.UnstructuredGrid, normal: int, below: float) -> pv.UnstructuredGrid:
    surface = grid.extract_surface(algorithm="dataset_surface").cast_to_unstructured_grid()
    face = _only(surface, surface.cell_centers().points[:, normal] <= below)
    # Taking the surface has lost the solver's own order of the cells.
    order = np.argsort(face.cell_data[_ORIGIN], kind="stable")
    corners = np.split(np.array(face.cell_connectivity, np.int64), face.cell_offsets[1:-1].tolist())
    face = _with_cells(face, corners, face.celltypes, order)
    return face.clean(average_point_data=False, produce_merge_map=False)


def _with_cells(
    grid: pv.UnstructuredGrid, corners: list[Any], types: np.ndarray, order: np.ndarray
) -> pv.UnstructuredGrid:
    """Give each cell these `corners` and one of these `types`, and list them in this `order`."""
    cells = np.array([number for cell in order for number in (len(corners[cell]), *corners[cell])])
    other = pv.UnstructuredGrid(cells, types[order], grid.points)
    other.point_data[_ORIGIN] = grid.point_data[_ORIGIN]
    other.cell_data[_ORIGIN] = grid.cell_data[_ORIGIN][order]
    return other


def _uncollapsed(grid: pv.UnstructuredGrid) -> pv.UnstructuredGrid:
    """Give quadrilaterals and bricks that repeat a corner the type of what they really are."""
    starts, corners = np.asarray(grid.cell_offsets), np.asarray(grid.cell_connectivity, np.int64)
    collapsed: list[int] = []
    for kind, size in ((pv.CellType.QUAD, 4), (pv.CellType.HEXAHEDRON, 8)):
        cells = np.flatnonzero(grid.celltypes == kind)
        own = np.sort(corners[starts[cells, None] + np.arange(size)])
        collapsed += cells[(np.diff(own) == 0).any(axis=1)].tolist()
    if not collapsed or (grid.celltypes == pv.CellType.POLYHEDRON).any():
        return grid
    types = np.array(grid.celltypes)
    listed = [one.tolist() for one in np.split(corners, starts[1:-1])]
    for cell in collapsed:
        types[cell], listed[cell] = _true_shape(listed[cell]) or (types[cell], listed[cell])
    return _with_cells(grid, listed, types, np.arange(grid.n_cells))


def _true_shape(corners: list[int]) -> tuple[int, list[int]] | None:
    """Return the type and the corners of a collapsed cell, if it has a plainer type."""
    distinct = list(dict.fromkeys(corners))
    if len(corners) == 4:
        return (pv.CellType.TRIANGLE, distinct) if len(distinct) == 3 else None
    if len(distinct) == 4:
        return pv.CellType.TETRA, distinct
    for turn in _TURNS:
        turned = [corners[int(place)] for place in turn]
        sizes = len(set(turned[:4])), len(set(turned[4:])), len(distinct)
        if sizes == (4, 1, 5):
            return pv.CellType.PYRAMID, turned[:5]
        edges = list(dict.fromkeys(zip(turned[:4], turned[4:], strict=True)))
        if sizes == (3, 3, 6) and len(edges) == 3:
            return pv.CellType.WEDGE, [edge[end] for end in (0, 1) for edge in edges]
    return None
