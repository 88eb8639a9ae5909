"""The compiled sums of normal tails, from which a mixture's probabilities come."""

import math

import numpy as np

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
    tail_ratio_polynomial,
    total,
)

_TILE = 2 * WIDTH  # So many sites are summed together, and share their loads.
LEAST_SD = 1e-150  # It stands for 0, and its square is still a number.
_TAIL_RATIO = tail_ratio_polynomial(13, 0.09)  # This degree holds a probability to 1e-9.


@inlined
def _chance_below(z: Lanes, gaussian: Lanes) -> Lanes:
    """Return ``Phi(z)``, given ``gaussian = exp(-z**2 / 2)``."""
    t = 1.0 / (absolute(z) * 0.25 + 1.0)
    tail = gaussian * t * polynomial(_TAIL_RATIO, t)
    return if_less(z, 0.0, tail, 1.0 - tail)


def block_tails(means: Array, sd: Array, at: Array) -> tuple[Array, Array]:
    """Return each block's probability above ``at`` and its density there, both (sites, blocks).

    ``sd`` has that shape, and a row of ``means`` holds a site's components, block after block.
    """
    above, density = np.empty((2, *sd.shape))
    rows = np.ascontiguousarray(means).reshape(sd.size, -1)
    thresholds = np.broadcast_to(at.reshape(len(at), -1), sd.shape).flatten()
    _row_tails(rows, np.maximum(sd, LEAST_SD).ravel(), thresholds, above.ravel(), density.ravel())
    return above, density


@kernel
def _row_tails(means: Array, sd: Array, at: Array, above: Array, density: Array) -> None:
    """Fill in the probability ``above`` and the ``density`` at ``at``, for each row's equal mixture
    of normals with these ``means`` (rows, m) and one ``sd``."""
    vectors = means.shape[1] // WIDTH
    for row in range(len(means)):
        tails = gaussians = splat(0.0)
        scale, threshold = 1.0 / sd[row], at[row]
        for k in range(row * vectors, (row + 1) * vectors):
            z = (load(means, k) - threshold) * scale
            gaussian = exp(z * z * -0.5)
            tails += _chance_below(z, gaussian)
            gaussians += gaussian
        above[row] = total(tails) / means.shape[1]
        density[row] = total(gaussians) / means.shape[1] * scale / math.sqrt(2 * math.pi)


def linear_tails(
    weights: Array, components: Array, margins: Array, sd: Array, blocks: int
) -> Array:
    """Return each block's probability above 0, shape (sites, blocks), where the means are
    ``margins[:, None] + weights @ components``. Those are never stored, which halves the time."""
    padding = 0, -len(weights) % _TILE
    by_site = np.pad([margins, 1 / np.maximum(sd, LEAST_SD)], [(0, 0), padding])
    above = np.empty((blocks, by_site.shape[1]))
    fours = components.reshape(len(components), components.shape[1] // 4, 4).swapaxes(0, 1)
    arrays = map(np.ascontiguousarray, (weights, fours, *by_site))
    tile = empty_lanes(len(components), _TILE // WIDTH).reshape(len(components), _TILE)
    _tiled_tails(*arrays, tile, above)
    return above[:, : len(weights)].T


@inlined
def _sum_of_chances(a: Lanes, b: Lanes, c: Lanes, d: Lanes, scale: Lanes) -> Lanes:
    """Return the sum of ``Phi(mean * scale)`` over the four means ``a`` to ``d``."""
    chances = splat(0.0)
    for mean in (a, b, c, d):
        z = mean * scale
        chances += _chance_below(z, exp(z * z * -0.5))
    return chances


@kernel
def _tiled_tails(
    weights: Array, fours: Array, margins: Array, scales: Array, tile: Array, above: Array
) -> None:
    """Fill ``above`` (blocks, padded sites) for `linear_tails`, sixteen sites at a time.

    ``fours`` (m / 4, k, 4) holds the components in groups of four, and ``scales`` is ``1 / sd``.
    ``tile`` (k, 16) is scratch space for the transposed weights of those sites.
    """
    vectors, per_block = len(margins) // WIDTH, len(fours) // len(above)
    for vector in range(0, vectors, 2):
        for lane in range(_TILE):
            site = min(vector * WIDTH + lane, len(weights) - 1)
            for k in range(len(tile)):
                tile[k, lane] = weights[site, k]
        for block in range(len(above)):
            first = second = splat(0.0)
            for four in range(block * per_block, (block + 1) * per_block):
                a = b = c = d = load(margins, vector)
                e = f = g = h = load(margins, vector + 1)
                for k in range(len(tile)):
                    x, y, row = load(tile, 2 * k), load(tile, 2 * k + 1), fours[four, k]
                    a, b, c, d = a + x * row[0], b + x * row[1], c + x * row[2], d + x * row[3]
                    e, f, g, h = e + y * row[0], f + y * row[1], g + y * row[2], h + y * row[3]
                first += _sum_of_chances(a, b, c, d, load(scales, vector))
                second += _sum_of_chances(e, f, g, h, load(scales, vector + 1))
            store(above, block * vectors + vector, first * (0.25 / per_block))
            store(above, block * vectors + vector + 1, second * (0.25 / per_block))
