"""Running a build's stages as tasks, on this machine's threads or on a Dask cluster.

Tasks exchange fields through files in one folder, and each leaves its result there. So a killed
worker costs only its tasks, and a killed build goes on from those that finished. How a sum is split
and in which order its parts meet depends only on its size, and so the bits do not depend on the
workers. A task may run twice: it must not change what it reads.
"""

import mmap
import os
import pickle
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import cloudpickle
import numpy as np
import psutil

from lyapdist._version import __version__
from lyapdist.errors import LyapdistError
from lyapdist.files import sync
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.projection.disk_matrix import DiskMatrix

if TYPE_CHECKING:
    from lyapdist.clusters.cluster import Cluster

# Called with the name of the present stage and the share of that stage that is done, from 0 to 1.
Progress = Callable[[str, float], None]
Result = TypeVar("Result")

TASK_OPERATIONS = 1e10  # a fraction of a second
OPERATIONS_A_VALUE = 200  # that a core does in the time it takes to move a value to or from a file
MAX_TASKS = 4096  # of a stage
_FAN_IN = 8
_MAX_KILLS = 3  # of one task
_FIX = "Set LYAPDIST_CACHE to a folder that this machine and all workers share."
_loading = threading.Lock()


def silent(stage: str, done: float) -> None:
    """Show no progress."""


class Interrupted(LyapdistError):
    """The build was stopped from outside, and can go on from its finished tasks."""


class _NotSendable(Exception):
    """A stage's function cannot be pickled, or a worker lacks what it refers to."""


