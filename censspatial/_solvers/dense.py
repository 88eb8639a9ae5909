"""The exact covariance, at a cost cubic in the number of rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import squareform

import truncell as tc
from censspatial._covariance.terms import Lags
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.blocks import TIED, with_ties
from censspatial._solvers.forms import quadratic_forms
from censspatial._solvers.interface import (
    SMALLEST_PIVOT,
    CensoredMoments,
    Effort,
    Estimator,
    Factorisation,
    Kriging,
    Residuals,
    SingularCovarianceError,
    Solver,
    Statistic,
    System,
    cholesky,
)
from censspatial._solvers.sparse import sampled_moments
from truncell._support import Array, whitened_normal

# Kriging by the inverse takes half the work, and loses twice the digits. It is used where no row's
# variance is so many times that given all the others.
_WELL_CONDITIONED = 1e3


class DenseSolver(Solver):
    @cached_property
    def lags(self) -> Lags:
        """Of each pair of rows, once."""
        first, second = np.triu_indices(len(self.inputs), 1)
        return self.covariance.paired_lags(self.inputs.take(first), self.inputs.take(second))

    def field(self, values: Values) -> Array:
        """The covariance matrix without its noise."""
        pairs = self.covariance.pairs(self.lags, values)[0]
        return _square(pairs, self.covariance.field_variance(values))

    def factorise(
        self, values: Values, varied: Sequence[str] = (), known_noise: Array | float = 0.0
    ) -> DenseFactorisation:
        """``known_noise`` is added to each row's variance."""
        return DenseFactorisation(self, values, varied, known_noise)


def _square(pairs: Array, diagonal: Array | float) -> Array:
    matrix = squareform(pairs, checks=False)
    np.fill_diagonal(matrix, diagonal)
    return matrix


