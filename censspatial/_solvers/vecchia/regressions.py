"""Regressions of many sites on their neighbours, a batch at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.terms import Lags
from censspatial._inputs import Input, Inputs
from censspatial._parameters import Values
from censspatial._solvers.interface import SMALLEST_PIVOT, SingularCovarianceError
from censspatial._solvers.vecchia.kernels import differentiate_sets, pair_lags, regress_sets
from truncell._support import WIDTH, Array, empty_lanes, thread_map

_PADDING_NOISE = 1e60  # A padding neighbour has so much noise that it gets no weight.
_NEGATIVE_ROUNDING = -1e-8  # of the total: how far below 0 a noiseless site's variance may round
_PAIRS_AT_ONCE = 2**15  # in each lane; with fewer, the threads mostly wait for Python's lock


class Places(NamedTuple):
    """Distinct inputs, each with the share of one row's noise variance that its value carries."""

    inputs: Inputs
    noise_share: Array


class Regressions(NamedTuple):
    """Sites' regressions on their neighbours. Along the second axis of ``weights`` and of the
    residual ``variances`` comes the value, and then its derivative by each of q parameters."""

    weights: Array  # (sites, 1 + q, m)
    variances: Array  # (sites, 1 + q)
    information: Array  # (q, q)


def set_lags(covariance: Covariance, members: Inputs, neighbours: Array, targets: Inputs) -> Lags:
    """Return the lags (groups, pairs, 8) within each set of a target and its ``neighbours``."""
    groups, size = -(-len(neighbours) // WIDTH), neighbours.shape[1] + 1

    def measure(name: Input, by_direction: bool) -> Array:
        """Return one input's lags within each set: by component, or else as distances."""
        points = [np.ascontiguousarray(rows[name], float) for rows in (members, targets)]
        dim = targets[name].shape[1]
        lags = empty_lanes(dim if by_direction else 1, groups, size * (size - 1) // 2)
        pair_lags(*points, neighbours, not by_direction, empty_lanes(size, dim), lags)
        return lags if by_direction else lags[0]

    return covariance.lags(measure)


def batches(neighbours: Array) -> list[tuple[Array, Array]]:
    """Return batches of sites with like numbers of neighbours: the sites, and their ``neighbours``
    without needless padding."""
    counts = (neighbours >= 0).sum(axis=1)
    longest_first = np.argsort(-counts, kind="stable")
    batched, start = [], 0
    while start < len(counts):
        m = max(counts[longest_first[start]], 1)
        stop = start + WIDTH * max(_PAIRS_AT_ONCE // (m * (m + 1) // 2), 1)
        sites = longest_first[start:stop]
        batched.append((sites, np.ascontiguousarray(neighbours[sites, :m], np.int32)))
        start = stop
    return batched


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
    total = covariance.field_variance(values) + max(values[name] for name in covariance.noise.names)
    of_members = place_variances(covariance, values, members, varied)
    of_targets = place_variances(covariance, values, targets, varied)
    diagonal, *diagonal_derivatives = zip(of_members, of_targets, strict=True)

    def solve(batch: tuple[Array, Array]) -> Array:
        """Fill in a batch's weights and variances, and return its part of the information."""
        sites, near = batch
        lags = set_lags(covariance, members.inputs, near, targets.inputs.take(sites))
        pairs, derivatives = covariance.pairs(lags, values, varied)
        groups, size = len(pairs), near.shape[1] + 1
        factor = empty_lanes(*pairs.shape[:2]), *empty_lanes(2, groups, size)
        regress_sets(*batch, pairs, *diagonal, _PADDING_NOISE * total, *factor, weights, variances)
        roots, work = empty_lanes(q, groups, size), empty_lanes(size)
        for j, name in enumerate(varied):
            changes = derivatives.get(name, pairs[:0]), *diagonal_derivatives[j]
            differentiate_sets(*batch, *changes, *factor, 1 + j, work, roots[j], weights, variances)
        roots[:, -1, :, len(sites) - WIDTH * (groups - 1) :] = 0.0  # These lanes are spare.
        rows = roots.reshape(q, groups * size * WIDTH)
        with np.errstate(all="ignore"):  # A singular set is refused below.
            return rows @ rows.T

    information = np.sum(thread_map(solve, batches(neighbours)), axis=0)
    least = np.where(targets.noise_share > 0, SMALLEST_PIVOT, _NEGATIVE_ROUNDING) * total
    if not (variances[:, 0] > least).all():
        raise SingularCovarianceError
    return Regressions(weights, variances, information)


def place_variances(
    covariance: Covariance, values: Values, places: Places, varied: Sequence[str] = ()
) -> Array:
    """Return each place's variance, and then its derivatives; shape (1 + q, places)."""
    noise, (inputs, share) = covariance.noise, places
    derivatives = noise.derivatives(inputs, varied)
    result = np.empty((1 + len(varied), len(share)))
    result[0] = covariance.field_variance(values) + noise.variances(inputs, values) * share
    for j, name in enumerate(varied, 1):
        result[j] = derivatives.get(name, 0.0) * share + (name in covariance.field_variances)
    return result
