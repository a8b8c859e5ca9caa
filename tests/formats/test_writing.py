"""Saving models, and exporting stabilized ones."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import xarray as xr
from formats import samples as s

from lyapdist import (
    FlowModel,
    GalerkinSystem,
    LyapdistError,
    load_model,
    save_model,
    stabilize,
)
from lyapdist.formats.export import export_model

SUFFIXES = [".npz", ".mat", ".nc"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("size", [1, 2, s.N])
def test_a_save_round_trips_bit_for_bit(suffix, size, tmp_path):
    whole = s.full_model()
    model = replace(  # as many snapshots as modes, so that no shape tells the axes apart
        whole,
        system=whole.system.truncate(size),
        coefficients=whole.coefficients[:size, :size],
        covariance=whole.covariance[:size, :size],
        **{
            part: getattr(whole, part)[:size]
            for part in ("pod_eigenvalues", "times", "tke", "spatial_modes")
        },
    )
    save_model(model, tmp_path / f"model{suffix}")
    loaded = load_model(tmp_path / f"model{suffix}")
    assert loaded.fingerprint == model.fingerprint
    assert np.array_equal(loaded.spatial_modes, model.spatial_modes)
    assert loaded.metadata == model.metadata


def test_bare_numpy_reads_the_file_and_a_newer_version_is_refused(tmp_path):
    save_model(s.full_model(), tmp_path / "saved.npz")
    with np.load(tmp_path / "saved.npz") as file:
        arrays = dict(file)
    assert np.array_equal(arrays["Q"], s.Q)
    assert np.array_equal(arrays["a"], s.COEFFICIENTS)
    with pytest.raises(LyapdistError, match="Upgrade"):
        load_model(s.npz(tmp_path, **arrays | {"lyapdist_format": 3}))


def test_a_compact_file(tmp_path):
    save_model(s.full_model(), tmp_path / "small.npz", compact=True)
    model = load_model(tmp_path / "small.npz")
    s.assert_same_equations(model, rtol=1e-5)
    assert np.array_equal(model.coefficients, s.COEFFICIENTS.astype("f4"))
    assert np.array_equal(model.system.linear, s.L)
    assert model.spatial_modes is None


def test_a_failed_save_keeps_the_old_file(tmp_path):
    model, path = s.full_model(), tmp_path / "model.npz"
    save_model(model, path)
    with pytest.raises(LyapdistError, match="JSON"):
        save_model(replace(model, metadata={"x": object()}), path)
    with pytest.raises(LyapdistError, match=r"\.npz, \.mat or \.nc"):
        save_model(model, tmp_path / "model.txt")
    assert list(tmp_path.iterdir()) == [path]
    assert load_model(path).fingerprint == model.fingerprint


@pytest.fixture(scope="module")
def stabilized():
    cavity = load_model("bundled:cavity_re30000")
    modes = np.random.default_rng(0).normal(size=(30, 2, 5))
    system, eigenvalues = cavity.system.truncate(30), cavity.pod_eigenvalues[:30]
    model = FlowModel(system, eigenvalues, spatial_modes=modes, reynolds=cavity.reynolds)
    return model, stabilize(model, 4, 24)


def read_independently(path):
    if path.suffix == ".mat":
        return scipy.io.loadmat(path, squeeze_me=True)
    if path.suffix == ".npz":
        with np.load(path) as file:
            return dict(file)
    dataset = xr.load_dataset(path, engine="h5netcdf")
    return {name: dataset[name].values for name in dataset} | dataset.attrs


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_papers_equations_hold_in_an_export(suffix, stabilized, tmp_path):
    model, result = stabilized
    path = tmp_path / f"stable{suffix}"
    attributes = {"status": result.status, "xi": np.nan, "seed": np.int64(3), "name é": "café"}
    export_model(result, path, model, attributes)
    file = read_independently(path)
    constant, linear, quadratic, transform, center = (file[name] for name in "CLQXh")

    np.testing.assert_allclose(s.rhs(center, constant, linear, quadratic), 0, atol=1e-14)
    jacobian = linear + np.einsum("ijk,k->ij", quadratic + quadratic.swapaxes(1, 2), center)
    np.testing.assert_allclose(jacobian, -jacobian.T, atol=1e-14)
    np.testing.assert_allclose(jacobian, file["A"], atol=1e-14)
    projection = transform.T @ model.system.linear[:24, :24] @ transform
    np.testing.assert_allclose(linear, projection, atol=1e-9)
    field = np.tensordot(transform @ s.STATE, model.spatial_modes[:24], 1)
    np.testing.assert_allclose(np.tensordot(s.STATE, file["spatial_modes"], 1), field)
    assert file["certificate_symmetric_norm"] == 0
    assert (file["info_status"], file["info_seed"]) == ("converged", 3)
    if suffix == ".mat":
        assert np.array_equal(np.stack(file["Q_cell"]), quadratic)

    again = load_model(path)
    s.assert_same_equations(again, result.system.rhs(s.STATE))
    assert again.coefficients is None
    assert np.trace(again.covariance) == pytest.approx(
        result.energy_ratio * model.pod_eigenvalues[:4].sum()
    )


def test_an_export_needs_the_model_that_was_stabilized(stabilized, tmp_path):
    with pytest.raises(LyapdistError, match="uses 24 modes"):
        export_model(stabilized[1], tmp_path / "x.npz", FlowModel(GalerkinSystem(s.C, s.L, s.Q)))
    with pytest.raises(LyapdistError, match="another model"):
        export_model(stabilized[1], tmp_path / "x.npz", load_model("bundled:cavity_re20000"))
    export_model(stabilized[1], tmp_path / "x.npz", load_model("bundled:cavity_re30000"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_closure_is_exported_whole(suffix, stabilized, tmp_path):
    shapes = {"damping": 4, "noise": (4, 4), "memory_gain": (4, 3), "memory_linear": (3, 3)}
    closure = {name: np.random.default_rng(0).uniform(1, 2, size) for name, size in shapes.items()}
    closure |= {"memory_feedback": closure["memory_gain"].T, "memory_noise": np.ones((3, 4))}
    export_model(replace(stabilized[1], closure=closure), tmp_path / f"closed{suffix}")
    file = read_independently(tmp_path / f"closed{suffix}")
    assert all(np.array_equal(file[name], closure[name]) for name in closure)
    with pytest.raises(LyapdistError, match="without its damping"):
        save_model(load_model(tmp_path / f"closed{suffix}"), tmp_path / "bare.npz")
