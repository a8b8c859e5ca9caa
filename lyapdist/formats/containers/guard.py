"""Calling a compiled parser in a child process, since a damaged file can crash or hang it."""

import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, TypeVar

import psutil

from lyapdist.errors import LyapdistError

_Result = TypeVar("_Result")
# A hang is told by processor time, so that a slow disk or a busy machine is not taken for one.
CPU_SECONDS = 10
_BYTES_A_SECOND = 2**22
_SPARE_BYTES = 2**32


def guarded(read: Callable[[], _Result], path: Path, size: int = 0) -> _Result:
    """Call `read`, which parses the file at `path`, in a child process that may crash.

    Its time and memory are limited by the file's size, or by the `size` of all that it reads.
    """
    size = max(size, path.stat().st_size)
    receiver, sender = os.pipe()
    # Forking takes a hundredth of a new interpreter's time, and the child only parses.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        _answer(read, sender, size)
    os.close(sender)
    try:
        with open(receiver, "rb") as pipe:
            succeeded, outcome = pickle.load(pipe)  # written by our own child
    except (EOFError, pickle.UnpicklingError):
        raise LyapdistError(
            f"{path} is damaged: the library that reads it crashed, hung or ran out of memory. "
            "Save or copy it again."
        ) from None
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if not succeeded:
        raise outcome
    return outcome


def _answer(read: Callable[[], object], sender: int, size: int) -> NoReturn:
    try:
        faulthandler.disable()
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS + size // _BYTES_A_SECOND)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):  # a lower limit is in force, or the system has none
            memory = psutil.Process().memory_info().vms + _SPARE_BYTES + 20 * size
            resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        try:
            answer = True, read()
        except Exception as error:
            answer = False, error
        with open(sender, "wb") as pipe:
            pickle.dump(answer, pipe, pickle.HIGHEST_PROTOCOL)
    finally:
        os._exit(0)
