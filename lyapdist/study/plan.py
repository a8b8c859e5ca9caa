"""What a study will do and cost, found without writing anything."""

import random
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lyapdist.formats import load_model
from lyapdist.galerkin.inertia import QUICK_DATASETS, quick_bounds, required_basis
from lyapdist.store.commit import Commit
from lyapdist.store.rows import Record
from lyapdist.store.schema import ARRAYS, COORDINATES, FAULTS, RESULTS, Case, Fault
from lyapdist.study.datasets import Dataset, DatasetWarnings, find_datasets
from lyapdist.study.recording import manifest
from lyapdist.study.recording.index import RowIndex, open_reused
from lyapdist.study.run import existing_commit
from lyapdist.study.search import TYPICAL_PROBES
from lyapdist.study.spec.expansion import Expansion, total
from lyapdist.study.spec.loading import Spec, Study, load_study, store_beside
from lyapdist.study.task import Task
from lyapdist.study.worker.packing import ModelFile, pack_model, pack_setup
from lyapdist.study.worker.slot import Slot

_SAMPLE_SECONDS = 3.0
_SAMPLE_ROUNDS = 12
_SAMPLED_DATASETS = 2
_CASE_SECONDS = 20.0
_DRIVER_SECONDS = 5e-4  # for a row on a slow core, from benchmarks/framework_slots.py
_STAND_IN = "bundled:cavity_re30000"  # timed in place of models that are not built yet


@dataclass(frozen=True)
class DatasetPlan:
    """One dataset's share of a study.

    Attributes
    ----------
    build_seconds : float or None
        Roughly how long its model takes to build on one core, or None if it is ready.
    required_basis : dict
        For each n of the study, the N that the inertia predicts. Empty until the model is built.
    lower_bound : dict
        The lower bound on N, which is `required_basis` with shift=0.3. To keep a plan
        quick, it is given only for n up to 10 and for the first 12 datasets.
    build_serial_seconds : float
        The part of `build_seconds` that more slots do not shorten.
    build_memory_bytes, build_disk_bytes : float
        What the build needs on each slot, and in the cache.
    """

    modes: int
    cases: int
    solves: int
    searches: int
    build_seconds: float | None
    required_basis: dict[int, int | None]
    lower_bound: dict[int, int | None] = field(default_factory=dict)
    build_serial_seconds: float = 0.0
    build_memory_bytes: float = 0.0
    build_disk_bytes: float = 0.0


@dataclass(frozen=True)
class StudyPlan:
    """What `lyapdist plan` prints, as values.

    Attributes
    ----------
    cases, solves : int
        The study's rows, and the distinct solves behind them.
    searches : int
        The thresholds to search for. Their cases count in the estimates alone.
    too_small, too_large : int
        The grid points that are left out, for N < n and for N above the dataset's size.
    stored, remaining, remaining_solves : int
        The cases that the store has and lacks, and the solves that have still to be done.
    copied, reused_solves : int
        The cases that the stores under `reuse` give whole, and the solves that they give.
    refills : int
        The stored cases that lack a score.
    core_seconds, store_bytes : float
        Estimates of the remaining work on one core of this machine, and of the store's size.
    sample_size : int
        The number of cases that were timed.
    failures : list of str
        The messages of those that gave no result. If there are any, the estimates are too low.
    busy_slots : int
        About how many slots, or cores, the remaining work and one driver can keep busy.
    """

    name: str
    store: Path
    datasets: dict[str, DatasetPlan]
    cases: int
    solves: int
    searches: int
    too_small: int
    too_large: int
    stored: int
    remaining: int
    remaining_solves: int
    copied: int
    reused_solves: int
    refills: int
    core_seconds: float
    store_bytes: float
    sample_size: int
    failures: list[str]
    busy_slots: int = 1


