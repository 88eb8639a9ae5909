"""Variants of Algorithm 1: for the normal, for a sparse precision, and along oblique lines.

``slack``, ``gradient`` and the arguments that the variants share are as in `algorithm_1`.
"""

from typing import NamedTuple

import numpy as np

from truncell._kernels.algorithm_1 import draw_slack, record, slice_step
from truncell._kernels.arguments import (
    GIBBS,
    LEVEL_PER_COORDINATE,
    LEVEL_PER_SWEEP,
    ChainGroup,
    SweepDensity,
    SweepSettings,
)
from truncell._kernels.elementary import clip, dot, log, maximum, minimum
from truncell._kernels.lanes import Lanes, inlined, kernel, load, splat, store, uniform
from truncell._kernels.moves import auxiliary_moves, gibbs_step
from truncell._types import Array

TILE = 8  # `_tile_products` is unrolled for this many coordinates.


@inlined
def _tile_products(precision: Array, first: int, x: Array, products: Array) -> None:
    """Fill ``products`` with eight entries of ``precision @ x``, loading each ``x[k]`` once."""
    a = b = c = d = e = f = g = h = splat(0.0)
    for k in range(len(precision)):
        value, row = load(x, k), precision[k, first:]
        a, b, c, d = a + value * row[0], b + value * row[1], c + value * row[2], d + value * row[3]
        e, f, g, h = e + value * row[4], f + value * row[5], g + value * row[6], h + value * row[7]
    store(products, 0, a)
    store(products, 1, b)
    store(products, 2, c)
    store(products, 3, d)
    store(products, 4, e)
    store(products, 5, f)
    store(products, 6, g)
    store(products, 7, h)


@kernel
def normal_sweeps(
    precision: Array,
    density: SweepDensity,
    settings: SweepSettings,
    chains: ChainGroup,
    products: Array,
    draws: Array,
) -> None:
    """Run `slice_sweeps` for the normal, whose slack does not depend on the quadratic form.

    ``precision`` has columns of 0 up to a multiple of `TILE`. ``products`` (TILE, 8) is work space.
    """
    p, n = draws.shape[:2]
    lower, upper = density.lower, density.upper
    update, overrelax, thin = settings
    x, random = chains.position, chains.random
    slack = splat(0.0)
    for i in range(n):
        for _ in range(thin):
            for j in range(p):
                within = j % TILE
                if not within:
                    _tile_products(precision, j, x, products)
                if update == LEVEL_PER_COORDINATE or j == 0:
                    slack = log(uniform(random)) * -2.0
                x_j, gradient = load(x, j), load(products, within) + density.linear[j]
                down, up = lower[j] - x_j, upper[j] - x_j
                step = slice_step(gradient, slack, down, up, overrelax[j], uniform(random))
                store(x, j, clip(x_j + step, lower[j], upper[j]))
                slack -= step * (gradient + gradient + step)
                for k in range(TILE):
                    entry = precision[j, np.uintp(j - within + k)]
                    store(products, k, load(products, k) + step * entry)
        record(draws, i, x)


class SparseColumns(NamedTuple):
    """The arrays of a matrix in compressed sparse column form."""

    starts: Array
    rows: Array
    values: Array


@inlined
def _column_dot(matrix: SparseColumns, j: int, vectors: Array) -> Lanes:
    """Return ``matrix[:, j] @ vectors``, by two running sums that take turns."""
    a = b = splat(0.0)
    for k in range(np.uintp(matrix.starts[j]), np.uintp(matrix.starts[j + 1])):
        a, b = b + load(vectors, matrix.rows[k]) * matrix.values[k], a
    return a + b


@inlined
def _add_column(matrix: SparseColumns, j: int, factor: Lanes, vectors: Array) -> None:
    """Add ``factor * matrix[:, j]`` to ``vectors``."""
    for k in range(np.uintp(matrix.starts[j]), np.uintp(matrix.starts[j + 1])):
        store(vectors, matrix.rows[k], load(vectors, matrix.rows[k]) + factor * matrix.values[k])


