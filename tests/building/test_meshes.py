"""An analytic flow on unstructured meshes, against its exact tensors."""

import itertools

import numpy as np
import pytest
import xarray as xr
from building.samples import assert_same_model, distance
from numpy.polynomial.chebyshev import chebpts2

from lyapdist import LyapdistError, build_model, model_from_snapshots

pv = pytest.importorskip("pyvista")
pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
OPTIONS = {"modes": 3, "viscosity": 0.05}
TIMES = 0.5 * np.arange(6)
AMPLITUDES = np.random.default_rng(0).normal(0.5, [3, 1.5, 0.6], (6, 3))


def flow(x, y, z):
    """(time, component, ...): three waves without divergence, which cross the unit box's sides."""
    numbers = np.array([[2.0, 1, 1], [-1, 2.5, 2], [1.5, -2, 3]])
    shapes = [
        np.multiply.outer([b, -a, 0], np.sin(a * x + b * y + c * z + a))
        + np.multiply.outer([0, c, -b], np.cos(a * x + b * y + c * z)) * bool(np.any(z))
        for a, b, c in numbers
    ]
    return np.tensordot(AMPLITUDES, shapes, 1)


def exact(dimensions):
    """On Chebyshev points, where the projection is exact to rounding."""
    axes, line = "xyz"[:dimensions], (chebpts2(20) + 1) / 2
    points = [*np.meshgrid(*dimensions * [line], indexing="ij"), 0][:3]
    velocity = ("time", "component", *axes), flow(*points)[:, :dimensions]
    dataset = xr.Dataset({"U": velocity}, {"time": TIMES} | dict.fromkeys(axes, line))
    return model_from_snapshots(dataset, **OPTIONS)


def mesh_of(kind, side):
    """The unit square or cube, with its inner points moved at random."""
    dimensions = 2 if kind in ("triangles", "quads") else 3
    shape = [side + 1] * dimensions + [1] * (3 - dimensions)
    mesh = pv.ImageData(dimensions=shape, spacing=[1 / side] * 3).cast_to_structured_grid()
    mesh = mesh.cast_to_unstructured_grid()
    mesh = mesh.triangulate() if kind in ("triangles", "tetrahedra") else mesh
    points = np.array(mesh.points, float)
    is_inner = (points > 1e-6) & (points < 1 - 1e-6)
    mesh.points = (
        points + is_inner * np.random.default_rng(1).uniform(-0.2, 0.2, points.shape) / side
    )
    return mesh


def write(folder, mesh, on_points=False, timed=False):
    """A .pvd series, or with `timed` only files that know their times."""
    folder.mkdir(exist_ok=True)
    velocity = flow(*np.array(mesh.points if on_points else mesh.cell_centers().points).T)
    for index, field in enumerate(velocity):
        (mesh.point_data if on_points else mesh.cell_data)["U"] = field.T
        if timed:
            mesh.field_data["TimeValue"] = [TIMES[index]]
        mesh.save(folder / f"flow_{5 * index}.vtu")
    rows = (f'<DataSet timestep="{t}" file="flow_{5 * i}.vtu"/>' for i, t in enumerate(TIMES))
    index = f'<VTKFile type="Collection"><Collection>{"".join(rows)}</Collection></VTKFile>'
    (folder / "flow.pvd").write_text(index)
    return folder / "flow.pvd"


@pytest.mark.parametrize("on_points", [False, True], ids=["cells", "points"])
@pytest.mark.parametrize(
    ("kind", "sides"),
    [
        ("triangles", (8, 16, 32)),
        ("quads", (8, 32)),
        ("tetrahedra", (4, 8, 16)),
        ("hexahedra", (8, 16)),
    ],
)
def test_the_tensors_converge(kind, sides, on_points, tmp_path):
    truth, errors = exact(2 if kind in ("triangles", "quads") else 3), []
    for side in sides:
        series = write(tmp_path / str(side), mesh_of(kind, side), on_points)
        errors.append(distance(build_model(snapshots=series, **OPTIONS), truth))
    assert all(coarse > 1.8 * fine for coarse, fine in itertools.pairwise(errors))
    assert errors[-1] < 0.06


