"""A child process, seen from the worker: starting it, waiting for it, and ending it."""

import contextlib
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing import Pipe
from multiprocessing.reduction import send_handle
from typing import Any

import psutil

from lyapdist._version import __version__
from lyapdist.clusters import child_environment
from lyapdist.errors import LyapdistError
from lyapdist.study.worker.packing import ModelFile

CHILD_DIED = (EOFError, OSError)
_MODELS_KEPT = 2
_WAIT_SECONDS = 0.1
_WATCH_SECONDS = 0.5
_FROZEN_SECONDS = 5.0


class TimeIsUpError(Exception):
    """The child has not answered in the time that it had."""


class Child:
    """A process that runs `child.serve`. Whatever talks to it raises `CHILD_DIED` if it has."""

    def __init__(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "lyapdist.study.worker.child", str(theirs.fileno())],
                stdin=subprocess.PIPE,  # the child exits when this closes
                pass_fds=[theirs.fileno()],
                env=child_environment(),
            )
        self._poll = select.poll()
        self._poll.register(self._connection, select.POLLIN)
        self._models: dict[str, ModelFile] = {}  # those that it has mapped, the latest last
        self.seconds_left = 0.0
        threading.Thread(target=self._watch, daemon=True).start()

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def begin(self, packed_setup: bytes) -> None:
        version = self._connection.recv()
        if version != __version__:
            raise LyapdistError(
                f"A worker's lyapdist changed from {__version__} to {version} during the run. "
                "Restart the workers, and run the study again."
            )
        self._connection.send(packed_setup)

    def send(self, request: Any, name: str | None, model: ModelFile | None) -> None:
        """Send a request, with the file of the model `name` unless the child has it."""
        is_new = name not in self._models
        if name is not None and model is not None:
            others = [pair for pair in self._models.items() if pair[0] != name]
            self._models = dict([*others, (name, model)][-_MODELS_KEPT:])
        self._connection.send((name, list(self._models), request))
        if is_new and model is not None:
            send_handle(self._connection, model.descriptor, self._process.pid)
        self._connection.recv()

    def receive(self, is_wanted: Callable[[], bool]) -> Any:
        """Wait for the next message, within `seconds_left`, and for as long as it `is_wanted`.

        The waits are short, so that the time for which a job is suspended does not count.
        """
        while True:
            started = time.monotonic()
            has_message = self._poll.poll(1000 * _WAIT_SECONDS)
            self.seconds_left -= min(time.monotonic() - started, _WATCH_SECONDS)
            if has_message:
                return self._connection.recv()
            if not self.is_running and not self._poll.poll(0):  # its own children hold the pipe
                raise EOFError
            if self.seconds_left <= 0 or not is_wanted():
                raise TimeIsUpError

    def kill(self) -> None:
        """Safe while another thread waits for it."""
        self._process.kill()
        self._process.wait()

    def stop(self) -> str:
        """End it, and say how it ended."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(0.2)  # one that is exiting keeps its own exit code
        self.kill()
        self._connection.close()
        if self._process.stdin is not None:
            self._process.stdin.close()
        code = self._process.returncode
        return f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"

    def _watch(self) -> None:
        """Kill a child that stays stopped, and let go of its models once it has ended."""
        stopped = 0.0
        with contextlib.suppress(psutil.Error):
            watched = psutil.Process(self._process.pid)
            while self.is_running:
                is_stopped = watched.status() == psutil.STATUS_STOPPED
                stopped = stopped + _WATCH_SECONDS if is_stopped else 0
                if stopped > _FROZEN_SECONDS:
                    self._process.kill()
                time.sleep(_WATCH_SECONDS)
        self._models = {}
