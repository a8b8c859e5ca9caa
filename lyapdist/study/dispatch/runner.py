"""The driver's loop: keep two pieces of work a slot with Dask, and record what comes back."""

import contextlib
import pickle
import time
import uuid
from collections import deque
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

from distributed import KilledWorker

from lyapdist._version import __version__
from lyapdist.clusters.cluster import Cluster, lost_scheduler
from lyapdist.clusters.signals import Stop
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.rows import Rows, from_records
from lyapdist.store.schema import FAULTS, Fault, failure_column
from lyapdist.study.case import fault_record
from lyapdist.study.datasets import Dataset, DatasetWarnings, describe, prefer_stored
from lyapdist.study.dispatch.batches import PATIENCE_SECONDS, Batch, Batcher
from lyapdist.study.dispatch.retries import Retries, WorkerHealth
from lyapdist.study.dispatch.submission import InFlight, SharedData, Work
from lyapdist.study.progress import Reporter, duration_text
from lyapdist.study.recording import manifest
from lyapdist.study.task_queue import TaskQueue
from lyapdist.study.worker import node
from lyapdist.study.worker.packing import pack_model, pack_setup

_WORK_A_SLOT = 2
_WAIT_SECONDS = 0.1
_CHECK_SECONDS = 1.0
_LEAVING_SECONDS = 5.0


