"""Choosing, from candidates, the neighbours that say most about a row."""

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._parameters import Values
from censspatial._solvers.local import Places, batches, set_lags
from truncell._support import WIDTH, Array, kernel, thread_map

# A candidate that removes less than this share of the variance left is left out, which halves the
# cost of a sweep and stays well below Vecchia's own error.
_MOST_LOST = 5e-5
# With fewer places than this, time is no object, and the share falls steeply.
_COSTLY_FROM = 2200


@kernel
def _select(
    pairs: Array, variances: Array, candidates: Array, least_gain: float, root: Array, chosen: Array
) -> None:
    """A pivoted Cholesky of each set, whose pivot maximises ``cov(target, j)**2 / var(j)``.

    ``pairs`` (groups, pairs, 8) is the lower triangle by rows, with the target last. ``variances``
    (sites, c + 1) is used up, and ``root`` (m + 1, c + 1) is room to work in.
    """
    sites, c = candidates.shape
    m = chosen.shape[1]
    with_target = root[m]
    for site in range(sites):
        group, lane, left = site // WIDTH, site % WIDTH, variances[site]
        for j in range(c):
            with_target[j] = pairs[group, c * (c - 1) // 2 + j, lane]
        for step in range(m):
            best, gain = -1, least_gain * left[c]
            for j in range(c):
                if left[j] > 0 and with_target[j] ** 2 > gain * left[j]:
                    best, gain = j, with_target[j] ** 2 / left[j]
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
            scale = left[best] ** -0.5
            loading = with_target[best] * scale
            for j in range(c):
                column[j] *= scale
                left[j] -= column[j] * column[j]
                with_target[j] -= column[j] * loading
            left[best] = 0.0
            left[c] -= gain


def most_informative(
    covariance: Covariance,
    values: Values,
    targets: Places,
    members: Places,
    candidates: Array,
    size: int,
) -> Array:
    """For each target, up to ``size`` of its ``candidates`` (sites, c) among ``members``; -1
    pads."""
    candidates = np.sort(candidates, axis=1)
    candidates[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = -1
    candidates = -np.sort(-candidates, axis=1).astype(np.int32)
    own, theirs = (
        covariance.field_variance(values) + covariance.noise.variances(inputs, values) * share
        for inputs, share in (targets, members)
    )
    least_gain = _MOST_LOST * min(len(members.share) / _COSTLY_FROM, 1) ** 4
    chosen = np.full((len(candidates), size), -1, np.int32)

    def select(batch: tuple[Array, Array]) -> None:
        part, near = batch
        lags = set_lags(covariance, members.inputs, near, targets.inputs.take(part))
        variances = np.column_stack([theirs[near] * (near >= 0), own[part]])
        room = np.empty((size + 1, near.shape[1] + 1))
        found = chosen[part]
        _select(covariance.pairs(lags, values)[0], variances, near, least_gain, room, found)
        chosen[part] = found

    thread_map(select, batches(candidates))
    return np.ascontiguousarray(chosen[:, : max((chosen >= 0).sum(axis=1).max(), 1)])
