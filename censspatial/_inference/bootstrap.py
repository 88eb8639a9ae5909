"""The parametric bootstrap: simulate the survey again, censor it alike, and refit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from censspatial._fitting.driver import refit
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._parallel import Workers
from censspatial._seeds import Stream
from censspatial._solvers.fields import field_sampler
from truncell._support import Array, serial_blas


def _limits(known: Array, values: Array, rng: np.random.Generator) -> Array:
    """A detection limit for each row: its own where ``known`` is finite. A measured row never
    showed its limit, so it takes one at random from those that its value would have passed."""
    pool = np.append(-np.inf, np.sort(known[np.isfinite(known)]))
    passed = np.searchsorted(pool, values, "right") - 1
    return np.where(
        np.isfinite(known), known, pool[np.ceil(rng.random(len(values)) * passed).astype(int)]
    )


def _within_range(problem: Problem, low: Array, high: Array) -> tuple[Array, Array]:
    """A transform may take a draw to 0 or to infinity. A laboratory would report it as beyond the
    most extreme result that it gave."""
    ends = np.append(problem.lower, problem.upper)
    ends = ends[np.isfinite(ends)]
    smallest, largest = problem.transform.backward(np.array([low, high]))
    return (
        np.select([smallest == 0, smallest == np.inf], [-np.inf, ends.max()], low),
        np.select([largest == 0, largest == np.inf], [ends.min(), np.inf], high),
    )


def censor_alike(problem: Problem, truth: Array, rng: np.random.Generator) -> Problem:
    """The survey as it would have been reported, had the response been ``truth``."""
    lower, upper, rough = problem.lower, problem.upper, problem.rough_values
    below = _limits(np.where(np.isinf(lower), upper, np.nan), rough, rng)
    above = -_limits(np.where(np.isinf(upper), -lower, np.nan), -rough, rng)
    low, high = truth.copy(), truth.copy()
    # An interval is taken as one cell of a regular grid.
    cell = np.isfinite(upper - lower) & (upper > lower)
    width = (upper - lower)[cell]
    low[cell] = lower[cell] + np.floor((truth - lower)[cell] / width) * width
    high[cell] = low[cell] + width
    sides = [truth < below, truth > above]
    low, high = np.select(sides, [-np.inf, above], low), np.select(sides, [below, np.inf], high)
    if problem.transform.name:
        low, high = _within_range(problem, low, high)
    return replace(problem, lower=low, upper=high)


@serial_blas()
def _replicate(shared: tuple[Fit, int], number: int) -> list[object]:
    fit, seed = shared
    problem, values = fit.problem, fit.named
    rng = Stream.BOOTSTRAP.of(seed, number)
    field = field_sampler(problem.inputs, problem.covariance, values)(1, rng)[:, 0]
    noise = problem.covariance.noise.variances(problem.inputs, values)
    errors = problem.covariance.noise.distribution.at(values).standard_draws(noise.shape, rng)
    truth = fit.trend + field + np.sqrt(noise) * errors
    try:
        found = refit(fit, censor_alike(problem, truth, rng), rng=rng)
    except ValueError as error:
        return [*np.full(len(problem.names), np.nan), False, str(error)]
    return [*found.params, found.failure is None, found.failure or ""]


def bootstrap(fit: Fit, n: int, seed: int, workers: Workers) -> pd.DataFrame:
    rows = workers.map(_replicate, (fit, seed), range(n), "bootstrap")
    return pd.DataFrame(rows, columns=[*fit.problem.names, "converged", "failure"])
