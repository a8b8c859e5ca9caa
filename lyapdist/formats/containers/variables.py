"""What every container offers: named arrays whose shapes are known before they are read."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.model import MAX_MODES
from lyapdist.text import decode

MAX_VALUES = MAX_MODES**3  # 1 GiB of float64
MAX_DEPTH = 8  # of groups, structs and cells inside each other

# A variable's kind is one of these, or else a phrase that says what it holds instead.
REAL = "real"
COMPLEX = "complex"
TEXT = "text"
PICKLED = "pickled Python objects, which are never loaded"

NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")  # MATLAB's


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
