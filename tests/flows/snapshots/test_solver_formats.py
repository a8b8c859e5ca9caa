"""One flow in XDMF, EnSight, Nek5000 and Tecplot gives the model of its VTK series."""

import itertools

import h5py
import numpy as np
import pytest
from flows.snapshots.samples import assert_same_model

from lyapdist import LyapdistError, build_model

pv = pytest.importorskip("pyvista")
pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
OPTIONS = {"modes": 4, "viscosity": 1e-3}
TIMES = 2 + 0.25 * np.arange(7)
X, Y = np.meshgrid(np.linspace(0, 3, 13), np.linspace(0, 2, 9))
POINTS = np.column_stack([X.ravel(), Y.ravel()])
NODES = np.arange(X.size).reshape(X.shape)
QUADS = np.stack([NODES[:-1, :-1], NODES[:-1, 1:], NODES[1:, 1:], NODES[1:, :-1]], -1).reshape(
    -1, 4
)
CENTRES = POINTS[QUADS].mean(axis=1)


def velocity(points, time):
    """(point, 2): two waves that the stream (1, 0.37) carries along."""
    x, y = points[..., 0] - time, points[..., 1] - 0.37 * time
    waves = [(1, 3, 0.25), (4, 1, 0.1)]
    parts = (np.sin(a * x + b * y)[..., None] * [-b * s, a * s] for a, b, s in waves)
    return sum(parts, np.array([1, 0.37]))


def in_space(vectors):
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def snapshot(time, on_cells=False):
    mesh = pv.UnstructuredGrid({pv.CellType.QUAD: QUADS}, in_space(POINTS))
    mesh["U"] = in_space(velocity(CENTRES if on_cells else POINTS, time))
    mesh.field_data["TimeValue"] = [time]
    return mesh


@pytest.fixture(scope="module")
def truths(tmp_path_factory):
    """From values on the points, and from values on the cells."""
    models = []
    for on_cells in (False, True):
        folder = tmp_path_factory.mktemp("vtk")
        for index, time in enumerate(TIMES):
            snapshot(time, on_cells).save(folder / f"{index}.vtu")
        models.append(build_model(snapshots=folder, **OPTIONS))
    return models


