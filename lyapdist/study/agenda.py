"""What a run has still to do: the tasks that are ready, and what follows from each result."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from lyapdist.errors import LyapdistWarning
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.identity import Case
from lyapdist.store.rows import Record, Rows, take
from lyapdist.store.schema import FAULTS
from lyapdist.study.case import Task, solve_record
from lyapdist.study.datasets import Dataset, Findings, check_dataset
from lyapdist.study.recording import manifest
from lyapdist.study.recording.ledger import Ledger, Need
from lyapdist.study.recording.recorder import Recorder
from lyapdist.study.recording.refill import Refill, refills, rows_to_refill
from lyapdist.study.recording.update import keep_models
from lyapdist.study.search import Outcome, search
from lyapdist.study.spec.expansion import Group
from lyapdist.study.spec.loading import Study


class Job(NamedTuple):
    """The `task` that meets a `need`. The `waiting` needs take their solve from its result."""

    task: Task
    need: Need | Refill
    waiting: Sequence[Need | Refill] = ()


@dataclass
class _Work:
    """One dataset's part of the agenda. Jobs that results gave rise to come first."""

    streams: deque[Iterator[Job]] = field(default_factory=deque)
    unfinished: int = 0  # scorings, and rows to refill
    largest_basis: int = 0
    searches: list[tuple[Iterator[list[Case]], list[Case]]] = field(default_factory=list)
    claimed: set[Case] = field(default_factory=set)  # the solves that no search need ask for again
    outcomes: dict[Case, Outcome] = field(default_factory=dict)


@dataclass
class Tally:
    """Rows that need a worker, and rows and solves that come from the stores under `reuse`."""

    to_compute: int = 0
    to_refill: int = 0
    copied: int = 0
    reused_solves: int = 0


