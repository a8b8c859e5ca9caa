"""Study specs."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from lyapdist.errors import LyapdistError, suggest
from lyapdist.methods import Stabilizer
from lyapdist.simulation.scores import BUILT_IN_SCORES, Score, get_score
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.store.identity import SCORING_OPTIONS
from lyapdist.store.schema import ARRAYS, is_reserved
from lyapdist.store.sufficiency import Sufficiency
from lyapdist.study.case import DEFAULT_TIME_LIMIT, CaseSetup
from lyapdist.study.spec.axes import as_whole
from lyapdist.study.spec.grid import GRID_KEYS, Grid, parse_grid, parse_stabilizers
from lyapdist.study.spec.sources import Source, parse_sources
from lyapdist.study.spec.toml_input import Section, from_mapping, read_toml
from lyapdist.validation import positive_number, real_number, text_value, truth_value

MAX_CASES = 10_000_000
QUICKSTART = Path(__file__).parents[1] / "quickstart.toml"
MAX_GRIDS = 1000

Spec = str | Path | Mapping[str, Any]

_TABLES = ("datasets", "grid", "search", "simulation", "output", "limits")
_KEYS = {
    "": ("name", "allow_energy_defect", "reuse"),
    "search": tuple(field.name for field in fields(Sufficiency)),
    "simulation": tuple(field.name for field in fields(SimulationSettings)),
    "output": ("arrays", "scores"),
    "limits": ("case_seconds",),
    "grid": GRID_KEYS,
}
_HOMES = {
    key: f"under [{table}]" if table else "at the top, above the first table"
    for table, keys in _KEYS.items()
    for key in keys
}


@dataclass(frozen=True, repr=False)
class Study:
    """A checked spec, which `run_study` and `plan_study` take.

    Attributes
    ----------
    name : str
    path : Path
        The spec's file. For a mapping, where that file would be in the current folder.
    text : str
        The spec as TOML, which its store keeps.
    """

    name: str
    path: Path
    text: str
    datasets: Mapping[str, Source]
    grids: Sequence[Grid]
    setup: CaseSetup
    search: Sufficiency | None
    reuse: Sequence[Path]
    origin: str  # for messages

    @property
    def grid(self) -> Grid:
        """The first grid, which in most studies is the only one."""
        return self.grids[0]

    def __repr__(self) -> str:
        return f"Study({self.name!r}, from {self.origin})"


def load_study(path: Study | Spec) -> Study:
    """Read and check a study's spec. No model is loaded yet.

    Parameters
    ----------
    path : path or mapping
        A TOML file, or a mapping with the same keys. Paths inside it are relative to the file's
        folder, or for a mapping to the current folder.

    Returns
    -------
    Study
    """
    if isinstance(path, Study):
        return path
    if not isinstance(path, str | os.PathLike | Mapping):
        raise LyapdistError(f"The study is a {type(path).__name__}. Give a path, or a mapping.")
    root = from_mapping(path, "the given spec") if isinstance(path, Mapping) else read_toml(path)
    root.allow_only([*_KEYS[""], *_TABLES], _HOMES)
    tables = {name: root.table(name) for name in _TABLES if name != "grid"}
    for name in ("search", "simulation", "output", "limits"):
        tables[name].allow_only(_KEYS[name], _HOMES)
    datasets, sections = parse_sources(tables["datasets"]), root.tables("grid")
    if len(sections) > MAX_GRIDS:
        raise root.error(
            "grid", f"the limit is {MAX_GRIDS:,} grids. Join some, or split the study."
        )
    with root.blaming("search"):
        search = Sufficiency(**tables["search"].values) if "search" in root.values else None
    stabilizers = {k: one for section in sections for k, one in parse_stabilizers(section).items()}
    simulation = _parse_simulation(tables["simulation"], sections, stabilizers)
    grids = [parse_grid(one, simulation, datasets, bool(search), _HOMES) for one in sections]
    if (points := sum(grid.count_points() for grid in grids)) > MAX_CASES:
        raise root.error(
            "grid",
            f"the study has {points:,} grid points, and the limit is {MAX_CASES:,}. Shorten an "
            "axis, or split the study.",
        )
    setup = CaseSetup(
        stabilizers=stabilizers,
        simulation=simulation,
        arrays=tables["output"].get("arrays", _array_names, tuple(ARRAYS)),
        allow_energy_defect=root.get("allow_energy_defect", truth_value, False),
        time_limit=tables["limits"].get("case_seconds", _seconds, DEFAULT_TIME_LIMIT),
        scores=tables["output"].get("scores", partial(_scores, stabilizers=stabilizers), ()),
    )
    if setup.scores and simulation.duration == 0:
        tables["output"].warn("scores", "duration is 0, so no model is run and they stay NaN.")
    reuse = [root.resolve(one.strip()) for one in root.get("reuse", _texts, list[str]())]
    name, file = root.get("name", text_value, root.path.stem), root.path.absolute()
    if root.origin:
        file = file.with_name(re.sub(r"[^\w-]", "_", name) + ".toml")
    origin = root.origin or str(file)
    return Study(
        name, file, root.text, datasets, grids, setup, search, [*dict.fromkeys(reuse)], origin
    )


def _parse_simulation(
    table: Section, grids: Sequence[Section], stabilizers: Mapping[str, Stabilizer]
) -> SimulationSettings:
    is_tuned = any(one.tuned for one in stabilizers.values())
    settings = SimulationSettings(held_out=is_tuned and table.values.get("duration") != 0)
    for key, value in table.values.items():
        is_own = any(key in one.options for one in stabilizers.values())
        if key in SCORING_OPTIONS and all(key in grid.values for grid in grids) and not is_own:
            raise table.error(key, "is also an axis under [grid]. Keep one of the two.")
        with table.blaming(key):
            change: dict[str, Any] = {key: as_whole(value)}
            settings = replace(settings, **change)
    return settings


def _texts(name: str, value: Any) -> list[str]:
    return [text_value(name, one) for one in (value if isinstance(value, list) else [value])]


def _scores(name: str, value: Any, stabilizers: Mapping[str, Stabilizer]) -> tuple[Score, ...]:
    """The built-in scores are always there."""
    scores = {one.name: one for one in map(get_score, _texts(name, value))}
    own = tuple(one for key, one in scores.items() if key not in BUILT_IN_SCORES)
    for score in own:
        if is_reserved(score.name) or any(score.name in s.options for s in stabilizers.values()):
            raise LyapdistError(f"the store has another {score.name!r}. Rename the score.")
    return own


def _seconds(name: str, value: Any) -> float:
    return real_number(name, positive_number(name, value), 0, 1e6)


def _array_names(name: str, value: Any) -> tuple[str, ...]:
    if not isinstance(value, list):
        return tuple(ARRAYS) if truth_value(name, value) else ()
    for one in value:
        if text_value(name, one) not in ARRAYS:
            raise LyapdistError(f"there is no array {one!r}. {suggest(one, ARRAYS)}")
    return tuple(one for one in ARRAYS if one in value)
