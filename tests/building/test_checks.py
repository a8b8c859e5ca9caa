"""What a build refuses and what it accepts, on flows that solve the equations exactly."""

import numpy as np
import pytest
import xarray as xr
from building.samples import assert_same_model
from click.testing import CliRunner

import lyapdist as ld
from lyapdist.cli import main
from lyapdist.flows.kolmogorov import FORCE, Kolmogorov

pytestmark = pytest.mark.filterwarnings("error::lyapdist.LyapdistWarning")
LINE = np.arange(16) * 2 * np.pi / 16
PERIODIC = {"x": 2 * np.pi, "y": 2 * np.pi}
OPTIONS = {"viscosity": 0.05, "periodic": PERIODIC}
TIMES = 0.1 * np.arange(60)


def vortices(times=TIMES, viscosity=0.05, phase=0.0):
    """Taylor–Green vortices in a uniform stream, whose eigenvalues are −2 ν ± i."""
    flow = xr.Dataset(coords={"time": times, "x": LINE, "y": LINE})
    angle, decay = flow.x - flow.time + phase, np.exp(-2 * viscosity * flow.time)
    u, v = 1 + decay * np.sin(angle) * np.cos(flow.y), -decay * np.cos(angle) * np.sin(flow.y)
    return flow.assign(u=u, v=v).transpose("time", "x", "y")


def eigenvalue(model):
    return max(np.linalg.eigvals(model.system.linear), key=lambda value: value.imag)


@pytest.mark.parametrize(
    ("flow", "options", "cause"),
    [
        (vortices().rename(u="v", v="u"), {}, "order of the components"),
        (vortices().assign_coords(time=1000 * TIMES), {}, "0.001 times as fast"),
        (vortices().assign_coords(time=TIMES / 60), {}, "60 times as fast"),
        (vortices().assign_coords(time=1.5 * TIMES), {}, "0.667 times as fast"),
        (vortices(), {"viscosity": 0.005}, "viscosity of 0.05 "),
        (vortices(), {"viscosity": 20}, "viscosity of 0.05 "),
        (vortices(TIMES / 4, viscosity=0.5), {"viscosity": 0.35}, "viscosity of 0.5 "),
    ],
    ids=["swapped", "ms", "minutes", "slow", "thin", "thick", "near"],
)
def test_wrong_equations_are_refused_with_their_cause(flow, options, cause):
    with pytest.raises(ld.LyapdistError, match=rf"{cause}.*model_from_coefficients.*insist"):
        ld.model_from_snapshots(flow, **OPTIONS | options)


def test_a_cached_fault_is_refused_again_and_an_insisted_one_is_carried(tmp_path):
    vortices().to_netcdf(tmp_path / "flow.nc")
    recipe = OPTIONS | {"snapshots": tmp_path / "flow.nc", "viscosity": 0.005}
    for _ in range(2):
        with pytest.raises(ld.LyapdistError, match="viscosity"):
            ld.build_model(**recipe)
    stages = []
    model = ld.build_model(**recipe, insist=True, progress=lambda *shown: stages.append(shown))
    assert not stages and "insist" not in model.metadata["recipe"]
    ld.save_model(model, tmp_path / "model.npz")
    assert "viscosity" in ld.load_model(tmp_path / "model.npz").faults[0]

    command = ["datasets", "build", str(tmp_path / "flow.nc"), "--viscosity", "0.005"]
    command += [word for axis in "xy" for word in ("--periodic", axis, str(2 * np.pi))]
    refused = CliRunner().invoke(main, [*command, "--out", str(tmp_path / "out.npz")])
    assert refused.exit_code == 2 and not (tmp_path / "out.npz").exists()
    assert "of the mean flow" in CliRunner().invoke(main, [*command, "--insist"]).output


@pytest.mark.parametrize("spacing", [1.0, 2.0, 3.0, 4.5, 6.0, 6.5, 9.0])
def test_snapshots_that_are_far_apart_prove_nothing(spacing):
    flow = vortices(spacing * np.arange(30), viscosity=0.001)
    model = ld.model_from_snapshots(flow, **OPTIONS | {"viscosity": 0.001})
    assert eigenvalue(model) == pytest.approx(-0.002 + 1j)
    assert ("equations" in model.metadata["assumptions"]) == (spacing > 1)


def test_noise_that_swamps_the_time_derivative_proves_nothing():
    times = 0.003 * np.arange(500)
    jitter = xr.DataArray(np.random.default_rng(0).normal(0, 0.03, len(times)), dims="time")
    model = ld.model_from_snapshots(vortices(times, phase=jitter), **OPTIONS)
    assert model.metadata["rhs_misfit"] > 0.9 and eigenvalue(model) == pytest.approx(-0.1 + 1j)


@pytest.fixture(scope="module")
def turbulence():
    solver = Kolmogorov(40, 12, 0.1)
    solver.advance(600)
    states = []
    for _ in range(150):
        solver.advance(4)
        states.append(solver.coordinates())
    axes = dict.fromkeys("xyz", np.arange(12) * 2 * np.pi / 12)
    velocity = ("time", "component", *axes), solver.velocity(np.array(states), *axes.values())
    return xr.Dataset({"U": velocity}, {"time": 0.4 * np.arange(150), **axes})


@pytest.mark.parametrize("modes", [2, 12])
def test_a_misfit_that_dropped_modes_explain_is_only_a_figure(modes, turbulence):
    options = {"modes": modes, "viscosity": 1 / 40, "periodic": dict.fromkeys("xyz", 2 * np.pi)}
    model = ld.model_from_snapshots(
        turbulence, force=[FORCE * np.sin(turbulence.y), 0, 0], **options
    )
    assert model.metadata["unexplained_misfit"] < 0.01 < 0.3 < model.metadata["rhs_misfit"]
    ld.stabilize(model, 2, modes, "pod")
    with pytest.raises(ld.LyapdistError, match=r"mostly constant.*force"):
        ld.model_from_snapshots(turbulence, **options)


