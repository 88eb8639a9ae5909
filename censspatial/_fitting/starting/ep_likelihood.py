"""A likelihood cheap enough to search: that of EP's sites, in independent blocks of rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from censspatial._fitting.complete_data import CompleteData, LatentMoments
from censspatial._fitting.steps import bounded_step, not_below, take_step
from censspatial._likelihood.expectation_propagation import (
    EPState,
    SiteApproximations,
    first_sites,
)
from censspatial._likelihood.row_likelihoods import IntervalRows
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._parameters import Values
from censspatial._solvers.dense import DenseFactorisation
from censspatial._solvers.interface import SingularCovarianceError, cholesky
from truncell._support import Array

MOST_STEPS = 60  # A maximisation that takes more is creeping along a ridge.
# A change in log-likelihood, and a squared step in standard errors, below EP's own error.
_CONVERGED_CHANGE, _CONVERGED_STEP = 2e-3, 1e-3
_AVERAGED_FROM = 100  # rows; with fewer, one sample is a poor guide and the expectation is cheap
_LEAST_RESCALING = 1e-3  # It keeps the log finite where the trend fits the sites exactly.
_RIDGE = 1e-9  # A block may hold none of a category's rows.


class SearchPoint(NamedTuple):
    """A local maximum, or a point on the way to one."""

    log_likelihood: float  # EP's; minus infinity until it is known, or if it is singular
    x: Array
    sites: tuple[SiteApproximations, ...]  # of each block
    has_converged: bool = False


class _SiteModel(CompleteData):
    """The Gaussian model of one block's sites. It has derivatives only by what is ``varied``."""

    factorisation: DenseFactorisation

    def __init__(
        self, mapping: ParameterMap, x: Array, sites: SiteApproximations, varied: Sequence[str] = ()
    ):
        self._varied = varied
        self.sites = sites
        self.latent = LatentMoments(sites.value, np.zeros((0, 0)))
        super().__init__(mapping, x, mapping.problem.dense_solver)

    def _factorise(self) -> DenseFactorisation:
        solver, values = self.mapping.problem.dense_solver, self.mapping.values(self.x)
        return solver.factorise(values, self._varied, self.sites.variance)

    @property
    def _covariance_information(self) -> Array:
        if len(self.problem) < _AVERAGED_FROM:
            return self.factorisation.information
        return self.factorisation.average_information(self.sites.value - self.trend)

    def at(self, x: Array) -> _SiteModel:
        return _SiteModel(self.mapping, x, self.sites)

    def ep_state(self) -> EPState:
        """Return the cavities and EP's likelihood, at these parameters and sites."""
        rows = IntervalRows(self.problem, {}, self.mapping.variance)
        return EPState(rows, self.sites, self.factorisation, self.trend)


class EPLikelihood:
    """The sum of the expectation-propagation log-likelihoods of some ``blocks`` of rows."""

    def __init__(self, mapping: ParameterMap, blocks: Sequence[Array]):
        self.mapping = mapping
        self.blocks = [mapping.on_rows(rows) for rows in blocks]
        self.n_pairs = sum(len(rows) ** 2 for rows in blocks) // 2

    def pinned(self, values: Values) -> EPLikelihood:
        """Return the likelihood with some of the covariance's parameters held at ``values``."""
        other = copy(self)
        other.mapping = self.mapping.pinned(values)
        other.blocks = [block.pinned(values) for block in self.blocks]
        return other

    def at(self, x: Array) -> SearchPoint:
        """Return a start at ``x``, with EP's first sites and no likelihood yet."""
        sites = (
            first_sites(
                IntervalRows(block.problem, {}, block.variance),
                block.offset + block.basis @ x[: block.n_trend],
            )
            for block in self.blocks
        )
        return SearchPoint(-np.inf, x, tuple(sites))

    def _models(self, point: SearchPoint) -> list[_SiteModel]:
        """Return each block's Gaussian model at ``point``, ready for derivatives."""
        pairs = zip(self.blocks, point.sites, strict=True)
        return [_SiteModel(block, point.x, sites, block.varied) for block, sites in pairs]

    def maximise(self, start: SearchPoint, steps: int = MOST_STEPS) -> SearchPoint:
        """Alternate a scoring step with a pass of EP, towards the nearest maximum."""
        x = np.clip(start.x, self.mapping.lower, self.mapping.upper)
        point = start._replace(x=x, has_converged=False)
        for _ in range(steps):
            try:
                models = self._models(point)
            except SingularCovarianceError:  # The last regular point is the answer.
                break
            fisher = _fisher(models)
            moved = _scoring_step(models, fisher)
            states = [model.ep_state() for model in moved]
            log_likelihood, step = sum(ep.log_likelihood for ep in states), moved[0].x - point.x
            is_level = abs(log_likelihood - point.log_likelihood) < _CONVERGED_CHANGE
            has_converged = is_level and step @ fisher @ step < _CONVERGED_STEP
            sites = tuple(ep.updated_sites() for ep in states)
            point = SearchPoint(log_likelihood, moved[0].x, sites, has_converged)
            if has_converged:
                break
        return point

    def profile(self, near: SearchPoint, steps: Sequence[Values]) -> Iterator[tuple[float, Array]]:
        """Yield the profile log-likelihood of ``near``'s sites, and its place, at close ``steps``.

        At each, the other parameters take one scoring step from where the last left them.
        """
        x = near.x
        for values in steps:
            held = self.pinned(values)
            x = held.mapping.moved(x, values)
            try:
                models = held._models(near._replace(x=x))
            except SingularCovarianceError:  # A later step may be regular again.
                yield -np.inf, x
                continue
            score, fisher = _score(models), _fisher(models)
            step = bounded_step(models[0], score, fisher)
            x = x + step
            yield _log_density(models) + float(step @ (score - fisher @ step / 2)), x


