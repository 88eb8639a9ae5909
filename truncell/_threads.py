"""Running compiled work on threads, with BLAS kept out of the way."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  Loads scipy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_this_thread = threading.local()
_lock = threading.Lock()
_holders = 0
_limit: Any = None
_controller = cache(ThreadpoolController)


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, initializer=setattr, initargs=(_this_thread, "pooled", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: faster on small matrices, and rounding then never varies.

    The limit is process-wide, so it is counted and lifted by its last holder.
    """
    global _holders, _limit
    with _lock:
        if _holders == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.restore_original_limits()


def thread_map(
    function: Callable[[Any], Result], items: Iterable[Any], threads: int | None = None
) -> list[Result]:
    """``function`` of each item, in order. By default on ``NUMBA_NUM_THREADS`` threads."""
    items = list(items)
    threads = threads or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    with serial_blas():
        if threads == 1 or len(items) < 2 or hasattr(_this_thread, "pooled"):
            return [function(item) for item in items]
        return list(_pool(threads).map(function, items))


def slices(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most ``size`` that cover ``range(length)``."""
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
