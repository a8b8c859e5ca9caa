"""Averages over shifts, against the same work on every shifted copy."""

import itertools

import numpy as np
import pytest
import xarray as xr

import lyapdist as ld
from lyapdist.galerkin.audit import audit_model
from lyapdist.galerkin.symmetry import Symmetry

pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.errors.LyapdistWarning")
PERIODS = {"x": 3.0, "z": 2.5}


def channel(values):
    """From (time, 3, x, y, z), with uneven points along y."""
    count, _, nx, ny, nz = values.shape
    coordinates = {
        "time": 0.5 * np.arange(count),
        "x": PERIODS["x"] * np.arange(nx) / nx,
        "y": np.linspace(0, 1, ny) ** 1.5,
        "z": PERIODS["z"] * np.arange(nz) / nz,
    }
    parts = {name: (tuple(coordinates), values[:, index]) for index, name in enumerate("uvw")}
    return xr.Dataset(parts, coordinates)


def shifted(symmetry, states, steps):
    turned = states @ symmetry.axes * np.exp(1j * symmetry.angles @ steps)
    return (turned @ symmetry.axes.conj().T).real


def noise(count, seed=0):
    return 1 + np.random.default_rng(seed).standard_normal((count, 3, 6, 5, 5))


@pytest.fixture
def build(tmp_path):
    def model_of(snapshots, **options):
        options = {"viscosity": 0.01, "periodic": PERIODS, "modes": 30, "insist": True} | options
        return ld.model_from_snapshots(snapshots, cache_dir=tmp_path, **options)

    return model_of


@pytest.mark.parametrize(("axes", "count"), [("xz", 8), ("xz", 20), ("x", 12), ("z", 12)])
def test_the_pod_is_that_of_all_shifted_copies(build, axes, count):
    values = noise(count)
    shifts = itertools.product(range(6 if "x" in axes else 1), range(5 if "z" in axes else 1))
    copies = np.concatenate([np.roll(values, shift, (2, 4)) for shift in shifts])
    ours = build(channel(values), homogeneous=list(axes), spatial_modes=True)
    plain = build(channel(copies), spatial_modes=True)

    np.testing.assert_allclose(ours.pod_eigenvalues, plain.pod_eigenvalues, rtol=1e-10)
    np.testing.assert_allclose(ours.mean_flow, plain.mean_flow, atol=1e-12)
    np.testing.assert_allclose(ours.tke, plain.tke[:count], rtol=1e-10)
    n = np.flatnonzero(np.diff(plain.pod_eigenvalues) < -1e-6)[-1] + 1  # whole pairs
    fields = [ld.reconstruct(model, model.coefficients[:count, :n]) for model in (ours, plain)]
    np.testing.assert_allclose(*fields, atol=1e-8)
    growths = [np.linalg.svd(model.system.linear[:n, :n])[1] for model in (ours, plain)]
    np.testing.assert_allclose(*growths, rtol=1e-7)


def test_the_shift_angles_say_what_a_shift_does_to_coefficients_and_equations(build):
    values = noise(10)
    model = build(channel(values), homogeneous=["x", "z"], modes=60, spatial_modes=True)
    n = np.flatnonzero(np.diff(model.pod_eigenvalues) < -1e-9)[-1] + 1
    symmetry, states = Symmetry.of_modes(model.shift_angles[:n]), model.coefficients[:, :n]
    assert np.isclose(np.abs(model.shift_angles), np.pi).any()  # the grid's shortest wave
    moved = ld.reconstruct(model, shifted(symmetry, states, np.array([1, 2])))
    np.testing.assert_allclose(
        moved, np.roll(ld.reconstruct(model, states), (-1, -2), (2, 4)), atol=1e-12
    )
    system = model.system.truncate(n)
    assert symmetry.keeps(system.linear) and symmetry.keeps(system.quadratic)
    assert not symmetry.keeps(states.T @ states)


