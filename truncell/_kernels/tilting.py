"""The sequential passes of minimax tilting (Botev, 2017).

With ``x = root @ z`` and ``root`` lower triangular with a unit diagonal, each ``z[k]`` is a
normal with mean ``tilt[k]``, truncated so that ``x[k]`` lies in its interval.
"""

import math

import numpy as np
from numba import njit

from truncell._kernels.lanes import kernel
from truncell._kernels.normal import interval_draw, interval_moments
from truncell._types import Array


@njit(nogil=True, fastmath={"reassoc", "contract"})
def _dot(a: Array, i: int, b: Array, j: int, length: int) -> float:
    result = 0.0
    for k in range(length):
        result += a[i, k] * b[j, k]
    return result


@kernel
def tightest_first(
    scale: Array, lower: Array, upper: Array, width: Array, factor: Array, order: Array
) -> None:
    """Fill ``order`` by a pivoted Cholesky: next is the least likely interval, given the earlier
    coordinates at their truncated means. ``factor`` (p, p) is work space."""
    p = len(order)
    variance, centre = np.empty(p), np.zeros(p)
    for i in range(p):
        variance[i] = scale[i, i]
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
        shift = tilt[k] + _dot(root, k, out, 0, k)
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
    # A few points at a time: they are independent, so their latencies overlap.
    for first in range(0, n, 16):
        for k in range(p):
            for i in range(first, min(first + 16, n)):
                shift, size = tilt[k] + _dot(root, k, points, i, k), stretch[i]
                value, log_mass = interval_draw(
                    lower[k] * size - shift, upper[k] * size - shift, width[k] * size, points[i, k]
                )
                points[i, k] = tilt[k] + value
                log_weight[i] += log_mass - tilt[k] * (0.5 * tilt[k] + value)
