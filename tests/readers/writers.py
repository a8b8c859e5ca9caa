"""One flow, written as other programs write it. Nothing here shares code with the readers."""

import itertools
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import VELOCITY, open_source

pv = pytest.importorskip("pyvista")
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


def xdmf(grids, scheme="http"):
    include = f'xmlns:xi="{scheme}://www.w3.org/2001/XInclude"'
    return f'<Xdmf Version="3.0" {include}><Domain>{grids}</Domain></Xdmf>'


def xdmf_for_each_field(folder):
    """As DOLFINx has it: its own namespace, the mesh, and each function at its own times."""
    grids = (
        f'<Grid Name="mesh"><Topology TopologyType="Quadrilateral" NumberOfElements="{len(QUADS)}">'
        f'{item(folder, "cells", QUADS)}</Topology><Geometry GeometryType="XY">'
        f"{item(folder, 'points', POINTS)}</Geometry></Grid>"
    )
    mesh = "xpointer(/Xdmf/Domain/Grid[@Name='mesh']/*[self::Topology or self::Geometry])"
    for name, kind in [("c", "Scalar"), ("u", "Vector")]:
        grids += f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">'
        for index, time in enumerate(TIMES if name == "u" else np.arange(0, 4, 0.125)):
            values = in_space(velocity(POINTS, time))[:, : 3 if name == "u" else 1]
            grids += (
                f'<Grid Name="{name}"><xi:include xpointer="{mesh}"/><Time Value="{time}"/>'
                f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">'
                f"{item(folder, f'{name}{index}', values)}</Attribute></Grid>"
            )
        grids += "</Grid>"
    (folder / "a.xdmf").write_text(xdmf(grids, "https"))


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


def nek5000(folder, dtype="<f4", processors=1, depth=1, times=TIMES, name="a{}"):
    """Elements of 5 × 5 points, in a new order in each file. Only the first has the mesh."""
    blocks = [NODES[j : j + 5, i : i + 5].ravel() for j in (0, 4) for i in (0, 4, 8)]
    points = np.tile(POINTS[blocks], (1, depth, 1))
    heights = np.broadcast_to(np.repeat(np.arange(depth) / 4, 25)[:, None], (6, 25 * depth, 1))
    folder.mkdir(exist_ok=True)
    for index, time in enumerate(times):
        order = np.random.default_rng(index).permutation(6)
        fields = [points, velocity(points, time)]
        if depth > 1:
            fields = [np.dstack([fields[0], heights]), np.dstack([fields[1], 0 * heights])]
        for part, elements in enumerate(np.array_split(order, processors)):
            header = (
                f"#std {dtype[-1]}  5  5 {depth:2} {len(elements):10} {6:10} {time:20.13E} "
                f"{100 * index:9} {part:6} {processors:6} {'UP' if index else 'XUP':10} 0.0E+00 F"
            )
            with open(folder / f"{name.format(part)}.f{index + 1:05}", "wb") as file:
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


def read(source, **options):
    """Read a source without a build: its times, and its velocity (time, component, ...)."""
    with (
        open_source(source, SourceOptions.parse(options)) as opened,
        tempfile.TemporaryDirectory() as folder,
    ):
        count, shape = len(opened.times), opened.space.shape
        matrix = DiskMatrix(Path(folder, "u"), count, shape, np.dtype(float)).create()
        opened.copy(np.arange(count), {VELOCITY: matrix}, lambda _: None)
        return opened.times, matrix.read(slice(0, matrix.columns)).reshape(count, *shape)


def assert_the_flow(source, times=TIMES, **options):
    """The source holds the flow at each of TIMES once, on the points in any order."""
    found, fields = read(source, **options)
    np.testing.assert_allclose(found, times, atol=1e-6)
    exact = np.array([velocity(POINTS, time).T for time in TIMES])
    np.testing.assert_allclose(np.sort(fields.reshape(exact.shape)), np.sort(exact), atol=2e-5)
