"""Sending work again, if its worker has died or stalled or if it is overdue."""

import random
from collections import deque
from weakref import WeakKeyDictionary

from lyapdist.study.dispatch.batches import Batch, Batcher
from lyapdist.study.dispatch.health import WorkerHealth
from lyapdist.study.dispatch.submission import InFlight, Submission, Work

OVERDUE_SECONDS = 15.0  # beyond four times the longest batch so far
MAX_DEATHS = 5
_PARTS_AFTER_A_DEATH = 8
_CHOICES = 8  # the workers among which the scheduler places a task that is sent again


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
        limit = OVERDUE_SECONDS + 4 * self._batcher.longest_seconds
        overdue = [sent for sent in self._in_flight if sent.age > limit and not sent.is_copied]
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
