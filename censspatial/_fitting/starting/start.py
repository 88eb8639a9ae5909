"""Starting values: the maximum of the expectation-propagation likelihood, searched for globally.

A few hundred rows are searched first, for the maxima of this model and of those nested in it. Those
maxima are then judged, and others sought, on all the rows.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from censspatial._fitting.starting.ep_likelihood import MOST_STEPS, EPLikelihood
from censspatial._fitting.starting.search import distinct, from_simpler_models, highest, search
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._parameters import Values
from censspatial._solvers.choice import LARGEST_DENSE
from censspatial._solvers.interface import SingularCovarianceError
from censspatial._solvers.vecchia.arrangement import arrange
from censspatial._solvers.vecchia.regressions import Places
from truncell._support import Array

MOST_ROWS = 300  # A hundred factorisations take a second, at this size.
_COMPANIONS = [1, 2, 8]  # ranks by distance: a row itself, its nearest, and one further out
_GOLDEN = 0.6180339887  # Its multiples are even like a random sample, but the same for every seed.
_BLOCK_ROWS, _MOST_BLOCKS = 250, 20  # Together they cost less than the largest dense problem.
_STEPS_IN_BLOCKS = 6  # Their maximum is only near the true one, which the fit will find.
# In working units. Searches of one flat maximum end this far apart; a step in blocks is far longer.
_APART_IN_BLOCKS = 0.08


def nearest_maximum(mapping: ParameterMap, transform: Values) -> float:
    """Return the log-likelihood in data units of a few rows, with the ``transform`` held, at the
    maximum that is nearest to the typical values."""
    rows, held = few_rows(mapping), mapping.at_transform(transform, is_held=True)
    likelihood = EPLikelihood(held, [rows])
    maximum = likelihood.maximise(likelihood.at(held.to_working({})))
    return maximum.log_likelihood + held.problem[rows].log_jacobian


def starting_point(mapping: ParameterMap, given: Values) -> Array:
    """Return the best maximum found, from the ``given`` values among others.

    The transform stays where the problem has it.
    """
    if mapping.free_transform:
        held = mapping.at_transform(mapping.problem.transform.values, is_held=True)
        values = held.to_natural(starting_point(held, given))
        return mapping.to_working(dict(zip(held.problem.names, values, strict=True)))
    of_few = EPLikelihood(mapping, [few_rows(mapping)])
    start = of_few.at(mapping.to_working(given))
    simpler = from_simpler_models(of_few, start)
    is_whole = len(mapping.problem) <= MOST_ROWS
    maxima = search(of_few, [start, *simpler], is_thorough=is_whole)
    if not is_whole:
        blocks = all_rows(mapping, highest(maxima).x)
        of_all = EPLikelihood(mapping, blocks)
        starts, steps = [of_all.at(point.x) for point in (*maxima, *simpler)], MOST_STEPS
        if len(blocks) > 1:
            starts, steps = distinct(starts, _APART_IN_BLOCKS), _STEPS_IN_BLOCKS
        judged = search(of_all, starts, is_thorough=True, steps=steps)
        # Close rows can make a block singular where Vecchia's neighbour sets are not.
        maxima = judged if highest(judged).log_likelihood > -np.inf else maxima
    if highest(maxima).log_likelihood == -np.inf:
        raise SingularCovarianceError
    return highest(maxima).x


def all_rows(mapping: ParameterMap, x: Array) -> list[Array]:
    """Divide the rows into blocks that are small enough to be dense.

    If one will not do, each holds rows that are close at ``x``, and one more holds spread-out rows
    for the long range. Beyond 5,000 rows, the close blocks are a sample.
    """
    n = len(mapping.problem)
    if n <= LARGEST_DENSE:
        return [np.arange(n)]
    order = KDTree(_positions(mapping, x)[0]).indices
    blocks = np.array_split(order, -(-n // _BLOCK_ROWS))
    chosen = np.linspace(0, len(blocks) - 1, min(len(blocks), _MOST_BLOCKS)).round().astype(int)
    return [few_rows(mapping), *(np.sort(blocks[k]) for k in chosen)]


def _positions(mapping: ParameterMap, x: Array) -> list[Array]:
    """Return, for each term, points for the rows whose distances stand for lost correlation."""
    problem = mapping.problem
    rows = Places(problem.inputs, np.ones(len(problem)))
    return arrange(problem.covariance, mapping.values(x), rows).positions(problem.inputs)


def few_rows(mapping: ParameterMap) -> Array:
    """Choose spread-out rows for the long range, and their companions in each term for the
    short."""
    n = len(mapping.problem)
    if n <= MOST_ROWS:
        return np.arange(n)
    positions = _positions(mapping, mapping.to_working({}))
    anchors = (np.arange(MOST_ROWS // len(_COMPANIONS)) * _GOLDEN % 1 * n).astype(int)
    nearby = [
        KDTree(points).query(points[anchors[k :: len(positions)]], _COMPANIONS)[1]
        for k, points in enumerate(positions)
    ]
    return np.unique(np.vstack(nearby))
