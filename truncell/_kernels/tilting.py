"""The sequential passes of minimax tilting (Botev, 2017).

With ``x = root @ z`` and ``root`` lower triangular with a unit diagonal, each ``z[k]`` is a
normal with mean ``tilt[k]``, truncated so that ``x[k]`` lies in its interval.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from truncell._kernels.elementary import log, maximum, minimum
from truncell._kernels.lanes import (
    HELPER,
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

BATCH = 4  # vectors of points: they are independent, so their latencies overlap
_reassociated: Callable[..., Any] = njit(**HELPER, fastmath={"reassoc", "contract"})


@_reassociated
def _dot(a: Array, i: int, b: Array, j: int, length: int) -> float:
    result = 0.0
    for k in range(length):
        result += a[i, k] * b[j, k]
    return result


@kernel
def tightest_first(
    scale: Array,
    lower: Array,
    upper: Array,
    width: Array,
    variance: Array,
    centre: Array,
    factor: Array,
    order: Array,
) -> None:
    """Fill ``order`` by a pivoted Cholesky: next is the least likely interval, given the earlier
    coordinates at their truncated means. ``variance`` and ``centre`` (p,) start as the
    marginal ones, and are used up; ``factor`` (p, p) is work space."""
    p = len(order)
    for k in range(p):
        best, least, mean = k, math.inf, 0.0
        for slot in range(k, p):
            i = order[slot]
            sd = math.sqrt(max(variance[i], 1e-15 * scale[i, i]))
            low, high = (lower[i] - centre[i]) / sd, (upper[i] - centre[i]) / sd
            log_mass, its_mean, _ = interval_moments(low, high, width[i] / sd)
            if log_mass < least:
                best, least, mean = slot, log_mass, its_mean
        order[k], order[best] = order[best], order[k]
        pivot = order[k]
        sd = math.sqrt(max(variance[pivot], 1e-15 * scale[pivot, pivot]))
        for slot in range(k + 1, p):
            i = order[slot]
            factor[i, k] = (scale[i, pivot] - _dot(factor, i, factor, pivot, k)) / sd
            variance[i] -= factor[i, k] ** 2
            centre[i] += factor[i, k] * mean


@kernel
def mean_path(
    root: Array, lower: Array, upper: Array, width: Array, tilt: Array, out: Array
) -> float:
    """Put each ``z[k]`` at its mean. Fill ``out`` (2, p) with ``z`` and its variances, and return
    the log-weight there."""
    log_weight = 0.0
    for k in range(len(tilt)):
        shift = tilt[k] + _dot(root, k, out, np.intp(0), k)
        log_mass, mean, out[1, k] = interval_moments(lower[k] - shift, upper[k] - shift, width[k])
        out[0, k] = tilt[k] + mean
        log_weight += log_mass - tilt[k] * (0.5 * tilt[k] + mean)
    return log_weight


@kernel
def tilted_draws(
    root: Array,
    lower: Array,
    upper: Array,
    width: Array,
    tilt: Array,
    stretch: Array,
    points: Array,
    log_weight: Array,
) -> None:
    """Turn uniform ``points`` (n, p) into draws of ``z`` in place, each in the box times its
    ``stretch``, and add to their log-weights."""
    n, p = points.shape
    for first in range(0, n, BATCH * WIDTH):
        for k in range(p):
            for i in range(first, min(first + BATCH * WIDTH, n)):
                shift, size = tilt[k] + _dot(root, k, points, i, k), stretch[i]
                value, log_mass = interval_draw(
                    lower[k] * size - shift, upper[k] * size - shift, width[k] * size, points[i, k]
                )
                points[i, k] = tilt[k] + value
                log_weight[i] += log_mass - tilt[k] * (0.5 * tilt[k] + value)


@inlined
def _shifts(row: Array, tilt: float, k: int, points: Array, first: int, shifts: Array) -> None:
    """``tilt + row[:k] @ z[:k]`` for a batch, each as two running sums that take turns."""
    a = b = c = d = splat(tilt)
    e = f = g = h = splat(0.0)
    for j in range(k):
        at, entry = first + j * BATCH, row[np.uintp(j)]
        a, e = e + load(points, at) * entry, a
        b, f = f + load(points, at + 1) * entry, b
        c, g = g + load(points, at + 2) * entry, c
        d, h = h + load(points, at + 3) * entry, d
    store(shifts, 0, a + e)
    store(shifts, 1, b + f)
    store(shifts, 2, c + g)
    store(shifts, 3, d + h)


@inlined
def _mirrored(start: Lanes, end: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A sign, and the interval times it. Only the lower tail has full relative precision."""
    sign = if_less(0.0 - end, start, -1.0, 1.0)
    return sign, minimum(start * sign, end * sign), maximum(start * sign, end * sign)


@kernel
def tilted_lanes(
    root: Array,
    lower: Array,
    upper: Array,
    width: Array,
    tilt: Array,
    stretch: Array,
    points: Array,
    log_weight: Array,
    is_hard: Array,
    held: Array,
) -> None:
    """`tilted_draws` of ``points`` (batches, p, BATCH, 8). The other arrays by point are flat.

    A point that meets a narrow or distant interval gets 1 in ``is_hard``, and wrong results.
    ``held`` (3, BATCH, 8) is room to work in. Each stage is a long chain of dependent operations,
    so the whole batch passes through one before the next begins, and the processor overlaps them.
    """
    batches, p = points.shape[:2]
    shifts, masses, levels = held[0], held[1], held[2]
    for batch in range(batches):
        first, own = batch * p * BATCH, batch * BATCH
        for k in range(p):
            row = first + k * BATCH
            _shifts(root[k], tilt[k], k, points, first, shifts)

            for vector in range(BATCH):
                size, shift = load(stretch, own + vector), load(shifts, vector)
                start, end = lower[k] * size - shift, upper[k] * size - shift
                sign, low, high = _mirrored(start, end)
                below = cdf(low) if width[k] < math.inf else splat(0.0)
                mass = cdf(high) - below
                uniform = load(points, row + vector)
                store(masses, vector, mass)
                store(levels, vector, below + if_less(sign, 0.0, 1.0 - uniform, uniform) * mass)

            for vector in range(BATCH):
                store(levels, vector, quantile(load(levels, vector)))

            for vector in range(BATCH):
                size, shift = load(stretch, own + vector), load(shifts, vector)
                start, end = lower[k] * size - shift, upper[k] * size - shift
                sign, low, high = _mirrored(start, end)
                value = sign * minimum(maximum(load(levels, vector), low), high)
                store(points, row + vector, value + tilt[k])
                gain = log(load(masses, vector)) - (value + 0.5 * tilt[k]) * tilt[k]
                store(log_weight, own + vector, load(log_weight, own + vector) + gain)

                room = width[k] * size * maximum(absolute(start), 1.0)
                hard = if_less(-FAR, high, load(is_hard, own + vector), 1.0)
                store(is_hard, own + vector, if_less(NARROW, room, hard, 1.0))
