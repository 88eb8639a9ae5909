"""Regressions of many sites on their neighbours, a batch at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.terms import Lags
from censspatial._inputs import Input, Inputs
from censspatial._parameters import Values
from censspatial._solvers.interface import SMALLEST_PIVOT, SingularCovarianceError
from censspatial._solvers.local_kernels import differentiate_sets, pair_lags, regress_sets
from truncell._support import WIDTH, Array, empty_lanes, thread_map

_ABSENT = 1e60  # A padding neighbour is one with so much noise that it gets no weight.
_NEGATIVE_ROUNDING = -1e-8  # of the total: how far below 0 a noiseless site's variance may round
_PAIRS_AT_ONCE = 2**15  # in each lane; with fewer, the threads mostly wait for Python's lock


class Places(NamedTuple):
    """Distinct inputs, each with the ``share`` of one row's noise that its value carries."""

    inputs: Inputs
    share: Array


class Regressions(NamedTuple):
    """Along the second axis: the value, then its derivative by each of q parameters."""

    weights: Array  # (sites, 1 + q, m)
    variances: Array  # (sites, 1 + q)
    information: Array  # (q, q)


def set_lags(covariance: Covariance, members: Inputs, near: Array, targets: Inputs) -> Lags:
    """Within each set: the ``near`` members, then its target. Shape (groups, pairs, 8)."""
    size = near.shape[1] + 1

    def measure(name: Input, by_direction: bool) -> Array:
        theirs, own = (np.ascontiguousarray(each[name], float) for each in (members, targets))
        components = own.shape[1] if by_direction else 1
        lags = empty_lanes(components, -(-len(near) // WIDTH), size * (size - 1) // 2)
        pair_lags(theirs, near, own, not by_direction, empty_lanes(size, own.shape[1]), lags)
        return lags if by_direction else lags[0]

    return covariance.lags(measure)


def batches(neighbours: Array) -> list[tuple[Array, Array]]:
    """Sites with like numbers of neighbours, and their ``neighbours`` without needless padding."""
    counts = (neighbours >= 0).sum(axis=1)
    longest_first = np.argsort(-counts, kind="stable")
    found, start = [], 0
    while start < len(counts):
        m = max(counts[longest_first[start]], 1)
        stop = start + WIDTH * max(_PAIRS_AT_ONCE // (m * (m + 1) // 2), 1)
        sites = longest_first[start:stop]
        found.append((sites, np.ascontiguousarray(neighbours[sites, :m], np.int32)))
        start = stop
    return found


def regress(
    covariance: Covariance,
    values: Values,
    varied: Sequence[str],
    targets: Places,
    members: Places,
    neighbours: Array,
) -> Regressions:
    """Regress each of ``targets`` on its ``neighbours`` (sites, m) among ``members``.

    With the neighbours' covariance ``C``, and ``c`` between them and the target, the weights are
    ``b = C^-1 c`` and the variance ``v = c_0 - c' b``. The information is the sum over targets of
    ``b_j' C b_k / v + v_j v_k / (2 v^2)`` (Guinness 2021, Statistics and Computing 31, 25).
    """
    q = len(varied)
    weights = np.zeros((len(neighbours), 1 + q, neighbours.shape[1]))
    variances = np.empty((len(neighbours), 1 + q))
    noise, field_variance = covariance.noise, covariance.field_variance(values)
    total = field_variance + max(values[name] for name in noise.names)
    theirs, own = (_diagonals(covariance, values, varied, each) for each in (members, targets))

    def solve(batch: tuple[Array, Array]) -> Array:
        part, near = batch
        lags = set_lags(covariance, members.inputs, near, targets.inputs.take(part))
        pairs, derivatives = covariance.pairs(lags, values, varied)
        groups, size = len(pairs), near.shape[1] + 1
        factor = empty_lanes(*pairs.shape[:2]), *empty_lanes(2, groups, size)
        regress_sets(*batch, pairs, theirs[0], own[0], _ABSENT * total, *factor, weights, variances)
        white, room = empty_lanes(q, groups, size), empty_lanes(size)
        for term, name in enumerate(varied, 1):
            changes = derivatives.get(name, pairs[:0]), theirs[term], own[term]
            differentiate_sets(
                *batch, *changes, *factor, term, room, white[term - 1], weights, variances
            )
        white[:, -1, :, len(part) - WIDTH * (groups - 1) :] = 0.0  # the spare lanes
        rows = white.reshape(q, groups * size * WIDTH)
        with np.errstate(all="ignore"):  # A singular set is refused below.
            return rows @ rows.T

    information = np.sum(thread_map(solve, batches(neighbours)), axis=0)
    least = np.where(targets.share > 0, SMALLEST_PIVOT, _NEGATIVE_ROUNDING) * total
    if not (variances[:, 0] > least).all():
        raise SingularCovarianceError
    return Regressions(weights, variances, information)


def _diagonals(
    covariance: Covariance, values: Values, varied: Sequence[str], places: Places
) -> Array:
    """Each place's variance, then its derivatives; shape (1 + q, places)."""
    noise = covariance.noise
    changes = noise.derivatives(places.inputs, varied)
    found = np.empty((1 + len(varied), len(places.share)))
    found[0] = (
        covariance.field_variance(values) + noise.variances(places.inputs, values) * places.share
    )
    for term, name in enumerate(varied, 1):
        found[term] = (
            changes[name] * places.share if name in changes else name in covariance.field_variances
        )
    return found
