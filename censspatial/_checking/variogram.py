"""The empirical variogram of the residuals, averaged over imputations."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from censspatial._inputs import COORDINATES
from censspatial._model.record import Fit
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._prediction.kriging.simulation import pick_draws
from truncell._support import Array, count

_MOST_ROWS = 4000  # With no more, all their pairs can be listed.
_MOST_PAIRS = 300_000  # More would not move a point on the plot.
_IMPUTATIONS = 64  # This takes four from each chain.


def variogram(
    fit: Fit,
    posterior: CensoredPosterior,
    bins: int,
    max_distance: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return the residuals' mean ``(r_i - r_j)**2 / 2`` by distance, and its fitted value."""
    problem, values = fit.problem, fit.named
    if COORDINATES not in problem.inputs:
        raise ValueError("A variogram needs coordinates, and this model has none.")
    points = problem.inputs[COORDINATES]
    spacing, extent = problem.inputs.distances(COORDINATES)
    bins = count(bins, "bins")
    if max_distance is None:
        max_distance = min(extent / 2, np.fmax(2 * fit.effective_range, 10 * spacing))
    rows = np.sort(rng.permutation(len(problem))[:_MOST_ROWS])
    pairs = KDTree(points[rows]).query_pairs(max_distance, output_type="ndarray")
    if not (max_distance > 0 and len(pairs)):
        raise ValueError(f"No two sites are within max_distance = {max_distance:g}.")
    first, second = rows[pairs[rng.permutation(len(pairs))[:_MOST_PAIRS]]].T
    distance = np.linalg.norm(points[first] - points[second], axis=1)
    bin_of_pair = np.minimum((distance / max_distance * bins).astype(int), bins - 1)
    n_pairs = np.bincount(bin_of_pair, minlength=bins)

    def mean_by_bin(pair_values: Array) -> Array:
        return np.bincount(bin_of_pair, pair_values, bins) / np.maximum(n_pairs, 1)

    curves = np.empty((bins, _IMPUTATIONS))
    for k, draw in enumerate(np.sort(pick_draws(posterior, _IMPUTATIONS))):
        residual = posterior.mean - fit.trend
        residual[problem.censored] += posterior.draws[: len(problem.censored), draw]
        curves[:, k] = mean_by_bin((residual[first] - residual[second]) ** 2 / 2)
    covariance = problem.covariance
    lags = covariance.paired_lags(problem.inputs.take(first), problem.inputs.take(second))
    unshared = covariance.field_variance(values) - covariance.pairs(lags, values)[0]
    noise = covariance.noise.variances(problem.inputs, values)
    table = {
        "distance": mean_by_bin(distance),
        "pairs": n_pairs,
        "semivariance": curves.mean(axis=1),
        "mc_se": posterior.error_of_mean(curves),
        "fitted": mean_by_bin(unshared + (noise[first] + noise[second]) / 2),
    }
    return pd.DataFrame(table)[n_pairs > 0].reset_index(drop=True)
