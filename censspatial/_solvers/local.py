"""Regressions of many sites on their neighbours, eight side by side in vector lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.terms import Lags
from censspatial._inputs import Input, Inputs
from censspatial._parameters import Values
from censspatial._solvers.interface import SMALLEST_PIVOT, SingularCovarianceError
from truncell._support import (
    WIDTH,
    Array,
    Lanes,
    inlined,
    kernel,
    load,
    splat,
    sqrt,
    store,
    thread_map,
)

_ABSENT = 1e60  # A padding neighbour is one with so much noise that it gets no weight.
_NEGATIVE_ROUNDING = -1e-8  # of the total: how far below 0 a noiseless site's variance may round
_PAIRS_AT_ONCE = 2**13  # in each lane, so that a batch's arrays stay in cache


class Places(NamedTuple):
    """Distinct inputs, each with the ``share`` of one row's noise that its value carries."""

    inputs: Inputs
    share: Array


class Regressions(NamedTuple):
    """Along the second axis: the value, then its derivative by each of q parameters."""

    weights: Array  # (sites, 1 + q, m)
    variances: Array  # (sites, 1 + q)
    information: Array  # (q, q)


@kernel
def _pair_lags(places: Array, isotropic: bool, lags: Array) -> None:
    """Between the members of each set in ``places`` (groups, size, d, 8), row by row."""
    groups, size, dim = places.shape[:3]
    stride, slot = lags.shape[1] * lags.shape[2], 0
    for group in range(groups):
        for i in range(group * size, (group + 1) * size):
            for j in range(group * size, i):
                squared = splat(0.0)
                for axis in range(dim):
                    lag = load(places, i * dim + axis) - load(places, j * dim + axis)
                    squared += lag * lag
                    if not isotropic:
                        store(lags, axis * stride + slot, lag)
                if isotropic:
                    store(lags, slot, sqrt(squared))
                slot += 1


@inlined
def _inner(a: Array, first: int, b: Array, second: int, length: int) -> Lanes:
    even = odd = splat(0.0)
    for k in range(length):
        even, odd = odd + load(a, first + k) * load(b, second + k), even
    return even + odd


@inlined
def _back_substitute(root: Array, base: int, inverse: Array, m: int, out: Array, at: int) -> None:
    for i in range(m - 1, -1, -1):
        value, row = load(out, at + i) * load(inverse, i), base + i * (i - 1) // 2
        store(out, at + i, value)
        for j in range(i):
            store(out, at + j, load(out, at + j) - value * load(root, row + j))