def plan_study(study: Study | Spec, out: str | Path | None = None) -> StudyPlan:
    """Check a study, count its cases, and estimate its cost from a few seconds of sample cases.

    Nothing is stored or submitted.

    Parameters
    ----------
    study : Study, path or mapping
        What `load_study` returns or takes.
    out : path, optional
        The store, as for `run_study`. What it holds already is not counted as work.
    """
    study = load_study(study, out)
    store = store_beside(study.path, out)
    commit = existing_commit(store)
    reused = open_reused(study, store)
    commits = [one for one in (commit, *(other.commit for other in reused)) if one]
    warnings = DatasetWarnings()
    datasets = find_datasets(study, commits, warnings, audit_all=True)
    warnings.give()
    manifest.require_compatible(study, datasets, commit)
    index = RowIndex(study, commit, reused)
    work = {name: Counter[str]() for name in study.setup.stabilizers}
    is_done = (
        commit and commit.attributes.get("is_complete") and commit.attributes["spec"] == study.text
    )
    for dataset in datasets:
        _count_work(dataset, index if commits else None, not is_done, work)
    every = sum(work.values(), Counter())
    refills = sum(map(len, index.rows_lacking_scores().values()))

    samples = _sample(datasets, commits)
    seconds = 0.0
    size = sum({one.fingerprint or one.name: one.model_bytes for one in datasets}.values())
    for name, sample in samples.items():
        solving = _mean([float(one.get("solve_seconds") or one["seconds"]) for one in sample])
        scoring = _mean([one["seconds"] for one in sample]) - solving
        seconds += (work[name]["solves"] + work[name]["searched solves"]) * solving
        seconds += (work[name]["scorings"] + refills / len(samples)) * scoring
        size += work[name]["rows"] * _mean([_bytes(one, study.setup.arrays) for one in sample])

    count = total([dataset.cases.count() for dataset in datasets])
    sampled = [record for sample in samples.values() for record in sample]
    # A search mostly runs one N at a time.
    at_once = (
        every["solves"] + every["reused solves"] + refills + (0 if is_done else count.searches)
    )
    fed = seconds / (_DRIVER_SECONDS * max(every["rows"], 1))
    return StudyPlan(
        name=study.name,
        store=store,
        datasets={dataset.name: _dataset_plan(dataset, commits) for dataset in datasets},
        cases=count.cases,
        solves=count.solves,
        searches=count.searches,
        too_small=count.too_small,
        too_large=count.too_large,
        stored=count.cases - every["remaining"],
        remaining=every["remaining"],
        remaining_solves=every["solves"],
        copied=every["copied"],
        reused_solves=every["reused solves"],
        refills=refills,
        core_seconds=seconds + sum(one.cost.seconds for one in datasets if one.cost),
        busy_slots=max(int(min(at_once, fed)), 1),
        store_bytes=size,
        sample_size=len(sampled),
        failures=[
            f"It was not done in {one['seconds']:g} s."
            if one["status"] == Fault.TIMEOUT
            else one["message"]
            for one in sampled
            if one["status"] in FAULTS
        ],
    )


def _count_work(
    dataset: Dataset, index: RowIndex | None, will_search: bool, work: dict[str, Counter[str]]
) -> None:
    """Add the dataset's share to the `work` of each stabilizer."""
    for name, count in dataset.cases.counts.items():
        work[name]["rows"] += count.cases
        if index is None:
            work[name].update(remaining=count.cases, solves=count.solves, scorings=count.scorings)
    for group in dataset.cases.groups() if index else ():
        assert index is not None
        tasks = index.tasks(group, dataset.fingerprint)
        tally = work[group.solve.stabilizer]
        tally["solves"] += any(not task.source for task in tasks)
        tally["reused solves"] += any(task.is_reused and not task.is_copy for task in tasks)
        for task in tasks:
            tally["remaining"] += task.size
            tally["scorings"] += not task.is_copy
            tally["copied"] += task.size * (task.is_copy and task.is_reused)
    for grid, first, bases in dataset.cases.curves():
        probes = min(len(bases), TYPICAL_PROBES)
        tally = work[first.stabilizer]
        scorings = probes * len(grid.scorings[first.stabilizer])
        tally["rows"] += scorings * len(grid.perturbation) * len(grid.seed)
        tally["searched solves"] += will_search * probes * grid.count_starts()
        tally["scorings"] += will_search * scorings * grid.count_starts()


