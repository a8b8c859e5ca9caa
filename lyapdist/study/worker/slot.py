"""One slot: running its work in a child process, and turning crashes and hangs into results."""

import contextlib
import math
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from multiprocessing import Pipe
from multiprocessing.reduction import send_handle
from typing import Any, NamedTuple

import psutil

from lyapdist._version import __version__
from lyapdist.clusters import child_environment
from lyapdist.errors import LyapdistError
from lyapdist.store.rows import Record
from lyapdist.store.schema import Fault
from lyapdist.study.case import fault_record
from lyapdist.study.task import Task
from lyapdist.study.worker.packing import ModelFile

CHILD_DIED = (EOFError, OSError)
_MODELS_KEPT = 2
_WAIT_SECONDS = 0.1
_WATCH_SECONDS = 0.5
_FROZEN_SECONDS = 5.0
_START_ATTEMPTS = 5
IMPORT_SECONDS = 30.0  # for the user's modules, or a case's limit if that is longer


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
        self._models: list[ModelFile] = []  # those that it has mapped, the latest last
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

    def send(self, request: Any, model: ModelFile | None) -> None:
        """Send a request, with the file of its `model` unless the child has that."""
        is_new = model is not None and model not in self._models
        if model is not None:
            self._models = [*(one for one in self._models if one is not model), model]
            del self._models[:-_MODELS_KEPT]
        self._connection.send((model and model.name, [one.name for one in self._models], request))
        if model and is_new:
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
        """Kill the process. That is safe while another thread waits for it."""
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
        self._models = []


class _Ending(NamedTuple):
    """How a case's process ended, and which of the user's scores it was in, if any."""

    fault: Fault
    reason: str
    score: str | None
    seconds: float


class Slot:
    """One child process, started when needed. `packed_setup` is a pickled CaseSetup."""

    def __init__(self, packed_setup: bytes, time_limit: float) -> None:
        self._packed_setup = packed_setup
        self._time_limit = time_limit
        self._child: Child | None = None
        self._is_closed = False

    @property
    def is_running(self) -> bool:
        child = self._child
        return child is not None and child.is_running

    def run(
        self,
        model: ModelFile,
        tasks: Sequence[Task],
        time_box: float,
        is_wanted: Callable[[], bool] = lambda: True,
        on_overtime: Callable[[int], None] = lambda kept: None,
    ) -> list[Record]:
        """Run the first `tasks`: at least one, and more until `time_box` has passed.

        If a case is still running then, `on_overtime` is told how many records there will be.
        """
        self._send((tasks, time_box), model, is_wanted)
        deadline = time.monotonic() + time_box
        records: list[Record] = []

        def goes_on() -> bool:
            nonlocal deadline
            if time.monotonic() > deadline:
                deadline = math.inf
                on_overtime(len(records) + 1)
            return is_wanted()

        for task in tasks:
            answer = self._await(goes_on)
            if isinstance(answer, _Ending):
                return [*records, self._recover(task, answer, model, goes_on)]
            record, is_late = answer
            records.append(record)
            if is_late:
                break
        return records

    def call(
        self,
        function: Callable[[Any], Any],
        model: ModelFile | None,
        is_wanted: Callable[[], bool],
        on_notice: Callable[[], None] = lambda: None,
    ) -> Any:
        """Call a function in the child, with no time limit, and return its result.

        It gets the `model`, or without one a function that takes a text and calls `on_notice` here.
        """
        for _ in range(_START_ATTEMPTS):
            child = self._send(function, model, is_wanted)
            child.seconds_left = math.inf
            try:
                while isinstance(result := child.receive(is_wanted), str):
                    on_notice()
            except (*CHILD_DIED, TimeIsUpError):
                ending = self._stop()
                if is_wanted():
                    continue
                break
            if isinstance(result, LyapdistError):
                raise result
            return result
        raise LyapdistError(f"Its process kept ending, last with {ending}. It may lack memory.")

    def close(self) -> None:
        """End the child. Safe to call while another thread is inside `run`."""
        self._is_closed = True
        if (child := self._child) is not None:
            child.kill()

    def _await(self, is_wanted: Callable[[], bool]) -> tuple[Record, bool] | _Ending:
        """Wait for the record of the running case, and for whether the child stops after it."""
        assert self._child is not None
        self._child.seconds_left = self._time_limit
        started = time.monotonic()
        score = None
        try:
            while isinstance(message := self._child.receive(is_wanted), str):
                score = message
            return message
        except TimeIsUpError:
            self._stop()
            fault = Fault.TIMEOUT
            reason = f"was stopped after {self._time_limit:g} s, by [limits] case_seconds"
        except CHILD_DIED:
            fault = Fault.CRASHED
            reason = f"ended its process twice, last with {self._stop()}"
        return _Ending(fault, reason, score, time.monotonic() - started)

    def _recover(
        self, task: Task, ending: _Ending, model: ModelFile, is_wanted: Callable[[], bool]
    ) -> Record:
        """Run a case again after one death, which may come from outside, or without a bad score."""
        has_died: set[str | None] = set()
        lost_seconds = 0.0
        while True:
            lost_seconds += ending.seconds
            if ending.fault == Fault.CRASHED and ending.score not in has_died:
                has_died.add(ending.score)
            elif ending.score and is_wanted():
                failure = (ending.score, f"it {ending.reason}")
                task = task._replace(given_up=(*task.given_up, failure))
            else:
                message = f"The case, with the stabilizer {task.case.stabilizer}, {ending.reason}."
                return fault_record(ending.fault, message, lost_seconds)
            self._send(([task], 0), model, is_wanted)
            answer = self._await(is_wanted)
            if not isinstance(answer, _Ending):
                record, _ = answer
                return record | {"seconds": record["seconds"] + lost_seconds}
            ending = answer

    def _send(self, request: Any, model: ModelFile | None, is_wanted: Callable[[], bool]) -> Child:
        for _attempt in range(_START_ATTEMPTS):
            try:
                child = self._child or self._start(is_wanted)
                child.send(request, model)
                return child
            except CHILD_DIED:
                ending = self._stop()
        raise LyapdistError(
            f"A worker's process ended with {ending} before it could begin its work. Check its "
            "memory, its log, and that it can import your own stabilizers and scores."
        )

    def _start(self, is_wanted: Callable[[], bool]) -> Child:
        if self._is_closed:
            raise LyapdistError("The study has ended.")
        child = self._child = Child()
        limit = max(self._time_limit, IMPORT_SECONDS)
        try:
            child.begin(self._packed_setup)
            child.seconds_left = limit
            if problem := child.receive(is_wanted):
                raise LyapdistError(
                    f"A worker cannot load the study ({problem}). Install the same lyapdist and "
                    "the same stabilizers and scores on the driver and the workers."
                )
            child.seconds_left = math.inf
            child.receive(is_wanted)  # the end of the warm-up
        except TimeIsUpError:
            self._stop()
            raise LyapdistError(
                f"A worker was still importing the study's stabilizers and scores after {limit:g} "
                "s. Keep work out of their modules' top level, or raise [limits] case_seconds."
            ) from None
        except LyapdistError:
            self._stop()
            raise
        return child

    def _stop(self) -> str:
        child = self._child
        self._child = None
        return child.stop() if child else "a failure to start"
