"""The paper's function Q, with its gradient and curvature, at one value of the parameters.

With residuals ``r = Z - X beta`` and covariance ``S``, the complete-data log-likelihood is
``-(log|S| + r' S^-1 r) / 2``. Q is its expectation given the data, so it needs only the moments
that the E-step gives. An estimated transform adds the Jacobian of its `RescaledResponse`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.parameters.rescaled_response import RescaledResponse
from censspatial._solvers.interface import (
    Factorisation,
    Residuals,
    SingularCovarianceError,
    Solver,
    Statistic,
)
from truncell._support import WIDTH, Array, slices

BLOCK_VALUES = 2**21  # So many values, 16 MB, are handled at a time.
_HESSIAN_STEP = 1e-3  # of a finite difference of the score, in complete-data standard errors
_LEAST_INFORMATION = 100  # It is added to each parameter's, to keep that step short.
_LEAST_OWN_SHARE = 0.1  # of a transform's curvature, kept however much the others explain


class LatentMoments(NamedTuple):
    """The response's moments given the data: the paper's E[Z] and, as a root, E[ZZ']."""

    mean: Array  # (n,)
    root: Array  # (n_c, r): the censored block's covariance is root @ root.T
    scores: Array | None = None  # (chains, steps, parameters): of each draw, if asked for
    rescaled: RescaledResponse | None = None  # in which they were taken, if the transform moves


class _TransformEffect(NamedTuple):
    """How a parameter of the transform moves the residuals: by ``shift + rate * r``.

    Its score is then ``log_jacobian - (shift + rate * r)' S^-1 r``.
    """

    solved_shift: Array  # S^-1 shift
    rate: Array  # 0 but for intervals
    log_jacobian: float


class CompleteData:
    """The complete-data model at the working parameters ``x``.

    By default, the ``solver`` is one that suits them. A singular covariance is refused at once, or
    if the model ``is_lazy``, on first use.
    """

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
        self.rescaled = mapping.rescaled(x)
        self.problem = self.rescaled.problem if self.rescaled else mapping.problem
        self.x = x
        self.trend = mapping.offset + mapping.basis @ x[: mapping.n_trend]
        self._factorisation = None if is_lazy else self._factorise()

    @property
    def factorisation(self) -> Factorisation:
        """The factorised covariance, ready for derivatives by its free parameters."""
        if self._factorisation is None:
            self._factorisation = self._factorise()
        return self._factorisation

    def _factorise(self) -> Factorisation:
        """Factorise the covariance at ``x``."""
        return self.solver.factorise(self.mapping.values(self.x), self.mapping.varied)

    def at(self, x: Array) -> Self:
        """Return the same model, on the same solver, at other parameters."""
        return type(self)(self.mapping, x, self.solver)

    def q_value(self, latent: LatentMoments) -> float:
        """Return Q without its constant: ``-(log|S| + tr(S^-1 E[r r'])) / 2``."""
        white = map(self.factorisation.whiten, self.second_moment(latent))
        squares = sum(float(np.vdot(block, block)) for block in white)
        log_jacobian = self.rescaled.log_jacobian if self.rescaled else 0.0
        return log_jacobian - (self.factorisation.log_det + squares) / 2

    def second_moment(self, latent: LatentMoments) -> Iterator[Array]:
        """Yield blocks of columns whose outer products sum to ``E[r r']``. The first is E[r]."""
        mean, ratio = self._on_own_scale(latent)
        n = len(mean)
        for part in slices(1 + latent.root.shape[1], max(BLOCK_VALUES // n, WIDTH)):
            columns = np.zeros((n, part.stop - part.start))
            is_first = part.start == 0
            if is_first:
                columns[:, 0] = mean - self.trend
            root = latent.root[:, max(part.start - 1, 0) : part.stop - 1]
            if root.size:
                columns[self.problem.censored, int(is_first) :] = root * ratio
            yield columns

    def _on_own_scale(self, latent: LatentMoments) -> tuple[Array, Array | float]:
        """Return the latent mean on this scale, and the factor on each censored row's spread."""
        old, new = latent.rescaled, self.rescaled
        if old is None or new is None or old is new:
            return latent.mean, 1.0
        ratio = np.exp(new.log_stretch - old.log_stretch)
        return new.anchor + ratio * (latent.mean - old.anchor), ratio[self.problem.censored, None]

    def score(self, latent: LatentMoments) -> Array:
        """Return the gradient of Q.

        At the E-step's own parameters it is that of the likelihood, by Fisher's identity.
        """
        forms = np.zeros((len(self.factorisation.traces), 1))
        stretch = np.zeros((len(self._transform_effects), 1))
        for block in self.second_moment(latent):
            forms += self.factorisation.forms(block).sum(axis=1, keepdims=True)
            if self._has_stretch:
                stretch += self._stretch_forms(block).sum(axis=1, keepdims=True)
        linear = self._linear_part @ (self._on_own_scale(latent)[0] - self.trend)
        return self._assemble_scores(linear[:, None], forms, stretch)[:, 0]

    def draw_scores(self, residuals: Residuals) -> Statistic:
        """Return the complete-data score as a function of draws (n_c, m) of the censored rows."""
        forms = self.factorisation.quadratic_forms_of_draws(residuals)
        by_draw = self._linear_part[:, residuals.censored]
        constant = (self._linear_part @ residuals.exact)[:, None]
        has_stretch = self._has_stretch

        def scores(draws: Array) -> Array:
            stretch = self._stretch_forms(residuals.completed(draws)) if has_stretch else 0.0
            return self._assemble_scores(constant + by_draw @ draws, forms(draws), stretch)

        return scores

    def _assemble_scores(self, linear: Array, forms: Array, stretch: Array | float) -> Array:
        """Stack the scores (parameters, m) of m columns ``r``, from their linear and quadratic
        parts.

        By the trend a score is ``X' S^-1 r``. By the covariance it is ``(r' S^-1 S_j S^-1 r -
        tr(S^-1 S_j)) / 2``. By the transform it is as `_TransformEffect` says.
        """
        by_trend, by_shift = linear[: self.mapping.n_trend], linear[self.mapping.n_trend :]
        by_covariance = (forms - self.factorisation.traces[:, None]) / 2
        jacobians = np.reshape([effect.log_jacobian for effect in self._transform_effects], (-1, 1))
        slopes = self.mapping.slopes(self.x)[:, None]
        return np.vstack([by_trend, by_covariance * slopes, jacobians + by_shift - stretch])

    @cached_property
    def _solved_basis(self) -> Array:
        """``S^-1`` times the basis of the free trend."""
        return self.factorisation.solve(self.mapping.basis)

    @cached_property
    def _transform_effects(self) -> list[_TransformEffect]:
        """The effect on the residuals of each free parameter of the transform."""
        effects = []
        for derivative in self.mapping.response_derivatives(self.x):
            assert self.rescaled
            shift = derivative.anchor + derivative.log_stretch * (self.trend - self.rescaled.anchor)
            solved_shift = self.factorisation.solve(shift)
            effects.append(
                _TransformEffect(solved_shift, derivative.log_stretch, derivative.log_jacobian)
            )
        return effects

    @cached_property
    def _linear_part(self) -> Array:
        """The rows that give the part of the trend's and the transform's scores linear in ``r``."""
        of_transform = (-effect.solved_shift for effect in self._transform_effects)
        return np.vstack([self._solved_basis.T, *of_transform])

    @property
    def _has_stretch(self) -> bool:
        """Whether the transform changes the width of any interval."""
        return any(effect.rate.any() for effect in self._transform_effects)

    def _stretch_forms(self, columns: Array) -> Array:
        """Return ``(rate * r)' S^-1 r`` for each `_TransformEffect` and each column ``r``."""
        products = columns * self.factorisation.solve(columns)
        return np.array([effect.rate @ products for effect in self._transform_effects])

    @property
    def _covariance_information(self) -> Array:
        """The block of `fisher` for the covariance's parameters, in their own units."""
        return self.factorisation.information

    @cached_property
    def fisher(self) -> Array:
        """The expected information of complete data, with 0 for the transform."""
        k, slopes = self.mapping.n_trend, self.mapping.slopes(self.x)
        fisher = np.zeros((len(self.x), len(self.x)))
        fisher[:k, :k] = self.mapping.basis.T @ self._solved_basis
        block = slice(k, k + len(slopes))
        fisher[block, block] = self._covariance_information * np.outer(slopes, slopes)
        return fisher

    def scoring_information(self, latent: LatentMoments, complete: Array | None = None) -> Array:
        """Return the positive matrix by which Fisher scoring divides the score.

        It is `fisher`. The transform's expected information has no closed form, so its rows are
        those of the ``complete`` information, raised as far as keeps the whole positive.
        """
        if not self.mapping.free_transform:
            return self.fisher
        complete = self.complete_information(latent) if complete is None else complete
        information = self.fisher.copy()
        for j in map(self.mapping.free.index, self.mapping.free_transform):
            cross, diagonal = complete[:j, j], complete[j, j]
            explained = cross @ np.linalg.lstsq(information[:j, :j], cross, rcond=1e-10)[0]
            information[:j, j] = information[j, :j] = cross
            unexplained = max(diagonal - explained, _LEAST_OWN_SHARE * abs(diagonal))
            information[j, j] = explained + unexplained
        return information

    def perturbed(self, j: int) -> tuple[CompleteData, float]:
        """Return the model a small step along entry ``j`` of ``x``, within bounds, and that
        step."""
        # Near a singular covariance the gradient turns quickly, so the step must be shorter.
        step = _HESSIAN_STEP / np.sqrt(self.fisher[j, j] + _LEAST_INFORMATION)
        if self.x[j] + step >= self.mapping.upper[j]:
            step = -step
        x = self.x.copy()
        x[j] += step
        return self.at(x), step

    def complete_information(self, latent: LatentMoments) -> Array:
        """Return minus the Hessian of Q, by finite differences of its analytic gradient.

        One column follows from the others, by `_information_along_scaling`.
        """
        k = self.mapping.n_trend
        score = self.score(latent)
        information = self.fisher.copy()
        scaling = self.mapping.scaling(self.x)
        deduced = int(scaling.argmax()) if scaling.any() else None
        for j in range(k, len(self.x)):
            if j == deduced:
                continue
            try:
                neighbour, step = self.perturbed(j)
            except (
                SingularCovarianceError
            ):  # No difference can be taken, and the expectation serves.
                return self.fisher
            information[:, j] = (score - neighbour.score(latent)) / step
            del neighbour  # On large data, it is a third of the memory.
        if deduced is not None:
            information[:, deduced] = 0.0
            rest = self._information_along_scaling(score, scaling) - information @ scaling
            information[:, deduced] = rest / scaling[deduced]
        information[k:, :k] = information[:k, k:].T
        return (information + information.T) / 2

    def _information_along_scaling(self, score: Array, scaling: Array) -> Array:
        """Return minus the derivative of the ``score`` by ``log c``, where ``c`` multiplies ``S``.

        It needs no factorisation. The part of a score that depends on the residuals goes as
        ``1 / c``. The whole score of a variance has a further ``1 / c``, and the slope of its axis,
        whose log grows as ``scaling``.
        """
        no_linear = np.zeros((len(self._linear_part), 1))
        no_forms = np.zeros((len(self.mapping.varied), 1))
        of_residuals = score - self._assemble_scores(no_linear, no_forms, 0.0)[:, 0]
        is_variance = np.isin(self.mapping.free, self.problem.covariance.variances)
        return of_residuals + score * (is_variance - scaling)
