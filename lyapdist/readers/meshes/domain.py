"""From a mesh as a file has it to the cells that a model is made on."""

import numpy as np
import pyvista as pv

from lyapdist.errors import LyapdistError
from lyapdist.projection.spaces.cells import FLAT, Cells
from lyapdist.readers.grids.coordinates import in_box
from lyapdist.readers.names import by_axis
from lyapdist.readers.options import SourceOptions

_ORIGIN = "origin"


def find_cells(dataset: pv.DataSet, data_on_points: bool, options: SourceOptions) -> Cells:
    """The cells in the box, joined across partitions. A layer one cell thick becomes its face."""
    if options.axes or options.dimensions:
        raise LyapdistError("A mesh states its own geometry. Leave out axes and dimensions.")
    whole = dataset.cast_to_unstructured_grid()
    grid = pv.UnstructuredGrid()
    grid.CopyStructure(whole)
    grid.points = np.array(whole.points, dtype=float)
    if not grid.n_cells:
        raise LyapdistError("It has no cells. Save the mesh together with the velocity.")
    grid.point_data[_ORIGIN] = np.arange(grid.n_points)
    grid.cell_data[_ORIGIN] = np.arange(grid.n_cells)
    dimensions = {kind: pv.CellType(kind).dimension for kind in np.unique(grid.celltypes)}
    is_wanted = np.isin(
        grid.celltypes,
        [kind for kind in dimensions if dimensions[kind] == max(dimensions.values())],
    )
    if "vtkGhostType" in whole.cell_data:  # another partition's
        is_wanted &= whole.cell_data["vtkGhostType"] == 0
    grid = _only(grid, is_wanted).clean(average_point_data=False, produce_merge_map=False)

    points = np.asarray(grid.points)
    low = points.min(axis=0)
    high = points.max(axis=0)
    tolerance = FLAT * grid.length
    is_flat = (np.minimum(points - low, high - points) <= tolerance).all(axis=0)
    if is_flat.sum() > 1 or (max(dimensions.values()) < 3 and not is_flat.any()):
        raise LyapdistError(
            "Its cells are neither volumes nor areas in a plane of constant x, y or z. Save the "
            "inside of the domain, and turn a slanted plane."
        )
    for normal in np.flatnonzero(is_flat).tolist():
        if max(dimensions.values()) == 3:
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
    return _in_first_order(face).clean(average_point_data=False, produce_merge_map=False)


def _in_first_order(face: pv.UnstructuredGrid) -> pv.UnstructuredGrid:
    """The cells in the solver's own order, which taking the surface has lost."""
    order = np.argsort(face.cell_data[_ORIGIN], kind="stable")
    corners = np.split(np.array(face.cell_connectivity, np.int64), face.cell_offsets[1:-1].tolist())
    cells = np.concatenate([np.r_[len(corners[cell]), corners[cell]] for cell in order])
    ordered = pv.UnstructuredGrid(cells, face.celltypes[order], face.points)
    ordered.point_data[_ORIGIN] = face.point_data[_ORIGIN]
    ordered.cell_data[_ORIGIN] = face.cell_data[_ORIGIN][order]
    return ordered
