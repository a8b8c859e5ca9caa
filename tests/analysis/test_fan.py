"""The picture of a forecast, and the command that writes one."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from galerkin.systems import bundled, langevin
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lyapdist as ld
from lyapdist.cli import main


def test_the_fan_is_the_members_quantiles_beside_the_rotated_data():
    model, reduced = bundled(), langevin(rotate=True)
    data, times = model.coefficients[3000:3020, :8] @ reduced.transform, model.times[3000:3020]
    members = ld.forecast(reduced, data[0], times)
    (ax,) = ld.plot_forecast(members, model, reduced, modes=2, figure=Figure()).axes
    assert_allclose(ax.lines[0].get_ydata(), members.sel(mode=2).median("member"))
    assert_allclose(ax.lines[1].get_xydata(), np.c_[times, data[:, 1]])
    edge = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert edge == pytest.approx(members.sel(mode=2).quantile(0.95, "member").max())
    with pytest.raises(ld.LyapdistError, match="no time within"):
        ld.plot_forecast(members.assign_coords(time=times + 1e4), model, reduced)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ld.export_model(langevin(), "model.nc")
    (tmp_path / "start.csv").write_text("a1,a2,a3,a4\n0.01,0.02,0,-0.01\n")
    return lambda line: CliRunner().invoke(main, ["forecast", "model.nc", *line.split()])


def test_the_command_writes_the_forecast(command):
    times = 3 + 0.25 * np.arange(9)
    expected = ld.forecast(langevin(), [0.01, 0.02, 0, -0.01], times, members=6, seed=2)
    for out in ("f.nc", "f.csv"):
        line = f"start.csv --duration 2 --time 3 --members 6 --seed 2 --out {out}"
        assert command(line).exit_code == 0
    xr.testing.assert_identical(xr.load_dataarray("f.nc"), expected)
    table = pd.read_csv("f.csv", index_col=["member", "time"])
    assert list(table) == ["a1", "a2", "a3", "a4"]
    assert_allclose(table.to_numpy().reshape(6, 9, 4), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("start.csv --out model.nc", "overwrite"),
        ("start.csv --out f.txt", ".nc or .csv"),
        ("start.csv --out f.nc --step 0", "--step"),
        ("start.csv --out f.nc --duration 1e30", "--duration"),
        ("short.npy --out f.nc", "rows of 4 coefficients"),
        ("gone.csv --out f.nc", "gone.csv"),
    ],
)
def test_the_command_names_bad_input(command, line, cause):
    np.save("short.npy", np.zeros(3))
    refused = command(line)
    assert refused.exit_code == 2 and cause in refused.output


def test_the_command_forecasts_a_signal_from_text_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flow = bundled(size=20)
    ld.save_model(flow, "flow.npz")
    lift, probes = flow.coefficients[:, 0] ** 2, flow.coefficients[:, 1:3]
    np.savetxt("lift.txt", lift)
    np.savetxt("probes.csv", np.c_[flow.times, probes], delimiter=",", header="t,u,v", comments="")
    past = np.c_[flow.times, probes][3000:3010]
    past[4, 1] = np.nan
    np.savetxt("past.csv", past, delimiter=",", header="t,u,v", comments="")
    for line in (
        "stabilize flow.npz -n 4 --signal lift=lift.txt --signal probes=probes.csv --out m.npz",
        *["forecast m.npz past.csv --signal probes --of lift --out lift.csv"] * 2,
    ):
        done = CliRunner().invoke(main, line.split())
        assert done.exit_code == 0, done.output
    reduced = ld.load_reduced("m.npz")
    members = ld.forecast(reduced, {"probes": past[:, 1:]}, flow.times[3009:3042], of="lift")
    table = pd.read_csv("lift.csv", index_col=["member", "time"])
    assert_allclose(table["lift"].to_xarray(), members, atol=1e-15)
    (ax,) = ld.plot_forecast(members, reduced, figure=Figure()).axes
    assert ax.get_ylabel() == "lift"
    assert_allclose(ax.lines[1].get_ydata(), lift[3009:3042])


def test_the_command_replaces_only_its_own_forecasts(command, tmp_path):
    for out in ("f.nc", "f.csv") * 2:
        assert command(f"start.csv --out {out}").exit_code == 0
    merged = {"forecast": xr.load_dataarray("f.nc"), "measured": ("probe", [1.0, 2.0])}
    xr.Dataset(merged).to_netcdf("merged.nc", engine="h5netcdf")
    (tmp_path / "ensemble.csv").write_text("member,time,drag\n0,0.0,1.2\n")
    (tmp_path / "past.csv").write_text("# the input of lyapdist forecast\n0.01,0.02,0,-0.01\n")
    for own in ("merged.nc", "ensemble.csv", "past.csv"):
        before = (tmp_path / own).read_bytes()
        assert "would overwrite" in command(f"start.csv --out {own}").output
        assert (tmp_path / own).read_bytes() == before
