"""Users' own scores."""

import numpy as np
import pytest
from galerkin.systems import linear_system, unreduced

import lyapdist as ld
from lyapdist.simulation.scores import SCORES

ROTATION = linear_system([[0, -1.0], [1.0, 0]])
SETTINGS = ld.SimulationSettings(duration=20.0, initial_energy=2.0)


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(SCORES, "registered", {})
    vars(SCORES).pop("installed", None)
    yield
    vars(SCORES).pop("installed", None)


def scored(*names):
    return ld.simulate(ROTATION, unreduced(ROTATION), SETTINGS, names)


def erase(run):
    run.states[:] = 0


@pytest.mark.parametrize("function", [lambda run: 1 / 0, lambda run: run.tke, erase])
def test_a_failing_score_spoils_nothing_else(function):
    ld.register_score("bad", function)
    ld.register_score("Peak", lambda run: np.abs(run.states).max())
    result = scored("bad", "peak")
    assert np.isnan(result.scores["bad"]) and "score bad failed" in result.message
    assert result.scores["peak"] == pytest.approx(2, rel=1e-3)
    assert result.scores["tke_mean"] == pytest.approx(2)


def test_an_entry_point_may_be_a_plain_function(tmp_path, monkeypatch):
    info = tmp_path / "plugin-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[lyapdist.scores]\nmembers = own_score:members")
    (tmp_path / "own_score.py").write_text("def members(run): return len(run.states)")
    monkeypatch.syspath_prepend(tmp_path)
    assert scored("members").scores["members"] == 8


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(("tke_mean", len), "built-in"), (("a b", len), "cannot name"), (("a", 3), "no function")],
)
def test_a_bad_score_is_refused(arguments, cause):
    with pytest.raises(ld.LyapdistError, match=cause):
        ld.register_score(*arguments)