@kernel
def sparse_sweeps(
    root: SparseColumns,
    lines: SparseColumns,
    lower: Array,
    upper: Array,
    settings: SweepSettings,
    chains: ChainGroup,
    draws: Array,
) -> None:
    """Run `slice_sweeps` for the normal whose quadratic form is ``|root @ x + shift|**2``.

    The chains carry that residual. Each sweep ends with a step along each column of ``lines``; the
    columns of ``root`` beyond the p-th hold the residual's rates of change along those.
    """
    p, n = draws.shape[:2]
    update, overrelax = settings.update, settings.overrelax[0]  # All the chances are equal.
    x, residual, random = chains
    slack = splat(0.0)
    for i in range(n):
        for _ in range(settings.thin):
            for j in range(p):
                if update == LEVEL_PER_COORDINATE or (update == LEVEL_PER_SWEEP and j == 0):
                    slack = log(uniform(random)) * -2.0
                u, x_j = uniform(random), load(x, j)
                gradient = _column_dot(root, j, residual)
                down, up = lower[j] - x_j, upper[j] - x_j
                if update == GIBBS:
                    step = gibbs_step(gradient, down, up, splat(upper[j] - lower[j]), u)
                else:
                    step = slice_step(gradient, slack, down, up, overrelax, u)
                store(x, j, clip(x_j + step, lower[j], upper[j]))
                slack -= step * (gradient + gradient + step)
                _add_column(root, j, step, residual)
            for line in range(len(lines.starts) - 1):
                first, last = lines.starts[line], lines.starts[line + 1]
                down, up = splat(-np.inf), splat(np.inf)
                for k in range(first, last):
                    j, rate = lines.rows[k], lines.values[k]
                    behind, ahead = (lower[j], upper[j]) if rate > 0 else (upper[j], lower[j])
                    down = maximum(down, (behind - load(x, j)) * (1.0 / rate))
                    up = minimum(up, (ahead - load(x, j)) * (1.0 / rate))
                gradient = _column_dot(root, p + line, residual)
                slack = log(uniform(random)) * -2.0
                step = slice_step(gradient, slack, down, up, overrelax, uniform(random))
                for k in range(first, last):
                    j = lines.rows[k]
                    store(x, j, clip(load(x, j) + step * lines.values[k], lower[j], upper[j]))
                _add_column(root, p + line, step, residual)
        record(draws, i, x)


class ObliqueLines(NamedTuple):
    """The p lines of a sweep in a polytope, for the quadratic form ``|root @ x + shift|**2``.

    The polytope limits m values: ``x``, and then ``faces @ x``. Lines are scaled as the
    coordinates of `slice_sweeps` are.
    """

    root: Array
    shift: Array
    faces: Array
    rates: Array  # (p, m): how fast each value changes along each line
    chords: Array  # (p, m, 3): 1 / rate, then the limits behind and ahead over the rate
    gradients: Array  # (p, p + 1): a line's gradient is its row times x followed by a 1


@inlined
def _chord(chords: Array, line: int, values: Array) -> tuple[Lanes, Lanes]:
    """Return the longest steps back and forward along a line that stay in the polytope."""
    down, up = splat(-np.inf), splat(np.inf)
    for k in range(chords.shape[1]):
        travelled = load(values, k) * chords[line, k, 0]
        down = maximum(down, chords[line, k, 1] - travelled)
        up = minimum(up, chords[line, k, 2] - travelled)
    return minimum(down, 0.0), maximum(up, 0.0)


@inlined
def _refresh(lines: ObliqueLines, values: Array, form_and_radius: Array) -> None:
    """Rebuild the faces' values and the quadratic form from the position, so neither drifts."""
    p = len(lines.root)
    for k in range(len(lines.faces)):
        store(values, p + k, dot(lines.faces, k, values, 0, p))
    form = splat(0.0)
    for j in range(p):
        whitened = dot(lines.root, j, values, 0, j + 1) + lines.shift[j]
        form += whitened * whitened
    store(form_and_radius, 0, form)


@kernel
def line_sweeps(
    lines: ObliqueLines,
    density: SweepDensity,
    settings: SweepSettings,
    chains: ChainGroup,
    values: Array,
    draws: Array,
    forms: Array,
) -> None:
    """Run `slice_sweeps` along oblique lines, where a slice is a chord cut by every face.

    ``values`` (m, 8) is work space. The density's arrays have an entry for each of the m values.
    """
    p, n = draws.shape[:2]
    update, overrelax, thin = settings
    x, form_and_radius, random = chains
    for j in range(p):
        store(values, j, load(x, j))
    slack = splat(0.0)
    _refresh(lines, values, form_and_radius)
    for i in range(n):
        for _ in range(thin):
            form = load(form_and_radius, 0) + load(form_and_radius, 1)
            for line in range(p):
                if update == LEVEL_PER_COORDINATE or (update == LEVEL_PER_SWEEP and line == 0):
                    slack = draw_slack(density.generator, form, random)
                gradient = dot(lines.gradients, line, values, 0, p) + lines.gradients[line, p]
                down, up = _chord(lines.chords, line, values)
                if update == GIBBS:
                    step = gibbs_step(gradient, down, up, up - down, uniform(random))
                else:
                    step = slice_step(gradient, slack, down, up, overrelax[line], uniform(random))
                for k in range(len(values)):
                    store(values, k, load(values, k) + step * lines.rates[line, k])
                change = step * (gradient + gradient + step)
                form, slack = maximum(form + change, 0.0), slack - change
            _refresh(lines, values, form_and_radius)
            auxiliary_moves(density, values, form_and_radius, random)
        record(draws, i, values)
        record(forms, i, form_and_radius)
    for j in range(p):
        store(x, j, load(values, j))
