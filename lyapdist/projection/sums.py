"""Galerkin projection of a mean flow and modes in any space, as sums over blocks of points.

Advection is taken in convective form. Unlike the rotational form it does not preserve energy by
construction, so on a grid its defect shows divergence, a lack of resolution and flux through the
boundary. On a mesh Q is integrated by parts, and only that flux is left. Either way, only the
N(N + 1)/2 pairs of modes are multiplied, which halves the arithmetic.

Only the derivatives need whole fields. They are taken a mode at a time, and kept in files.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.audit import LEADING_MODES
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.projection.disk_matrix import DiskMatrix, runs
from lyapdist.projection.spaces.grid import GridSpace, Refinement, crowded_axes, refinement_for
from lyapdist.projection.spaces.mesh import MeshSpace
from lyapdist.projection.spaces.space import Indices, Space
from lyapdist.projection.spaces.volumes import CellSpace
from lyapdist.projection.stages import OPERATIONS_A_VALUE, Stages, blocks

DERIVATIVE_OPERATIONS = 3000  # for each value of a field, with writing the results
# A matrix product sums over this many values, for this many pairs. Its factors stay in the cache.
_VALUES_AT_ONCE = 408  # a power of two would make rows compete for the same lines of the cache
_PAIRS_AT_ONCE = 256
_TILE = 16  # the pairs are ordered in squares of this side, which share their factors


@dataclass(frozen=True)
class Fields:
    """Flows, one in each row: snapshots, or the mean and then the modes.

    The `boundary` values and the `pressure` are the same sums of snapshots as the velocity. A
    steady body `force` has one row.
    """

    velocity: DiskMatrix
    boundary: DiskMatrix | None = None
    pressure: DiskMatrix | None = None
    force: DiskMatrix | None = None

    def inside(self, row: int) -> Array:
        """Read the velocity (component, point)."""
        values = self.velocity.read_row(row).reshape(self.velocity.shape[0], -1)
        return values.astype(float, copy=False)

    def on_boundary(self, row: int) -> Array:
        """Read the velocity (component, face), with no faces if the source has no such values."""
        if self.boundary is None:
            return np.zeros((self.velocity.shape[0], 0))
        return self.boundary.read_row(row).reshape(self.boundary.shape).astype(float)


@dataclass(frozen=True)
class Projection:
    """The terms of the equations.

    Attributes:
        advection: the system of that term alone.
        linear: what each other term adds to C and L, (mode, 1 + mode). The "diffusion" is for a
            viscosity of 1. There may be a "pressure", and on finite volumes "upwinding".
        squares: for the mean and each mode, ∫ (∇·u)², ∫ |∇u|², and on a grid the mean square of
            the velocity through a side, (3, 1 + mode).
        force: what the body force adds to C, (mode,).
        space: with what it has learnt of the boundary.
    """

    advection: GalerkinSystem
    linear: dict[str, Array]
    squares: Array
    force: Array
    space: Space


def project(fields: Fields, space: Space, stages: Stages) -> Projection:
    """Project the Navier–Stokes equations onto `fields`."""
    velocity = fields.velocity
    refinement, outer = None, 0
    operations = DERIVATIVE_OPERATIONS * velocity.columns
    each_row = partial(stages.each, count=velocity.rows, operations=operations)
    if isinstance(space, MeshSpace):
        space, outer = stages.call("Preparing the mesh", partial(_prepared, space, fields))
    elif isinstance(grid := space, GridSpace):
        crowded = partial(crowded_axes, grid, velocity)
        found = each_row("Looking for short waves", crowded) if grid.periods else []
        refinement = refinement_for(grid, set().union(*found))
    files = _Derivatives(fields, space, refinement, outer, stages)
    squares = np.transpose(each_row("Differentiating", files.write))

    size = velocity.rows - 1
    parts = blocks(velocity.columns, len(files.forces) * size * (2 * size + OPERATIONS_A_VALUE))
    linear = stages.sum("Projecting the linear terms", files.linear_sums, parts)
    mean, pairs = stages.sum("Projecting", files.advection_sums, _by_points(files.slopes, size))
    if isinstance(space, MeshSpace):
        parts = _by_points(files.on_boundary, size) or [slice(0, 0)]
        (carried,) = stages.sum("Projecting the boundary", files.boundary_sums, parts)
        # ∫ u_i · (u_j · ∇) u_k has its skew part in i and k, and ½ ∮ (u_j·n) u_i·u_k. The terms
        # with the mean flow are left alone: it is large, and would magnify the small divergence.
        by_parts = unpack_pairs(carried / 2, 1) + unpack_pairs(pairs, -1)  # [j, i, k]
        quadratic = (by_parts.transpose(1, 0, 2) + by_parts.transpose(1, 2, 0)) / -4
    else:
        quadratic = unpack_pairs(pairs / -2, 1)
    system = GalerkinSystem(-mean[:, 0] / 2, -mean[:, 1:], quadratic)
    terms = dict(zip(files.forces, linear, strict=True))
    return Projection(system, terms, squares[:3], squares[3, 1:], space)


def whole_terms(
    snapshots: Fields, rows: Indices, modes: Fields, projection: Projection, stages: Stages
) -> dict[str, Array]:
    """Test the terms of whole `snapshots` with the leading modes: (snapshot, mode) each.

    Unlike the model's terms, these lack nothing of the modes that were left out. The
    advection includes the body force.
    """
    space = projection.space
    count = min(LEADING_MODES, len(projection.force))

    def tested(index: int) -> dict[str, Array]:
        velocity, boundary = snapshots.inside(rows[index]), snapshots.on_boundary(rows[index])
        forces = {name: np.empty_like(velocity) for name in ("advection", "diffusion")}
        for component, (slopes, diffusion) in enumerate(_slopes(space, velocity, boundary)):
            forces["advection"][component] = -space.weights * np.sum(velocity * slopes, axis=0)
            forces["diffusion"][component] = diffusion
        if isinstance(space, CellSpace):
            forces["advection"] = space.advection(velocity, boundary)
        forces |= _further_forces(space, snapshots, rows[index])
        shapes = map(modes.inside, range(1, 1 + count))
        products = np.array([[np.vdot(u, f) for f in forces.values()] for u in shapes])
        return dict(zip(forces, products.T, strict=True))

    operations = 2 * DERIVATIVE_OPERATIONS * modes.velocity.columns
    found = stages.each("Checking the equations", tested, len(rows), operations)
    terms = {name: np.array([one[name] for one in found]) for name in found[0]}
    return terms | {"advection": terms["advection"] + projection.force[:count]}


def add_pair_sums(total: Array, tests: Array, first: Array, second: Array, sign: int) -> None:
    """Add Σ_m tests[i, m] · F[j, k, m] over the points to `total` (pair, i), for all j ≤ k.

    F[j, k, m] is Σ_s first[j, s] second[k, m, s], plus `sign` times that with j and k swapped.
    The last axis of the three factors is that of the points.
    """
    from lyapdist.kernels.contraction import pair_fields

    pairs = _pairs(len(first))
    step = _VALUES_AT_ONCE // tests.shape[1]
    for start in range(0, tests.shape[-1], step):
        left, a, b = (one[..., start : start + step].copy() for one in (tests, first, second))
        room = np.empty((_PAIRS_AT_ONCE, *left.shape[1:]), left.dtype)
        left = left.reshape(len(left), -1).T.copy()
        for low in range(0, len(pairs), _PAIRS_AT_ONCE):
            some = pairs[low : low + _PAIRS_AT_ONCE]
            pair_fields(a, b, left.dtype.type(sign), some, room)
            total[low : low + len(some)] += room[: len(some)].reshape(len(some), -1) @ left


def no_pair_sums(size: int) -> Array:
    """Make the zeros that `add_pair_sums` adds to, for as many modes."""
    return np.zeros((size * (size + 1) // 2, size))


def unpack_pairs(total: Array, sign: int) -> Array:
    """Spread the sums of `add_pair_sums` over all j and k: (pair, i) -> (i, j, k)."""
    size = total.shape[1]
    j, k = _pairs(size).T
    tensor = np.empty((size, size, size))
    kept = (j != k) | (sign > 0)  # a skew product of a mode with itself is only rounding
    for plane, values in zip(tensor, total.T, strict=True):
        plane[k, j] = sign * values
        plane[j, k] = kept * values
    return tensor


@cache
def _pairs(size: int) -> Indices:
    j, k = np.triu_indices(size)
    return np.column_stack([j, k])[np.lexsort((k // _TILE, j // _TILE))]


def _by_points(factors: DiskMatrix, size: int) -> list[slice]:
    """Split the points into long tasks, each of which reads over twice what it hands on."""
    *shape, count = factors.shape
    return blocks(count, size**3 * shape[0] / 3, least=size**2 / np.prod(shape))


def _prepared(space: MeshSpace, fields: Fields) -> tuple[MeshSpace, int]:
    """Make a mesh's operators once, for all tasks, and count the faces of its boundary."""
    boundary = fields.on_boundary(0)
    if isinstance(space, CellSpace):
        # Only the first two modes decide, so that a model with more is the same.
        space.prepare([fields.inside(row) for row in range(min(fields.velocity.rows, 3))], boundary)
    space.differentiate(np.zeros_like(space.weights))
    _, outer = space.on_boundary(fields.inside(0), boundary)
    return space, len(outer)


