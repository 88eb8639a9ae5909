"""A likelihood cheap enough to search: that of pseudo-data, in independent blocks of rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from censspatial._fitting.propagation import (
    PseudoData,
    PseudoEvaluation,
    first_pseudo_data,
    updated,
)
from censspatial._fitting.steps import bounded_step, take_step
from censspatial._model.parameters.working import ParameterMap
from censspatial._parameters import ROUNDING, Values
from censspatial._solvers.dense import DenseSolver
from censspatial._solvers.interface import SingularCovarianceError, cholesky
from truncell._support import Array

MOST_STEPS = 60
_SETTLED_HEIGHT, _SETTLED_STEP = 2e-3, 1e-3  # Nearer than this is below the method's own error.
_LEAST_RESCALING = 1e-3
_RIDGE = 1e-9  # A block may hold none of a category's rows.


class Peak(NamedTuple):
    """A point on the way up to one."""

    height: float  # the approximate log-likelihood, less a constant
    x: Array
    pseudo: tuple[PseudoData, ...]  # of each block
    is_reached: bool = False


class _Block(NamedTuple):
    solver: DenseSolver
    mapping: ParameterMap


class Approximation:
    """The sum over ``blocks`` of rows of the expectation-propagation likelihood."""

    def __init__(self, mapping: ParameterMap, blocks: Sequence[Array]):
        self.mapping = mapping
        parts = [mapping.on_rows(rows) for rows in blocks]
        self._blocks = [
            _Block(DenseSolver(part.problem.inputs, part.problem.covariance), part)
            for part in parts
        ]
        self.n_pairs = sum(len(rows) ** 2 for rows in blocks) // 2

    def pinned(self, values: Values) -> Approximation:
        """With some of the covariance's parameters held at these ``values``."""
        other = copy(self)
        other.mapping = self.mapping.pinned(values)
        other._blocks = [_Block(solver, part.pinned(values)) for solver, part in self._blocks]
        return other

    def at(self, x: Array) -> Peak:
        """Somewhere to climb from, with no height yet."""
        return Peak(-np.inf, x, tuple(first_pseudo_data(part, x) for _, part in self._blocks))

    def _evaluations(self, peak: Peak) -> list[PseudoEvaluation]:
        return [
            PseudoEvaluation(solver, part, peak.x, pseudo, is_climbing=True)
            for (solver, part), pseudo in zip(self._blocks, peak.pseudo, strict=True)
        ]

    def climb(self, start: Peak, steps: int = MOST_STEPS) -> Peak:
        """Alternate a scoring step with a pass over the pseudo-data, towards the nearest peak.

        Where the covariance is singular from the start, the height is minus infinity.
        """
        x = np.clip(start.x, self.mapping.lower, self.mapping.upper)
        peak = start._replace(x=x, is_reached=False)
        for _ in range(steps):
            try:
                here = self._evaluations(peak)
            except SingularCovarianceError:
                break
            fisher = _fisher(here)
            there = _uphill(here, fisher)
            heights, pseudo = zip(*map(updated, there), strict=True)
            step = there[0].x - peak.x
            is_level = abs(sum(heights) - peak.height) < _SETTLED_HEIGHT
            is_reached = is_level and step @ fisher @ step < _SETTLED_STEP
            peak = Peak(sum(heights), there[0].x, pseudo, is_reached)
            if is_reached:
                break
        return peak

    def followed(self, near: Peak, steps: Sequence[Values]) -> Iterator[tuple[float, Array]]:
        """The profile of ``near``'s pseudo-data through close ``steps``: heights and positions.

        At each, the other parameters take one scoring step from where the last left them.
        """
        x = near.x
        for values in steps:
            held = self.pinned(values)
            x = held.mapping.moved(x, values)
            try:
                here = held._evaluations(near._replace(x=x))
            except SingularCovarianceError:
                yield -np.inf, x
                continue
            score, fisher = _score(here), _fisher(here)
            step = bounded_step(here[0], score, fisher)
            x = x + step
            yield _q_value(here) + float(step @ (score - fisher @ step / 2)), x

    def screen(self, near: Peak) -> Screen:
        return Screen(self.mapping, self._blocks, near)


