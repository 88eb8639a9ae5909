"""Values for the censored and missing rows."""

import numpy as np
import pandas as pd
from scipy import sparse

from censspatial._model.specification import Specification
from censspatial._parallel import Workers
from censspatial._prediction import summaries
from censspatial._prediction.mixture import average
from censspatial._prediction.posterior import Posterior
from censspatial._prediction.simulation import pick_draws, simulate
from censspatial._prediction.sources import Source
from censspatial._seeds import Stream
from truncell._support import Array


def _missing_rows(spec: Specification) -> Array:
    return np.setdiff1d(np.arange(len(spec.response)), spec.used)


def _censored_columns(posteriors: list[Posterior]) -> dict[str, Array]:
    """Return the censored rows' columns of `imputed_table`, over equally likely ``posteriors``."""
    problem = posteriors[0].problem
    censored, size = problem.censored, len(problem.censored)
    own = sparse.eye_array(size, len(posteriors[0].draws), format="csr")
    means = np.column_stack([each.mean[censored] for each in posteriors])
    variances, errors = zip(*(each.scatter(own) for each in posteriors), strict=True)
    error = errors[0]
    if len(posteriors) > 1:
        error = average(means, np.full(len(posteriors), 1 / len(posteriors))).mc_se
    draws = np.hstack([each.mean[censored, None] + each.components[:size] for each in posteriors])
    values = problem.transform.backward(draws)
    data_mean = values.mean(axis=1)
    if problem.covariance.noise.distribution.has_heavy_tails and problem.transform.name:
        is_open = np.isinf(problem.upper[censored])  # Above a limit, they have no mean.
        data_mean[is_open] = np.median(values[is_open], axis=1)
    sd = np.sqrt(np.mean(variances, axis=0) + means.var(axis=1))
    return {"mean": means.mean(axis=1), "sd": sd, "mc_se": error, "data_mean": data_mean}


def imputed_table(spec: Specification, source: Source) -> pd.DataFrame:
    problem = source.posteriors[0].problem
    lower, upper = spec.response.lower[spec.used], spec.response.upper[spec.used]
    exact = {"mean": problem.lower, "sd": 0.0, "mc_se": 0.0, "data_mean": lower}
    columns = {name: np.full(len(problem), value) for name, value in exact.items()}
    for name, values in _censored_columns(source.posteriors).items():
        columns[name][problem.censored] = values
    columns["data_mean"] = np.clip(columns["data_mean"], lower, upper)
    table = spec.by_row(columns)
    if len(missing := _missing_rows(spec)):
        wanted: list[summaries.Summary] = [summaries.moments, summaries.data_mean]
        sites, no_thresholds = spec.own_sites[missing], np.zeros((len(missing), 0))
        mean, error, variance, noise, data_mean, _ = summaries.summarise(
            source, wanted, sites, no_thresholds, Workers()
        )
        table.iloc[missing] = np.column_stack([mean, np.sqrt(variance + noise), error, data_mean])
    for name, column in (
        ("upper", spec.response.upper),
        ("lower", spec.response.lower),
        ("kind", spec.response.kind),
    ):
        table.insert(0, name, column)
    return table


def imputations(spec: Specification, posteriors: list[Posterior], n: int, seed: int) -> Array:
    """Completed responses on the modelled scale, shape (rows, n), from each posterior in turn."""
    rng, completed = Stream.SIMULATION.of(seed), np.empty((len(spec.response), n))
    for k, posterior in enumerate(posteriors[:n]):
        columns = completed[:, k :: len(posteriors)]
        problem, size = posterior.problem, columns.shape[1]
        values = np.repeat(posterior.mean[:, None], size, axis=1)
        deviations = posterior.draws[: len(problem.censored), pick_draws(posterior, size)]
        values[problem.censored] += deviations
        columns[spec.used] = np.clip(values, problem.lower[:, None], problem.upper[:, None])
        if len(missing := _missing_rows(spec)):
            blocks = simulate(posterior, spec.own_sites[missing], size, True, rng)
            columns[missing] = np.hstack(list(blocks))
    return completed
