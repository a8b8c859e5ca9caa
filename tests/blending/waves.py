"""A family of travelling waves, whose shape, size and frequency are known at every Re."""

from dataclasses import replace

import numpy as np

import lyapdist as ld

X, Y = np.linspace(0, 10, 40), np.linspace(-2, 2, 9)
WEIGHTS = np.full((40, 9), 1 / 360)
TIMES = 0.2 * np.arange(400)
# For complex amplitudes z and w: dw/dt = z² / 10 and dz/dt = −conj(z) w / 10.
HARMONIC = np.zeros((4, 4, 4))
HARMONIC[2:, :2, :2] = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]]) / 10
HARMONIC[:2, :2, 2:] = -HARMONIC[2:, :2, :2].transpose(1, 2, 0)


def frequency(reynolds):
    return 1.4 - 40 / reynolds


def energy(reynolds):
    """Of the first pair. The second has a tenth of it."""
    return 2 - 80 / reynolds


def wave(reynolds, shortening=0.0):
    x, y = np.meshgrid(X, Y, indexing="ij")
    phase = (2 + shortening - 10 / reynolds) * x
    shapes = [one(k * phase) * np.exp(-(y**2)) for k in (1, 2) for one in (np.cos, np.sin)]
    fields = np.stack([shapes, np.multiply(shapes, y)], axis=1).reshape(4, -1)
    values, vectors = np.linalg.eigh(fields @ fields.T / 360)
    modes = (vectors / np.sqrt(values) @ vectors.T @ fields).reshape(4, 2, *x.shape)
    angle = frequency(reynolds) * TIMES
    sizes = np.sqrt(2 * energy(reynolds) * np.array([1, 1, 0.1, 0.1]))
    data = sizes * np.column_stack([one(k * angle) for k in (1, 2) for one in (np.cos, np.sin)])
    linear = np.kron(np.diag([1.0, 2.0]), frequency(reynolds) * np.array([[0, -1], [1, 0]]))
    linear += np.diag(np.repeat([sizes[2], -(sizes[0] ** 2) / sizes[2]], 2)) / 10  # Q's transfer
    return ld.FlowModel(
        ld.GalerkinSystem(np.zeros(4), linear, HARMONIC),
        pod_eigenvalues=sizes**2 / 2,
        coefficients=data,
        times=TIMES,
        reynolds=reynolds,
        spatial_modes=modes,
        mean_flow=np.stack([1 + 30 / reynolds * y**2, 0 * y]),
        spatial_weights=WEIGHTS,
        metadata={"grid": {"x": X.tolist(), "y": Y.tolist()}},
    )


def with_signs(model, signs):
    signs = np.array(signs, float)
    return replace(
        model,
        system=model.system.reduce(np.diag(signs)),
        coefficients=model.coefficients * signs,
        spatial_modes=model.spatial_modes * signs[:, None, None, None],
    )
