"""The compiled sums of normal tails, from which a mixture's probabilities come."""

import math

import numpy as np
from scipy import special

from truncell._support import (
    WIDTH,
    Array,
    Lanes,
    absolute,
    empty_lanes,
    exp,
    if_less,
    inlined,
    kernel,
    load,
    polynomial,
    splat,
    store,
    total,
)

_SITES = 2 * WIDTH  # that are summed together
LEAST_SD = 1e-150  # stands for 0, and its square is still a number
# The normal's tail over its density is smooth in t = 1 / (1 + x / 4): this holds it to 1e-9.
_TAIL_RATIO = tuple(
    np.polynomial.Chebyshev.interpolate(
        lambda t: special.erfcx(4 * (1 / t - 1) / math.sqrt(2)) / (2 * t), 13, (0.09, 1.0)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


@inlined
def _chance_below(z: Lanes, height: Lanes) -> Lanes:
    """Given the ``height`` there, ``exp(-z**2 / 2)``."""
    t = 1.0 / (absolute(z) * 0.25 + 1.0)
    tail = height * t * polynomial(_TAIL_RATIO, t)
    return if_less(z, 0.0, tail, 1.0 - tail)


def block_tails(means: Array, sd: Array, at: Array) -> tuple[Array, Array]:
    """Each block's probability above ``at``, and its density there; shape (sites, blocks)."""
    above, density = np.empty((2, *sd.shape))
    rows = np.ascontiguousarray(means).reshape(sd.size, -1)
    thresholds = np.broadcast_to(at.reshape(len(at), -1), sd.shape).flatten()
    _of_means(rows, np.maximum(sd, LEAST_SD).ravel(), thresholds, above.ravel(), density.ravel())
    return above, density


@kernel
def _of_means(means: Array, sd: Array, at: Array, above: Array, density: Array) -> None:
    sites, vectors = len(means), means.shape[1] // WIDTH
    for site in range(sites):
        tails = heights = splat(0.0)
        scale, threshold = 1.0 / sd[site], at[site]
        for k in range(site * vectors, (site + 1) * vectors):
            z = (load(means, k) - threshold) * scale
            height = exp(z * z * -0.5)
            tails += _chance_below(z, height)
            heights += height
        above[site] = total(tails) / means.shape[1]
        density[site] = total(heights) / means.shape[1] * scale / math.sqrt(2 * math.pi)


def linear_tails(gains: Array, components: Array, margins: Array, sd: Array, blocks: int) -> Array:
    """Each block's probability above 0, shape (sites, blocks), where the means are
    ``margins[:, None] + gains @ components``. Those are never stored, which halves the time."""
    spare = 0, -len(gains) % _SITES
    by_site = np.pad([margins, 1 / np.maximum(sd, LEAST_SD)], [(0, 0), spare])
    above = np.empty((blocks, by_site.shape[1]))
    fours = components.reshape(len(components), components.shape[1] // 4, 4).swapaxes(0, 1)
    arrays = map(np.ascontiguousarray, (gains, fours, *by_site))
    held = empty_lanes(len(components), _SITES // WIDTH).reshape(len(components), _SITES)
    _of_gains(*arrays, held, above)
    return above[:, : len(gains)].T


@inlined
def _sum_of_chances(a: Lanes, b: Lanes, c: Lanes, d: Lanes, scale: Lanes) -> Lanes:
    chances = splat(0.0)
    for mean in (a, b, c, d):
        z = mean * scale
        chances += _chance_below(z, exp(z * z * -0.5))
    return chances


@kernel
def _of_gains(
    gains: Array, fours: Array, margins: Array, scales: Array, held: Array, above: Array
) -> None:
    """Two vectors of sites by four components at a time, which share their loads. ``held``
    (k, 16) is room to work in."""
    vectors, each = len(margins) // WIDTH, len(fours) // len(above)
    for vector in range(0, vectors, 2):
        for lane in range(_SITES):
            site = min(vector * WIDTH + lane, len(gains) - 1)
            for k in range(len(held)):
                held[k, lane] = gains[site, k]
        for block in range(len(above)):
            first = second = splat(0.0)
            for four in range(block * each, (block + 1) * each):
                a = b = c = d = load(margins, vector)
                e = f = g = h = load(margins, vector + 1)
                for k in range(len(held)):
                    x, y, row = load(held, 2 * k), load(held, 2 * k + 1), fours[four, k]
                    a, b, c, d = a + x * row[0], b + x * row[1], c + x * row[2], d + x * row[3]
                    e, f, g, h = e + y * row[0], f + y * row[1], g + y * row[2], h + y * row[3]
                first += _sum_of_chances(a, b, c, d, load(scales, vector))
                second += _sum_of_chances(e, f, g, h, load(scales, vector + 1))
            store(above, block * vectors + vector, first * (0.25 / each))
            store(above, block * vectors + vector + 1, second * (0.25 / each))
