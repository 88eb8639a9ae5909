"""The observation of rows under normal noise, which is also the interface of every other."""

from collections.abc import Sequence

import numpy as np

from censspatial._likelihood.row_likelihoods import IntervalRows, RowLikelihood
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._parameters import Values
from truncell._support import Array

DISCOUNTED = 0.25  # A row of less weight than this is listed as an outlier.


class Observation:
    """Normal noise, under which only the censored values are unknown.

    A row's *weight* divides its noise variance. None stands for a weight of 1 in every row. The
    coefficients of the ``uncertain`` columns of the trend are integrated out under a flat prior.
    """

    has_unknown_weights = False

    def __init__(self, problem: Problem):
        self.problem = problem

    def row_likelihood(self, values: Values, trend: Array, data_variance: float) -> RowLikelihood:
        """Return what EP approximates. ``data_variance`` is that of the rough values."""
        return IntervalRows(self.problem, values, data_variance)

    def draw_weights(
        self, params: Values, uncertain: Sequence[int], size: int, rng: np.random.Generator
    ) -> list[Array | None]:
        """Return ``size`` draws of the weights given the data, or only one if all would be
        alike."""
        return [None]

    def approximate_weights(self, params: Values, uncertain: Sequence[int] = ()) -> Array | None:
        """Return each row's mean weight given the data, roughly and without Monte Carlo."""
        return None

    def mean_weights(self, params: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return each row's mean weight given the data, and its Monte Carlo error."""
        return np.ones(len(self.problem)), np.zeros(len(self.problem))

    def without_outliers(self, fit: Fit) -> tuple[Fit, Array]:
        """Return much the same fit with normal noise and no discounted rows, and the rows kept.

        It serves what looks only at the shape of the field, and need have no errors.
        """
        return fit, np.arange(len(self.problem))

    def require_known_weights(self, what: str, instead: str) -> None:
        """Refuse ``what`` with the advice ``instead``, if the rows' weights are unknown."""

    def why_noise_vanishes(self) -> str | None:
        """Return the cause, if the likelihood can rise without end as the noise alone vanishes."""
        return None

    def remarks(self, params: Values, discounted: Sequence[object]) -> list[str]:
        """Return what a reader should be told, given the labels of the ``discounted`` rows."""
        return []
