"""What every container offers: arrays of known shape, and one error for any damage.

A compiled parser runs in a child process, since a damaged file can crash or hang it.
"""

import faulthandler
import math
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import psutil

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.model import MAX_MODES
from lyapdist.text import decode

_Result = TypeVar("_Result")
# A hang is told by processor time, so that a slow disk or a busy machine is not taken for one.
CPU_SECONDS = 10
_BYTES_A_SECOND = 2**22
_SPARE_BYTES = 2**32
MAX_VALUES = MAX_MODES**3  # 1 GiB of float64
MAX_DEPTH = 8  # of groups, structs and cells inside each other

# A variable's kind is one of these, or else a phrase that says what it holds instead.
REAL = "real"
COMPLEX = "complex"
TEXT = "text"
PICKLED = "pickled Python objects, which are never loaded"

NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")  # MATLAB's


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


@dataclass(frozen=True)
class FileVariable:
    """`name` joins groups and structs with "/". `dims` names the axes, where a format does.

    `cells` lists those of a MATLAB cell array, also if they do not form one array.
    """

    name: str
    shape: tuple[int, ...] = ()
    kind: str = "something other than an array of numbers"
    load: Callable[[], Any] = lambda: None
    dims: tuple[str, ...] = ()
    units: str = ""
    cells: Callable[[], Sequence["FileVariable"]] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.kind in (REAL, COMPLEX)

    @property
    def group(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def short_name(self) -> str:
        return self.name.rpartition("/")[2]

    def __str__(self) -> str:
        if not self.is_numeric:
            return f"{self.name} ({self.kind})"
        return f"{self.name} ({' × '.join(map(str, self.shape)) or 'scalar'})"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Read the values as they are, without the checks of `read`."""
        with reporting_damage():
            return np.asarray(self.load(), dtype)

    def read(self) -> Array:
        """Read the real, finite values, as float64."""
        if self.kind == COMPLEX:
            raise LyapdistError(f"{self.name} is complex. Write the model in a real basis.")
        if self.kind != REAL:
            raise LyapdistError(f"{self.name} holds {self.kind}. Save it as an array of numbers.")
        check_size(self.name, self.size)
        with reporting_damage():
            return frozen_array(self.name, np.asarray(self).reshape(self.shape), self.shape)

    def read_text(self) -> str:
        check_size(self.name, self.size)
        with reporting_damage():
            return str(self.load())


def check_size(name: str, count: int) -> None:
    if count > MAX_VALUES:
        raise LyapdistError(
            f"{name} declares {count:,} values, and the limit is {MAX_VALUES:,}. "
            "Save fewer modes or snapshots."
        )


@contextmanager
def reporting_damage(fix: str = "Save or copy it again.") -> Iterator[None]:
    """Turn into one error the exceptions of every type with which parsers fail on damage."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (LyapdistError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise LyapdistError(f"The data is truncated or damaged ({reason}). {fix}") from error


def kind_of(dtype: np.dtype) -> str:
    if dtype.hasobject:
        return PICKLED
    if dtype.kind == "c" or dtype.names == ("real", "imag"):
        return COMPLEX
    if dtype.kind in "US":
        return TEXT
    return REAL if dtype.kind in "fiub" else f"{dtype} values"


def cell_array(name: str, shape: tuple[int, ...], list_cells: Callable[[], Any]) -> FileVariable:
    """Make one array of a MATLAB cell vector of equal arrays, with the cells as its first axis."""
    variable = partial(FileVariable, name, cells=list_cells)
    if math.prod(shape) > MAX_MODES:
        return variable(kind=f"more cells than the limit of {MAX_MODES}")
    cells = list_cells()
    if not cells or max(shape) != len(cells) or not all(cell.is_numeric for cell in cells):
        return variable(kind="cells that are not one row or column of numeric arrays")
    if len({cell.shape for cell in cells}) > 1:
        return variable(kind="cells of different shapes")
    kind = COMPLEX if any(cell.kind == COMPLEX for cell in cells) else REAL
    inner = () if cells[0].size == 1 else cells[0].shape
    return variable((len(cells), *inner), kind, lambda: [cell.load() for cell in cells])


def attribute_variables(attributes: Mapping[str, Any]) -> Iterator[FileVariable]:
    """List a file's global attributes, where a version or a Reynolds number is often kept."""
    for name in attributes:
        if name.lower() in ("reynolds", "re", "lyapdist_format", "lyapdist_metadata"):
            value = attributes[name]
            if isinstance(value, bytes | str):
                yield FileVariable(name, (), TEXT, partial(decode, value))
            elif isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1:
                yield FileVariable(name, (), kind_of(np.asarray(value).dtype), np.array(value).item)
