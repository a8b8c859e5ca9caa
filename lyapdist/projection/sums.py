"""Galerkin projection of a mean flow and modes in any space, a run of points at a time.

Advection is taken in convective form. Unlike the rotational form it does not preserve energy by
construction, so on a grid its defect shows divergence, a lack of resolution and flux through the
boundary. On a mesh Q is integrated by parts, and only that flux is left.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.grid import GridSpace, Refinement, refinement_for
from lyapdist.projection.spaces.space import Bounded, Space, Volumes
from lyapdist.projection.stages import Progress

RUN_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Fields:
    """The mean and then the modes, one in each row.

    The `boundary` values and the `pressure` are the same sums of snapshots as the velocity.
    """

    velocity: DiskMatrix
    boundary: DiskMatrix | None = None
    pressure: DiskMatrix | None = None

    def inside(self, row: int) -> Array:
        """(component, point)."""
        return self.velocity.read_row(row).reshape(self.velocity.shape[0], -1)

    def on_boundary(self, row: int) -> Array:
        """(component, face), with no faces if the source has no such values."""
        if self.boundary is None:
            return np.zeros((self.velocity.shape[0], 0))
        return self.boundary.read_row(row).reshape(self.boundary.shape)


@dataclass(frozen=True)
class Projection:
    """The terms of the equations. Those that add to C and L are (mode, 1 + mode).

    `diffusion` is for a viscosity of 1. `upwinding` is what linear upwinding would add on finite
    volumes. ∫ (∇·u)² and ∫ |∇u|² are given for the mean and each mode, (1 + mode,).
    """

    advection: GalerkinSystem
    diffusion: Array
    pressure: Array | None
    upwinding: Array | None
    divergence_squared: Array
    gradient_squared: Array


def project(fields: Fields, space: Space, progress: Progress) -> Projection:
    """What is derived from the fields is kept in files beside theirs."""
    rows = fields.velocity.rows
    dimensions = space.shape[0]
    count = len(space.weights)
    refinement = None
    if isinstance(space, GridSpace):
        refinement = refinement_for(space, (fields.inside(row) for row in range(rows)))
    is_pointwise = refinement is None and not isinstance(space, Volumes)

    derivatives = _differentiate(fields, space, progress)
    diffusion = np.zeros((rows, rows))
    advection = np.zeros((rows, rows, rows))
    divergence = np.zeros(rows)
    steepness = np.zeros(rows)
    for run in _runs(count, rows * dimensions * (dimensions + 2)):
        velocity = _read(fields.velocity, run, count)
        slopes = _read(derivatives, run, count).reshape(rows, dimensions, dimensions + 1, -1)
        gradient = slopes[:, :, :-1]
        weights = space.weights[run] * velocity.any(axis=(0, 1))  # leave out solid bodies
        diffusion += velocity.reshape(rows, -1) @ slopes[:, :, -1].reshape(rows, -1).T
        if is_pointwise:
            _add_advection(advection, velocity * weights, velocity, gradient)
        divergence += np.einsum("rccp->rp", gradient) ** 2 @ weights
        steepness += np.einsum("rcdp,rcdp->rp", gradient, gradient) @ weights
        progress("Projecting", run.stop / count)
    derivatives.path.unlink()

    upwinding = None
    if refinement is not None:
        advection = _on_finer_points(fields, space, refinement, progress)
    if isinstance(space, Volumes):
        advection, upwinding = _over_faces(fields, space, progress)
    if isinstance(space, Bounded):
        _by_parts(advection, fields, space)
    pressure = None
    if (pressures := fields.pressure) is not None:
        pressure = _tested(fields, lambda row: space.pressure_force(pressures.read_row(row)))
    system = system_from_terms(np.zeros((rows, rows)), -advection.transpose(1, 2, 0))
    return Projection(system, diffusion[1:], pressure, upwinding, divergence, steepness)


def _on_finer_points(
    fields: Fields, space: Space, refinement: Refinement, progress: Progress
) -> Array:
    """The advection [k, i, j], on points that integrate a product of three fields exactly."""
    rows = fields.velocity.rows
    dimensions = space.shape[0]
    count = len(refinement.weights)
    finer = _file_beside(fields, "finer", (dimensions, dimensions + 1, count))
    for row in range(rows):
        for component, values in enumerate(fields.inside(row)):
            gradient, _ = space.differentiate(values)
            parts = np.hstack([refinement.interpolate(one) for one in (*gradient, values)])
            finer.write(parts[None], row, component * parts.size)
        progress("Interpolating to finer points", (row + 1) / rows)
    advection = np.zeros((rows, rows, rows))
    for run in _runs(count, rows * dimensions * (dimensions + 1)):
        parts = _read(finer, run, count).reshape(rows, dimensions, dimensions + 1, -1)
        velocity = parts[:, :, -1]
        _add_advection(advection, velocity * refinement.weights[run], velocity, parts[:, :, :-1])
        progress("Projecting the advection", run.stop / count)
    finer.path.unlink()
    return advection


def _over_faces(fields: Fields, space: Volumes, progress: Progress) -> tuple[Array, Array]:
    """The advection [k, i, j], and what upwinding adds to C and L, (mode, 1 + mode)."""
    rows = fields.velocity.rows
    dimensions = fields.velocity.shape[0]
    # Only the first two modes decide, so that a model with more is the same.
    space.fit_boundary([fields.inside(row) for row in range(min(rows, 3))])
    flux = space.on_faces(fields.inside(0), fields.on_boundary(0))[dimensions].copy()
    factors = _file_beside(fields, "faces", (2 * dimensions + 1, len(flux)))
    for row in range(rows):
        on_faces = space.on_faces(fields.inside(row), fields.on_boundary(row))
        factors.write(on_faces.reshape(1, -1), row)
        progress("Interpolating to the faces", (row + 1) / rows)
    advection = np.zeros((rows, rows, rows))
    for run in _runs(len(flux), rows * factors.shape[0]):
        tests, fluxes, jumps = np.split(
            _read(factors, run, len(flux)), [dimensions, -dimensions], 1
        )
        _add_advection(advection, tests, fluxes, jumps[:, :, None])
        progress("Projecting the advection", run.stop / len(flux))
    factors.path.unlink()

    def gains(row: int) -> Array:
        return np.array([space.upwinding(flux, values) for values in fields.inside(row)])

    return advection, _tested(fields, gains)


def _tested(fields: Fields, force: Callable[[int], Array]) -> Array:
    """Each mode times the `force` (component, point) that each row exerts: (mode, 1 + mode)."""
    velocity = fields.velocity
    forces = _file_beside(fields, "forces", velocity.shape)
    for row in range(velocity.rows):
        forces.write(force(row).reshape(1, -1), row)
    runs = _runs(velocity.columns, 2 * velocity.rows)
    products = np.asarray(sum(velocity.read(run)[1:] @ forces.read(run).T for run in runs))
    forces.path.unlink()
    return products


def _by_parts(advection: Array, fields: Fields, space: Bounded) -> None:
    """Give the part of Q that is symmetric in u_i and u_k its exact value, ½ ∮ (u_j·n) u_i·u_k.

    The terms with the mean flow are left alone: it is far larger than the modes, and would magnify
    the small divergence.
    """
    rows = fields.velocity.rows
    faces = [space.on_boundary(fields.inside(row), fields.on_boundary(row)) for row in range(rows)]
    values, fluxes = map(np.array, zip(*faces, strict=True))
    flat = values.reshape(rows, -1)
    carried = [(values * flux).reshape(flat.shape) @ flat.T for flux in fluxes]
    by_parts = (advection - advection.swapaxes(0, 1) + np.stack(carried, axis=-1)) / 2
    advection[1:, :, 1:] = by_parts[1:, :, 1:]


def _file_beside(fields: Fields, name: str, shape: tuple[int, ...]) -> DiskMatrix:
    velocity = fields.velocity
    return replace(velocity, path=velocity.path.with_name(name), shape=shape).create()


def _runs(count: int, values: int) -> Iterator[slice]:
    """Runs of the `count` points, each of which has as many `values`."""
    length = max(POINTS_AT_ONCE // 2, RUN_BYTES // (8 * values))
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def _differentiate(fields: Fields, space: Space, progress: Progress) -> DiskMatrix:
    """For each field and component, the gradient's directions and then the diffusion."""
    rows = fields.velocity.rows
    dimensions = space.shape[0]
    shape = dimensions, dimensions + 1, len(space.weights)
    derivatives = _file_beside(fields, "derivatives", shape)
    for row in range(rows):
        boundary = fields.on_boundary(row)
        for component, values in enumerate(fields.inside(row)):
            parts = np.vstack(space.differentiate(values))
            if isinstance(space, Volumes):
                parts[-1] += space.diffusion_from(boundary[component])
            derivatives.write(parts.reshape(1, -1), row, component * parts.size)
        progress("Differentiating", (row + 1) / rows)
    return derivatives


