import pickle
import runpy
import tomllib
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from galerkin.systems import bundled
from numpy.testing import assert_allclose, assert_array_equal

from lyapdist import LyapdistError, Solution, Stabilizer, register_stabilizer, simulate, stabilize
from lyapdist.methods import get_stabilizer, stabilizer_names
from lyapdist.methods.stabilization import STABILIZERS

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "clipped_growth"


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(STABILIZERS, "registered", {})
    vars(STABILIZERS).pop("installed", None)
    yield
    vars(STABILIZERS).pop("installed", None)


def install(folder, monkeypatch, points):
    """Put the metadata of an installed package on the path."""
    info = folder / "plugin-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    lines = [f"{name} = {target}" for name, target in points.items()]
    (info / "entry_points.txt").write_text("\n".join(["[lyapdist.stabilizers]", *lines]))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.syspath_prepend(EXAMPLE)


def test_the_example_works_as_an_entry_point(tmp_path, monkeypatch):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    install(tmp_path, monkeypatch, project["entry-points"]["lyapdist.stabilizers"])
    assert "clipped_growth" in stabilizer_names()
    result = stabilize(bundled(), 6, 40, "Clipped_Growth", kept_growth=0.1)
    before, after = bundled().system.linear[:6, :6], result.system.linear
    rates = np.linalg.eigvalsh(before + before.T)
    assert_allclose(np.linalg.eigvalsh(after + after.T), np.minimum(rates, 0.1 * rates))
    assert simulate(bundled(), result).status == "completed"


def test_the_docs_show_the_examples_entry_point():
    guide = (ROOT / "docs" / "stabilizers.md").read_text(encoding="utf-8")
    declared = (EXAMPLE / "pyproject.toml").read_text().splitlines()
    assert next(line for line in declared if line.startswith("clipped_growth =")) in guide


def test_a_registered_stabilizer_travels_to_a_worker():
    register_stabilizer(runpy.run_path(EXAMPLE / "clipped_growth.py")["CLIPPED_GROWTH"])
    for name in ("clipped_growth", "newton"):
        shipped = pickle.loads(cloudpickle.dumps(get_stabilizer(name)))
        results = [stabilize(bundled(), 4, 20, one) for one in (name, shipped)]
        assert_array_equal(results[0].system.linear, results[1].system.linear)


@pytest.mark.parametrize(
    ("target", "cause"), [("absent:X", "failed to load"), ("math:pi", "is not")]
)
def test_a_broken_plugin_hurts_only_its_own_name(tmp_path, monkeypatch, target, cause):
    install(tmp_path, monkeypatch, {"broken": target, "newton": target})
    assert stabilizer_names().count("newton") == 1 and get_stabilizer("newton").conservative
    with pytest.raises(LyapdistError, match=cause):
        get_stabilizer("broken")


def test_a_name_is_never_imported():
    with pytest.raises(LyapdistError, match="no stabilizer"):
        get_stabilizer("lyapdist.methods.stabilizers.newton:NEWTON")


def test_a_false_claim_of_stability_is_caught():
    register_stabilizer("boast", lambda problem: Solution(problem.start), conservative=True)
    result = stabilize(bundled(), 4, 20, "boast")
    assert result.status == "stalled" and result.residual > 1e-3


@pytest.mark.parametrize(
    ("solve", "cause"),
    [
        (lambda problem: problem.start, "return a Solution"),
        (lambda problem: Solution(2 * problem.start), "orthonormal"),
        (lambda problem: Solution(problem.start.T), "shape"),
        (lambda problem: Solution(problem.start, center=[np.nan] * 4), "NaN"),
        (lambda problem: Solution(problem.start, status="fine"), "Status"),
        (lambda problem: Solution(problem.start, parameters={"k": 1}), "parameters"),
    ],
)
def test_a_bad_solution_is_explained(solve, cause):
    with pytest.raises(LyapdistError, match=cause):
        stabilize(bundled(), 4, 20, Stabilizer("mine", solve))


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("Newton", {}, "built-in"),
        ("my method", {}, "letters"),
        ("mine", {"options": {"seed": 1}}, "Rename"),
        ("mine", {"options": {"k": "big"}}, "number"),
        ("mine", {"needs": ["time"]}, "times"),
    ],
)
def test_a_bad_definition_is_explained(name, fields, cause):
    with pytest.raises(LyapdistError, match=cause):
        register_stabilizer(name, print, **fields)
