"""What is known of a study's models before they are built, and after their files are gone."""

import shutil

import numpy as np
import pytest
import xarray as xr
from study_helpers import cli, small_model, write_spec

import lyapdist as ld
from lyapdist.study.datasets import check_datasets

CAVITY = {"flow": "cavity", "reynolds": 30000}
PERIODS = "periodic = { x = 6.283185307179586, y = 6.283185307179586 }"
GRID = 'n_modes = 2\nn_basis = 4\nstabilizer = "skew"'


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LYAPDIST_CACHE", str(tmp_path / "cache"))


def write_waves(folder):
    """Forty snapshots of two travelling waves, in two files."""
    axes = {"time": np.arange(40) * 0.3, **dict.fromkeys("xy", np.arange(12) * np.pi / 6)}
    t, x, y = np.meshgrid(*axes.values(), indexing="ij")
    fields = {"u": 1 + np.sin(y - 0.4 * t), "v": 0.4 + 0.3 * np.sin(x - t)}
    waves = xr.Dataset({name: (list(axes), field) for name, field in fields.items()}, axes)
    folder.mkdir()
    waves.isel(time=slice(20)).to_netcdf(folder / "part1.nc")
    waves.isel(time=slice(20, None)).to_netcdf(folder / "part2.nc")


@pytest.mark.parametrize(
    ("recipe", "grid", "simulation", "words"),
    [
        ({}, {}, {"duration": 1e12}, "Lower duration"),
        ({}, {}, {"sample_interval": 1e-9}, "raise sample_interval"),
        ({}, {}, {"sample_interval": 1e9}, "longer than the run"),
        ({}, {}, {"alpha": [0.1, 0.2]}, "2 values for 4 modes"),
        ({"n_samples": 200_000}, {}, {"members": 1024}, "Lower duration or members"),
        ({"n_snapshots": 6, "modes": 5}, {"n_basis": 5}, {"held_out": True}, "at least 8"),
        (
            {"n_snapshots": 12, "modes": 5},
            {"stabilizer": "langevin", "n_basis": 5},
            {},
            "at least 16",
        ),
        ({}, {"stabilizer": "dissipative"}, {"duration": 0, "sample_interval": 1e-9}, "would hold"),
        ({"modes": 300}, {"n_modes": 100, "n_basis": 300}, {}, "Jacobian"),
    ],
)
def test_a_limit_is_checked_before_the_flow_is_built(recipe, grid, simulation, words):
    spec = {"datasets": {"a": CAVITY | recipe}, "grid": {"n_modes": 4} | grid}
    with pytest.raises(ld.LyapdistError, match=words):
        check_datasets(ld.load_study(spec | {"simulation": simulation}), [])


def test_a_limit_is_checked_before_the_snapshots_are_read(tmp_path):
    write_waves(tmp_path / "waves")
    entry = f'a = {{ snapshots = "waves/*.nc", viscosity = 0.01, {PERIODS} }}'
    spec = write_spec(tmp_path, GRID, "[simulation]\nduration = 3e11", entry)
    with pytest.raises(ld.LyapdistError, match="would hold 16,000,000,000,016 values"):
        check_datasets(ld.load_study(spec), [])


@pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
def test_a_stored_spec_runs_and_grows_after_its_files_are_gone(tmp_path, client):
    home, store = tmp_path / "home", tmp_path / "study.zarr"
    entries = f"""
        file = "small.npz"
        folder = {{ snapshots = "waves", viscosity = 0.01, modes = 4, {PERIODS} }}
        pattern = {{ snapshots = "waves/*.nc", viscosity = [0.02], modes = 4, {PERIODS} }}"""
    spec = write_spec(home, GRID, datasets=entries)
    write_waves(home / "waves")
    first = ld.run_study(spec, store, client, progress=False)
    printed = cli("spec", store).output

    shutil.rmtree(tmp_path / "cache", ignore_errors=True)
    for file in [home / "small.npz", *(home / "waves").iterdir()]:
        file.unlink()
    spec.write_text(printed)
    assert ld.run_study(spec, store, client, progress=False).sizes["case"] == 3

    shutil.rmtree(home)
    spec = tmp_path / "elsewhere.toml"
    spec.write_text(printed.replace("n_modes = 2", "n_modes = [2, 4]"))
    with pytest.warns(ld.LyapdistWarning, match="stored model is used"):
        grown = ld.run_study(spec, store, client, progress=False)
    assert list(grown.status.values) == ["baseline"] * 6
    assert grown.attrs["datasets"] == first.attrs["datasets"]

    spec.write_text(f'reuse = "study.zarr"\n{printed}')
    assert ld.run_study(spec, client=client, progress=False).reused_case.count() == 3
    spec.write_text(printed.replace("viscosity = 0.01", "viscosity = 0.03"))
    with pytest.raises(ld.LyapdistError, match=r"\[datasets\] folder: .* does not exist"):
        ld.load_study(spec, store)


@pytest.mark.slow
def test_a_stored_spec_runs_after_a_reused_store_is_gone(tmp_path, client):
    ld.save_model(small_model(), tmp_path / "small.npz")
    spec = {"datasets": {"a": tmp_path / "small.npz"}, "grid": {"n_modes": 2, "n_basis": 8}}
    spec |= {"simulation": {"duration": 0}}
    ld.run_study(spec, tmp_path / "old.zarr", client, progress=False)
    spec |= {"reuse": tmp_path / "old.zarr"}
    ld.run_study(spec, tmp_path / "new.zarr", client, progress=False)
    shutil.rmtree(tmp_path / "old.zarr")
    spec["grid"]["n_modes"] = [2, 3]
    with pytest.warns(ld.LyapdistWarning, match="old.zarr is gone"):
        assert ld.run_study(spec, tmp_path / "new.zarr", client, progress=False).sizes["case"] == 2
    with pytest.raises(ld.LyapdistError, match="no store at"):
        ld.run_study(spec, tmp_path / "third.zarr", client, progress=False)
