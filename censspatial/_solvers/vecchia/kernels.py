"""The compiled loops of Vecchia's regressions, eight sites side by side in vector lanes.

A *set* is a site's ``m`` neighbours, then the site. Its pairs are the lower triangle, row by row.
``sites`` numbers a batch's sites, and ``near`` (sites, m) holds their neighbours. A neighbour of -1
is padding, and the last site of a batch fills the spare lanes. A *group* is eight sets.
"""

import math

from truncell._support import WIDTH, Array, Lanes, inlined, kernel, load, splat, sqrt, store

_SLOTS_AT_ONCE = 4  # These cover a plain model's weights and their three derivatives.


@kernel
def pair_lags(
    members: Array, targets: Array, near: Array, isotropic: bool, places: Array, lags: Array
) -> None:
    """Fill ``lags`` (components, groups, pairs, 8) with the differences between the points of each
    set, or if ``isotropic`` their lengths. ``places`` (m + 1, d, 8) is scratch space."""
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
def _dot(a: Array, first: int, b: Array, second: int, length: int) -> Lanes:
    """Return the inner product of ``length`` vectors, from ``a[first]`` and ``b[second]`` on."""
    even = odd = splat(0.0)
    for k in range(length):
        even, odd = odd + load(a, first + k) * load(b, second + k), even
    return even + odd


@inlined
def _gather(
    sites: Array, near: Array, group: int, members: Array, targets: Array, pad: float, out: Array
) -> None:
    """Fill ``out`` (m + 1, 8) with the values of a group's neighbours (or ``pad``), then sites."""
    m = near.shape[1]
    for lane in range(WIDTH):
        site = min(group * WIDTH + lane, len(near) - 1)
        for i in range(m):
            out[i, lane] = members[near[site, i]] if near[site, i] >= 0 else pad
        out[m, lane] = targets[sites[site]]


@inlined
def _scatter(
    sites: Array, near: Array, group: int, work: Array, slot: int, weights: Array, variances: Array
) -> None:
    """Copy a group's m weights and variance from ``work`` (m + 1, 8) to the results' ``slot``."""
    m = near.shape[1]
    for lane in range(min(WIDTH, len(near) - group * WIDTH)):
        site = group * WIDTH + lane
        for i in range(m):
            weights[sites[site], slot, i] = work[i, lane] if near[site, i] >= 0 else 0.0
        variances[sites[site], slot] = work[m, lane]


@inlined
def _back_substitute(root: Array, base: int, inverse: Array, at: int, m: int, out: Array) -> None:
    """Overwrite ``out`` with the solution of ``L' x = out``. The strict lower triangle of L (m, m)
    starts at ``root[base]``, and the reciprocals of its diagonal at ``inverse[at]``."""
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
    member_variances: Array,
    target_variances: Array,
    padding_variance: float,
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
        base, at, work = group * n_pairs, group * (m + 1), solved[group]
        last = base + n_pairs - m
        _gather(sites, near, group, member_variances, target_variances, padding_variance, work)
        for j in range(m):
            row_j = base + j * (j - 1) // 2
            scale = 1.0 / sqrt(load(work, j) - _dot(root, row_j, root, row_j, j))
            store(inverse, at + j, scale)
            for i in range(j + 1, m + 1):
                row_i = base + i * (i - 1) // 2
                entry = load(pairs, row_i + j) - _dot(root, row_i, root, row_j, j)
                store(root, row_i + j, entry * scale)
            store(work, j, load(root, last + j))
        store(work, m, load(work, m) - _dot(root, last, root, last, m))
        _back_substitute(root, base, inverse, at, m, work)
        _scatter(sites, near, group, work, 0, weights, variances)


