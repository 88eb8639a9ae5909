"""The mean of a set of results by Kaplan and Meier's method, and its upper limits.

They ignore where the samples lie. Regulators know them from ProUCL, as "KM Mean", "95% KM (t) UCL"
and "95% KM Chebyshev UCL".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from censspatial._samples.censored import Censored
from truncell._support import Array

_CONFIDENCE = 0.95


class KaplanMeier(NamedTuple):
    """The count of some results, their mean, and its two limits, named as in ``assess``."""

    km_n: int
    km_mean: float = math.nan
    km_t_ucl95: float = math.nan
    km_chebyshev_ucl95: float = math.nan


def face_values(results: Censored) -> Array:
    """Return each result as one number: its value, its limit, or the middle of its interval."""
    lower, upper = results.lower, results.upper
    return (np.where(np.isinf(lower), upper, lower) + np.where(np.isinf(upper), lower, upper)) / 2


def kaplan_meier(results: Censored) -> KaplanMeier:
    """Return the product-limit mean of results that include non-detects, and its limits.

    With ``m_j`` detections at ``x_j``, and ``b_j`` results known to be at or below it, the
    distribution function just below ``x_j`` is ``F_j = prod((b_k - m_k) / b_k for k >= j)``. What
    lies below every detection counts as the least result or limit. With d detections in all, and
    ``a_j`` the area under F up to ``x_j``, the mean's variance is

        d / (d - 1) * sum(a_j**2 * m_j / (b_j * (b_j - m_j))).

    The limits add ``t(0.95, n - 1)`` and ``sqrt(19)`` standard errors. Both need two detections.
    Other kinds of censored result count as their `face_values`.
    """
    values, n = face_values(results), len(results)
    x, m = np.unique(values[results.kind != "left"], return_counts=True)
    if not len(x):
        return KaplanMeier(n)
    b = np.searchsorted(np.sort(values), x, "right")
    just_below = np.cumprod(((b - m) / b)[::-1])[::-1]
    areas = np.cumsum(just_below * np.diff(x, prepend=values.min()))
    mean, n_detected = float(x[-1] - areas[-1]), int(m.sum())
    if n_detected < 2:
        return KaplanMeier(n, mean)
    variance = np.sum(areas**2 * m / (b * np.maximum(b - m, 1))) * n_detected / (n_detected - 1)
    multiples = float(stdtrit(n - 1, _CONFIDENCE)), math.sqrt(_CONFIDENCE / (1 - _CONFIDENCE))
    return KaplanMeier(n, mean, *(mean + each * math.sqrt(variance) for each in multiples))
