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
from censspatial._solvers.blocks import TIED_CORRELATION, with_ties
from censspatial._solvers.forms import quadratic_forms
from censspatial._solvers.interface import (
    SMALLEST_PIVOT,
    Estimator,
    Factorisation,
    Kriging,
    Residuals,
    SingularCovarianceError,
    Solver,
    Statistic,
    System,
    Truncated,
    cholesky,
)
from truncell._support import Array, CanonicalNormal

# Kriging by the inverse takes half the work, and loses twice the digits. It is used where no row's
# variance is this many times its variance given all the other rows.
_WELL_CONDITIONED = 1e3


class DenseSolver(Solver):
    """The solver that holds the whole covariance matrix."""

    @cached_property
    def lags(self) -> Lags:
        """The lags between rows ``i < j``, in the order of SciPy's condensed distance matrices."""
        first, second = np.triu_indices(len(self.inputs), 1)
        return self.covariance.paired_lags(self.inputs.take(first), self.inputs.take(second))

    def field(self, values: Values) -> Array:
        """Return the covariance matrix without its noise."""
        pairs = self.covariance.pairs(self.lags, values)[0]
        return _symmetric(pairs, self.covariance.field_variance(values))

    def factorise(
        self, values: Values, varied: Sequence[str] = (), known_noise: Array | float = 0.0
    ) -> DenseFactorisation:
        """Factorise the covariance, with ``known_noise`` added to each row's variance."""
        return DenseFactorisation(self, values, varied, known_noise)


def _symmetric(pairs: Array, diagonal: Array | float) -> Array:
    """Return the symmetric matrix with this diagonal, and the condensed ``pairs`` off it."""
    matrix = squareform(pairs, checks=False)
    np.fill_diagonal(matrix, diagonal)
    return matrix


