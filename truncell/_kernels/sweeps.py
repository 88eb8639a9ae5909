"""Algorithm 1 and the classical Gibbs sampler, eight chains at a time.

Coordinates are scaled so that the precision has a unit diagonal. A step ``d`` in one coordinate
then changes the quadratic form by ``d * (2 * pull + d)``, where ``pull`` is that row of the
precision times the centred position. ``slack`` is the room between the quadratic form and the
slice level: the paper's kappa minus x'R^-1 x.
"""

from typing import NamedTuple

import numpy as np

from truncell._kernels.elementary import exp, log, maximum, minimum, total
from truncell._kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    if_less,
    inlined,
    kernel,
    lane,
    load,
    splat,
    sqrt,
    store,
    uniform,
    with_lane,
)
from truncell._kernels.lookup import energy, inverse_energy
from truncell._kernels.normal import interval_draw
from truncell._types import Array

NORMAL, PEARSON, TABULATED = range(3)
FRESH_LEVEL, ONE_LEVEL, GIBBS = range(3)
PULLS = 8  # coordinates whose pulls are summed together


class Generator(NamedTuple):
    """A density generator in the form that the sweep takes."""

    kind: int
    m: float = 0.0
    nu: float = 0.0
    pieces: Array = np.zeros((0, 4))
    guide: Array = np.zeros(0, np.int64)


@inlined
def _slack(
    kind: int, m: float, nu: float, pieces: Array, guide: Array, form: Lanes, state: Array
) -> Lanes:
    """Draw a slice level under ``g(form)``."""
    drop = 0.0 - log(uniform(state))
    if kind == NORMAL:
        return drop + drop
    if kind == PEARSON:
        return minimum((form + nu) * (exp(drop * (1.0 / m)) - 1.0), 1e290)
    kappa = form
    for k in range(WIDTH):
        level = energy(pieces, lane(form, k)) + lane(drop, k)
        kappa = with_lane(kappa, inverse_energy(pieces, guide, level), k)
    return kappa - form


@inlined
def _slice_step(
    pull: Lanes, slack: Lanes, down: Lanes, up: Lanes, overrelax: float, chance: Lanes
) -> Lanes:
    """A uniform step within the slice and the box, or with chance ``overrelax`` a reflection."""
    slack = maximum(slack, 1e-300)
    far = absolute(pull) + sqrt(pull * pull + slack)
    near = slack / far  # The other root, free of cancellation in far tails.
    low = maximum(0.0 - if_less(pull, 0.0, near, far), down)
    high = minimum(if_less(pull, 0.0, far, near), up)
    fraction = (chance - overrelax) * (1.0 / (1.0 - overrelax))
    return if_less(chance, overrelax, low + high, low + (high - low) * fraction)


@inlined
def _gibbs_step(pull: Lanes, down: Lanes, up: Lanes, width: Lanes, chance: Lanes) -> Lanes:
    low, high, drawn = down + pull, up + pull, pull
    for k in range(WIDTH):
        value = interval_draw(lane(low, k), lane(high, k), lane(width, k), lane(chance, k))[0]
        drawn = with_lane(drawn, value, k)
    return drawn - pull


@inlined
def _dot(matrix: Array, row: int, vectors: Array, start: int, stop: int) -> Lanes:
    """Four running sums hide the latency of the multiply-add."""
    a = b = c = d = splat(0.0)
    k, last = np.uintp(start), np.uintp(stop)
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    while k + three < last:
        a += load(vectors, k) * matrix[row, k]
        b += load(vectors, k + one) * matrix[row, k + one]
        c += load(vectors, k + two) * matrix[row, k + two]
        d += load(vectors, k + three) * matrix[row, k + three]
        k += four
    while k < last:
        d += load(vectors, k) * matrix[row, k]
        k += one
    return (a + b) + (c + d)


@inlined
def _eight_pulls(precision: Array, first: int, position: Array, pulls: Array) -> None:
    """Of the coordinates from ``first`` on. Together, they load each position only once."""
    a = b = c = d = e = f = g = h = splat(0.0)
    for k in range(len(precision)):
        value, row = load(position, k), precision[k, first:]
        a, b, c, d = a + value * row[0], b + value * row[1], c + value * row[2], d + value * row[3]
        e, f, g, h = e + value * row[4], f + value * row[5], g + value * row[6], h + value * row[7]
    store(pulls, 0, a)
    store(pulls, 1, b)
    store(pulls, 2, c)
    store(pulls, 3, d)
    store(pulls, 4, e)
    store(pulls, 5, f)
    store(pulls, 6, g)
    store(pulls, 7, h)


