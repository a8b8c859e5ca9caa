"""One slot: running its work in a child process, and turning crashes and hangs into results."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from lyapdist.errors import LyapdistError
from lyapdist.store.rows import Record
from lyapdist.store.schema import Fault
from lyapdist.study.case import Task, fault_record
from lyapdist.study.worker.parcel import Parcel, pack_model, pack_setup
from lyapdist.study.worker.process import CHILD_DIED, Child, TimeIsUpError

__all__ = ["Supervisor", "pack_model", "pack_setup"]

_START_ATTEMPTS = 5
IMPORT_SECONDS = 30.0  # for the user's modules, or a case's limit if that is longer


class _Setback(NamedTuple):
    """How a case's process ended, and which of the user's scores it was in, if any."""

    fault: Fault
    reason: str
    score: str | None
    seconds: float


class Supervisor:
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
        cases: Sequence[Task],
        model: Parcel,
        time_box: float,
        is_wanted: Callable[[], bool] = lambda: True,
        on_overtime: Callable[[int], None] = lambda kept: None,
    ) -> list[Record]:
        """The records of the first cases: at least one, and more until `time_box` has passed.

        If a case is still running then, `on_overtime` is told how many records there will be.
        """
        deadline = self._send(cases, model, time_box, is_wanted)
        records: list[Record] = []

        def goes_on() -> bool:
            nonlocal deadline
            if time.monotonic() > deadline:
                deadline = math.inf
                on_overtime(len(records) + 1)
            return is_wanted()

        for task in cases:
            answer = self._await(goes_on)
            if isinstance(answer, _Setback):
                return [*records, self._recover(task, answer, model, goes_on)]
            record, is_late = answer
            records.append(record)
            if is_late:
                break
        return records

    def build(self, order: bytes, is_wanted: Callable[[], bool]) -> Path:
        """The file of a recipe's model, from a fresh process that gives its memory back."""
        for _ in range(_START_ATTEMPTS):
            self._stop()
            try:
                child = self._new_child()
                child.begin("build", order)
                child.seconds_left = math.inf
                built = child.receive(is_wanted)
            except (*CHILD_DIED, TimeIsUpError):
                built = None
            finally:
                ending = self._stop()
            if isinstance(built, LyapdistError):
                raise built
            if built:
                return built
            if not is_wanted():
                break
        raise LyapdistError(f"Its process kept ending, last with {ending}. It may lack memory.")

    def close(self) -> None:
        """End the child. Safe to call while another thread is inside `run`."""
        self._is_closed = True
        if (child := self._child) is not None:
            child.kill()

    def _await(self, is_wanted: Callable[[], bool]) -> tuple[Record, bool] | _Setback:
        """The record of the case that is running, and whether the child stops after it."""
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
        return _Setback(fault, reason, score, time.monotonic() - started)

    def _recover(
        self, task: Task, setback: _Setback, model: Parcel, is_wanted: Callable[[], bool]
    ) -> Record:
        """Run a case again after one death, which may come from outside, or without a bad score."""
        has_died: set[str | None] = set()
        lost_seconds = 0.0
        while True:
            lost_seconds += setback.seconds
            if setback.fault == Fault.CRASHED and setback.score not in has_died:
                has_died.add(setback.score)
            elif setback.score and is_wanted():
                failure = (setback.score, f"it {setback.reason}")
                task = task._replace(given_up=(*task.given_up, failure))
            else:
                message = f"The case, with the stabilizer {task.case.stabilizer}, {setback.reason}."
                return fault_record(setback.fault, message, lost_seconds)
            self._send([task], model, 0, is_wanted)
            answer = self._await(is_wanted)
            if not isinstance(answer, _Setback):
                record, _ = answer
                return record | {"seconds": record["seconds"] + lost_seconds}
            setback = answer

    def _send(
        self, cases: Sequence[Task], model: Parcel, time_box: float, is_wanted: Callable[[], bool]
    ) -> float:
        """Returns the time after which the child begins no other case."""
        name = cases[0].case.dataset
        _ = model.file  # a full disk is not the child's fault
        for _attempt in range(_START_ATTEMPTS):
            try:
                child = self._child or self._start(is_wanted)
                deadline = time.monotonic() + time_box
                child.send_cases(list(cases), name, model, deadline)
                return deadline
            except CHILD_DIED:
                ending = self._stop()
        raise LyapdistError(
            f"A worker's process ended with {ending} before it could run a case of {name!r}. "
            "Check its memory, its log, and that it can import your own stabilizers and scores."
        )

    def _new_child(self) -> Child:
        if self._is_closed:
            raise LyapdistError("The run has ended.")
        self._child = Child()
        return self._child

    def _start(self, is_wanted: Callable[[], bool]) -> Child:
        child = self._new_child()
        limit = max(self._time_limit, IMPORT_SECONDS)
        try:
            child.begin("cases", self._packed_setup)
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
