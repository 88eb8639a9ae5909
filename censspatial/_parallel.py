"""Independent tasks: in this process, on local processes, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from tqdm import tqdm

Result = TypeVar("Result")
Task = Callable[[Any, Any], Result]  # of what all tasks share, and of one item


@dataclass(frozen=True)
class Workers:
    """Where tasks run: ``n_jobs`` local processes (-1 for every core), or a Dask ``scheduler``."""

    n_jobs: int = 1
    scheduler: Any = None

    def map(
        self, function: Task[Result], shared: Any, items: Sequence[Any], label: str
    ) -> list[Result]:
        """Return ``function(shared, item)`` for each item. A task must draw from its own seed."""
        bar = partial(tqdm, desc=label, total=len(items), disable=None, delay=1, leave=False)
        if self.n_jobs == 1 and self.scheduler is None:
            return [function(shared, item) for item in bar(items)]
        results = []
        task = partial(_call_recording_warnings, function)
        for result, caught in self._map_in_workers(task, shared, items, bar):
            results.append(result)
            for message in caught:
                warnings.warn(message, stacklevel=2)
        return results

    def _map_in_workers(self, function: Any, shared: Any, items: Sequence, bar: Any) -> list[Any]:
        """Return the results from joblib's processes or from Dask, with a progress ``bar``."""
        if self.scheduler is None:
            from joblib import Parallel, delayed

            run = Parallel(self.n_jobs, return_as="generator")
            return list(bar(run(delayed(function)(shared, item) for item in items)))
        try:
            from distributed import Client
        except ImportError:
            raise ImportError("A scheduler needs Dask: install censspatial[dask].") from None
        if isinstance(self.scheduler, Client):
            return _map_on_cluster(self.scheduler, function, shared, items, bar)
        try:
            client = Client(self.scheduler, set_as_default=False, timeout=10)
        except OSError as error:
            raise OSError(f"No Dask scheduler answers at {self.scheduler}: {error}") from None
        with client:
            return _map_on_cluster(client, function, shared, items, bar)


def _call_recording_warnings(
    function: Task[Result], shared: Any, item: Any
) -> tuple[Result, list[Warning | str]]:
    """Return ``function(shared, item)`` and its warnings, which in a worker no one would see."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(shared, item), [warning.message for warning in caught]


@dataclass
class _Opaque:
    """A wrapper that keeps Dask from looking inside a container for tasks."""

    value: Any


def _call_unwrapped(function: Task[Result], shared: _Opaque, item: _Opaque) -> Result:
    """Return ``function(shared, item)`` for the values inside the wrappers."""
    return function(shared.value, item.value)


def _map_on_cluster(
    client: Any, function: Any, shared: Any, items: Sequence, bar: Any
) -> list[Any]:
    """Return ``function(shared, item)`` for each item from Dask, sending ``shared`` once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # The shared value is submitted, since scattered data die with the worker that holds them.
        shared_future = client.submit(lambda same: same, _Opaque(shared), pure=False)
        futures = [
            client.submit(_call_unwrapped, function, shared_future, _Opaque(item), pure=False)
            for item in items
        ]
    return [future.result() for future in bar(futures)]
