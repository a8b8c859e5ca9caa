import warnings

import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.polynomial.chebyshev import chebpts1, chebpts2

from lyapdist import LyapdistError, build_model, load_model, model_from_snapshots
from lyapdist.building.builds import build_cached
from lyapdist.flows.recipe import FlowRecipe, schedule_for
from lyapdist.flows.simulation import Simulation
from lyapdist.projection import disk_matrix, stages

pytestmark = pytest.mark.filterwarnings("error::lyapdist.LyapdistWarning")
OPTIONS = {"modes": 4, "viscosity": 0.1}


def distances(model, truth):
    """Relative errors of C, L and Q."""
    found, wanted = model.to_arrays(), truth.to_arrays()
    return np.array(
        [np.linalg.norm(found[k] - wanted[k]) / np.linalg.norm(wanted[k]) for k in "CLQ"]
    )


@pytest.fixture(scope="module")
def clean(cells):
    return model_from_snapshots(cells, **OPTIONS)


@pytest.fixture(scope="module")
def cavity(tmp_path_factory):
    """The solver's own model, and a function that builds one from its flow on any points."""
    folder = tmp_path_factory.mktemp("cavity")
    recipe = FlowRecipe(
        flow="cavity", reynolds=500, modes=4, resolution=20, spin_up=3, n_snapshots=40
    )
    truth = load_model(build_cached(recipe, folder))
    run = Simulation(schedule_for(recipe), next(folder.glob("work/cavity*")))
    flows = run.snapshots.read()

    def on(line):
        velocity = (("time", "component", "x", "y"), run.solver.velocity(flows, line, line))
        dataset = xr.Dataset({"velocity": velocity}, {"time": truth.times, "x": line, "y": line})
        return model_from_snapshots(dataset, modes=4, reynolds=500, viscosity=2 / 500)

    return truth, on


@pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
@pytest.mark.parametrize("stretch", [np.asarray, lambda x: np.tanh(1.5 * x) / np.tanh(1.5)])
def test_differences_converge_to_the_cavitys_own_tensors(stretch, cavity):
    truth, on = cavity
    models = [on(stretch(np.linspace(-1, 1, points))) for points in (33, 129, 257)]
    errors = [
        [distances(model, truth).max(), *map(model.metadata.get, ("divergence", "energy_defect"))]
        for model in models
    ]
    assert (np.divide(errors[:-1], errors[1:]) > 3).all(), errors
    assert errors[-1][0] < 1e-3


@pytest.mark.parametrize(
    ("line", "error"),
    [(chebpts2(64), 1e-9), (chebpts1(64), 1e-9), (-chebpts2(64).round(5), 1e-3)],
    ids=["lobatto", "gauss", "rounded"],
)
def test_chebyshev_points_give_the_cavitys_own_tensors(line, error, cavity):
    truth, on = cavity
    model = on(line)
    assert distances(model, truth).max() < error
    assert model.system.energy_defect < error


def test_three_dimensions_match_a_spectral_projection(monkeypatch):
    monkeypatch.setattr(disk_matrix, "BLOCK_BYTES", 2**15)
    monkeypatch.setattr(stages, "TASK_OPERATIONS", 5000)
    size, rng = 8, np.random.default_rng(0)
    k = np.stack(np.meshgrid(*3 * [np.fft.fftfreq(size, 1 / size)], indexing="ij"))

    def spectral(fields, factor):
        return np.fft.ifftn(factor * np.fft.fftn(fields, axes=(-3, -2, -1)), axes=(-3, -2, -1)).real

    def curl(fields):
        slope = [spectral(fields, 1j * wavenumber) for wavenumber in k]
        return np.stack([slope[c - 2][:, c - 1] - slope[c - 1][:, c - 2] for c in range(3)], axis=1)

    flows = curl(spectral(rng.normal(size=(5, 3, size, size, size)), np.abs(k).max(axis=0) <= 1))
    line = np.arange(size) * 2 * np.pi / size
    dataset = xr.Dataset(
        {name: (("t", "x", "y", "z"), flows[:, index]) for index, name in enumerate("uvw")},
        {"t": np.arange(5), "x": line, "y": line, "z": line},
    )
    periodic = dict.fromkeys("xyz", 2 * np.pi)
    model = model_from_snapshots(
        dataset, modes=4, viscosity=0.001, periodic=periodic, spatial_modes=True
    )

    force = np.cross(flows, curl(flows), axis=1) - 0.001 * curl(curl(flows))
    rates = np.tensordot(force, model.spatial_modes, 2 * [(1, 2, 3, 4)]) * line[1] ** 3
    error = model.system.rhs(model.coefficients) - rates
    assert np.linalg.norm(error) < 1e-12 * np.linalg.norm(rates)
    assert model.metadata["divergence"] < 1e-10


