"""The Dask graph: builds, one loader task a dataset, and a bounded window of batches."""

import contextlib
import pickle
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Mapping
from concurrent.futures import CancelledError
from typing import Any

from distributed import Future, KilledWorker, as_completed

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError
from lyapdist.flows.builds import default_cache_dir
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.rows import from_records
from lyapdist.store.schema import Fault
from lyapdist.study.agenda import Agenda
from lyapdist.study.case import fault_record
from lyapdist.study.clusters.base import Cluster
from lyapdist.study.dispatch.batches import PATIENCE_SECONDS, TIME_BOX_SECONDS, Batch, Batcher
from lyapdist.study.dispatch.roster import Roster
from lyapdist.study.dispatch.signals import StopRequest
from lyapdist.study.dispatch.window import BATCHES_A_THREAD, Build, Sent, Window, Work, weight
from lyapdist.study.progress import Reporter, duration_text
from lyapdist.study.worker import tasks
from lyapdist.study.worker.supervisor import pack_model, pack_setup

_POLL_SECONDS = 0.05
_CENSUS_SECONDS = 0.5
_FIRST_ALERT_SECONDS = 15.0
_MODEL_SECONDS = 10.0
_FAREWELL_SECONDS = 5.0
_MAX_DEATHS = 5


class Runner:
    """Computes the cases of an `agenda` on `cluster`.

    Work that is held up goes to a second worker as well, and the first result is kept.
    """

    def __init__(self, agenda: Agenda, cluster: Cluster, reporter: Reporter) -> None:
        self._agenda, self._cluster, self._reporter = agenda, cluster, reporter
        self._client = cluster.client
        self._id = uuid.uuid4().hex
        self._packed_setup = pack_setup(agenda.study.setup)
        self._batcher, self._roster = Batcher(agenda), Roster(cluster, reporter)
        self._done = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)
        self._sent = Window(self._roster, self._batcher)
        self._unsent_builds = deque(map(Build, agenda.unbuilt))
        self._builds_left = len(self._unsent_builds)
        self._build_errors: list[str] = []
        self._models: dict[str, Future] = {}
        self._next_census, self._model_patience = 0.0, _MODEL_SECONDS
        self._alert_after, self._last_able = _FIRST_ALERT_SECONDS, time.monotonic()

    def run(self, stop: StopRequest) -> None:
        """Work until all is done or `stop` is requested. What has finished is always committed."""
        try:
            while (self._builds_left or self._agenda.open_datasets) and not stop.requested:
                self._reporter.waiting_for = "the Dask scheduler, which does not answer"
                self._take_census()
                self._fill_window()
                self._collect()
                self._reporter.waiting_for = "the store's disk"
                self._record(PATIENCE_SECONDS)
                self._reporter.waiting_for = self._oldest_work()
                if not self._done.has_ready():
                    time.sleep(_POLL_SECONDS)
        except Exception as error:  # distributed raises several kinds, and plain Exception too
            if isinstance(error, LyapdistError) or self._client.status == "running":
                raise
            raise self._cluster.lost_scheduler() from error
        finally:
            try:
                self._record(patience=0)
                self._agenda.recorder.commit()
            finally:
                self._leave()
        if self._build_errors:
            raise LyapdistError(f"{' '.join(self._build_errors)} Other datasets are not affected.")

    def _take_census(self) -> None:
        now, roster = time.monotonic(), self._roster
        if now < self._next_census:
            return
        before = roster.able
        roster.update({one.worker for one in self._sent.values() if isinstance(one.work, Build)})
        self._take_back_from_gone(before)
        waits = [one.age for one in self._sent.values() if one.model and not one.model.done()]
        is_late = len(roster.able) > 1 and max(waits, default=0) > self._model_patience
        self._model_patience *= 2 if is_late else 1  # in case it is only the network that is slow
        if is_late or before.keys() - roster.able.keys():
            self._resend_models()
        self._next_census = now + (_CENSUS_SECONDS if roster.able else _CENSUS_SECONDS / 5)
        self._report(0)
        if roster.able:
            self._alert_after, self._last_able = _FIRST_ALERT_SECONDS, now
        elif now - self._last_able > self._alert_after:
            self._alert_after += min(self._alert_after, 600)
            waited = duration_text(now - self._last_able)
            self._reporter.alert(f"Waiting for workers ({waited}): {roster.why_waiting()}")

    def _take_back_from_gone(self, threads: Mapping[str, int]) -> None:
        begun = Counter[str]()
        for future, sent in list(self._sent.items()):
            if sent.worker is not None and sent.worker not in self._roster:
                begun[sent.worker] += 1  # the later ones were still in its queue
                self._take_back(future, begun[sent.worker] <= threads.get(sent.worker, 1))

    def _resend_models(self) -> None:
        """Dask would wait for a model on a worker that is stalled, gone or long busy."""
        models = {one.model for one in self._sent.values() if one.model} | {*self._models.values()}
        holders = self._client.who_has(models) if models else {}
        able = self._roster.able.keys()
        lost = {one for one in models if not set() < set(holders.get(one.key, ())) <= able}
        self._models = {name: one for name, one in self._models.items() if one not in lost}
        for future, sent in list(self._sent.items()):
            if sent.model in lost and sent.worker not in holders.get(sent.model.key, ()):
                self._take_back(future, is_suspect=False)

    def _take_back(self, future: Future, is_suspect: bool) -> None:
        """A batch whose worker died is halved, so only a lone repeat offender fails."""
        work = self._cancel(future)
        if self._sent.copies(work):
            return
        work.deaths += is_suspect and (isinstance(work, Build) or len(work.jobs) == 1)
        if isinstance(work, Build):
            if work.deaths < _MAX_DEATHS:
                self._unsent_builds.append(work)
            else:
                self._finish_build(work, RuntimeError("Its workers kept dying. Run again."))
        elif work.deaths < _MAX_DEATHS:
            self._batcher.give_back(work)
        else:
            message = "Every worker that took the case died. It may need more memory or walltime."
            self._batcher.finish(work, from_records([fault_record(Fault.CRASHED, message)]))

    def _cancel(self, future: Future) -> Work:
        self._client.cancel([future])
        return self._sent.pop(future).work

    def _fill_window(self) -> None:
        """Send work to the least busy workers."""
        # An adaptive cluster grows only when it sees tasks, so it gets some without workers.
        lacks_workers = self._cluster.is_borrowed and not self._roster.stalled
        threads: dict[Any, int] = self._roster.able or ({None: 1} if lacks_workers else {})
        load, stranded = self._sent.load(), self._sent.stranded()
        while threads:
            worker = min(threads, key=lambda one: load[one] / threads[one])
            room = BATCHES_A_THREAD * threads[worker] - load[worker]
            work: Work | None
            if room < (BATCHES_A_THREAD if self._unsent_builds else 1):
                return
            if stranded or self._unsent_builds:
                work = (stranded or self._unsent_builds).popleft()
            elif (work := self._batcher.next(sum(threads.values()))) is None:
                if load[worker] >= threads[worker] or not (held := self._sent.held_up(worker)):
                    return
                future, is_begun = held
                work = self._sent[future].work if is_begun else self._cancel(future)
            self._send(work, worker)
            load[worker] += weight(work)

    def _send(self, work: Work, worker: str | None) -> None:
        if isinstance(work, Build):
            cost = duration_text(work.dataset.build_seconds)
            self._reporter.note(f"Building {work.dataset.name}: about {cost} on one core.")
            order, model = pickle.dumps((work.dataset.source.recipe, default_cache_dir())), None
            future = self._submit(worker, tasks.build_model, __version__, order)
        else:
            limit, listed = self._agenda.study.setup.time_limit, [job.task for job in work.jobs]
            order = pickle.dumps((self._id, self._packed_setup, limit, TIME_BOX_SECONDS, listed))
            model = self._model(work.dataset, worker)
            future = self._submit(worker, tasks.run_batch, __version__, order, model)
        self._sent[future] = Sent(work, worker, model, time.monotonic())
        self._done.add(future)

    def _submit(self, worker: str | None, task: Any, *arguments: Any, priority: int = 0) -> Future:
        """Left alone, Dask would send every batch to the first worker that holds the model."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                task, *arguments, pure=False, workers=worker, priority=priority
            )

    def _model(self, dataset: str, worker: str | None) -> Future:
        if dataset not in self._models:
            in_use = self._agenda.open_datasets
            self._models = {name: one for name, one in self._models.items() if name in in_use}
            packed = pack_model(self._agenda.model(dataset))
            self._models[dataset] = self._submit(worker, tasks.hold_model, packed, priority=1)
        return self._models[dataset]

    def _collect(self) -> None:
        for future, result in self._done.next_batch(block=False):
            if future not in self._sent:
                continue  # it was taken back
            if isinstance(result, CancelledError):
                raise self._cluster.lost_scheduler()
            if isinstance(result, tuple) and isinstance(result[1], BaseException):
                result = result[1]
            if isinstance(result, KilledWorker):
                self._models.clear()  # a model's loader may be the task that Dask blamed
                self._take_back(future, is_suspect=True)
                continue
            work = self._sent.pop(future).work
            future.release()
            for copy in self._sent.copies(work):
                self._cancel(copy)
            if isinstance(work, Build):
                self._finish_build(work, result)
            else:
                self._finish_batch(work, result)

    def _finish_batch(self, batch: Batch, result: Any) -> None:
        if isinstance(result, LyapdistError):
            raise result
        if isinstance(result, BaseException):
            raise LyapdistError(
                f"The cluster could not run a batch ({type(result).__name__}: {result}). Install "
                f"lyapdist {__version__} for the scheduler and every worker."
            ) from result
        self._batcher.finish(batch, result)

    def _finish_build(self, build: Build, result: Any) -> None:
        self._builds_left -= 1
        try:
            if isinstance(result, BaseException):
                raise LyapdistError(f"Dataset {build.dataset.name!r} was not built. {result}")
            self._agenda.admit_built(build.dataset.name, FlowModel.from_arrays(*result))
        except LyapdistError as error:
            self._build_errors.append(str(error))

    def _record(self, patience: float) -> None:
        for batch, rows in self._batcher.in_order(0 if self._agenda.is_searching else patience):
            self._report(self._agenda.finish(batch.jobs, rows))
        self._agenda.recorder.commit_if_due()

    def _report(self, cases: int) -> None:
        tally, workers = self._agenda.tally, len(self._roster.able)
        self._reporter.total = tally.to_compute + tally.to_refill
        self._reporter.advance(cases, workers, self._builds_left, self._agenda.is_searching)

    def _oldest_work(self) -> str:
        """Empty if the wait is for workers or for a build, of which the user is told otherwise."""
        work, worker, *_ = next(iter(self._sent.values()), (None, None))
        if not isinstance(work, Batch) or not self._roster.able:
            return ""
        limit = self._agenda.study.setup.time_limit
        return f"{worker}, which has {work}. A case may take {limit:g} s ([limits] case_seconds)"

    def _leave(self) -> None:
        """Leave a cluster that outlives the run without our tasks and processes."""
        if self._cluster.is_borrowed and self._client.status == "running":
            with contextlib.suppress(Exception):
                self._client.cancel([*self._sent, *self._models.values()])
                # A frozen worker would never answer. Its processes end by themselves.
                client, limit = self._client, {"callback_timeout": _FAREWELL_SECONDS}
                client.sync(client.run, tasks.end_run, self._id, on_error="ignore", **limit)
