"""Starting values: the maximum of the expectation-propagation likelihood, searched for globally."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from statistics import fmean

import numpy as np
from scipy.spatial import KDTree

from censspatial._covariance.factors.base import Scan
from censspatial._fitting.propagation import Peak, PseudoEvaluation, climb, first_pseudo_data
from censspatial._model.working import ParameterMap
from censspatial._parameters import Values
from censspatial._solvers.arrangement import arrange
from censspatial._solvers.dense import DenseSolver
from censspatial._solvers.interface import SingularCovarianceError
from censspatial._solvers.local import Places
from truncell._support import Array

MOST_ROWS = 300  # The search takes about a hundred factorisations: a second, at this size.
_COMPANIONS = [1, 2, 8]  # ranks by distance: a row itself, its nearest, and one further out
_GOLDEN = 0.6180339887  # Its multiples are even like a random sample, but the same for every seed.
_NOISE_SHARES = (0.1, 0.7)  # A peak is mostly field or mostly noise.
_MOST_CLIMBS = 3  # from each scan
_SAME_PEAK = 0.7  # Ranges within this in logs, a factor of 2, lead to one peak.
_LEAST_RESCALING = 1e-3


def starting_transform(mapping: ParameterMap) -> dict[str, float]:
    """Of the transform's starts, the one whose nearest peak is highest in data units."""
    rows = _few_rows(mapping)
    axes = {name: mapping.axis(name) for name in mapping.of_transform}
    starts = [
        {name: min(max(start[name], axis.low), axis.high) for name, axis in axes.items()}
        for start in mapping.problem.transform.starts
    ]
    heights = []
    for start in starts:
        small = mapping.rebased(start, is_held=True).on_rows(rows)
        solver = DenseSolver(small.problem.inputs, small.problem.covariance)
        x = small.working({})
        try:
            height = climb(solver, small, x, first_pseudo_data(small, x)).height
        except SingularCovarianceError:
            height = -np.inf
        heights.append(height + small.problem.log_jacobian)
    return starts[int(np.argmax(heights))]


def starting_point(mapping: ParameterMap, given: Values) -> Array:
    """The best maximum found from the ``given`` values and from a scan of each range, with the
    transform where the problem has it."""
    if mapping.of_transform:
        held = mapping.rebased(mapping.problem.transform.values, is_held=True)
        values = held.natural(starting_point(held, given))
        return mapping.working(dict(zip(held.problem.names, values, strict=True)))
    small = mapping.on_rows(_few_rows(mapping))
    problem = small.problem
    solver = DenseSolver(problem.inputs, problem.covariance)
    x = mapping.working(given)
    best = Peak(-np.inf, x, first_pseudo_data(small, x))
    found = []
    with suppress(SingularCovarianceError):
        best = climb(solver, small, x, best.pseudo)
        found.append(best)

    for scan in _scans(small, best.x):
        for candidate in _peaks_along(scan, solver, small, best)[:_MOST_CLIMBS]:
            if not any(_is_same(scan, small, candidate, peak.x) for peak in found):
                found.append(climb(solver, small, candidate, best.pseudo))
        best = max(found, key=lambda peak: peak.height, default=best)
    if not found:
        raise SingularCovarianceError
    return best.x


def _few_rows(mapping: ParameterMap) -> Array:
    """Spread-out rows for the long range, with companions close in each term for the short."""
    problem, n = mapping.problem, len(mapping.problem)
    if n <= MOST_ROWS:
        return np.arange(n)
    covariance = problem.covariance
    rows = Places(problem.inputs, np.ones(n))
    typical = mapping.values(mapping.working({}))
    positions = arrange(covariance, typical, rows).positions(problem.inputs)
    anchors = (np.arange(MOST_ROWS // len(_COMPANIONS)) * _GOLDEN % 1 * n).astype(int)
    found = [
        KDTree(points).query(points[anchors[k :: len(positions)]], _COMPANIONS)[1]
        for k, points in enumerate(positions)
    ]
    return np.unique(np.vstack(found))


def _scans(mapping: ParameterMap, x: Array) -> Iterator[Scan]:
    if mapping.varied:
        for term in mapping.problem.covariance.terms:
            yield from term.scans(mapping.problem.inputs, mapping.values(x), mapping.varied)


def _is_same(scan: Scan, mapping: ParameterMap, candidate: Array, peak: Array) -> bool:
    if scan.name not in mapping.varied or len(scan.variants) > 1:
        return False
    return bool(abs(candidate - peak)[mapping.free.index(scan.name)] < _SAME_PEAK)


def _splits(mapping: ParameterMap, values: Values) -> list[dict[str, float]]:
    """Ways to divide the total variance between the field and the noise."""
    covariance = mapping.problem.covariance
    noise = covariance.noise.names
    total = covariance.field_variance(values) + fmean(values[name] for name in noise)
    is_free = set(covariance.variances) & set(mapping.varied)
    return [
        dict.fromkeys(covariance.field_variances, total * (1 - share) / len(covariance.terms))
        | dict.fromkeys(noise, total * share)
        for share in (_NOISE_SHARES if is_free else _NOISE_SHARES[:1])
    ]


def _peaks_along(scan: Scan, solver: DenseSolver, mapping: ParameterMap, near: Peak) -> list[Array]:
    """The peaks of the likelihood of ``near``'s pseudo-data along a scan, highest first."""
    splits = _splits(mapping, mapping.values(near.x))
    profile = []
    for step in scan.steps:
        trials = [(-np.inf, near.x)]
        for split, variant in product(splits, scan.variants):
            x = mapping.moved(near.x, {scan.name: step, **split, **variant})
            with suppress(SingularCovarianceError):
                trials.append(_rescaled(PseudoEvaluation(solver, mapping, x, near.pseudo)))
        profile.append(max(trials, key=lambda trial: trial[0]))
    heights = np.array([-np.inf, *(height for height, _ in profile), -np.inf])
    peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    return [profile[k][1] for k in sorted(peaks, key=lambda k: -heights[k + 1])]


def _rescaled(here: PseudoEvaluation) -> tuple[float, Array]:
    """The height and position once the trend and, roughly, the total variance are refitted.

    Multiplying the variance of ``m`` Gaussian rows by their mean square ``c`` gains
    ``m (c - 1 - log c) / 2``. Here ``m`` discounts each row by its known noise.
    """
    mapping, factorisation = here.mapping, here.factorisation
    value, noise = here.pseudo
    white = factorisation.whiten(value - here.trend)
    basis = factorisation.whiten(mapping.basis)
    shift = np.linalg.solve(basis.T @ basis + 1e-9 * np.eye(mapping.n_trend), basis.T @ white)
    x = here.x.copy()
    x[: mapping.n_trend] += shift
    residual = value - here.trend - mapping.basis @ shift
    solved = factorisation.solve(residual)
    height = -(factorisation.log_det + solved @ residual) / 2

    variances, scale = mapping.problem.covariance.variances, 1.0
    if set(variances) <= set(mapping.varied):
        rows = len(value) - noise @ factorisation.precision_diagonal
        scale = max(solved @ (residual - noise * solved) / rows, _LEAST_RESCALING)
        height += rows * (scale - 1 - np.log(scale)) / 2
    values = mapping.values(x)
    return height, mapping.moved(x, {name: values[name] * scale for name in variances})
