"""What runs on Dask's workers.

Each task takes the driver's version first and its other input as bytes, so that a worker of any
version can be told that it is the wrong one.
"""

import pickle
import resource
import socket
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import get_worker
from distributed.utils import sync

import lyapdist
from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.study.worker.packed_rows import pack_rows
from lyapdist.study.worker.parcel import Parcel
from lyapdist.study.worker.supervisor import Supervisor

SETUP = ""  # its name on the shelf, which no dataset can have
_FILES_A_SLOT = 8


class _Node:
    """What one worker holds for one run: its slots, and one copy of each model that they use."""

    def __init__(self, run: str) -> None:
        self._run = run
        self._lock = threading.Lock()
        self._setup: tuple[bytes, float] | None = None
        self._models = weakref.WeakValueDictionary[str, Parcel]()
        self.slots: list[Supervisor] = []
        self._free: list[Supervisor] = []

    @property
    def is_idle(self) -> bool:
        is_used = len(self._free) < len(self.slots) or self._lock.locked()
        return bool(self.slots) and not is_used and not any(one.is_running for one in self.slots)

    def model(self, name: str) -> Parcel:
        with self._lock:
            parcel = self._models.get(name)
            if parcel is None:
                parcel = Parcel(self._fetch(name), get_worker().local_directory)
                _ = parcel.file
                self._models[name] = parcel
            return parcel

    @contextmanager
    def slot(self) -> Iterator[Supervisor]:
        """The slot that was used last, so that no process starts while another is free."""
        with self._lock:
            if not self._free:
                self._setup = self._setup or pickle.loads(b"".join(self._fetch(SETUP)))
                self._free.append(Supervisor(*self._setup))
                self.slots.append(self._free[-1])
                _allow_open_files(_FILES_A_SLOT * len(self.slots))
            supervisor = self._free.pop()
        try:
            yield supervisor
        finally:
            self._free.append(supervisor)

    def _fetch(self, name: str) -> Iterator[bytes]:
        """The pieces of what the driver has put on its `dispatch.shelf.Shelf`."""
        worker = get_worker()

        def get(key: str) -> Any:
            return sync(worker.loop, worker.scheduler.get_metadata, keys=[self._run, name, key])

        for number in range(get("pieces")):
            yield get(str(number))


_nodes: dict[str, _Node] = {}
_nodes_lock = threading.Lock()


def run_batch(version: str, order: bytes, run: str) -> bytes:
    """The rows of the first cases of a batch: as many as fit its time box.

    They are pickled here, so that the scheduler passes them on unopened.
    """
    _require_version(version)
    cases, time_box = pickle.loads(order)
    node = _node_of(run)
    with node.slot() as supervisor:
        model = node.model(cases[0].case.dataset)
        records = supervisor.run(cases, model, time_box, _is_wanted(), lambda n: _tell(run, n))
    return pickle.dumps(pack_rows(records))


def build_model(version: str, order: bytes, run: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the metadata of a recipe's model, from the cache or built into it."""
    _require_version(version)
    from lyapdist.formats import load_model

    _tell(run, 0)
    with _node_of(run).slot() as supervisor:
        path = supervisor.build(order, _is_wanted())
    with warnings.catch_warnings(action="ignore", category=LyapdistWarning):
        model = load_model(path)
    return model.to_arrays(), dict(model.metadata)


def end_run(run: str) -> None:
    if node := _nodes.pop(run, None):
        for supervisor in node.slots:
            supervisor.close()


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
    """Dask cannot stop a task that has begun. It marks it, also when the driver has died."""
    worker = get_worker()
    state = worker.state.tasks.get(worker.get_current_task())
    return lambda: state is not None and state.state != "cancelled"


def _tell(run: str, kept: int) -> None:
    """Let the driver know that this task takes long, and how many of its cases it will finish."""
    worker = get_worker()
    worker.log_event(run, {"key": worker.get_current_task(), "at": worker.address, "kept": kept})


def _allow_open_files(extra: int) -> None:
    """The usual limit of 1,024 is too low for a few hundred slots."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < 512 + extra:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (512 + extra, hard))
