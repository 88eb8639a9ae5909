"""What Newton's method and the verdict need from a way of measuring the score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from censspatial._fitting.steps import Iterate
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from truncell._support import Array


class Accuracy(NamedTuple):
    """The Monte Carlo errors to aim for, and the draws with which to start and to give up."""

    shortfall: float  # the expected loss of log-likelihood
    relative: float  # the relative error of the standard errors
    first_draws: int
    most_draws: int


class ScoreSample(ABC):
    """The score at one iterate, from independent chains whose scatter gives its errors.

    Attributes
    ----------
    current : Iterate
    n_draws : int
        The draws behind it, which are 0 if nothing was sampled.
    score : ndarray, shape (d,)
    deviations : ndarray, shape (chains, batches, d)
        The batch means of each chain's estimate, less ``score``.
    flat : float
        The information, in working units, below which a direction counts as having none.
    is_worth_caching : bool
        Whether the information costs so much more than the score that it should be reused.
    """

    current: Iterate
    n_draws: int
    score: Array
    deviations: Array
    flat: float
    is_worth_caching = False

    @abstractmethod
    def information(self) -> tuple[Array, Array]:
        """Return a noiseless information (d, d) to compare with, and each chain's estimate of the
        observed one (chains, d, d)."""

    @abstractmethod
    def positive(self, reference: Array) -> Array:
        """Return a positive matrix near the first result of `information`."""

    def refine(
        self, by_chain: Array, free: Array, metric: Array, relative: float, is_rough: bool
    ) -> int:
        """Improve the information ``by_chain`` among the ``free`` entries, in place, if possible.

        ``metric`` is the positive block of those entries, and ``relative`` the error to aim for.
        Return the draws that the improvement needs to be unbiased, or 0 if there was none.
        """
        return 0


class ScoreSampler(ABC):
    """A way to measure the score. It lives through a fit, so that its chains continue."""

    @abstractmethod
    def __init__(self, rng: np.random.Generator): ...

    @staticmethod
    @abstractmethod
    def iterate(mapping: ParameterMap, x: Array) -> Iterate:
        """Return the model at ``x``, in the form that `sample` takes."""

    @staticmethod
    @abstractmethod
    def accuracy(problem: Problem, tol: float | None = None) -> Accuracy:
        """Return the errors that suit this problem, with any ``tol`` for the shortfall."""

    @abstractmethod
    def sample(self, current: Any, n_draws: int, is_first: bool = False) -> ScoreSample:
        """Measure the score at an `iterate`. The step from one that ``is_first`` is never the
        last."""
