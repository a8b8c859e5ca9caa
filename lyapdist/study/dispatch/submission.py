"""What the driver has given to Dask: the work under way, and the data that every node needs."""

import itertools
import pickle
import re
import time
import warnings
from collections import OrderedDict, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Client, Future, Scheduler, SchedulerPlugin, as_completed

from lyapdist._version import __version__
from lyapdist.building.cache import cache_folder
from lyapdist.study.datasets import Dataset, check
from lyapdist.study.dispatch.batches import Batch
from lyapdist.study.worker import node

Work = Batch | Dataset  # a dataset is sent to be built, and then to be checked


@dataclass(eq=False)
class Submission:
    """One copy of a piece of `work`. It is on one of the `workers`, if any are known."""

    work: Work
    future: Future
    workers: Collection[str]
    at: float  # when it was sent
    has_begun: bool = False
    is_copied: bool = False


class InFlight:
    """The submissions under way, oldest first. No step costs more for there being many."""

    def __init__(self, client: Client, run: str) -> None:
        self._client = client
        self._run = run
        self._numbers = itertools.count()
        self._sent: OrderedDict[Any, Submission] = OrderedDict()  # by the task's key
        self._copies: dict[Work, list[Submission]] = {}
        self._done = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._events: deque[tuple[float, dict[str, Any]]] = deque()
        client.subscribe_topic(run, self._events.append)

    def __len__(self) -> int:
        return len(self._sent)

    def __iter__(self) -> Iterator[Submission]:
        return iter(self._sent.values())

    def copies(self, work: Work) -> list[Submission]:
        return list(self._copies.get(work, ()))

    def send(self, works: Sequence[Work], workers: Collection[str] = ()) -> None:
        """Send work to any worker, or to one of `workers`, where it goes ahead of what waits."""
        if not works:
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._client.map(
                node.run_in_slot,
                [__version__] * len(works),
                [pickle.dumps(_order(work)) for work in works],
                [self._run] * len(works),
                key=[(f"{_label(work)}-{self._run}", next(self._numbers)) for work in works],
                pure=False,
                workers=list(workers) or None,
                priority=1 if workers else 0,
            )
        for work, future in zip(works, futures, strict=True):
            self._sent[future.key] = Submission(work, future, workers, time.monotonic())
            self._copies.setdefault(work, []).append(self._sent[future.key])
        self._done.update(futures)

    def drop(self, sent: Submission) -> None:
        """Have Dask cancel a task, or forget its result."""
        del self._sent[sent.future.key]
        self._copies[sent.work].remove(sent)
        if not self._copies[sent.work]:
            del self._copies[sent.work]
        sent.future.release()

    def wait(self, seconds: float) -> None:
        """Wait until a result is ready, and no longer than `seconds`."""
        with self._done.thread_condition:
            self._done.thread_condition.wait_for(self._done.has_ready, seconds)

    def results(self) -> Iterator[tuple[Submission, Any]]:
        """Yield what has come back since the last call: a pickle, or an exception."""
        for future, result in self._done.next_batch(block=False):
            if sent := self._sent.get(future.key):
                self.drop(sent)
                yield sent, result[1] if isinstance(result, tuple) else result

    def overtime(self) -> Iterator[tuple[Submission, int]]:
        """Yield what has said that it takes long, and how many of its tasks it will finish."""
        while self._events:
            _, event = self._events.popleft()
            sent = self._sent.get(tuple(event["key"]))
            if sent and not sent.has_begun:
                sent.workers = [event["at"]]
                sent.has_begun = True
                yield sent, event["kept"]

    def locate(self, workers: Collection[str]) -> None:
        """Note which tasks the scheduler has given to these workers."""
        processing = self._client.processing()
        for worker in workers:
            for key in processing.get(worker, ()):
                if sent := self._sent.get(key):
                    sent.workers = [worker]

    def close(self) -> None:
        self._client.unsubscribe_topic(self._run)
        self._client.cancel([sent.future for sent in self])


def _order(work: Work) -> tuple[str | None, Any]:
    if isinstance(work, Batch):
        tasks = [task._replace(group=None, rows=(), source=None) for task in work.tasks]
        return work.dataset, (tasks, work.time_box)
    if work.about:
        return work.name, partial(check, insist=work.source.insist, starts=work.missing_starts)
    return None, (work.source.recipe, cache_folder())


def _label(work: Work) -> str:
    """Name a task for Dask's dashboard."""
    label = f"cases {work.dataset}" if isinstance(work, Batch) else f"dataset {work.name}"
    return re.sub(r"[^\w ]", "_", label)


class SharedData:
    """The setup and the models of one `run`, kept on the scheduler for each node to fetch once.

    As a task's result they would live on a worker, which may stall or die while others wait for it.
    """

    def __init__(self, client: Client, run: str) -> None:
        self._client = client
        self._run = run
        self.names: set[str] = set()
        client.register_plugin(_Cleanup(client.id, run), name=run)

    def put(self, name: str, pieces: Iterable[bytes]) -> None:
        count = 0
        for count, piece in enumerate(pieces, 1):
            self._client.set_metadata([self._run, name, str(count - 1)], piece)
        self._client.set_metadata([self._run, name, "pieces"], count)
        self.names.add(name)

    def remove(self, names: Collection[str]) -> None:
        for name in names:
            self._client.set_metadata([self._run, name], None)
        self.names.difference_update(names)

    def clear(self) -> None:
        self._client.run_on_scheduler(_clear, self._run)


@dataclass(eq=False)
class _Cleanup(SchedulerPlugin):
    """Clears the shared data of a driver that was killed."""

    client: str
    run: str

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self.client:
            _clear(self.run, scheduler)


def _clear(run: str, dask_scheduler: Scheduler) -> None:
    dask_scheduler.task_metadata.pop(run, None)
    dask_scheduler.remove_plugin(run)
