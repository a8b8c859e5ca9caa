import warnings

import pytest

from lyapdist import LyapdistWarning


@pytest.fixture(autouse=True)
def no_unexpected_doubts():
    """An ordinary file loads without a warning. A test that expects one says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", LyapdistWarning)
        yield
