"""Holding BLAS to one thread while a case is computed.

These matrices are too small to gain from more, and a thread count changes the rounding, which a
chaotic run turns into different scores.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_holders = 0
_counts_before: list[int] = []


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy can bring a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context or a decorator. The counts return when the last of all its holders leaves."""
    global _holders
    with _lock:
        if not _holders:
            _counts_before[:] = [library.num_threads for library in _libraries()]
            for library in _libraries():
                library.set_num_threads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                for library, count in zip(_libraries(), _counts_before, strict=True):
                    library.set_num_threads(count)