class Runner:
    """Prepares the datasets of a `queue` and computes its tasks, on a `cluster`."""

    def __init__(
        self, queue: TaskQueue, cluster: Cluster, reporter: Reporter, warnings: DatasetWarnings
    ) -> None:
        self._queue = queue
        self._warnings = warnings
        self._cluster = cluster
        self._reporter = reporter
        self._client = cluster.client
        self._id = f"lyapdist_{uuid.uuid4().hex}"
        self._batcher = Batcher(queue)
        self._health = WorkerHealth(cluster, reporter)
        self._shared = SharedData(self._client, self._id)
        self._in_flight = InFlight(self._client, self._id)
        self._retries = Retries(self._in_flight, self._batcher, self._health)
        self._unsent_datasets = deque(one for one in queue.datasets.values() if not one.is_ready)
        self._preparing = {dataset.name for dataset in self._unsent_datasets}
        self._refusals: list[str] = []
        self._known_to_fail: set[str] = set()
        self._wait = ""
        self._next_check = 0.0

    def run(self, stop: Stop) -> None:
        """Work until all is done or `stop` is requested. What has finished is always committed."""
        try:
            setup = self._queue.study.setup
            self._shared.put(node.SETUP, [pickle.dumps((pack_setup(setup), setup.time_limit))])
            while (self._preparing or self._queue.open_datasets) and not stop.requested:
                self._reporter.waiting_for = "the Dask scheduler, which does not answer"
                self._check_workers()
                self._send_work()
                self._reporter.waiting_for = self._wait
                self._in_flight.wait(_WAIT_SECONDS)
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
                self._queue.recorder.commit()
            finally:
                self._leave()
        if self._refusals:
            more = f" {len(self._refusals) - 3:,} more failed." if self._refusals[3:] else ""
            refusals = " ".join(self._refusals[:3])
            raise LyapdistError(f"{refusals}{more} Other datasets are not affected.")

    def _check_workers(self) -> None:
        now = time.monotonic()
        if now < self._next_check:
            return
        health = self._health
        health.update()
        self._batcher.slots = max(health.slots, 1)
        self._retries.check()
        needed = {node.SETUP, *self._preparing, *self._queue.open_datasets}
        self._shared.remove(self._shared.names - needed)
        self._wait = self._describe_wait()
        self._report(0)
        self._next_check = now + (_CHECK_SECONDS if health.able else _WAIT_SECONDS)

    def _send_work(self) -> None:
        # An adaptive cluster grows only when it sees tasks, so it gets some without workers.
        has_takers = self._health.able or self._cluster.is_borrowed
        if not has_takers or self._retries.is_trying_suspects:
            return
        room = _WORK_A_SLOT * self._batcher.slots - len(self._in_flight)
        works: list[Work] = []
        while len(works) < room and (work := self._next_work()):
            works.append(work)
        self._in_flight.send(works)
        self._retries.try_suspects()

    def _next_work(self) -> Work | None:
        if self._unsent_datasets:
            dataset = self._unsent_datasets.popleft()
            if dataset.cost:
                cost = duration_text(dataset.cost.seconds)
                self._reporter.note(f"Building {dataset.name}: about {cost} of one core.")
            else:
                self._share(dataset.name)
            return dataset
        if batch := self._batcher.next():
            self._share(batch.dataset)
        return batch

    def _share(self, name: str) -> None:
        if name not in self._shared.names:
            self._shared.put(name, pack_model(self._queue.model(name), self._queue.study.setup))

    def _collect(self) -> None:
        for sent, kept in self._in_flight.overtime():
            if isinstance(sent.work, Batch):
                self._batcher.shorten(sent.work, kept)
        for sent, result in self._in_flight.results():
            if isinstance(result, CancelledError):
                raise lost_scheduler()
            if isinstance(result, KilledWorker):
                self._retries.note_deaths(sent.work, 1 + result.allowed_failures)
                continue
            for copy in self._in_flight.copies(sent.work):
                self._in_flight.drop(copy)
            if isinstance(sent.work, Batch):
                self._finish_batch(sent.work, _unpickled(result))
            else:
                self._finish_dataset(sent.work, result)
        while self._retries.hopeless:
            work = self._retries.hopeless.popleft()
            text = "Every worker that took it died. It may need more memory or walltime."
            if isinstance(work, Batch):
                self._finish_batch(work, from_records([fault_record(Fault.CRASHED, text)]))
            else:
                self._finish_dataset(work, LyapdistError(text))

    def _finish_batch(self, batch: Batch, rows: Rows) -> None:
        """Take a batch's rows, and tell at once of each stabilizer's and score's first failure."""
        outcomes = zip(batch.tasks, rows["status"], rows["message"], strict=False)
        failures = [
            (f"the stabilizer {task.case.stabilizer}", message)
            for task, status, message in outcomes
            if status in FAULTS
        ]
        for score in self._queue.study.setup.scores:
            reasons = filter(None, rows.get(failure_column(score.name), ()))
            failures += [(f"the score {score.name}", reason) for reason in reasons]
        for culprit, reason in failures:
            if culprit not in self._known_to_fail:
                self._known_to_fail.add(culprit)
                self._reporter.alert(f"First failure with {culprit}: {reason}")
        self._batcher.finish(batch, rows)

    def _finish_dataset(self, dataset: Dataset, result: Any) -> None:
        """Store a dataset that has been built or checked. One that is refused stops no other."""
        study, writer = self._queue.study, self._queue.recorder.writer
        self._preparing.remove(dataset.name)
        try:
            with self._warnings.about(dataset.name):
                if dataset.about:
                    dataset = dataset.with_checks(_unpickled(result))
                else:
                    model = FlowModel.from_arrays(*_unpickled(result))
                    model = prefer_stored(dataset.name, dataset.source, model, [writer.commit])
                    dataset = describe(study, dataset.name, model, [writer.commit])
            manifest.require_compatible(study, [dataset], writer.commit)
        except LyapdistError as error:
            self._refusals.append(str(error))
        else:
            manifest.keep_models([dataset], writer)
            dataset = replace(dataset, held=None)
            self._queue.admit(dataset)
            if not dataset.is_ready:
                self._preparing.add(dataset.name)
                self._unsent_datasets.appendleft(dataset)
        if not self._preparing:
            self._warnings.give()

    def _record(self, patience: float) -> None:
        for tasks, rows in self._batcher.in_order(patience):
            self._report(self._queue.finish(tasks, rows))
        self._queue.recorder.commit_if_due()

    def _report(self, cases: int) -> None:
        tally = self._queue.tally
        self._reporter.total = tally.to_compute + tally.to_score
        slots = self._health.slots
        self._reporter.advance(cases, slots, len(self._preparing), self._queue.is_searching)

    def _describe_wait(self) -> str:
        """Say why there is no worker, or else which batch has run the longest."""
        if not self._health.able:
            return f"workers: {self._health.why_waiting().rstrip('.')}"
        sent = next(iter(self._in_flight), None)
        if sent is None or isinstance(sent.work, Dataset):
            return ""
        worker = min(sent.workers) if sent.has_begun else "a worker"
        limit = self._queue.study.setup.time_limit
        return (
            f"{worker}, which has {sent.work}. A case may take {limit:g} s ([limits] case_seconds)"
        )

    def _leave(self) -> None:
        """Leave a cluster that outlives the run without our tasks, models and processes."""
        if self._cluster.is_borrowed and self._client.status == "running":
            with contextlib.suppress(Exception):
                self._in_flight.close()
                self._shared.clear()
                # A frozen worker would never answer. Its processes end by themselves.
                limit = {"callback_timeout": _LEAVING_SECONDS}
                client = self._client
                client.sync(client.run, node.end_run, self._id, on_error="ignore", **limit)


def _unpickled(result: Any) -> Any:
    """Open a Dask task's result, or raise its exception as our own."""
    if isinstance(result, LyapdistError):
        raise result
    if isinstance(result, BaseException):
        raise LyapdistError(
            f"The cluster could not do its work ({type(result).__name__}: {result}). Install "
            f"lyapdist {__version__} for the scheduler and every worker."
        ) from result
    return pickle.loads(result)
