"""What the solvers really write, and what damage makes of it."""

import contextlib
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from readers import writers as w

from lyapdist import LyapdistError, load_model
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import open_source

ORDERED = "ZONE I=13, J=9, DATAPACKING=POINT, SOLUTIONTIME={}\n"
ELEMENTS = f"ZONE N={w.X.size}, E={len(w.QUADS)}, F=FEPOINT, ET=QUADRILATERAL, SOLUTIONTIME={{}}\n"


def tecplot(folder, zone=ORDERED, before="", **columns):
    text = f"VARIABLES = {' '.join(['X', 'Y', 'U', 'V', *columns])}\n{before}"
    for time in w.TIMES:
        further = (np.broadcast_to(one(time), w.X.size) for one in columns.values())
        text += zone.format(time)
        text += w.lines(np.column_stack([w.POINTS, w.velocity(w.POINTS, time), *further]))
        text += w.lines(w.QUADS + 1, "%d") if "FEPOINT" in zone else ""
    (folder / "a.dat").write_text(text)
    return folder / "a.dat"


@pytest.mark.parametrize(
    "zone",
    [
        "ZONE I=\n 13 , J=\n   9 , SOLUTIONTIME=\n {}\n , F=POINT\n",
        'ZONE T="a", I=13, J\n=9, SOLUTIONTIME={}, DT=(SINGLE\nSINGLE SINGLE SINGLE)\n',
        ELEMENTS.replace("=", "=\n"),
        "ZONE T=zone, I=13, J=9, SOLUTIONTIME={}\n",
        "ZONE T='my zone, I=1', I=13, J=9, SOLUTIONTIME={}\n",
    ],
)
def test_a_wrapped_header(zone, tmp_path):
    w.assert_the_flow(tecplot(tmp_path, zone))


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
@pytest.mark.parametrize("start", ["", "# café\n"])
def test_tecplot_however_it_was_saved(start, encoding, ending, tmp_path):
    path = tecplot(tmp_path)
    path.write_bytes((start + path.read_text()).replace("\n", ending).encode(encoding))
    w.assert_the_flow(path)


@pytest.mark.parametrize("zone", [ORDERED, ELEMENTS])
@pytest.mark.parametrize("size", ["I=4", "I=2, J=2"])
@pytest.mark.parametrize("timing", ["", ", SOLUTIONTIME=0", ", STRANDID=0, SOLUTIONTIME=1"])
def test_a_static_zone_adds_no_snapshot(zone, size, timing, tmp_path):
    body = f"ZONE {size}{timing}\n0 0 0 0\n1 0 0 0\n0 1 0 0\n1 1 0 0\n"
    w.assert_the_flow(tecplot(tmp_path, zone, body))


def zone_at(time, settings, points=w.POINTS):
    size = f"I={len(points) // 9}, J=9"
    return f"ZONE {size}{settings}\n{w.lines(np.c_[points, w.velocity(points, time)])}"


@pytest.mark.parametrize("in_one_file", [False, True])
@pytest.mark.parametrize("strand", ["", ", STRANDID=1"])
@pytest.mark.parametrize("timing", ["", ", STRANDID=0, SOLUTIONTIME=0"])
@pytest.mark.parametrize("points", [w.POINTS, w.POINTS[w.NODES[:, :2].ravel()]])
def test_nor_does_a_mean_or_a_body_from_time_zero(points, timing, strand, in_one_file, tmp_path):
    zones = [zone_at(time, f"{strand}, SOLUTIONTIME={time - 2}") for time in w.TIMES]
    for index, text in enumerate(["".join(zones)] if in_one_file else zones):
        static = zone_at(77, timing, points)
        (tmp_path / f"{index}.dat").write_text(f"VARIABLES = X Y U V\n{text}{static}")
    w.assert_the_flow(tmp_path, w.TIMES - 2)


