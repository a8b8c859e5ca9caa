"""Three-dimensional Kolmogorov flow: a periodic box of side 2π, force 0.2 sin(y) along x.

Pseudo-spectral in rotational form, dealiased by the 2/3 rule. Viscosity, 1 / Re, is integrated
exactly and the rest by fourth-order Runge–Kutta. The inner product is the mean over the volume.

The Fourier series is written in the real functions cas(kx) = cos(kx) + sin(kx), k = −K ... K, whose
derivative is k cas(−kx). A transform is then three small real matrix products that skip the
dealiased third, which beats an FFT on these grids. They run in single precision.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from lyapdist.flows.solver import Patch
from lyapdist.kernels.flows import cross, solenoidal, with_curl
from lyapdist.projection.homogeneous import Lattice

FORCE = 0.2
_START_WAVENUMBER = 3  # the random start holds the waves up to this one


class _Transform:
    """Applies a (new, old) matrix along each axis of `fields` arrays, (field, old, old, old).

    Each result overwrites the last: fresh arrays of this size would double the cost.
    """

    def __init__(self, fields: int, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
        old = x.shape[1]
        self._x = x
        self._y = y
        self._z = z.T.copy()
        self._along_z = np.empty((fields, old, old, len(z)), x.dtype)
        self._along_y = np.empty((fields, old, len(y), len(z)), x.dtype)
        self._along_x = np.empty((fields, len(x), len(y), len(z)), x.dtype)

    def __call__(self, series: np.ndarray) -> np.ndarray:
        fields, old = self._along_z.shape[:2]
        lines = series.reshape(fields, old * old, old)
        np.matmul(lines, self._z, out=self._along_z.reshape(fields, old * old, -1))
        np.matmul(self._y, self._along_z, out=self._along_y)
        planes = self._along_y.reshape(fields, old, -1)
        np.matmul(self._x, planes, out=self._along_x.reshape(fields, len(self._x), -1))
        return self._along_x


class Kolmogorov:
    """The flow on `resolution`³ points. The state is the velocity's series, (3, k, k, k).

    The laminar profile is stable to small disturbances, so the start is a large random one.
    """

    def __init__(self, reynolds: float, resolution: int, time_step: float, seed: int = 0) -> None:
        self.viscosity = 1 / reynolds
        self.time_step = time_step
        top = (resolution - 1) // 3
        self._k = np.arange(-top, top + 1)
        waves = np.abs(np.meshgrid(self._k, self._k, self._k, indexing="ij"))
        k2 = np.sum(waves**2, axis=0)
        self._inverse_k2 = 1 / np.maximum(k2, 1)
        self._fine = waves.max(axis=0) > 0.9 * top
        self._half_step = np.exp(-self.viscosity * k2 * time_step / 2)

        self._grid = 2 * np.pi * np.arange(resolution) / resolution
        self._on_grid = self._functions(self._grid).astype(np.float32)
        self._to_grid = _Transform(6, *3 * [self._on_grid])
        self._from_grid = _Transform(3, *3 * [np.ascontiguousarray(self._on_grid.T / resolution)])
        self._fields = np.empty((6, *k2.shape), np.float32)
        self._product = np.empty((3, resolution, resolution, resolution), np.float32)
        self._force = np.zeros(len(self._k))  # along y, as sin(y) = (cas(y) − cas(−y)) / 2
        self._force[[top - 1, top + 1]] = -FORCE / 2, FORCE / 2

        large = waves.max(axis=0) <= _START_WAVENUMBER
        noise = np.zeros((3, *k2.shape))
        noise[:, large] = np.random.default_rng(seed).standard_normal((3, large.sum()))
        start = solenoidal(noise * self._inverse_k2, self._inverse_k2)
        self._u = start / np.linalg.norm(start)

    def advance(self, steps: int) -> None:
        dt = self.time_step
        half = self._half_step
        sixth = dt / 6 * half
        for _ in range(steps):
            # Each stage is added to the sum as soon as it is known, to keep few arrays alive.
            rate = half * self._tendency(self._u)
            carried = half * self._u
            self._u = half * carried + sixth * rate
            for _ in range(2):
                rate = self._tendency(carried + dt / 2 * rate)
                self._u += 2 * sixth * rate
            self._u += dt / 6 * self._tendency(half * (carried + dt * rate))

    def _tendency(self, u: np.ndarray) -> np.ndarray:
        with_curl(u, self._fields)
        cross(self._to_grid(self._fields).reshape(6, -1), self._product.reshape(3, -1))
        tendency = solenoidal(self._from_grid(self._product), self._inverse_k2)
        top = len(self._k) // 2
        tendency[0, top, :, top] += self._force
        return tendency

    def state(self) -> dict[str, np.ndarray]:
        return {"u": self._u}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._u = state["u"].copy()

    def coordinates(self) -> np.ndarray:
        return self._u.flatten()

    def lattice(self) -> Lattice:
        waves = len(self._k)
        to_points = self._functions(2 * np.pi * np.arange(waves) / waves) / np.sqrt(waves)
        return Lattice(self._u.shape, {"x": 1, "z": 3}, shifts=len(self._grid), to_points=to_points)

    def energy(self) -> float:
        return float(np.sum(self._u**2) / 2)

    def spectral_tail(self) -> float:
        return float(np.sqrt(np.sum(self._u[:, self._fine] ** 2) / (2 * self.energy())))

    def velocity(self, coordinates: np.ndarray, *axes: np.ndarray) -> np.ndarray:
        to_grid = _Transform(3, *map(self._functions, axes))
        return np.stack([to_grid(flow).copy() for flow in np.atleast_2d(coordinates)])

    def patches(self, rows: np.ndarray, share: slice = slice(None)) -> Iterator[Patch]:
        series = np.empty((len(rows), *self._fields.shape), np.float32)
        for row, fields in zip(rows, series, strict=True):
            with_curl(row.reshape(self._u.shape), fields)
        points = len(self._grid)
        weights = np.full(points**2, 1 / points**3, np.float32)
        thrust = FORCE * np.repeat(np.sin(self._grid), points) / points**3
        for at_x in self._on_grid[share]:
            plane = np.einsum("a,rfabc->rfbc", at_x, series)
            on_grid = self._on_grid @ plane @ self._on_grid.T
            u, v, w, curl_x, curl_y, curl_z = on_grid.reshape(len(rows), 6, -1).swapaxes(0, 1)
            yield Patch(weights, (u, v, w), (curl_z, curl_x, curl_y), thrust=thrust)

    def _functions(self, points: np.ndarray) -> np.ndarray:
        """cas(kx): (point, k)."""
        phase = np.outer(points, self._k)
        return np.cos(phase) + np.sin(phase)