@kernel
def differentiate_sets(
    sites: Array,
    near: Array,
    pairs: Array,
    member_variances: Array,
    target_variances: Array,
    root: Array,
    inverse: Array,
    solved: Array,
    slot: int,
    work: Array,
    information_root: Array,
    weights: Array,
    variances: Array,
) -> None:
    """Differentiate the results of `regress_sets` by one parameter, into their ``slot``.

    ``pairs`` and the variances are derivatives here, and empty ``pairs`` stand for 0. With
    ``C b = c``: ``C db = dc - dC b``, and the variance changes by ``dc0 - b'(dc + C db)``.
    ``information_root`` (groups, m + 1, 8) receives a root of the Fisher information, and ``work``
    (m + 1, 8) is scratch space.
    """
    groups, n_pairs = root.shape[:2]
    m = near.shape[1]
    for group in range(groups):
        base, at = group * n_pairs, group * (m + 1)
        last = base + n_pairs - m
        _gather(sites, near, group, member_variances, target_variances, 0.0, work)
        change = load(work, m)
        for i in range(m):
            weight = load(solved, at + i)
            rest = 0.0 - load(work, i) * weight
            if len(pairs):
                row = base + i * (i - 1) // 2
                rest += load(pairs, last + i)
                change -= load(pairs, last + i) * weight
                for j in range(i):
                    entry = load(pairs, row + j)
                    rest -= entry * load(solved, at + j)
                    store(work, j, load(work, j) - entry * weight)
            store(work, i, rest)
        change -= _dot(work, 0, solved, at, m)
        store(work, m, change)

        scale = 1.0 / sqrt(load(solved, at + m))
        for i in range(m):
            rest = load(work, i) - _dot(root, base + i * (i - 1) // 2, work, 0, i)
            store(work, i, rest * load(inverse, at + i))
            store(information_root, at + i, load(work, i) * scale)
        store(information_root, at + m, change * scale * scale * math.sqrt(0.5))
        _back_substitute(root, base, inverse, at, m, work)
        _scatter(sites, near, group, work, slot, weights, variances)


@inlined
def _count_neighbours(neighbours: Array, site: int) -> int:
    """Return the number of a site's neighbours, without the padding."""
    m = neighbours.shape[1]
    while m and neighbours[site, m - 1] < 0:
        m -= 1
    return m


@kernel
def innovation_forms(
    neighbours: Array, weights: Array, variances: Array, means: Array, sums: Array, out: Array
) -> None:
    """Add minus the derivatives of the innovations' sum of squares to ``out`` (q, vectors, 8), for
    the columns of ``means`` (sites, vectors, 8). ``sums`` (q + 4, 8) is scratch space."""
    sites, slots, _ = weights.shape
    vectors, top = means.shape[1], slots - 1
    for site in range(sites):
        m = _count_neighbours(neighbours, site)
        for vector in range(vectors):
            for first in range(0, slots, _SLOTS_AT_ONCE):
                second, third = min(first + 1, top), min(first + 2, top)
                fourth = min(first + 3, top)
                a = b = c = d = splat(0.0)
                for k in range(m):
                    mean = load(means, neighbours[site, k] * vectors + vector)
                    a += mean * weights[site, first, k]
                    b += mean * weights[site, second, k]
                    c += mean * weights[site, third, k]
                    d += mean * weights[site, fourth, k]
                store(sums, first, a)
                store(sums, first + 1, b)
                store(sums, first + 2, c)
                store(sums, first + 3, d)
            innovation = load(means, site * vectors + vector) - load(sums, 0)
            scaled = innovation * (1.0 / variances[site, 0])
            for slot in range(1, slots):
                at = (slot - 1) * vectors + vector
                change = scaled * (load(sums, slot) * 2.0 + scaled * variances[site, slot])
                store(out, at, load(out, at) + change)


@kernel
def accumulate(order: Array, neighbours: Array, weights: Array, field: Array) -> None:
    """Turn the innovations in ``field`` (sites, draws) into the field, by adding to each site in
    ``order`` its regression on its neighbours."""
    for site in order:
        for k in range(_count_neighbours(neighbours, site)):
            near, weight = neighbours[site, k], weights[site, 0, k]
            for draw in range(field.shape[1]):
                field[site, draw] += weight * field[near, draw]