@kernel
def normal_sweeps(
    precision: Array,
    pull_at_anchor: Array,
    lower: Array,
    upper: Array,
    update: int,
    overrelax: Array,
    thin: int,
    position: Array,
    pulls: Array,
    state: Array,
    draws: Array,
) -> None:
    """`dense_sweeps` for slices of the normal, whose slack does not depend on the quadratic form.

    ``precision`` has columns of 0 up to a multiple of eight. ``pulls`` (8, 8) is room to work in.
    """
    p, n = draws.shape[:2]
    slack = splat(0.0)
    for kept in range(n):
        for _ in range(thin):
            for j in range(p):
                within = j % PULLS
                if not within:
                    _eight_pulls(precision, j, position, pulls)
                if update == FRESH_LEVEL or j == 0:
                    slack = log(uniform(state)) * -2.0
                old, pull = load(position, j), load(pulls, within) + pull_at_anchor[j]
                down, up = lower[j] - old, upper[j] - old
                step = _slice_step(pull, slack, down, up, overrelax[j], uniform(state))
                store(position, j, minimum(maximum(old + step, lower[j]), upper[j]))
                slack -= step * (pull + pull + step)
                for k in range(PULLS):
                    store(pulls, k, load(pulls, k) + step * precision[j, np.uintp(j - within + k)])
        for j in range(p):
            store(draws, j * n + kept, load(position, j))


@inlined
def _energies(pieces: Array, t: Lanes) -> Lanes:
    for k in range(WIDTH):
        t = with_lane(t, energy(pieces, lane(t, k)), k)
    return t


@kernel
def _update_radius(pieces: Array, n_free: int, window: float, carried: Array, state: Array) -> None:
    """A shrinking slice step on the log of the free coordinates' squared radius."""
    form, radius = load(carried, 0), load(carried, 1)
    level = _energies(pieces, form + radius) - log(uniform(state))
    low = uniform(state) * -window
    high = low + window
    pending, result = splat(1.0), radius
    for _ in range(200):
        step = low + (high - low) * uniform(state)
        trial = minimum(radius * exp(step), 1e300)
        excess = _energies(pieces, form + trial) - step * (0.5 * n_free) - level
        taken = if_less(excess, 0.0, pending, 0.0)
        result = if_less(0.5, taken, trial, result)
        pending -= taken
        if total(pending) == 0:
            break
        low, high = if_less(step, 0.0, step, low), if_less(step, 0.0, high, step)
    store(carried, 1, result)


@kernel
def _jump(
    pieces: Array,
    dim: int,
    reach: float,
    pull_at_anchor: Array,
    form_at_anchor: float,
    lower: Array,
    upper: Array,
    position: Array,
    carried: Array,
    state: Array,
) -> None:
    """A Metropolis step that scales the whole vector by up to ``exp(reach)`` either way."""
    log_factor = (uniform(state) * 2.0 - 1.0) * reach
    factor, linear, inside = exp(log_factor), splat(0.0), splat(1.0)
    for j in range(len(lower)):
        old = load(position, j)
        linear += old * (2.0 * pull_at_anchor[j])
        inside = if_less(old * factor, lower[j], 0.0, if_less(upper[j], old * factor, 0.0, inside))
    form, radius = load(carried, 0), load(carried, 1)
    new_form = ((form - linear - form_at_anchor) * factor + linear) * factor + form_at_anchor
    rise = _energies(pieces, new_form + radius * factor * factor) - _energies(pieces, form + radius)
    taken = if_less(log(uniform(state)), log_factor * dim - rise, inside, 0.0)
    factor = if_less(0.5, taken, factor, 1.0)
    for j in range(len(lower)):
        store(position, j, load(position, j) * factor)
    store(carried, 0, if_less(0.5, taken, new_form, form))
    store(carried, 1, radius * factor * factor)


@kernel
def dense_sweeps(
    precision: Array,
    pull_at_anchor: Array,
    form_at_anchor: float,
    lower: Array,
    upper: Array,
    kind: int,
    m: float,
    nu: float,
    pieces: Array,
    guide: Array,
    n_free: int,
    window: float,
    reach: float,
    update: int,
    overrelax: Array,
    thin: int,
    position: Array,
    carried: Array,
    state: Array,
    draws: Array,
    carried_draws: Array,
) -> None:
    """Advance ``position`` (p, 8), keeping every ``thin``-th sweep in ``draws`` (p, n, 8).

    ``carried`` (2, 8) holds the quadratic form and the squared radius of the ``n_free``
    coordinates that are integrated out; ``carried_draws`` (2, n, 8) records them. A positive
    ``reach`` adds a `_jump` to each sweep. ``overrelax`` (p,) holds the chances of a reflection.
    """
    p, n = draws.shape[:2]
    slack = splat(0.0)
    for kept in range(n):
        for _ in range(thin):
            form = load(carried, 0) + load(carried, 1)
            # The form is rebuilt from the dot products of each sweep, so it cannot drift.
            rebuilt = splat(form_at_anchor)
            for j in range(p):
                if update == FRESH_LEVEL or (update == ONE_LEVEL and j == 0):
                    slack = _slack(kind, m, nu, pieces, guide, form, state)
                chance, old = uniform(state), load(position, j)
                later = _dot(precision, j, position, j, p)
                earlier = _dot(precision, j, position, np.intp(0), j) + pull_at_anchor[j]
                pull = later + earlier
                down, up = lower[j] - old, upper[j] - old
                if update == GIBBS:
                    step = _gibbs_step(pull, down, up, splat(upper[j] - lower[j]), chance)
                else:
                    step = _slice_step(pull, slack, down, up, overrelax[j], chance)
                new = minimum(maximum(old + step, lower[j]), upper[j])
                store(position, j, new)
                change = step * (pull + pull + step)
                form, slack = maximum(form + change, 0.0), slack - change
                rebuilt += new * (earlier + earlier + new)
            store(carried, 0, maximum(rebuilt, 0.0))
            if n_free:
                _update_radius(pieces, n_free, window, carried, state)
            if reach:
                _jump(
                    pieces,
                    p + n_free,
                    reach,
                    pull_at_anchor,
                    form_at_anchor,
                    lower,
                    upper,
                    position,
                    carried,
                    state,
                )
        for j in range(p):
            store(draws, j * n + kept, load(position, j))
        for j in range(2):
            store(carried_draws, j * n + kept, load(carried, j))


