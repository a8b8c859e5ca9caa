"""Plane Couette flow: walls at y = ±1 move at ±1 along x, in a periodic box of 2π × 2 × 1.5π.

A Galerkin method for the departure from the laminar flow u = y, Fourier in x and z and Legendre
in y. Its functions have no divergence and are orthonormal in the mean over the volume. For each
wave, the poloidal ones carry the wall-normal velocity and the toroidal ones the wall-normal
vorticity. There is no mean pressure gradient along x, and no mean flow along z.

Viscosity, 1 / Re, is implicit and u × ω explicit, to third order (SBDF3). The product is dealiased,
and its transforms are small matrix products in single precision, which beat FFTs on these grids.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, linalg

from lyapdist.flows.clamped_basis import ClampedBasis, legendre_values
from lyapdist.flows.solver import Patch
from lyapdist.kernels.flows import cross
from lyapdist.projection.homogeneous import Lattice

LENGTH, WIDTH = 2 * np.pi, 1.5 * np.pi
# For orders 1 to 3, the weights of the new state, of earlier states, and of earlier products.
SBDF = (
    (1.0, (1.0,), (1.0,)),
    (3 / 2, (2.0, -1 / 2), (2.0, -1.0)),
    (11 / 6, (3.0, -3 / 2, 1 / 3), (3.0, -3.0, 1.0)),
)
_START_WAVES = 2
_START_FUNCTIONS = 2
_START_SIZE = 0.3
_LAMINAR_ENERGY = 1e-7  # of what varies along x. The quietest phases of turbulence keep 1e-4.


def _along_y(matrix: np.ndarray, series: np.ndarray) -> np.ndarray:
    """A real (new, old) matrix times a complex (old, kx, kz) array."""
    parts = series.reshape(len(series), -1).view(series.real.dtype)
    return (matrix @ parts).view(series.dtype).reshape(len(matrix), *series.shape[1:])


class Couette:
    """The flow on `resolution`² points in x and z, with polynomials of degree `resolution` + 3.

    The state is complex, (function, kx, kz): the poloidal functions, then the toroidal ones, for
    kx in the order of an FFT and kz ≥ 0. The laminar flow is stable to small disturbances, so the
    start is a large random one.
    """

    def __init__(self, reynolds: float, resolution: int, time_step: float, seed: int = 0) -> None:
        self.viscosity = 1 / reynolds
        self.time_step = time_step
        self._resolution = resolution
        self._top = (resolution - 1) // 3
        self._waves = 2 * self._top + 1
        self.kx = 2 * np.pi / LENGTH * fft.fftfreq(self._waves, 1 / self._waves)
        self.kz = 2 * np.pi / WIDTH * np.arange(self._top + 1)
        self._make_functions()
        self._make_transforms()
        self._implicit = [self._implicit_solver(new / time_step) for new, _, _ in SBDF]
        self._states = [self._random_flow(_START_SIZE, seed)]  # the latest first
        self._products: list[np.ndarray] = []

    def _make_functions(self) -> None:
        """Each function's Legendre series, its direction in the plane xz, and its viscous decay."""
        clamped = ClampedBasis(self._resolution)
        self._derivative = clamped.derivative
        self._poloidal = np.hstack(list(clamped.series))
        self._poloidal_slopes = clamped.derivative @ self._poloidal
        free = linalg.null_space(legendre_values(np.array([-1.0, 1.0]), clamped.terms))
        _, slopes, axes = linalg.svd(clamped.derivative @ free)
        toroidal = free @ axes[::-1].T
        # Checkpoints hold coefficients, so the signs must not depend on the LAPACK build.
        wall_slopes = legendre_values(np.ones(1), clamped.terms) @ clamped.derivative @ toroidal
        self._toroidal = toroidal * np.sign(wall_slopes)

        kx, kz = np.meshgrid(self.kx, self.kz, indexing="ij")
        k = np.hypot(kx, kz)
        along = 1j * np.stack([kx, kz]) / np.where(k > 0, k, 1)
        along[:, 0, 0] = 0, 1
        self._k, self._along = k.astype(np.float32), along.astype(np.complex64)
        self._gradient = (1j * np.stack([kx, kz])).astype(np.complex64)
        squared_slopes = np.concatenate([clamped.eigenvalues.ravel(), slopes[::-1] ** 2])
        self._laplacian = squared_slopes[:, None, None] + k**2
        self._normalise = self._laplacian[: self._resolution] ** -0.5
        # Viscosity is diagonal, but for this term of low rank among the poloidal functions.
        self._boundary = linalg.block_diag(*clamped.boundary)

    def _make_transforms(self) -> None:
        points = self._resolution
        terms = len(self._derivative)
        self._y, weights = legendre.leggauss((3 * terms - 1) // 2)
        self._y_weights = weights / 2
        grid = np.arange(points) / points
        x, y, z = self._functions(LENGTH * grid, self._y, WIDTH * grid)
        self._to_grid = x.astype(np.complex64), y.astype(np.float32), z.astype(np.float32)
        halved = np.where(np.arange(len(z)) < 2, 1, 0.5)
        self._from_grid = (
            (x.conj().T / points).astype(np.complex64, order="C"),
            (y.T * self._y_weights).astype(np.float32, order="C"),
            (z.T * halved / points).astype(np.float32, order="C"),
        )
        # Each result overwrites the last: fresh arrays of this size would double the cost.
        self._lines = np.empty((6, terms, points, len(self.kz)), np.complex64)
        self._planes = np.empty((6, terms * points, points), np.float32)
        self._fields = np.empty((6, len(self._y), points**2), np.float32)
        self._product = np.empty((3, len(self._y), points**2), np.float32)
        self._laminar = self._from_grid[1] @ self._y

    def _functions(self, *axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The series' functions at points: (x, kx), (y, term), and (kz's two parts, z)."""
        x, y, z = axes
        phase = np.outer(self.kz, z)
        with_conjugate = np.where(self.kz > 0, 2, 1)[:, None, None]
        parts = with_conjugate * np.stack([np.cos(phase), -np.sin(phase)], axis=1)
        polynomials = np.sqrt(2) * legendre_values(y, len(self._derivative))
        return np.exp(1j * np.outer(x, self.kx)), polynomials, parts.reshape(-1, len(z))

    def _implicit_solver(self, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal's inverse, and Woodbury's correction (rank, poloidal function, kx, kz)."""
        inverse = 1 / (rate + self.viscosity * self._laplacian)
        columns = np.einsum("jr,jxz->xzjr", self._boundary, self._normalise)
        solved = np.einsum("jxz,xzjr->xzjr", inverse[: self._resolution], columns)
        capacitance = np.eye(columns.shape[-1]) / self.viscosity + columns.swapaxes(2, 3) @ solved
        return inverse, (solved @ np.linalg.inv(capacitance)).transpose(3, 2, 0, 1).copy()

    def _random_flow(self, size: float, seed: int | Sequence[int]) -> np.ndarray:
        """A state of large eddies, with the rms velocity `size`."""
        noise = np.random.default_rng(seed).standard_normal(self.lattice().shape)
        state = self._from_coordinates(noise)
        smoothest = np.sort(self._laplacian[:, 0, 0])[2 * _START_FUNCTIONS]
        state[self._laplacian[:, 0, 0] > smoothest] = 0
        state[:, _START_WAVES + 1 : -_START_WAVES] = state[:, :, _START_WAVES + 1 :] = 0
        state[:, 0, 0] = 0
        return state * size / np.sqrt(self._squares(state).sum())

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self._products = [self._advection(self._states[0]), *self._products[:2]]
            order = len(self._products)
            _, of_states, of_products = SBDF[order - 1]
            load = np.zeros_like(self._states[0])
            for past in range(order):
                load += of_states[past] / self.time_step * self._states[past]
                load += of_products[past] * self._products[past]
            inverse, correction = self._implicit[order - 1]
            load *= inverse
            poloidal = load[: self._resolution]
            reactions = _along_y(self._boundary.T, self._normalise * poloidal)
            for reaction, response in zip(reactions, correction, strict=True):
                poloidal -= reaction * response
            self._states = [load, *self._states[:2]]

    def _series(self, state: np.ndarray, with_laminar: bool = True) -> np.ndarray:
        """The velocity and the vorticity: (6, term, kx, kz)."""
        poloidal = self._normalise * state[: self._resolution]
        along = _along_y(self._poloidal_slopes, poloidal).astype(np.complex64)
        across = _along_y(self._toroidal, state[self._resolution :]).astype(np.complex64)
        (ex, ez), (dx, dz) = self._along, self._gradient
        series = np.empty((6, *along.shape), np.complex64)
        u, v, w = series[:3]
        u[:] = ex * along + ez * across
        v[:] = self._k * _along_y(self._poloidal, poloidal)
        w[:] = ez * along - ex * across
        if with_laminar:
            u[:, 0, 0] += self._laminar
        dy = self._derivative.astype(np.float32)
        series[3] = _along_y(dy, w) - dz * v
        series[4] = dz * u - dx * w
        series[5] = dx * v - _along_y(dy, u)
        return series

    def _advection(self, state: np.ndarray) -> np.ndarray:
        """u × ω, projected on the functions."""
        lines = self._lines
        planes = self._planes
        terms = len(self._derivative)
        x, y, z = self._to_grid
        np.matmul(x, self._series(state), out=lines)
        np.matmul(lines.view(np.float32).reshape(6, -1, len(z)), z, out=planes)
        np.matmul(y, planes.reshape(6, terms, -1), out=self._fields)
        cross(self._fields.reshape(6, -1), self._product.reshape(3, -1))

        x, y, z = self._from_grid
        np.matmul(y, self._product, out=planes[:3].reshape(3, terms, -1))
        np.matmul(planes[:3], z, out=lines[:3].view(np.float32).reshape(3, -1, z.shape[1]))
        fx, fy, fz = x @ lines[:3]
        ex, ez = self._along.conj()
        poloidal = _along_y(self._poloidal_slopes.T, (ex * fx + ez * fz).astype(complex))
        poloidal += _along_y(self._poloidal.T, (self._k * fy).astype(complex))
        toroidal = _along_y(self._toroidal.T, (ez * fx - ex * fz).astype(complex))
        return np.concatenate([self._normalise * poloidal, toroidal])

    def state(self) -> dict[str, np.ndarray]:
        return {"states": np.array(self._states), "products": np.array(self._products)}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._states, self._products = list(state["states"]), list(state["products"])

    def lattice(self) -> Lattice:
        shape = len(self._laplacian), self._waves, self._waves
        return Lattice(shape, {"x": 1, "z": 2}, shifts=self._resolution)

    def coordinates(self) -> np.ndarray:
        """Each function's amplitude at evenly spaced x and z, as many as there are waves."""
        return fft.irfft2(self._states[0], (self._waves, self._waves)).ravel() * self._waves

    def _from_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        return fft.rfft2(coordinates.reshape(self.lattice().shape).astype(float)) / self._waves

    def _squares(self, series: np.ndarray) -> np.ndarray:
        """Each entry's share of the mean square, with that of its conjugate."""
        return np.abs(series) ** 2 * np.where(self.kz > 0, 2, 1)

    def energy(self) -> float:
        return float(self._squares(self._series(self._states[0])[:3]).sum() / 2)

    def is_laminar(self) -> bool:
        """Any disturbance that does not vary along x decays."""
        return bool(self._squares(self._states[0][:, 1:]).sum() / 2 < _LAMINAR_ENERGY)

    def restart(self, coordinates: np.ndarray, disturbance: float, seed: Sequence[int]) -> None:
        self._states = [self._from_coordinates(coordinates) + self._random_flow(disturbance, seed)]
        self._products = []

    def spectral_tail(self) -> float:
        squares = self._squares(self._series(self._states[0])[:3]).sum(axis=0)
        scales = (np.arange(len(squares)), np.abs(self.kx), self.kz)
        shares = np.meshgrid(*(scale / scale.max() for scale in scales), indexing="ij")
        return float(np.sqrt(squares[np.max(shares, axis=0) > 0.9].sum() / squares.sum()))

    def velocity(self, coordinates: np.ndarray, *axes: np.ndarray) -> np.ndarray:
        x, y, z = self._functions(*axes)
        flows = []
        for flow in np.atleast_2d(coordinates):
            planes = (x @ self._series(self._from_coordinates(flow))[:3]).view(float) @ z
            flows.append(y @ planes.swapaxes(1, 2))
        return np.stack(flows)

    def patches(self, rows: np.ndarray, share: slice = slice(None)) -> Iterator[Patch]:
        x, y, z = self._to_grid
        states = map(self._from_coordinates, rows)
        series = np.stack([self._series(state, row == 0) for row, state in enumerate(states)])
        points = self._resolution**2
        for at_y, weight in zip(y[share], self._y_weights[share], strict=True):
            on_grid = (x @ np.einsum("t,rftxz->rfxz", at_y, series)).view(np.float32) @ z
            u, v, w, curl_x, curl_y, curl_z = on_grid.reshape(len(rows), 6, -1).swapaxes(0, 1)
            weights = np.full(points, weight / points, np.float32)
            yield Patch(weights, (u, v, w), (curl_z, curl_x, curl_y))
