"""The compiled loops of Vecchia's regressions, eight sites side by side in vector lanes.

A *set* is a site's ``m`` neighbours, then the site. Its pairs are the lower triangle, row by row.
A neighbour of -1 is padding, and the last site of a batch fills the spare lanes.
"""

import math

from truncell._support import WIDTH, Array, Lanes, inlined, kernel, load, splat, sqrt, store

_TERMS_AT_ONCE = 4  # a plain model's weights and their three derivatives


@kernel
def pair_lags(
    members: Array, near: Array, targets: Array, isotropic: bool, places: Array, lags: Array
) -> None:
    """Fill ``lags`` (components, groups, pairs, 8). ``places`` (m + 1, d, 8) is room to work in."""
    size, dim = places.shape[:2]
    stride, slot = lags.shape[1] * lags.shape[2], 0
    for group in range(lags.shape[1]):
        for lane in range(WIDTH):
            site = min(group * WIDTH + lane, len(near) - 1)
            for axis in range(dim):
                for i in range(size - 1):
                    places[i, axis, lane] = members[near[site, i], axis]
                places[size - 1, axis, lane] = targets[site, axis]
        for i in range(size):
            for j in range(i):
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
def _gather(
    sites: Array, near: Array, group: int, theirs: Array, own: Array, absent: float, out: Array
) -> None:
    """A value for each member of a group's sets, into ``out`` (m + 1, 8)."""
    m = near.shape[1]
    for lane in range(WIDTH):
        site = min(group * WIDTH + lane, len(near) - 1)
        for i in range(m):
            out[i, lane] = theirs[near[site, i]] if near[site, i] >= 0 else absent
        out[m, lane] = own[sites[site]]


@inlined
def _scatter(
    sites: Array, near: Array, group: int, found: Array, term: int, weights: Array, variances: Array
) -> None:
    """From ``found`` (m + 1, 8), which holds the weights and then the variance."""
    m = near.shape[1]
    for lane in range(min(WIDTH, len(near) - group * WIDTH)):
        site = group * WIDTH + lane
        for i in range(m):
            weights[sites[site], term, i] = found[i, lane] if near[site, i] >= 0 else 0.0
        variances[sites[site], term] = found[m, lane]


@inlined
def _back_substitute(root: Array, base: int, inverse: Array, at: int, m: int, out: Array) -> None:
    for i in range(m - 1, -1, -1):
        value, row = load(out, i) * load(inverse, at + i), base + i * (i - 1) // 2
        store(out, i, value)
        for j in range(i):
            store(out, j, load(out, j) - value * load(root, row + j))


@kernel
def regress_sets(
    sites: Array,
    near: Array,
    pairs: Array,
    their_variances: Array,
    own_variances: Array,
    absent: float,
    root: Array,
    inverse: Array,
    solved: Array,
    weights: Array,
    variances: Array,
) -> None:
    """Regress each site on its neighbours, by Cholesky, into ``weights`` and ``variances``.

    ``root``, shaped as ``pairs``, receives the factor without its diagonal. ``inverse`` and
    ``solved`` (groups, m + 1, 8) receive that diagonal's inverse, and the results in lanes.
    """
    groups, n_pairs = pairs.shape[:2]
    m = near.shape[1]
    for group in range(groups):
        base, at, found = group * n_pairs, group * (m + 1), solved[group]
        last = base + n_pairs - m
        _gather(sites, near, group, their_variances, own_variances, absent, found)
        for j in range(m):
            row_j = base + j * (j - 1) // 2
            scale = 1.0 / sqrt(load(found, j) - _inner(root, row_j, root, row_j, j))
            store(inverse, at + j, scale)
            for i in range(j + 1, m + 1):
                row_i = base + i * (i - 1) // 2
                entry = load(pairs, row_i + j) - _inner(root, row_i, root, row_j, j)
                store(root, row_i + j, entry * scale)
            store(found, j, load(root, last + j))
        store(found, m, load(found, m) - _inner(root, last, root, last, m))
        _back_substitute(root, base, inverse, at, m, found)
        _scatter(sites, near, group, found, 0, weights, variances)


