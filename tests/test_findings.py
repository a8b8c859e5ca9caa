"""The findings page is what the committed values give."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

STUDIES = Path(__file__).parents[1] / "studies"


@pytest.fixture
def findings(monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)
    return importlib.import_module("findings")


def test_the_page_is_up_to_date(findings):
    flagship = findings.Flagship(xr.load_dataset(findings.VALUES))
    assert findings.page(flagship) == (findings.DOCS / "findings.md").read_text(encoding="utf-8")


def test_the_pages_thresholds_are_those_of_minimum_basis(findings):
    values = xr.load_dataset(findings.VALUES)
    ours = findings.Flagship(values).thresholds.set_index(["dataset", "stabilizer", "n_modes"]).N
    theirs = values.lyapdist.minimum_basis().first_sufficient.to_series().loc[ours.index]
    np.testing.assert_array_equal(ours, theirs.fillna(np.inf))


def test_no_method_found_a_model_below_a_lower_bound(findings):
    gaps = findings.Flagship(xr.load_dataset(findings.VALUES)).gaps()
    assert gaps.searched.min() == 0
    assert (gaps.proved >= gaps.searched).all()
