"""Telling the user how a run is going, on standard error."""

import contextlib
import sys
import threading
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_LOG_SECONDS = 30.0
QUIET_SECONDS = 30.0


def duration_text(seconds: float) -> str:
    for unit, length in [("days", 86400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * length:
            decimals = 1 if seconds < 10 * length else 0
            return f"{seconds / length:.{decimals}f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def counted(number: int, noun: str, plural: str = "") -> str:
    """Write a number with its noun, such as "1 case" or "1,200 cases"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {plural or noun + 's'}"


class Reporter:
    """A bar on a terminal or in a notebook, and a line now and then in a log.

    If not `enabled`, only alerts are shown. When no case has finished for a while, an alert says
    what the run is `waiting_for`. It comes from a thread, since the run itself may be blocked.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._console = Console(stderr=True, markup=False, highlight=False, force_jupyter=False)
        is_live = self._console.is_terminal or "ipykernel" in sys.modules
        self._bar = Progress(
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.description}", markup=False),
            console=self._console,
            disable=not (enabled and self._console.is_terminal),
            refresh_per_second=2,
        )
        self._log_seconds = _LOG_SECONDS / 6 if is_live else _LOG_SECONDS
        self._task = self._bar.add_task("", total=None)
        self.total = self._done = 0
        self._first: tuple[float, int] | None = None
        self._last_line = self._last_case = time.monotonic()
        self.waiting_for = ""
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        self._bar.update(self._task, description="cases, starting workers")
        self._bar.start()
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        with contextlib.suppress(OSError):
            if not self._bar.disable:
                self._bar.stop()

    def _watch(self) -> None:
        self._last_case = time.monotonic()
        due = QUIET_SECONDS
        seen = ""
        while not self._ended.wait(QUIET_SECONDS / 30):
            quiet = time.monotonic() - self._last_case
            is_lasting = bool(seen) and seen == self.waiting_for
            seen = self.waiting_for
            if quiet < QUIET_SECONDS:
                due = QUIET_SECONDS
            elif quiet > due and is_lasting:
                due += min(due, 600)
                self.alert(f"No case has finished for {duration_text(quiet)}. Waiting for {seen}.")

    def note(self, text: str) -> None:
        if self._enabled:
            self.alert(text)

    def alert(self, text: str) -> None:
        with contextlib.suppress(OSError):  # a dropped login must not end the run
            self._console.print(text, soft_wrap=True)

    def advance(self, cases: int, slots: int, preparing: int, is_searching: bool) -> None:
        now = time.monotonic()
        self._done += cases
        if cases:
            self._last_case = now
        text = f"cases, {counted(slots, 'slot')}"
        if preparing:  # cases that wait for a model say nothing about the pace
            self._first = None
            text += f", preparing {counted(preparing, 'dataset')}"
        elif is_searching:  # the total grows as the searches go on
            text += ", searching"
        elif now - self._last_case > QUIET_SECONDS:
            text += ", waiting"
        elif self._first is None and cases:
            self._first = now, self._done  # the rate leaves out the start-up
        elif self._first and self.total > self._done > self._first[1]:
            pace = (now - self._first[0]) / (self._done - self._first[1])
            text += f", about {duration_text(pace * (self.total - self._done))} left"
        self._bar.update(self._task, total=self.total, completed=self._done, description=text)
        if self._bar.disable and now - self._last_line > self._log_seconds:
            self._last_line = now
            self.note(f"{self._done:,}/{self.total:,} {text}")