@pytest.mark.parametrize("timing", ["", ", STRANDID=0, SOLUTIONTIME={}"])
def test_a_second_block_is_no_static_zone(timing, tmp_path):
    left, right = (w.POINTS[w.NODES[:, start : start + 7].ravel()] for start in (0, 6))
    for time in w.TIMES:
        text = zone_at(time, f", STRANDID=1, SOLUTIONTIME={time}", left)
        text += zone_at(time, timing.format(time), right)
        (tmp_path / f"{time}.dat").write_text(f"VARIABLES = X Y U V\n{text}")
    w.assert_the_flow(tmp_path)


def test_decimal_commas_in_the_time_too(tmp_path):
    path = tecplot(tmp_path)
    path.write_text(path.read_text().replace(".", ","))
    w.assert_the_flow(path)


def test_the_nan_of_windows_is_not_one_and_a_comment(tmp_path):
    path = tecplot(tmp_path)
    path.write_text(f"{path.read_text().rpartition(' ')[0]} 1.#QNAN\n")
    with pytest.raises(LyapdistError, match=r"1\.#QNAN"):
        w.read(path)


def gridded(time="time"):
    fields = w.velocity(w.POINTS[w.NODES], w.TIMES[:, None, None])
    parts = {name: ((time, "y", "x"), fields[..., index]) for index, name in enumerate("uv")}
    return xr.Dataset(parts, {time: w.TIMES, "x": w.X[0], "y": w.Y[:, 0]})


def test_the_time_of_a_signal_is_not_the_velocitys(tmp_path):
    data = gridded("t").assign(drag=("time", np.ones(50))).assign_coords(time=np.arange(50))
    data.to_netcdf(tmp_path / "a.nc")
    w.assert_the_flow(tmp_path)


@pytest.mark.parametrize("suffix", [".vtu", ".npz", ".nc", "_steady.nc"])
@pytest.mark.parametrize("name", ["Vector type [-]", "is valid", "valid", "outlier"])
def test_marks_have_the_same_meaning_in_every_format(name, suffix, tmp_path):
    marks = 1.0 * (w.NODES != 20)
    data = gridded().assign({name: (("y", "x"), marks)})
    if suffix == ".vtu":
        for time in w.TIMES:
            (mesh := w.snapshot(time))[name] = marks.ravel()
            mesh.save(tmp_path / f"{time}.vtu")
    elif suffix == ".npz":
        np.savez(tmp_path / "a.npz", **xr.broadcast(data)[0].variables)
    else:
        (xr.broadcast(data)[0] if suffix == ".nc" else data).to_netcdf(tmp_path / "a.nc")
    if name == "outlier":
        with pytest.raises(LyapdistError, match=r"valid = \{ outlier"):
            w.read(tmp_path)
    _, fields = w.read(tmp_path, **({"valid": {name: 1}} if name == "outlier" else {}))
    assert (np.isnan(fields).reshape(7, -1).sum(axis=1) == 2).all()


@pytest.mark.parametrize("zone", [ORDERED, ELEMENTS])
def test_columns_have_the_same_roles_on_a_grid_and_on_a_mesh(zone, tmp_path):
    def warm(time):
        return 300 + w.POINTS[:, 1]

    def is_bad(time):
        return np.arange(w.X.size) == 4 * time + 20

    w.assert_the_flow(tecplot(tmp_path, zone, T=warm))
    w.assert_the_flow(tecplot(tmp_path, zone, **{"T[K]": lambda time: 300}))
    _, fields = w.read(tecplot(tmp_path, zone, isNaN=is_bad))
    assert (np.isnan(fields).reshape(7, -1).sum(axis=1) == 2).all()
    with pytest.raises(LyapdistError, match=r"valid = \{ outlier"):
        w.read(tecplot(tmp_path, zone, outlier=is_bad))
    untimed = zone.replace(", SOLUTIONTIME={}", "")
    w.assert_the_flow(tecplot(tmp_path, untimed, T=warm, time=lambda time: time))
    w.assert_the_flow(tecplot(tmp_path, untimed, T=warm), w.TIMES - 2, spacing=0.25)


