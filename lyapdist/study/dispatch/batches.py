"""Dealing the queue's tasks into batches, and putting their rows back in order."""

import itertools
import math
import time
from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lyapdist.store.rows import Rows, concatenate, count, take
from lyapdist.study.task import Task
from lyapdist.study.task_queue import TaskQueue

# A batch takes a second, or longer where the scheduler would get more batches than this a second.
BATCHES_A_SECOND = 100
_SECONDS = (1.0, 20.0)
# Rows are stored in the plan's order, unless a slow case keeps them waiting this long.
PATIENCE_SECONDS = 10.0
_MAX_BATCH = 1024
_MAX_ROUND = 8192


@dataclass(eq=False)
class Batch:
    """Tasks of one dataset that go to one slot together: those at `places` of a `round`."""

    round: int
    places: range
    tasks: list[Task]
    time_box: float = 0.0

    @property
    def dataset(self) -> str:
        return self.tasks[0].case.dataset

    def __str__(self) -> str:
        case = max((task.case for task in self.tasks), key=lambda one: one.n_modes * one.n_basis)
        text = f"{case.stabilizer} on {case.dataset} at n = {case.n_modes}, N = {case.n_basis}"
        if len(self.places) == 1:
            return text
        return f"{len(self.places):,} cases, of which the largest is {text}"


class Batcher:
    """Takes a round of consecutive tasks for all `slots` at once, and deals it out like cards.

    Slow cases tend to be neighbours in the grid, so this gives each batch its share of them.
    """

    def __init__(self, queue: TaskQueue) -> None:
        self._queue = queue
        self.slots = 1
        self.longest_seconds = 0.0
        self._numbers = itertools.count()
        self._unsent: deque[Batch] = deque()
        self._unfinished: OrderedDict[int, int] = OrderedDict()  # each round's tasks, oldest first
        # By round: since when it has had rows, and the batches that gave them.
        self._finished = OrderedDict[int, tuple[float, list[tuple[Batch, Rows]]]]()
        self._largest = 0  # of the batches that have finished
        self._seconds = self._cases = 0.0  # fading sums over about the last batch of each slot

    def next(self) -> Batch | None:
        if not self._unsent:
            size = self._size(self._queue.ready)
            if not (tasks := self._queue.take(min(size * self.slots, _MAX_ROUND))):
                return None
            whole = Batch(next(self._numbers), range(len(tasks)), tasks)
            self._unfinished[whole.round] = len(tasks)
            self._unsent += self._deal(whole, math.ceil(len(tasks) / size))
        return self._unsent.popleft()

    def give_back(self, batch: Batch, parts: int) -> None:
        """Queue the tasks of a batch again, ahead of all others."""
        self._unsent.extendleft(reversed(self._deal(batch, parts)))

    def shorten(self, batch: Batch, kept: int) -> None:
        """Leave a batch its first tasks, and queue the others again."""
        if rest := batch.tasks[kept:]:
            parts = max(2, math.ceil(len(rest) / self._size(self._queue.ready + len(rest))))
            self.give_back(replace(batch, places=batch.places[kept:], tasks=rest), parts)
            batch.places, batch.tasks = batch.places[:kept], batch.tasks[:kept]

    def finish(self, batch: Batch, rows: Rows) -> None:
        """Take the rows of a batch's first tasks."""
        self.shorten(batch, count(rows))
        done = len(batch.tasks)
        if count(rows) > done:  # it was shortened, and a copy of it went further
            rows = take(rows, slice(done))
        self._unfinished[batch.round] -= done
        _, finished = self._finished.setdefault(batch.round, (time.monotonic(), []))
        finished.append((batch, rows))
        if self._queue.is_awaited(batch.tasks):
            self._finished[batch.round] = -math.inf, finished
            self._finished.move_to_end(batch.round, last=False)
        seconds = float(np.nansum(rows["seconds"]))
        self.longest_seconds = max(self.longest_seconds, seconds)
        self._largest = max(self._largest, done)
        fading = 1 - 1 / (self.slots + 1)
        self._seconds = fading * self._seconds + seconds
        self._cases = fading * self._cases + done

    def in_order(self, patience: float) -> Iterator[tuple[list[Task], Rows]]:
        """Yield the rounds whose turn it is, and the rows that have waited `patience`."""
        late = time.monotonic() - patience
        while self._finished:
            due = next(iter(self._unfinished))
            if self._unfinished[due]:
                due, (since, _) = next(iter(self._finished.items()))
                if since > late:
                    return
            _, finished = self._finished.pop(due)
            if not self._unfinished[due]:
                del self._unfinished[due]
            order = np.argsort([place for batch, _ in finished for place in batch.places])
            tasks = [task for batch, _ in finished for task in batch.tasks]
            rows = concatenate([rows for _, rows in finished])
            yield [tasks[place] for place in order], take(rows, order)

    @property
    def _case_seconds(self) -> float:
        return max(self._seconds / self._cases, 1e-6) if self._cases else 1.0

    @property
    def _target_seconds(self) -> float:
        shortest, longest = _SECONDS
        return min(max(self.slots / BATCHES_A_SECOND, shortest), longest)

    def _size(self, ready: int) -> int:
        """Choose a batch's size. It grows in steps, and shrinks near the end to keep slots even."""
        fitting = self._target_seconds / self._case_seconds
        share = max(math.ceil(ready / (2 * self.slots)), fitting / 10)
        return max(1, int(min(fitting, share, 4 * self._largest, _MAX_BATCH)))

    def _deal(self, whole: Batch, parts: int) -> list[Batch]:
        """Split a batch. A part begins no task after twice the time that it is expected to take."""
        expected = math.ceil(len(whole.tasks) / parts) * self._case_seconds
        target = self._target_seconds
        time_box = 2 * min(max(expected, target / 10), target)
        return [
            Batch(whole.round, whole.places[first::parts], whole.tasks[first::parts], time_box)
            for first in range(min(parts, len(whole.tasks)))
        ]
