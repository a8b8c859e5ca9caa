"""The driver's loop: keep two pieces of work a slot with Dask, and record what comes back."""

import contextlib
import pickle
import time
import uuid
from collections import deque
from concurrent.futures import CancelledError
from typing import Any

from distributed import KilledWorker

from lyapdist._version import __version__
from lyapdist.clusters.cluster import Cluster, lost_scheduler
from lyapdist.clusters.signals import Stop
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.failed_scores import failures_in
from lyapdist.store.schema import FAULTS, Fault
from lyapdist.study.agenda import Agenda
from lyapdist.study.case import fault_record
from lyapdist.study.dispatch.batches import PATIENCE_SECONDS, Batch, Batcher
from lyapdist.study.dispatch.rescue import Rescue
from lyapdist.study.dispatch.roster import Roster
from lyapdist.study.dispatch.shelf import Shelf
from lyapdist.study.dispatch.window import Build, Window, Work
from lyapdist.study.progress import Reporter, duration_text
from lyapdist.study.worker import tasks
from lyapdist.study.worker.packed_rows import PackedRows, pack_rows
from lyapdist.study.worker.parcel import pack_model, pack_setup

_WORK_A_SLOT = 2
_WAIT_SECONDS = 0.1
_CENSUS_SECONDS = 1.0
_FIRST_ALERT_SECONDS = 15.0
_FAREWELL_SECONDS = 5.0


