"""Users' arrays on their way into a model: named, masked, in several runs, and with signals."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import lyapdist as ld
from lyapdist.times import time_derivative

TIMES = 0.1 * np.arange(60)


def circle(phase=0.0):
    return np.column_stack([np.cos(TIMES + phase), np.sin(TIMES + phase)])


@pytest.mark.parametrize("times", [TIMES, [TIMES] * 3, np.tile(TIMES, (3, 1))])
@pytest.mark.parametrize("stack", [list, np.array])
def test_nothing_is_differenced_across_two_runs(times, stack):
    runs = [circle(phase) for phase in (0, 2, 4)]
    model = ld.model_from_coefficients(stack(runs), times)
    assert_array_equal(model.coefficients, np.vstack(runs))
    states, rates = time_derivative(model.coefficients, model.times)
    assert len(states) == 3 * (len(TIMES) - 4)
    assert_allclose(rates, states[:, ::-1] * [-1, 1], atol=1e-5)


def test_named_dimensions_go_by_their_names():
    square = xr.DataArray(circle()[:2], {"mode": [1, 2]}, ("time", "mode"))
    model = ld.model_from_coefficients(square.T.isel(mode=[1, 0]), TIMES[:2])
    assert_array_equal(model.coefficients, circle()[:2])


def test_a_masked_row_is_left_out():
    masked = np.ma.masked_greater(np.where(TIMES[:, None] == TIMES[7], 999, circle()), 2)
    for given in (masked, list(masked)):
        with pytest.warns(ld.LyapdistWarning, match="1 of 60 rows"):
            model = ld.model_from_coefficients(given, TIMES)
        assert_array_equal(model.coefficients, np.delete(circle(), 7, axis=0))
    with pytest.raises(ld.LyapdistError, match="masked"):
        ld.FlowModel(model.system, coefficients=masked)


@pytest.mark.parametrize(
    ("coefficients", "times", "cause"),
    [
        (np.vstack([circle()] * 2), np.tile(TIMES, 2), "several runs"),
        ([circle()] * 2, [TIMES] * 3, "2 runs, and times of 3"),
        ([circle(), circle()[:, :1]], TIMES, "same modes"),
        ([[1, 2], [1]], [0, 1], "ragged"),
        (pd.DataFrame({"t": TIMES, "a": TIMES}), TIMES, "column of times"),
        (xr.Dataset({"a": ("time", TIMES)}), TIMES, "one array"),
        (circle(), pd.date_range("2020", periods=60), "datetime"),
        (None, TIMES, "array of numbers"),
    ],
)
def test_what_is_no_record(coefficients, times, cause):
    with pytest.raises(ld.LyapdistError, match=cause):
        ld.model_from_coefficients(coefficients, times)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
def test_signals_go_into_files_and_exports(suffix, tmp_path):
    signals = {"lift": TIMES**2, "one": TIMES[:, None], "probes": circle(1)}
    flow = ld.with_signals(ld.model_from_coefficients(circle(), TIMES), **signals)
    system = ld.GalerkinSystem([0, 0], [[0, -1], [1, 0]], np.zeros((2, 2, 2)))
    reduced = ld.ReducedModel(np.eye(2), np.zeros(2), system, system, flow=flow)
    ld.save_model(flow, tmp_path / f"flow{suffix}")
    ld.export_model(reduced, tmp_path / f"export{suffix}")
    loaded = (
        ld.load_model(tmp_path / f"flow{suffix}"),
        ld.load_reduced(tmp_path / f"export{suffix}"),
    )
    for found in (loaded[0], loaded[1].flow, loaded[1].data):
        assert found.signals.keys() == signals.keys()
        for name, values in signals.items():
            assert_array_equal(found.signals[name], values, strict=True)


def test_a_signal_with_two_clocks_goes_by_time():
    flow = ld.model_from_coefficients(circle(), TIMES)
    signal = xr.DataArray(TIMES, {"t": ("time", TIMES), "time": TIMES + 1}, "time")
    with pytest.raises(ld.LyapdistError, match="other times"):
        ld.with_signals(flow, x=signal)
    on_time = xr.DataArray(TIMES, {"t": ("time", TIMES + 1), "time": TIMES}, "time")
    assert_array_equal(ld.with_signals(flow, x=on_time).signals["x"], TIMES)


def test_signals_are_at_the_flows_times():
    flow = ld.model_from_coefficients([circle()] * 2, TIMES)
    assert_array_equal(ld.with_signals(flow, x=[TIMES, -TIMES]).signals["x"], np.r_[TIMES, -TIMES])
    late = xr.DataArray(flow.times, {"time": flow.times + 1})
    for signals, cause in [
        ({"x": TIMES}, "120 times"),
        ({"x": late}, "other times"),
        ({"x": late.rename(time="t")}, "other times"),
        ({"x": late.to_pandas()}, "other times"),
        ({"a b": flow.times}, "Name it"),
    ]:
        with pytest.raises(ld.LyapdistError, match=cause):
            ld.with_signals(flow, **signals)


def test_the_accessor_is_there_when_xarray_is_imported_last():
    code = "import lyapdist, xarray; assert xarray.Dataset().lyapdist.select"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