def vtk_in_changing_parts(folder):
    """As after a restart on other processors. The parts are not numbered from 0."""
    rows = ""
    for index, time in enumerate(TIMES):
        for part, cells in enumerate(np.array_split(np.arange(len(QUADS))[::-1], 2 + index // 4)):
            snapshot(time, True).extract_cells(cells).save(folder / f"{index}_{part}.vtu")
            rows += f'<DataSet timestep="{time}" part="{2 - part}" file="{index}_{part}.vtu"/>'
    (folder / "a.pvd").write_text(f"<VTKFile><Collection>{rows}</Collection></VTKFile>")


def xdmf_by_meshio(folder, data_format="HDF", on_cells=False):
    meshio = pytest.importorskip("meshio")
    with (
        pytest.MonkeyPatch.context() as patch,
        patch.chdir(folder) or meshio.xdmf.TimeSeriesWriter("a.xdmf", data_format) as writer,
    ):
        writer.write_points_cells(POINTS, [("quad", QUADS)])
        for time in TIMES:
            if on_cells:
                writer.write_data(time, cell_data={"f_17": [velocity(CENTRES, time)]})
            else:
                writer.write_data(time, point_data={"f_17": velocity(POINTS, time)})


def item(folder, name, values, kind="HDF"):
    values = np.asarray(values)
    if kind == "HDF":
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file["data"] = values
    else:
        values.tofile(folder / f"{name}.bin")
    number = "Int" if values.dtype.kind == "i" else "Float"
    place = f"{name}.h5:/data" if kind == "HDF" else f"{name}.bin"
    return (
        f'<DataItem Format="{kind}" NumberType="{number}" Precision="8" '
        f'Dimensions="{" ".join(map(str, values.shape))}">{place}</DataItem>'
    )


def xdmf(grids):
    include = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return f'<Xdmf Version="3.0" {include}><Domain>{grids}</Domain></Xdmf>'


def xdmf_for_each_field(folder):
    """As DOLFINx has it: the mesh, and a series for each function."""
    grids = (
        f'<Grid Name="mesh"><Topology TopologyType="Quadrilateral" NumberOfElements="{len(QUADS)}">'
        f'{item(folder, "cells", QUADS)}</Topology><Geometry GeometryType="XY">'
        f"{item(folder, 'points', POINTS)}</Geometry></Grid>"
    )
    mesh = "xpointer(/Xdmf/Domain/Grid[@Name='mesh']/*[self::Topology or self::Geometry])"
    for name, kind in [("c", "Scalar"), ("u", "Vector")]:
        grids += f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">'
        for index, time in enumerate(TIMES):
            values = in_space(velocity(POINTS, time))[:, : 3 if name == "u" else 1]
            grids += (
                f'<Grid Name="{name}"><xi:include xpointer="{mesh}"/><Time Value="{time}"/>'
                f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">'
                f"{item(folder, f'{name}{index}', values)}</Attribute></Grid>"
            )
        grids += "</Grid>"
    (folder / "a.xdmf").write_text(xdmf(grids))


def xdmf_for_each_time(folder, kind="HDF"):
    """An evenly spaced grid in two blocks, with a scalar for each component."""
    for index, time in enumerate(TIMES):
        blocks = ""
        for start in (0, 6):
            values = velocity(POINTS[NODES[:, start : start + 7]], time)
            blocks += (
                '<Grid><Topology TopologyType="2DCoRectMesh" Dimensions="9 7"/>'
                f'<Geometry GeometryType="ORIGIN_DXDY"><DataItem Dimensions="2">0 {start / 4}'
                '</DataItem><DataItem Dimensions="2">0.25 0.25</DataItem></Geometry>'
            )
            for name, part in zip("uv", np.moveaxis(values, -1, 0), strict=True):
                data = item(folder, f"{name}{start}_{index}", part, kind)
                blocks += f'<Attribute Name="{name}" Center="Node">{data}</Attribute>'
            blocks += "</Grid>"
        grids = f'<Grid GridType="Collection"><Time Value="{time}"/>{blocks}</Grid>'
        (folder / f"a{index}.xmf").write_text(xdmf(grids))


def ensight(folder):
    """In text, with the cells in two parts."""

    def numbers(values, style="12.5e"):
        return "".join(f"{value:{style}}\n" for value in np.ravel(values))

    halves = np.array_split(QUADS, 2)
    geometry = "flow\nmesh\nnode id off\nelement id off\n"
    for part, cells in enumerate(halves, 1):
        geometry += f"part\n{part:10}\nhalf {part}\ncoordinates\n{X.size:10}\n"
        geometry += f"{numbers(in_space(POINTS).T)}quad4\n{len(cells):10}\n"
        geometry += "".join("".join(f"{node + 1:10}" for node in cell) + "\n" for cell in cells)
    (folder / "a.geo").write_text(geometry)
    for index, time in enumerate(TIMES):
        values = [in_space(velocity(POINTS[cells].mean(axis=1), time)).T for cells in halves]
        parts = (f"part\n{i:10}\nquad4\n{numbers(one)}" for i, one in enumerate(values, 1))
        (folder / f"a{10 * index:03}.vel").write_text("velocity\n" + "".join(parts))
    (folder / "a.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: a.geo\nVARIABLE\n"
        "vector per element: 1 velocity a***.vel\nTIME\ntime set: 1\nnumber of steps: 7\n"
        f"filename start number: 0\nfilename increment: 10\ntime values:\n{numbers(TIMES)}"
    )


def nek5000(folder, dtype="<f4", processors=1, depth=1):
    """Elements of 5 × 5 points, in a new order in each file. Only the first has the mesh."""
    blocks = [NODES[j : j + 5, i : i + 5].ravel() for j in (0, 4) for i in (0, 4, 8)]
    points = np.tile(POINTS[blocks], (1, depth, 1))
    heights = np.broadcast_to(np.repeat(np.arange(depth) / 4, 25)[:, None], (6, 25 * depth, 1))
    for index, time in enumerate(TIMES):
        order = np.random.default_rng(index).permutation(6)
        fields = [points, velocity(points, time)]
        if depth > 1:
            fields = [np.dstack([fields[0], heights]), np.dstack([fields[1], 0 * heights])]
        for part, elements in enumerate(np.array_split(order, processors)):
            header = (
                f"#std {dtype[-1]}  5  5 {depth:2} {len(elements):10} {6:10} {time:20.13E} "
                f"{100 * index:9} {part:6} {processors:6} {'UP' if index else 'XUP':10} 0.0E+00 F"
            )
            with open(folder / f"a{part}.f{index + 1:05}", "wb") as file:
                file.write(
                    header.ljust(132).encode() + np.array(6.54321, dtype[0] + "f4").tobytes()
                )
                file.write((elements + 1).astype(dtype[0] + "i4").tobytes())
                for field in [*fields[bool(index) :], 0 * heights]:
                    file.write(field[elements].swapaxes(1, 2).astype(dtype).tobytes())


def nek5000_with_index(folder):
    nek5000(folder, ">f8", processors=2)
    (folder / "a.nek5000").write_text(
        "filetemplate: a%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: 7"
    )


def lines(values, style="%.9e"):
    return "".join(" ".join(style % value for value in row) + "\n" for row in np.atleast_2d(values))


def tecplot_as_it_writes_itself(folder):
    """Later zones share the positions and the elements."""
    text = 'TITLE     = "a ZONE"\nVARIABLES = "X"\n"Y"\n"X Velocity"\n"Y Velocity"\n"Spare"\n'
    text += 'DATASETAUXDATA Common.UVar="3"\n'
    for index, time in enumerate(TIMES):
        text += (
            f'ZONE T="t, N=1"\n STRANDID=1, SOLUTIONTIME={time}\n Nodes={X.size}, '
            f"Elements={len(QUADS)}, ZONETYPE=FEQuadrilateral\n DATAPACKING=BLOCK\n"
            ' VARLOCATION=([3-4]=CELLCENTERED)\n AUXDATA E="3"\n PASSIVEVARLIST=[5]\n'
        )
        text += " VARSHARELIST=([1-2]=1)\n CONNECTIVITYSHAREZONE=1\n" if index else ""
        text += " DT=(SINGLE SINGLE SINGLE SINGLE SINGLE )\n" + ("" if index else lines(POINTS.T))
        text += lines(velocity(CENTRES, time).T) + ("" if index else lines(QUADS + 1, "%d"))
    (folder / "a.dat").write_text(text + 'TEXT X=1, Y=1, T="ZONE"\n')


def tecplot_in_two_zones(folder, has_times=True):
    """In millimetres, from Fortran, and with one zone's times before the other's."""
    halves = [POINTS[NODES[:, start : start + 7].ravel()] for start in (0, 6)]
    zones = list(itertools.product(halves, TIMES))
    text = "# by hand\nvariables = x[mm] y[mm] u[m/s] v[m/s]\n"
    for points, time in zones if has_times else sorted(zones, key=lambda zone: zone[1]):
        text += f"zone i=7 j=9{f' solutiontime={time}' if has_times else ''}\n"
        text += lines(np.c_[1000 * points, velocity(points, time)]).replace("e", "D")
    (folder / "a.plt").write_text(text)


def tecplot_by_meshio(folder):
    meshio = pytest.importorskip("meshio")
    for index, time in enumerate(TIMES):
        data = dict(zip("UV", velocity(POINTS, time).T, strict=True))
        meshio.Mesh(POINTS, [("quad", QUADS)], data).write(folder / f"{index}.tec")


def tecplot_of_version_9(folder):
    text = f'VARIABLES = "X", "Y", "U", "V"\nZONE N={X.size}, E={len(QUADS)}, F=FEPOINT, '
    text += (
        "ET=QUADRILATERAL\n" + lines(np.c_[POINTS, velocity(POINTS, 2)]) + lines(QUADS + 1, "%d")
    )
    for time in TIMES[1:]:
        text += f"ZONE N={X.size}, E={len(QUADS)}, F=FEPOINT, ET=QUADRILATERAL, D=(1,2,FECONNECT)\n"
        text += lines(velocity(POINTS, time))
    (folder / "a.dat").write_text(text)


# Each with whether its values are on the cells, whether it states times, and a file to cut short.
WRITERS = {
    "vtk parts": (vtk_in_changing_parts, True, True, "3_1.vtu"),
    "xdmf meshio": (xdmf_by_meshio, False, True, "a.h5"),
    "xdmf inline": (lambda folder: xdmf_by_meshio(folder, "XML", True), True, True, "a.xdmf"),
    "xdmf fields": (xdmf_for_each_field, False, True, "u3.h5"),
    "xdmf times": (xdmf_for_each_time, False, True, "a3.xmf"),
    "xdmf raw": (lambda folder: xdmf_for_each_time(folder, "Binary"), False, True, "v6_3.bin"),
    "ensight": (ensight, True, True, "a030.vel"),
    "nek5000": (nek5000, False, True, "a0.f00004"),
    "nek5000 index": (nek5000_with_index, False, True, "a1.f00004"),
    "tecplot": (tecplot_as_it_writes_itself, True, True, "a.dat"),
    "tecplot zones": (tecplot_in_two_zones, False, True, "a.plt"),
    "tecplot no times": (lambda folder: tecplot_in_two_zones(folder, False), False, False, "a.plt"),
    "tecplot meshio": (tecplot_by_meshio, False, False, "3.tec"),
    "tecplot 9": (tecplot_of_version_9, False, False, "a.dat"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_model_and_a_truncated_file_is_named(name, truths, tmp_path, capfd):
    write, on_cells, has_times, spoilt = WRITERS[name]
    write(tmp_path)
    source = next(tmp_path.glob("*.plt"), tmp_path)
    options = OPTIONS if has_times else OPTIONS | {"spacing": 0.25}
    model = build_model(snapshots=source, **options)
    np.testing.assert_allclose(model.times, TIMES if has_times else TIMES - 2)
    np.testing.assert_allclose(model.pod_eigenvalues, truths[on_cells].pod_eigenvalues, rtol=1e-4)
    np.testing.assert_allclose(model.system.linear, truths[on_cells].system.linear, atol=1e-3)

    file = tmp_path / spoilt
    file.write_bytes(file.read_bytes()[: int(0.93 * file.stat().st_size)])
    with pytest.raises(LyapdistError, match=spoilt):
        build_model(snapshots=source, **options)
    assert not capfd.readouterr().err


def test_nek5000_in_three_dimensions_is_read_as_vtk_reads_it(tmp_path):
    nek5000(tmp_path, depth=5)
    model = build_model(snapshots=tmp_path / "a0.f*", spatial_modes=True, **OPTIONS)
    (tmp_path / "a.nek5000").write_text(
        "filetemplate: a%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: 1"
    )
    theirs = pv.read(tmp_path / "a.nek5000")
    first = model.mean_flow + np.tensordot(model.coefficients[0], model.spatial_modes, 1)
    nearest = np.linalg.norm(theirs.points[:, None] - model.mesh.points, axis=-1).argmin(axis=1)
    assert model.mesh.size == 5 * X.size
    np.testing.assert_allclose(first.T[nearest], theirs["Velocity"], atol=1e-5)


def test_a_truncated_ensight_geometry_is_named(tmp_path):
    ensight(tmp_path)
    (tmp_path / "a.geo").write_text((tmp_path / "a.geo").read_text()[:5500])
    with pytest.raises(LyapdistError, match=r"a\.geo"):
        build_model(snapshots=tmp_path, **OPTIONS)


def test_a_stale_index_of_nek5000_says_what_it_leaves_out(truths, tmp_path):
    nek5000(tmp_path)
    assert_same_model(build_model(snapshots=tmp_path / "a0.f*", **OPTIONS), truths[0], 1e-4)
    (tmp_path / "a.nek5000").write_text(
        "filetemplate: a%01d.f%05d\nfirsttimestep: 2\nnumtimesteps: 5"
    )
    model = build_model(snapshots=tmp_path, **OPTIONS)
    np.testing.assert_allclose(model.times, TIMES[1:6])
    assert model.metadata["warnings"][0].startswith("2 field files")


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("B00001.vc7", b"\1\2", r"format \.vc7 is not supported. That is DaVis"),
        ("flow1.plt", b"#!TDV112", "binary Tecplot"),
        ("flow1.cgns", b"\x89HDF\r\n\x1a\n", "CGNS"),
        ("flow1.abc", b"\1\2", r"format \.abc is not supported. lyapdist reads .*XDMF"),
    ],
)
def test_another_format_is_refused_by_its_name(name, start, words, tmp_path):
    (tmp_path / name).write_bytes(start)
    for source in (tmp_path, tmp_path / name):
        with pytest.raises(LyapdistError, match=words):
            build_model(snapshots=source, **OPTIONS)
