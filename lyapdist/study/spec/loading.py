"""Reading and checking a study's spec."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from lyapdist.errors import LyapdistError
from lyapdist.files import expanded
from lyapdist.methods import Stabilizer
from lyapdist.simulation.scores import BUILT_IN_SCORES, Score, get_score
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.store.commit import Commit, read_commit
from lyapdist.store.schema import ARRAYS, SCORING_OPTIONS, failure_column, is_reserved
from lyapdist.store.sufficiency import Sufficiency
from lyapdist.study.case import DEFAULT_TIME_LIMIT, CaseSetup
from lyapdist.study.spec.grid import Grid, GridTable, parse_grid, parse_stabilizers, range_values
from lyapdist.study.spec.sources import Source, by_word, parse_sources
from lyapdist.toml_input import Section, as_whole, from_mapping, read_toml
from lyapdist.validation import (
    ONE_OR_MORE,
    Options,
    Table,
    Text,
    Truth,
    one_of,
    positive_up_to,
    table_of_fields,
)

MAX_CASES = 10_000_000
MAX_RANGE_VALUES = 2_000_000
QUICKSTART = Path(__file__).parents[1] / "quickstart.toml"
MAX_GRIDS = 1000

Spec = str | Path | Mapping[str, Any]


def _all_or_none(arrays: Any) -> Any:
    if isinstance(arrays, bool):
        return tuple(ARRAYS) if arrays else ()
    return arrays


class _Top(Table):
    name: Text | None = None
    allow_energy_defect: Truth = False
    reuse: Annotated[tuple[Text, ...], ONE_OR_MORE] = ()


class _Output(Table):
    arrays: Annotated[
        tuple[Annotated[Text, one_of("array", ARRAYS)], ...],
        ONE_OR_MORE,
        BeforeValidator(_all_or_none),
    ] = tuple(ARRAYS)
    scores: Annotated[tuple[Text, ...], ONE_OR_MORE] = ()


class _Limits(Table):
    case_seconds: Annotated[float, positive_up_to(1e6)] = DEFAULT_TIME_LIMIT


_TABLES = ("datasets", "grid", "search", "simulation", "output", "limits")
_PLACES: dict[str, type[Options]] = {
    "at the top, above the first table": _Top,
    "under [search]": table_of_fields(Sufficiency),
    "under [simulation]": table_of_fields(SimulationSettings),
    "under [output]": _Output,
    "under [limits]": _Limits,
    "under [grid]": GridTable,
}
_HOMES = {key: home for home, table in _PLACES.items() for key in table.known_keys()}


@dataclass(frozen=True, repr=False)
class Study:
    """A checked spec, which `run_study` and `plan_study` take.

    Attributes
    ----------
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

    def __repr__(self) -> str:
        return f"Study({self.name!r}, from {self.origin})"


def load_study(path: Study | Spec, out: str | Path | None = None) -> Study:
    """Read and check a study's spec. No model is loaded yet.

    Parameters
    ----------
    path : path or mapping
        A TOML file, or a mapping with the same keys. Paths inside it are relative to the file's
        folder, or for a mapping to the current folder.
    out : path, optional
        The study's store, by default STUDY.zarr. A dataset's files may be gone if this store, or
        one under `reuse`, keeps its model.
    """
    if isinstance(path, Study):
        return path
    if not isinstance(path, str | os.PathLike | Mapping):
        raise LyapdistError(f"The study is a {type(path).__name__}. Give a path, or a mapping.")
    root = from_mapping(path, "the given spec") if isinstance(path, Mapping) else read_toml(path)
    root.allow_only([*_Top.known_keys(), *_TABLES], _HOMES)
    top = root.only(_Top.known_keys()).parse(_Top)
    output = root.table("output").parse(_Output, _HOMES)
    limits = root.table("limits").parse(_Limits, _HOMES)
    search = _parse_search(root)
    name = top.name or root.path.stem
    file = root.path.absolute()
    if root.origin:
        file = file.with_name(re.sub(r"[^\w-]", "_", name) + ".toml")
    store = store_beside(file, out)
    reuse = list(dict.fromkeys(root.resolve(one.strip()) for one in top.reuse))
    commit_of = cache(_commit)  # a store is read only if a file is missing

    def is_stored(source: Source) -> bool:
        commits = filter(None, map(commit_of, [store, *reuse]))
        return any(source.gave(about) for one in commits for about in one.datasets.values())

    for gone in [one for one in reuse if not os.path.exists(one)]:
        if (own := commit_of(store)) and _has_served(gone, own, root.text):
            root.warn("reuse", f"{gone} is gone. What {store} lacks is computed anew.")
            reuse.remove(gone)
    datasets = parse_sources(root.table("datasets"), is_stored)
    sections = root.tables("grid")
    if len(sections) > MAX_GRIDS:
        raise root.error(
            "grid", f"the limit is {MAX_GRIDS:,} grids. Join some, or split the study."
        )
    stabilizers: dict[str, Stabilizer] = {}
    for section in sections:
        stabilizers |= parse_stabilizers(section)
    simulation = _parse_simulation(root.table("simulation"), sections, stabilizers)
    grids = _parse_grids(root, simulation, by_word(datasets), search is not None)
    with root.table("output").blaming("scores"):
        scores = _own_scores(output.scores, stabilizers)
    if scores and simulation.duration == 0:
        root.table("output").warn("scores", "duration is 0, so no model is run and they stay NaN.")
    arrays = tuple(one for one in ARRAYS if one in output.arrays)
    setup = CaseSetup(
        stabilizers, simulation, arrays, top.allow_energy_defect, limits.case_seconds, scores
    )
    origin = root.origin or str(file)
    return Study(name, file, root.text, datasets, grids, setup, search, reuse, origin)