def blocks(count: int, operations: float, least: float = 1, multiple: int = 1) -> list[slice]:
    """Split `count` items, each of as many `operations`, into tasks of at `least` so many items."""
    size = max(least, TASK_OPERATIONS / operations, count / MAX_TASKS)
    size = count / max(1, count // size)
    step = multiple * int(-(-size // multiple)) or 1
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


class Stages:
    """Runs each stage once in `folder`: on the `cluster` if there is one, or else on `threads`.

    A stage is known by its name, which is also what `progress` shows.
    """

    def __init__(
        self,
        folder: Path,
        progress: Progress = silent,
        threads: int = 1,
        cluster: "Cluster | None" = None,
    ) -> None:
        self.folder = folder
        self.progress = progress
        self.cluster = cluster
        self._threads = threads
        # What was written before this machine last started may never have reached its disk.
        for result in folder.glob("*.result"):
            if result.stat().st_mtime < psutil.boot_time():
                result.unlink()
        self._finished = set(folder.glob("*.result"))

    def matrix(
        self, name: str, rows: int, shape: tuple[int, ...], dtype: Any = float
    ) -> DiskMatrix:
        """Make a file of fields, or find it again. Its rows share no page, which NFS would mix."""
        path = self.folder / f"{name}.fields"
        return DiskMatrix(path, rows, shape, np.dtype(dtype), page=mmap.PAGESIZE).create()

    def here(self, name: str, function: Callable[[], Result]) -> Result:
        """Run a stage in this process. It may have stages of its own."""
        path = self._path(name)
        if path not in self._finished:
            _save(lambda _: function(), 0, path)
        return _load(path)

    def call(self, name: str, function: Callable[[], Result]) -> Result:
        """Run a stage that is one task."""
        return self.map(name, lambda _: function(), [0])[0]

    def map(
        self, name: str, function: Callable[[Any], Result], items: Sequence[Any]
    ) -> list[Result]:
        """Run a task for each item, and return their results, which should be small."""
        return [_load(path) for path in self._tasks(name, function, items, name)]

    def each(
        self, name: str, function: Callable[[int], Result], count: int, operations: float
    ) -> list[Result]:
        """Call `function` for `count` rows that each take as many `operations`, a few in a task."""
        parts = [range(count)[block] for block in blocks(count, operations)]
        results = self.map(name, lambda rows: [function(row) for row in rows], parts)
        return [result for part in results for result in part]

    def sum(
        self, name: str, function: Callable[[Any], Sequence[Any]], items: Sequence[Any]
    ) -> Sequence[Any]:
        """Run a task for each item, and add up the arrays that each returns, in a fixed tree."""
        total = self._path(f"{name}, in all")
        if total not in self._finished:
            paths = self._tasks(name, function, items, name)
            parts = []
            while len(paths) > 1:
                parts += paths
                groups = [paths[i : i + _FAN_IN] for i in range(0, len(paths), _FAN_IN)]
                paths = self._tasks(f"{name}, {len(paths)} parts", _add_files, groups, name)
            paths[0].replace(total)
            for path in parts:
                path.unlink()
        return _load(total)

    def slots(self) -> int:
        """Wait for a first worker, check that all see the folder, and count their slots."""
        assert self.cluster is not None
        while not (workers := _workers(self.cluster)):
            self.progress(f"Waiting for workers: {self.cluster.why_waiting()}", 0.0)
            time.sleep(0.5)
        answers = self.cluster.client.run(os.path.isdir, str(self.folder), on_error="ignore")
        if blind := [address for address, sees in answers.items() if not sees]:
            raise LyapdistError(f"The worker at {blind[0]} does not see {self.folder}. {_FIX}")
        return sum(worker["nthreads"] for worker in workers.values())

    def _path(self, name: str, index: int = 0, count: int = 1) -> Path:
        return self.folder / f"{name} {index + 1} of {count}.result"

    def _tasks(
        self, name: str, function: Callable[[Any], Any], items: Sequence[Any], shown: str
    ) -> list[Path]:
        """Run the tasks that have not finished, and return the files of all results."""
        paths = [self._path(name, index, len(items)) for index in range(len(items))]
        left = {path: items[i] for i, path in enumerate(paths) if path not in self._finished}

        def report() -> None:
            self.progress(shown, 1 - len(left) / len(paths) if shown == name else 1.0)

        if left and self.cluster is not None:
            with suppress(_NotSendable), _sent(function, self.folder) as file:
                executor = self.cluster.client.get_executor(pure=False)
                try:
                    self._wait(partial(executor.submit, build_task, file), left, report)
                finally:
                    with suppress(Exception):  # the scheduler may be gone
                        executor.shutdown(wait=False)
        if len(left) > 1 and self._threads > 1:
            pool = ThreadPoolExecutor(self._threads)
            try:
                self._wait(partial(pool.submit, partial(_save, function)), left, report)
            finally:
                pool.shutdown(cancel_futures=True)
        for path in list(left):
            _save(function, left.pop(path), path)
            report()
        return paths

    def _wait(
        self, submit: Callable[..., Future[None]], left: dict[Path, Any], report: Callable[[], None]
    ) -> None:
        """Submit the tasks that are `left`, again if a worker dies, and strike them off."""
        running = {submit(item, path): path for path, item in left.items()}
        kills = Counter[Path]()
        while running:
            ended, _ = wait(running, 1, FIRST_COMPLETED)
            for future in ended:
                path = running.pop(future)
                if future.cancelled():
                    raise Interrupted("The cluster cancelled the build. Repeat it to go on.")
                if type(future.exception()).__name__ != "KilledWorker":
                    future.result()
                    del left[path]
                elif kills[path] < _MAX_KILLS:
                    kills[path] += 1
                    running[submit(left[path], path)] = path
                else:
                    raise Interrupted(
                        f"{_MAX_KILLS + 1} workers died on the task {path.stem!r}. Give each slot "
                        "the memory that --dry-run states, and repeat the build to go on."
                    )
            if self.cluster is not None and not ended:
                _workers(self.cluster)
            report()


def _workers(cluster: "Cluster") -> dict[str, dict[str, Any]]:
    try:
        return cluster.workers()
    except LyapdistError as error:
        raise Interrupted(str(error)) from error


@contextmanager
def _sent(function: Callable[[Any], Any], folder: Path) -> Iterator[Path]:
    """Put a stage's function into a file, since it may hold a mesh that all its tasks need."""
    try:
        contents = cloudpickle.dumps(function)
    except Exception as error:  # a user's operator may fail in any way
        raise _NotSendable from error
    file = folder / f"{secrets.token_hex(8)}.{__version__}.function"
    file.write_bytes(contents)
    yield file
    file.unlink()


def _save(function: Callable[[Any], Any], item: Any, path: Path, durable: bool = False) -> None:
    """Do a task and save its result. If `durable`, all that it wrote is on the disk before that."""
    with one_blas_thread():
        result = function(item)
    scratch = path.with_name(f"{secrets.token_hex(8)}.partial")
    with scratch.open("wb") as file:
        pickle.dump(result, file, protocol=5)
    for written in [*path.parent.glob("*.fields"), scratch] if durable else ():
        with suppress(FileNotFoundError):
            sync(written)
    scratch.replace(path)


def build_task(file: Path, item: Any, path: Path) -> None:
    """Do a task on a worker. It keeps the last functions, which may have opened a source."""
    if not file.name.endswith(f".{__version__}.function"):
        raise LyapdistError(f"A worker has lyapdist {__version__}. Install this version there too.")
    if not file.parent.is_dir():
        raise LyapdistError(f"A worker does not see {file.parent}. {_FIX}")
    with _loading:
        function = _sent_function(file)
    if not path.exists():  # Dask repeats a task whose worker died just after it
        _save(function, item, path, durable=True)


@lru_cache(maxsize=2)
def _sent_function(file: Path) -> Callable[[Any], Any]:
    try:
        return _load(file)
    except (ImportError, AttributeError) as error:
        raise _NotSendable from error


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def _add_files(paths: list[Path]) -> list[Any]:
    totals = list(_load(paths[0]))
    for path in paths[1:]:
        for index, part in enumerate(_load(path)):
            totals[index] += part
    return totals
