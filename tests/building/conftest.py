import numpy as np
import pytest
import xarray as xr


@pytest.fixture(scope="session")
def cells():
    """Twelve snapshots of four divergence-free cell patterns that stay inside a 1 × 2 box."""
    x = xr.DataArray(np.sin(np.linspace(0, np.pi / 2, 25)) / 4 + np.linspace(0, 0.75, 25), dims="x")
    y = xr.DataArray(np.linspace(0, 2, 30), dims="y")
    amplitudes = np.random.default_rng(0).normal(1, 1, (4, 12))
    u = v = 0
    for amplitude, (m, n) in zip(amplitudes, [(1, 1), (2, 1), (1, 2), (3, 2)], strict=True):
        a, kx, ky = xr.DataArray(amplitude, dims="time"), m * np.pi, n * np.pi / 2
        u = u + a * ky * np.sin(kx * x) * np.cos(ky * y)
        v = v - a * kx * np.cos(kx * x) * np.sin(ky * y)
    return xr.Dataset({"u": u, "v": v}, {"time": 0.5 * np.arange(12), "x": x, "y": y})
