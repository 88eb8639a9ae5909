"""The empirical variogram of the residuals, averaged over imputations."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from censspatial._fitting.driver import Fit
from censspatial._prediction.posterior import Posterior
from censspatial._prediction.simulation import pick_draws
from censspatial._results.remarks import effective_range
from truncell._checks import count

_MOST_ROWS = 4000
_MOST_PAIRS = 300_000
_IMPUTATIONS = 64


def variogram(
    fit: Fit, posterior: Posterior, bins: int, max_distance: float | None, rng: np.random.Generator
) -> pd.DataFrame:
    problem, values, (spacing, extent) = fit.problem, fit.named, fit.problem.distances
    bins = count(bins, "bins")
    if max_distance is None:
        max_distance = min(extent / 2, max(2 * effective_range(fit), 10 * spacing))
    rows = np.sort(rng.permutation(len(problem))[:_MOST_ROWS])
    pairs = KDTree(problem.points[rows]).query_pairs(max_distance, output_type="ndarray")
    if not (max_distance > 0 and len(pairs)):
        raise ValueError(f"No two sites are within max_distance = {max_distance:g}.")
    first, second = rows[pairs[rng.permutation(len(pairs))[:_MOST_PAIRS]]].T
    differences = problem.points[first] - problem.points[second]
    distance = np.linalg.norm(differences, axis=1)
    which = np.minimum((distance / max_distance * bins).astype(int), bins - 1)
    number = np.bincount(which, minlength=bins)

    def by_bin(pair_values: np.ndarray) -> np.ndarray:
        return np.bincount(which, pair_values, bins) / np.maximum(number, 1)

    curves = np.empty((bins, _IMPUTATIONS))
    for k, draw in enumerate(np.sort(pick_draws(posterior, _IMPUTATIONS))):
        residual = posterior.mean - problem.exog @ fit.beta
        residual[problem.censored] += posterior.draws[: len(problem.censored), draw]
        curves[:, k] = by_bin((residual[first] - residual[second]) ** 2 / 2)
    covariance = problem.kernel(problem.kernel.lags(differences), values)[0]
    table = {
        "distance": by_bin(distance),
        "pairs": number,
        "semivariance": curves.mean(axis=1),
        "mc_se": posterior.error_of_mean(curves),
        "fitted": values["sigma2"] + values["tau2"] - by_bin(covariance),
    }
    return pd.DataFrame(table)[number > 0].reset_index(drop=True)
