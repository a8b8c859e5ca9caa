"""PIV as its programs export it, with bad vectors that have wild values."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from click.testing import CliRunner

from lyapdist import LyapdistError, build_model, load_model, model_from_snapshots
from lyapdist.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
OPTIONS = {"modes": 4, "viscosity": 1e-6, "spacing": 0.25}
X, Y = np.meshgrid(np.linspace(0, 3, 25), np.linspace(0, 2, 20))
FRAMES = 8


def frames(share=0.04):
    """u, v, and which of their vectors are bad."""
    random = np.random.default_rng(0)
    for time in 0.25 * np.arange(FRAMES):
        first = 0.025 * np.sin(X - time + 3 * (Y - 0.37 * time))
        second = 0.015 * np.sin(4 * (X - time) + Y - 0.37 * time)
        u, v = 1 - 3 * first - second, 0.37 + first + 4 * second
        bad = random.permutation(X.size).reshape(X.shape) < share * X.size
        u[bad], v[bad] = random.uniform(-5, 5, (2, bad.sum()))
        yield u, v, bad


def dataset(share):
    parts = [(("time", "y", "x"), np.array(one)) for one in zip(*frames(share), strict=True)]
    return xr.Dataset(dict(zip(["u", "v", "bad"], parts, strict=True)), {"x": X[0], "y": Y[:, 0]})


@pytest.fixture(scope="module")
def clean():
    return model_from_snapshots(dataset(0), **OPTIONS)


def assert_mended(model, clean):
    np.testing.assert_allclose(model.pod_eigenvalues, clean.pod_eigenvalues, rtol=0.02)
    assert model.metadata["filled_share"] == pytest.approx(0.04)
    assert model.metadata["warnings"][0].startswith("4% of the vectors")


def write_tables(folder, header, good, bad, separator=" ", scale=1, share=0.04):
    for index, (u, v, is_bad) in enumerate(frames(share)):
        columns = map(np.ravel, (scale * X, scale * Y, u, v, is_bad))
        rows = [
            separator.join([*(f"{one:.7f}" for one in row), bad if is_wild else good])
            for *row, is_wild in zip(*columns, strict=True)
        ]
        text = "\r\n".join([header, *rows]).replace("TIME", str(index / 4))
        (folder / f"B{index:04}.dat").write_text(
            text.replace(".", ",") if separator == ";" else text
        )
    return folder


EXPORTS = {
    "OpenPIV": ("# x\ty\tu\tv\tflags\tmask", "0\t0", "1\t0", "\t"),
    "OpenPIV, older": ("# x y u v sig2noise mask", "1.7 0", "1.1 1"),
    "PIVlab": (
        "PIVlab, ASCII chart output - 01-Jan-2024\nFRAME: 1, filenames: A: a.png & B: b.png, "
        "conversion factor xy (px -> m): 0.001, conversion factor uv (px/frame -> m/s): 0.1\n"
        "x [m],y [m],u [m/s],v [m/s],Vector type [-],vorticity [1/s]",
        "1,0.3",
        "2,NaN",
        ",",
    ),
    "DaVis": (
        'TITLE = "B1"\nVARIABLES = "x [mm]", "y [mm]", "Velocity u [m/s]", "Velocity v [m/s]", '
        '"Velocity |V| [m/s]", "isValid"\nZONE T="Frame 0", I=25, J=20, F=POINT\n'
        "STRANDID=1, SOLUTIONTIME=TIME",
        "1.5 1",
        "1.5 0",
        " ",
        1000,
    ),
    "pandas": ("x,y,u,v,isValid", "True", "False", ","),
    "DaVis, in German": ("x [mm];y [mm];Vx [m/s];Vy [m/s];isValid", "1", "0", ";", 1000),
    "Insight": (
        'TITLE="C:\\a\\1.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA '
        'Application="PIV" ZONE I=25, J=20, F=POINT',
        "1",
        "-1",
        ", ",
        1000,
    ),
    "Dantec": ("x (mm)[mm],y (mm)[mm],U[m/s],V[m/s],Status", "0", "17", ",", 1000),
    "Dantec, in words": (
        '>>*DATA*<<\n"X (m)[m]","Y (m)[m]","U[m/s]","V[m/s]","Status[-]"',
        '"Valid"',
        '"Rejected"',
        ",",
    ),
}


@pytest.mark.parametrize("program", EXPORTS)
def test_each_programs_marks_are_used(program, clean, tmp_path):
    assert_mended(
        build_model(snapshots=write_tables(tmp_path, *EXPORTS[program]), **OPTIONS), clean
    )


@pytest.mark.parametrize(("header", "column"), [("x y u v Flag", "Flag"), ("", "column_5")])
def test_marks_of_no_known_meaning_must_be_explained(header, column, clean, tmp_path):
    (folder := tmp_path / "run").mkdir()
    write_tables(folder, header, "1", "0")
    with pytest.raises(LyapdistError, match=f"valid = {{ {column} = "):
        build_model(snapshots=folder, **OPTIONS)
    flags = f"--modes 4 --viscosity 1e-6 --spacing 0.25 --valid {column}=1,3 --out".split()
    run = CliRunner().invoke(main, ["datasets", "build", str(folder), *flags, f"{tmp_path}/m.npz"])
    assert f"Valid vectors: {column} is 1 or 3" in run.output
    assert "Viscosity: 1e-06, from the option viscosity" in run.output
    assert_mended(load_model(tmp_path / "m.npz"), clean)


def test_too_many_bad_vectors_are_refused(tmp_path):
    write_tables(tmp_path, *EXPORTS["OpenPIV"], share=0.3)
    with pytest.raises(LyapdistError, match=r"30\.0% .*flags is 0.* at most 20%"):
        build_model(snapshots=tmp_path, **OPTIONS)


def test_marks_and_gaps_in_a_dataset(clean):
    data = dataset(0.04)
    assert_mended(model_from_snapshots(data.chunk(x=7), valid={"bad": 0}, **OPTIONS), clean)
    assert_mended(model_from_snapshots(data[["u", "v"]].where(~data.bad), **OPTIONS), clean)


def save_cells(path, cells, version):
    units = "[mm] respectively [m/s]"
    if version == 7:
        arrays = {name: np.empty((len(matrices), 1), object) for name, matrices in cells.items()}
        for name, matrices in cells.items():
            for index, matrix in enumerate(matrices):
                arrays[name][index, 0] = matrix
        return scipy.io.savemat(path, arrays | {"units": units})
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, matrices in cells.items():
            links = []
            for index, matrix in enumerate(matrices):
                cell = file.create_dataset(
                    f"#refs#/{name}{index}", data=matrix.T if matrix.size else [0, 0]
                )
                cell.attrs.update(MATLAB_class=b"double", MATLAB_empty=int(not matrix.size))
                links.append(cell.ref)
            file.create_dataset(name, data=[links], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = (
                b"cell"
            )
        file.create_dataset("units", data=[[ord(one)] for one in units]).attrs["MATLAB_class"] = (
            b"char"
        )


@pytest.mark.parametrize(("version", "is_filtered"), [(7, True), (7.3, True), (7, False)])
def test_pivlabs_export_of_all_frames(version, is_filtered, clean, tmp_path):
    u, v, bad = map(list, zip(*frames(), strict=True))
    nothing = [np.zeros((0, 0))] * FRAMES
    cells = {"x": [1000 * X] * FRAMES, "y": [1000 * Y] * FRAMES, "u_original": u, "v_original": v}
    marks = [1.0 + one for one in bad]
    cells["typevector_original"] = [np.ones(X.shape)] * FRAMES if is_filtered else marks
    for name, matrices in [("u", u), ("v", v), ("typevector", marks)]:
        cells[f"{name}_filtered"] = matrices if is_filtered else nothing
    unanalysed = {name: [*matrices, nothing[0]] for name, matrices in cells.items()}
    save_cells(tmp_path / "piv.mat", unanalysed, version)
    assert_mended(build_model(snapshots=tmp_path / "piv.mat", **OPTIONS), clean)


def test_pivlabs_export_of_each_frame(clean, tmp_path):
    for index, (u, v, bad) in enumerate(frames()):
        arrays = {"x": X, "y": Y, "u_original": u, "v_original": v, "typevector_original": 1 + bad}
        scipy.io.savemat(tmp_path / f"{index}.mat", arrays | {"u_filtered": np.zeros((0, 0))})
    assert_mended(build_model(snapshots=tmp_path, **OPTIONS), clean)


def test_an_empty_first_cell_does_not_shift_its_row(tmp_path):
    write_tables(tmp_path, "x,y,u,v,isValid", "1", "0", ",")
    path = tmp_path / "B0003.dat"
    path.write_text(path.read_text().replace("\n0.1250000,", "\n,", 1))
    with pytest.raises(LyapdistError, match=r"B0003.dat.*'x' has NaN"):
        build_model(snapshots=tmp_path, **OPTIONS)
