"""One slot: running its work in a child process, and turning crashes and hangs into results."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from lyapdist.errors import LyapdistError
from lyapdist.store.rows import Record
from lyapdist.store.schema import Fault
from lyapdist.study.case import fault_record
from lyapdist.study.task import Task
from lyapdist.study.worker.packing import ModelFile
from lyapdist.study.worker.process import CHILD_DIED, Child, TimeIsUpError

_START_ATTEMPTS = 5
IMPORT_SECONDS = 30.0  # for the user's modules, or a case's limit if that is longer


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
        tasks: Sequence[Task],
        model: ModelFile,
        time_box: float,
        is_wanted: Callable[[], bool] = lambda: True,
        on_overtime: Callable[[int], None] = lambda kept: None,
    ) -> list[Record]:
        """Run the first `tasks`: at least one, and more until `time_box` has passed.

        If a case is still running then, `on_overtime` is told how many records there will be.
        """
        deadline = self._send_tasks(tasks, model, time_box, is_wanted)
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
        is_wanted: Callable[[], bool],
        on_notice: Callable[[], None],
        name: str | None = None,
        model: ModelFile | None = None,
    ) -> Any:
        """Call a function in the child, with no time limit, and return its result.

        It gets the model `name`. Without one it gets a function that, given a text, calls
        `on_notice` here.
        """
        for _ in range(_START_ATTEMPTS):
            child = self._send(function, name, model, is_wanted)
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
            self._send_tasks([task], model, 0, is_wanted)
            answer = self._await(is_wanted)
            if not isinstance(answer, _Ending):
                record, _ = answer
                return record | {"seconds": record["seconds"] + lost_seconds}
            ending = answer

    def _send_tasks(
        self, tasks: Sequence[Task], model: ModelFile, seconds: float, is_wanted: Callable[[], bool]
    ) -> float:
        """Send tasks, and return the time after which the child begins no other."""
        self._send((list(tasks), seconds), tasks[0].case.dataset, model, is_wanted)
        return time.monotonic() + seconds

    def _send(
        self, request: Any, name: str | None, model: ModelFile | None, is_wanted: Callable[[], bool]
    ) -> Child:
        for _attempt in range(_START_ATTEMPTS):
            try:
                child = self._child or self._start(is_wanted)
                child.send(request, name, model)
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
        """End the child, and say how it ended."""
        child = self._child
        self._child = None
        return child.stop() if child else "a failure to start"