class Runner:
    """Computes the cases of an `agenda` on `cluster`."""

    def __init__(self, agenda: Agenda, cluster: Cluster, reporter: Reporter) -> None:
        self._agenda = agenda
        self._cluster = cluster
        self._reporter = reporter
        self._client = cluster.client
        self._id = f"lyapdist_{uuid.uuid4().hex}"
        self._packed_setup = pack_setup(agenda.study.setup)
        self._batcher = Batcher(agenda)
        self._roster = Roster(cluster, reporter)
        self._shelf = Shelf(self._client, self._id)
        self._window = Window(self._client, self._id)
        self._rescue = Rescue(self._window, self._batcher, self._roster)
        self._unsent_builds = deque(map(Build, agenda.unbuilt))
        self._builds_left = len(self._unsent_builds)
        self._build_errors: list[str] = []
        self._known_to_fail: set[str] = set()
        self._oldest_work = ""
        self._next_census = 0.0
        self._alert_after = _FIRST_ALERT_SECONDS
        self._last_able = time.monotonic()

    def run(self, stop: Stop) -> None:
        """Work until all is done or `stop` is requested. What has finished is always committed."""
        try:
            limit = self._agenda.study.setup.time_limit
            self._shelf.put(tasks.SETUP, [pickle.dumps((self._packed_setup, limit))])
            while (self._builds_left or self._agenda.open_datasets) and not stop.requested:
                self._reporter.waiting_for = "the Dask scheduler, which does not answer"
                self._take_census()
                self._fill_window()
                self._reporter.waiting_for = self._oldest_work
                self._window.wait(_WAIT_SECONDS)
                self._collect()
                self._reporter.waiting_for = "the store's disk"
                self._record(PATIENCE_SECONDS)
        except Exception as error:  # distributed raises several kinds, and plain Exception too
            if isinstance(error, LyapdistError) or self._client.status == "running":
                raise
            raise lost_scheduler() from error
        finally:
            try:
                self._record(patience=0)
                self._agenda.recorder.commit()
            finally:
                self._leave()
        if self._build_errors:
            raise LyapdistError(f"{' '.join(self._build_errors)} Other datasets are not affected.")

    def _take_census(self) -> None:
        now = time.monotonic()
        if now < self._next_census:
            return
        roster = self._roster
        roster.update()
        self._batcher.slots = max(roster.slots, 1)
        self._rescue.check()
        self._shelf.remove(self._shelf.names - {tasks.SETUP, *self._agenda.open_datasets})
        self._oldest_work = self._describe_oldest_work()
        self._report(0)
        self._next_census = now + (_CENSUS_SECONDS if roster.able else _WAIT_SECONDS)
        if roster.able:
            self._alert_after = _FIRST_ALERT_SECONDS
            self._last_able = now
        elif now - self._last_able > self._alert_after:
            self._alert_after += min(self._alert_after, 600)
            waited = duration_text(now - self._last_able)
            self._reporter.alert(f"Waiting for workers ({waited}): {roster.why_waiting()}")

    def _fill_window(self) -> None:
        # An adaptive cluster grows only when it sees tasks, so it gets some without workers.
        has_takers = self._roster.able or self._cluster.is_borrowed
        if not has_takers or self._rescue.is_trying_suspects:
            return
        room = _WORK_A_SLOT * self._batcher.slots - len(self._window)
        works: list[Work] = []
        while len(works) < room and (work := self._next_work()):
            works.append(work)
        self._window.send(works)
        self._rescue.try_suspects()

    def _next_work(self) -> Work | None:
        if self._unsent_builds:
            build = self._unsent_builds.popleft()
            cost = duration_text(build.dataset.build_seconds)
            self._reporter.note(f"Building {build.dataset.name}: about {cost} on one core.")
            return build
        batch = self._batcher.next()
        if batch and batch.dataset not in self._shelf.names:
            setup = self._agenda.study.setup
            has_own_code = setup.scores or setup.own_stabilizers  # which is promised all of it
            n_basis = None if has_own_code else self._agenda.largest_basis(batch.dataset)
            parcel = pack_model(self._agenda.model(batch.dataset), n_basis)
            self._shelf.put(batch.dataset, parcel.pieces)
        return batch

    def _collect(self) -> None:
        for sent, kept in self._window.overtime():
            if isinstance(sent.work, Batch):
                self._batcher.shorten(sent.work, kept)
        for sent, result in self._window.results():
            if isinstance(result, CancelledError):
                raise lost_scheduler()
            if isinstance(result, KilledWorker):
                self._rescue.note_deaths(sent.work, 1 + result.allowed_failures)
                continue
            for copy in self._window.copies(sent.work):
                self._window.drop(copy)
            if isinstance(sent.work, Build):
                self._finish_build(sent.work, result)
            else:
                self._finish_batch(sent.work, _rows_of(result))
        while self._rescue.hopeless:
            work = self._rescue.hopeless.popleft()
            if isinstance(work, Build):
                self._finish_build(work, RuntimeError("Its workers kept dying. Run again."))
            else:
                text = "Every worker that took the case died. It may need more memory or walltime."
                self._finish_batch(work, pack_rows([fault_record(Fault.CRASHED, text)]))

    def _finish_batch(self, batch: Batch, rows: PackedRows) -> None:
        if any(rows.texts["message"]):
            self._tell_of_failures(batch, rows)
        self._batcher.finish(batch, rows)

    def _tell_of_failures(self, batch: Batch, rows: PackedRows) -> None:
        """The first of each stabilizer and score is told at once, since a study may take days."""
        outcomes = zip(batch.jobs, rows.texts["status"], rows.texts["message"], strict=False)
        for job, status, message in outcomes:
            failures = {f"the score {name}": why for name, why in failures_in(message).items()}
            if status in FAULTS:
                failures = {f"the stabilizer {job.task.case.stabilizer}": message}
            for culprit in failures.keys() - self._known_to_fail:
                self._known_to_fail.add(culprit)
                self._reporter.alert(f"First failure with {culprit}: {failures[culprit]}")

    def _finish_build(self, build: Build, result: Any) -> None:
        self._builds_left -= 1
        try:
            if isinstance(result, BaseException):
                raise LyapdistError(f"Dataset {build.dataset.name!r} was not built. {result}")
            self._agenda.admit_built(build.dataset.name, FlowModel.from_arrays(*result))
        except LyapdistError as error:
            self._build_errors.append(str(error))

    def _record(self, patience: float) -> None:
        for jobs, rows in self._batcher.in_order(patience):
            self._report(self._agenda.finish(jobs, rows))
        self._agenda.recorder.commit_if_due()

    def _report(self, cases: int) -> None:
        tally = self._agenda.tally
        self._reporter.total = tally.to_compute + tally.to_refill
        slots = self._roster.slots
        self._reporter.advance(cases, slots, self._builds_left, self._agenda.is_searching)

    def _describe_oldest_work(self) -> str:
        """Empty if the wait is for workers or for a build, of which the user is told otherwise."""
        sent = next(iter(self._window), None)
        if sent is None or isinstance(sent.work, Build) or not self._roster.able:
            return ""
        worker = min(sent.workers) if sent.has_begun else "a worker"
        limit = self._agenda.study.setup.time_limit
        return (
            f"{worker}, which has {sent.work}. A case may take {limit:g} s ([limits] case_seconds)"
        )

    def _leave(self) -> None:
        """Leave a cluster that outlives the run without our tasks, models and processes."""
        if self._cluster.is_borrowed and self._client.status == "running":
            with contextlib.suppress(Exception):
                self._window.close()
                self._shelf.clear()
                # A frozen worker would never answer. Its processes end by themselves.
                limit = {"callback_timeout": _FAREWELL_SECONDS}
                client = self._client
                client.sync(client.run, tasks.end_run, self._id, on_error="ignore", **limit)


def _rows_of(result: Any) -> PackedRows:
    if isinstance(result, LyapdistError):
        raise result
    if isinstance(result, BaseException):
        raise LyapdistError(
            f"The cluster could not run a batch ({type(result).__name__}: {result}). Install "
            f"lyapdist {__version__} for the scheduler and every worker."
        ) from result
    return pickle.loads(result)
