"""What a study has still to do: the tasks that are ready, and what follows from each result."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from lyapdist.errors import warn
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.rows import Rows, take
from lyapdist.store.schema import FAULTS, Case
from lyapdist.study.case import solve_record
from lyapdist.study.datasets import Dataset
from lyapdist.study.recording.index import RowIndex
from lyapdist.study.recording.recorder import Recorder
from lyapdist.study.search import Outcome, search
from lyapdist.study.spec.loading import Study
from lyapdist.study.task import Group, Task


@dataclass
class _Work:
    """One dataset's part of the queue. Tasks that results gave rise to come first."""

    streams: deque[Iterator[Task]] = field(default_factory=deque)
    unfinished: int = 0  # in the units of `_weight`
    searches: list[tuple[Iterator[list[Case]], list[Case]]] = field(default_factory=list)
    claimed: set[Case] = field(default_factory=set)  # the solves that no search need ask for again
    outcomes: dict[Case, Outcome] = field(default_factory=dict)


@dataclass
class Tally:
    """Rows that need a worker, and rows and solves that come from the stores under `reuse`."""

    to_compute: int = 0
    to_score: int = 0
    copied: int = 0
    reused_solves: int = 0


class TaskQueue:
    """The tasks of the datasets that are ready. `ready` is about how many nobody has taken."""

    def __init__(self, study: Study, index: RowIndex, recorder: Recorder) -> None:
        self.study = study
        self.recorder = recorder
        self._index = index
        self.datasets: dict[str, Dataset] = {}
        self.tally = Tally()
        self.ready = 0
        self._waiting: dict[Case, Sequence[Task]] = {}  # for the solve of the task with that case
        self._work: dict[str, _Work] = {}
        # Stored rows get the scores that they lack, whether or not the spec still has their cases.
        for name, rows in index.rows_lacking_scores().items():
            stream = self._with_solves([task] for task in index.scoring_tasks(name, rows))
            self._work[name] = _Work(deque([stream]), len(rows))
            self.tally.to_score += len(rows)
            self.ready += len(rows)

    @property
    def open_datasets(self) -> Iterable[str]:
        return self._work.keys()

    @property
    def is_searching(self) -> bool:
        return any(work.searches for work in self._work.values())

    def is_awaited(self, tasks: Sequence[Task]) -> bool:
        """Tell whether other tasks may follow from the results of these."""
        return any(
            task.case in self._waiting or (task.group and task.group.is_searched) for task in tasks
        )

    def admit(self, dataset: Dataset) -> None:
        """Copy the rows that need no computing, queue the others, and begin the searches.

        A dataset that is not ready is only counted, until it is admitted again.
        """
        cases = dataset.cases
        if dataset.name in self.datasets:
            self.tally.to_compute -= self.datasets[dataset.name].cases.count().cases
        self.datasets[dataset.name] = dataset
        if not dataset.is_ready:
            self.tally.to_compute += cases.count().cases
            return
        work = self._work.setdefault(dataset.name, _Work())
        if self._claim(dataset, cases.groups()):
            work.streams.append(self._with_solves(self._to_compute(dataset, cases.groups())))
        if (rule := self.study.search) is not None:
            for curve in cases.curves():
                work.searches.append((search(curve, rule, dataset.bounds, work.outcomes), []))
            if self._index.rows_to_redo:  # they may lie off the path that the searches now take
                groups = filter(self._index.has_row_to_redo, cases.groups(with_searched=True))
                self._request(dataset, [group.solve for group in groups if group.is_searched])
        self._advance(dataset.name)

    def model(self, name: str) -> FlowModel:
        held = self.datasets[name].held if name in self.datasets else None
        return held or self.recorder.writer.commit.read_model(name)

    def take(self, size: int) -> list[Task]:
        """Take tasks of the first dataset that has any, so that workers seldom change models."""
        tasks: list[Task] = []
        for work in self._work.values():
            while work.streams and len(tasks) < size:
                tasks += islice(work.streams[0], size - len(tasks))
                if len(tasks) < size:
                    work.streams.popleft()
            if tasks:
                break
        self.ready -= sum(map(_weight, tasks))
        return tasks

    def finish(self, tasks: Sequence[Task], rows: Rows) -> int:
        """Record one row of results for each task. Returns the number of rows that this fills."""
        name = tasks[0].case.dataset
        work = self._work[name]
        kept = []
        for place, task in enumerate(tasks):
            is_fault = rows["status"][place] in FAULTS
            waiting = self._waiting.pop(task.case, ()) if task.group else ()
            if waiting and is_fault:  # which may be the scoring's, so the next one solves again
                work.streams.appendleft(self._with_solves([waiting]))
            elif waiting:
                solved = solve_record(rows, place, task.case)
                work.streams.appendleft(iter([one._replace(solved=solved) for one in waiting]))
            if is_fault and task.rows:
                text = f"Scores were not filled in for some cases: {rows['message'][place]}"
                warn("scores not filled in", f"{text} The next run tries again.")
            else:
                kept.append(place)
        if kept:
            self._record(name, [tasks[place] for place in kept], take(rows, kept))
        work.unfinished -= sum(map(_weight, tasks))
        self._advance(name)
        return sum(tasks[place].size for place in kept)

    def _claim(self, dataset: Dataset, groups: Iterable[Group]) -> int:
        """Copy what stored rows can give. Returns the number of tasks that remain."""
        work = self._work[dataset.name]
        copies = []
        remaining = 0
        for group in self.recorder.until_stopped(groups):
            tasks = self._index.tasks(group, dataset.fingerprint)
            if tasks and group.is_searched:
                work.claimed.add(group.solve)
            for task in tasks:
                if task.is_copy:
                    copies.append(task)
                    self.tally.copied += task.size * task.is_reused
                else:
                    remaining += 1
                    self.tally.to_compute += task.size
            self.tally.reused_solves += any(one.is_reused and not one.is_copy for one in tasks)
            if len(copies) >= self.recorder.rows_at_once:
                self._copy(dataset.name, copies)
        self._copy(dataset.name, copies)
        work.unfinished += remaining
        self.ready += remaining
        return remaining

    def _copy(self, name: str, tasks: list[Task]) -> None:
        if tasks:
            self._record(name, tasks, self.recorder.read([t.source for t in tasks if t.source]))
            self.recorder.commit_if_due()
            tasks.clear()

    def _record(self, name: str, tasks: Sequence[Task], rows: Rows) -> None:
        for place, task in enumerate(tasks):
            if task.group and task.group.is_searched:
                self._work[name].outcomes.setdefault(task.group.solve, _outcome(rows, place))
        self.recorder.add(self.datasets.get(name), tasks, rows)

    def _advance(self, name: str) -> None:
        """Take each search as far as the known outcomes allow, and close a finished dataset."""
        work = self._work[name]
        while True:
            searches = []
            wanted = []
            for one, solves in self.recorder.until_stopped(work.searches):
                if all(solve in work.outcomes for solve in solves):
                    solves = next(one, [])
                    wanted += solves
                if solves:
                    searches.append((one, solves))
            work.searches = searches
            if not wanted:
                break
            self._request(self.datasets[name], wanted)
        if not work.unfinished and not work.searches:
            del self._work[name]

    def _request(self, dataset: Dataset, solves: Iterable[Case]) -> None:
        """Queue the solves that a search asks for, or read their outcomes from the store."""
        work = self._work[dataset.name]
        groups = [dataset.cases.group(s) for s in dict.fromkeys(solves) if s not in work.claimed]
        if self._claim(dataset, groups):
            work.streams.appendleft(self._with_solves(self._to_compute(dataset, groups)))
        # What is still unclaimed lacks no row, unless a stop has cut the claims short.
        stored = [
            group
            for group in self.recorder.until_stopped(groups)
            if group.solve not in work.claimed
        ]
        places = np.array([self._index.row_of(group) for group in stored], np.int64)
        rows = self.recorder.writer.commit.read(Outcome._fields, places)
        work.outcomes |= {group.solve: _outcome(rows, at) for at, group in enumerate(stored)}
        work.claimed.update(group.solve for group in stored)

    def _to_compute(self, dataset: Dataset, groups: Iterable[Group]) -> Iterator[list[Task]]:
        for group in groups:
            if tasks := [t for t in self._index.tasks(group, dataset.fingerprint) if not t.is_copy]:
                yield tasks

    def _with_solves(self, tasks_by_solve: Iterable[Sequence[Task]]) -> Iterator[Task]:
        """Yield tasks with their stored solve. Without one, the first solves for the others."""
        remaining = iter(tasks_by_solve)
        while some := list(islice(remaining, self.recorder.rows_at_once)):
            sources = [tasks[0].source for tasks in some if tasks[0].source]
            stored = self.recorder.read(sources, solves_only=True)
            place = 0
            for first, *others in some:
                if first.source:
                    solved = solve_record(stored, place, first.case)
                    place += 1
                    yield from (task._replace(solved=solved) for task in (first, *others))
                    continue
                if others:
                    self._waiting[first.case] = others
                yield first


def _weight(task: Task) -> int:
    """Count a task as 1, or as its stored rows, which are counted before they are grouped."""
    return len(task.rows) or 1


def _outcome(rows: Rows, place: int) -> Outcome:
    """Read what a search needs of a row. A batch of faults alone has no figures."""
    return Outcome._make(rows[name][place] if name in rows else np.nan for name in Outcome._fields)
