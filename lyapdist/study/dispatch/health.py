"""Which workers can take work. A worker may stay connected, and yet be paused or frozen."""

import time
from dataclasses import dataclass

from lyapdist.clusters.cluster import Cluster
from lyapdist.study.progress import Reporter, duration_text

# Workers send a heartbeat every half second, or every few seconds on a large cluster.
SILENT_SECONDS = 10.0
REPLACE_SECONDS = 20.0
_NETWORK_PATIENCE = 3  # a network can silence all workers at once
_LONGEST_STEP_SECONDS = 2.0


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
        for worker in stalled:
            self._replace_after(
                worker, REPLACE_SECONDS * (_NETWORK_PATIENCE if may_be_network else 1)
            )

    def _replace_after(self, worker: str, seconds: float) -> None:
        watch = self._watches[worker]
        waited = max(watch.silent, watch.paused)
        if waited > seconds and not watch.is_replaced:
            watch.is_replaced = True
            if self._cluster.replace(worker):
                self._reporter.alert(f"Replacing {worker}, stalled for {duration_text(waited)}.")

    def why_waiting(self) -> str:
        """Say why no worker is able."""
        if not self.stalled:
            return self._cluster.why_waiting()
        (worker, trouble), *others = self.stalled.items()
        more = f", and {len(others)} more have stalled" if others else ""
        advice = "Restart it, or add workers." if self._cluster.is_borrowed else "It is replaced."
        return f"{worker} {trouble}{more}. {advice}"
