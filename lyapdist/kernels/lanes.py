"""Eight float64 lanes as one numba value, and the decorator of the compiled kernels.

numba vectorises only simple loops, and does not keep sums in vector registers. `Lanes` is LLVM's
<8 x double>, which LLVM splits into whatever registers the processor has. Offsets count float64
values from the start of a C-ordered array, and are not checked.
"""

import hashlib
import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from lyapdist.kernels import Array

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


@cache
def _sources_digest() -> str:
    """Hash the code that a kernel may inline, since numba watches only the kernel's own file."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _ForgivingCache(FunctionCache):
    """A cache that is full, damaged or being written by another node only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Each kind of processor has its own files, so nodes never overwrite each other's index.
        processor = hashlib.sha256(repr(cpu_target.target_context.codegen().magic_tuple()).encode())
        self._cache_file = IndexDataCacheFile(
            self.cache_path,
            f"{self._impl.filename_base}.{processor.hexdigest()[:8]}",
            (self._impl.locator.get_source_stamp(), _sources_digest()),
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Callable[..., Any]:
    """Compile on first use, and cache on disk where that works. `options` are numba's.

    The cache lies beside the package, in the user's cache folder, or in NUMBA_CACHE_DIR.
    """
    if function is None:
        return partial(kernel, **options)
    compiled = njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = _ForgivingCache(function)
    return compiled


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no load of eight lanes straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + WIDTH)
    start = -buffer.ctypes.data // 8 % WIDTH
    return buffer[start : start + size].reshape(shape)


def read_only(values: Array) -> Array:
    """A C-ordered float64 view or copy. Kernels get one type of array, and so compile once."""
    view = np.ascontiguousarray(values, np.float64).view()
    view.flags.writeable = False
    return view


def _instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A numba intrinsic. Callers leave out its first parameter, the typing context."""
    return intrinsic(definition)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lyapdist.Lanes")


LANES = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]], inbounds=True)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _call(builder: Any, name: str, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


@_instruction
def load(_: Any, array: Any, offset: Any) -> Any:
    """The eight values from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return LANES(array, types.intp), generate


@_instruction
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write eight values from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, LANES), generate


@_instruction
def broadcast(_: Any, array: Any, offset: Any) -> Any:
    """The one value at `offset`, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, builder.load(_address(context, builder, signature, arguments)))

    return LANES(array, types.intp), generate


@_instruction
def fill(_: Any, value: Any) -> Any:
    """`value` in every lane."""
    return LANES(types.float64), lambda _, builder, __, arguments: _spread(builder, arguments[0])


@_instruction
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return LANES(a, b, c), lambda _, builder, __, arguments: _call(builder, "fmuladd", arguments)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda a, b: LANES if a == b == LANES else None

    @lower_builtin(operation, Lanes, Lanes)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
