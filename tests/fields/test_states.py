"""`project`, against the coefficients that builds store."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import lyapdist as ld

pytestmark = pytest.mark.filterwarnings("error::lyapdist.LyapdistWarning")
GRIDS = {
    "stretched": (np.linspace(0, 1, 14) ** 1.5, {}),
    "chebyshev": (-np.cos(np.linspace(0, np.pi, 14)), {}),
    "periodic": (np.arange(14) / 14, {"periodic": {"x": 1}}),
    "cut": (np.arange(14) / 14, {"periodic": {"x": 1}, "box": {"x": (0, 0.7)}}),
}


def quietly(build, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return build(*arguments, viscosity=1, modes=4, spatial_modes=True, insist=True, **options)


def on_a_grid(kind="stretched", solid=False):
    """Random fields, most of which the four modes miss, so that the weights matter."""
    x, options = GRIDS[kind]
    values = np.random.default_rng(0).normal(size=(12, 2, 14, 9))
    if solid:
        values[..., 6:8, 4] = np.nan
    places = {"time": np.arange(12.0), "x": x, "y": np.linspace(0, 2, 9) ** 2}
    fields = xr.DataArray(values, places, ("time", "component", "x", "y"))
    dataset = xr.Dataset({"u": fields[:, 0], "v": fields[:, 1]})
    return quietly(ld.model_from_snapshots, dataset, **options), fields


@pytest.mark.parametrize("keeps_weights", [True, False])
@pytest.mark.parametrize("solid", [False, True])
@pytest.mark.parametrize("kind", GRIDS)
def test_snapshots_on_a_grid_give_their_coefficients(kind, solid, keeps_weights):
    model, fields = on_a_grid(kind, solid)
    model = model if keeps_weights else replace(model, spatial_weights=None)  # as 0.2 wrote it
    assert_allclose(ld.project(model, fields), model.coefficients, atol=1e-9)


def test_any_order_of_labelled_axes_and_any_leading_shape():
    model, fields = on_a_grid()
    turned = ld.reconstruct(model, model.coefficients)[:, ::-1, ::-1].transpose("y", ..., "time")
    assert_allclose(ld.project(model, turned), model.coefficients, atol=1e-12)
    assert_allclose(ld.project(model, fields.values[3]), model.coefficients[3], atol=1e-9)
    assert ld.project(model, fields.values.reshape(3, 4, 2, 14, 9)).shape == (3, 4, 4)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
def test_the_rotated_state_also_from_an_export_alone(tmp_path, suffix):
    model, fields = on_a_grid()
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 2)))[0]
    system = model.system.reduce(rotation)
    reduced = ld.ReducedModel(rotation, np.zeros(2), system, system)
    expected = model.coefficients[:, :3] @ rotation
    assert_allclose(ld.project(model, fields, reduced), expected, atol=1e-9)
    ld.export_model(reduced, path := tmp_path / f"m{suffix}", model)
    loaded = ld.load_reduced(path)
    assert_allclose(ld.project(ld.load_model(path), fields, loaded), expected, atol=1e-9)
    assert_allclose(ld.project(loaded, fields), expected, atol=1e-9)
    assert_allclose(loaded.data.coefficients, expected, atol=1e-12)


def test_what_the_model_was_built_from_is_projected(tmp_path):
    model, fields = on_a_grid("cut")
    dataset = xr.Dataset({"u": fields[:, 0], "v": fields[:, 1]})
    dataset.to_netcdf(tmp_path / "flow.nc")
    for given in (dataset, tmp_path / "flow.nc", dataset[["v", "u"]].to_dataarray()):
        assert_allclose(ld.project(model, given), model.coefficients, atol=1e-9)
    assert_allclose(ld.project(model, dataset.isel(time=7)), model.coefficients[7], atol=1e-9)
    rounded = fields.assign_coords(x=fields.x.round(2))
    assert_allclose(ld.project(model, rounded), model.coefficients, atol=1e-9)


def test_a_masked_value_is_missing_and_never_data():
    model, _ = on_a_grid()
    fields = ld.reconstruct(model, model.coefficients).values
    fields[3, :, 5:7] = -999
    with pytest.warns(ld.LyapdistWarning, match="uses the rest"):
        found = ld.project(model, np.ma.masked_equal(fields, -999))
    assert_allclose(found, model.coefficients, atol=1e-9)


def test_a_built_in_flow_is_inverted_on_its_plotting_grid():
    recipe = {"flow": "cavity", "reynolds": 1000, "resolution": 12, "spin_up": 1, "n_snapshots": 20}
    with warnings.catch_warnings(action="ignore"):
        model = ld.build_model(**recipe, modes=4, spatial_modes=True)
    found = ld.project(model, ld.reconstruct(model, model.coefficients))
    assert_allclose(found, model.coefficients, atol=1e-13)
    first = replace(model, spatial_modes=model.spatial_modes * [[[[1]]], [[[1]]], [[[0]]], [[[0]]]])
    found = ld.project(first, ld.reconstruct(model, model.coefficients))
    assert_allclose(found[:, :2], model.coefficients[:, :2], atol=1e-3 * found.max())


def test_what_cannot_be_projected():
    model, fields = on_a_grid()
    for arguments, cause in [
        ((model.without_fields(), fields), "spatial_modes = true"),
        ((model, fields.assign_coords(x=fields.x + 0.01)), "another grid.*Interpolate"),
        ((model, fields.values[..., 1:]), r"\(component: 2, x: 14, y: 9\).*Interpolate"),
        ((model, fields.where(fields.x > 0.3)), "NaN"),
        ((model, {"u": fields}), "one array"),
        ((model, fields.isel(y=0)), "lacks y"),
        ((model, fields.assign_coords(x=list("abcdefghijklmn"))), "coordinate x holds"),
        ((model, 1000 * fields), "Check its units"),
        ((model, fields, model), "result of stabilize"),
    ]:
        with pytest.raises(ld.LyapdistError, match=cause):
            ld.project(*arguments)


def test_a_snapshot_matrix_keeps_its_users_weights():
    draws = np.random.default_rng(0)
    values = draws.normal(size=(12, 2, 30))
    operators = {"weights": draws.uniform(0.1, 5, 30), "gradient": [np.eye(30)] * 2}
    model = quietly(ld.model_from_matrix, values, np.arange(12.0), **operators)
    for given in (values, values.reshape(12, -1)):
        assert_allclose(ld.project(model, given), model.coefficients, atol=1e-9)


@pytest.fixture
def layer(tmp_path):
    """The model of a mesh that is one cell thick, and its fields in the files' order of cells."""
    pv = pytest.importorskip("pyvista")
    draws = np.random.default_rng(0)
    boxes = pv.RectilinearGrid(np.linspace(0, 1, 8) ** 2, np.linspace(0, 1, 6), [0.0, 0.1])
    corners = boxes.cast_to_unstructured_grid().cell_connectivity.reshape(-1, 8)
    mesh = pv.UnstructuredGrid({pv.CellType.VOXEL: draws.permutation(corners)}, boxes.points)
    values = draws.normal(size=(12, 2, mesh.n_cells))
    for index, field in enumerate(values):
        mesh.cell_data["U"] = np.pad(field.T, ((0, 0), (0, 1)))
        mesh.save(tmp_path / f"{index}.vtu")
    return quietly(ld.build_model, snapshots=tmp_path, spacing=1), values


