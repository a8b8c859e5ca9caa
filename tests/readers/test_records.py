"""Times as they really come, data that was never written, and choosing a part of the data."""

import shutil

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from building.samples import OPTIONS, assert_same_model, waves

from lyapdist import LyapdistError, LyapdistWarning, build_model, model_from_snapshots
from lyapdist.building import from_snapshots as building

pytestmark = pytest.mark.filterwarnings(
    "error::lyapdist.LyapdistWarning", "ignore:The (model's|divergence|energy defect)|.* solid body"
)
TIMES = 0.1 * np.arange(40)


def build(dataset, **options):
    return model_from_snapshots(dataset, **OPTIONS | options)


@pytest.mark.parametrize("numbers", [lambda k: k, lambda k: 500 + 20 * k])
def test_dropped_frames_keep_their_times(numbers):
    frames = np.delete(np.arange(40), [10, 25, 26])
    model = build(waves(0.1 * frames).assign_coords(time=numbers(frames)), spacing=0.1)
    np.testing.assert_allclose(model.times, 0.1 * frames)


def test_dmd_passes_over_pauses_and_dropped_frames():
    times = np.r_[np.delete(TIMES, 7), 11.234 + TIMES]
    linear = build(waves(times), basis="dmd").system.linear
    # A mean over part of a period leaves the modes' planes as they are.
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(linear).imag)[2:], [1.74, 2.37], rtol=0.03)


@pytest.mark.parametrize("shift", [0, 1e-12, -0.04], ids=["same", "rounded", "between"])
def test_a_restart_replaces_what_it_overlaps(shift):
    before, after = waves(TIMES[:25]), waves(TIMES[20:] + shift)
    before["u"][20:] += 1
    with pytest.warns(LyapdistWarning, match="5 of the 45"):
        model = build(xr.concat([before, after], "time"))
    assert_same_model(model, build(waves(np.r_[TIMES[:20], after.time])))


def test_rounded_times_are_put_back():
    times = 1000 + np.arange(60) / 30
    model = build(waves(times).assign_coords(time=times.round(2)), basis="dmd")
    np.testing.assert_allclose(model.times, times, rtol=0, atol=3e-4)


def test_close_times_on_a_late_clock_stay_apart():
    times = np.r_[TIMES[:20], 200 + TIMES[20:]]
    late = build(waves(times).assign_coords(time=2e4 + times))
    np.testing.assert_allclose(late.coefficients, build(waves(times)).coefficients, atol=1e-9)


def test_a_last_time_that_a_restart_repeats_is_replaced():
    before, after = waves(TIMES[:21]), waves(TIMES[20:] + 1e-12)
    before["u"][20] += 1
    with pytest.warns(LyapdistWarning, match="1 of the 41"):
        assert_same_model(build(xr.concat([before, after], "time")), build(waves(TIMES)))


def test_a_slab_of_equal_layers_is_a_plane():
    data = waves(TIMES)
    slab = data.assign(w=0 * data.u).expand_dims(z=[0, 0.1])
    assert_same_model(build(slab), build(data))
    with pytest.raises(LyapdistError, match="'z' has 2 points"):
        build(slab * (1 + slab.z))


