"""What runs on Dask's workers.

A task takes the driver's version first and its other input as bytes, so that a worker of any
version can be told that it is the wrong one.
"""

import pickle
import resource
import socket
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from distributed import get_worker, secede
from distributed.utils import sync

import lyapdist
from lyapdist.clusters.cluster import Cluster, connect
from lyapdist.errors import LyapdistError
from lyapdist.store.rows import from_records
from lyapdist.study.worker.packing import ModelFile
from lyapdist.study.worker.slot import Slot

SETUP = ""  # its name among the shared data, which no dataset can have
_OPEN_FILES = 2**15  # the usual limit of 1,024 is too low for a few hundred slots


class _Node:
    """What one worker holds for one run: its slots, and one copy of each model that they use."""

    def __init__(self, run: str) -> None:
        self._run = run
        self._lock = threading.Lock()
        self._setup: tuple[bytes, float] | None = None
        self._models = weakref.WeakValueDictionary[str, ModelFile]()
        self.slots: list[Slot] = []
        self._free: list[Slot] = []
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = hard if 0 < hard < _OPEN_FILES else _OPEN_FILES
        if 0 < soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))

    @property
    def is_idle(self) -> bool:
        is_used = len(self._free) < len(self.slots) or self._lock.locked()
        return bool(self.slots) and not is_used and not any(one.is_running for one in self.slots)

    def model(self, name: str) -> ModelFile:
        folder = get_worker().local_directory
        with self._lock:
            file = self._models.get(name) or ModelFile(name, self._fetch(name), folder)
            self._models[name] = file
            return file

    @contextmanager
    def slot(self) -> Iterator[Slot]:
        """Take the slot that was used last, so that no process starts while another is free."""
        with self._lock:
            if not self._free:
                self._setup = self._setup or pickle.loads(b"".join(self._fetch(SETUP)))
                self._free.append(Slot(*self._setup))
                self.slots.append(self._free[-1])
            slot = self._free.pop()
        try:
            yield slot
        finally:
            self._free.append(slot)

    def _fetch(self, name: str) -> Iterator[bytes]:
        """Fetch the pieces of what the driver has put in its `SharedData`."""
        worker = get_worker()

        def get(key: str) -> Any:
            return sync(worker.loop, worker.scheduler.get_metadata, keys=[self._run, name, key])

        for number in range(get("pieces")):
            yield get(str(number))


_nodes: dict[str, _Node] = {}
_nodes_lock = threading.Lock()


def run_in_slot(version: str, order: bytes, run: str) -> bytes:
    """Do one piece of work: a batch of tasks, a function of a model, or a build.

    `order` has the name of the model, or None for a build, and the work. The result is pickled
    here, so that the scheduler passes it on unopened.
    """
    if version != lyapdist.__version__:
        raise LyapdistError(
            f"A worker on {socket.gethostname()} has lyapdist {lyapdist.__version__}, and the "
            f"driver has {version}. Install the same version on both, and restart the workers."
        )
    name, work = pickle.loads(order)
    worker = get_worker()
    key = worker.get_current_task()
    state = worker.state.tasks.get(key)

    def is_wanted() -> bool:  # Dask cannot stop a task that has begun, and only marks it
        return state is not None and state.state != "cancelled"

    def tell(kept: int) -> None:  # that this takes long, and how many of its tasks it will finish
        worker.log_event(run, {"key": key, "at": worker.address, "kept": kept})

    node = _node_of(run)
    with node.slot() as slot:
        if name is None:
            tell(0)
            build = partial(_build, work, worker.scheduler.address, worker.security)
            # A build that spreads over the cluster only waits, so its slot is free for others.
            return pickle.dumps(slot.call(build, None, is_wanted, on_notice=cache(secede)))
        if callable(work):
            tell(0)
            return pickle.dumps(slot.call(work, node.model(name), is_wanted))
        tasks, time_box = work
        records = slot.run(node.model(name), tasks, time_box, is_wanted, tell)
        return pickle.dumps(from_records(records))


def _build(
    work: tuple[Any, Path], address: str, security: Any, notify: Callable[[str], None]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Build a recipe into a cache, and give the model's arrays and metadata."""
    from lyapdist.building.builds import build_cached
    from lyapdist.building.cache import cached_model

    @contextmanager
    def join_scheduler(*_: object) -> Iterator[Cluster]:
        notify("spreading")
        security.tls_client_cert = security.tls_worker_cert
        security.tls_client_key = security.tls_worker_key
        with closing(connect(address, security)) as client:
            yield Cluster(client)

    # A cluster of threads has no address that another process could reach.
    build_cached(*work, None, None if address.startswith("inproc") else join_scheduler)
    model = cached_model(*work)
    assert model is not None
    return model.to_arrays(), dict(model.metadata)


def end_run(run: str) -> None:
    if node := _nodes.pop(run, None):
        for slot in node.slots:
            slot.close()


def _node_of(run: str) -> _Node:
    with _nodes_lock:
        if run not in _nodes:
            for other, node in list(_nodes.items()):
                if node.is_idle:  # what a killed run left
                    _nodes.pop(other, None)
            _nodes[run] = _Node(run)
        return _nodes[run]
