"""Reading snapshots once into a plain matrix on disk, and finding what in them is not data.

Files are mostly ordered by time, while the POD wants all times of a few points. One pass into a
plain matrix serves every format at the cost of reading the source once.
"""

import math
import re
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from lyapdist.building.sources import Reader
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import FILL_SIZE, DiskMatrix
from lyapdist.projection.spaces.grid import GridSpace
from lyapdist.projection.spaces.space import Indices, Space
from lyapdist.projection.stages import OPERATIONS_A_VALUE, Stages, blocks
from lyapdist.readers.source import VELOCITY
from lyapdist.times import split_records

READING = "Reading snapshots"
_MORE_ZEROS = 0.01  # of a snapshot's values
# The shares of the vectors that may be filled in.
_MOST_FILLED = 0.2
_MOST_FILLED_IN_ONE = 0.5
_TENSION = 0.1  # keeps a wide gap from overshooting


class WorkingCopy(NamedTuple):
    """The `parts` of those snapshots that were `written`, and the share of each that was `filled`.

    `solid` lists the points that are missing in every snapshot. They are set to zero.
    """

    parts: dict[str, DiskMatrix]
    written: Indices
    filled: Array
    solid: Indices


def copy_snapshots(
    reader: Reader, snapshots: Indices, stages: Stages, whole: bool, solid: Indices | None = None
) -> WorkingCopy:
    """Read the velocity of `snapshots`, or if `whole` all their parts, and mend or drop each."""
    source = reader.source
    shapes = {VELOCITY: source.space.shape, **(source.further_parts if whole else {})}
    matrices = {
        part: stages.matrix(f"snapshots-{part}", len(snapshots), shape, source.dtype)
        for part, shape in shapes.items()
    }
    raw = matrices[VELOCITY]

    def read(rows: slice) -> None:
        taken = {part: one.take(range(rows.start, rows.stop)) for part, one in matrices.items()}
        reader.copy(snapshots[rows], taken)

    if stages.cluster is None:  # threads could only read in turns
        advance = partial(stages.progress, READING)
        stages.here(READING, partial(reader.copy, snapshots, matrices, advance))
    else:
        # The chunks of one file may span all times, so that each task would read the whole file.
        least = 1 if source.name_of(0) else len(snapshots) / (2 * stages.slots())
        split = partial(blocks, len(snapshots), 5 * OPERATIONS_A_VALUE * raw.columns, least)
        stages.map(READING, read, stages.here("Splitting", split))  # kept, for other slots later

    by_snapshot = blocks(len(snapshots), 2 * OPERATIONS_A_VALUE * raw.columns)
    surveys = stages.map("Looking for gaps", partial(_survey, raw), by_snapshot)
    zeros, missing = np.hstack([counts for counts, _ in surveys])
    if np.isinf(zeros).any():
        raise LyapdistError(
            f"The velocity is infinite in {reader.name_of(snapshots[np.isinf(zeros).argmax()])}. "
            "Leave that time out, for example with start or stop."
        )
    if (is_written := np.isfinite(zeros)).any():
        # A part that was never written reads as zero in Zarr and HDF5. An initial condition has
        # a right to more zeros than the others.
        usual = np.median(zeros[is_written])
        scatter = np.median(np.abs(zeros[is_written] - usual))
        is_first = np.isin(snapshots, [run.start for run in split_records(source.times)])
        is_written &= (zeros <= usual + _MORE_ZEROS + 10 * scatter) | is_first
    if solid is None:
        always = [points for _, points in surveys if points is not None]
        solid = reduce(np.intersect1d, always) if always else np.zeros(0, np.intp)
    rows = np.flatnonzero(is_written)
    parts = {part: matrix.take(rows) for part, matrix in matrices.items()}
    copy = WorkingCopy(parts, snapshots[rows], np.zeros(len(rows)), solid)
    return _filled_in(copy, reader, stages) if missing[rows].any() or len(solid) else copy


def copy_warnings(reader: Reader, written: Indices, filled: Array) -> dict[str, str]:
    """Tell of the snapshots that were left out or filled in, by the kind of warning."""
    count = len(reader.source.times)
    warnings = {"source": " ".join(reader.source.warnings)} if reader.source.warnings else {}
    if len(lost := np.setdiff1d(np.arange(count), written)):
        warnings["unwritten snapshots"] = (
            f"{len(lost):,} of the {count:,} snapshots hold nothing but fill values or one "
            "uniform velocity, or have a block of zeros that the others lack. They were taken as "
            f"not written, and left out. The first is {reader.name_of(lost[0])}."
        )
    if filled.any():
        warnings["filled vectors"] = (
            f"{100 * filled.mean():.2g}% of the vectors were missing or invalid{_marks(reader)}, "
            "and were filled in from their neighbours. The most are in "
            f"{reader.name_of(written[filled.argmax()])}."
        )
    return warnings