def shuffled(dataset):
    rng = np.random.default_rng(0)
    return dataset.isel({name: rng.permutation(size) for name, size in dataset.sizes.items()})


def scattered(dataset):
    points = dataset.stack(p=("x", "y")).reset_index("p")
    return points.assign_coords(x=points.x + points.y / 77)


def dated(dataset):
    milliseconds = (1000 * dataset.time.values).astype("timedelta64[ms]")
    return dataset.assign_coords(time=np.datetime64("2020-01-01") + milliseconds)


def as_vector(dataset, **components):
    parts = xr.concat([dataset[name] for name in components.values()], "component")
    return parts.assign_coords(component=list(components)).to_dataset(name="velocity")


def unlabelled(*components):
    return xr.concat(components, "component").to_dataset(name="U")


def meshgrid(dataset):
    x, y = np.meshgrid(dataset.x, dataset.y)
    plain = dataset.drop_vars(["x", "y"]).rename(x="i", y="j")
    return plain.assign(X=(("j", "i"), x), Y=(("j", "i"), y))


def joined_by_rounding(dataset):
    parts = [dataset.isel(time=slice(4 * k, 4 * k + 4)) for k in range(3)]
    parts = [part.assign_coords(x=part.x + k * 1e-15) for k, part in enumerate(parts)]
    return xr.concat(parts, "time", join="outer")


