"""The complete-data likelihood at one value of the parameters, and the E-step there."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import truncell as tc
from censspatial._covariance.interface import Factor, SingularCovarianceError
from censspatial._model.parameters import Space
from truncell._threads import slices
from truncell._types import Array


class Latent(NamedTuple):
    """The response's moments given the data: the paper's E[Z] and, as a root, E[ZZ']."""

    mean: Array  # (n,)
    root: Array  # (n_c, r): the censored block's covariance is root @ root.T
    scores: Array | None = None  # (chains, steps, parameters), if asked for


class Point:
    """The model at the working parameters ``x``."""

    def __init__(self, space: Space, x: Array, factor: Factor | None = None):
        self.space, self.x, self._problem = space, x, space.problem
        self.factor = factor or self._problem.covariance.factor(space.values(x), space.wanted)
        self.trend = space.offset + space.basis @ x[: space.n_trend]

    def moved(self, x: Array) -> Point:
        return Point(self.space, x)

    @cached_property
    def _solved_basis(self) -> Array:
        return self.factor.solve(self.space.basis)

    def expect(self, estimator: Any, n: int, *, scores: bool = False, **options: Any) -> Latent:
        """The E-step, by Algorithm 2. With ``scores``, also each draw's complete-data score."""
        problem, censored = self._problem, self._problem.censored
        mean = problem.lower.copy()
        if not len(censored):
            return Latent(mean, np.zeros((0, 0)))
        residual, box = problem.residuals(self.trend)
        block = self.factor.censored_block(residual, censored, box)
        if scores:
            forms, solved = self.factor.draw_forms(residual, censored), self._solved_basis
            by_draw, constant = solved[censored].T, (solved.T @ residual)[:, None]
            options["statistic"] = lambda draws: self._scores(
                constant + by_draw @ draws, forms(draws)
            )
            if isinstance(block, tc.SparseTruncatedNormal):
                # The root then serves only the Hessian, which averages over sites as over draws.
                options["max_rank"] = max(2**21 // len(mean), 16)
        moments = block.moments(n, method=estimator, **options)
        mean[censored] = self.trend[censored] + moments.mean
        return Latent(mean, moments.cov_root, moments.statistics)

    def _scores(self, by_trend: Array, forms: Array) -> Array:
        by_covariance = (forms - self.factor.traces[:, None]) * (self.space.slopes(self.x) / 2)[
            :, None
        ]
        return np.vstack([by_trend, by_covariance])

    def _columns(self, latent: Latent) -> Iterator[Array]:
        """Blocks of columns whose outer products sum to the residuals' second moment."""
        n = len(latent.mean)
        for part in slices(1 + latent.root.shape[1], max(2**21 // n, 8)):
            columns = np.zeros((n, part.stop - part.start))
            first = part.start == 0
            if first:
                columns[:, 0] = latent.mean - self.trend
            root = latent.root[:, max(part.start - 1, 0) : part.stop - 1]
            columns[self._problem.censored if root.size else slice(0), int(first) :] = root
            yield columns

    def q_value(self, latent: Latent) -> float:
        """The paper's Q, without its constant."""
        white = map(self.factor.whiten, self._columns(latent))
        return -(self.factor.log_det + sum(float(np.vdot(block, block)) for block in white)) / 2

    def score(self, latent: Latent) -> Array:
        """The gradient of Q, which at the E-step's own point is that of the likelihood."""
        forms = sum(self.factor.forms(block).sum(axis=1) for block in self._columns(latent))
        by_trend = self._solved_basis.T @ (latent.mean - self.trend)
        return self._scores(by_trend[:, None], np.reshape(forms, (-1, 1)))[:, 0]

    @cached_property
    def fisher(self) -> Array:
        """The expected information of complete data."""
        k, slopes = self.space.n_trend, self.space.slopes(self.x)
        fisher = np.zeros((len(self.x), len(self.x)))
        fisher[:k, :k] = self.space.basis.T @ self._solved_basis
        fisher[k:, k:] = self.factor.information * np.outer(slopes, slopes)
        return fisher

    def complete_information(self, latent: Latent) -> Array:
        """Minus the Hessian of Q, by differences of its analytic gradient."""
        k, score, information = self.space.n_trend, self.score(latent), self.fisher.copy()
        for j in range(k, len(self.x)):
            # Near a singular covariance the gradient turns quickly, so the step must be shorter.
            x, step = self.x.copy(), 1e-3 / np.sqrt(self.fisher[j, j] + 100)
            step *= 1 if x[j] + step < self.space.upper[j] else -1
            x[j] += step
            try:
                information[:, j] = (score - self.moved(x).score(latent)) / step
            except SingularCovarianceError:
                return self.fisher
            information[j, :k] = information[:k, j]
        return (information + information.T) / 2