def test_a_long_record_gets_its_coefficients_from_the_modes_of_a_part(build):
    values = noise(40)
    model = build(channel(values), homogeneous="x", mode_snapshots=10, spatial_modes=True)
    assert model.coefficients.shape == (40, 30)
    # What the modes leave of the last snapshot is orthogonal to them.
    left = values[-1] - ld.reconstruct(model, model.coefficients[-1]).to_numpy()
    volumes = np.gradient(model.grid["y"]) * [0.5, 1, 1, 1, 0.5] * 0.5 * 0.5
    overlaps = np.einsum("mcxyz,cxyz,y->m", model.spatial_modes, left, volumes)
    np.testing.assert_allclose(overlaps, 0, atol=1e-12)
    energy = np.einsum("cxyz,y->", left**2, volumes) + np.sum(model.coefficients[-1] ** 2)
    assert model.tke[-1] == pytest.approx(energy / 2)


@pytest.mark.parametrize("name", ["model.npz", "model.mat", "model.nc"])
@pytest.mark.parametrize("axes", ["x", "xz"])
def test_a_file_keeps_the_symmetry(build, tmp_path, name, axes):
    model = build(channel(noise(10)), homogeneous=list(axes))
    ld.save_model(model, tmp_path / name)
    loaded = ld.load_model(tmp_path / name)
    np.testing.assert_array_equal(loaded.shift_angles, model.shift_angles)
    assert loaded.fingerprint == model.fingerprint
    assert audit_model(loaded).eigenvalue_mismatch < 0.03


def test_an_axis_that_is_not_periodic_and_even_is_refused(build, tmp_path):
    snapshots = channel(noise(8))
    with pytest.raises(ld.LyapdistError, match="y is not periodic"):
        build(snapshots, homogeneous=["x", "y"])
    with pytest.raises(ld.LyapdistError, match="along y are not evenly spaced"):
        build(snapshots, homogeneous=["y"], periodic={"y": 1.25})
    with pytest.raises(ld.LyapdistError, match="'r', which is no axis"):
        build(snapshots, homogeneous=["r"])
    with pytest.raises(ld.LyapdistError, match='need basis = "pod"'):
        build(snapshots, homogeneous=["x"], basis="dmd")
    for flow, axis in [("cavity", "x"), ("kolmogorov", "y"), ("couette", "y")]:
        with pytest.raises(ld.LyapdistError, match=f"'{axis}' is not one in the {flow} flow"):
            ld.build_model(flow=flow, reynolds=100, homogeneous=[axis], cache_dir=tmp_path)


def test_data_that_changes_along_an_axis_is_named(build):
    def complaints(values):
        model = build(channel(values), homogeneous=["x", "z"], modes=4)
        return [text for text in model.faults if "homogeneous" in text]

    wave = np.sin(2 * np.pi * np.arange(6) / 6)[:, None, None]
    assert not complaints(noise(100)) and not complaints(noise(5))
    (of_mean,), (of_energy,) = (
        complaints(noise(100) + wave),
        complaints((noise(100) - 1) * (1 + wave / 2)),
    )
    assert "along x: the mean flow" in of_mean and "along x: the energy" in of_energy


@pytest.mark.parametrize(("flow", "reynolds"), [("kolmogorov", 40), ("couette", 500)])
def test_a_built_in_flows_equations_keep_the_symmetry(tmp_path, flow, reynolds):
    recipe = {"flow": flow, "reynolds": reynolds, "resolution": 12, "spin_up": 6, "modes": 21}
    recipe |= {"n_snapshots": 25, "n_samples": 30, "spatial_modes": True, "cache_dir": tmp_path}
    model = ld.build_model(**recipe, homogeneous=["x", "z"])
    plain = ld.build_model(**recipe, homogeneous=[])
    assert plain.shift_angles is None and np.ptp(model.mean_flow, axis=(1, 3)).max() < 1e-6

    n = np.flatnonzero(np.diff(model.pod_eigenvalues) < -1e-9)[-1] + 1
    symmetry, system = Symmetry.of_modes(model.shift_angles[:n]), model.system.truncate(n)
    assert all(map(symmetry.keeps, (system.constant, system.linear, system.quadratic)))
    states = model.coefficients[:25, :n]
    np.testing.assert_allclose(
        symmetry.average(states.T @ states / 25), np.diag(model.pod_eigenvalues[:n]), atol=1e-8
    )
    quarter = len(model.grid["z"]) // 4
    np.testing.assert_allclose(
        ld.reconstruct(model, shifted(symmetry, states[0], np.array([3, 6]))),
        np.roll(ld.reconstruct(model, states[0]), (-quarter, -2 * quarter), (1, 3)),
        atol=1e-6,
    )