def store_beside(spec: Path, out: str | Path | None) -> Path:
    """Give `out`, or else STUDY.zarr beside STUDY.toml."""
    if out is None:
        return spec.with_suffix(".zarr")
    if "://" in str(out):
        raise LyapdistError(f"{out} is a URL. Write the store to a folder, and upload it later.")
    return expanded(out)


def _commit(store: Path) -> Commit | None:
    """Read a store's commit, if it can be read. A run says what is wrong with one that cannot."""
    try:
        return read_commit(store, use_backup=True)
    except LyapdistError:
        return None


def _has_served(reused: Path, own: Commit, spec: str) -> bool:
    """Tell whether the study's `own` store has already taken what it can from a `reused` one."""
    has_run = any(run["spec"] == spec for run in own.record("runs"))
    return has_run or str(reused) in own.record("reused", "[]")


def _parse_search(root: Section) -> Sufficiency | None:
    if "search" not in root.values:
        return None
    section = root.table("search")
    section.allow_only(table_of_fields(Sufficiency).known_keys(), _HOMES)
    with root.blaming("search"):  # its keys depend on each other
        return Sufficiency(**section.values)


def _parse_simulation(
    section: Section, grids: Sequence[Section], stabilizers: Mapping[str, Stabilizer]
) -> SimulationSettings:
    section = replace(section, values={key: as_whole(one) for key, one in section.values.items()})
    given = section.parse(table_of_fields(SimulationSettings), _HOMES).given()
    for key in given.keys() & SCORING_OPTIONS:
        is_own = any(key in one.options for one in stabilizers.values())
        if all(key in grid.values for grid in grids) and not is_own:
            raise section.error(key, "is also an axis under [grid]. Keep one of the two.")
    is_tuned = any(one.tuned for one in stabilizers.values())
    given.setdefault("held_out", is_tuned and given.get("duration") != 0)
    return SimulationSettings(**given)


def _parse_grids(
    root: Section, simulation: SimulationSettings, names: dict[str, list[str]], has_search: bool
) -> list[Grid]:
    """Check the grids. The size of their ranges is checked before any is listed."""
    sections = root.tables("grid")
    values = 0
    for section in sections:
        for key, written in section.values.items():
            with section.blaming(key):
                values += range_values(written)
    if values > MAX_RANGE_VALUES:
        raise root.error(
            "grid",
            f"the ranges have {values:,} values in all, and the limit is {MAX_RANGE_VALUES:,}. "
            "Raise their steps, or split the study.",
        )
    grids = [parse_grid(one, simulation, names, has_search, _HOMES) for one in sections]
    if (points := sum(grid.count_points() for grid in grids)) > MAX_CASES:
        raise root.error(
            "grid",
            f"the study has {points:,} grid points, and the limit is {MAX_CASES:,}. Shorten an "
            "axis, or split the study.",
        )
    return grids


def _own_scores(names: Sequence[str], stabilizers: Mapping[str, Stabilizer]) -> tuple[Score, ...]:
    """Find the user's scores among `names`. The built-in ones are always computed."""
    scores = {one.name: one for one in map(get_score, names)}
    own = tuple(one for key, one in scores.items() if key not in BUILT_IN_SCORES)
    options = {option for one in stabilizers.values() for option in one.options}
    taken = options | {failure_column(score.name) for score in own}
    for score in own:
        if is_reserved(score.name) or score.name in taken or failure_column(score.name) in options:
            raise LyapdistError(f"the store has another {score.name!r}. Rename the score.")
    return own