def test_copies_of_a_series_give_the_same_model(tmp_path):
    mesh = mesh_of("quads", 8)
    truth = build_model(snapshots=write(tmp_path / "a", mesh.copy(), timed=True), **OPTIONS)
    for options in ({}, {"spacing": 0.5}):
        assert_same_model(build_model(snapshots=tmp_path / "a/*.vtu", **OPTIONS, **options), truth)
    halves = [mesh.extract_cells(range(start, 64, 2)) for start in (1, 0)]
    in_pieces = pv.merge([*halves, mesh.extract_feature_edges()], merge_points=False)
    assert_same_model(
        build_model(snapshots=write(tmp_path / "b", in_pieces).parent, **OPTIONS), truth
    )


@pytest.mark.parametrize("periodic", [{}, {"x": 1, "y": 1}], ids=["closed", "periodic"])
def test_nothing_crosses_closed_or_periodic_sides(periodic, tmp_path, monkeypatch):
    def cells(x, y, z):
        turn, shapes = np.pi * (2 if periodic else 1), []
        for a, b in [(1, 1), (2, 1), (1, 2)]:
            p, q = turn * a * x + a * bool(periodic), turn * b * y + a * bool(periodic)
            shapes.append([b * np.sin(p) * np.cos(q), -a * np.cos(p) * np.sin(q), z])
        return np.tensordot(AMPLITUDES, shapes, 1)

    monkeypatch.setitem(globals(), "flow", cells)
    series = write(tmp_path, mesh_of("triangles", 12))
    model = build_model(snapshots=series, periodic=periodic, **OPTIONS)
    assert model.metadata["energy_defect"] < 1e-12 < np.abs(model.system.quadratic).max()
    with pytest.raises(LyapdistError, match="spans 1 in x"):
        build_model(snapshots=series, periodic={"x": 2}, **OPTIONS)


@pytest.mark.parametrize("on_points", [False, True], ids=["cells", "points"])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_periodic_mesh_has_no_seam(dimensions, on_points, tmp_path, monkeypatch):
    shape, models = [7, 7, 7 if dimensions == 3 else 1], []
    mesh = pv.ImageData(dimensions=shape, spacing=[1 / 6] * 3).cast_to_unstructured_grid()
    for shift in (0, 1 / 3):

        def waves(x, y, z, shift=shift):
            x, y, z = 2 * np.pi * (np.array([x, y, z]) + shift)
            phases = [
                (a, b, a * x + b * y + z * (dimensions - 2)) for a, b in [(1, 0), (0, 1), (1, 1)]
            ]
            shapes = [np.outer([b, -a, 0], np.sin(p) + np.cos(2 * p)) for a, b, p in phases]
            return np.tensordot(AMPLITUDES, shapes, 1)

        monkeypatch.setitem(globals(), "flow", waves)
        series = write(tmp_path / f"{shift:.1f}", mesh.copy(), on_points)
        periodic = dict.fromkeys("xyz"[:dimensions], 1)
        models.append(build_model(snapshots=series, periodic=periodic, **OPTIONS))
    assert_same_model(*models, 1e-5)


def test_a_box_on_a_mesh(tmp_path):
    mesh = mesh_of("triangles", 8)
    left = mesh.extract_cells(mesh.cell_centers().points[:, 0] < 0.6)
    boxed = build_model(snapshots=write(tmp_path / "a", mesh), box={"x": [-1, 0.6]}, **OPTIONS)
    assert_same_model(boxed, build_model(snapshots=write(tmp_path / "b", left), **OPTIONS))


def without_velocity(path):
    mesh = pv.read(path)
    mesh.cell_data["p"] = mesh.cell_data.pop("U")[:, 0]
    mesh.save(path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(path.read_bytes()[:1500]), "half written"),
        (lambda path: pv.read(path).translate([0.01, 0, 0]).save(path), "moves or changes"),
        (without_velocity, "which of the variables"),
    ],
)
def test_a_bad_file_is_named(spoil, cause, tmp_path, capfd):
    series = write(tmp_path, mesh_of("quads", 6))
    spoil(tmp_path / "flow_15.vtu")
    with pytest.raises(LyapdistError, match=rf"flow_15\.vtu.*{cause}"):
        build_model(snapshots=series, **OPTIONS)
    assert not capfd.readouterr().err
