from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pytest

from lyapdist import LyapdistError
from lyapdist.projection import disk_matrix, stages
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.pod import dmd, form_fields, pod
from lyapdist.projection.stages import Stages


@pytest.fixture
def on_disk(tmp_path):
    def write(values):
        matrix = DiskMatrix(tmp_path / "matrix", len(values), values.shape[1:], values.dtype)
        matrix.create().write(values)
        return matrix

    return write


def beside(matrix):
    return Stages(Path(mkdtemp(dir=matrix.path.parent)))


def pod_of(matrix, modes, weights=None):
    return pod(matrix, modes, beside(matrix), weights)


def modes_of(basis, matrix):
    return form_fields(basis, matrix, beside(matrix), "modes")[0].read()[1:]


def test_pod_in_blocks_matches_the_weighted_svd(on_disk, monkeypatch):
    monkeypatch.setattr(disk_matrix, "BLOCK_BYTES", 8 * 40 * 7)
    monkeypatch.setattr(stages, "TASK_OPERATIONS", 1)
    rng = np.random.default_rng(0)
    data, weights = 5 + rng.normal(size=(40, 4000)), rng.uniform(0.5, 2, 2000)
    matrix, root = on_disk(data), np.sqrt(np.tile(weights, 2))
    basis = pod_of(matrix, 6, weights)

    fluctuations = (data - data.mean(axis=0)) * root
    _, singular, right = np.linalg.svd(fluctuations, full_matrices=False)
    modes = modes_of(basis, matrix) * root
    np.testing.assert_allclose(basis.pod_eigenvalues, singular[:6] ** 2 / 40)
    np.testing.assert_allclose(np.abs(modes @ right[:6].T), np.eye(6), atol=1e-10)
    np.testing.assert_allclose(basis.coefficients, fluctuations @ modes.T, atol=1e-10)
    np.testing.assert_allclose(basis.tke, (fluctuations**2).sum(axis=1) / 2)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_rounding_error_gives_no_modes(on_disk, dtype):
    rng = np.random.default_rng(0)
    data = 100 + rng.normal(size=(50, 3)) @ rng.normal(size=(3, 200))
    assert len(pod_of(on_disk(data.astype(dtype)), 10).pod_eigenvalues) == 3
    with pytest.raises(LyapdistError, match="steady"):
        pod_of(on_disk(np.tile(data[0], (50, 1)).astype(dtype)), 10)


def test_dmd_finds_the_strongest_wave_where_pod_mixes_two(on_disk):
    rng, time = np.random.default_rng(1), np.arange(240)[:, None]
    shapes = rng.normal(size=(3, 2, 8))  # far from orthogonal
    waves = [
        size * (np.cos(2 * np.pi * time / period) * a + np.sin(2 * np.pi * time / period) * b)
        for size, period, (a, b) in zip((1, 3, 0.3), (8, 20, 30), shapes, strict=True)
    ]
    matrix = on_disk(sum(waves))
    proper = pod_of(matrix, 6)

    def outside(basis, count, vectors):
        modes = modes_of(basis, matrix)[:count]
        return np.linalg.norm(vectors - vectors @ modes.T @ modes)

    assert outside(dmd(proper, 2), 2, shapes[1]) < 1e-9 < 0.01 < outside(proper, 2, shapes[1])
    assert outside(dmd(proper, 4), 4, shapes[:2]) < 1e-9
    for count in (3, 6):
        basis = dmd(proper, count)
        modes = modes_of(basis, matrix)
        np.testing.assert_allclose(modes @ modes.T, np.eye(count), atol=1e-10)
        np.testing.assert_allclose(basis.coefficients, sum(waves) @ modes.T, atol=1e-9)
        assert (np.diff(basis.coefficients.var(axis=0)) <= 0).all()
