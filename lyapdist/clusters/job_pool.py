"""Keeping a number of batch jobs alive, and leaving none behind.

Every job has a random name, known before it is submitted. So a job whose submission failed or was
not understood can still be found in the queue, and no other job is mistaken for it. An id alone
proves nothing, since each cluster has its own and reuses them. A job is cancelled by the id that a
fresh listing shows beside its name, or else by that name.
"""

import secrets
import string
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from lyapdist.clusters import queues
from lyapdist.clusters.cluster import log_tail
from lyapdist.clusters.queues import CommandError, Listed, Queue, QueueSystem
from lyapdist.errors import LyapdistError

_MAX_FAILED_STARTS = 3
_MAX_REFUSALS = 3
_CLOSING_ROUNDS = 6


@dataclass(frozen=True)
class Pace:
    """The pool's waiting times, in seconds."""

    tick: float = 0.1
    first_query: float = 2.0  # the pause between queries doubles from here
    query_after_change: float = 10.0
    longest_pause: float = 60.0
    absence: float = 20.0  # a job may be without workers for this long while they restart
    late_arrival: float = 5.0  # a job whose submission timed out may take this long to be listed
    after_failed_start: float = 30.0
    last_listing: float = 5.0  # at the end, jobs are cancelled by name if a listing takes longer


@dataclass
class _Job:
    state: str = "submitted"
    accepted: bool = False  # the scheduler is known to have taken it
    listed_by: float = field(default_factory=time.monotonic)
    last_seen: float | None = None