def _slopes(space: Space, velocity: Array, boundary: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each component's gradient (direction, point) and diffusion (point,)."""
    for values, outer in zip(velocity, boundary, strict=True):
        slopes, diffusion = space.differentiate(values)
        if isinstance(space, CellSpace):
            diffusion += space.diffusion_from(outer)
        yield slopes, diffusion


def _further_forces(space: Space, fields: Fields, row: int) -> dict[str, Array]:
    """Return those of the pressure and of upwinding by the mean flow, (component, point)."""
    forces = {}
    if fields.pressure is not None:
        forces["pressure"] = space.pressure_force(fields.pressure.read_row(row).astype(float))
    if isinstance(space, CellSpace):
        forces["upwinding"] = np.array([space.upwinding(one) for one in fields.inside(row)])
    return forces


class _Derivatives:
    """The files of all that is derived from the `fields`, and the sums over them.

    ∫ u_i · (u_j · ∇) u_k is the sum over some points of values_i · (carrier_j · slopes_k). At a
    space's own or finer points, the carrier is the velocity. On finite volumes the points are the
    faces, the carrier is the flux, which follows the values, and the slopes are jumps.
    """

    def __init__(
        self, fields: Fields, space: Space, finer: Refinement | None, outer: int, stages: Stages
    ) -> None:
        self._fields = fields
        self._space = space
        self._finer = finer
        self._weights = (finer or space).weights
        file = partial(stages.matrix, rows=fields.velocity.rows)
        dimensions = directions = space.shape[0]
        count = len(self._weights)
        names = ["diffusion"] + ["pressure"] * (fields.pressure is not None)
        self._values = fields.velocity
        if finer is not None:
            self._values = file("finer", shape=(dimensions, count))
        if isinstance(space, CellSpace):
            names.append("upwinding")
            directions, count = 1, len(space.mean_flux)
            self._values = file("faces", shape=(dimensions + 1, count))
        if isinstance(space, MeshSpace):
            self.on_boundary = file("boundary", shape=(dimensions + 1, outer))
        self.forces = {name: file(name, shape=space.shape) for name in names}
        self.slopes = file("slopes", shape=(dimensions, directions, count))

    def write(self, row: int) -> list[float]:
        """Differentiate one field. Return its three `Projection.squares`, and its `force`."""
        space, fields = self._space, self._fields
        velocity, boundary = fields.inside(row), fields.on_boundary(row)

        def put(matrix: DiskMatrix, values: Array, part: int = 0) -> None:
            matrix.write(values.reshape(1, -1), row, part * values.size)

        weights = space.weights * velocity.any(axis=0)  # leave out solid bodies
        divergence = np.zeros_like(weights)
        steepness = 0.0
        for component, (slopes, diffusion) in enumerate(_slopes(space, velocity, boundary)):
            put(self.forces["diffusion"], diffusion, component)
            divergence += slopes[component]
            steepness += sum(slope**2 @ weights for slope in slopes)
            if finer := self._finer:
                put(self._values, finer.interpolate(velocity[component]), component)
                for direction, slope in enumerate(slopes, start=component * len(slopes)):
                    put(self.slopes, finer.interpolate(slope), direction)
            elif not isinstance(space, CellSpace):
                put(self.slopes, slopes, component)
        for name, force in _further_forces(space, fields, row).items():
            put(self.forces[name], force)
        if isinstance(space, CellSpace):
            values, jumps = np.split(space.on_faces(velocity, boundary), [len(velocity) + 1])
            put(self._values, values)
            put(self.slopes, jumps)
        if isinstance(space, MeshSpace):
            put(self.on_boundary, np.vstack(space.on_boundary(velocity, boundary)))
        crossing = space.crossing(velocity) if isinstance(space, GridSpace) else 0.0
        work = np.vdot(velocity * weights, fields.force.read_row(0)) if fields.force else 0.0
        return [float(divergence**2 @ weights), steepness, crossing, work]

    def linear_sums(self, columns: slice) -> list[Array]:
        """Multiply each mode with each force of each row: (mode, 1 + mode) for each force."""
        velocity = self._fields.velocity
        totals = [np.zeros((velocity.rows - 1, velocity.rows)) for _ in self.forces]
        for run in runs(columns, 2 * velocity.rows):
            tests = velocity.read(run)[1:]
            for total, forces in zip(totals, self.forces.values(), strict=True):
                total += tests @ forces.read(run).T
        return totals

    def advection_sums(self, points: slice) -> tuple[Array, Array]:
        """Sum the terms with the mean flow, (mode, 1 + mode) with C twice, and the pairs."""
        rows = self.slopes.rows
        dimensions, directions, count = self.slopes.shape
        mean = np.zeros((rows - 1, rows))
        total = no_pair_sums(rows - 1)
        for run in runs(points, rows * dimensions * (directions + 3), _VALUES_AT_ONCE):
            slopes = self.slopes.read(run, count).reshape(rows, dimensions, directions, -1)
            values = carriers = self._values.read(run, count)
            if isinstance(self._space, CellSpace):
                values, carriers = np.split(values, [dimensions], axis=1)
            else:
                values = values * self._weights[run]
            with_mean = np.einsum("dp,rcdp->rcp", carriers[0], slopes)
            with_mean += np.einsum("rdp,cdp->rcp", carriers, slopes[0])
            mean += values[1:].reshape(rows - 1, -1) @ with_mean.reshape(rows, -1).T
            if isinstance(self._space, MeshSpace):
                add_pair_sums(total, carriers[1:], values[1:], slopes[1:].swapaxes(1, 2), -1)
            else:
                add_pair_sums(total, values[1:], carriers[1:], slopes[1:], 1)
        return mean, total

    def boundary_sums(self, faces: slice) -> tuple[Array]:
        """Sum 2 ∮ (u_j·n) u_i·u_k for each pair i, k."""
        file = self.on_boundary
        total = no_pair_sums(file.rows - 1)
        for run in runs(faces, file.rows * file.shape[0]):
            values, flux = np.split(file.read(run, file.shape[1])[1:], [-1], axis=1)
            add_pair_sums(total, flux, values, values[:, None], 1)
        return (total,)