class DenseFactorisation(Factorisation):
    """By Cholesky: ``S = L L'``, and ``F = L^-1``."""

    def __init__(
        self, solver: DenseSolver, values: Values, varied: Sequence[str], known_noise: Array | float
    ):
        covariance = solver.covariance
        self._solver = solver
        self._values = values
        self._varied = varied
        self._field_variance = covariance.field_variance(values)
        self._noise = covariance.noise.variances(solver.inputs, values) + known_noise
        self._by_noise = covariance.noise.derivatives(solver.inputs, varied)

        # The derivative by a lone term's variance is (S - noise) / variance, and needs no matrix.
        is_lone = len(covariance.terms) == 1 and self._field_variance > 0
        lone = covariance.field_variances if is_lone else ()
        pairs, by_pair = covariance.pairs(solver.lags, values, set(varied) - set(lone))
        self._by_field = {
            name: _square(each, float(name in covariance.field_variances))
            for name, each in by_pair.items()
        }

        self._pairs = pairs
        root = cholesky(_square(pairs, self._field_variance + self._noise).T)
        self.log_det = 2 * float(np.log(root.diagonal()).sum())
        self._whitener = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        self.precision_diagonal = np.einsum("ij,ij->j", self._whitener, self._whitener)
        # The pivots condition each row on earlier ones only; this conditions it on all others.
        total = self._field_variance + self._noise - known_noise
        if (self.precision_diagonal * total).max() * SMALLEST_PIVOT > 1:
            raise SingularCovarianceError

    @cached_property
    def _precision(self) -> Array:
        return self._whitener.T @ self._whitener

    def _derivative_products(self, columns: Array, solved: Array) -> list[Array]:
        """Each ``S_j @ solved``, where ``solved`` is ``S^-1 @ columns``."""

        def product(name: str) -> Array:
            if name in self._by_field:
                return self._by_field[name] @ solved
            if name in self._by_noise:
                return self._by_noise[name][:, None] * solved
            return (columns - self._noise[:, None] * solved) / self._field_variance

        return [product(name) for name in self._varied]

    @cached_property
    def traces(self) -> Array:
        def trace(name: str) -> float:
            if name in self._by_field:
                return float(np.vdot(self._precision, self._by_field[name]))
            if name in self._by_noise:
                return float(self._by_noise[name] @ self.precision_diagonal)
            return (1 - self._noise * self.precision_diagonal).sum() / self._field_variance

        return np.array([trace(name) for name in self._varied])

    @cached_property
    def information(self) -> Array:
        products = self._derivative_products(np.eye(len(self._whitener)), self._precision)
        half = np.zeros((len(products), len(products)))
        for j, product in enumerate(products):
            turned = product.T.copy()
            half[j, : j + 1] = half[: j + 1, j] = [
                np.vdot(turned, each) / 2 for each in products[: j + 1]
            ]
        return half

    def average_information(self, residual: Array) -> Array:
        """``(S_j a)' S^-1 (S_k a) / 2``, with ``a = S^-1 r``. Its expectation is `information`, and
        it needs no product of matrices (Gilmour, Thompson and Cullis 1995, Biometrics 51, 1440)."""
        column = residual[:, None]
        products = self._derivative_products(column, self.solve(column))
        white = self.whiten(np.hstack([column[:, :0], *products]))
        return white.T @ white / 2

    def whiten(self, columns: Array) -> Array:
        return self._whitener @ columns

    def solve(self, columns: Array) -> Array:
        return self._whitener.T @ self.whiten(columns)

    def forms(self, columns: Array) -> Array:
        solved = self._precision @ columns
        products = self._derivative_products(columns, solved)
        forms = [np.einsum("ij,ij->j", solved, each) for each in products]
        return np.reshape(forms, (len(forms), columns.shape[1]))

    def draw_forms(self, residuals: Residuals) -> Statistic:
        # Reduced once to the censored block, so that a draw costs n_c**2 and not n**2.
        censored = residuals.censored
        columns = np.zeros((len(residuals.exact), len(censored) + 1))
        columns[censored, np.arange(len(censored))] = 1.0
        columns[:, -1] = residuals.exact
        solved = self._precision @ columns
        blocks = [solved.T @ each for each in self._derivative_products(columns, solved)]
        size = len(censored) + 1
        return quadratic_forms(np.reshape(blocks, (len(blocks), size, size)))

    def precision_block(self, rows: Array) -> Array:
        if self._varied:  # The derivatives need all of it anyway.
            return self._precision.take(rows, 0).take(rows, 1)
        columns = self._whitener[:, rows]
        return columns.T @ columns

    def _truncated(self, residuals: Residuals, trend: Array | None) -> tc.TruncatedElliptical:
        precision, pull = self.canonical(residuals, trend)
        # In reverse order, Cholesky's factor is the transpose of a lower triangular whitener.
        whitener = cholesky(precision[::-1, ::-1])[::-1, ::-1].T
        return whitened_normal(whitener, pull, residuals.lower, residuals.upper)

    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        precision, pull = self.canonical(residuals, trend)
        lower_root = cholesky(precision)
        shift = linalg.solve_triangular(lower_root, pull, lower=True)
        root = sparse.csc_array(lower_root.T)
        directions = self._directions(residuals.censored)
        return System(root, shift, residuals.lower, residuals.upper, directions)

    def _directions(self, censored: Array) -> sparse.csc_array:
        directions = self._solver.block_shifts(censored)
        is_tied = self._pairs > TIED * (self._field_variance + self._noise.min())
        if not is_tied.any():
            return directions
        first, second = np.nonzero(squareform(is_tied))
        return with_ties(directions, first, second, len(self._noise), censored)

    def _in_blocks(
        self, residuals: Residuals, trend: Array | None
    ) -> tc.SparseTruncatedNormal | None:
        """`_truncated`, in the form whose chains can move blocks of rows, if there are any."""
        has_blocks = self._directions(residuals.censored).shape[1]
        return self.system(residuals, trend).truncated() if has_blocks else None

    def censored_moments(
        self,
        residuals: Residuals,
        estimator: Estimator,
        effort: Effort,
        statistic: Statistic | None = None,
        max_rank: int | None = None,
        trend: Array | None = None,
    ) -> CensoredMoments:
        if isinstance(estimator, tc.Chains) and (blocked := self._in_blocks(residuals, trend)):
            return sampled_moments(blocked, residuals, estimator, effort, statistic, max_rank)
        moments = self._truncated(residuals, trend).moments(
            effort.n_draws,
            burn_in=effort.burn_in,
            thin=effort.thin,
            method=estimator,
            statistic=statistic,
        )
        return CensoredMoments(moments.mean, moments.cov_root, moments.statistics)

    def censored_draws(
        self, residuals: Residuals, trend: Array | None, chains: tc.Chains, effort: Effort
    ) -> Array:
        truncated = self._in_blocks(residuals, trend) or self._truncated(residuals, trend)
        return truncated.sample(
            effort.n_draws, burn_in=effort.burn_in, thin=effort.thin, method=chains
        )

    def kriging(self, sites: Inputs) -> Kriging:
        """With covariances ``c`` to the data: weights ``c' S^-1``, variance ``c_0 - c' S^-1 c``."""
        solver = self._solver
        cross = solver.covariance.between(sites, solver.inputs, self._values)
        if self.precision_diagonal.max() * self._field_variance < _WELL_CONDITIONED:
            weights = cross @ self._precision
            explained = np.vecdot(weights, cross)
        else:
            white = cross @ self._whitener.T
            weights, explained = white @ self._whitener, np.vecdot(white, white)
        return _DenseKriging(weights, np.maximum(self._field_variance - explained, 0.0))


class _DenseKriging(Kriging):
    @property
    def rows(self) -> Array:
        return np.arange(self.weights.shape[1])

    def beside(self, rows: Array, more: Array) -> Array:
        # Taking spare columns and overwriting them saves copying the rest again.
        found = self.weights.take(np.pad(rows, (0, more.shape[1])), axis=1)
        found[:, len(rows) :] = more
        return found