BRICK = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


@pytest.mark.parametrize(
    ("corners", "kind", "volume"),
    [
        ("12335555", "TETRA", 1 / 6),
        ("12345555", "PYRAMID", 1 / 3),
        ("12335677", "WEDGE", 1 / 2),
        ("12345665", "WEDGE", 1 / 2),
    ],
)
def test_collapsed_bricks_are_what_they_stand_for(corners, kind, volume, tmp_path):
    points = np.vstack([BRICK, BRICK + 2])
    cells = np.array([list(map(int, corners)), range(9, 17)])
    zone = "ZONE NODES=16, ELEMENTS=2, ZONETYPE=FEBRICK, VARLOCATION=([4-6]=CELLCENTERED)\n"
    text = zone + w.lines(points.T) + "6*1\n" + w.lines(cells, "%d")
    (tmp_path / "a.dat").write_text("VARIABLES = X Y Z U V W\n" + text)
    with open_source(tmp_path / "a.dat", SourceOptions(spacing=1)) as source:
        assert source.space.geometry().cell_types[0] == w.pv.CellType[kind]
        np.testing.assert_allclose(source.space.weights, [volume, 1])


def test_the_time_of_su2s_multiblock_files(tmp_path):
    for index, time in enumerate(w.TIMES):
        (tmp_path / f"flow_{index}").mkdir()
        inside = w.snapshot(time)
        inside.field_data.clear()
        inside.save(tmp_path / f"flow_{index}/Internal.vtu")
        (tmp_path / f"flow_{index}.vtm").write_text(
            '<VTKFile type="vtkMultiBlockDataSet" version="1.0">\n<vtkMultiBlockDataSet>\n'
            f'<DataSet name="Internal" file="flow_{index}/Internal.vtu"/></vtkMultiBlockDataSet>\n'
            f"<FieldData><DataArray type='Float32' Name='TimeValue'>\n{time}\n</DataArray>"
            "</FieldData></VTKFile>\n"
        )
    w.assert_the_flow(tmp_path)


def test_another_time_set_of_ensight_adds_no_snapshot(tmp_path):
    w.ensight(tmp_path)
    expected = w.read(tmp_path)
    half = f"quad4\n{w.lines(np.zeros((len(w.QUADS) // 2, 1)), '%12.5e')}"
    for index in range(3):
        (tmp_path / f"a{index}.scl").write_text(f"c\npart\n{1:10}\n{half}part\n{2:10}\n{half}")
    other = "time set: 2\nnumber of steps: 3\nfilename numbers: 0 1 2\ntime values: 0 2.1 9\n"
    case = (tmp_path / "a.case").read_text()
    (tmp_path / "a.case").write_text(
        case.replace("TIME\n", f"scalar per element: 2 c a*.scl\nTIME\n{other}")
    )
    np.testing.assert_equal(w.read(tmp_path), expected)


@pytest.mark.parametrize("zone", [ORDERED, ELEMENTS])
def test_a_cut_inside_the_last_number_is_refused(zone, tmp_path):
    path = tecplot(tmp_path, zone)
    whole = path.read_text()
    for lost in (2, 3, 4, 5, 6, 9, 15, 16, 29):
        path.write_text(whole[:-lost])
        with pytest.raises(LyapdistError, match=r"a\.dat.* truncated"):
            w.read(path)
    path.write_text(whole[:-1])
    w.assert_the_flow(path)


def test_so_is_a_cut_inside_the_last_header(tmp_path):
    path = tecplot(tmp_path)
    path.write_text(path.read_text().rpartition(", SOLUTIONTIME")[0])
    with pytest.raises(LyapdistError, match=r"a\.dat: zone 7 .* truncated"):
        w.read(path)


