"""No write destroys what lyapdist did not write."""

import os
import stat
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from blending.waves import wave
from synthetic_results import synthetic

import lyapdist as ld
from lyapdist.analysis.report import write_report

FLOW = wave(100)
REDUCED = ld.ReducedModel(np.eye(4), np.zeros(4), FLOW.system, FLOW.system, flow=FLOW)
RESULTS = synthetic(model_hash="", message="", simulation_status="skipped", inertia_margin=0)
WRITERS = {
    "model": lambda path, **more: ld.save_model(FLOW, path, **more),
    "export": lambda path, **more: ld.export_model(REDUCED, path, **more),
    "fields": lambda path, **more: ld.export_fields(FLOW, FLOW.coefficients[:2], path, **more),
    "table": lambda path, **more: RESULTS.lyapdist.to_csv(path, **more),
    "report": lambda path, **more: write_report(RESULTS.isel(case=[]), path, **more),
}
OUTPUTS = [
    *((kind, suffix) for kind in ("model", "export") for suffix in (".npz", ".mat", ".nc")),
    *[("fields", ".nc"), ("fields", ".pvd"), ("table", ".csv"), ("report", ".html")],
]


def users_own(path):
    arrays = {"u": np.arange(3.0), "X": np.ones(3)}
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    elif path.suffix == ".nc":
        xr.Dataset(arrays).to_netcdf(path)
    else:
        path.write_text("case,notes\n1,made with lyapdist\n")
    return path.read_bytes()


@pytest.mark.parametrize(("kind", "suffix"), OUTPUTS)
def test_only_an_earlier_output_is_replaced_and_it_keeps_its_mode(kind, suffix, tmp_path):
    if suffix == ".pvd":
        pytest.importorskip("pyvista")
    path = tmp_path / f"file{suffix}"
    before = users_own(path)
    with pytest.raises(ld.LyapdistError, match="would overwrite"):
        WRITERS[kind](path)
    assert path.read_bytes() == before
    WRITERS[kind](path, overwrite=True)
    assert path.read_bytes() != before
    path.chmod(0o600)
    first = path.stat().st_ino
    WRITERS[kind](path)
    assert path.stat().st_ino != first and stat.S_IMODE(path.stat().st_mode) == 0o600
    path.chmod(0o444)
    with pytest.raises(ld.LyapdistError, match="read-only"):
        WRITERS[kind](path)


@pytest.mark.parametrize("first", ["model", "export", "fields"])
def test_one_kind_does_not_replace_another(first, tmp_path):
    WRITERS[first](tmp_path / "file.nc")
    for second in {"model", "export", "fields"} - {first}:
        with pytest.raises(ld.LyapdistError, match="would overwrite"):
            WRITERS[second](tmp_path / "file.nc")


def test_the_files_of_a_series_are_checked_before_any_is_written(tmp_path):
    pytest.importorskip("pyvista")
    (tmp_path / "run_vtk").mkdir()
    users_own(own := tmp_path / "run_vtk" / "000001.vtr")
    with pytest.raises(ld.LyapdistError, match="000001"):
        WRITERS["fields"](tmp_path / "run.pvd")
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [own]


def test_a_link_stays_a_link(tmp_path):
    ld.save_model(FLOW, tmp_path / "kept.npz")
    os.symlink("kept.npz", tmp_path / "link.npz")
    ld.save_model(wave(200), tmp_path / "link.npz")
    assert (tmp_path / "link.npz").is_symlink()
    assert ld.load_model(tmp_path / "kept.npz").reynolds == 200


def test_a_model_that_is_known_to_be_bad_is_exported_only_with_its_faults(tmp_path):
    failed = ld.stabilize(ld.load_model("bundled:cavity_re30000"), 10, 12)
    with pytest.raises(ld.LyapdistError, match="insist"):
        ld.export_model(failed, tmp_path / "m.npz")
    ld.export_model(failed, tmp_path / "m.npz", insist=True)
    assert ld.load_reduced(tmp_path / "m.npz").faults == failed.faults != ()

    insisted = replace(REDUCED, flow=replace(FLOW, metadata={"faults": ["It is upside down."]}))
    ld.export_model(insisted, tmp_path / "m.npz")
    assert ld.load_reduced(tmp_path / "m.npz").flow.faults == ["It is upside down."]
    assert np.load(tmp_path / "m.npz")["info_faults"] == "It is upside down."


@pytest.mark.parametrize(("kind", "suffix"), OUTPUTS[:6])
def test_an_output_to_which_the_user_has_added_is_kept(kind, suffix, tmp_path):
    path = tmp_path / f"file{suffix}"
    WRITERS[kind](path)
    if suffix == ".nc":
        with h5py.File(path, "a") as file:
            file["results"] = np.ones(3)
    elif suffix == ".mat":
        with path.open("ab") as file:
            scipy.io.savemat(file, {"results": np.ones(3)})
    else:
        np.savez(path, **dict(np.load(path)), results=np.ones(3))
    before = path.read_bytes()
    with pytest.raises(ld.LyapdistError, match="would overwrite"):
        WRITERS[kind](path)
    assert path.read_bytes() == before
