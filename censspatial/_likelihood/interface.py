"""What every method of the likelihood is given, and what it returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

import truncell as tc
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from censspatial._solvers.interface import Factorisation, Residuals
from censspatial._solvers.restricted import RestrictedFactorisation
from truncell._support import Array

LOG_2_PI = math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Integrand:
    """The density of the complete data, whose integral over all that is unseen is the likelihood.

    The coefficients of the ``integrated`` columns of the trend have a flat prior. ``n_points``
    fixes the number of points or particles, which by default grows until the error is small.
    """

    problem: Problem
    params: Values
    integrated: Sequence[int] = ()
    n_points: int | None = None

    @cached_property
    def trend(self) -> Array:
        """The trend at each row."""
        return self.problem.exog @ self.problem.beta(self.params)

    @cached_property
    def residuals(self) -> Residuals:
        """The response less the trend."""
        return self.problem.residuals(self.trend)

    @cached_property
    def factorisation(self) -> Factorisation:
        """The factorised covariance under normal noise."""
        factorisation = self.problem.solver(self.params).factorise(self.params)
        if not self.integrated:
            return factorisation
        return RestrictedFactorisation(factorisation, self.problem.exog[:, list(self.integrated)])

    @property
    def log_constant(self) -> float:
        """The log of the Gaussian density at residuals of 0."""
        n = len(self.problem) - len(self.integrated)
        return -(n * LOG_2_PI + self.factorisation.log_det) / 2

    def log_density(self, residual: Array) -> float:
        """Return the Gaussian log-density of one complete ``residual`` (n,)."""
        white = self.factorisation.whiten(residual)
        return float(self.log_constant - white @ white / 2)


# A method yields estimates of the log-likelihood, each dearer and more precise than the last.
Method: TypeAlias = Callable[[Integrand, np.random.Generator], Iterator[tc.Estimate]]
