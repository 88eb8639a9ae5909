"""Piecewise-linear maps between a result's log and its score, for several draws of the scores.

Between the results they interpolate. Beyond them, ranks say nothing, and each tail is a power law:

    P(Y > y) = P(Y > highest) * (y / highest)**-alpha,    with the mean UNSEEN * highest;
    P(Y < y) = P(Y < lowest) * (y / lowest)**k,           with the mean share * lowest.
"""

import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import log_ndtr, ndtr, ndtri_exp

from truncell._support import Array

# Ground above the highest result averages so many times it. Of 2, 2.5 and 3, this was the least
# whose upper limits covered 95% of surveys of real ground.
UNSEEN = 2.5
_ABOVE = np.log([1.5, 2.5, 5, 10, 30, 100, 1e3, 1e6])  # the upper tail's knots, over the highest
_BELOW = np.log([1e-6, 1e-3, 0.01, 0.1, 0.25, 0.5, 0.7, 0.9])  # and the lower's, over the lowest
_SHARES = 0.01, 0.99  # These put all the lower tail at nearly 0, or nearly at the lowest value.
_RISE = 1e-10  # is added from each knot to the next, so that equal scores still increase
_DRAW_GAP = 1000.0  # It exceeds the span of any draw's scores, so all draws fit on one line.
_GRID_STEP = 0.05  # of a table of means, in scores
_GRID_MARGINS = 6.0, 4.0  # Further below and above the results' scores, a mean no longer changes.
_VARIANCE_RATIO = 2  # between tables; the log of a mean is nearly linear in the variance


class Knots:
    """The ``scores`` (knots, draws) of increasing ``log_values`` (knots,), with their tails.

    ``lowest_shares`` (draws,) are the means of the lower tail, as shares of the lowest value. In
    each method, ``draws`` holds positions among the draws, and broadcasts with the other arguments.
    """

    def __init__(self, log_values: Array, scores: Array, lowest_shares: Array):
        self.log_values, self.scores = log_values, scores
        shares = lowest_shares.clip(*_SHARES)
        k, alpha = shares / (1 - shares), UNSEEN / (UNSEEN - 1)
        below = ndtri_exp(log_ndtr(scores[0]) + k * _BELOW[:, None])
        above = -ndtri_exp(log_ndtr(-scores[-1]) - alpha * _ABOVE[:, None])
        self._logs = np.concatenate([log_values[0] + _BELOW, log_values, log_values[-1] + _ABOVE])
        self._scores = np.vstack([below, scores, above])
        below_margin, above_margin = _GRID_MARGINS
        self._grid = np.arange(scores.min() - below_margin, scores.max() + above_margin, _GRID_STEP)
        self._mean_tables: dict[int, Array] = {}

    def score(self, logs: Array, draws: Array) -> Array:
        """Return the score of each log value, which beyond the last knots is theirs."""
        logs = np.clip(logs, self._logs[0], self._logs[-1])
        k = np.searchsorted(self._logs[:-1], logs, "right") - 1
        fraction = (logs - self._logs[k]) / (self._logs[k + 1] - self._logs[k])
        low = self._scores[k, draws]
        return low + fraction * (self._scores[k + 1, draws] - low)

    def log_value(self, scores: Array, draws: Array) -> Array:
        """Return the inverse of `score`."""
        n_knots, n_draws = self._scores.shape
        line = self._scores + _RISE * np.arange(n_knots)[:, None] + _DRAW_GAP * np.arange(n_draws)
        within = np.clip(scores, self._scores[0, draws], self._scores[-1, draws])
        return np.interp(within + _DRAW_GAP * draws, line.T.ravel(), np.tile(self._logs, n_draws))

    def capped_mean(self, mean: Array, variance: Array | float, draws: Array) -> Array:
        """Return ``E[min(Y, highest)]`` where the score is normal.

        Its log is interpolated in tables, by mean and by variance, which is exact for a log-normal.
        """
        least = (_GRID_STEP / 2) ** 2
        variance = np.maximum(variance, least)
        level = (np.log(variance / least) / math.log(_VARIANCE_RATIO)).astype(int)
        levels = range(level.min(), level.max() + 2)
        tables = np.stack([self._log_mean_table(least * _VARIANCE_RATIO**k, k) for k in levels])
        along = (variance / (least * _VARIANCE_RATIO**level) - 1) / (_VARIANCE_RATIO - 1)

        _, size, n_draws = tables.shape
        position = np.clip((mean - self._grid[0]) / _GRID_STEP, 0, size - 1.000001)
        node = position.astype(int)
        index, flat = ((level - levels[0]) * size + node) * n_draws + draws, tables.ravel()
        low, high = (
            (1 - along) * flat.take(at) + along * flat.take(at + size * n_draws)
            for at in (index, index + n_draws)
        )
        return np.exp(low + (position - node) * (high - low))

    @cached_property
    def _capped_rises(self) -> Array:
        """The capped value (grid, draws) at the grid's first score, and then its rise to each."""
        logs = self.log_value(self._grid[:, None], np.arange(self.scores.shape[1]))
        return np.diff(np.exp(np.minimum(logs, self.log_values[-1])), axis=0, prepend=0.0)

    def _log_mean_table(self, variance: float, key: int) -> Array:
        """Return the log of `capped_mean` (grid, draws) at one variance, cached under ``key``."""
        if key not in self._mean_tables:
            rises = self._capped_rises
            size = np.flatnonzero(rises.any(axis=1))[-1]  # Above the highest result, none rises.
            # A row holds the chance of a score above each cell's upper edge, about one mean.
            edges = (np.arange(1 - len(rises), size) + 0.5) * _GRID_STEP
            chances = sliding_window_view(ndtr(-edges / math.sqrt(variance)), size)[::-1]
            means = rises[0] + np.ascontiguousarray(chances) @ rises[1 : size + 1]
            self._mean_tables[key] = np.log(means)
        return self._mean_tables[key]
