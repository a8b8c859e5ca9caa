"""Galerkin projection of a mean flow and modes in any space, a run of points at a time.

Advection is taken in convective form. Unlike the rotational form it does not preserve energy by
construction, so on a grid its defect shows divergence, a lack of resolution and flux through the
boundary. On a mesh Q is integrated by parts, and only that flux is left.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.modes.projection import POINTS_AT_ONCE, system_from_terms
from lyapdist.flows.progress import Progress
from lyapdist.flows.spaces.space import Bounded, Space, Volumes
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.simulation.derivative import time_derivative

RUN_BYTES = 4 * 2**20
_FITTED_MODES = 10


@dataclass(frozen=True)
class Projection:
    """The system, and ∫ (∇·u)² and ∫ |∇u|² for the mean and each mode, (1 + mode,).

    `upwinding` (mode, 1 + mode) is what linear upwinding would add to C and L, on finite volumes.
    """

    system: GalerkinSystem
    divergence_squared: Array
    gradient_squared: Array
    upwinding: Array | None

    def with_upwinding(self, coefficients: Array, times: Array) -> tuple[GalerkinSystem, float]:
        """The system with the share of upwinding that the data's solver had, and that share.

        It is 0 unless it explains most of the misfit, lest it stand in for the modes left out.
        """
        system = self.system
        if self.upwinding is None:
            return system, 0.0
        constant = self.upwinding[:, 0]
        linear = self.upwinding[:, 1:]
        states, rates = time_derivative(coefficients, times)
        error = (rates - system.rhs(states))[:, :_FITTED_MODES]
        change = (constant + states @ linear.T)[:, :_FITTED_MODES]
        size = float(np.vdot(change, change))
        share = min(1.0, max(0.0, float(np.vdot(error, change)) / size)) if size else 0.0
        if not np.sum((error - share * change) ** 2) < np.sum(error**2) / 2:
            return system, 0.0
        constant = system.constant + share * constant
        linear = system.linear + share * linear
        return replace(system, constant=constant, linear=linear), share


def project(fields: DiskMatrix, space: Space, viscosity: float, progress: Progress) -> Projection:
    """`fields` holds the mean and then the modes. Their derivatives are kept in a file beside."""
    rows = fields.rows
    dimensions = space.shape[0]
    count = len(space.weights)
    derivatives = _differentiate(fields, space, progress)
    linear = np.zeros((rows, rows))
    advection = np.zeros((rows, rows, rows))
    divergence = np.zeros(rows)
    steepness = np.zeros(rows)
    for run in _runs(count, rows * dimensions * (dimensions + 2)):
        velocity = _read(fields, run, count)
        slopes = _read(derivatives, run, count)
        slopes = slopes.reshape(rows, dimensions, dimensions + 1, -1)
        gradient = slopes[:, :, :-1]
        diffusion = slopes[:, :, -1]
        weights = space.weights[run] * velocity.any(axis=(0, 1))  # leave out solid bodies
        linear += viscosity * velocity.reshape(rows, -1) @ diffusion.reshape(rows, -1).T
        if not isinstance(space, Volumes):
            _add_advection(advection, velocity * weights, velocity, gradient)
        divergence += np.einsum("rccp->rp", gradient) ** 2 @ weights
        steepness += np.einsum("rcdp,rcdp->rp", gradient, gradient) @ weights
        progress("Projecting", run.stop / count)
    derivatives.path.unlink()
    upwinding = None
    if isinstance(space, Volumes):
        advection, upwinding = _over_faces(fields, space, progress)
    if isinstance(space, Bounded):
        _by_parts(advection, fields, space)
    system = system_from_terms(linear, -advection.transpose(1, 2, 0))
    return Projection(system, divergence, steepness, upwinding)


def _over_faces(fields: DiskMatrix, space: Volumes, progress: Progress) -> tuple[Array, Array]:
    """The advection [k, i, j], and what upwinding adds to C and L, (mode, 1 + mode)."""
    rows = fields.rows
    (dimensions, count) = fields.shape
    # Only the first two modes decide, so that a model with more is the same.
    space.fit_boundary([_velocity(fields, row) for row in range(min(rows, 3))])
    flux = space.on_faces(_velocity(fields, 0))[dimensions].copy()
    shape = 2 * dimensions + 1, len(flux)
    factors = replace(fields, path=fields.path.with_name("faces"), shape=shape).create()
    gains = replace(fields, path=fields.path.with_name("upwinding")).create()
    for row in range(rows):
        velocity = _velocity(fields, row)
        factors.write(space.on_faces(velocity).reshape(1, -1), row)
        gains.write(np.hstack([space.upwinding(flux, values) for values in velocity])[None], row)
        progress("Interpolating to the faces", (row + 1) / rows)
    advection = np.zeros((rows, rows, rows))
    added = np.zeros((rows, rows))
    for run in _runs(len(flux), rows * shape[0]):
        tests, fluxes, jumps = np.split(
            _read(factors, run, len(flux)), [dimensions, -dimensions], 1
        )
        _add_advection(advection, tests, fluxes, jumps[:, :, None])
        progress("Projecting the advection", run.stop / len(flux))
    for run in _runs(dimensions * count, 2 * rows):
        added += fields.read(run) @ gains.read(run).T
    return advection, added[1:]


def _by_parts(advection: Array, fields: DiskMatrix, space: Bounded) -> None:
    """Give the part of Q that is symmetric in u_i and u_k its exact value, ½ ∮ (u_j·n) u_i·u_k.

    The terms with the mean flow are left alone: it is far larger than the modes, and would magnify
    the small divergence.
    """
    faces = [space.on_boundary(_velocity(fields, row)) for row in range(fields.rows)]
    values, fluxes = map(np.array, zip(*faces, strict=True))
    flat = values.reshape(fields.rows, -1)
    carried = [(values * flux).reshape(flat.shape) @ flat.T for flux in fluxes]
    by_parts = (advection - advection.swapaxes(0, 1) + np.stack(carried, axis=-1)) / 2
    advection[1:, :, 1:] = by_parts[1:, :, 1:]


def _velocity(fields: DiskMatrix, row: int) -> Array:
    return fields.read_row(row).reshape(fields.shape[0], -1)


def _runs(count: int, values: int) -> Iterator[slice]:
    """Runs of the `count` points, each of which has as many `values`."""
    length = max(POINTS_AT_ONCE // 2, RUN_BYTES // (8 * values))
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def _differentiate(fields: DiskMatrix, space: Space, progress: Progress) -> DiskMatrix:
    """For each field and component, the gradient's directions and then the diffusion."""
    dimensions = space.shape[0]
    count = len(space.weights)
    shape = dimensions, dimensions + 1, count
    derivatives = replace(fields, path=fields.path.with_name("derivatives"), shape=shape).create()
    for row in range(fields.rows):
        for component, values in enumerate(_velocity(fields, row)):
            parts = np.vstack(space.differentiate(values))
            derivatives.write(parts.reshape(1, -1), row, component * parts.size)
        progress("Differentiating", (row + 1) / fields.rows)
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
