from dataclasses import replace

import pytest
from own_clusters import inline_client
from study_helpers import small_model, write_spec

import lyapdist as ld

SIZES = "n_modes = [3, 4]\nbasis_ratio = [1.5, 2.5, 4]\n"


@pytest.fixture(scope="session")
def stores(tmp_path_factory):
    """Small stores that all call their dataset "flow"."""
    root, short = tmp_path_factory.mktemp("stores"), "[simulation]\nduration = 40"
    other = replace(small_model(name="cavity_re20000"), reynolds=30000)
    studies = {
        "first": (small_model(), SIZES + 'stabilizer = ["newton", "oscillator"]', short),
        "larger": (
            small_model(20),
            'n_modes = [4, 5]\nbasis_ratio = 4\nstabilizer = ["newton", "max_xi"]\nmu = [1, 3]',
            "[simulation]\nduration = 60",
        ),
        "other": (other, "n_modes = 2\nn_basis = 8", "[output]\narrays = ['transform']"),
    }
    with inline_client() as client:
        for name, (model, grid, rest) in studies.items():
            ld.save_model(model, root / f"{name}.npz")
            spec = write_spec(root, grid, rest, f'flow = "{name}.npz"')
            ld.run_study(spec, out=root / f"{name}.zarr", client=client, progress=False)
    return {name: root / f"{name}.zarr" for name in studies}
