"""The work that has gone to Dask, whose scheduler decides where and when it runs."""

import itertools
import pickle
import re
import time
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Client, Future, as_completed

from lyapdist._version import __version__
from lyapdist.building.cache import default_cache_dir
from lyapdist.study.datasets import Dataset
from lyapdist.study.dispatch.batches import Batch
from lyapdist.study.worker import tasks


@dataclass(eq=False)
class Build:
    dataset: Dataset
    deaths: int = 0


Work = Batch | Build


@dataclass(eq=False)
class Sent:
    """One copy of a piece of `work`. It is on one of the `workers`, if any are known."""

    work: Work
    future: Future
    workers: Collection[str]
    at: float
    has_begun: bool = False
    is_copied: bool = False

    @property
    def age(self) -> float:
        return time.monotonic() - self.at


class Window:
    """Oldest first. Sending and receiving cost the same however much is under way."""

    def __init__(self, client: Client, run: str) -> None:
        self._client = client
        self._run = run
        self._numbers = itertools.count()
        self._sent: OrderedDict[Any, Sent] = OrderedDict()  # by the task's key
        self._copies: dict[Work, list[Sent]] = {}
        self._done = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._events: deque[tuple[float, dict[str, Any]]] = deque()
        client.subscribe_topic(run, self._events.append)

    def __len__(self) -> int:
        return len(self._sent)

    def __iter__(self) -> Iterator[Sent]:
        return iter(self._sent.values())

    def copies(self, work: Work) -> list[Sent]:
        return list(self._copies.get(work, ()))

    def send(self, works: Sequence[Work], workers: Collection[str] = ()) -> None:
        """To any worker, or else to one of `workers`, where it goes ahead of what is waiting."""
        for task, group in itertools.groupby(works, _task_of):
            some = list(group)
            keys = [(f"{_label(work)}-{self._run}", next(self._numbers)) for work in some]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                futures = self._client.map(
                    task,
                    [__version__] * len(some),
                    [_order(work) for work in some],
                    [self._run] * len(some),
                    key=keys,
                    pure=False,
                    workers=list(workers) or None,
                    priority=1 if workers else 0,
                )
            for work, future in zip(some, futures, strict=True):
                self._sent[future.key] = Sent(work, future, workers, time.monotonic())
                self._copies.setdefault(work, []).append(self._sent[future.key])
            self._done.update(futures)

    def drop(self, sent: Sent) -> None:
        """Dask then cancels the task, or forgets its result."""
        del self._sent[sent.future.key]
        self._copies[sent.work].remove(sent)
        if not self._copies[sent.work]:
            del self._copies[sent.work]
        sent.future.release()

    def wait(self, seconds: float) -> None:
        """Until a result is ready, and no longer than `seconds`."""
        with self._done.thread_condition:
            self._done.thread_condition.wait_for(self._done.has_ready, seconds)

    def results(self) -> Iterator[tuple[Sent, Any]]:
        """What has come back since the last call: a value, or an exception."""
        for future, result in self._done.next_batch(block=False):
            if sent := self._sent.get(future.key):
                self.drop(sent)
                is_error = isinstance(result, tuple) and isinstance(result[1], BaseException)
                yield sent, result[1] if is_error else result

    def overtime(self) -> Iterator[tuple[Sent, int]]:
        """The tasks that have said that they take long, and how many cases each will finish."""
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


def _task_of(work: Work) -> Callable[..., Any]:
    return tasks.build_model if isinstance(work, Build) else tasks.run_batch


def _order(work: Work) -> bytes:
    if isinstance(work, Build):
        return pickle.dumps((work.dataset.source.recipe, default_cache_dir()))
    return pickle.dumps(([job.task for job in work.jobs], work.time_box))


def _label(work: Work) -> str:
    """What Dask's dashboard calls the task."""
    label = f"build {work.dataset.name}" if isinstance(work, Build) else f"cases {work.dataset}"
    return re.sub(r"[^\w ]", "_", label)
