"""The Dask graph: builds, one loader task a dataset, and a bounded window of batches."""

import contextlib
import pickle
import time
import uuid
import warnings
from collections import Counter
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import Future, KilledWorker, as_completed

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.model import FlowModel
from lyapdist.store.rows import from_records
from lyapdist.study import tasks
from lyapdist.study.batches import TIME_BOX_SECONDS, Batch, Batcher
from lyapdist.study.builds import default_cache_dir, estimate_build_seconds
from lyapdist.study.case import fault_record
from lyapdist.study.clusters import Cluster
from lyapdist.study.datasets import Dataset
from lyapdist.study.progress import Reporter, duration_text
from lyapdist.study.session import Session
from lyapdist.study.signals import StopRequest
from lyapdist.study.supervisor import pack_model

_BATCHES_A_THREAD = 2
_POLL_SECONDS = 0.02
_CENSUS_SECONDS = 0.5
_FIRST_ALERT_SECONDS = 15.0
_MAX_DEATHS = 3


@dataclass
class _Build:
    dataset: Dataset
    deaths: int = 0


class Runner:
    """Computes what `session` lacks on `cluster`."""

    def __init__(self, session: Session, cluster: Cluster, reporter: Reporter) -> None:
        self._session, self._cluster, self._reporter = session, cluster, reporter
        self._client = cluster.client
        self._id = uuid.uuid4().hex
        self._packed_setup = cloudpickle.dumps(session.study.setup)
        self._batcher = Batcher()
        self._done = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)
        self._running: dict[Future, tuple[Batch | _Build, str | None]] = {}
        self._models: dict[str, Future] = {}
        self._threads: dict[str, int] = {}  # by worker
        self._load: Counter[str | None] = Counter()
        self._unsent_builds: list[_Build] = []
        self._build_errors: list[str] = []
        self._next_census = 0.0
        self._alert_after, self._last_seen = _FIRST_ALERT_SECONDS, time.monotonic()

    def run(self, stop: StopRequest) -> None:
        """Work until all is done or `stop` is requested. What has finished is always committed."""
        for dataset in self._session.datasets.values():
            if dataset.about is None:
                self._unsent_builds.append(_Build(dataset))
            else:
                self._batcher.add(*self._session.solves(dataset))
        try:
            while not stop.requested:
                self._take_census()
                if not self._fill_window() and not self._running:
                    break
                self._collect()
                self._record()
        finally:
            try:
                self._record(patience=0)
                self._session.recorder.commit()
            finally:
                self._withdraw()
        if self._build_errors:
            raise LyapdistError(f"{' '.join(self._build_errors)} The other datasets are stored.")

    def _take_census(self) -> None:
        now = time.monotonic()
        if now < self._next_census:
            return
        self._threads = self._cluster.census()
        self._next_census = now + (_CENSUS_SECONDS if self._threads else _CENSUS_SECONDS / 5)
        self._reporter.advance(0, len(self._threads))
        if self._threads:
            self._alert_after, self._last_seen = _FIRST_ALERT_SECONDS, now
        elif now - self._last_seen > self._alert_after:
            self._alert_after += min(self._alert_after, 600)
            waited = duration_text(now - self._last_seen)
            self._reporter.alert(f"Waiting for workers ({waited}): {self._cluster.why_waiting()}")

    def _fill_window(self) -> bool:
        """Send work to the least busy workers. Returns whether more may be waiting."""
        # An adaptive cluster grows only when it sees tasks, so it gets some without workers.
        threads: dict[Any, int] = self._threads or ({None: 1} if self._cluster.is_borrowed else {})
        slots = sum(threads.values())
        while threads:
            worker = min(threads, key=lambda one: self._load[one] / threads[one])
            is_full = self._load[worker] >= _BATCHES_A_THREAD * threads[worker]
            if is_full or len(self._running) >= 2 * _BATCHES_A_THREAD * slots:
                break
            work = self._unsent_builds.pop(0) if self._unsent_builds else self._batcher.next(slots)
            if work is None:
                return False
            self._send(work, worker)
        return True

    def _send(self, work: Batch | _Build, worker: str | None) -> None:
        if isinstance(work, Batch):
            cases = [group.solve for group in work.groups]
            limit = self._session.study.setup.time_limit
            order = pickle.dumps((self._id, self._packed_setup, limit, TIME_BOX_SECONDS, cases))
            model = self._model(work.dataset, worker)
            future = self._submit(tasks.run_batch, worker, __version__, order, model)
        else:
            recipe = work.dataset.source.recipe
            assert recipe is not None
            cost = duration_text(estimate_build_seconds(recipe))
            self._reporter.note(f"Building {work.dataset.name}: about {cost} on one core.")
            order = pickle.dumps((recipe, default_cache_dir()))
            future = self._submit(tasks.build_model, worker, __version__, order)
        self._running[future] = work, worker
        self._load[worker] += _weight(work)
        self._done.add(future)

    def _submit(self, task: Any, worker: str | None, *arguments: Any) -> Future:
        # Left alone, Dask sends every batch to the first worker that holds the model.
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task, *arguments, pure=False, **place)

    def _model(self, dataset: str, worker: str | None) -> Future:
        if dataset not in self._models:
            in_use = self._batcher.open_datasets()
            self._models = {name: one for name, one in self._models.items() if name in in_use}
            packed = pack_model(self._session.writer.commit.read_model(dataset))
            self._models[dataset] = self._submit(tasks.hold_model, worker, packed)
        return self._models[dataset]

    def _collect(self) -> None:
        finished = self._done.next_batch(block=False)
        if not finished:
            time.sleep(_POLL_SECONDS)
        for future, result in finished:
            work, worker = self._running.pop(future)
            self._load[worker] -= _weight(work)
            future.release()
            if isinstance(result, CancelledError):
                raise self._cluster.lost_scheduler()
            if isinstance(result, tuple) and isinstance(result[1], BaseException):
                self._handle_failure(work, result[1])
            elif isinstance(work, Batch):
                self._batcher.finish(work, result)
            else:
                self._accept_model(work.dataset, FlowModel.from_arrays(*result))

    def _accept_model(self, unbuilt: Dataset, model: FlowModel) -> None:
        try:
            dataset = self._session.admit_built(unbuilt, model)
        except LyapdistError as error:
            self._build_errors.append(str(error))
        else:
            self._batcher.add(*self._session.solves(dataset))
            self._reporter.total = self._session.cases_to_compute

    def _handle_failure(self, work: Batch | _Build, error: BaseException) -> None:
        if isinstance(error, KilledWorker):
            self._handle_death(work)
        elif isinstance(work, _Build):
            self._build_errors.append(f"Dataset {work.dataset.name!r} was not built: {error}")
        elif isinstance(error, LyapdistError):
            raise error
        else:
            raise LyapdistError(
                f"The cluster could not run a batch ({type(error).__name__}: {error}). Install "
                f"lyapdist {__version__} for the scheduler and every worker."
            ) from error

    def _handle_death(self, work: Batch | _Build) -> None:
        """Dask blames every task that a dying worker held, so only a lone repeat offender fails."""
        if isinstance(work, _Build):
            work.deaths += 1
            if work.deaths < _MAX_DEATHS:
                self._unsent_builds.append(work)
            else:
                name = work.dataset.name
                self._build_errors.append(f"Building {name!r} kept ending its worker. Add memory.")
            return
        self._models.pop(work.dataset, None)  # its loader may be the task that was blamed
        work.deaths += len(work.groups) == 1
        if work.deaths < _MAX_DEATHS:
            self._batcher.give_back(work)
        else:
            message = "Every worker that took the case died. It may need more memory."
            self._batcher.finish(work, from_records([fault_record("crashed", message)]))

    def _record(self, **patience: float) -> None:
        recorder = self._session.recorder
        for batch, rows in self._batcher.in_order(**patience):
            added = recorder.add(self._session.datasets[batch.dataset], batch.groups, rows)
            self._reporter.advance(added, len(self._threads))
        recorder.commit_if_due()

    def _withdraw(self) -> None:
        """Leave a cluster that outlives the run without our tasks and processes."""
        if self._cluster.is_borrowed and self._client.status == "running":
            with contextlib.suppress(Exception):
                self._client.cancel([*self._running, *self._models.values()])
                self._client.run(tasks.end_run, self._id, on_error="ignore")


def _weight(work: Batch | _Build) -> int:
    """A build fills its thread, so that no batch waits behind it."""
    return _BATCHES_A_THREAD if isinstance(work, _Build) else 1