class Agenda:
    """`ready` is about the number of jobs that nobody has taken."""

    def __init__(self, study: Study, ledger: Ledger, recorder: Recorder) -> None:
        self.study = study
        self.recorder = recorder
        self._ledger = ledger
        self.datasets: dict[str, Dataset] = {}
        self.tally = Tally()
        self.ready = 0
        self._work: dict[str, _Work] = {}
        self._findings = Findings()

    @property
    def unbuilt(self) -> list[Dataset]:
        return [dataset for dataset in self.datasets.values() if dataset.about is None]

    @property
    def open_datasets(self) -> Iterable[str]:
        return self._work.keys()

    @property
    def is_searching(self) -> bool:
        return any(work.searches for work in self._work.values())

    def admit(self, dataset: Dataset) -> None:
        """Copy the rows that need no computing, queue the others, and begin the searches."""
        self.datasets[dataset.name] = dataset
        cases = dataset.cases
        if dataset.about is None:
            if dataset.name in self._work:  # its stored model, sent for refills, is not cut short
                self._work[dataset.name].largest_basis = cases.size
            self.tally.to_compute += cases.count().cases
            return
        work = self._work.setdefault(dataset.name, _Work())
        work.largest_basis = max([work.largest_basis, *dataset.margins])
        if self._claim(dataset, cases.groups()):
            work.streams.append(self._jobs(self._computed(dataset, cases.groups())))
        if (rule := self.study.search) is not None:
            searches = (
                search(one, rule, dataset.expected, work.outcomes) for one in cases.curves()
            )
            work.searches = [(one, []) for one in searches]
            if self._ledger.rows_to_redo:  # they may lie off the path that the searches now take
                groups = filter(self._ledger.has_row_to_redo, cases.groups(with_searched=True))
                self._request(dataset, [group.solve for group in groups if group.is_searched])
        self._advance(dataset.name)

    def admit_built(self, name: str, model: FlowModel) -> None:
        with self._findings.about(name):
            dataset = check_dataset(self.study, name, model)
        self._findings.warn(is_last=len(self.unbuilt) == 1)
        manifest.require_compatible(self.study, [dataset], self.recorder.writer.commit)
        keep_models([dataset], self.recorder.writer)
        self.tally.to_compute -= self.datasets[name].cases.count().cases
        self.admit(replace(dataset, held=None))

    def admit_refills(self, retry_failed: bool) -> None:
        """Queue the stored rows that lack a score, whether or not the spec still has them."""
        commit = self.recorder.writer.commit
        wanted = self.study.setup.score_versions
        for name, rows in rows_to_refill(commit, self.study.setup, retry_failed).items():
            found = refills(commit, self.recorder.stabilizers, rows, wanted, retry_failed)
            work = self._work.setdefault(name, _Work())
            work.largest_basis = int(commit.arrays["n_basis"].read(rows).max())
            work.streams.append(self._jobs([one] for one in found))
            work.unfinished += len(rows)
            self.tally.to_refill += len(rows)
            self.ready += len(rows)

    def model(self, name: str) -> FlowModel:
        held = self.datasets[name].held if name in self.datasets else None
        return held or self.recorder.writer.commit.read_model(name)

    def largest_basis(self, name: str) -> int:
        """No job of an open dataset has a larger N."""
        return self._work[name].largest_basis

    def take(self, size: int) -> list[Job]:
        """Jobs of the first dataset that has any, so that workers seldom change their model."""
        jobs: list[Job] = []
        for work in self._work.values():
            while work.streams and len(jobs) < size:
                jobs += islice(work.streams[0], size - len(jobs))
                if len(jobs) < size:
                    work.streams.popleft()
            if jobs:
                break
        self.ready -= sum(map(_weight, jobs))
        return jobs

    def finish(self, jobs: Sequence[Job], rows: Rows) -> int:
        """Record one row of results for each job. Returns the number of rows that this gives."""
        name = jobs[0].task.case.dataset
        work = self._work[name]
        needs = {}
        done = 0
        for index, (task, need, waiting) in enumerate(jobs):
            is_fault = rows["status"][index] in FAULTS
            if waiting and is_fault:  # which may be the scoring's, so the next one solves again
                work.streams.appendleft(iter([self._job(waiting[0], None, waiting[1:])]))
            elif waiting:
                solved = solve_record(rows, index, task.case)
                work.streams.appendleft(iter([self._job(one, solved) for one in waiting]))
            if isinstance(need, Need):
                needs[index] = need
            elif is_fault:
                text = f"Scores were not filled in for some cases: {rows['message'][index]}"
                warnings.warn(f"{text} The next run tries again.", LyapdistWarning, stacklevel=1)
            else:
                done += self.recorder.refill(need, rows, index)
        if needs:
            done += self._record(self.datasets[name], [*needs.values()], take(rows, [*needs]))
        work.unfinished -= sum(map(_weight, jobs))
        self._advance(name)
        return done

    def _claim(self, dataset: Dataset, groups: Iterable[Group]) -> int:
        """Copy what stored rows can give. Returns the number of scorings that remain."""
        work = self._work[dataset.name]
        copies = []
        scorings = 0
        for group in self.recorder.until_stopped(groups):
            needs = self._ledger.needs(group, dataset.fingerprint)
            if needs and group.is_searched:
                work.claimed.add(group.solve)
            for need in needs:
                if need.whole:
                    copies.append(need)
                    if need.whole.is_reused:
                        self.tally.copied += need.cases
                else:
                    scorings += 1
                    self.tally.to_compute += need.cases
            self.tally.reused_solves += any(n.solve and n.solve.is_reused for n in needs)
            if len(copies) >= self.recorder.rows_at_once:
                self._copy(dataset, copies)
        self._copy(dataset, copies)
        work.unfinished += scorings
        self.ready += scorings
        return scorings

    def _copy(self, dataset: Dataset, needs: list[Need]) -> None:
        if needs:
            self._record(dataset, needs, self.recorder.read([n.whole for n in needs if n.whole]))
            self.recorder.commit_if_due()
            needs.clear()

    def _record(self, dataset: Dataset, needs: Sequence[Need], rows: Rows) -> int:
        outcomes = self._work[dataset.name].outcomes
        for index, need in enumerate(needs):
            if need.group.is_searched:
                outcomes.setdefault(need.group.solve, _outcome(rows, index))
        return self.recorder.add(dataset, needs, rows)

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
        work = self._work[dataset.name]
        groups = [dataset.cases.group(s) for s in dict.fromkeys(solves) if s not in work.claimed]
        if self._claim(dataset, groups):
            work.streams.appendleft(self._jobs(self._computed(dataset, groups)))
        # What is still unclaimed lacks no row, unless a stop has cut the claims short.
        stored = [
            group
            for group in self.recorder.until_stopped(groups)
            if group.solve not in work.claimed
        ]
        places = np.array([self._ledger.row_of(group) for group in stored], np.int64)
        rows = self.recorder.writer.commit.read(Outcome._fields, places)
        work.outcomes |= {group.solve: _outcome(rows, at) for at, group in enumerate(stored)}
        work.claimed.update(group.solve for group in stored)

    def _computed(self, dataset: Dataset, groups: Iterable[Group]) -> Iterator[list[Need]]:
        for group in groups:
            if needs := [n for n in self._ledger.needs(group, dataset.fingerprint) if not n.whole]:
                yield needs

    def _jobs(self, needs_by_solve: Iterator[Sequence[Need | Refill]]) -> Iterator[Job]:
        """A solve is done once: by the first of its scorings, unless a stored row has it."""
        while some := list(islice(needs_by_solve, self.recorder.rows_at_once)):
            known = [needs[0].solve for needs in some if needs[0].solve]
            stored = self.recorder.read(known, solves_only=True)
            index = 0
            for first, *others in some:
                if first.solve is None:
                    yield self._job(first, None, others)
                else:
                    solved = solve_record(stored, index, first.case)
                    index += 1
                    yield from (self._job(need, solved) for need in (first, *others))

    def _job(
        self, need: Need | Refill, solved: Record | None, waiting: Sequence[Need | Refill] = ()
    ) -> Job:
        is_conservative = self.recorder.stabilizers[need.case.stabilizer].conservative
        scores = tuple(need.names) if isinstance(need, Refill) else None
        return Job(Task(need.case, is_conservative, solved, scores), need, waiting)


def _weight(job: Job) -> int:
    return len(job.need.rows) if isinstance(job.need, Refill) else 1


def _outcome(rows: Rows, index: int) -> Outcome:
    """A batch of faults alone has no figures."""
    return Outcome._make(rows[name][index] if name in rows else np.nan for name in Outcome._fields)
