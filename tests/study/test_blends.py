"""From a study at several Reynolds numbers to a blend."""

import numpy as np
import pytest
from blending.waves import wave
from study_helpers import cli, write_spec

import lyapdist as ld


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("blends")
    flows = {"a": 80, "b": 110, "again": 110, "c": 160}
    for name, reynolds in flows.items():
        ld.save_model(wave(reynolds), folder / f"{name}.npz")
    datasets = "\n".join(f'{name} = "{name}.npz"' for name in flows)
    grid = 'n_modes = 4\nn_basis = 4\nstabilizer = "pod"'
    spec = write_spec(folder, grid, "[simulation]\nduration = 0", datasets)
    ld.run_study(spec, client=client, progress=False)
    return spec.with_suffix(".zarr")


@pytest.mark.slow
def test_the_accessor_and_the_report_leave_each_inner_flow_out(store):
    errors = ld.open_results(store).lyapdist.cross_validate(4)
    direct = ld.cross_validate([wave(80), wave(110), wave(160)], 4)
    np.testing.assert_allclose(errors.covariance_error, direct.covariance_error, atol=1e-9)
    assert cli("report", store).exit_code == 0
    section = store.with_suffix(".html").read_text().partition('id="blends"')[2]
    nearest = errors.covariance_error.sel(prediction="nearest").item()
    assert f">{nearest:.2f}<" in section.partition("</section>")[0]


@pytest.mark.slow
def test_the_command_takes_files_or_a_store(store, tmp_path):
    files = [store.with_name(f"{name}.npz") for name in "cab"]
    for number, sources in enumerate([files, [store]]):
        flags = ["--reynolds", 100, "-n", 4, "--out", tmp_path / f"{number}.mat"]
        done = cli("interpolate", *sources, *flags, "--validate", "--plot", tmp_path / "re.png")
        assert done.exit_code == 0 and "73% of Re 110" in done.output, done.output
    first, second = (ld.load_reduced(tmp_path / f"{number}.mat") for number in range(2))
    np.testing.assert_allclose(first.system.linear, second.system.linear)
    assert (tmp_path / "re.png").stat().st_size
    refused = cli("interpolate", *files, "--reynolds", 100, "-n", 4, "--out", files[0])
    assert refused.exit_code == 2 and "overwrite" in refused.output
