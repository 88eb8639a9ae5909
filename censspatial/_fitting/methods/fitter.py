"""What a fitter is: ``init`` and ``step``, over a typed state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from censspatial._fitting.information.curvature import Curvature
from censspatial._fitting.steps import Iterate
from truncell._support import Array, count

Default = TypeVar("Default")


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit`` that shape a fitter. None means the method's default."""

    method: str = "auto"
    n_samples: int | tuple[int, int] | None = None
    max_iter: int | None = None
    tol: float | None = None
    burn_in: int | None = None
    thin: int | None = None
    memoryless: float | None = None


@dataclass(frozen=True)
class State:
    """What every fitter carries between iterations."""

    current: Iterate
    # It lives on, so that chains continue where they stopped. A checkpoint keeps its ``state``.
    estimator: Any
    n_iterations: int


class StepInfo(NamedTuple):
    """What an iteration did."""

    n_draws: int
    curvature: Curvature | None = None  # where it began, if it was measured


AnyState = TypeVar("AnyState", bound=State)


class Fitter(ABC, Generic[AnyState]):
    """A method's settings and rules. All that changes during a fit is in its state."""

    default_iterations = 500  # the paper's
    least_iterations = 20  # to tell whether the run has converged
    largest_shortfall = 0.1  # of log-likelihood, for a run that its limit ended
    own_options: tuple[str, ...] = ()

    def __init__(self, options: Options, default_samples: int | tuple[int, int]):
        for name in ("burn_in", "thin", "memoryless"):
            if getattr(options, name) is not None and name not in self.own_options:
                raise ValueError(f"{name} does not apply to method={options.method!r}.")
        if options.tol is not None and not (isinstance(options.tol, Real) and options.tol >= 0):
            raise ValueError(f"tol must be zero or more, not {options.tol!r}.")
        self.options = options
        self.max_iter = count(or_default(options.max_iter, self.default_iterations), "max_iter")
        sizes = np.atleast_1d(or_default(options.n_samples, default_samples)).tolist()
        if len(sizes) not in (1, 2):
            raise ValueError("n_samples must be a number, or a pair (first, last).")
        self.first_draws = count(sizes[0], "n_samples")
        self.last_draws = count(sizes[-1], "n_samples")

    @abstractmethod
    def init(self, start: Any, rng: np.random.Generator) -> AnyState:
        """Return the state before the first iteration, with the `Iterate` ``start``."""

    @abstractmethod
    def step(self, state: AnyState) -> tuple[AnyState, StepInfo]:
        """Make one iteration."""

    @abstractmethod
    def has_converged(self, state: AnyState, trace: list[Array]) -> bool:
        """Return whether to stop. ``trace`` holds the start and each iterate."""

    def estimate(self, trace: Array) -> Array:
        """Return the estimate, from the start and the iterates so far."""
        return trace[-1]

    @abstractmethod
    def saved_fields(self, state: AnyState) -> dict[str, Array]:
        """Return the fields that this fitter adds to `State`, as arrays for a checkpoint."""

    @abstractmethod
    def restored(self, state: AnyState, saved: Mapping[str, Array]) -> AnyState:
        """Return ``state`` with the fields that `saved_fields` gave."""


def or_default(value: Default | None, default: Default) -> Default:
    """Return ``value``, unless it is None."""
    return default if value is None else value
