"""Closed forms for one truncated normal or t coordinate."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from truncell._families.builtin import PearsonType
from truncell._kernels.normal import fill_interval_moments
from truncell._regions.block import EllipticalBlock
from truncell._types import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class IntervalMoments(NamedTuple):
    """The log-probability of an interval, and the mean and variance within it."""

    log_probability: Array
    mean: Array
    var: Array


def normal_interval(
    loc: ArrayLike, sd: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> IntervalMoments:
    """Many univariate truncated normals at once. The arguments broadcast."""
    centre, unit, low, high = np.broadcast_arrays(loc, sd, lower, upper)
    if not ((unit > 0) & (low < high) & np.isfinite(centre)).all():
        raise ValueError("loc must be finite, sd positive, and lower below upper.")
    out = np.empty((3, centre.size))
    ends = (low - centre, high - centre, high - low)
    fill_interval_moments(*(np.ravel(end / unit) for end in ends), out)
    log_probability, mean, var = out.reshape(3, *centre.shape)
    return IntervalMoments(log_probability, np.clip(centre + unit * mean, low, high), var * unit**2)


def _t_log_density(x: float, df: float) -> float:
    """Return the log-density of the standard t with ``df`` degrees of freedom."""
    return -(df + 1) / 2 * math.log1p(x * x / df) - special.betaln(0.5, df / 2) - math.log(df) / 2


def _t_on_interval(
    df: float, lower: float, upper: float, width: float
) -> tuple[float, float, float]:
    """Return the log-probability, mean and variance of a standard t on a finite interval.

    Gauss-Legendre panels about the mode are exact to rounding. The antiderivatives would cancel on
    narrow or distant intervals, and are singular at 1 and 2 degrees of freedom.
    """
    mode = min(max(0.0, lower), upper)
    panel_scale = (df + mode**2) / ((df + 1) * abs(mode) + math.sqrt(df * (df + 1)))
    start = -width if mode == upper else lower - mode
    ends = np.arcsinh(np.array([start, width if mode == lower else upper - mode]) / panel_scale)
    edges = np.linspace(ends[0], ends[1], 2 + int(3 * np.ptp(ends)))
    half = (edges[1] - edges[0]) / 2
    angle = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    offset = panel_scale * np.sinh(angle)
    density = np.exp(-(df + 1) / 2 * np.log1p(offset * (2 * mode + offset) / (df + mode**2)))
    weight = density * panel_scale * np.cosh(angle) * np.tile(half * _WEIGHTS, len(edges) - 1)
    mean = np.average(offset, weights=weight)
    var = np.average((offset - mean) ** 2, weights=weight)
    return math.log(weight.sum()) + _t_log_density(mode, df), mode + mean, var


def _t_on_tail(df: float, lower: float) -> tuple[float, float, float]:
    """Return the log-probability, mean and variance of a standard t above ``lower``."""
    mass = special.stdtr(df, -lower)
    if mass < 1e-100 and df > 4:  # The rest of the tail is below rounding.
        return _t_on_interval(df, lower, 1e9 * lower, (1e9 - 1) * lower)
    edge = (df + lower**2) * math.exp(_t_log_density(lower, df)) / mass
    mean = edge / (df - 1) if df > 1 else math.inf
    var = (df + lower * edge) / (df - 2) - mean**2 if df > 2 else math.inf
    return math.log(mass), mean, var


def univariate_moments(block: EllipticalBlock) -> IntervalMoments:
    """Return the log-probability, mean and variance of a block that `has_closed_form`."""
    loc, sd, lower, upper = block.loc[0], block.cholesky[0, 0], block.lower[0], block.upper[0]
    if not isinstance(block.family, PearsonType):
        return normal_interval(loc, sd, lower, upper)
    df, (_, nu) = block.family._tail_index(1), block.family._m_and_nu(1)
    sd *= math.sqrt(nu / df)
    low, high = (lower - loc) / sd, (upper - loc) / sd
    if math.isinf(low):
        sd, low, high = -sd, -high, math.inf
    if math.isinf(high):
        log_probability, mean, var = _t_on_tail(df, low)
    else:
        log_probability, mean, var = _t_on_interval(df, low, high, (upper - lower) / sd)
    mean = min(max(loc + sd * mean, lower), upper)
    return IntervalMoments(*np.array([log_probability, mean, var * sd**2]))
