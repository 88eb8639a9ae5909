"""The sequential passes of minimax tilting (Botev, 2017).

With ``x = root @ z`` and ``root`` lower triangular with a unit diagonal, each ``z[k]`` is a
normal with mean ``tilt[k]``, truncated so that ``x[k]`` lies in its interval. A ``box`` (3, p)
holds the intervals' lower ends, upper ends and widths.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from truncell._kernels.elementary import clip, log, maximum, minimum
from truncell._kernels.lanes import (
    HELPER_OPTIONS,
    WIDTH,
    Lanes,
    absolute,
    if_less,
    inlined,
    kernel,
    load,
    splat,
    store,
)
from truncell._kernels.normal import FAR, NARROW, interval_draw, interval_moments
from truncell._kernels.normal_lanes import cdf, quantile
from truncell._types import Array

BATCH = 4  # So many vectors of points are drawn together, so that their latencies overlap.
_reassociated: Callable[..., Any] = njit(**HELPER_OPTIONS, fastmath={"reassoc", "contract"})


@_reassociated
def _dot(a: Array, i: int, b: Array, j: int, length: int) -> float:
    """Return ``a[i, :length] @ b[j, :length]``, summed in whatever order is quickest."""
    result = 0.0
    for k in range(length):
        result += a[i, k] * b[j, k]
    return result


@kernel
def order_by_probability(
    scale: Array, box: Array, variance: Array, centre: Array, factor: Array, order: Array
) -> None:
    """Permute ``order`` so that each interval is the least likely, given the earlier ones' means.

    This is a pivoted Cholesky factorisation of ``scale``. ``variance`` and ``centre`` (p,) start as
    the marginal ones and are overwritten, and ``factor`` (p, p) is work space.
    """
    lower, upper, width = box[0], box[1], box[2]
    p = len(order)
    for k in range(p):
        best, least, mean = k, math.inf, 0.0
        for slot in range(k, p):
            i = order[slot]
            sd = math.sqrt(max(variance[i], 1e-15 * scale[i, i]))
            low, high = (lower[i] - centre[i]) / sd, (upper[i] - centre[i]) / sd
            log_mass, candidate_mean, _ = interval_moments(low, high, width[i] / sd)
            if log_mass < least:
                best, least, mean = slot, log_mass, candidate_mean
        order[k], order[best] = order[best], order[k]
        pivot = order[k]
        sd = math.sqrt(max(variance[pivot], 1e-15 * scale[pivot, pivot]))
        for slot in range(k + 1, p):
            i = order[slot]
            factor[i, k] = (scale[i, pivot] - _dot(factor, i, factor, pivot, k)) / sd
            variance[i] -= factor[i, k] ** 2
            centre[i] += factor[i, k] * mean


@kernel
def mean_path(root: Array, box: Array, tilt: Array, out: Array) -> float:
    """Put each ``z[k]`` in turn at its conditional mean, and return the log-weight there.

    ``out`` (2, p) receives ``z`` and its conditional variances.
    """
    lower, upper, width = box[0], box[1], box[2]
    log_weight = 0.0
    for k in range(len(tilt)):
        shift = tilt[k] + _dot(root, k, out, np.intp(0), k)
        log_mass, mean, out[1, k] = interval_moments(lower[k] - shift, upper[k] - shift, width[k])
        out[0, k] = tilt[k] + mean
        log_weight += log_mass - tilt[k] * (0.5 * tilt[k] + mean)
    return log_weight


@kernel
def tilted_draws(
    root: Array, box: Array, tilt: Array, radial: Array, points: Array, log_weight: Array
) -> None:
    """Turn uniform ``points`` (n, p) into draws of ``z`` in place, and add to ``log_weight``.

    The box of point ``i`` is multiplied by ``radial[i]``, which is 1 for the normal.
    """
    lower, upper, width = box[0], box[1], box[2]
    n, p = points.shape
    for first in range(0, n, BATCH * WIDTH):
        for k in range(p):
            for i in range(first, min(first + BATCH * WIDTH, n)):
                shift, r = tilt[k] + _dot(root, k, points, i, k), radial[i]
                value, log_mass = interval_draw(
                    lower[k] * r - shift, upper[k] * r - shift, width[k] * r, points[i, k]
                )
                points[i, k] = tilt[k] + value
                log_weight[i] += log_mass - tilt[k] * (0.5 * tilt[k] + value)


@inlined
def _shifts(row: Array, tilt: float, k: int, points: Array, first: int, shifts: Array) -> None:
    """Fill ``shifts`` with ``tilt + row[:k] @ z[:k]``, for the batch that starts at ``first``."""
    a = b = c = d = splat(tilt)
    e = f = g = h = splat(0.0)
    for j in range(k):
        index, entry = first + j * BATCH, row[np.uintp(j)]
        a, e = e + load(points, index) * entry, a
        b, f = f + load(points, index + 1) * entry, b
        c, g = g + load(points, index + 2) * entry, c
        d, h = h + load(points, index + 3) * entry, d
    store(shifts, 0, a + e)
    store(shifts, 1, b + f)
    store(shifts, 2, c + g)
    store(shifts, 3, d + h)


@inlined
def _mirrored(start: Lanes, end: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return a sign and the interval times it, chosen to lie in the more precise lower tail."""
    sign = if_less(0.0 - end, start, -1.0, 1.0)
    return sign, minimum(start * sign, end * sign), maximum(start * sign, end * sign)