LAYOUTS = {
    "labelled_components": (lambda d: as_vector(d, V="v", U="u"), {}),
    "labelled_and_axes_swapped": (lambda d: as_vector(d, x="u", y="v"), {"axes": ["y", "x"]}),
    "a_field_called_z": (lambda d: d.assign(Z=d.u), {}),
    "transposed": (lambda d: d.assign(u=d.u.transpose("y", "time", "x")), {}),
    "descending": (lambda d: d.isel(y=slice(None, None, -1)), {}),
    "shuffled_chunks": (lambda d: shuffled(d).chunk(time=5, x=11, y=17), {}),
    "upper_case": (lambda d: d.rename(u="Ux", v="Uy", x="X", y="Y", time="Time"), {}),
    "x_z_plane": (lambda d: d.rename(y="z", v="w").assign(v=d.u.rename(y="z")), {}),
    "one_plane": (lambda d: d.assign(w=0 * d.u).expand_dims(z=[0.0]), {}),
    "index_dimensions": (lambda d: d.rename_dims(x="i", y="j"), {}),
    "slab": (lambda d: as_vector(d.assign(w=0 * d.u), x="u", y="v", z="w").expand_dims(z=[1]), {}),
    "x_z_slab": (lambda d: unlabelled(d.u, 0 * d.u, d.v).rename(y="z").expand_dims(y=[1]), {}),
    "meshgrid": (meshgrid, {}),
    "point_by_point": (lambda d: shuffled(d.stack(p=("x", "y")).reset_index("p")), {}),
    "joined_by_rounding": (joined_by_rounding, {}),
    "components_joined_by_rounding": (
        lambda d: xr.merge([d.u, d.v.assign_coords(time=d.time + 1e-12)], join="outer"),
        {},
    ),
    "dates": (dated, {}),
    "no_times": (lambda d: d.drop_vars("time"), {"spacing": 0.5}),
    "frame_numbers": (lambda d: d.assign_coords(time=np.arange(12)), {"spacing": 0.5}),
    "axes_swapped": (lambda d: d, {"axes": ["y", "x"]}),
    "named": (
        lambda d: d.rename(u="a", v="b", x="p", y="q", time="step"),
        {"velocity": ["a", "b"], "axes": ["p", "q"], "time": "step"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_model(layout, cells, clean):
    change, options = LAYOUTS[layout]
    model = model_from_snapshots(change(cells), **OPTIONS, **options)
    assert distances(model, clean).max() < 1e-9
    np.testing.assert_allclose(model.times, clean.times)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("flow.nc", lambda d, path: d.to_netcdf(path, engine="h5netcdf")),
        ("classic.nc", lambda d, path: d.to_netcdf(path, engine="scipy")),
        ("two.zarr", lambda d, path: d.chunk(time=1).to_zarr(path, zarr_format=2)),
        ("three", lambda d, path: d.chunk(x=9).to_zarr(path, zarr_format=3, consolidated=False)),
    ],
)
def test_files_give_the_same_model(name, write, cells, clean, tmp_path):
    write(cells, tmp_path / name)
    model = build_model(snapshots=tmp_path / name, cache_dir=tmp_path / "cache", **OPTIONS)
    assert distances(model, clean).max() < 1e-9
    assert not list((tmp_path / "cache" / "work").glob("*/*"))


def test_each_chunk_is_read_once_and_the_default_scheduler_is_left_alone(cells, clean):
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    def forbidden(*args, **kwargs):
        raise AssertionError("the cluster's scheduler was used")

    lazy = cells.chunk(time=3)
    lazy["u"] = lazy.u.copy(data=lazy.u.data.map_blocks(counted, meta=np.empty((0, 0, 0))))
    with dask.config.set(scheduler=forbidden):
        model = model_from_snapshots(lazy, **OPTIONS)
    assert reads == [(3, 25, 30)] * 4
    assert distances(model, clean).max() < 1e-9


def test_a_repeated_end_of_a_periodic_axis_is_dropped(cells):
    mirror = cells.assign(v=-cells.v).assign_coords(y=4 - cells.y).isel(y=slice(-1))
    closed = xr.concat([cells, mirror], "y")
    with_end, without = (
        model_from_snapshots(dataset, periodic={"y": 4}, **OPTIONS)
        for dataset in (closed, closed.drop_sel(y=4.0))
    )
    assert distances(with_end, without).max() < 1e-12


def test_a_fixed_mask_is_a_body_at_rest(cells):
    fluid = (cells.x - 0.5) ** 2 + (cells.y - 1) ** 2 > 0.04
    masked = model_from_snapshots(cells.where(fluid), **OPTIONS)
    assert "NaN at all times" in masked.metadata["assumptions"]["solid body"]
    assert distances(masked, model_from_snapshots(cells.where(fluid, 0), **OPTIONS)).max() < 1e-12
    assert masked.metadata["masked_share"] == pytest.approx(np.pi * 0.04 / 2, rel=0.1)


def test_divergence_and_flux_through_the_boundary_are_reported(cells, clean):
    assert clean.metadata["divergence"] < 1e-3 and clean.metadata["energy_defect"] < 1e-2
    with pytest.raises(LyapdistError, match=r"divergence.*order of the axes"):
        model_from_snapshots(cells, velocity=["v", "u"], **OPTIONS)
    cropped = model_from_snapshots(cells.isel(x=slice(15)), **OPTIONS)
    assert cropped.metadata["outflow"] and not clean.metadata["outflow"]
    assert cropped.metadata["energy_defect"] == cropped.system.energy_defect > 0.05


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.where((d.time != 1) | (d.x > 0)), {}, "NaN at some times.*x = 0"),
        (lambda d: d.where(d.time < 0), {}, "NaN everywhere"),
        (lambda d: d.where(d.time != 1, np.inf), {}, "infinite"),
        (lambda d: d.drop_vars("x"), {}, "no coordinate values"),
        (lambda d: d.drop_vars("time"), {}, "spacing"),
        (lambda d: d.drop_vars("v"), {}, "2 velocity components"),
        (lambda d: d.rename(u="a", v="b"), {}, "which of the variables"),
        (lambda d: d.rename(x="i", y="j"), {}, "two or three axes"),
        (lambda d: d.rename(time="step"), {}, "called time"),
        (lambda d: d.isel(x=[0, 1, 1, 2, 3, 4]), {}, "more than once"),
        (lambda d: d.isel(y=slice(4)), {}, "4 points"),
        (lambda d: d.isel(time=slice(4)), {}, "4 snapshots"),
        (lambda d: dated(d).isel(time=slice(0)), {}, "0 snapshots"),
        (lambda d: d.expand_dims(run=2), {}, "'run'"),
        (lambda d: d.assign(v=d.v.rename(y="y_face")), {}, "staggered"),
        (lambda d: d.assign_coords(a=d.x + d.y), {"axes": ["a", "y"]}, "rectilinear"),
        (lambda d: scattered(d), {}, "scattered"),
        (lambda d: d.assign_coords(x=d.x.where(d.x < 0.9, 9.97e36)), {}, "fill values"),
        (lambda d: d, {"start": 100}, "run from 0 to 5.5"),
        (lambda d: d, {"box": {"x": [0, 0.1]}}, "points in the box"),
        (lambda d: d, {"box": {"x": 1}}, "lower and upper end"),
        (lambda d: d * 1j, {}, "real numbers"),
        (lambda d: d * 0 + 1, {}, "steady"),
        (lambda d: d.u, {}, "Dataset"),
        (lambda d: d.assign_coords(time=d.time**1.5), {"basis": "dmd"}, "evenly spaced"),
        (lambda d: d, {"modes": 6}, "only 4 modes"),
        (lambda d: d, {"velocity": ["u", "vv"]}, "Did you mean 'v'"),
        (lambda d: d, {"periodic": {"x": 0.5}}, "period"),
        (lambda d: d, {"periodic": {"z": 1}}, "no axis"),
        (lambda d: d, {"viscosity": None}, "viscosity"),
    ],
)
def test_bad_snapshots_get_a_clear_message(change, options, message, cells):
    with pytest.raises(LyapdistError, match=message):
        model_from_snapshots(change(cells), **OPTIONS | options)


