"""The log-likelihood, with its Monte Carlo error.

For any completion ``r`` of the residuals, the likelihood is the complete data's density at ``r``,
over the censored rows' density at ``r`` given the data.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

import truncell as tc
from censspatial._heavy.estimates import heavy_log_likelihood
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from censspatial._results import springs
from censspatial._solvers.interface import Residuals, SingularCovarianceError
from censspatial._solvers.restricted import RestrictedFactorisation
from truncell._support import Array, serial_blas

_LARGEST_BLOCK = 1000  # censored rows that Vecchia's solver first integrates as a dense block
_LARGEST_FALLBACK = 4000  # and that it does where chains lag; that takes up to a minute
_LEAST_ERROR = 1.2e-3  # of a box's log-probability; it then costs no more than a small fit
_ERROR_PER_ROW = 2e-5
# What is asked of the chains at these numbers of censored rows: enough to choose models by, at
# less than the cost of the fit.
_PATH_SIZES, _PATH_ERRORS = (5000, 25_000, 50_000), (0.2, 1.0, 3.0)
_LOG_2_PI = math.log(2 * math.pi)


@serial_blas()
def log_likelihood(
    problem: Problem,
    params: Values,
    rng: np.random.Generator,
    integrated: Sequence[int] = (),
    n_points: int | None = None,
) -> tc.Estimate:
    """Of the modelled response, with no Jacobian.

    The coefficients of the ``integrated`` columns of the trend have a flat prior. ``n_points``
    fixes the effort on a dense block.
    """
    problem = problem.at(params)
    if problem.covariance.noise.tails:
        return heavy_log_likelihood(problem, params, rng)
    residuals = problem.residuals(problem.exog @ problem.beta(params))
    if problem.covariance.field_variance(params) == 0 and not integrated:
        noise = problem.covariance.noise.variances(problem.inputs, params)
        return tc.Estimate(_independent(residuals, noise), 0.0)
    gaussian = _Gaussian(problem, params, residuals, integrated)
    size = len(problem.censored)
    if not size:
        return tc.Estimate(gaussian.log_density(residuals.exact), 0.0)
    if not problem.is_approximate or n_points:
        return gaussian.directly(rng, n_points)
    tol = float(np.interp(size, _PATH_SIZES, _PATH_ERRORS))
    for found in _attempts(gaussian, size, tol, rng):
        if found.se <= tol:
            break
    return found


def _attempts(
    gaussian: _Gaussian, size: int, tol: float, rng: np.random.Generator
) -> Iterator[tc.Estimate]:
    """In order of cost, ending with the chains' best. A smooth field with little noise is hard for
    chains and easy as a dense block."""
    by_chains = gaussian.by_chains(tol, rng)
    if size > _LARGEST_BLOCK:
        yield next(by_chains)
    if size <= _LARGEST_FALLBACK:
        with suppress(SingularCovarianceError):
            # Its error cannot be trusted unless it is small.
            if (direct := gaussian.directly(rng)).se <= tol:
                yield direct
    yield from by_chains


def _independent(residuals: Residuals, variances: Array) -> float:
    terms = -(np.log(2 * math.pi * variances) + residuals.exact**2 / variances) / 2
    sd = np.sqrt(variances[residuals.censored])
    boxes = tc.normal_interval(0.0, sd, residuals.lower, residuals.upper)
    terms[residuals.censored] = boxes.log_probability
    return float(terms.sum())


class _Gaussian:
    """The density of the complete residuals, and its integral over the censored ones."""

    def __init__(
        self, problem: Problem, params: Values, residuals: Residuals, integrated: Sequence[int]
    ):
        self._residuals = residuals
        self._factorisation = problem.solver(params).factorise(params)
        if integrated:
            trend = problem.exog[:, list(integrated)]
            self._factorisation = RestrictedFactorisation(self._factorisation, trend)
        n = len(problem) - len(integrated)
        self._log_constant = -(n * _LOG_2_PI + self._factorisation.log_det) / 2

    def log_density(self, residual: Array) -> float:
        white = self._factorisation.whiten(residual)
        return float(self._log_constant - white @ white / 2)

    def directly(self, rng: np.random.Generator, n_points: int | None = None) -> tc.Estimate:
        """``log p(exact rows) + log P(censored rows in their box | exact rows)``."""
        residuals = self._residuals
        mean, scale = self._factorisation.conditional(residuals)
        at_peak = -(len(mean) * _LOG_2_PI + np.linalg.slogdet(scale)[1]) / 2
        of_exact = self.log_density(residuals.completed(mean[:, None])[:, 0]) - at_peak
        block = tc.TruncatedElliptical(mean, scale, residuals.lower, residuals.upper)
        tol = max(_LEAST_ERROR, _ERROR_PER_ROW * len(mean))
        probability = block.log_probability(n_points, tol=tol, rng=rng)
        return tc.Estimate(float(of_exact + probability.value), probability.se)

    def by_chains(self, tol: float, rng: np.random.Generator) -> Iterator[tc.Estimate]:
        """Ever better. A sparse system's least energy over its free unknowns is the whole form."""
        system = self._factorisation.system(self._residuals)
        n_free = len(system.lower) - len(self._residuals.censored)
        constant = float(self._log_constant - n_free * _LOG_2_PI / 2)
        for found in springs.log_integrals(system, tol, rng):
            yield tc.Estimate(constant + found.value, found.se)
