"""The spatially growing mixing layer: inflow U = 1 + tanh(2y) / 2, viscosity 1 / Re.

Fourier modes along the stream and sine modes between free-slip walls, dealiased by the 2/3 rule.
A fringe before the outlet restores the inflow, and weak noise near the inlet seeds the vortices.
Viscosity and the mean speed are integrated exactly, the rest by fourth-order Runge–Kutta. The
transforms run in single precision, whose rounding is far below the noise.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import fft

from lyapdist.flows.solver import Patch
from lyapdist.kernels.flows import forces

_MEAN_SPEED = 1.0
_NOISE_X = 4.0
_NOISE_TONES = 1024
_NOISE_BAND = 2.0  # angular frequency; the layer amplifies up to about this
_PATCH_LINES = 8


class MixingLayer:
    """The layer on a grid of `resolution` points along x. It starts as the inflow profile.

    The box is [0, length] × [−height/2, height/2], in units of the inflow's vorticity thickness.
    The state is the stream function (symmetry, sine, wavenumber) without the mean speed.
    """

    length = 100.0
    height = 24.0
    aspect = 5 / 16  # the points along y over those along x
    fringe_length = 20.0
    fringe_rate = 1.5
    # The rms cross-stream force. At a fifth of this, the layer can lock on to the fringe's echo.
    noise = 0.01

    def __init__(self, reynolds: float, resolution: int, time_step: float, seed: int = 0) -> None:
        self.viscosity = 1 / reynolds
        self.time_step = time_step
        nx, ny = resolution, 2 * round(resolution * self.aspect / 2)
        self.x = np.arange(nx) * self.length / nx
        self.y = ((np.arange(ny) + 0.5) / ny - 0.5) * self.height
        self._kx = 2 * np.pi / self.length * np.arange((nx + 2) // 3)
        sines = np.arange(1, 2 * ((2 * ny - 1) // 6) + 1).reshape(-1, 2).T
        self._ky = np.pi / self.height * sines
        self._k2 = self._kx**2 + self._ky[:, :, None] ** 2
        doubled = np.where(self._kx > 0, 2, 1)  # negative wavenumbers are not stored
        self._norm = np.sqrt(self.length * self.height / 2 * doubled * self._k2)
        linear = -self.viscosity * self._k2 - 1j * _MEAN_SPEED * self._kx
        self._half_step = np.exp(linear * time_step / 2)

        sine, slope = self._sines(self.y[: ny // 2])
        self._to_grid = np.stack([slope, sine, sine]).astype(np.float32)
        self._from_grid = (4 / ny * np.stack([slope, sine])).swapaxes(2, 3).astype(np.float32, "C")
        ones = np.ones_like(self._k2)
        self._to_fields = np.stack([ones, -1j * self._kx * ones, self._k2]).astype(np.complex64)
        self._to_tendency = np.stack([1 / self._k2, 1j * self._kx / self._k2]).astype(np.complex64)
        self._spectra = np.zeros((3, 2, ny // 2, nx // 2 + 1), np.complex64)
        self._forces = np.empty((2, 2, ny // 2, nx), np.float32)

        self._inflow = np.zeros(self._k2.shape, complex)
        profile = np.tanh(2 * self.y[: ny // 2]) / 2
        self._inflow[0, :, 0] = 4 / ny * profile @ slope[0] / self._ky[0] ** 2
        self._inflow_u = (slope[0] @ self._inflow[0, :, 0].real).astype(np.float32)
        into_fringe = np.clip(1 - (self.length - self.x) / self.fringe_length, 0, 1)
        self._damping = (self.fringe_rate * np.sin(np.pi * into_fringe) ** 2).astype(np.float32)

        # The noise is a sum of tones, so that it depends on neither the step nor a restart.
        tones = np.random.default_rng(seed).random((2, _NOISE_TONES))
        self._frequencies = _NOISE_BAND * (np.arange(_NOISE_TONES) + tones[0]) / _NOISE_TONES
        self._phases = 2 * np.pi * tones[1]
        along = fft.rfft(np.exp(-((self.x - _NOISE_X) ** 2)), norm="forward")[: len(self._kx)]
        across = 4 / ny * np.exp(-(self.y[: ny // 2] ** 2)) @ sine[0]
        self._noise = (self._to_tendency[1, 0] * np.outer(across, along)).astype(np.complex64)

        self._psi = self._inflow.copy()
        self._steps = 0

    def advance(self, steps: int) -> None:
        dt = self.time_step
        half = self._half_step
        for _ in range(steps):
            time, carried = self._steps * dt, half * self._psi
            first = half * self._tendency(self._psi, time)
            second = self._tendency(carried + dt / 2 * first, time + dt / 2)
            third = self._tendency(carried + dt / 2 * second, time + dt / 2)
            fourth = self._tendency(half * (carried + dt * third), time + dt)
            self._psi = half * (carried + dt / 6 * (first + 2 * (second + third))) + dt / 6 * fourth
            self._steps += 1

    def _tendency(self, psi: np.ndarray, time: float) -> np.ndarray:
        kept = 2 * len(self._kx)  # real and imaginary parts lie side by side in the real products
        series = (self._to_fields * psi.astype(np.complex64)).view(np.float32)
        np.matmul(self._to_grid, series, out=self._spectra.view(np.float32)[..., :kept])
        fields = fft.irfft(self._spectra, len(self.x), norm="forward")
        forces(fields, self._damping, self._inflow_u, self._forces)
        spectra = fft.rfft(self._forces, norm="forward").view(np.float32)[..., :kept]
        curl = (self._from_grid @ spectra).view(np.complex64)
        curl *= self._to_tendency
        tendency = curl[0] + curl[1]
        signal = np.cos(self._frequencies * time + self._phases).sum() * np.sqrt(2 / _NOISE_TONES)
        tendency[0] += float(self.noise * signal) * self._noise
        return tendency

    def state(self) -> dict[str, np.ndarray]:
        return {"psi": self._psi, "steps": np.array(self._steps)}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._psi = state["psi"].copy()
        self._steps = int(state["steps"])

    def coordinates(self) -> np.ndarray:
        return (self._norm * (self._psi - self._inflow)).ravel().view(float)

    def energy(self) -> float:
        """The kinetic energy of the departure from the inflow profile."""
        return float(np.sum(self.coordinates() ** 2) / 2)

    def spectral_tail(self) -> float:
        fine = (self._kx > 0.9 * self._kx.max()) | (self._ky > 0.9 * self._ky.max())[:, :, None]
        spectrum = np.abs(self._norm * self._psi) ** 2
        return float(np.sqrt(spectrum[fine].sum() / max(2 * self.energy(), 1e-300)))

    def velocity(self, coordinates: np.ndarray, *axes: np.ndarray) -> np.ndarray:
        x, y = axes
        psi = self._series(coordinates) + self._inflow
        waves = np.exp(1j * np.outer(self._kx, x)) * np.where(self._kx > 0, 2, 1)[:, None]
        sine, slope = self._sines(y)
        u = ((slope @ psi).sum(axis=1) @ waves).real + _MEAN_SPEED
        v = ((sine @ psi).sum(axis=1) * -1j * self._kx @ waves).real
        return np.stack([u, v], axis=1).swapaxes(2, 3)

    def patches(self, rows: np.ndarray, share: slice = slice(None)) -> Iterator[Patch]:
        psi = self._series(rows)
        psi[0] += self._inflow
        nx = len(self.x)
        cell = self.length * self.height / self.x.size / self.y.size

        def across(functions: np.ndarray) -> np.ndarray:
            return (functions @ psi.view(float)).sum(axis=1).view(complex)

        for start in range(0, len(self.y), _PATCH_LINES)[share]:
            y = self.y[start : start + _PATCH_LINES]
            sine, slope = self._sines(y)
            stream = across(sine)
            vorticity = self._kx**2 * stream + across(sine * self._ky[:, None] ** 2)
            u, v, vorticity = (
                fft.irfft(spectrum, nx, norm="forward").reshape(len(rows), -1)
                for spectrum in (across(slope), -1j * self._kx * stream, vorticity)
            )
            u[0] += _MEAN_SPEED
            inflow = _MEAN_SPEED + slope[0] @ self._inflow[0, :, 0].real
            damping = np.tile(self._damping.astype(float), len(y))
            thrust = cell * damping * np.repeat(inflow, nx)
            yield Patch(np.full(len(y) * nx, cell), (u, v), (vorticity,), damping, thrust)

    def _series(self, coordinates: np.ndarray) -> np.ndarray:
        """(row, coordinate) -> ψ without the inflow, (row, symmetry, sine, wavenumber)."""
        packed = np.ascontiguousarray(coordinates, float).view(complex)
        return packed.reshape(-1, *self._k2.shape) / self._norm

    def _sines(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sine modes and their slopes, each (symmetry, y, sine)."""
        phase = self._ky[:, None] * (y[:, None] + self.height / 2)
        return np.sin(phase), self._ky[:, None] * np.cos(phase)
