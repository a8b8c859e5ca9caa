"""Stopping at a safe point, on Ctrl-C, SIGTERM or SIGHUP."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@dataclass
class Stop:
    """The number of the signal that has come, if one has."""

    requested: int | None = None


@contextmanager
def deferred_stop() -> Iterator[Stop]:
    """Hold back the signals until the block ends. A second Ctrl-C inside it acts at once."""
    stop = Stop()

    def note(number: int, _: Any) -> None:
        if stop.requested == number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.requested = number

    # One that is ignored, as under nohup, stays so.
    heard = [one for one in _SIGNALS if signal.getsignal(one) not in (signal.SIG_IGN, None)]
    try:
        with _handling(heard, note):
            yield stop
    finally:
        if stop.requested == signal.SIGINT:
            raise KeyboardInterrupt
        if stop.requested:
            raise SystemExit(128 + stop.requested)


def exit_on_termination() -> AbstractContextManager[None]:
    """Make a context in which a signal that would kill the process raises SystemExit instead."""
    fatal = [one for one in _SIGNALS if signal.getsignal(one) == signal.SIG_DFL]
    return _handling(fatal, lambda number, _: sys.exit(128 + number))


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, Any], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
