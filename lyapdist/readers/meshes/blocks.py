"""One time of a mesh in all its blocks: which are the inside, and which its boundary."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyvista as pv

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.readers import roles
from lyapdist.readers.listing import NoFlow
from lyapdist.readers.options import SourceOptions


@dataclass(frozen=True)
class Blocks:
    """The blocks that have a velocity: those `inside`, and `patches` of one dimension less."""

    inside: list[pv.DataSet]
    patches: dict[str, pv.DataSet]


def sort_blocks(data: pv.DataObject, options: SourceOptions) -> Blocks:
    """Of blocks with the same cells, as XDMF has one for each field, one is left with all."""
    leaves = list(_leaves(data, ""))
    if not leaves:
        raise NoFlow("It has no cells. Save the mesh together with the velocity.")
    if not all(
        np.abs(np.asarray(leaf.points)).max() < 1e15 for _, leaf in leaves
    ):  # VTK would crash
        raise LyapdistError("Its mesh is damaged: some points are NaN or huge. Write it again.")
    dimension = max(leaf.GetMaxSpatialDimension() for _, leaf in leaves)
    volumes = [(name, leaf) for name, leaf in leaves if leaf.GetMaxSpatialDimension() == dimension]
    # Beside OpenFOAM's inner mesh there may be its zones, which have the same cells again.
    internal = [leaf for name, leaf in volumes if name.lower() in ("internal", "internalmesh")]
    candidates = _joined(internal or [leaf for _, leaf in volumes])
    inside = [leaf for leaf in candidates if velocity_dimension(leaf, options)]
    if not inside:
        velocity_of(candidates[0], options)  # says what is there instead
        raise NoFlow("It has only points. Save the mesh together with the velocity.")
    patches: dict[str, pv.DataSet] = {}
    for name, leaf in leaves:
        if leaf.GetMaxSpatialDimension() == dimension - 1:
            patches[f"{name} {len(patches)}" if name in patches else name] = leaf
    return Blocks(inside, patches)


def velocity_of(dataset: pv.DataSet, options: SourceOptions, axes: Sequence[str] = ()) -> list[str]:
    """Name the arrays that hold the velocity."""
    data = {**dataset.point_data, **dataset.cell_data}
    extents = np.ptp(np.reshape(dataset.bounds, (3, 2)), axis=1)
    widest = sorted("xyz"[direction] for direction in np.argsort(extents)[1:])
    vectors = [name for name, values in data.items() if values.shape[1:] in ((2,), (3,))]
    return roles.mesh_velocity(axes or widest, list(data), vectors, options)


def gathered(blocks: Sequence[pv.DataSet], arrays: Sequence[str], on_points: bool) -> np.ndarray:
    """The `arrays` side by side, of one block after another: (value, column)."""
    parts = []
    for block in blocks:
        data = block.point_data if on_points else block.cell_data
        for name in arrays:
            if name not in data:
                raise LyapdistError(
                    f"A part of it has no {name!r}, which the first snapshot has there. It may be "
                    "half written: write it again, or leave its time out with start or stop."
                )
        parts.append(np.column_stack([data[name] for name in arrays]))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def positions(blocks: Sequence[pv.DataSet], on_points: bool) -> Array:
    """The points, or the mean of each cell's corners, of one block after another: (value, 3)."""
    parts = [np.zeros((0, 3))]
    for block in blocks:
        points = np.asarray(block.points, float)
        if not on_points:
            grid = block.cast_to_unstructured_grid()
            starts = np.asarray(grid.cell_offsets)
            corners = np.asarray(grid.cell_connectivity)
            sums = [np.add.reduceat(along[corners], starts[:-1]) for along in points.T]
            points = np.column_stack(sums) / np.diff(starts)[:, None]
        parts.append(points)
    return np.concatenate(parts)


def checksum(dataset: pv.DataSet) -> tuple[int, int, int]:
    """Tells cells that were numbered anew."""
    is_unstructured = isinstance(dataset, pv.UnstructuredGrid)
    corners = dataset.cell_connectivity if is_unstructured else np.zeros(0, int)
    weighted = int(corners.astype(np.int64) @ np.arange(len(corners)))
    return dataset.n_points, dataset.n_cells, weighted


def _leaves(data: object, name: str) -> Iterator[tuple[str, pv.DataSet]]:
    if isinstance(data, pv.MultiBlock):
        for key, block in zip(data.keys(), data, strict=True):
            yield from _leaves(block, (key or "").strip())
    elif isinstance(data, pv.PartitionedDataSet):
        for block in data:
            yield from _leaves(block, name)
    elif isinstance(data, pv.DataSet) and data.n_cells:
        yield name, data


def _joined(blocks: list[pv.DataSet]) -> list[pv.DataSet]:
    if len(blocks) == 1:
        return blocks
    distinct: dict[object, pv.DataSet] = {}
    for block in blocks:
        key = checksum(block), hash(np.asarray(block.points).tobytes())
        if key in distinct:
            distinct[key] = both = distinct[key].copy(deep=False)
            both.point_data.update(dict(block.point_data))
            both.cell_data.update(dict(block.cell_data))
        else:
            distinct[key] = block
    return list(distinct.values())


def velocity_dimension(data: pv.DataObject, options: SourceOptions) -> int:
    """Return the highest dimension of the cells that have a velocity, or 0 if none have."""
    dimension = 0
    for _, leaf in _leaves(data, ""):
        with suppress(LyapdistError):
            velocity_of(leaf, options)
            dimension = max(dimension, leaf.GetMaxSpatialDimension())
    return dimension
