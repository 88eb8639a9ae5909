"""The normal scores of a set of censored results, as the knots of a transform.

The results' distribution is estimated by self-consistency (Turnbull 1976, Journal of the Royal
Statistical Society B 38, 290), which allows for any mixture of limits and intervals.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from truncell._support import Array, IntervalCells, interval_cells

# In logs. Results are rounded to ten times this, and a tie's two knots lie this far either side.
HALF_TIE = 1e-9
_ITERATIONS = 30  # The scores are only a scale to work on, so they need not converge.
_MOST_KNOTS = 256  # Between so many, evenly spread in score, interpolation changes no mean.
_WIDE_TIE = 0.3  # in scores: rows tied over a wider span are an interval, and not one point


class NormalScores(NamedTuple):
    """The knots of an increasing map from the log of a result to its score."""

    log_values: Array
    scores: Array
    wide_ties: Array  # the log values that so many rows share that they span a range of scores


def rounded_logs(values: Array) -> Array:
    """Return the logs of non-negative ``values``, equal where they differ only by rounding."""
    with np.errstate(divide="ignore"):
        return np.round(np.log(values) / (10 * HALF_TIE)) * (10 * HALF_TIE)


def normal_scores(lower: Array, upper: Array) -> NormalScores:
    """Return the knots for results that lie from ``lower`` to ``upper``, in `rounded_logs`.

    A single result or a limit has one knot. A tie has two, which span its rows' scores.
    """
    cells = interval_cells(lower, upper)
    cumulative = np.cumsum(_cell_probabilities(cells))
    below, above = ndtri(cumulative[:-1:2]), ndtri(cumulative[1::2])
    counts = np.bincount(cells.first[lower == upper] // 2, minlength=len(cells.ends))

    kept = np.flatnonzero(_is_informative(cells, lower, upper))
    if len(kept) > _MOST_KNOTS:
        targets = np.linspace(below[kept[0]], above[kept[-1]], _MOST_KNOTS)
        kept = kept[np.unique(np.searchsorted(above[kept], targets).clip(max=len(kept) - 1))]
    tied, single = kept[counts[kept] > 1], kept[counts[kept] <= 1]
    middle = ndtri((cumulative[:-1:2] + cumulative[1::2]) / 2)
    ends = cells.ends
    log_values = np.concatenate([ends[single], ends[tied] - HALF_TIE, ends[tied] + HALF_TIE])
    scores = np.concatenate([middle[single], below[tied], above[tied]])
    wide_ties = ends[tied[(above - below)[tied] > _WIDE_TIE]]
    return NormalScores(np.sort(log_values), np.sort(scores), wide_ties)


def _cell_probabilities(cells: IntervalCells) -> Array:
    """Return each cell's probability, by sharing each row among its cells as they stand.

    One further row is spread over all the cells, half of it beyond the two ends. So no cell is
    empty, and no score infinite.
    """
    size, first, stop = 2 * len(cells.ends) + 1, cells.first, cells.last + 1
    prior = np.full(size, 0.5 / size)
    prior[[0, -1]] += 0.25
    probabilities = np.full(size, 1 / size)
    for _ in range(_ITERATIONS):
        cumulative = np.append(0.0, np.cumsum(probabilities))
        inverse = 1 / (cumulative[stop] - cumulative[first])
        changes = np.bincount(first, inverse, size + 1) - np.bincount(stop, inverse, size + 1)
        expected_rows = probabilities * np.maximum(np.cumsum(changes)[:-1], 0.0)
        probabilities = (expected_rows + prior) / (len(first) + 1)
    return probabilities / probabilities.sum()


def _is_informative(cells: IntervalCells, lower: Array, upper: Array) -> Array:
    """Return whether the results say where each end lies among them.

    They do not for a limit beyond them all, such as "below 100" where the highest result is 5.
    """
    ends = cells.ends
    is_bounded = np.isfinite(upper - lower)
    is_measured = np.isin(ends, [lower[is_bounded], upper[is_bounded]])
    is_informative = is_measured | ((upper.min() <= ends) & (ends <= lower.max()))
    return is_informative if is_informative.any() else ~is_informative
