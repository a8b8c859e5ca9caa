import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    import numpy  # noqa: F401  (loads the BLAS that is limited below)

    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("LYAPDIST_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MPLBACKEND", "agg")
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference files that cannot be kept in the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LYAPDIST_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip("no reference data: set LYAPDIST_REFERENCE_DATA to its folder")
    return folder
