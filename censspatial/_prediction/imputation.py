"""Values for the censored and missing rows."""

import numpy as np
import pandas as pd
from scipy import sparse

from censspatial._model.specification import Specification
from censspatial._parallel import Workers
from censspatial._prediction import summaries
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._prediction.kriging.simulation import pick_draws, simulate
from censspatial._prediction.mixtures.mixture import monte_carlo_mean
from censspatial._prediction.predictive.interface import PredictiveDistribution
from censspatial._seeds import Stream
from truncell._support import Array


def _missing_rows(spec: Specification) -> Array:
    """Return the positions of the user's rows that have no result."""
    return np.setdiff1d(np.arange(len(spec.response)), spec.used)


def _censored_columns(posteriors: list[CensoredPosterior]) -> dict[str, Array]:
    """Return the censored rows' columns of `imputed_table`, over equally likely ``posteriors``."""
    problem = posteriors[0].problem
    censored, size = problem.censored, len(problem.censored)
    selection = sparse.eye_array(size, len(posteriors[0].draws), format="csr")
    means = np.column_stack([p.mean[censored] for p in posteriors])
    variances, errors = zip(*(p.variance_and_error(selection) for p in posteriors), strict=True)
    error = monte_carlo_mean(means).mc_se if len(posteriors) > 1 else errors[0]
    draws = np.hstack([p.mean[censored, None] + p.components[:size] for p in posteriors])
    values = problem.transform.backward(draws)
    data_mean = values.mean(axis=1)
    if problem.covariance.noise.distribution.has_heavy_tails and problem.transform.name:
        is_open = np.isinf(problem.upper[censored])  # Above a limit, they have no mean.
        data_mean[is_open] = np.median(values[is_open], axis=1)
    sd = np.sqrt(np.mean(variances, axis=0) + means.var(axis=1))
    return {"mean": means.mean(axis=1), "sd": sd, "mc_se": error, "data_mean": data_mean}


def imputed_table(spec: Specification, predictive: PredictiveDistribution) -> pd.DataFrame:
    """Return the table of `CensoredSpatialResults.imputed`, which describes its columns."""
    problem = predictive.posteriors[0].problem
    lower, upper = spec.response.lower[spec.used], spec.response.upper[spec.used]
    exact = {"mean": problem.lower, "sd": 0.0, "mc_se": 0.0, "data_mean": lower}
    columns = {name: np.full(len(problem), value) for name, value in exact.items()}
    for name, values in _censored_columns(predictive.posteriors).items():
        columns[name][problem.censored] = values
    columns["data_mean"] = np.clip(columns["data_mean"], lower, upper)
    table = spec.by_row(columns)
    if len(missing := _missing_rows(spec)):
        wanted: list[summaries.Summary] = [summaries.moments, summaries.data_mean]
        sites, no_thresholds = spec.data_sites[missing], np.zeros((len(missing), 0))
        mean, error, variance, noise, data_mean, _ = summaries.summarise(
            predictive, wanted, sites, no_thresholds, Workers()
        )
        table.iloc[missing] = np.column_stack([mean, np.sqrt(variance + noise), error, data_mean])
    for position, name in enumerate(("kind", "lower", "upper")):
        table.insert(position, name, getattr(spec.response, name))
    return table


def imputations(
    spec: Specification, posteriors: list[CensoredPosterior], n: int, seed: int
) -> Array:
    """Return completed responses (rows, n) on the modelled scale, from each posterior in turn."""
    rng, completed = Stream.SIMULATION.of(seed), np.empty((len(spec.response), n))
    for k, posterior in enumerate(posteriors[:n]):
        columns = completed[:, k :: len(posteriors)]
        problem, size = posterior.problem, columns.shape[1]
        values = np.repeat(posterior.mean[:, None], size, axis=1)
        deviations = posterior.draws[: len(problem.censored), pick_draws(posterior, size)]
        values[problem.censored] += deviations
        columns[spec.used] = np.clip(values, problem.lower[:, None], problem.upper[:, None])
        if len(missing := _missing_rows(spec)):
            batches = simulate(posterior, spec.data_sites[missing], size, True, rng)
            columns[missing] = np.hstack(list(batches))
    return completed