class DenseFactorisation(Factorisation):
    """The Cholesky factorisation ``S = L L'``, whose whitener is ``F = L^-1``."""

    def __init__(
        self, solver: DenseSolver, values: Values, varied: Sequence[str], known_noise: Array | float
    ):
        covariance = solver.covariance
        self._solver = solver
        self._values = values
        self._varied = varied
        self._field_variance = covariance.field_variance(values)
        self._noise = covariance.noise.variances(solver.inputs, values) + known_noise
        self._noise_derivatives = covariance.noise.derivatives(solver.inputs, varied)

        self._pairs, derivatives = covariance.pairs(solver.lags, values, varied)
        self._field_derivatives = {
            name: _symmetric(pairs, float(name in covariance.field_variances))
            for name, pairs in derivatives.items()
        }

        root = cholesky(_symmetric(self._pairs, self._field_variance + self._noise).T)
        self.log_det = 2 * float(np.log(root.diagonal()).sum())
        self._whitener = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        self.precision_diagonal = np.einsum("ij,ij->j", self._whitener, self._whitener)
        # The pivots condition each row on earlier ones only; this conditions it on all others.
        total = self._field_variance + self._noise - known_noise
        if (self.precision_diagonal * total).max() * SMALLEST_PIVOT > 1:
            raise SingularCovarianceError

    @cached_property
    def _precision(self) -> Array:
        """The whole of ``S^-1``."""
        return self._whitener.T @ self._whitener

    def _derivative_products(self, columns: Array) -> list[Array]:
        """Return ``S_j @ columns`` for each varied parameter."""
        return [
            self._field_derivatives[name] @ columns
            if name in self._field_derivatives
            else self._noise_derivatives[name][:, None] * columns
            for name in self._varied
        ]

    @cached_property
    def traces(self) -> Array:
        traces = [
            np.vdot(self._precision, self._field_derivatives[name])
            if name in self._field_derivatives
            else self._noise_derivatives[name] @ self.precision_diagonal
            for name in self._varied
        ]
        return np.array(traces)

    @cached_property
    def information(self) -> Array:
        products = self._derivative_products(self._precision)
        information = np.zeros((len(products), len(products)))
        for j, product in enumerate(products):
            transposed = product.T.copy()
            for k in range(j + 1):
                information[j, k] = information[k, j] = np.vdot(transposed, products[k]) / 2
        return information

    def average_information(self, residual: Array) -> Array:
        """Return ``(S_j a)' S^-1 (S_k a) / 2``, with ``a = S^-1 r``. Its mean is `information`, and
        it needs no product of matrices (Gilmour, Thompson and Cullis 1995, Biometrics 51, 1440)."""
        column = residual[:, None]
        products = self._derivative_products(self.solve(column))
        white = self.whiten(np.hstack([column[:, :0], *products]))
        return white.T @ white / 2

    def whiten(self, columns: Array) -> Array:
        return self._whitener @ columns

    def whitener(self, n: int) -> tuple[Array, Array]:
        return self._whitener, np.zeros((n, 0))

    def solve(self, columns: Array) -> Array:
        return self._whitener.T @ self.whiten(columns)

    def forms(self, columns: Array) -> Array:
        solved = self._precision @ columns
        products = self._derivative_products(solved)
        forms = [np.einsum("ij,ij->j", solved, product) for product in products]
        return np.reshape(forms, (len(forms), columns.shape[1]))

    def quadratic_forms_of_draws(self, residuals: Residuals) -> Statistic:
        # The forms are reduced to the censored block once, so a draw costs n_c**2 and not n**2.
        censored = residuals.censored
        columns = np.zeros((len(residuals.exact), len(censored) + 1))
        columns[censored, np.arange(len(censored))] = 1.0
        columns[:, -1] = residuals.exact
        solved = self._precision @ columns
        blocks = [solved.T @ product for product in self._derivative_products(solved)]
        size = len(censored) + 1
        return quadratic_forms(np.reshape(blocks, (len(blocks), size, size)))

    def precision_block(self, rows: Array) -> Array:
        if self._varied:  # The derivatives need all of it anyway.
            return self._precision.take(rows, 0).take(rows, 1)
        columns = self._whitener[:, rows]
        return columns.T @ columns

    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        precision, linear_term = self.canonical(residuals, trend)
        lower_root = cholesky(precision)
        shift = linalg.solve_triangular(lower_root, linear_term, lower=True)
        root = sparse.csc_array(lower_root.T)
        directions = self._directions(residuals.censored)
        return System(root, shift, residuals.lower, residuals.upper, directions)

    def _directions(self, censored: Array) -> sparse.csc_array:
        """Return the directions (n_c, k) that shift blocks or tied pairs of ``censored`` rows."""
        directions = self._solver.block_shifts(censored)
        is_tied = self._pairs > TIED_CORRELATION * (self._field_variance + self._noise.min())
        if not is_tied.any():
            return directions
        first, second = np.nonzero(squareform(is_tied))
        return with_ties(directions, first, second, len(self._noise), censored)

    def censored_distribution(
        self, residuals: Residuals, trend: Array | None, estimator: Estimator
    ) -> Truncated:
        # Only the chains of a `System` can move blocks of rows.
        if isinstance(estimator, tc.Chains) and self._directions(residuals.censored).shape[1]:
            return self.system(residuals, trend).truncated()
        precision, linear_term = self.canonical(residuals, trend)
        return CanonicalNormal(precision, linear_term, residuals.lower, residuals.upper, cholesky)

    def kriging(self, sites: Inputs) -> Kriging:
        """Return the weights ``c' S^-1`` and variance ``c_0 - c' S^-1 c``, for covariances c."""
        solver = self._solver
        cross = solver.covariance.between(sites, solver.inputs, self._values)
        if self.precision_diagonal.max() * self._field_variance < _WELL_CONDITIONED:
            weights = cross @ self._precision
            explained = np.vecdot(weights, cross)
        else:
            white = cross @ self._whitener.T
            weights, explained = white @ self._whitener, np.vecdot(white, white)
        return Kriging(weights, np.maximum(self._field_variance - explained, 0.0))
