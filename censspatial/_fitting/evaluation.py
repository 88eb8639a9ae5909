"""The complete-data likelihood at one value of the parameters, and the E-step there.

With residuals ``r = Z - X beta`` and covariance ``S``, the complete-data log-likelihood is
``-(log|S| + r' S^-1 r) / 2``. Its expectation given the data is the paper's Q. An estimated
transform adds the Jacobian of its `Frame`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from censspatial._model.parameters.rescaling import Frame
from censspatial._model.parameters.working import ParameterMap
from censspatial._solvers.interface import (
    Effort,
    Estimator,
    Factorisation,
    Residuals,
    SingularCovarianceError,
    Solver,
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
_LEAST_OWN_SHARE = 0.1  # of a transform's curvature, kept however much the others explain


class Latent(NamedTuple):
    """The response's moments given the data: the paper's E[Z] and, as a root, E[ZZ']."""

    mean: Array  # (n,)
    root: Array  # (n_c, r): the censored block's covariance is root @ root.T
    scores: Array | None = None  # (chains, steps, parameters), if asked for
    frame: Frame | None = None  # in which they were taken, if the transform moves


class _Tilt(NamedTuple):
    """How a parameter of the transform moves the residuals: by ``shift + rate * r``. Its score is
    then ``log_jacobian - (shift + rate * r)' S^-1 r``."""

    solved_shift: Array  # S^-1 shift
    rate: Array  # 0 but for intervals
    log_jacobian: float


class Evaluation:
    """The model at the working parameters ``x``. By default, the ``solver`` is one that suits
    them. A singular covariance is refused at once, or if it ``is_lazy``, on first use."""

    def __init__(
        self,
        mapping: ParameterMap,
        x: Array,
        solver: Solver | None = None,
        *,
        is_lazy: bool = False,
    ):
        self.solver = solver or mapping.problem.solver(mapping.values(x))
        self.mapping = mapping
        self.frame = mapping.frame(x)
        self.problem = self.frame.problem if self.frame else mapping.problem
        self.x = x
        self.trend = mapping.offset + mapping.basis @ x[: mapping.n_trend]
        if not is_lazy:
            _ = self.factorisation

    @cached_property
    def factorisation(self) -> Factorisation:
        return self._factorise()

    def _factorise(self) -> Factorisation:
        return self.solver.factorise(self.mapping.values(self.x), self.mapping.varied)

    def at(self, x: Array) -> Self:
        """The same model, on the same solver, at other parameters."""
        return type(self)(self.mapping, x, self.solver)

    @cached_property
    def _solved_basis(self) -> Array:
        return self.factorisation.solve(self.mapping.basis)

    def expect(self, estimator: Estimator, effort: Effort, *, scores: bool = False) -> Latent:
        """The E-step, by Algorithm 2. With ``scores``, also each draw's complete-data score."""
        censored = self.problem.censored
        mean = self.problem.lower.copy()
        if not len(censored):
            return Latent(mean, np.zeros((0, 0)), frame=self.frame)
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
        return Latent(mean, moments.root, moments.statistics, self.frame)

    @cached_property
    def _tilts(self) -> list[_Tilt]:
        tilts = []
        for drift in self.mapping.drifts(self.x):
            assert self.frame
            shift = drift.anchor + drift.log_stretch * (self.trend - self.frame.anchor)
            tilts.append(
                _Tilt(self.factorisation.solve(shift), drift.log_stretch, drift.log_jacobian)
            )
        return tilts

    @cached_property
    def _linear(self) -> Array:
        """Shape (trend and transform, n): the part of their scores that is linear in ``r``."""
        return np.vstack([self._solved_basis.T, *(-tilt.solved_shift for tilt in self._tilts)])

    @property
    def _is_stretched(self) -> bool:
        return any(tilt.rate.any() for tilt in self._tilts)

    def _stretch_forms(self, columns: Array) -> Array:
        """``(rate * r)' S^-1 r`` for each tilt and each column ``r``."""
        products = columns * self.factorisation.solve(columns)
        return np.array([tilt.rate @ products for tilt in self._tilts])

    def _draw_scores(self, residuals: Residuals) -> Statistic:
        forms = self.factorisation.draw_forms(residuals)
        by_draw = self._linear[:, residuals.censored]
        constant = (self._linear @ residuals.exact)[:, None]
        is_stretched = self._is_stretched

        def scores(draws: Array) -> Array:
            stretch = self._stretch_forms(residuals.completed(draws)) if is_stretched else 0.0
            return self._scores(constant + by_draw @ draws, forms(draws), stretch)

        return scores

    def _scores(self, linear: Array, forms: Array, stretch: Array | float) -> Array:
        """By the trend, ``X' S^-1 r``; by the covariance, ``(r' S^-1 S_j S^-1 r - tr(S^-1 S_j)) /
        2``; by the transform, as `_Tilt` says."""
        by_trend, by_shift = linear[: self.mapping.n_trend], linear[self.mapping.n_trend :]
        by_covariance = (forms - self.factorisation.traces[:, None]) / 2
        jacobians = np.reshape([tilt.log_jacobian for tilt in self._tilts], (-1, 1))
        slopes = self.mapping.slopes(self.x)[:, None]
        return np.vstack([by_trend, by_covariance * slopes, jacobians + by_shift - stretch])

    def _carried(self, latent: Latent) -> tuple[Array, Array | float]:
        """The latent mean in this frame, and what multiplies each censored row's deviations."""
        old, new = latent.frame, self.frame
        if old is None or new is None or old is new:
            return latent.mean, 1.0
        ratio = np.exp(new.log_stretch - old.log_stretch)
        return new.anchor + ratio * (latent.mean - old.anchor), ratio[self.problem.censored, None]

    def second_moment(self, latent: Latent) -> Iterator[Array]:
        """Blocks of columns whose outer products sum to ``E[r r']``. The first column is E[r]."""
        mean, ratio = self._carried(latent)
        n = len(mean)
        for part in slices(1 + latent.root.shape[1], max(_BLOCK_VALUES // n, _LEAST_COLUMNS)):
            columns = np.zeros((n, part.stop - part.start))
            is_first = part.start == 0
            if is_first:
                columns[:, 0] = mean - self.trend
            root = latent.root[:, max(part.start - 1, 0) : part.stop - 1]
            if root.size:
                columns[self.problem.censored, int(is_first) :] = root * ratio
            yield columns

    def q_value(self, latent: Latent) -> float:
        """The paper's Q, without its constant."""
        white = map(self.factorisation.whiten, self.second_moment(latent))
        squares = sum(float(np.vdot(block, block)) for block in white)
        log_jacobian = self.frame.log_jacobian if self.frame else 0.0
        return log_jacobian - (self.factorisation.log_det + squares) / 2

    def score(self, latent: Latent) -> Array:
        """The gradient of Q. At the E-step's own parameters it is that of the likelihood, by
        Fisher's identity."""
        forms = np.zeros((len(self.factorisation.traces), 1))
        stretch = np.zeros((len(self._tilts), 1))
        for block in self.second_moment(latent):
            forms += self.factorisation.forms(block).sum(axis=1, keepdims=True)
            if self._is_stretched:
                stretch += self._stretch_forms(block).sum(axis=1, keepdims=True)
        linear = self._linear @ (self._carried(latent)[0] - self.trend)
        return self._scores(linear[:, None], forms, stretch)[:, 0]

    @property
    def _covariance_information(self) -> Array:
        return self.factorisation.information

    @cached_property
    def fisher(self) -> Array:
        """The expected information of complete data, with 0 for the transform."""
        k, slopes = self.mapping.n_trend, self.mapping.slopes(self.x)
        fisher = np.zeros((len(self.x), len(self.x)))
        fisher[:k, :k] = self.mapping.basis.T @ self._solved_basis
        own = slice(k, k + len(slopes))
        fisher[own, own] = self._covariance_information * np.outer(slopes, slopes)
        return fisher

    def scoring_information(self, latent: Latent, complete: Array | None = None) -> Array:
        """`fisher`, and for the transform, whose expectation has no closed form, the ``complete``
        information, raised as far as keeps the whole positive."""
        if not self.mapping.of_transform:
            return self.fisher
        complete = self.complete_information(latent) if complete is None else complete
        information = self.fisher.copy()
        for j in map(self.mapping.free.index, self.mapping.of_transform):
            shared, own = complete[:j, j], complete[j, j]
            explained = shared @ np.linalg.lstsq(information[:j, :j], shared, rcond=1e-10)[0]
            information[:j, j] = information[j, :j] = shared
            information[j, j] = explained + max(own - explained, _LEAST_OWN_SHARE * abs(own))
        return information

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
        scaling = self.mapping.scaling(self.x)
        spared = int(scaling.argmax()) if scaling.any() else None
        for j in range(k, len(self.x)):
            if j == spared:
                continue
            try:
                beside, step = self.nudged(j)
            except SingularCovarianceError:
                return self.fisher
            information[:, j] = (score - beside.score(latent)) / step
            del beside  # On large data, it is a third of the memory.
        if spared is not None:
            information[:, spared] = 0.0
            rest = self._fall_on_scaling(score, scaling) - information @ scaling
            information[:, spared] = rest / scaling[spared]
        information[k:, :k] = information[:k, k:].T
        return (information + information.T) / 2

    def _fall_on_scaling(self, score: Array, scaling: Array) -> Array:
        """Minus the derivative of the ``score`` by ``log c``, where ``c`` multiplies ``S``. It
        needs no factorisation.

        The part of a score that depends on the residuals goes as ``1 / c``. The whole score of a
        variance has a further ``1 / c``, and the slope of its axis, whose log grows as ``scaling``.
        """
        no_residuals = np.zeros((len(self._linear), 1)), np.zeros((len(self.mapping.varied), 1))
        of_residuals = score - self._scores(*no_residuals, 0.0)[:, 0]
        is_variance = np.isin(self.mapping.free, self.problem.covariance.variances)
        return of_residuals + score * (is_variance - scaling)