def test_a_plain_array_has_the_cells_in_the_solvers_order(layer):
    model, values = layer
    assert_allclose(ld.project(model, values), model.coefficients, atol=1e-9)


def test_a_model_of_version_0_2_has_its_cells_in_an_order_of_its_own(layer, tmp_path):
    model, values = layer
    order = np.random.default_rng(1).permutation(values.shape[-1])
    mesh = replace(model.mesh, cells=model.mesh.cells.reshape(len(order), -1)[order].ravel())
    fields = {"spatial_modes": model.spatial_modes, "mean_flow": model.mean_flow}
    fields = {name: field[..., order] for name, field in fields.items()}
    old = replace(model, mesh=mesh, spatial_weights=None, **fields)
    assert_allclose(ld.project(old, tmp_path), model.coefficients, atol=1e-9)


def test_a_list_of_runs_or_of_snapshots_gives_their_states_end_to_end(tmp_path):
    model, fields = on_a_grid()
    dataset = xr.Dataset({"u": fields[:, 0], "v": fields[:, 1]})
    runs = [dataset.isel(time=slice(5)), dataset.isel(time=slice(5, None))]
    paths = [tmp_path / "first.nc", tmp_path / "second.nc"]
    for run, path in zip(runs, paths, strict=True):
        run.to_netcdf(path)
    turned = [field.T for field in fields]
    for given in (runs, paths, turned, [fields.values[:5], fields.values[5:]]):
        assert_allclose(ld.project(model, given), model.coefficients, atol=1e-9)
    assert_allclose(ld.project(model, list(fields[0])), model.coefficients[0], atol=1e-9)


@pytest.mark.parametrize("rows", [[3, 2, 1], [3, 1, 2], [3, 3, 2]])
def test_the_states_of_a_dataset_are_in_the_order_of_its_rows(rows):
    model, fields = on_a_grid()
    dataset = xr.Dataset({"u": fields[:, 0], "v": fields[:, 1]}).isel(time=rows)
    assert_allclose(ld.project(model, dataset), model.coefficients[rows], atol=1e-9)


def test_each_array_of_a_list_goes_by_its_own_names():
    model, _ = on_a_grid()
    square = model.coefficients[:4]
    members = [xr.DataArray(square.T, dims=("mode", "time")), square]
    for field in ld.reconstruct(model, members):
        assert_allclose(field, ld.reconstruct(model, square))
