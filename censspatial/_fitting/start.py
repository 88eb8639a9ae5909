"""Starting values: the maximum of the expectation-propagation likelihood, searched for globally.

A few hundred rows are searched first, for the peaks of this model and of those nested in it. The
peaks are then judged, and others sought, on all the rows.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from censspatial._fitting.approximation import MOST_STEPS, Approximation
from censspatial._fitting.search import distinct, from_simpler_models, highest, search
from censspatial._model.parameters.working import ParameterMap
from censspatial._parameters import Values
from censspatial._solvers.arrangement import arrange
from censspatial._solvers.choice import LARGEST_DENSE
from censspatial._solvers.interface import SingularCovarianceError
from censspatial._solvers.local import Places
from truncell._support import Array

MOST_ROWS = 300  # A hundred factorisations take a second, at this size.
_COMPANIONS = [1, 2, 8]  # ranks by distance: a row itself, its nearest, and one further out
_GOLDEN = 0.6180339887  # Its multiples are even like a random sample, but the same for every seed.
_BLOCK_ROWS, _MOST_BLOCKS = 250, 20  # Together they cost less than the largest dense problem.
_STEPS_IN_BLOCKS = 6  # Their peak is only near the true one, which the fit will find.
# In working units. Climbs to one flat peak end this far apart, and a step in blocks is far longer.
_APART_IN_BLOCKS = 0.08


def transform_starts(mapping: ParameterMap) -> list[dict[str, float]]:
    """Those that the transform declares, within their bounds."""
    axes = {name: mapping.axis(name) for name in mapping.of_transform}
    return [
        {name: min(max(start[name], axis.low), axis.high) for name, axis in axes.items()}
        for start in mapping.problem.transform.starts
    ]


def starting_transform(mapping: ParameterMap) -> dict[str, float]:
    """Of the transform's starts, the one whose nearest peak is highest in data units."""
    rows, starts = few_rows(mapping), transform_starts(mapping)
    heights = []
    for start in starts:
        held = mapping.rebased(start, is_held=True)
        approximation = Approximation(held, [rows])
        peak = approximation.climb(approximation.at(held.working({})))
        heights.append(peak.height + held.problem[rows].log_jacobian)
    return starts[int(np.argmax(heights))]


def starting_point(mapping: ParameterMap, given: Values) -> Array:
    """The best maximum found, from the ``given`` values among others, with the transform where the
    problem has it."""
    if mapping.of_transform:
        held = mapping.rebased(mapping.problem.transform.values, is_held=True)
        values = held.natural(starting_point(held, given))
        return mapping.working(dict(zip(held.problem.names, values, strict=True)))
    few = Approximation(mapping, [few_rows(mapping)])
    start = few.at(mapping.working(given))
    simpler = from_simpler_models(few, start)
    is_whole = len(mapping.problem) <= MOST_ROWS
    peaks = search(few, [start, *simpler], is_thorough=is_whole)
    if not is_whole:
        blocks = all_rows(mapping, highest(peaks).x)
        whole = Approximation(mapping, blocks)
        starts = [whole.at(peak.x) for peak in (*peaks, *simpler)]
        steps = MOST_STEPS
        if len(blocks) > 1:
            starts, steps = distinct(starts, _APART_IN_BLOCKS), _STEPS_IN_BLOCKS
        judged = search(whole, starts, is_thorough=True, steps=steps)
        # Close rows can make a block singular where Vecchia's neighbour sets are not.
        peaks = judged if highest(judged).height > -np.inf else peaks
    if highest(peaks).height == -np.inf:
        raise SingularCovarianceError
    return highest(peaks).x


def all_rows(mapping: ParameterMap, x: Array) -> list[Array]:
    """As one block if they can be; else in blocks of rows that are close at ``x``, with one of
    spread-out rows for the long range. Beyond 5,000 rows, the close blocks are a sample."""
    n = len(mapping.problem)
    if n <= LARGEST_DENSE:
        return [np.arange(n)]
    order = KDTree(_positions(mapping, x)[0]).indices
    blocks = np.array_split(order, -(-n // _BLOCK_ROWS))
    chosen = np.linspace(0, len(blocks) - 1, min(len(blocks), _MOST_BLOCKS)).round().astype(int)
    return [few_rows(mapping), *(np.sort(blocks[k]) for k in chosen)]


def _positions(mapping: ParameterMap, x: Array) -> list[Array]:
    """Of the rows, as each term sees them."""
    problem = mapping.problem
    rows = Places(problem.inputs, np.ones(len(problem)))
    return arrange(problem.covariance, mapping.values(x), rows).positions(problem.inputs)


def few_rows(mapping: ParameterMap) -> Array:
    """Spread-out rows for the long range, with companions close in each term for the short."""
    n = len(mapping.problem)
    if n <= MOST_ROWS:
        return np.arange(n)
    positions = _positions(mapping, mapping.working({}))
    anchors = (np.arange(MOST_ROWS // len(_COMPANIONS)) * _GOLDEN % 1 * n).astype(int)
    found = [
        KDTree(points).query(points[anchors[k :: len(positions)]], _COMPANIONS)[1]
        for k, points in enumerate(positions)
    ]
    return np.unique(np.vstack(found))
