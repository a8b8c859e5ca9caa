"""Plain arrays, files for each time and snapshot matrices give the model that a Dataset gives."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from building.samples import OPTIONS, assert_same_model, waves
from click.testing import CliRunner
from formats import samples as writers
from readers import writers as w

from lyapdist import LyapdistError, build_model, load_model, model_from_matrix, model_from_snapshots
from lyapdist.cli import main
from lyapdist.readers import meshes
from lyapdist.readers.grids import dataset
from lyapdist.readers.grids.dataset import dataset_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import open_source

pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
TIMES = 0.25 * np.arange(12)
DATA = waves(TIMES, (12, 12))  # every length is the same, so that no shape tells the order
U, V, X, Y = (DATA[name].values for name in "uvxy")


@pytest.fixture(scope="module")
def truth():
    return model_from_snapshots(DATA, **OPTIONS)


def assert_same_snapshots(source, **options):
    times, fields = w.read(source, **options)
    np.testing.assert_allclose(times, TIMES, atol=1e-7)
    np.testing.assert_allclose(fields, np.stack([U, V], axis=1), atol=1e-9)
    with open_source(source, SourceOptions.parse(options)) as opened:
        np.testing.assert_allclose(list(opened.space.points.values()), [X, Y], atol=1e-9)
        assert not opened.warnings and not opened.faults


def as_matlab(field):
    return field.transpose(2, 1, 0)


ARRAYS = {
    "numpy": {"u": U, "v": V, "x": X, "y": Y},
    "matlab": {"U": as_matlab(U), "V": as_matlab(V), "x": X[None], "y": Y[:, None]},
    "meshgrid": {"u": as_matlab(U), "v": as_matlab(V)}
    | dict(zip("XY", np.meshgrid(X, Y), strict=True)),
    "meshgrid, but fields by ndgrid": {"u": U, "v": V}
    | dict(zip("xy", np.meshgrid(X, Y), strict=True)),
    "stacked": {"U": np.c_[U.reshape(12, -1), V.reshape(12, -1)].T, "x": X, "y": Y},
    "with vorticity": {"u": U, "v": V, "Z": U - V, "x": X, "y": Y},
    "vector": {"velocity": np.stack([U, V, 0 * U], axis=-1), "x": X, "y": Y, "z": 0.0},
    "columns": {"u": U.reshape(12, -1).T, "v": V.reshape(12, -1).T, "x": X, "y": Y},
    "points": {
        "u": U.reshape(12, -1),
        "v": V.reshape(12, -1),
        "x": X.repeat(12),
        "y": np.tile(Y, 12),
    },
}


@pytest.mark.parametrize(
    ("write", "layout"),
    [
        *((writers.npz, layout) for layout in ARRAYS),
        *((write, "matlab") for write in (writers.mat7, writers.mat73)),
        (writers.mat73, "meshgrid"),
        (writers.hdf5, "vector"),
    ],
)
def test_plain_arrays(write, layout, tmp_path):
    assert_same_snapshots(write(tmp_path, **ARRAYS[layout], t=TIMES, Re=100.0))


@pytest.mark.parametrize("chunks", [None, (5, 12, 7)])
def test_a_record_that_is_read_in_chunks(chunks, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_CHUNK_BYTES", 3000)
    turned = DATA.transpose("y", "time", "x").isel(x=slice(None, None, -1))
    encoding = {name: {"chunksizes": chunks} for name in "uv"}
    turned.to_netcdf(tmp_path / "flow.nc", engine="h5netcdf", encoding=encoding)
    with h5py.File(tmp_path / "flow.h5", "w") as file:
        for name, variable in turned.variables.items():
            file.create_dataset(name, data=variable, chunks=chunks if name in "uv" else None)
    for file in tmp_path.glob("flow.*"):
        assert_same_snapshots(file, dimensions=["y", "time", "x"])


def test_time_is_not_taken_for_the_direction_in_which_a_wave_travels(tmp_path):
    turned = DATA.transpose("y", "time", "x").isel(x=slice(None, None, -1))
    with pytest.raises(LyapdistError, match="dimensions = "):
        w.read(writers.npz(tmp_path, **{name: turned[name] for name in turned.variables}))


def test_an_order_that_nothing_tells_must_be_given(tmp_path):
    u, v = np.random.default_rng(0).normal(size=(2, 12, 12, 12))
    path = writers.mat5(tmp_path, flow={"u": u, "v": v, "x": X, "y": Y}, T=3.0)
    with pytest.raises(LyapdistError, match=r"model\.mat: .*dimensions = "):
        build_model(snapshots=path, spacing=0.25, **OPTIONS)
    _, fields = w.read(path, spacing=0.25, dimensions=["y", "time", "x"])
    np.testing.assert_array_equal(fields, np.einsum("cytx->tcxy", [u, v]))


def table(snapshot):
    return snapshot.to_dataframe(["y", "x"]).reset_index()[["x", "y", "u", "v"]]


def in_millimetres(snapshot, path):
    frame = table(snapshot) * [1000, 1000, 1, 1]
    frame.columns = ["X [mm]", "Y [mm]", "Vx [m/s]", "Vy [m/s]"]
    frame.to_csv(path, sep=";", decimal=",", index=False)


def with_indices(snapshot, path):
    """As Dantec has it: x and y count the vectors, and come again with a unit."""
    frame = table(snapshot) * [1000, 1000, 1, 1]
    frame.columns = ["x (mm)[mm]", "y (mm)[mm]", "U[m/s]", "V[m/s]"]
    frame.set_index([frame.index % 12, frame.index // 12]).to_csv(path, index_label=["x", "y"])


def headed(header, scale=1000, z=False):
    def write(snapshot, path):
        values = table(snapshot).to_numpy() * [scale, scale, 1, 1]
        values = np.insert(values, [2, 4], 0.5, axis=1) if z else values
        np.savetxt(path, values, header=header, comments="")

    return write, {"spacing": 0.25}


def from_paraview(mark):
    def write(snapshot, path):
        x, y, u, v = table(snapshot).to_numpy().T
        columns = {"TimeStep": 7, "Time": float(snapshot.time), "p": u * v}
        for stem, parts in [("U", [u, v, 0]), ("Points", [x, y, 0.5])]:
            columns |= {f"{stem}{mark}{index}": part for index, part in enumerate(parts)}
        pd.DataFrame(columns).to_csv(path, index=False, quoting=2)

    return write, {}


def from_fluent(snapshot, path):
    frame = table(snapshot).set_axis(
        ["x-coordinate", "y-coordinate", "x-velocity", "y-velocity"], axis=1
    )
    frame.to_csv(path, index_label="nodenumber")


def in_milliseconds(snapshot, path):
    table(snapshot).assign(**{"t [ms]": 1000 * float(snapshot.time)}).to_csv(path, index=False)


def from_its_own_date(snapshot, path):
    second, rest = divmod(float(snapshot.time), 1)
    time = (), 1000 * rest, {"units": f"ms since 2020-01-01 00:00:{second:02.0f}"}
    snapshot.assign_coords(time=time).to_netcdf(path)


SERIES = {
    "paraview.csv": from_paraview(":"),
    "spreadsheet.csv": from_paraview("_"),
    "fluent.csv": (from_fluent, {"spacing": 0.25}),
    "milliseconds.csv": (in_milliseconds, {}),
    "own_date.nc": (from_its_own_date, {}),
    "scalar_time.nc": (lambda one, path: one.to_netcdf(path), {}),
    "dimension.nc": (lambda one, path: one.expand_dims("time").to_netcdf(path), {}),
    "no_time.nc": (lambda one, path: one.drop_vars("time").to_netcdf(path), {"spacing": 0.25}),
    "plain.txt": (lambda one, path: np.savetxt(path, table(one)), {"spacing": 0.25}),
    "pandas.csv": (lambda one, path: one.to_dataframe().to_csv(path), {}),
    "units.csv": (in_millimetres, {"spacing": 0.25}),
    "dantec.csv": (with_indices, {"spacing": 0.25}),
    "tecplot.dat": headed('TITLE="B"\nVARIABLES = "X mm", "Y mm", "U m/s", "V m/s"\nZONE I=12'),
    "insight.vec": headed('VARIABLES="X mm", "Y mm", "U m/s", "V m/s" DATASETAUXDATA A="PIV" ZONE'),
    "micro.dat": headed("x [um] y [um] u [m/s] v [m/s]", 1e6),
    "davis.dat": headed('#DaVis 8.1 2D-vector "position" "mm" "position" "mm" "velocity" "m/s"'),
    "spaces.dat": headed("x [mm] y [mm] z [mm] u [m/s] v [m/s] w [m/s]", z=True),
    "stereo.dat": headed("", 1, z=True),
    "arrays.npz": (
        lambda one, path: np.savez(path, u=one.u.T, v=one.v.T, x=X, y=Y, t=one.time),
        {},
    ),
}


def write_series(folder, name):
    folder.mkdir()
    for index in range(len(TIMES)):
        SERIES[name][0](DATA.isel(time=index), folder / f"{index + 1}_{name}")
    return folder


@pytest.mark.parametrize("name", SERIES)
def test_a_file_for_each_time(name, tmp_path):
    folder = write_series(tmp_path / "run [1]", name)
    (folder / "README.txt").write_text("Measured on Tuesday.")
    source = folder if name.endswith("txt") else folder / f"*_{name}"
    assert_same_snapshots(source, **SERIES[name][1])


def test_positions_in_pixels_do_not_go_with_calibrated_velocities(tmp_path):
    headed("x [px] y [px] u [m/s] v [m/s]")[0](DATA.isel(time=0), tmp_path / "1.txt")
    with pytest.raises(LyapdistError, match="in pixels"):
        build_model(snapshots=tmp_path, spacing=0.25, **OPTIONS)


@pytest.mark.parametrize(
    ("names", "cause"),
    [(["Points:0", "Points:1"], "not a rectilinear grid"), (["p", "k"], "no positions")],
)
def test_a_paraview_table_that_is_no_grid(names, cause, tmp_path):
    values = np.random.default_rng(0).random((50, 4))
    pd.DataFrame(values, columns=["U:0", "U:1", *names]).to_csv(tmp_path / "1.csv", index=False)
    with pytest.raises(LyapdistError, match=rf"1\.csv.*{cause}"):
        build_model(snapshots=tmp_path, spacing=0.25, **OPTIONS)


def with_units(time, per_second, length="", per_metre=1, speed=""):
    scales = {"time": (per_second, time), "x": (per_metre, length), "y": (per_metre, length)}
    data = DATA.assign_coords(
        {name: (name, DATA[name].values * k, {"units": unit}) for name, (k, unit) in scales.items()}
    )
    return data.assign({name: data[name].assign_attrs(units=speed) for name in "uv"})


@pytest.mark.parametrize(
    "units",
    [
        ("ms", 1e3),
        ("milliseconds", 1e3),
        ("\u00b5s", 1e6),
        ("Hours", 1 / 3600),
        ("ms since 2020-01-01", 1e3),
        ("days since 0001-01-01", 1 / 86400),
        ("minutes since the start", 1 / 60),
        ("D/U", 1, "D", 1, "U"),
        ("ms", 1e3, "mm", 1e3, "m s-1"),
        ("ms", 1, "mm", 1, "mm/ms"),
        ("s", 3600, "m", 1e3, "kilometres per hour"),
        ("seconds since 2020-01-01", 60, "m", 0.01, "cm min^-1"),
    ],
    ids=str,
)
def test_times_and_positions_take_the_units_of_the_velocity(units, tmp_path):
    data = with_units(*units)
    data.to_netcdf(tmp_path / "flow.nc")
    with h5py.File(tmp_path / "flow.h5", "w") as file:
        for name, variable in data.variables.items():
            file.create_dataset(f"run/{name}", data=variable).attrs.update(variable.attrs)
    for file in tmp_path.glob("flow.*"):
        assert_same_snapshots(file)
    np.testing.assert_allclose(dataset_source(data, SourceOptions()).times, TIMES, atol=1e-7)


def test_units_that_cannot_be_converted_are_named(truth):
    with pytest.raises(LyapdistError, match=r"'time' is in frames.*spacing"):
        model_from_snapshots(frames := with_units("frames", 4, "m", 1, "m/s"), **OPTIONS)
    assert_same_model(model_from_snapshots(frames, spacing=0.25, **OPTIONS), truth)
    with pytest.raises(LyapdistError, match="components have the units"):
        model_from_snapshots(frames.assign(v=frames.v.assign_attrs(units="cm/s")), **OPTIONS)
    source = dataset_source(with_units("D/U", 1, "m", 1, "m/s"), SourceOptions())
    assert "'time' is in D/U" in source.faults[0]


def test_a_header_that_puts_u_elsewhere_is_not_passed_over(tmp_path):
    frame = table(DATA.isel(time=0)).rename(columns={"x": "east", "y": "north"})
    frame.to_csv(tmp_path / "1.csv", index_label="number")
    with pytest.raises(LyapdistError, match="axes = "):
        build_model(snapshots=tmp_path, spacing=0.25, **OPTIONS)


def test_hdf5_with_dimension_scales_in_groups(truth, tmp_path):
    DATA.to_netcdf(tmp_path / "flow.h5", group="tasks", engine="h5netcdf")
    assert_same_model(build_model(snapshots=tmp_path / "flow.h5", **OPTIONS), truth)


def test_masked_vectors_may_be_nan_empty_or_absent(tmp_path):
    masked = DATA.where(DATA.x**2 + DATA.y**2 > 2)
    for index in range(len(TIMES)):
        frame = table(masked.isel(time=index))
        frame = frame.dropna() if index % 3 == 0 else frame
        frame.to_csv(tmp_path / f"{index}.csv", index=False, na_rep="NaN" * (index % 2))
    model = build_model(snapshots=tmp_path, spacing=0.25, **OPTIONS)
    assert_same_model(model, model_from_snapshots(masked, **OPTIONS))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("plain.txt", lambda path: path.write_bytes(path.read_bytes()[:5000])),
        ("plain.txt", lambda path: path.write_bytes(path.read_bytes()[:5020])),
        ("plain.txt", lambda path: np.savetxt(path, np.loadtxt(path) + 0.2)),
        ("pandas.csv", lambda path: pd.read_csv(path).drop(columns="v").to_csv(path)),
        ("scalar_time.nc", lambda path: path.write_bytes(path.read_bytes()[:3000])),
        ("scalar_time.nc", lambda path: path.write_bytes(b"")),
    ],
)
def test_a_bad_file_is_named(name, spoil, tmp_path):
    folder = write_series(tmp_path / "run", name)
    spoil(folder / f"7_{name}")
    with pytest.raises(LyapdistError, match=f"7_{name}"):
        w.read(folder, **SERIES[name][1])


def test_choosing_the_data_on_the_command_line(tmp_path):
    folder, out = write_series(tmp_path / "run", "plain.txt"), tmp_path / "model.npz"
    flags = "--viscosity 1e-3 --spacing 0.25 --start 0 --stop 2.5 --stride 2 --box x 1 5"
    arguments = ["datasets", "build", f"{folder}/*.txt", *flags.split(), "--out", str(out)]
    run = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert run.exit_code == 0, run.output
    part = DATA.isel(time=slice(0, 11, 2)).sel(x=slice(1, 5))
    assert_same_model(load_model(out), model_from_snapshots(part, viscosity=1e-3))


def test_meshes_without_pyvista_say_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(meshes, "find_spec", lambda name: None)
    (tmp_path / "flow_1.vtu").write_text("<VTKFile>")
    with pytest.raises(LyapdistError, match=r"lyapdist\[mesh\]"):
        build_model(snapshots=tmp_path, viscosity=1)


def test_a_matrix_with_its_own_operators(truth):
    offsets = np.subtract.outer(np.arange(12), np.arange(12))
    slope = 0.5 * (-1.0) ** offsets / np.tan(np.pi * offsets / 12 + np.eye(12)) * (offsets != 0)
    gradient = [scipy.sparse.kron(slope, np.eye(12)), lambda f: f.reshape(12, 12) @ slope.T]
    arguments = {"weights": np.full(144, X[1] ** 2), "gradient": gradient, "viscosity": 1e-3}
    matrix = np.hstack([U.reshape(12, -1), V.reshape(12, -1)])
    assert_same_model(model_from_matrix(matrix, TIMES, **arguments), truth)
    with pytest.raises(LyapdistError, match=r"\(time, 2, 144\)"):
        model_from_matrix(matrix.T, TIMES, **arguments)
