"""Flows that are known exactly."""

import numpy as np
import xarray as xr

OPTIONS = {"modes": 4, "viscosity": 1e-3, "periodic": {"x": 2 * np.pi, "y": 2 * np.pi}}


def waves(times, shape=(12, 14), numbers=((1, 2, 1.0), (2, 1, 0.1))):
    """Waves without divergence, which the stream (1, 0.37) carries through a periodic square."""
    axes = {
        name: np.arange(size) * 2 * np.pi / size for name, size in zip("xy", shape, strict=True)
    }
    t, x, y = np.meshgrid(times, *axes.values(), indexing="ij")
    parts = [(a, b, size * np.sin(a * (x - t) + b * (y - 0.37 * t) + a)) for a, b, size in numbers]
    u, v = 1 - sum(b * wave for _, b, wave in parts), 0.37 + sum(a * wave for a, _, wave in parts)
    dimensions = ("time", "x", "y")
    return xr.Dataset({"u": (dimensions, u), "v": (dimensions, v)}, {"time": times, **axes})


def distance(model, truth):
    """The relative error of C, L and Q together, each at the data's size."""
    radius = np.sqrt(truth.pod_eigenvalues.sum())
    found, wanted = (
        np.concatenate([one.to_arrays()[key].ravel() * radius**i for i, key in enumerate("CLQ")])
        for one in (model, truth)
    )
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def assert_same_model(model, truth, tolerance=1e-9):
    np.testing.assert_allclose(model.times, truth.times, atol=1e-7)
    assert distance(model, truth) < tolerance, distance(model, truth)
