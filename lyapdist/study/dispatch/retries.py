"""Finding the workers that have died or stalled, and sending their work again.

A worker may stay connected, and yet be paused or frozen.
"""

import random
import time
from collections import deque
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from lyapdist.clusters.cluster import Cluster
from lyapdist.study.dispatch.batches import Batch, Batcher
from lyapdist.study.dispatch.submission import InFlight, Submission, Work
from lyapdist.study.progress import Reporter, duration_text

# Workers send a heartbeat every half second, or every few seconds on a large cluster.
SILENT_SECONDS = 10.0
REPLACE_SECONDS = 20.0
_NETWORK_PATIENCE = 3  # a network can silence all workers at once
_LONGEST_STEP_SECONDS = 2.0
OVERDUE_SECONDS = 15.0  # beyond four times the longest batch so far
MAX_DEATHS = 5
_PARTS_AFTER_A_DEATH = 8
_CHOICES = 8  # the workers among which the scheduler places a task that is sent again


@dataclass
class _Watch:
    """How long a worker has stalled while the driver watched, whose own stalls do not count."""

    last_seen: float = 0.0
    silent: float = 0.0
    paused: float = 0.0
    is_replaced: bool = False


class WorkerHealth:
    """`able` lists the workers that can work, and `stalled` has the others' trouble."""

    def __init__(self, cluster: Cluster, reporter: Reporter) -> None:
        self._cluster = cluster
        self._reporter = reporter
        self.able: list[str] = []
        self.slots = 0  # of the able
        self.stalled: dict[str, str] = {}
        self.gone: set[str] = set()  # since the update before
        self._watches: dict[str, _Watch] = {}
        self._updated = time.monotonic()

    def update(self) -> None:
        states = self._cluster.workers()
        elapsed = min(time.monotonic() - self._updated, _LONGEST_STEP_SECONDS)
        self._updated = time.monotonic()
        self.gone = self._watches.keys() - states.keys()
        self._watches = {worker: self._watches.get(worker) or _Watch() for worker in states}
        stalled = {}
        for worker, watch in self._watches.items():
            is_silent = states[worker]["last_seen"] == watch.last_seen
            is_paused = states[worker]["status"] == "paused"
            watch.last_seen = states[worker]["last_seen"]
            watch.silent = watch.silent + elapsed if is_silent else 0
            watch.paused = watch.paused + elapsed if is_paused else 0
            if watch.silent > SILENT_SECONDS:
                stalled[worker] = "does not answer"
            elif is_paused:
                stalled[worker] = "is paused by Dask, for lack of memory"
        for worker in stalled.keys() - self.stalled.keys():
            self._reporter.alert(f"The worker {worker} {stalled[worker]}. Others get its work.")
        self.stalled = stalled
        self.able = [worker for worker in states if worker not in stalled]
        self.slots = sum(states[worker]["nthreads"] for worker in self.able)
        may_be_network = len(stalled) > 1 and not self.able
        patience = REPLACE_SECONDS * (_NETWORK_PATIENCE if may_be_network else 1)
        for worker in stalled:
            watch = self._watches[worker]
            waited = max(watch.silent, watch.paused)
            if waited > patience and not watch.is_replaced:
                watch.is_replaced = True
                if self._cluster.replace(worker):
                    stall = duration_text(waited)
                    self._reporter.alert(f"Replacing {worker}, stalled for {stall}.")

    def why_waiting(self) -> str:
        """Say why no worker is able."""
        if not self.stalled:
            return self._cluster.why_waiting()
        (worker, trouble), *others = self.stalled.items()
        more = f", and {len(others)} more have stalled" if others else ""
        advice = "Restart it, or add workers." if self._cluster.is_borrowed else "It is replaced."
        return f"{worker} {trouble}{more}. {advice}"


class Retries:
    """Finds the one case that kills its workers, although each death takes many cases with it.

    Batches are split until they hold one case. What keeps dying gets a last attempt alone on a
    worker, once nothing else is under way, and is `hopeless` only if that worker dies too.
    """

    def __init__(self, in_flight: InFlight, batcher: Batcher, health: WorkerHealth) -> None:
        self._in_flight = in_flight
        self._batcher = batcher
        self._health = health
        self._suspects: deque[Work] = deque()
        self.hopeless: deque[Work] = deque()
        self._deaths = WeakKeyDictionary[Work, int]()

    @property
    def is_trying_suspects(self) -> bool:
        return self._is_suspect(next(iter(self._in_flight)).work) if self._in_flight else False

    def try_suspects(self) -> None:
        if not self._in_flight:
            for worker in self._health.able[: len(self._suspects)]:
                self._in_flight.send([self._suspects.popleft()], [worker])

    def note_deaths(self, work: Work, deaths: int) -> None:
        """Send work again whose worker has died, unless another copy of it is under way."""
        if self._in_flight.copies(work):
            return
        if self._is_suspect(work):
            self.hopeless.append(work)
        elif isinstance(work, Batch) and len(work.places) > 1:
            self._batcher.give_back(work, _PARTS_AFTER_A_DEATH)
        else:
            self._deaths[work] = min(self._deaths.get(work, 0) + deaths, MAX_DEATHS - 1)
            self._send_again(work)

    def check(self) -> None:
        """Take work back from the workers that have stalled or gone, and copy what is overdue."""
        health = self._health
        if health.stalled and health.able:
            self._in_flight.locate(health.stalled)
        if health.stalled or health.gone:
            able = set(health.able)
            for sent in list(self._in_flight):
                if sent.workers and able.isdisjoint(sent.workers):
                    self._take_back(sent)
        self._copy_overdue()

    def _take_back(self, sent: Submission) -> None:
        """Withdraw a submission from its lost workers, and send it again.

        A worker that retires counts as a death here. Dask does not count it, and would run a case
        that outlasts the walltime again for ever.
        """
        is_stalled = any(worker in self._health.stalled for worker in sent.workers)
        if is_stalled and not self._health.able:
            return
        self._in_flight.drop(sent)
        if sent.has_begun and not is_stalled:
            self.note_deaths(sent.work, 1)
        elif not self._in_flight.copies(sent.work):
            self._send_again(sent.work)

    def _send_again(self, work: Work) -> None:
        if self._is_suspect(work):
            self._suspects.append(work)
        else:  # the scheduler takes a frozen worker for a sound one
            self._in_flight.send(
                [work], _some_of(self._health.able) if self._health.stalled else ()
            )

    def _copy_overdue(self) -> None:
        """Give idle slots of other workers a copy of overdue work, and the first result is kept."""
        idle = self._health.slots - len(self._in_flight)
        late = time.monotonic() - OVERDUE_SECONDS - 4 * self._batcher.longest_seconds
        overdue = [sent for sent in self._in_flight if sent.at < late and not sent.is_copied]
        for sent in overdue:
            if not isinstance(sent.work, Batch) or self._is_suspect(sent.work):
                continue
            workers = _some_of(self._health.able)
            if not sent.future.done():  # or else its result cannot be fetched
                is_only_copy = len(self._in_flight.copies(sent.work)) == 1
                has_room = idle > 0 and len(self._health.able) > 1
                if not (is_only_copy and has_room):
                    continue
                workers = [worker for worker in workers if worker not in sent.workers]
            if workers:
                sent.is_copied = True
                self._in_flight.send([sent.work], workers)
                idle -= 1

    def _is_suspect(self, work: Work) -> bool:
        return self._deaths.get(work, 0) == MAX_DEATHS - 1


def _some_of(workers: list[str]) -> list[str]:
    return random.sample(workers, min(len(workers), _CHOICES))
