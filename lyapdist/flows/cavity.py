"""The regularised lid-driven cavity: [-1, 1]², lid speed (1 − x²)², viscosity 2 / Re.

Legendre–Galerkin in the stream function (u = ψ_y, v = −ψ_x), with exact quadrature. Viscosity is
implicit (BDF3) and advection is extrapolated to third order. Even and odd parts are transformed
apart, on one quarter of the grid, which halves the matrix products.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from lyapdist.flows.clamped_basis import ClampedBasis, StokesSolver, legendre_values
from lyapdist.flows.solver import Patch
from lyapdist.kernels.flows import stresses

# The lid is carried by the fixed stream function (1 − x²)² (y + 1)² (y − 1) / 4.
_LID_X = [1.0, 0.0, -2.0, 0.0, 1.0]
_LID_Y = [-0.25, -0.25, 0.25, 0.25]
_PATCH_LINES = 16
_DISTURBANCE = 0.01  # its L² norm; that of the settled flow is about 0.4


class Cavity:
    """The cavity with `resolution`² basis functions. It starts at rest, or from that `below`."""

    def __init__(
        self, reynolds: float, resolution: int, time_step: float, seed: int = 0, below: Any = None
    ) -> None:
        self.viscosity = 2 / reynolds
        self.time_step = time_step
        self.basis = basis = ClampedBasis(resolution)
        quarter = -(-(3 * resolution + 10) // 4)
        self._nodes, self._weights = legendre.leggauss(2 * quarter)
        nodes = self._nodes[quarter:]
        weights = 2 * self._weights[quarter:, None]

        value, slope, curvature = (basis.values(nodes, order) for order in range(3))
        self._to_grid_x = np.stack([value, slope])[:, :, None].copy()
        self._to_grid_y = np.stack([slope, value])[:, None].swapaxes(3, 4).copy()
        # The load of advection is (u² − v², φ_xy) + (uv, φ_yy − φ_xx).
        tests_x, tests_y = np.stack([slope, value, -curvature]), np.stack([slope, curvature, value])
        self._from_grid_x = (weights * tests_x)[:, :, None].swapaxes(3, 4).copy()
        self._from_grid_y = (weights * tests_y)[:, None].copy()
        self._half_way = np.empty((2, 2, 2, quarter, basis.half))
        self._slopes = np.empty((2, 2, 2, quarter, quarter))
        self._stresses = np.zeros((2, 2, 2, quarter, quarter))
        self._half_back = np.empty((3, 2, 2, basis.half, quarter))
        self._loads = np.empty((3, 2, 2, basis.half, basis.half))

        lid_x, lid_y = basis.of_powers(_LID_X), basis.of_powers(_LID_Y)
        self._lid = np.outer(lid_x, lid_y)
        even = np.arange(basis.terms) % 2 == 0
        at_nodes = legendre_values(nodes, basis.terms)
        parts = lid_x, lid_y * even, lid_y * ~even
        with_slopes = [series for part in parts for series in (part, basis.derivative @ part)]
        self._lid_factors = np.stack([at_nodes @ series for series in with_slopes])
        biharmonic = self._laplacian(self._laplacian(self._lid))
        self._lid_load = -self.viscosity * basis.from_legendre(biharmonic)
        self._stokes = StokesSolver(basis, 11 / (6 * time_step), self.viscosity)

        self._psi = np.zeros_like(basis.laplacian)
        # The momentum and the advection of the last three steps; step s is in slot s % 3.
        self._history = np.zeros((2, 3, *self._psi.shape))
        self._steps = 0
        of_momentum = [3 / time_step, -1.5 / time_step, 1 / (3 * time_step)]
        newest_first = np.array([of_momentum, [3, -3, 1]])
        self._multistep = [newest_first[:, (slot - np.arange(3)) % 3].ravel() for slot in range(3)]
        if below is not None:  # with any Reynolds number, resolution and time step
            terms = min(basis.terms, below.basis.terms)
            series = np.zeros_like(self._lid)
            series[:terms, :terms] = below.basis.to_legendre(below._psi)[:terms, :terms]
            self._psi = basis.from_legendre(series)
        if seed:  # weak random eddies, from which a chaotic flow goes its own way
            noise = np.zeros_like(self._psi)
            noise[:, :, :2, :2] = np.random.default_rng(seed).standard_normal((2, 2, 2, 2))
            noise *= _DISTURBANCE / np.linalg.norm(noise)
            self._psi += noise / np.sqrt(basis.laplacian)

    def advance(self, steps: int) -> None:
        history = self._history.reshape(6, -1)
        for _ in range(steps):
            slot = self._steps % 3
            np.multiply(self.basis.laplacian, self._psi, out=self._history[0, slot])
            self._advection(self._psi, out=self._history[1, slot])
            if self._steps < 2:
                # Extrapolated Euler steps start the history without lowering the order.
                self._psi = 2 * self._euler(substeps=2) - self._euler(substeps=1)
            else:
                load = (self._multistep[slot] @ history).reshape(self._psi.shape)
                load += self._lid_load
                self._psi = self._stokes.solve(load)
            self._steps += 1

    def _euler(self, substeps: int) -> np.ndarray:
        rate = substeps / self.time_step
        stokes = StokesSolver(self.basis, rate, self.viscosity)
        psi = self._psi
        for _ in range(substeps):
            advection = self._advection(psi, out=np.empty_like(psi))
            psi = stokes.solve(rate * self.basis.laplacian * psi + advection + self._lid_load)
        return psi

    def _advection(self, psi: np.ndarray, out: np.ndarray) -> np.ndarray:
        np.matmul(self._to_grid_x, psi, out=self._half_way)
        np.matmul(self._half_way, self._to_grid_y, out=self._slopes)
        stresses(self._slopes, self._lid_factors, self._stresses)
        np.matmul(self._from_grid_x[0], self._stresses[0], out=self._half_back[0])
        np.matmul(self._from_grid_x[1:], self._stresses[1], out=self._half_back[1:])
        np.matmul(self._half_back, self._from_grid_y, out=self._loads)
        np.add(self._loads[0], self._loads[1], out=out)
        out += self._loads[2]
        return out

    def state(self) -> dict[str, np.ndarray]:
        return {"psi": self._psi, "history": self._history, "steps": np.array(self._steps)}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._psi, self._history = state["psi"].copy(), state["history"].copy()
        self._steps = int(state["steps"])

    def coordinates(self) -> np.ndarray:
        return (np.sqrt(self.basis.laplacian) * self._psi).ravel()

    def energy(self) -> float:
        return float(self._energy_spectrum().sum())

    def spectral_tail(self) -> float:
        spectrum = self._energy_spectrum()
        coarse = int(0.9 * self.basis.terms)
        fine = spectrum[coarse:].sum() + spectrum[:coarse, coarse:].sum()
        return float(np.sqrt(fine / spectrum.sum()))

    def velocity(self, coordinates: np.ndarray, *axes: np.ndarray) -> np.ndarray:
        series = self._velocity_series(self._series(coordinates) + self._lid)
        return self._on_grid(np.stack(series, axis=1), *axes)

    def patches(self, rows: np.ndarray, share: slice = slice(None)) -> Iterator[Patch]:
        psi = self._series(rows)
        psi[0] += self._lid
        series = (*self._velocity_series(psi), -self._laplacian(psi))
        for start in range(0, len(self._nodes), _PATCH_LINES)[share]:
            lines = slice(start, start + _PATCH_LINES)
            u, v, vorticity = (
                self._on_grid(field, self._nodes[lines], self._nodes).reshape(len(rows), -1)
                for field in series
            )
            weights = np.outer(self._weights[lines], self._weights).ravel()
            yield Patch(weights, (u, v), (vorticity,))

    def _series(self, coordinates: np.ndarray) -> np.ndarray:
        """(row, coordinate) -> the Legendre series of ψ without the lid, (row, term, term)."""
        psi = coordinates.reshape(-1, *self._psi.shape) / np.sqrt(self.basis.laplacian)
        return self.basis.to_legendre(psi)

    def _velocity_series(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return psi @ self.basis.derivative.T, -self.basis.derivative @ psi

    def _laplacian(self, series: np.ndarray) -> np.ndarray:
        second = self.basis.derivative @ self.basis.derivative
        return second @ series + series @ second.T

    def _on_grid(self, series: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        terms = self.basis.terms
        return legendre_values(x, terms) @ series @ legendre_values(y, terms).T

    def _energy_spectrum(self) -> np.ndarray:
        u, v = self._velocity_series(self.basis.to_legendre(self._psi) + self._lid)
        return (u**2 + v**2) / 2
