"""Choosing, from candidates, the neighbours that say most about a row."""

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._parameters import Values
from censspatial._solvers.vecchia.regressions import Places, batches, place_variances, set_lags
from truncell._support import WIDTH, Array, kernel, thread_map

# A candidate that removes less than this share of the variance left is left out, which halves the
# cost of a sweep and stays well below Vecchia's own error.
_LEAST_GAIN = 5e-5
_COSTLY_FROM = 2200  # With fewer places, time is no object, and that share falls steeply.


@kernel
def _select(
    pairs: Array, variances: Array, candidates: Array, least_gain: float, root: Array, chosen: Array
) -> None:
    """Fill ``chosen`` (sites, m) from ``candidates`` (sites, c), by pivoted Cholesky of each set.

    Each pivot maximises the conditional ``cov(target, j)**2 / var(j)``, while that is above the
    share ``least_gain`` of the target's remaining variance. ``pairs`` (groups, pairs, 8) is the
    lower triangle by rows, with the target last. ``variances`` (sites, c + 1) is overwritten, and
    ``root`` (m + 1, c + 1) is scratch space.
    """
    sites, c = candidates.shape
    m = chosen.shape[1]
    cross = root[m]
    for site in range(sites):
        group, lane, remaining = site // WIDTH, site % WIDTH, variances[site]
        for j in range(c):
            cross[j] = pairs[group, c * (c - 1) // 2 + j, lane]
        for step in range(m):
            best, gain = -1, least_gain * remaining[c]
            for j in range(c):
                if remaining[j] > 0 and cross[j] ** 2 > gain * remaining[j]:
                    best, gain = j, cross[j] ** 2 / remaining[j]
            if best < 0:
                break
            chosen[site, step] = candidates[site, best]
            column = root[step]
            for j in range(c):
                high, low = max(j, best), min(j, best)
                column[j] = pairs[group, high * (high - 1) // 2 + low, lane]
            for earlier in range(step):
                weight = root[earlier, best]
                for j in range(c):
                    column[j] -= weight * root[earlier, j]
            scale = remaining[best] ** -0.5
            loading = cross[best] * scale
            for j in range(c):
                column[j] *= scale
                remaining[j] -= column[j] * column[j]
                cross[j] -= column[j] * loading
            remaining[best] = 0.0
            remaining[c] -= gain


def most_informative(
    covariance: Covariance,
    values: Values,
    targets: Places,
    members: Places,
    candidates: Array,
    size: int,
) -> Array:
    """Return for each target up to ``size`` of its ``candidates`` (sites, c) among ``members``,
    chosen greedily to reduce its conditional variance, and padded with -1."""
    candidates = np.sort(candidates, axis=1)
    candidates[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = -1
    candidates = -np.sort(-candidates, axis=1).astype(np.int32)
    [target_variances] = place_variances(covariance, values, targets)
    [member_variances] = place_variances(covariance, values, members)
    least_gain = _LEAST_GAIN * min(len(members.noise_share) / _COSTLY_FROM, 1) ** 4
    chosen = np.full((len(candidates), size), -1, np.int32)

    def select(batch: tuple[Array, Array]) -> None:
        """Fill in the rows of ``chosen`` for one batch of sites."""
        sites, near = batch
        lags = set_lags(covariance, members.inputs, near, targets.inputs.take(sites))
        variances = np.column_stack([member_variances[near] * (near >= 0), target_variances[sites]])
        work = np.empty((size + 1, near.shape[1] + 1))
        picked = chosen[sites]
        _select(covariance.pairs(lags, values)[0], variances, near, least_gain, work, picked)
        chosen[sites] = picked

    thread_map(select, batches(candidates))
    return np.ascontiguousarray(chosen[:, : max((chosen >= 0).sum(axis=1).max(), 1)])