def _q_value(blocks: list[PseudoEvaluation]) -> float:
    return sum(each.q_value(each.pseudo.latent) for each in blocks)


def _score(blocks: list[PseudoEvaluation]) -> Array:
    return np.sum([each.score(each.pseudo.latent) for each in blocks], axis=0)


def _fisher(blocks: list[PseudoEvaluation]) -> Array:
    return np.sum([each.fisher for each in blocks], axis=0)


def _uphill(here: list[PseudoEvaluation], fisher: Array) -> list[PseudoEvaluation]:
    """Every block, after a scoring step that is halved until their sum rises."""
    floor = _q_value(here)
    floor -= ROUNDING * abs(floor)
    accepted = here

    def rises(first: PseudoEvaluation) -> bool:
        nonlocal accepted
        trial = [first, *(each.at(first.x) for each in here[1:])]
        if _q_value(trial) >= floor:
            accepted = trial
        return accepted is trial

    take_step(here[0], bounded_step(here[0], _score(here), fisher), rises)
    return accepted


class Screen:
    """Rough heights, at one Cholesky factor each, for the pseudo-data of a peak.

    The trend is refitted, and so, if they are all free, is a factor on the variances. Multiplying
    the variance of ``m`` Gaussian rows by their mean square ``c`` gains ``m (c - 1 - log c) / 2``.
    Here ``m`` discounts each row by its known noise.
    """

    def __init__(self, mapping: ParameterMap, blocks: list[_Block], near: Peak):
        self._mapping = mapping
        self._covariance = mapping.problem.covariance
        self._solvers = [solver for solver, _ in blocks]
        self._known_noise = [pseudo.noise for pseudo in near.pseudo]
        self._columns = [
            np.column_stack([pseudo.value - part.offset, part.basis])
            for (_, part), pseudo in zip(blocks, near.pseudo, strict=True)
        ]
        self._rescales = set(self._covariance.variances) <= set(mapping.varied)
        self._rows = float(sum(map(len, self._known_noise)))
        for solver, noise in zip(self._solvers, self._known_noise, strict=True):
            with suppress(SingularCovarianceError):
                factorisation = solver.factorise(mapping.values(near.x), (), noise)
                self._rows -= noise @ factorisation.precision_diagonal

    def best(self, points: Sequence[Array]) -> tuple[float, Array]:
        """The highest of some ``points`` whose fields differ only in scale, and where it leads."""
        found, shapes = [(-np.inf, points[0])], None
        for x in points:
            values = self._mapping.values(x)
            variance = self._covariance.field_variance(values)
            if not variance:
                continue
            shapes = shapes or [solver.field(values) / variance for solver in self._solvers]
            with suppress(SingularCovarianceError):
                found.append(self._refitted(x, values, [variance * each for each in shapes]))
        return max(found, key=lambda each: each[0])

    def _refitted(self, x: Array, values: Values, fields: list[Array]) -> tuple[float, Array]:
        roots = []
        for solver, field, known in zip(self._solvers, fields, self._known_noise, strict=True):
            field.flat[:: len(field) + 1] += known + self._covariance.noise.variances(
                solver.inputs, values
            )
            roots.append(cholesky(field.T))
        whites = [
            linalg.lapack.dtrtrs(root, columns, lower=True)[0]
            for root, columns in zip(roots, self._columns, strict=True)
        ]
        products = np.sum([white.T @ white for white in whites], axis=0)
        k = len(products) - 1
        trend = np.linalg.solve(products[1:, 1:] + _RIDGE * np.eye(k), products[1:, 0])
        form = products[0, 0] - trend @ products[1:, 0]
        height = -sum(np.log(root.diagonal()).sum() for root in roots) - form / 2

        x = np.append(trend, x[k:])
        if not self._rescales:
            return height, x
        for root, white, known in zip(roots, whites, self._known_noise, strict=True):
            residual = white[:, 0] - white[:, 1:] @ trend
            form -= known @ linalg.lapack.dtrtrs(root, residual, lower=True, trans=True)[0] ** 2
        scale = max(form / self._rows, _LEAST_RESCALING)
        height += self._rows * (scale - 1 - math.log(scale)) / 2
        variances = {name: values[name] * scale for name in self._covariance.variances}
        return height, self._mapping.moved(x, variances)
