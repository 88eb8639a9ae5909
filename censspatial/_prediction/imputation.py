"""Values for the censored and missing rows."""

import numpy as np
import pandas as pd
from scipy import sparse

from censspatial._model.specification import Specification
from censspatial._parallel import Workers
from censspatial._prediction import summaries
from censspatial._prediction.posterior import Posterior
from censspatial._prediction.simulation import pick_draws, simulate
from censspatial._prediction.sources import AtEstimates
from censspatial._seeds import Stream
from truncell._support import Array


def _missing_rows(spec: Specification) -> Array:
    return np.setdiff1d(np.arange(len(spec.response)), spec.used)


def imputed_table(spec: Specification, posterior: Posterior) -> pd.DataFrame:
    censored, size = spec.problem.censored, len(spec.problem.censored)
    found = {name: np.zeros(len(spec.problem)) for name in ("sd", "mc_se")}
    variance, found["mc_se"][censored] = posterior.scatter(
        sparse.eye_array(size, len(posterior.draws), format="csr")
    )
    found["sd"][censored] = np.sqrt(variance)
    value = spec.response.lower[spec.used]
    values = posterior.problem.transform.backward(
        posterior.mean[censored, None] + posterior.components[:size]
    )
    value[censored] = np.clip(
        values.mean(axis=1), value[censored], spec.response.upper[spec.used][censored]
    )
    table = spec.by_row({"mean": posterior.mean, **found, "data_mean": value})
    if len(missing := _missing_rows(spec)):
        wanted: list[summaries.Summary] = [summaries.moments, summaries.data_mean]
        sites, no_thresholds = spec.own_sites[missing], np.zeros((len(missing), 0))
        mean, error, variance, noise, data_mean, _ = summaries.summarise(
            AtEstimates(posterior), wanted, sites, no_thresholds, Workers()
        )
        table.iloc[missing] = np.column_stack([mean, np.sqrt(variance + noise), error, data_mean])
    for name, column in (
        ("upper", spec.response.upper),
        ("lower", spec.response.lower),
        ("kind", spec.response.kind),
    ):
        table.insert(0, name, column)
    return table


def imputations(spec: Specification, posterior: Posterior, n: int, seed: int) -> Array:
    """Completed responses on the modelled scale, shape (rows, n)."""
    problem = posterior.problem
    completed = np.empty((len(spec.response), n))
    values = np.repeat(posterior.mean[:, None], n, axis=1)
    values[problem.censored] += posterior.draws[: len(problem.censored), pick_draws(posterior, n)]
    completed[spec.used] = np.clip(values, problem.lower[:, None], problem.upper[:, None])
    if len(missing := _missing_rows(spec)):
        blocks = simulate(posterior, spec.own_sites[missing], n, True, Stream.SIMULATION.of(seed))
        completed[missing] = np.hstack(list(blocks))
    return completed
