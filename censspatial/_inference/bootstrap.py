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


def bootstrap(fit: Fit, n: int, seed: int, workers: Workers) -> pd.DataFrame:
    """Return a row for each of ``n`` replicates: its estimates, ``converged`` and ``failure``."""
    rows = workers.map(_replicate, (fit, seed), range(n), "bootstrap")
    return pd.DataFrame(rows, columns=[*fit.problem.names, "converged", "failure"])


@serial_blas()
def _replicate(fit_and_seed: tuple[Fit, int], number: int) -> list[object]:
    """Simulate a survey from the fit, refit it, and return its row of the `bootstrap` table."""
    fit, seed = fit_and_seed
    problem, values, noise = fit.problem, fit.named, fit.problem.covariance.noise
    rng = Stream.BOOTSTRAP.of(seed, number)
    field = field_sampler(problem.inputs, problem.covariance, values)(1, rng)[:, 0]
    errors = noise.distribution.at(values).standard_draws((len(problem),), rng)
    truth = fit.trend + field + np.sqrt(noise.variances(problem.inputs, values)) * errors
    try:
        refitted = refit(fit, censor_alike(problem, truth, rng), rng=rng)
    except ValueError as error:  # A survey that cannot be fitted is listed as a failure.
        return [*np.full(len(problem.names), np.nan), False, str(error)]
    return [*refitted.params, refitted.failure is None, refitted.failure or ""]


def censor_alike(problem: Problem, truth: Array, rng: np.random.Generator) -> Problem:
    """Return the survey as it would have been reported, had the response been ``truth``."""
    lower, upper, rough = problem.lower, problem.upper, problem.rough_values
    left_limits = _detection_limits(np.where(np.isinf(lower), upper, np.nan), rough, rng)
    right_limits = -_detection_limits(np.where(np.isinf(upper), -lower, np.nan), -rough, rng)
    low, high = truth.copy(), truth.copy()
    # An interval is taken as one cell of a regular grid.
    is_interval = np.isfinite(upper - lower) & (upper > lower)
    width = (upper - lower)[is_interval]
    low[is_interval] = lower[is_interval] + np.floor((truth - lower)[is_interval] / width) * width
    high[is_interval] = low[is_interval] + width
    sides = [truth < left_limits, truth > right_limits]
    low = np.select(sides, [-np.inf, right_limits], low)
    high = np.select(sides, [left_limits, np.inf], high)
    if problem.transform.name:
        low, high = _censor_overflows(problem, low, high)
    return replace(problem, lower=low, upper=high)


def _detection_limits(known: Array, values: Array, rng: np.random.Generator) -> Array:
    """Return a detection limit for each row: its own where ``known`` is finite. Any other row takes
    one at random from the known limits that its value passed, or minus infinity."""
    pool = np.append(-np.inf, np.sort(known[np.isfinite(known)]))
    n_passed = np.searchsorted(pool, values, "right") - 1
    drawn = pool[np.ceil(rng.random(len(values)) * n_passed).astype(int)]
    return np.where(np.isfinite(known), known, drawn)


def _censor_overflows(problem: Problem, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the intervals' ends, with any that is 0 or infinite in data units censored at the
    survey's most extreme result, as a laboratory would report it."""
    ends = np.append(problem.lower, problem.upper)
    ends = ends[np.isfinite(ends)]
    smallest, largest = problem.transform.backward(np.array([low, high]))
    return (
        np.select([smallest == 0, smallest == np.inf], [-np.inf, ends.max()], low),
        np.select([largest == 0, largest == np.inf], [ends.min(), np.inf], high),
    )
