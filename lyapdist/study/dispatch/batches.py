"""Dealing the agenda's jobs into batches, and putting their rows back in order."""

import math
import time
from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from lyapdist.store.rows import Rows
from lyapdist.study.agenda import Agenda, Job
from lyapdist.study.worker.packed_rows import PackedRows, unpack_rows

# A batch takes a second, or longer where the scheduler would get more batches than this a second.
BATCHES_A_SECOND = 100
_SECONDS = (1.0, 20.0)
# Rows are stored in the plan's order, unless a slow case keeps them waiting this long.
PATIENCE_SECONDS = 10.0
_MAX_BATCH = 1024
_MAX_ROUND = 8192


@dataclass(eq=False)
class _Round:
    """Consecutive jobs of one dataset. `finished` has rows, each with their places in `jobs`."""

    jobs: list[Job]
    unfinished: int
    is_awaited: bool  # other jobs follow from its rows
    finished: list[tuple[range, PackedRows]] = field(default_factory=list)


@dataclass(eq=False)
class Batch:
    """The jobs at `places` of a round."""

    round: _Round
    places: range
    time_box: float
    deaths: int = 0

    @property
    def jobs(self) -> list[Job]:
        return [self.round.jobs[place] for place in self.places]

    @property
    def dataset(self) -> str:
        return self.round.jobs[0].task.case.dataset

    def __str__(self) -> str:
        case = max((job.task.case for job in self.jobs), key=lambda one: one.n_modes * one.n_basis)
        text = f"{case.stabilizer} on {case.dataset} at n = {case.n_modes}, N = {case.n_basis}"
        if len(self.places) == 1:
            return text
        return f"{len(self.places):,} cases, of which the largest is {text}"


class Batcher:
    """Takes a round of jobs for all `slots` at once, and deals it out like cards.

    Slow cases tend to be neighbours in the grid, so this gives each batch its share of them.
    """

    def __init__(self, agenda: Agenda) -> None:
        self._agenda = agenda
        self.slots = 1
        self.longest_seconds = 0.0
        self._unsent: deque[Batch] = deque()
        self._open: OrderedDict[_Round, None] = OrderedDict()  # in the plan's order
        self._waiting: OrderedDict[_Round, float] = OrderedDict()  # since when each has had rows
        self._largest = 0  # of the batches that have finished
        self._seconds = self._cases = 0.0  # fading sums over about the last batch of each slot

    def next(self) -> Batch | None:
        if not self._unsent:
            size = self._size(self._agenda.ready)
            jobs = self._agenda.take(min(size * self.slots, _MAX_ROUND))
            if not jobs:
                return None
            is_awaited = self._agenda.is_searching or any(job.waiting for job in jobs)
            new = _Round(jobs, len(jobs), is_awaited)
            self._open[new] = None
            self._unsent += self._deal(new, range(len(jobs)), math.ceil(len(jobs) / size))
        return self._unsent.popleft()

    def give_back(self, batch: Batch, parts: int) -> None:
        """Queue the jobs of a batch again, ahead of all others."""
        dealt = self._deal(batch.round, batch.places, parts, batch.deaths)
        self._unsent.extendleft(reversed(dealt))

    def shorten(self, batch: Batch, kept: int) -> None:
        """Leave a batch its first jobs, and queue the others again."""
        if rest := batch.places[kept:]:
            batch.places = batch.places[:kept]
            parts = max(2, math.ceil(len(rest) / self._size(self._agenda.ready + len(rest))))
            self.give_back(Batch(batch.round, rest, 0), parts)

    def finish(self, batch: Batch, rows: PackedRows) -> None:
        """Take the rows of a batch's first jobs."""
        self.shorten(batch, rows.size)
        done = len(batch.places)
        if rows.size > done:  # it was shortened, and a copy of it went further
            rows = rows.first(done)
        batch.round.finished.append((batch.places, rows))
        batch.round.unfinished -= done
        self._waiting.setdefault(batch.round, time.monotonic())
        if batch.round.is_awaited:
            self._waiting[batch.round] = -math.inf
            self._waiting.move_to_end(batch.round, last=False)
        self.longest_seconds = max(self.longest_seconds, rows.seconds)
        self._largest = max(self._largest, done)
        fading = 1 - 1 / (self.slots + 1)
        self._seconds = fading * self._seconds + rows.seconds
        self._cases = fading * self._cases + done

    def in_order(self, patience: float) -> Iterator[tuple[list[Job], Rows]]:
        """The rounds whose turn it is, and the rows that have waited `patience`."""
        late = time.monotonic() - patience
        while self._waiting:
            due = next(iter(self._open))
            if due.unfinished:
                due, since = next(iter(self._waiting.items()))
                if since > late:
                    return
            del self._waiting[due]
            if not due.unfinished:
                del self._open[due]
            places, rows = unpack_rows(due.finished)
            due.finished = []
            yield [due.jobs[place] for place in places], rows

    @property
    def _case_seconds(self) -> float:
        return max(self._seconds / self._cases, 1e-6) if self._cases else 1.0

    @property
    def _target_seconds(self) -> float:
        shortest, longest = _SECONDS
        return min(max(self.slots / BATCHES_A_SECOND, shortest), longest)

    def _size(self, ready: int) -> int:
        """Batches grow in steps. Near the end they shrink, so that all slots finish together."""
        fitting = self._target_seconds / self._case_seconds
        share = max(math.ceil(ready / (2 * self.slots)), fitting / 10)
        return max(1, int(min(fitting, share, 4 * self._largest, _MAX_BATCH)))

    def _deal(self, whole: _Round, places: range, parts: int, deaths: int = 0) -> list[Batch]:
        """A batch begins no case after twice the time that it is expected to take."""
        hands = [places[first::parts] for first in range(min(parts, len(places)))]
        expected = len(hands[0]) * self._case_seconds
        target = self._target_seconds
        time_box = 2 * min(max(expected, target / 10), target)
        return [Batch(whole, hand, time_box, deaths) for hand in hands]
