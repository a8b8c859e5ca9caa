"""Work whose worker has died or stalled, or that is overdue."""

import random
from collections import deque

from lyapdist.study.dispatch.batches import Batch, Batcher
from lyapdist.study.dispatch.roster import Roster
from lyapdist.study.dispatch.window import Sent, Window, Work

OVERDUE_SECONDS = 15.0  # beyond four times the longest batch so far
MAX_DEATHS = 5
_PARTS_AFTER_A_DEATH = 8
_CHOICES = 8  # the workers among which the scheduler places a task that is sent again


class Rescue:
    """A worker's death takes the work of all its slots with it, so it says little of any one case.

    Batches are split until they hold one case. What keeps dying gets a last attempt alone on a
    worker, once nothing else is under way, and is `hopeless` only if that worker dies too.
    """

    def __init__(self, window: Window, batcher: Batcher, roster: Roster) -> None:
        self._window = window
        self._batcher = batcher
        self._roster = roster
        self._suspects: deque[Work] = deque()
        self.hopeless: deque[Work] = deque()

    @property
    def is_trying_suspects(self) -> bool:
        return _is_suspect(next(iter(self._window)).work) if self._window else False

    def try_suspects(self) -> None:
        if not self._window:
            for worker in self._roster.able[: len(self._suspects)]:
                self._window.send([self._suspects.popleft()], [worker])

    def note_deaths(self, work: Work, deaths: int) -> None:
        """For work that is no longer in the window, unless as another copy."""
        if self._window.copies(work):
            return
        if _is_suspect(work):
            self.hopeless.append(work)
        elif isinstance(work, Batch) and len(work.places) > 1:
            self._batcher.give_back(work, _PARTS_AFTER_A_DEATH)
        else:
            work.deaths = min(work.deaths + deaths, MAX_DEATHS - 1)
            self._send_again(work)

    def check(self) -> None:
        """After each census."""
        roster = self._roster
        if roster.stalled and roster.able:
            self._window.locate(roster.stalled)
        if roster.stalled or roster.gone:
            able = set(roster.able)
            for sent in list(self._window):
                if sent.workers and able.isdisjoint(sent.workers):
                    self._take_back(sent)
        self._copy_overdue()

    def _take_back(self, sent: Sent) -> None:
        """Dask would rerun for ever a case that outlasts the walltime, as retiring is no death."""
        is_stalled = any(worker in self._roster.stalled for worker in sent.workers)
        if is_stalled and not self._roster.able:
            return
        self._window.drop(sent)
        if sent.has_begun and not is_stalled:
            self.note_deaths(sent.work, 1)
        elif not self._window.copies(sent.work):
            self._send_again(sent.work)

    def _send_again(self, work: Work) -> None:
        if _is_suspect(work):
            self._suspects.append(work)
        else:  # the scheduler takes a frozen worker for a sound one
            self._window.send([work], _some_of(self._roster.able) if self._roster.stalled else ())

    def _copy_overdue(self) -> None:
        """Idle slots of other workers get a copy, and the first result is kept."""
        idle = self._roster.slots - len(self._window)
        limit = OVERDUE_SECONDS + 4 * self._batcher.longest_seconds
        overdue = [sent for sent in self._window if sent.age > limit and not sent.is_copied]
        for sent in overdue:
            if not isinstance(sent.work, Batch) or _is_suspect(sent.work):
                continue
            workers = _some_of(self._roster.able)
            if not sent.future.done():  # or else its result cannot be fetched
                is_only_copy = len(self._window.copies(sent.work)) == 1
                has_room = idle > 0 and len(self._roster.able) > 1
                if not (is_only_copy and has_room):
                    continue
                workers = [worker for worker in workers if worker not in sent.workers]
            if workers:
                sent.is_copied = True
                self._window.send([sent.work], workers)
                idle -= 1


def _is_suspect(work: Work) -> bool:
    return work.deaths == MAX_DEATHS - 1


def _some_of(workers: list[str]) -> list[str]:
    return random.sample(workers, min(len(workers), _CHOICES))