@inlined
def _sparse_pull(rows: Array, values: Array, first: int, last: int, residual: Array) -> Lanes:
    pull = other = splat(0.0)
    for k in range(np.uintp(first), np.uintp(last)):
        pull, other = other + load(residual, rows[k]) * values[k], pull
    return pull + other


@inlined
def _sparse_add(rows: Array, values: Array, first: int, last: int, step: Lanes, to: Array) -> None:
    for k in range(np.uintp(first), np.uintp(last)):
        store(to, rows[k], load(to, rows[k]) + step * values[k])


@kernel
def sparse_sweeps(
    starts: Array,
    rows: Array,
    values: Array,
    line_starts: Array,
    members: Array,
    rates: Array,
    lower: Array,
    upper: Array,
    update: int,
    overrelax: float,
    thin: int,
    position: Array,
    residual: Array,
    state: Array,
    draws: Array,
) -> None:
    """`dense_sweeps` for a normal whose precision is ``root.T @ root``, given by columns.

    ``residual`` (rows, 8) carries ``root @ position + shift``. The columns beyond the p-th belong
    to further lines, along which each of a line's ``members`` moves at its own rate.
    """
    p, n = draws.shape[:2]
    slack = splat(0.0)
    for kept in range(n):
        for _ in range(thin):
            for j in range(p):
                if update == FRESH_LEVEL or (update == ONE_LEVEL and j == 0):
                    slack = log(uniform(state)) * -2.0
                chance, old = uniform(state), load(position, j)
                pull = _sparse_pull(rows, values, starts[j], starts[j + 1], residual)
                down, up = lower[j] - old, upper[j] - old
                if update == GIBBS:
                    step = _gibbs_step(pull, down, up, splat(upper[j] - lower[j]), chance)
                else:
                    step = _slice_step(pull, slack, down, up, overrelax, chance)
                store(position, j, minimum(maximum(old + step, lower[j]), upper[j]))
                slack -= step * (pull + pull + step)
                _sparse_add(rows, values, starts[j], starts[j + 1], step, residual)
            for line in range(len(line_starts) - 1):
                first, last = line_starts[line], line_starts[line + 1]
                down, up = splat(-np.inf), splat(np.inf)
                for k in range(first, last):
                    j, old = members[k], load(position, members[k])
                    behind, ahead = (lower[j], upper[j]) if rates[k] > 0 else (upper[j], lower[j])
                    down = maximum(down, (behind - old) * (1.0 / rates[k]))
                    up = minimum(up, (ahead - old) * (1.0 / rates[k]))
                column, following = starts[p + line], starts[p + line + 1]
                pull = _sparse_pull(rows, values, column, following, residual)
                slack = log(uniform(state)) * -2.0
                step = _slice_step(pull, slack, down, up, overrelax, uniform(state))
                for k in range(first, last):
                    j = members[k]
                    moved = load(position, j) + step * rates[k]
                    store(position, j, minimum(maximum(moved, lower[j]), upper[j]))
                _sparse_add(rows, values, column, following, step, residual)
        for j in range(p):
            store(draws, j * n + kept, load(position, j))


@kernel
def add_to_batches(draws: Array, batch: Array, sums: Array, squares: Array) -> None:
    """Add each step of ``draws`` (p, n, 8) to its batch of ``sums`` (p, batches, 8)."""
    p, n = draws.shape[:2]
    for j in range(p):
        square = splat(0.0)
        for step in range(n):
            value, slot = load(draws, j * n + step), j * sums.shape[1] + batch[step]
            store(sums, slot, load(sums, slot) + value)
            square += value * value
        squares[j] += total(square)


@kernel
def to_data_units(
    positions: Array, anchor: Array, unit: Array, lower: Array, upper: Array, values: Array
) -> None:
    """Fill ``values`` (p, n) from ``positions``, holding them in the box against rounding."""
    for j in range(len(values)):
        origin, scale, low, high = anchor[j], unit[j], lower[j], upper[j]
        for k in range(values.shape[1]):
            values[j, k] = min(max(positions[j, k] * scale + origin, low), high)