@pytest.mark.parametrize("separator", [" ", ",", ";"])
def test_so_is_one_in_a_table(separator, tmp_path):
    np.savetxt(
        path := tmp_path / "a.csv",
        np.c_[np.arange(30) / 4, np.sin(np.arange(30))],
        delimiter=separator,
    )
    path.write_text(path.read_text()[:-1])
    assert load_model(path, time_column=True).n_modes == 1
    path.write_text(path.read_text()[:-4])
    with pytest.raises(LyapdistError, match="truncated inside its last number"):
        load_model(path, time_column=True)


@pytest.mark.parametrize(
    "zone",
    [
        "I=99999, J=99999, F=BLOCK\n40000000000*0.5\n",
        "I=99999, J=99999, PASSIVEVARLIST=[1-4]\n",
        "I=5, J=5, F=BLOCK\n" + "100*0.5 " * 2000 + "\n",
    ],
)
def test_a_small_file_gets_little_memory(zone, tmp_path):
    w.read(tecplot(tmp_path))  # imports take memory too
    (tmp_path / "a.dat").write_text(f"VARIABLES = X Y U V\nZONE {zone}")

    tracemalloc.start()
    try:
        with pytest.raises(LyapdistError, match=r"a\.dat"):
            w.read(tmp_path / "a.dat", spacing=1)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


WORDS = [b"", b"0", b"-1", b"1", b"99999999999", b"nan", b"1e999", b"=", b'"', b"\n", b"\0", b"*"]
WORDS += [
    b"\xff\xff\xff\xff",
    b"\nZONE\n",
    b" VARSHARELIST=([1-3]) ",
    b" PASSIVEVARLIST=[1] ",
    b"(",
]
DAMAGES = st.lists(
    st.tuples(
        st.integers(0, 10**6), st.integers(0, 300), st.integers(0, 6), st.sampled_from(WORDS)
    ),
    min_size=1,
    max_size=3,
)
PARSED = {
    "nek5000": (w.nek5000, "a0.f00001"),
    "nek5000 in parts": (w.nek5000_with_index, "a1.f00003"),
    "tecplot grid": (tecplot, "a.dat"),
    "tecplot shared": (w.tecplot_as_it_writes_itself, "a.dat"),
    "tecplot zones": (w.tecplot_in_two_zones, "a.plt"),
}


def damaged(data, damages):
    """Overwrite bytes in a binary file, and replace some near a header in a text."""
    heads = [0, *(at for at in range(len(data)) if data.startswith(b"\nZONE", at))]
    for head, offset, length, word in damages:
        start = heads[head % len(heads)] + offset
        end = start + (len(word) if data.startswith(b"#std") else length)
        data = data[:start] + word + data[end:]
    return data


@pytest.mark.parametrize("name", PARSED)
def test_any_damage_gives_snapshots_or_our_error(name, tmp_path):
    write, spoilt = PARSED[name]
    write(tmp_path)
    whole = (tmp_path / spoilt).read_bytes()

    @settings(max_examples=25)
    @given(DAMAGES)
    def check(damages):
        (tmp_path / spoilt).write_bytes(damaged(whole, damages))
        with contextlib.suppress(LyapdistError):
            times, fields = w.read(tmp_path)
            assert (np.diff(times) > 0).all() and len(fields) <= len(w.TIMES) + len(damages)

    check()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"0E+00", b"E+E00"),
        (b"6          6", b"0          0"),
        (b" 5  5  1", b" 1  1  1"),
        (b"XUP", b"X5P"),
        (b"\1\0\0\0", b"\x63\0\0\0"),  # an element's number
        (b"\0\0\x80>", b"\xff" * 4),
    ],
)
def test_a_damaged_field_of_nek5000_is_named(old, new, tmp_path):
    w.nek5000(tmp_path)
    path = tmp_path / "a0.f00001"
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(LyapdistError, match=r"a0\.f00001"):
        w.read(tmp_path)