@kernel
def tilted_lanes(
    root: Array,
    box: Array,
    tilt: Array,
    radial: Array,
    points: Array,
    log_weight: Array,
    is_hard: Array,
    work: Array,
) -> None:
    """Run `tilted_draws` on ``points`` (batches, p, BATCH, 8). Other arrays by point are flat.

    A point that meets a narrow or distant interval gets 1 in ``is_hard``, and wrong results.
    ``work`` (3, BATCH, 8) is work space. Each stage is a long chain of dependent operations, so the
    whole batch passes through one before the next begins, and the processor overlaps them.
    """
    lower, upper, width = box[0], box[1], box[2]
    batches, p = points.shape[:2]
    shifts, masses, levels = work[0], work[1], work[2]
    for batch in range(batches):
        first, offset = batch * p * BATCH, batch * BATCH
        for k in range(p):
            row = first + k * BATCH
            _shifts(root[k], tilt[k], k, points, first, shifts)

            for vector in range(BATCH):
                r, shift = load(radial, offset + vector), load(shifts, vector)
                start, end = lower[k] * r - shift, upper[k] * r - shift
                sign, low, high = _mirrored(start, end)
                below = cdf(low) if width[k] < math.inf else splat(0.0)
                mass = cdf(high) - below
                uniform = load(points, row + vector)
                store(masses, vector, mass)
                store(levels, vector, below + if_less(sign, 0.0, 1.0 - uniform, uniform) * mass)

            for vector in range(BATCH):
                store(levels, vector, quantile(load(levels, vector)))

            for vector in range(BATCH):
                r, shift = load(radial, offset + vector), load(shifts, vector)
                start, end = lower[k] * r - shift, upper[k] * r - shift
                sign, low, high = _mirrored(start, end)
                value = sign * clip(load(levels, vector), low, high)
                store(points, row + vector, value + tilt[k])
                increment = log(load(masses, vector)) - (value + 0.5 * tilt[k]) * tilt[k]
                store(log_weight, offset + vector, load(log_weight, offset + vector) + increment)

                scaled_width = width[k] * r * maximum(absolute(start), 1.0)
                hard = if_less(-FAR, high, load(is_hard, offset + vector), 1.0)
                store(is_hard, offset + vector, if_less(NARROW, scaled_width, hard, 1.0))