def test_times_with_too_few_digits_need_spacing():
    coarse = waves(TIMES).assign_coords(time=TIMES // 0.25)
    with pytest.raises(LyapdistError, match="spacing"):
        build(coarse)
    assert_same_model(build(coarse, spacing=0.1), build(waves(TIMES)))


@pytest.mark.parametrize(
    ("zarr_format", "fill", "lost"),
    [(3, 0.0, "u/c/39"), (3, -9.0, "v/c/39"), (3, 0.0, "u/c/39/1"), (2, 0.0, "u/39.0.0")],
)
def test_unwritten_chunks_of_zarr(zarr_format, fill, lost, tmp_path):
    fills = {"fill_value": fill, "_FillValue": None} if zarr_format == 3 else {"_FillValue": fill}
    encoding = {name: {"chunks": (1, 6, 14), **fills} for name in "uv"}
    encoding |= dict.fromkeys(("time", "x"), fills)
    store = tmp_path / "flow.zarr"
    waves(TIMES).to_zarr(store, zarr_format=zarr_format, encoding=encoding, consolidated=False)
    shutil.rmtree(store / lost) if zarr_format == 3 else (store / lost).unlink()
    with pytest.warns(LyapdistWarning, match="1 of the 40 .* t = 3.9"):
        model = build_model(snapshots=store, **OPTIONS)
    assert_same_model(model, build(waves(TIMES[:-1])))


@pytest.mark.parametrize("has_time", [False, True])
@pytest.mark.parametrize(
    ("dtype", "fill", "scale"), [("f4", 9.969209968386869e36, 1), ("i4", -(2**31) + 1, 1e-8)]
)
def test_netcdfs_default_fill_in_a_last_record(dtype, fill, scale, has_time, tmp_path):
    data = waves(TIMES)
    with h5netcdf.File(tmp_path / "flow.nc", "w") as file:
        file.dimensions = dict(data.sizes)
        for name in "xy":
            file.create_variable(name, (name,), data=data[name].values)
        times = np.r_[TIMES[:-1], 3.9 if has_time else 9.969209968386869e36]
        file.create_variable("time", ("time",), data=times).attrs["units"] = (
            "seconds since 2020-01-01"
        )
        for name in "uv":
            values = (data[name].values / scale).astype(dtype)
            values[-1] = fill
            file.create_variable(name, data[name].dims, data=values).attrs["scale_factor"] = scale
    with pytest.warns(LyapdistWarning, match="1 of the 40"):
        model = build_model(snapshots=tmp_path / "flow.nc", **OPTIONS)
    assert_same_model(model, build(waves(TIMES[:-1])), 1e-5)


def test_netcdfs_default_fill_in_data_that_is_packed_to_the_full_range():
    data = waves(TIMES, (48, 48))
    fluid, packed = (data.x - 3) ** 2 + (data.y - 3) ** 2 > 1, data.copy()
    for name, field in data.items():
        scale, offset = np.ptp(field.values) / 65532, (field.max() + field.min()).item() / 2
        packed[name] = ((field - offset) / scale).round().where(fluid, -32767).astype("i2")
        packed[name].attrs = {"scale_factor": scale, "add_offset": offset}
    assert_same_model(build(packed), build(data.where(fluid)), 1e-3)


@pytest.mark.parametrize(
    ("fill", "attributes"),
    [
        (-50, {"_FillValue": -50}),
        (-50, {"valid_min": -10.0}),
        (50, {"valid_range": [-10, 10]}),
        *((fill, {}) for fill in (1e20, -9999, 9.99e9)),
    ],
)
def test_a_fill_value_in_a_body_is_a_mask(fill, attributes):
    data = waves(TIMES)
    fluid = (data.x - 3) ** 2 + (data.y - 3) ** 2 > 1
    filled = data.assign({k: data[k].where(fluid, fill).assign_attrs(attributes) for k in "uv"})
    assert_same_model(build(filled), build(data.where(fluid)))


def test_a_window_a_stride_and_a_box():
    data = waves(TIMES)
    model = build(data, start=0.3, stop=3.3, stride=2, box={"x": [1, 5]})
    part = data.isel(time=slice(3, 34, 2)).sel(x=slice(1, 5))
    assert_same_model(model, build(part, periodic={"y": 2 * np.pi}))


@pytest.mark.parametrize("basis", ["pod", "dmd"])
def test_modes_from_some_snapshots_give_the_coefficients_of_all(basis, monkeypatch):
    monkeypatch.setattr(building, "MAX_SNAPSHOTS", 100)
    monkeypatch.setattr(building, "_SNAPSHOTS_OF_A_LONG_RECORD", 20)
    data = waves(0.1 * np.arange(250))
    model = build(data, spatial_modes=True, basis=basis)
    fields = model.mean_flow + np.tensordot(model.coefficients, model.spatial_modes, 1)
    np.testing.assert_allclose(fields, np.stack([data.u, data.v], axis=1), atol=1e-10)
    moments = model.coefficients.T @ model.coefficients / 250
    np.testing.assert_allclose(model.second_moments, moments, atol=1e-10)
    np.testing.assert_allclose(model.tke, (model.coefficients**2).sum(axis=1) / 2)


def test_without_modes_a_model_has_all_that_there_are():
    options = {key: value for key, value in OPTIONS.items() if key != "modes"}
    assert model_from_snapshots(waves(TIMES), **options).n_modes == 4


def test_a_q_that_is_only_rounding_is_zero():
    model = build(waves(TIMES, numbers=[(1, 2, 1.0)]), modes=2)
    assert not model.system.quadratic.any() and model.metadata["energy_defect"] == 0
