"""What runs on Dask's workers.

Each task takes the driver's version first and its other input as bytes, so that a worker of any
version can be told that it is the wrong one.
"""

import copy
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

from distributed import Security, get_worker, secede
from distributed.utils import sync

import lyapdist
from lyapdist.clusters.cluster import Cluster, connect
from lyapdist.errors import LyapdistError
from lyapdist.study.worker.packing import ModelFile, pack_rows
from lyapdist.study.worker.slot import Slot

SETUP = ""  # its name among the shared data, which no dataset can have
_FILES_A_SLOT = 8


class _Node:
    """What one worker holds for one run: its slots, and one copy of each model that they use."""

    def __init__(self, run: str) -> None:
        self._run = run
        self._lock = threading.Lock()
        self._setup: tuple[bytes, float] | None = None
        self._models = weakref.WeakValueDictionary[str, ModelFile]()
        self.slots: list[Slot] = []
        self._free: list[Slot] = []

    @property
    def is_idle(self) -> bool:
        is_used = len(self._free) < len(self.slots) or self._lock.locked()
        return bool(self.slots) and not is_used and not any(one.is_running for one in self.slots)

    def model(self, name: str) -> ModelFile:
        folder = get_worker().local_directory
        with self._lock:
            file = self._models.get(name) or ModelFile(self._fetch(name), folder)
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
                _allow_open_files(_FILES_A_SLOT * len(self.slots))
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


def run_batch(version: str, order: bytes, run: str) -> bytes:
    """Run as many of a batch's tasks as fit its time box.

    Their rows are pickled here, so that the scheduler passes them on unopened.
    """
    _require_version(version)
    tasks, time_box = pickle.loads(order)
    node = _node_of(run)
    with node.slot() as slot:
        model = node.model(tasks[0].case.dataset)
        records = slot.run(tasks, model, time_box, _is_wanted(), partial(_tell, run))
    return pickle.dumps(pack_rows(records))


def check_dataset(version: str, order: bytes, run: str) -> bytes:
    """Call a function on a dataset's model, in a slot."""
    _require_version(version)
    name, check = pickle.loads(order)
    _tell(run, 0)
    node = _node_of(run)
    with node.slot() as slot:
        return pickle.dumps(slot.call(check, _is_wanted(), secede, name, node.model(name)))


def build_dataset(version: str, order: bytes, run: str) -> bytes:
    """Build a recipe's model in a slot, which is given up if the build spreads over the cluster."""
    _require_version(version)
    worker = get_worker()
    security: Any = copy.copy(worker.security)
    security.tls_client_cert = security.tls_worker_cert
    security.tls_client_key = security.tls_worker_key
    recipe, folder = pickle.loads(order)
    build = partial(_build, recipe, folder, worker.scheduler.address, security)
    _tell(run, 0)
    with _node_of(run).slot() as slot:
        return pickle.dumps(slot.call(build, _is_wanted(), cache(secede)))


def _build(
    recipe: Any, folder: Path, address: str, security: Security, notify: Callable[[str], None]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give the arrays and the metadata of a recipe's model. It runs in a slot's process."""
    from lyapdist.building.builds import build_cached
    from lyapdist.building.cache import cached_model

    @contextmanager
    def join_scheduler(*_: object) -> Iterator[Cluster]:
        notify("spreading")
        with closing(connect(address, security)) as client:
            yield Cluster(client)

    # A cluster of threads has no address that another process could reach.
    build_cached(recipe, folder, None, None if address.startswith("inproc") else join_scheduler)
    model = cached_model(recipe, folder)
    assert model is not None
    return model.to_arrays(), dict(model.metadata)


def end_run(run: str) -> None:
    if node := _nodes.pop(run, None):
        for slot in node.slots:
            slot.close()


def _require_version(version: str) -> None:
    if version != lyapdist.__version__:
        raise LyapdistError(
            f"A worker on {socket.gethostname()} has lyapdist {lyapdist.__version__}, and the "
            f"driver has {version}. Install the same version on both, and restart the workers."
        )


def _node_of(run: str) -> _Node:
    with _nodes_lock:
        if run not in _nodes:
            for other, node in list(_nodes.items()):
                if node.is_idle:  # what a killed run left
                    _nodes.pop(other, None)
            _nodes[run] = _Node(run)
        return _nodes[run]


def _is_wanted() -> Callable[[], bool]:
    """Make a test of whether this task is still wanted, since Dask only marks a cancelled one."""
    worker = get_worker()
    state = worker.state.tasks.get(worker.get_current_task())
    return lambda: state is not None and state.state != "cancelled"


def _tell(run: str, kept: int) -> None:
    """Let the driver know that this task takes long, and how many of its cases it will finish."""
    worker = get_worker()
    worker.log_event(run, {"key": worker.get_current_task(), "at": worker.address, "kept": kept})


def _allow_open_files(extra: int) -> None:
    """Raise the limit on open files. The usual 1,024 is too low for a few hundred slots."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < 512 + extra:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (512 + extra, hard))
