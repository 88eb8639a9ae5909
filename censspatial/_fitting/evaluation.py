"""The complete-data likelihood at one value of the parameters, and the E-step there.

With residuals ``r = Z - X beta`` and covariance ``S``, the complete-data log-likelihood is
``-(log|S| + r' S^-1 r) / 2``. Its expectation given the data is the paper's Q.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from censspatial._model.working import ParameterMap
from censspatial._solvers.interface import (
    Effort,
    Estimator,
    Factorisation,
    Residuals,
    SingularCovarianceError,
    Statistic,
)
from truncell._support import Array, slices

_BLOCK_VALUES = 2**21  # 16 MB of columns at a time
_LEAST_COLUMNS = 8  # one vector of lanes
_LEAST_RANK = 16  # a draw of each chain
# Differences of the score take steps of this many complete-data standard errors...
_HESSIAN_STEP = 1e-3
# ...or shorter, as if every parameter had at least this much information.
_LEAST_INFORMATION = 100


class Latent(NamedTuple):
    """The response's moments given the data: the paper's E[Z] and, as a root, E[ZZ']."""

    mean: Array  # (n,)
    root: Array  # (n_c, r): the censored block's covariance is root @ root.T
    scores: Array | None = None  # (chains, steps, parameters), if asked for


class Evaluation:
    """The model at the working parameters ``x``."""

    def __init__(self, mapping: ParameterMap, x: Array):
        self.mapping = mapping
        self.problem = mapping.problem
        self.x = x
        self.trend = mapping.offset + mapping.basis @ x[: mapping.n_trend]
        self.factorisation = self._factorise()

    def _factorise(self) -> Factorisation:
        return self.problem.solver.factorise(self.mapping.values(self.x), self.mapping.varied)

    def at(self, x: Array) -> Self:
        """The same model at other parameters."""
        return type(self)(self.mapping, x)

    @cached_property
    def _solved_basis(self) -> Array:
        return self.factorisation.solve(self.mapping.basis)

    def expect(self, estimator: Estimator, effort: Effort, *, scores: bool = False) -> Latent:
        """The E-step, by Algorithm 2. With ``scores``, also each draw's complete-data score."""
        censored = self.problem.censored
        mean = self.problem.lower.copy()
        if not len(censored):
            return Latent(mean, np.zeros((0, 0)))
        residuals = self.problem.residuals(self.trend)
        statistic, max_rank = None, None
        if scores:
            statistic = self._draw_scores(residuals)
            # The root then serves only the Hessian, which averages over sites as over draws.
            max_rank = max(_BLOCK_VALUES // len(mean), _LEAST_RANK)
        moments = self.factorisation.censored_moments(
            residuals, estimator, effort, statistic, max_rank
        )
        mean[censored] = self.trend[censored] + moments.mean
        return Latent(mean, moments.root, moments.statistics)

    def _draw_scores(self, residuals: Residuals) -> Statistic:
        forms = self.factorisation.draw_forms(residuals)
        by_draw = self._solved_basis[residuals.censored].T
        constant = (self._solved_basis.T @ residuals.exact)[:, None]
        return lambda draws: self._scores(constant + by_draw @ draws, forms(draws))

    def _scores(self, by_trend: Array, forms: Array) -> Array:
        """By the trend, ``X' S^-1 r``; by the rest, ``(r' S^-1 S_j S^-1 r - tr(S^-1 S_j)) / 2``."""
        by_covariance = (forms - self.factorisation.traces[:, None]) / 2
        return np.vstack([by_trend, by_covariance * self.mapping.slopes(self.x)[:, None]])

    def second_moment(self, latent: Latent) -> Iterator[Array]:
        """Blocks of columns whose outer products sum to ``E[r r']``. The first column is E[r]."""
        n = len(latent.mean)
        for part in slices(1 + latent.root.shape[1], max(_BLOCK_VALUES // n, _LEAST_COLUMNS)):
            columns = np.zeros((n, part.stop - part.start))
            is_first = part.start == 0
            if is_first:
                columns[:, 0] = latent.mean - self.trend
            root = latent.root[:, max(part.start - 1, 0) : part.stop - 1]
            if root.size:
                columns[self.problem.censored, int(is_first) :] = root
            yield columns

    def q_value(self, latent: Latent) -> float:
        """The paper's Q, without its constant."""
        white = map(self.factorisation.whiten, self.second_moment(latent))
        squares = sum(float(np.vdot(block, block)) for block in white)
        return -(self.factorisation.log_det + squares) / 2

    def score(self, latent: Latent) -> Array:
        """The gradient of Q. At the E-step's own parameters it is that of the likelihood, by
        Fisher's identity."""
        blocks = self.second_moment(latent)
        forms = sum(self.factorisation.forms(block).sum(axis=1) for block in blocks)
        by_trend = self._solved_basis.T @ (latent.mean - self.trend)
        return self._scores(by_trend[:, None], np.reshape(forms, (-1, 1)))[:, 0]

    @cached_property
    def fisher(self) -> Array:
        """The expected information of complete data."""
        k, slopes = self.mapping.n_trend, self.mapping.slopes(self.x)
        fisher = np.zeros((len(self.x), len(self.x)))
        fisher[:k, :k] = self.mapping.basis.T @ self._solved_basis
        fisher[k:, k:] = self.factorisation.information * np.outer(slopes, slopes)
        return fisher

    def nudged(self, j: int) -> tuple[Evaluation, float]:
        """The model a small step along entry ``j``, within bounds, and that step."""
        # Near a singular covariance the gradient turns quickly, so the step must be shorter.
        step = _HESSIAN_STEP / np.sqrt(self.fisher[j, j] + _LEAST_INFORMATION)
        if self.x[j] + step >= self.mapping.upper[j]:
            step = -step
        x = self.x.copy()
        x[j] += step
        return self.at(x), step

    def complete_information(self, latent: Latent) -> Array:
        """Minus the Hessian of Q, by differences of its analytic gradient."""
        k = self.mapping.n_trend
        score = self.score(latent)
        information = self.fisher.copy()
        for j in range(k, len(self.x)):
            try:
                beside, step = self.nudged(j)
            except SingularCovarianceError:
                return self.fisher
            information[:, j] = (score - beside.score(latent)) / step
            information[j, :k] = information[:k, j]
        return (information + information.T) / 2