@kernel
def _regress(
    pairs: Array,
    diagonal: Array,
    pair_derivatives: Array,
    diagonal_derivatives: Array,
    inverse: Array,
    weights: Array,
    variances: Array,
    white: Array,
) -> None:
    """Regress the last member of each set on the others, by a Cholesky in place in ``pairs``.

    ``white`` (groups, q, m, 8) receives the weights' derivatives, whitened.
    """
    groups, n_pairs = pairs.shape[:2]
    q, m = white.shape[1:3]
    for group in range(groups):
        base, last = group * n_pairs, (group + 1) * n_pairs - m
        for j in range(m):
            row_j = base + j * (j - 1) // 2
            pivot = load(diagonal, group * (m + 1) + j) - _inner(pairs, row_j, pairs, row_j, j)
            scale = 1.0 / sqrt(pivot)
            store(inverse, j, scale)
            for i in range(j + 1, m + 1):
                row_i = base + i * (i - 1) // 2
                entry = load(pairs, row_i + j) - _inner(pairs, row_i, pairs, row_j, j)
                store(pairs, row_i + j, entry * scale)
        variance = load(diagonal, group * (m + 1) + m) - _inner(pairs, last, pairs, last, m)
        store(variances, group * (1 + q), variance)
        b = group * (1 + q) * m
        for j in range(m):
            store(weights, b + j, load(pairs, last + j))
        _back_substitute(pairs, base, inverse, m, weights, b)

        for k in range(q):
            # With C b = c: C db = dc - dC b, and the variance changes by dc0 - b'(dc + C db).
            shift, own = k * groups * n_pairs, (k * groups + group) * (m + 1)
            w, db = (group * q + k) * m, b + (1 + k) * m
            for i in range(m):
                weight, row = load(weights, b + i), shift + base + i * (i - 1) // 2
                rest = load(pair_derivatives, shift + last + i)
                rest -= load(diagonal_derivatives, own + i) * weight
                for j in range(i):
                    entry = load(pair_derivatives, row + j)
                    rest -= entry * load(weights, b + j)
                    store(white, w + j, load(white, w + j) - entry * weight)
                store(white, w + i, rest)
            change = load(diagonal_derivatives, own + m) - _inner(white, w, weights, b, m)
            change -= _inner(pair_derivatives, shift + last, weights, b, m)
            store(variances, group * (1 + q) + 1 + k, change)
            for i in range(m):
                rest = load(white, w + i) - _inner(pairs, base + i * (i - 1) // 2, white, w, i)
                store(white, w + i, rest * load(inverse, i))
                store(weights, db + i, rest * load(inverse, i))
            _back_substitute(pairs, base, inverse, m, weights, db)


def _to_lanes(array: Array) -> Array:
    """(sites, ...) as (groups, ..., 8); the last site pads the last group."""
    if spare := -len(array) % WIDTH:
        array = np.concatenate([array, array[[-1] * spare]])
    return np.ascontiguousarray(np.moveaxis(array.reshape(-1, WIDTH, *array.shape[1:]), 1, -1))


def _from_lanes(array: Array, sites: int) -> Array:
    return np.moveaxis(array, -1, 1).reshape(len(array) * WIDTH, *array.shape[1:-1])[:sites]


def set_lags(covariance: Covariance, members: Inputs, near: Array, targets: Inputs) -> Lags:
    """Within each set: the ``near`` members, then its target. Shape (groups, pairs, 8)."""
    size = near.shape[1] + 1

    def measure(name: Input, by_direction: bool) -> Array:
        places = _to_lanes(np.concatenate([members[name][near], targets[name][:, None]], axis=1))
        components = places.shape[2] if by_direction else 1
        lags = np.empty((components, len(places), size * (size - 1) // 2, WIDTH))
        _pair_lags(places, not by_direction, lags)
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
        found.append((sites, neighbours[sites, :m]))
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
    own_noise, their_noise = (noise.variances(each.inputs, values) for each in (targets, members))
    own_change, their_change = (
        noise.derivatives(each.inputs, varied) for each in (targets, members)
    )

    def solve(batch: tuple[Array, Array]) -> Array:
        part, near = batch
        m = near.shape[1]

        def by_member(theirs: Array, own: Array) -> Array:
            shared = theirs[near] * members.share[near], own[part] * targets.share[part]
            return _to_lanes(np.column_stack(shared))

        lags = set_lags(covariance, members.inputs, near, targets.inputs.take(part))
        pairs, derivatives = covariance.pairs(lags, values, varied)
        diagonal = field_variance + by_member(their_noise, own_noise)
        if near.min(initial=0) < 0:
            diagonal[:, :m][_to_lanes(near < 0)] = _ABSENT * total
        by_pair = np.empty((q, *pairs.shape))
        by_diagonal = np.empty((q, *diagonal.shape))
        for k, name in enumerate(varied):
            by_pair[k] = derivatives.get(name, 0.0)
            if name in own_change:
                by_diagonal[k] = by_member(their_change[name], own_change[name])
            else:
                by_diagonal[k] = name in covariance.field_variances

        out = [np.empty((len(pairs), *shape, WIDTH)) for shape in ((1 + q, m), (1 + q,), (q, m))]
        _regress(pairs, diagonal, by_pair, by_diagonal, np.empty((m, WIDTH)), *out)
        found, variance, white = (_from_lanes(each, len(near)) for each in out)
        weights[part, :, :m] = found * (near >= 0)[:, None]
        variances[part] = variance
        least = np.where(targets.share[part] > 0, SMALLEST_PIVOT, _NEGATIVE_ROUNDING) * total
        if not (variance[:, 0] > least).all():
            raise SingularCovarianceError
        if not q:
            return np.zeros((0, 0))
        relative = variance[:, 1:] / variance[:, :1]
        white = white / np.sqrt(variance[:, :1, None])
        return np.tensordot(white, white, axes=([0, 2], [0, 2])) + relative.T @ relative / 2

    information = np.sum(thread_map(solve, batches(neighbours)), axis=0)
    return Regressions(weights, variances, information)


@inlined
def _count(neighbours: Array, site: int) -> int:
    m = neighbours.shape[1]
    while m and neighbours[site, m - 1] < 0:
        m -= 1
    return m


@kernel
def innovation_forms(
    neighbours: Array, weights: Array, variances: Array, means: Array, out: Array
) -> None:
    """Add minus the derivatives of the innovations' sum of squares to ``out`` (q, vectors, 8).

    ``means`` (sites, vectors, 8) holds the columns to evaluate.
    """
    sites, terms, _ = weights.shape
    vectors = means.shape[1]
    for site in range(sites):
        m = _count(neighbours, site)
        for vector in range(vectors):
            scaled = splat(0.0)
            for term in range(terms):
                even = odd = splat(0.0)
                for k in range(m):
                    near = load(means, neighbours[site, k] * vectors + vector)
                    even, odd = odd + near * weights[site, term, k], even
                if term == 0:
                    innovation = load(means, site * vectors + vector) - (even + odd)
                    scaled = innovation * (1.0 / variances[site, 0])
                else:
                    slot = (term - 1) * vectors + vector
                    change = scaled * ((even + odd) * 2.0 + scaled * variances[site, term])
                    store(out, slot, load(out, slot) + change)


@kernel
def accumulate(order: Array, neighbours: Array, weights: Array, field: Array) -> None:
    """Turn innovations ``field`` (sites, draws) into the field that has them."""
    for site in order:
        for k in range(_count(neighbours, site)):
            near, weight = neighbours[site, k], weights[site, 0, k]
            for draw in range(field.shape[1]):
                field[site, draw] += weight * field[near, draw]