def _read(matrix: DiskMatrix, run: slice, count: int) -> Array:
    """A run of the `count` points of all the scalar fields in each row: (row, field, point)."""
    starts = range(0, matrix.columns, count)
    return np.stack([matrix.read(slice(i + run.start, i + run.stop)) for i in starts], axis=1)


def _add_advection(total: Array, tests: Array, velocity: Array, gradient: Array) -> None:
    """total[k, i, j] += ∫ u_i · (u_j · ∇) u_k."""
    rows = len(total)
    for start in range(0, velocity.shape[-1], POINTS_AT_ONCE // 2):
        points = slice(start, start + POINTS_AT_ONCE // 2)
        test = tests[..., points].copy()
        carrier = velocity[..., points].reshape(rows, -1)
        for k in range(rows):
            strained = np.einsum("icp,cdp->idp", test, gradient[k, :, :, points])
            total[k] += strained.reshape(rows, -1) @ carrier.T


POINTS_AT_ONCE = 512  # so that the factors of a product stay in the cache


def system_from_terms(linear: np.ndarray, advection: np.ndarray) -> GalerkinSystem:
    """Split off the mean: `linear` is (1 + N)² and `advection` is (1 + N)³, test function first."""
    both_orders = advection + advection.swapaxes(1, 2)
    return GalerkinSystem(
        linear[1:, 0] + advection[1:, 0, 0],
        linear[1:, 1:] + both_orders[1:, 0, 1:],
        both_orders[1:, 1:, 1:] / 2,
    )
