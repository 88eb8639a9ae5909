"""Regressions of many sites on their neighbours, eight side by side in vector lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from censspatial._covariance.interface import SMALLEST_PIVOT, SingularCovarianceError
from censspatial._covariance.kernel import Kernel, Values
from truncell._kernels.lanes import WIDTH, Lanes, inlined, kernel, load, splat, sqrt, store
from truncell._threads import slices, thread_map
from truncell._types import Array

_ABSENT = 1e60  # A padding neighbour is one with so much noise that it gets no weight.


class Regressions(NamedTuple):
    """Along the second axis: the value, then its derivative by each of q parameters."""

    weights: Array  # (sites, 1 + q, m)
    variances: Array  # (sites, 1 + q)
    information: Array  # (q, q)


@kernel
def _pair_lags(places: Array, lags: Array) -> None:
    """Between the members of each set in ``places`` (groups, size, d, 8), row by row."""
    groups, size, dim = places.shape[:3]
    isotropic, stride, slot = len(lags) == 1, lags.shape[1] * lags.shape[2], 0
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


def regress(
    kernel: Kernel,
    values: Values,
    wanted: Sequence[str],
    targets: Array,
    target_shares: Array,
    points: Array,
    shares: Array,
    neighbours: Array,
) -> Regressions:
    """Regress each of ``targets`` on its ``neighbours`` (sites, m) among ``points``.

    A place's ``share`` is the fraction of the nugget in its variance.
    """
    sites, m = neighbours.shape
    q, n_pairs = len(wanted), m * (m + 1) // 2
    weights, variances = np.empty((sites, 1 + q, m)), np.empty((sites, 1 + q))
    sill = values["sigma2"] + values["tau2"]

    def solve(part: slice) -> Array:
        near = neighbours[part]
        places = _to_lanes(np.concatenate([points[near], targets[part, None]], axis=1))
        share = _to_lanes(np.column_stack([shares[near], target_shares[part]]))
        groups = len(places)
        lags = np.empty((kernel.anisotropic_dims or 1, groups, n_pairs, WIDTH))
        _pair_lags(places, lags)
        pairs, derivatives = kernel(lags, values, wanted)
        diagonal = values["sigma2"] + values["tau2"] * share
        if near.min(initial=0) < 0:
            diagonal[:, :m][_to_lanes(near < 0)] = _ABSENT * sill
        by_pair, by_member = np.empty((q, *pairs.shape)), np.empty((q, *share.shape))
        for k, name in enumerate(wanted):
            by_pair[k] = derivatives.get(name, 0.0)
            by_member[k] = share if name == "tau2" else name == "sigma2"
        shapes = (1 + q, m), (1 + q,), (q, m)
        out = [np.empty((groups, *shape, WIDTH)) for shape in shapes]
        _regress(pairs, diagonal, by_pair, by_member, np.empty((m, WIDTH)), *out)
        weights[part], variances[part], white = (_from_lanes(each, len(near)) for each in out)
        variance = variances[part]
        if not (
            variance[:, 0] > np.where(target_shares[part] > 0, SMALLEST_PIVOT, -1e-8) * sill
        ).all():
            raise SingularCovarianceError
        if not q:
            return np.zeros((0, 0))
        relative = variance[:, 1:] / variance[:, :1]
        white = white / np.sqrt(variance[:, :1, None])
        return np.tensordot(white, white, axes=([0, 2], [0, 2])) + relative.T @ relative / 2

    parts = slices(sites, WIDTH * max(2**13 // max(n_pairs, 1), 1))
    return Regressions(weights, variances, np.sum(thread_map(solve, parts), axis=0))


@kernel
def innovation_forms(
    neighbours: Array, weights: Array, variances: Array, means: Array, out: Array
) -> None:
    """Add minus the derivatives of the innovations' sum of squares to ``out`` (q, vectors, 8).

    ``means`` (sites, vectors, 8) holds the columns to evaluate.
    """
    sites, terms, m = weights.shape
    vectors = means.shape[1]
    for site in range(sites):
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
        for k in range(neighbours.shape[1]):
            near, weight = neighbours[site, k], weights[site, 0, k]
            for draw in range(field.shape[1]):
                field[site, draw] += weight * field[near, draw]