def forced_stream():
    """du/dt + du/dy = ν d²u/dy² + sin y, from a wave."""
    flow, rate = xr.Dataset(coords={"time": TIMES, "x": LINE, "y": LINE}), 0.05 + 1j
    wave = (1 / rate + 2 * np.exp(-rate * flow.time)) * np.exp(1j * flow.y) + 0 * flow.x
    return flow.assign(u=wave.imag, v=1 + 0 * wave.imag).transpose("time", "x", "y")


def test_a_force_in_every_form_gives_the_same_exact_model(tmp_path):
    flow = forced_stream()
    truth = ld.model_from_snapshots(flow, force=[np.sin(flow.y), 0], **OPTIONS)
    assert truth.metadata["rhs_misfit"] < 1e-5
    flow = flow.assign(fx=np.sin(flow.y) + 0 * flow.x, fy=0 * flow.x * flow.y)
    flow.to_netcdf(tmp_path / "flow.nc")
    for model in (
        ld.model_from_snapshots(flow, force=["fx", "fy"], **OPTIONS),
        ld.build_model(snapshots=tmp_path / "flow.nc", force=["fx", "fy"], **OPTIONS),
        ld.model_from_matrix(
            **as_matrix(flow), force=[np.tile(np.sin(LINE), 16), np.zeros(256)], viscosity=0.05
        ),
    ):
        assert_same_model(model, truth)
    with pytest.raises(ld.LyapdistError, match="changes in time"):
        ld.model_from_snapshots(flow, force=[flow.u, 0], **OPTIONS)
    for force, cause in [([1], "each of the 2"), (["fx", 0], "or else"), (["fx", "g"], "'g'")]:
        with pytest.raises(ld.LyapdistError, match=cause):
            ld.model_from_snapshots(flow, force=force, **OPTIONS)


def test_a_uniform_force_accelerates_the_stream():
    flow = xr.Dataset(coords={"time": TIMES, "x": LINE, "y": LINE})
    u = 0.3 * flow.time + np.exp(-0.05 * flow.time) * np.sin(flow.y - flow.time) + 0 * flow.x
    flow = flow.assign(u=u, v=1 + 0 * u)
    assert ld.model_from_snapshots(flow, force=[0.3, 0], **OPTIONS).metadata["rhs_misfit"] < 1e-5
    with pytest.raises(ld.LyapdistError, match="body force"):
        ld.model_from_snapshots(flow, **OPTIONS)


def as_matrix(flow):
    waves = 1j * np.fft.fftfreq(16, 1 / 16)
    slope = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(16), axis=0), axis=0).real
    return {
        "snapshots": np.stack([flow.u, flow.v], axis=1).reshape(len(flow.time), 2, -1),
        "times": flow.time,
        "weights": np.full(256, LINE[1] ** 2),
        "gradient": [np.kron(slope, np.eye(16)), np.kron(np.eye(16), slope)],
    }


def test_several_runs_that_start_at_zero_are_one_record(tmp_path):
    runs = [vortices(TIMES[:count], phase=count) for count in (20, 31, 25)]
    model = ld.model_from_snapshots(runs, **OPTIONS)
    assert len(model.times) == 76 and model.metadata["rhs_misfit"] < 1e-5
    paths = [tmp_path / f"{name}.nc" for name in "abc"]
    for run, path in zip(runs, paths, strict=True):
        run.to_netcdf(path)
    assert_same_model(ld.build_model(snapshots=paths, **OPTIONS), model)
    matrices = as_matrix(runs[0]) | {
        key: [as_matrix(run)[key] for run in runs] for key in ("snapshots", "times")
    }
    assert_same_model(ld.model_from_matrix(**matrices, viscosity=0.05), model)
    with pytest.raises(ld.LyapdistError, match="Each run has one snapshot"):
        ld.model_from_snapshots([runs[0].isel(time=[row]) for row in range(9)], **OPTIONS)
    with pytest.raises(ld.LyapdistError, match="Run 2 is on another grid"):
        ld.model_from_snapshots([runs[0], runs[1].assign_coords(x=LINE + 0.1)], **OPTIONS)


def test_a_matrix_goes_by_its_names_and_its_mask():
    given = as_matrix(vortices()) | {"viscosity": 0.05}
    values = given.pop("snapshots")
    truth = ld.model_from_matrix(values, **given)
    named = xr.DataArray(values, {"component": ["u", "v"]}, ("time", "component", "point"))
    for form in (named.isel(component=[1, 0]).T, values.tolist(), list(values.reshape(60, -1))):
        assert_same_model(ld.model_from_matrix(form, **given), truth)
    masked = np.ma.array(values, mask=np.zeros(values.shape, bool))
    masked[7, :, 3] = np.ma.masked
    with pytest.raises(ld.LyapdistError, match=r"NaN at some times.*t = 0\.7"):
        ld.model_from_matrix(masked, **given)
    for bad in ("text", [[1, 2], [3]], None, [], 1j * values):
        with pytest.raises(ld.LyapdistError):
            ld.model_from_matrix(bad, **given)


def test_a_force_of_plain_fields_is_refused_since_its_axes_could_be_swapped():
    with pytest.raises(ld.LyapdistError, match="DataArray for each component"):
        ld.model_from_snapshots(vortices(), **OPTIONS, force=np.zeros((2, 16, 16)))