def _log_density(models: list[_SiteModel]) -> float:
    """Return the Gaussian log-density of all the blocks' sites, without its constant."""
    return sum(model.q_value(model.latent) for model in models)


def _score(models: list[_SiteModel]) -> Array:
    """Return the gradient of `_log_density`."""
    return np.sum([model.score(model.latent) for model in models], axis=0)


def _fisher(models: list[_SiteModel]) -> Array:
    """Return the Fisher information of `_log_density`."""
    return np.sum([model.fisher for model in models], axis=0)


def _scoring_step(models: list[_SiteModel], fisher: Array) -> list[_SiteModel]:
    """Return every block's model after a scoring step, halved until `_log_density` rises."""
    before, accepted = _log_density(models), models

    def accept(first: _SiteModel) -> bool:
        nonlocal accepted
        trial = [first, *(model.at(first.x) for model in models[1:])]
        if not_below(_log_density(trial), before):
            accepted = trial
        return accepted is trial

    take_step(models[0], bounded_step(models[0], _score(models), fisher), accept)
    return accepted


class ConcentratedLikelihood:
    """Rough log-likelihoods of the sites of ``near``, at one Cholesky factor each.

    The trend is concentrated out, and so, if they are all free, is a factor on the variances.
    Multiplying the variance of ``m`` Gaussian rows by their mean square ``c`` gains
    ``m (c - 1 - log c) / 2``. Here ``m`` discounts each row by its site's variance.
    """

    def __init__(self, likelihood: EPLikelihood, near: SearchPoint):
        self._mapping = mapping = likelihood.mapping
        self._covariance = mapping.problem.covariance
        self._solvers = [block.problem.dense_solver for block in likelihood.blocks]
        self._site_variances = [sites.variance for sites in near.sites]
        self._columns = [
            np.column_stack([sites.value - block.offset, block.basis])
            for block, sites in zip(likelihood.blocks, near.sites, strict=True)
        ]
        self._rescales = set(self._covariance.variances) <= set(mapping.varied)
        self._effective_rows = float(sum(map(len, self._site_variances)))
        for solver, variances in zip(self._solvers, self._site_variances, strict=True):
            with suppress(SingularCovarianceError):  # That block's rows then count in full.
                factorisation = solver.factorise(mapping.values(near.x), (), variances)
                self._effective_rows -= variances @ factorisation.precision_diagonal

    def best(self, points: Sequence[Array]) -> tuple[float, Array]:
        """Return the highest value, and its place, among ``points`` whose fields differ only in
        scale."""
        values_and_places, correlations = [(-np.inf, points[0])], None
        for x in points:
            values = self._mapping.values(x)
            if not (variance := self._covariance.field_variance(values)):
                continue
            correlations = correlations or [each.field(values) / variance for each in self._solvers]
            fields = [variance * correlation for correlation in correlations]
            with suppress(SingularCovarianceError):  # A singular point is no candidate.
                values_and_places.append(self._concentrated(x, values, fields))
        return max(values_and_places, key=lambda pair: pair[0])

    def _concentrated(self, x: Array, values: Values, fields: list[Array]) -> tuple[float, Array]:
        """Return the concentrated log-likelihood at ``x``, and ``x`` with the best trend and scale.

        ``fields`` holds each block's covariance without its noise, and is overwritten.
        """
        roots = []
        for solver, field, of_sites in zip(
            self._solvers, fields, self._site_variances, strict=True
        ):
            noise = self._covariance.noise.variances(solver.inputs, values)
            field.flat[:: len(field) + 1] += of_sites + noise
            roots.append(cholesky(field.T))
        whites = [
            linalg.lapack.dtrtrs(root, columns, lower=True)[0]
            for root, columns in zip(roots, self._columns, strict=True)
        ]
        products = np.sum([white.T @ white for white in whites], axis=0)
        k = len(products) - 1
        trend = np.linalg.solve(products[1:, 1:] + _RIDGE * np.eye(k), products[1:, 0])
        squares = products[0, 0] - trend @ products[1:, 0]
        log_likelihood = -sum(np.log(root.diagonal()).sum() for root in roots) - squares / 2

        x = np.append(trend, x[k:])
        if not self._rescales:
            return log_likelihood, x
        for root, white, of_sites in zip(roots, whites, self._site_variances, strict=True):
            residual = white[:, 0] - white[:, 1:] @ trend
            squares -= (
                of_sites @ linalg.lapack.dtrtrs(root, residual, lower=True, trans=True)[0] ** 2
            )
        scale = max(squares / self._effective_rows, _LEAST_RESCALING)
        log_likelihood += self._effective_rows * (scale - 1 - math.log(scale)) / 2
        variances = {name: values[name] * scale for name in self._covariance.variances}
        return log_likelihood, self._mapping.moved(x, variances)
