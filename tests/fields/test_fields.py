"""Velocity fields come back from coefficients, files and stores, and are drawn rightly."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from building.samples import OPTIONS, assert_same_model, waves
from matplotlib.figure import Figure

import lyapdist as ld

pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
DATA = waves(0.2 * np.arange(30), (40, 36))


@pytest.fixture(scope="module")
def model():
    return ld.model_from_snapshots(DATA, spatial_modes=True, **OPTIONS)


@pytest.fixture(scope="module")
def reduced(model):
    """All four modes, mixed."""
    mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    system = model.system.reduce(mixed)
    return ld.ReducedModel(mixed, np.zeros(4), system, system)


def on_a_mesh(kind, on_points, folder):
    """A model whose flow is a_1 × a rotation about z, with vorticity 2, plus a_2 × a strain."""
    pv = pytest.importorskip("pyvista")
    mesh = pv.ImageData(dimensions=(6, 5, 1 if kind == "triangles" else 4))
    mesh = mesh.cast_to_structured_grid().cast_to_unstructured_grid().triangulate()
    x, y, _ = np.array(mesh.points if on_points else mesh.cell_centers().points).T
    flows = [np.cos(t) * np.c_[-y, x, 0 * x] + np.sin(t) * np.c_[x, -y, 0 * x] for t in range(6)]
    for index, flow in enumerate(flows):
        (mesh.point_data if on_points else mesh.cell_data)["U"] = flow
        mesh.save(folder / f"{index}.vtu")
    built = ld.build_model(
        snapshots=folder, spacing=1, viscosity=1, insist=True, spatial_modes=True
    )
    return built, np.transpose(flows, (0, 2, 1))[:, : len(built.mesh.axes)]


def test_the_data_comes_back(model, reduced):
    fields = ld.reconstruct(model, model.coefficients)
    expected = DATA.to_dataarray("component").assign_coords(component=["x", "y"])
    xr.testing.assert_allclose(fields, expected.transpose(*fields.dims), atol=1e-12)
    rotated = ld.reconstruct(model, model.coefficients[3] @ reduced.transform, reduced)
    xr.testing.assert_allclose(rotated, fields.isel(time=3, drop=True), atol=1e-12)
    assert np.array_equal(ld.reconstruct(model, [0, 0]), model.mean_flow)


def test_a_run_follows_the_exact_flow(model):
    run = ld.integrate(model.system, model.coefficients[0], model.times[:5])
    fields = ld.reconstruct(model, run).sel(component="x", drop=True)
    xr.testing.assert_allclose(fields, DATA.u[:5], atol=0.25)  # the two waves also interact


def test_what_cannot_be_reconstructed(model, reduced):
    other = replace(model, system=reduced.system)
    for arguments, cause in [
        ((model.without_fields(), [1.0]), "spatial_modes = true"),
        ((replace(model, mean_flow=None), [1.0]), "no mean flow"),
        ((model, np.ones(5)), "4 modes"),
        ((model, np.ones(3), reduced), "4 modes"),
        (
            (other, np.ones(4), replace(reduced, origin=ld.stabilize(model, 4, 4, "pod").origin)),
            "another",
        ),
    ]:
        with pytest.raises(ld.LyapdistError, match=cause):
            ld.reconstruct(*arguments)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
@pytest.mark.parametrize("is_mesh", [False, True])
def test_files_and_exports_keep_the_fields(suffix, is_mesh, model, tmp_path):
    model = on_a_mesh("tetrahedra", False, tmp_path)[0] if is_mesh else model
    ld.save_model(model, tmp_path / f"model{suffix}")
    ld.export_model(
        ld.stabilize(model, 2, 2, "pod", allow_energy_defect=True),
        tmp_path / f"export{suffix}",
        model,
    )
    for name in ("model", "export"):
        again = ld.load_model(tmp_path / f"{name}{suffix}")
        xr.testing.assert_identical(ld.reconstruct(again, [1, 2]), ld.reconstruct(model, [1, 2]))
    assert model.fingerprint == model.without_fields().fingerprint


@pytest.mark.parametrize("name", ["run.nc", "run.pvd"])
def test_a_written_run_is_read_as_the_same_flow(name, model, tmp_path):
    if name.endswith("pvd"):
        pv = pytest.importorskip("pyvista")
    ld.export_fields(model, model.coefficients, tmp_path / name)
    if name.endswith("nc"):
        assert_same_model(ld.build_model(snapshots=tmp_path / name, **OPTIONS), model)
        return
    reader = pv.get_reader(tmp_path / name)
    reader.set_active_time_point(7)
    grid = reader.read()[0]
    x, y = (xr.DataArray(grid.points[:, axis]) for axis in (0, 1))
    expected = DATA.sel(time=reader.active_time_value, x=x, y=y, method="nearest")
    np.testing.assert_allclose(grid["velocity"], np.c_[expected.u, expected.v, 0 * x], atol=1e-12)


@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 7)])
def test_paraview_finds_the_times_and_the_velocity_in_netcdf(shape, tmp_path):
    pv = pytest.importorskip("pyvista")
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader

    axes = {name: np.arange(length) ** 1.5 for name, length in zip("xyz", shape, strict=False)}
    places = np.array(np.meshgrid(*axes.values(), indexing="ij"))
    grid = {"grid": {name: points.tolist() for name, points in axes.items()}}
    system = ld.GalerkinSystem([0], [[0]], [[[0]]])
    flow = ld.FlowModel(system, spatial_modes=places[None], mean_flow=0 * places, metadata=grid)
    ld.export_fields(flow, [[1], [2], [3]], tmp_path / "run.nc", times=[0.5, 1, 4])

    reader = vtkNetCDFCFReader()
    reader.SetFileName(str(tmp_path / "run.nc"))
    reader.UpdateInformation()
    reader.SetDimensions(reader.GetAllDimensions().GetValue(0))  # as ParaView does
    assert reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) == (0.5, 1, 4)
    reader.UpdateTimeStep(4.0)
    shown = pv.wrap(reader.GetOutputDataObject(0))
    for index, name in enumerate(axes):
        np.testing.assert_allclose(shown[f"U{name}"], 3 * shown.points[:, index], rtol=1e-6)
    assert xr.load_dataset(tmp_path / "run.nc").time.values.tolist() == [0.5, 1, 4]


def drawn(figure):
    return [np.ravel(ax.collections[0].get_array()) for ax in figure.axes if ax.get_title()]


def test_the_vorticity_on_a_grid(model, reduced):
    state = model.coefficients[5] @ reduced.transform
    figure = ld.plot_vorticity(model, reduced, state, time=1.0, figure=Figure())
    x, y = np.meshgrid(DATA.x - 1, DATA.y - 0.37)
    exact = 5 * np.cos(x + 2 * y + 1) + 0.5 * np.cos(2 * x + y + 2)
    np.testing.assert_allclose(drawn(figure), 2 * [exact.ravel()], atol=0.03)
    assert len(drawn(ld.plot_modes(model, reduced, [1, 2, 4], Figure()))) == 6


@pytest.mark.parametrize(("kind", "on_points"), [("triangles", True), ("tetrahedra", False)])
def test_fields_on_a_mesh(kind, on_points, tmp_path):
    model, flows = on_a_mesh(kind, on_points, tmp_path)
    np.testing.assert_allclose(ld.reconstruct(model, model.coefficients), flows, atol=1e-5)
    pod = ld.stabilize(model, 2, 2, "pod", allow_energy_defect=True)
    for values in drawn(ld.plot_vorticity(model, pod, model.coefficients[-1], figure=Figure())):
        np.testing.assert_allclose(values, 2 * np.cos(5), atol=1e-5)
    ld.export_fields(model, model.coefficients, tmp_path / "out" / "run.pvd")
    assert_same_model(
        ld.build_model(snapshots=tmp_path / "out", viscosity=1, insist=True), model, 1e-5
    )
    ld.export_fields(model, model.coefficients, tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as file:
        xr.testing.assert_allclose(file.velocity, ld.reconstruct(model, model.coefficients))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
def test_a_run_knows_its_model_and_an_export_its_flow(model, reduced, suffix, tmp_path):
    start = model.coefficients[0] @ reduced.transform
    run = ld.integrate(reduced, start, model.times[:5])
    expected = ld.reconstruct(model, run.states[0] @ reduced.transform.T, times=run.times)
    ld.export_model(reduced, tmp_path / f"m{suffix}", model)
    loaded = ld.load_reduced(tmp_path / f"m{suffix}")
    for one in (model, loaded):
        xr.testing.assert_allclose(ld.reconstruct(one, run), expected, atol=1e-12)
    named = xr.DataArray(run.states[0], {"time": run.times}, ("time", "mode")).T
    xr.testing.assert_allclose(ld.reconstruct(loaded, named), expected, atol=1e-12)
    assert len(drawn(ld.plot_modes(loaded, figure=Figure()))) == 2
    np.testing.assert_allclose(*drawn(ld.plot_vorticity(loaded, time=0, figure=Figure())))
    with pytest.raises(ld.LyapdistError, match="another model"):
        ld.reconstruct(ld.stabilize(model, 4, 4, "pod"), run)


@pytest.mark.parametrize("kind", ["grid", "triangles"])
def test_fields_replace_earlier_ones_but_not_a_file_that_the_user_added_to(model, kind, tmp_path):
    flow = model if kind == "grid" else on_a_mesh(kind, False, tmp_path)[0]
    path = tmp_path / "run.nc"
    for count in (2, 3):
        ld.export_fields(flow, flow.coefficients[:count], path)
    xr.load_dataset(path).assign(measured=("time", [1, 2, 3])).to_netcdf(path)
    with pytest.raises(ld.LyapdistError, match="would overwrite"):
        ld.export_fields(flow, flow.coefficients[:2], path)
    assert xr.load_dataset(path).measured.values.tolist() == [1, 2, 3]