def _dataset_plan(dataset: Dataset, commits: Sequence[Commit]) -> DatasetPlan:
    cases = dataset.cases
    count = cases.count()
    numbers = cases.size, count.cases, count.solves, count.searches
    if cost := dataset.cost:
        build = cost.serial_seconds, cost.memory_bytes, cost.disk_bytes
        return DatasetPlan(*numbers, cost.seconds, {}, {}, *build)
    model = dataset.load(commits)
    sizes = sorted({n for n, _ in cases.sizes()})
    if not model.has_equations:
        return DatasetPlan(*numbers, None, {})
    is_early = dataset.name in list(cases.study.datasets)[:QUICK_DATASETS]
    bounds = quick_bounds(model, sizes) if is_early else {}
    searched = {n: bound.searched for n, bound in bounds.items()}
    return DatasetPlan(*numbers, None, required_basis(model, sizes), searched)


def _sample(datasets: Sequence[Dataset], commits: Sequence[Commit]) -> dict[str, list[Record]]:
    """Run a few cases of each stabilizer, drawn at random."""
    study = datasets[0].cases.study
    draw = random.Random(0)
    usable = [dataset for dataset in datasets if dataset.cases.sizes()]
    built = [dataset for dataset in usable if dataset.about]
    records: dict[str, list[Record]] = {name: [] for name in study.setup.stabilizers}
    chosen = draw.sample(built, min(len(built), _SAMPLED_DATASETS)) or usable[:1]
    limit = min(study.setup.time_limit, _CASE_SECONDS)
    with closing(Slot(pack_setup(study.setup), limit)) as slot:
        for dataset in chosen:
            model = dataset.load(commits) if dataset.about else load_model(_STAND_IN)
            cases = Expansion(study, dataset.name, min(dataset.cases.size, model.n_modes))
            packed = ModelFile(dataset.name, pack_model(model, study.setup))
            spent = 0.0
            for _ in range(_SAMPLE_ROUNDS):
                for task in _draw(cases, draw) if spent < _SAMPLE_SECONDS / len(chosen) else ():
                    (record,) = slot.run(packed, [task], 0)
                    records[task.case.stabilizer].append(record)
                    spent += record["seconds"]
    return records


def _draw(cases: Expansion, draw: random.Random) -> list[Task]:
    """Draw one task for each stabilizer. Searches run their N near the threshold, at about 3n."""
    tasks = []
    for name, one in cases.study.setup.stabilizers.items():
        if not (grids := [g for g in cases.grids if name in g.stabilizers and cases.sizes(g)]):
            continue
        (grid,) = draw.choices(grids, [grid.count_points() for grid in grids])
        n, size = draw.choice(cases.sizes(grid))
        if grid.is_searched:
            size = min(cases.bases(grid, n), key=lambda size: abs(size - 3 * n))
        weights = [len(grid.seed) if perturbation else 1 for perturbation in grid.perturbation]
        start = draw.choices(grid.perturbation, weights)[0], draw.choice(grid.seed)
        options = draw.choice([*grid.variants[name, False], *grid.variants[name, True]])
        solve = Case(cases.dataset, name, n, size, *start, options).solve(
            one.rotates_with(dict(options))
        )
        tasks.append(Task(solve.scored(draw.choice(grid.scorings[name])), one.conservative))
    return tasks


def _mean(values: Sequence[float]) -> float:
    return sum(values) / max(len(values), 1)


def _bytes(record: Record, kept: Sequence[str]) -> int:
    """Estimate a row's size. Padding compresses to nothing, and other numbers hardly at all."""
    arrays = [record[name] for name in ARRAYS if name in kept and name in record]
    values = sum(np.count_nonzero(np.isfinite(one) & (one != 0)) * one.itemsize for one in arrays)
    return int(values) + 4 * len(COORDINATES | RESULTS)