@kernel
def differentiate_sets(
    sites: Array,
    near: Array,
    pairs: Array,
    their_variances: Array,
    own_variances: Array,
    root: Array,
    inverse: Array,
    solved: Array,
    term: int,
    found: Array,
    white: Array,
    weights: Array,
    variances: Array,
) -> None:
    """The derivatives of `regress_sets`, from those of its inputs. Empty ``pairs`` stand for 0.

    With ``C b = c``: ``C db = dc - dC b``, and the variance changes by ``dc0 - b'(dc + C db)``.
    ``white`` (groups, m + 1, 8) receives a root of the information. ``found`` is room to work in.
    """
    groups, n_pairs = root.shape[:2]
    m = near.shape[1]
    for group in range(groups):
        base, at = group * n_pairs, group * (m + 1)
        last = base + n_pairs - m
        _gather(sites, near, group, their_variances, own_variances, 0.0, found)
        change = load(found, m)
        for i in range(m):
            weight = load(solved, at + i)
            rest = 0.0 - load(found, i) * weight
            if len(pairs):
                row = base + i * (i - 1) // 2
                rest += load(pairs, last + i)
                change -= load(pairs, last + i) * weight
                for j in range(i):
                    entry = load(pairs, row + j)
                    rest -= entry * load(solved, at + j)
                    store(found, j, load(found, j) - entry * weight)
            store(found, i, rest)
        change -= _inner(found, 0, solved, at, m)
        store(found, m, change)

        scale = 1.0 / sqrt(load(solved, at + m))
        for i in range(m):
            rest = load(found, i) - _inner(root, base + i * (i - 1) // 2, found, 0, i)
            store(found, i, rest * load(inverse, at + i))
            store(white, at + i, load(found, i) * scale)
        store(white, at + m, change * scale * scale * math.sqrt(0.5))
        _back_substitute(root, base, inverse, at, m, found)
        _scatter(sites, near, group, found, term, weights, variances)


@inlined
def _count(neighbours: Array, site: int) -> int:
    m = neighbours.shape[1]
    while m and neighbours[site, m - 1] < 0:
        m -= 1
    return m


@kernel
def innovation_forms(
    neighbours: Array, weights: Array, variances: Array, means: Array, sums: Array, out: Array
) -> None:
    """Add minus the derivatives of the innovations' sum of squares to ``out`` (q, vectors, 8).

    ``means`` (sites, vectors, 8) holds the columns to evaluate. ``sums`` (q + 4, 8) is room to work
    in.
    """
    sites, terms, _ = weights.shape
    vectors, top = means.shape[1], terms - 1
    for site in range(sites):
        m = _count(neighbours, site)
        for vector in range(vectors):
            for first in range(0, terms, _TERMS_AT_ONCE):
                second, third, fourth = (
                    min(first + 1, top),
                    min(first + 2, top),
                    min(first + 3, top),
                )
                a = b = c = d = splat(0.0)
                for k in range(m):
                    near = load(means, neighbours[site, k] * vectors + vector)
                    a += near * weights[site, first, k]
                    b += near * weights[site, second, k]
                    c += near * weights[site, third, k]
                    d += near * weights[site, fourth, k]
                store(sums, first, a)
                store(sums, first + 1, b)
                store(sums, first + 2, c)
                store(sums, first + 3, d)
            innovation = load(means, site * vectors + vector) - load(sums, 0)
            scaled = innovation * (1.0 / variances[site, 0])
            for term in range(1, terms):
                slot = (term - 1) * vectors + vector
                change = scaled * (load(sums, term) * 2.0 + scaled * variances[site, term])
                store(out, slot, load(out, slot) + change)


@kernel
def accumulate(order: Array, neighbours: Array, weights: Array, field: Array) -> None:
    """Turn innovations ``field`` (sites, draws) into the field that has them."""
    for site in order:
        for k in range(_count(neighbours, site)):
            near, weight = neighbours[site, k], weights[site, 0, k]
            for draw in range(field.shape[1]):
                field[site, draw] += weight * field[near, draw]
