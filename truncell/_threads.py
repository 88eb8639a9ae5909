"""Running compiled work on threads, with BLAS kept out of the way."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, Generic, TypeVar

import numba
import scipy.linalg  # noqa: F401  Loads scipy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_IS_NESTED = ContextVar("is_nested", default=False)  # Within an item, every thread is already busy.
_lock = threading.Lock()
_holders = 0
_limit: Any = None
_controller = cache(ThreadpoolController)


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    """Return the process's one pool of ``size`` threads."""
    return ThreadPoolExecutor(size)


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


class _Tasks(Generic[Result]):
    """Items that several threads take in turn, until none is left or one has failed."""

    def __init__(self, function: Callable[[Any], Result], items: list[Any]):
        self._function = function
        self._waiting = deque(enumerate(items))
        self._results: dict[int, Result] = {}
        self._errors: dict[int, Exception] = {}

    def work(self) -> None:
        """Take items until there are none. An interruption, like an error, drops the rest."""
        is_nested = _IS_NESTED.set(True)
        try:
            while True:
                try:
                    index, item = self._waiting.popleft()
                except IndexError:  # No item is left. Asking first would race other threads.
                    return
                try:
                    self._results[index] = self._function(item)
                except Exception as error:  # `results` raises it in the caller's thread.
                    self._errors[index] = error
                    return
        finally:
            self._waiting.clear()
            _IS_NESTED.reset(is_nested)

    def results(self) -> list[Result]:
        """Return the results in order, or raise the error that a single thread would have met."""
        if self._errors:
            raise self._errors[min(self._errors)]
        return [self._results[index] for index in range(len(self._results))]


def thread_map(
    function: Callable[[Any], Result], items: Iterable[Any], threads: int | None = None
) -> list[Result]:
    """Return ``function`` of each item, in order, by default on ``NUMBA_NUM_THREADS`` threads.

    The caller is one of them. If it only waited, the system would often wake all the others on one
    core, and leave them there for longer than a small fit takes.
    """
    items = list(items)
    threads = threads or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    n_workers = min(threads, len(items)) - 1
    with serial_blas():
        if n_workers < 1 or _IS_NESTED.get():
            return [function(item) for item in items]
        tasks = _Tasks(function, items)
        # The context carries NumPy's error settings, which must not depend on who takes an item.
        workers = [
            _pool(threads - 1).submit(copy_context().run, tasks.work) for _ in range(n_workers)
        ]
        tasks.work()
        for worker in workers:
            if not worker.cancel():
                worker.result()
        return tasks.results()


def slices(length: int, size: int) -> list[slice]:
    """Return consecutive slices of at most ``size`` that cover ``range(length)``."""
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
