"""A few points that stand for many draws, so that a map has few components to sum.

They have each value's own distribution and the values' covariance. So they differ from the draws
only in joint moments of the third order and above, which hardly reach a prediction.
"""

import numpy as np
from scipy import linalg

from truncell._support import WIDTH, Array

_FEWER = 4  # times than were asked for, at most
_POINTS_PER_VALUE = 4  # With fewer, the covariance and the distributions cannot both be matched.
_ROUNDS = 8  # The covariance is then within the draws' own error.


def covariance_root(centred: Array) -> Array:
    """By Cholesky. An interval narrower than rounding leaves a row no variance, hence the ridge."""
    cov = centred.T @ centred / len(centred)
    return np.linalg.cholesky(cov + np.diag(1e-12 * cov.diagonal() + 1e-300))


def condensed(by_chain: Array, asked: int) -> Array:
    """Points (p, n) for the centred draws ``by_chain`` (chains, steps, p), chain after chain.

    Two matchings alternate, as in Iman and Conover (1982, Communications in Statistics B 11, 311).
    One gives the points the draws' covariance, and each chain's share of them that chain's mean.
    The other replaces each value by the mean of the draws of its rank, which is within its limits.
    """
    chains, steps, p = by_chain.shape
    least = max(asked // _FEWER, _POINTS_PER_VALUE * p) / chains
    each = next(k for k in range(WIDTH, steps + 1, WIDTH) if k >= least and steps % k == 0)
    ordered = np.sort(by_chain.reshape(-1, p).T, axis=1)
    strata = ordered.reshape(p, chains * each, -1).mean(axis=2)
    means = by_chain.mean(axis=1, keepdims=True)
    root = covariance_root((by_chain - means).reshape(-1, p))

    points = by_chain[:, :: steps // each].copy()
    for _ in range(_ROUNDS):
        within = (points - points.mean(axis=1, keepdims=True)).reshape(-1, p)
        white = linalg.solve_triangular(covariance_root(within), within.T, lower=True)
        matched = root @ white + np.repeat(means[:, 0].T, each, axis=1)
        np.put_along_axis(matched, matched.argsort(axis=1), strata, axis=1)
        points = matched.T.reshape(points.shape)
    return matched