def test_snapshots_too_large_for_the_disk_are_refused_unread():
    field = (("time", "x", "y"), dask.array.zeros((9000, 10**5, 10**5), chunks=(100, -1, -1)))
    grid = {"time": np.arange(9000), "x": np.arange(10**5), "y": np.arange(10**5)}
    with pytest.raises(LyapdistError, match="larger disk"):
        model_from_snapshots(xr.Dataset({"u": field, "v": field}, grid), **OPTIONS)


def test_triple_products_on_chebyshev_points_are_those_of_a_finer_grid():
    """The fields' degree fills the coarse grid, which therefore cannot hold their products."""
    wall = np.polynomial.Chebyshev.fromroots([-1, -1, 1, 1])
    basis = [wall * np.polynomial.Chebyshev.basis(degree) for degree in range(9)]
    stream = np.random.default_rng(0).normal(size=(12, 9, 9))

    def build(points):
        axis = -np.cos(np.linspace(0, np.pi, points))
        values = np.array([one(axis) for one in basis])
        slopes = np.array([one.deriv()(axis) for one in basis])
        dimensions = "time", "x", "y"
        velocity = {"u": values.T @ stream @ slopes, "v": -slopes.T @ stream @ values}
        flow = xr.Dataset(
            {name: (dimensions, one) for name, one in velocity.items()},
            {"time": np.arange(12.0), "x": axis, "y": axis},
        )
        with warnings.catch_warnings(action="ignore"):  # random fields obey no equation
            return model_from_snapshots(flow, viscosity=0.01, modes=5)

    coarse, fine = build(13), build(41)
    assert coarse.metadata["energy_defect"] < 1e-9
    # The modes themselves are orthonormal on the grid's own points, which is 0.2% off here.
    sizes = [np.linalg.norm(one.system.quadratic) for one in (coarse, fine)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.01)
