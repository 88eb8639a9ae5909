"""Condensing many draws into a few points, so that a map has few components to sum.

The points match each value's own distribution and the values' covariance. So they differ from the
draws only in joint moments of the third order and above, which hardly reach a prediction.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from censspatial._solvers.chains import CHAINS
from truncell._support import WIDTH, Array

_MOST_REDUCTION = 4  # The points are at least a quarter as many as the draws asked for.
_POINTS_PER_VALUE = 4  # With fewer, the covariance and the distributions cannot both be matched.
_ROUNDS = 8  # The covariance is then within the draws' own error.


class Deviations(NamedTuple):
    """Draws of the censored values, less their mean. Each is a column (n_c + s + k,), which goes on
    with the changes that it implies in the solver's s summaries and the trend's k coefficients."""

    draws: Array  # chain after chain
    components: Array  # the draws; or after a longer run, fewer points that stand for it all
    chain_means: Array
    root: Array  # The covariance of a column is root @ root.T * root_weight.
    root_weight: float


def summarise_deviations(centred: Array, oversampling: int, implied: Array) -> Deviations:
    """Keep one in ``oversampling`` of the ``centred`` draws (m, n_c), and the moments of them all.

    ``implied`` (s + k, n_c) maps a draw to the rest of its column.
    """

    def extended(deviations: Array) -> Array:
        """Return ``deviations`` (n_c, m) with the changes that they imply beneath."""
        return np.vstack([deviations, implied @ deviations])

    by_chain = centred.reshape(CHAINS, len(centred) // CHAINS, centred.shape[1])
    chain_means = extended(by_chain.mean(axis=1).T)
    kept = np.ascontiguousarray(extended(centred[::oversampling].T))
    if oversampling == 1:
        return Deviations(kept, kept, chain_means, kept, 1 / len(centred))
    components = extended(condensed(by_chain, kept.shape[1]))
    return Deviations(kept, components, chain_means, extended(_covariance_root(centred)), 1.0)


def _covariance_root(centred: Array) -> Array:
    """Return the Cholesky factor of the covariance of ``centred`` draws (m, p). It has a ridge,
    since an interval narrower than rounding leaves a value no variance."""
    cov = centred.T @ centred / len(centred)
    return np.linalg.cholesky(cov + np.diag(1e-12 * cov.diagonal() + 1e-300))


def condensed(by_chain: Array, n_asked: int) -> Array:
    """Return points (p, n), chain after chain, for centred draws ``by_chain`` (chains, steps, p).

    Two matchings alternate, as in Iman and Conover (1982, Communications in Statistics B 11, 311).
    One gives the points the draws' covariance, and each chain's share of them that chain's mean.
    The other replaces each value by the mean of the draws of its rank, which is within its limits.
    """
    chains, steps, p = by_chain.shape
    least = max(n_asked // _MOST_REDUCTION, _POINTS_PER_VALUE * p) / chains
    per_chain = next(k for k in range(WIDTH, steps + 1, WIDTH) if k >= least and steps % k == 0)
    ordered = np.sort(by_chain.reshape(-1, p).T, axis=1)
    strata = ordered.reshape(p, chains * per_chain, -1).mean(axis=2)
    means = by_chain.mean(axis=1, keepdims=True)
    root = _covariance_root((by_chain - means).reshape(-1, p))

    points = by_chain[:, :: steps // per_chain].copy()
    for _ in range(_ROUNDS):
        within = (points - points.mean(axis=1, keepdims=True)).reshape(-1, p)
        white = linalg.solve_triangular(_covariance_root(within), within.T, lower=True)
        matched = root @ white + np.repeat(means[:, 0].T, per_chain, axis=1)
        np.put_along_axis(matched, matched.argsort(axis=1), strata, axis=1)
        points = matched.T.reshape(points.shape)
    return matched
