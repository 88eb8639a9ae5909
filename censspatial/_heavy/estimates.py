"""What follows from t noise at given parameters: the likelihood, and the rows' weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import truncell as tc
from censspatial._heavy.particles import SWARM, Swarms, swarms
from censspatial._heavy.propagation import Settled, settle
from censspatial._heavy.rows import Rows
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._parameters import Values
from truncell._support import Array, serial_blas

DISCOUNTED = 0.25  # A row of less weight than this is listed as an outlier.
_LEAST_ERROR, _ERROR_PER_ROW = 0.01, 1e-4  # that is asked of a log-likelihood
LARGER_SWARM = 8 * SWARM  # It takes a second or two for 200 rows.


def settled_at(problem: Problem, params: Values, uncertain: Sequence[int] = ()) -> Settled:
    """The coefficients of the ``uncertain`` columns of the trend are integrated out."""
    trend, columns = problem.exog @ problem.beta(params), problem.exog[:, list(uncertain)]
    return settle(Rows.of(problem, params, trend, problem.dense_solver, columns))


@serial_blas()
def accurate_swarms(problem: Problem, params: Values, rng: np.random.Generator) -> Swarms:
    here = settled_at(problem, params)
    found = swarms(here, SWARM, rng)
    excess = (found.log_likelihood.se / max(_LEAST_ERROR, _ERROR_PER_ROW * len(problem))) ** 2
    return found if excess <= 1 else swarms(here, min(int(2 * excess * SWARM), LARGER_SWARM), rng)


def heavy_log_likelihood(problem: Problem, params: Values, rng: np.random.Generator) -> tc.Estimate:
    return accurate_swarms(problem, params, rng).log_likelihood


def with_normal_noise(problem: Problem, rows: Array) -> Problem:
    """Of these rows."""
    covariance = problem.covariance
    normal = replace(covariance, noise=replace(covariance.noise, tails=None))
    return replace(problem[rows], covariance=normal)


@serial_blas()
def ordinary_rows(fit: Fit) -> Array:
    """The positions of those that are not discounted."""
    if not fit.problem.covariance.noise.tails:
        return np.arange(len(fit.problem))
    return np.flatnonzero(settled_at(fit.problem, fit.named).weights >= DISCOUNTED)


@serial_blas()
def without_outliers(fit: Fit) -> Fit:
    """Much the same fit with normal noise, of the rows that are not discounted. It serves what only
    looks at the field's shape. Its errors are unknown."""
    if not fit.problem.covariance.noise.tails:
        return fit
    rows = ordinary_rows(fit)
    weights = settled_at(fit.problem, fit.named).weights[rows]
    problem = with_normal_noise(fit.problem, rows)
    values = fit.named
    for name in problem.covariance.noise.names:
        values[name] *= float(np.mean(1 / weights))
    params = np.array([values[name] for name in problem.names])
    unknown = np.full(len(params), np.nan)
    return replace(
        fit,
        problem=problem,
        params=params,
        cov=np.outer(unknown, unknown),
        params_mc_se=unknown,
        bse_mc_se=unknown,
        trace=params[None],
        fixed={name: values[name] for name in problem.names if name in fit.fixed},
        bounds={name: ends for name, ends in fit.bounds.items() if name in problem.names},
    )