class JobPool:
    """`size` jobs, looked after by a thread, so that no slow command holds up the study.

    `script` gives the job script for a name, and `connected` the names of the jobs with a worker.
    """

    def __init__(
        self,
        system: QueueSystem,
        size: int,
        script: Callable[[str], str],
        connected: Callable[[], set[str]],
        logs: Path,
        pace: Pace = Pace(),
    ) -> None:
        self._queue = Queue(system)
        self._size = size
        self._script = script
        self._connected = connected
        self._logs = logs
        self._pace = pace
        self.alerts: deque[str] = deque()
        self.failure: Exception | None = None
        self._live: dict[str, _Job] = {}
        self._dropped: set[str] = set()  # ended, cancelled or refused, as far as we know
        self._to_cancel: set[str] = set()  # those of them that may still be in the queue
        self._condemned: deque[str] = deque()
        self._absent: set[str] = set()
        self._refusal = self._query_error = ""
        self._refusals = self._failed_starts = 0
        self._has_submitted = False
        self._pause = pace.first_query
        self._last_query = time.monotonic()
        self._next_submission = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="lyapdist-jobs", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def replace(self, name: str) -> None:
        """Have that job cancelled, and another submitted."""
        self._condemned.append(name)

    def describe(self) -> str:
        """Give the jobs' states, and the scheduler's last complaints."""
        states = Counter(job.state for job in list(self._live.values()))
        listed = "; ".join(f"{count} × {state}" for state, count in states.most_common(3))
        return " ".join(filter(None, [f"{listed or 'none'}.", self._refusal, self._query_error]))

    def close(self) -> None:
        """Cancel every job, also those believed to have ended."""
        self._closing.set()
        self._thread.join()
        listed_by = max((job.listed_by for job in self._live.values()), default=0)
        time.sleep(max(0, listed_by - time.monotonic()))
        self._to_cancel.update(self._live)
        self._drop(set(self._live))
        deadline = time.monotonic() + 2 * queues.TIMEOUT_SECONDS
        patience = self._pace.last_listing if self._queue.system.cancel_by_name else None
        for attempt in range(_CLOSING_ROUNDS):
            try:
                listing = self._queue.list_jobs(seconds=None if attempt else patience)
            except CommandError:
                listing = None
            self._cancel_dropped(listing)
            if not self._to_cancel:
                return
            if time.monotonic() > deadline:
                break
            time.sleep(attempt * self._pace.first_query / 4)
        self.alerts.append(
            "The scheduler does not confirm that all jobs are cancelled. Look for these names, and "
            f"{self._queue.system.cancel} those that are left: {' '.join(sorted(self._to_cancel))}"
        )

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self._note_workers()
                if time.monotonic() >= self._last_query + self._pause and self._needs_query():
                    self._query()
                if len(self._live) < self._size and time.monotonic() >= self._next_submission:
                    self._submit()
                else:
                    self._closing.wait(self._pace.tick)
        except Exception as error:  # raised again in the driver's own thread
            self.failure = error

    def _note_workers(self) -> None:
        now = time.monotonic()
        connected = self._connected()
        for name in connected & self._live.keys():
            job = self._live[name]
            job.last_seen = now
            job.state = "running"
            self._failed_starts = 0
            job.accepted = self._has_submitted = True
        absent = self._live.keys() - connected
        if absent - self._absent:
            self._pause = min(self._pause, self._pace.query_after_change)
        self._absent = absent
        lost = {n for n in absent if now - (self._live[n].last_seen or now) > self._pace.absence}
        while self._condemned:
            lost.add(self._condemned.popleft())
        if lost & self._live.keys():
            self._drop(lost & self._live.keys())
            self._pause = min(self._pause, self._pace.first_query)

    def _needs_query(self) -> bool:
        """Tell whether a job is absent or to be cancelled, or it is time to look for strays."""
        overdue = time.monotonic() > self._last_query + 5 * self._pace.longest_pause
        return bool(self._absent or self._to_cancel or (self._dropped and overdue))

    def _query(self) -> None:
        asked = time.monotonic()
        try:
            listing = self._queue.list_jobs(abandon=self._closing)
        except CommandError as error:
            self._query_error = f"The queue cannot be read: {error}."
            self._cancel_dropped(None)
            return
        finally:
            self._last_query = time.monotonic()
            self._pause = min(2 * self._pause, self._pace.longest_pause)
        self._query_error = ""
        states = {one.name: one.state for one in listing}
        connected = self._connected()
        ended = set()
        for name, job in self._live.items():
            if name in states:
                job.state = states[name]
                job.accepted = self._has_submitted = True
            elif asked >= job.listed_by and name not in connected:
                ended.add(name)
        failed = [n for n in ended if self._live[n].accepted and not self._live[n].last_seen]
        self._drop(ended)
        self._cancel_dropped(listing)
        if failed:
            self._note_failed_starts(failed, others_work=bool(connected))

    def _drop(self, names: set[str]) -> None:
        self._dropped |= names
        for name in names:
            if self._live.pop(name).accepted:
                self._to_cancel.add(name)

    def _cancel_dropped(self, listing: list[Listed] | None) -> None:
        """Cancel the dropped jobs. `listing` is None if the queue cannot be read."""
        listed = [one for one in listing or () if one.name in self._dropped]
        unlisted = self._to_cancel - {one.name for one in listed}
        self._to_cancel = set() if self._queue.cancel(listed) else {one.name for one in listed}
        # Some schedulers complain of a job that is over, which a listing has then shown it to be.
        if not self._queue.cancel_by_name(unlisted) and listing is None:
            self._to_cancel |= unlisted

    def _note_failed_starts(self, names: list[str], others_work: bool) -> None:
        self._failed_starts += len(names)
        if others_work:  # one bad node must neither end the run nor flood the queue
            self._next_submission = time.monotonic() + self._pace.after_failed_start
        elif self._failed_starts >= _MAX_FAILED_STARTS + self._size:
            log = self._logs / f"{names[0]}.log"
            tail = log_tail(log) or "(nothing: is that folder shared with the nodes?)"
            raise LyapdistError(
                f"{self._failed_starts} jobs ended without starting a worker. Check the profile's "
                f"python, prologue and interface. {log} ends with:\n{tail}"
            )

    def _submit(self) -> None:
        if self._closing.is_set():
            return
        # qstat shows ten characters of a name.
        name = "lyap" + "".join(secrets.choice(string.ascii_lowercase) for _ in range(6))
        script = self._script(name)
        try:
            self._queue.submit(name, script)
        except CommandError as error:
            # It keeps its place until the queue shows whether it got in.
            job = self._live[name] = _Job(state="not confirmed")
            if error.is_transient:
                job.listed_by += self._pace.late_arrival
            self._note_refusal(error)
        else:
            self._live[name] = _Job(accepted=True)
            self._has_submitted = True
            self._refusal = ""
            self._refusals = 0

    def _note_refusal(self, error: CommandError) -> None:
        refusal = f"The scheduler refused a job: {str(error).rstrip('.')}."
        self._refusals += 1
        is_final = not self._has_submitted and not error.is_transient
        if is_final and self._refusals >= _MAX_REFUSALS:
            raise LyapdistError(
                f"{refusal} Fix the profile; `lyapdist plan --cluster` prints the job script."
            )
        if refusal != self._refusal and not is_final:
            self.alerts.append(f"{refusal} Trying again shortly.")
        self._refusal = refusal
        pause = self._pace.first_query * 2 ** min(self._refusals - 2, 10)
        self._next_submission = time.monotonic() + min(pause, self._pace.longest_pause)
