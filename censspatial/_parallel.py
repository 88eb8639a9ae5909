"""Independent tasks: in this process, on local processes, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from tqdm import tqdm

Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """``n_jobs`` local processes (-1 for every core), or a Dask address or Client."""

    n_jobs: int = 1
    scheduler: Any = None

    @property
    def is_serial(self) -> bool:
        return self.n_jobs == 1 and self.scheduler is None

    def map(
        self, function: Callable[[Any, Any], Result], shared: Any, items: Sequence[Any], label: str
    ) -> list[Result]:
        """``function(shared, item)`` for each item. A task must draw from its own seed."""
        bar = partial(tqdm, desc=label, total=len(items), disable=None, delay=1, leave=False)
        if self.is_serial:
            return [function(shared, item) for item in bar(items)]
        results = []
        for result, caught in self._elsewhere(partial(_catching, function), shared, items, bar):
            results.append(result)
            for message in caught:
                warnings.warn(message, stacklevel=2)
        return results

    def _elsewhere(self, function: Any, shared: Any, items: Sequence[Any], bar: Any) -> list[Any]:
        if self.scheduler is None:
            from joblib import Parallel, delayed

            run = Parallel(self.n_jobs, return_as="generator")
            return list(bar(run(delayed(function)(shared, item) for item in items)))
        try:
            from distributed import Client
        except ImportError:
            raise ImportError("A scheduler needs Dask: install censspatial[dask].") from None
        if isinstance(self.scheduler, Client):
            return _on_cluster(self.scheduler, function, shared, items, bar)
        try:
            client = Client(self.scheduler, set_as_default=False, timeout=10)
        except OSError as error:
            raise OSError(f"No Dask scheduler answers at {self.scheduler}: {error}") from None
        with client:
            return _on_cluster(client, function, shared, items, bar)


def _catching(
    function: Callable[[Any, Any], Result], shared: Any, item: Any
) -> tuple[Result, list[Warning | str]]:
    """The result and its warnings, which in a worker no one would see."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(shared, item), [each.message for each in caught]


@dataclass
class _Opaque:
    """Hides a value from Dask, which would otherwise look inside containers for tasks."""

    value: Any


def _call(function: Callable[[Any, Any], Result], shared: _Opaque, item: _Opaque) -> Result:
    return function(shared.value, item.value)


def _identity(value: Any) -> Any:
    return value


def _on_cluster(
    client: Any, function: Any, shared: Any, items: Sequence[Any], bar: Any
) -> list[Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Submitted, not scattered: scattered data die with the worker that holds them.
        held = client.submit(_identity, _Opaque(shared), pure=False)
        futures = [
            client.submit(_call, function, held, _Opaque(item), pure=False) for item in items
        ]
    return [future.result() for future in bar(futures)]