def _survey(matrix: DiskMatrix, rows: slice) -> tuple[Array, Indices | None]:
    """Return each row's share of zeros and count of gaps (2, row), and the points that all lack.

    The share is NaN if a whole component is, or all are uniform, and infinite if any value is.
    """
    counts = np.full((2, rows.stop - rows.start), np.nan)
    always = None
    for index, row in enumerate(range(rows.start, rows.stop)):
        field = _with_nan(matrix, row)
        with np.errstate(invalid="ignore"):
            spreads = np.fmax.reduce(field, axis=1) - np.fmin.reduce(field, axis=1)
        if np.isinf(field).any():
            counts[0, index] = np.inf
        elif not np.isnan(spreads).any() and spreads.any():
            missing = np.isnan(field)
            counts[:, index] = np.count_nonzero(field == 0) / field.size, np.count_nonzero(missing)
            always = missing.all(axis=0) & (True if always is None else always)
    return counts, None if always is None else np.flatnonzero(always)


def _with_nan(matrix: DiskMatrix, row: int) -> np.ndarray:
    """Read a row as (component, point), with NaN for every kind of missing value.

    Those are huge values, and nines such as −9999 or 9.99e9 that tower above the rest.
    """
    field = matrix.read_row(row).reshape(matrix.shape[0], -1)
    if -999 < field.min() <= field.max() < 999:
        return field
    sizes = np.abs(field)
    missing = ~(sizes < FILL_SIZE)
    largest = np.fmax.reduce(sizes, axis=None)
    if largest >= 999 and re.match(r"9\.99+0*e", f"{largest:.6e}"):
        is_nines = sizes == largest
        if 10 * sizes[~missing & ~is_nines].max(initial=0) < largest:
            missing |= is_nines
    field[missing & ~np.isinf(field)] = np.nan
    return field


def _filled_in(copy: WorkingCopy, reader: Reader, stages: Stages) -> WorkingCopy:
    """Write the velocity again, with zero in the solid and its gaps filled."""
    raw = copy.parts[VELOCITY]
    mended = stages.matrix("filled", raw.rows, raw.shape, raw.dtype)
    space, is_measured = reader.source.space, reader.source.is_measured

    def too_many(share: float, where: str, limit: float) -> LyapdistError:
        return LyapdistError(
            f"{share:.1%} of the vectors in {where} are missing or invalid{_marks(reader)}, and at "
            f"most {limit:.0%} are filled in. Leave out the worst files, or the worst region with "
            "box. If the marks mean something else, list the good ones with the option valid."
        )

    def fill(row: int) -> float:
        field = _with_nan(raw, row)
        field[:, copy.solid] = 0
        missing = np.isnan(field)
        gaps = missing.any(axis=0)
        share = gaps.sum() / (len(gaps) - len(copy.solid))
        if share and not (is_measured or _are_scattered(missing, space)):
            raise LyapdistError(
                "The velocity is NaN at some times or in some components (or is a fill value): "
                f"at {gaps.sum():,} points in {reader.name_of(copy.written[row])}, the first at "
                f"{space.where(int(gaps.argmax()))}. Only marked vectors, and "
                "scattered ones on a grid, are filled in. Fill the gaps, or leave them out with "
                "start, stop or box."
            )
        if share > _MOST_FILLED_IN_ONE:
            raise too_many(share, reader.name_of(copy.written[row]), _MOST_FILLED_IN_ONE)
        if share:  # give the gaps the values that bend the field least
            field[:, gaps] = 0
            rows = _roughness(space)[np.flatnonzero(gaps)]
            among_gaps = splu(rows[:, np.flatnonzero(gaps)].tocsc())
            field[:, gaps] = among_gaps.solve(-(rows @ field.T)).T
        mended.write(field.reshape(1, -1), row)
        return float(share)

    filled = np.array(stages.each("Filling gaps", fill, raw.rows, 1e4 * raw.columns))
    if len(filled) and filled.mean() > _MOST_FILLED:
        raise too_many(filled.mean(), "the snapshots", _MOST_FILLED)
    raw.path.unlink()
    _roughness.cache_clear()
    return copy._replace(parts=copy.parts | {VELOCITY: mended}, filled=filled)


def _are_scattered(missing: NDArray[np.bool_], space: Space) -> bool:
    """A lone component, or a whole line or plane of a grid, is rather a part not written."""
    if not isinstance(space, GridSpace):
        return False
    gaps = missing[0].reshape(space.shape[1:])
    spans_the_grid = any(gaps.all(axis=axis).any() for axis in range(gaps.ndim))
    return bool((missing == missing[0]).all()) and not spans_the_grid


def _marks(reader: Reader) -> str:
    marks = reader.source.assumptions.get("valid vectors")
    return f" (valid: {marks})" if marks else ""


@lru_cache(maxsize=1)
def _roughness(space: Any) -> sparse.csr_array:
    """Make the quadratic form (point, point) of a field's bends and slopes, from point to point."""
    if not isinstance(space, GridSpace):
        corners = space.cells.corners().astype(float)
        links = corners.T @ corners if space.cells.data_on_points else corners @ corners.T
        laplacian = sparse.csr_array(csgraph.laplacian(links))
        return laplacian @ laplacian + _TENSION * laplacian
    shape = space.shape[1:]
    terms = []
    for axis, size in enumerate(shape):
        slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr()
        bends = slopes[1:] - slopes[:-1]
        roughness = bends.T @ bends + _TENSION * slopes.T @ slopes
        before = sparse.eye_array(math.prod(shape[:axis]))
        after = sparse.eye_array(math.prod(shape[axis + 1 :]))
        terms.append(reduce(sparse.kron, [before, roughness, after]).tocsr())
    return sum(terms[1:], terms[0])
