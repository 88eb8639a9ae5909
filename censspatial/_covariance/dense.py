"""The exact covariance, at a cost cubic in the number of rows."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.distance import squareform

from censspatial._covariance.interface import (
    SMALLEST_PIVOT,
    Covariance,
    Factor,
    SingularCovarianceError,
    cholesky,
)
from censspatial._covariance.kernel import Values
from truncell._types import Array


class DenseCovariance(Covariance):
    approximate = False
    description = "dense"

    @cached_property
    def lags(self) -> Array:
        first, second = np.triu_indices(len(self.points), 1)
        return np.ascontiguousarray(self.kernel.lags(self.points[first] - self.points[second]))

    def factor(
        self, values: Values, wanted: Sequence[str] = (), noise: Array | float = 0.0
    ) -> "DenseFactor":
        """``noise`` adds a known variance to each row."""
        return DenseFactor(self, values, wanted, noise)


def _square(pairs: Array, diagonal: Array | float) -> Array:
    matrix = squareform(pairs, checks=False)
    np.fill_diagonal(matrix, diagonal)
    return matrix


class DenseFactor(Factor):
    def __init__(
        self,
        covariance: DenseCovariance,
        values: Values,
        wanted: Sequence[str],
        noise: Array | float,
    ):
        self._points, self._kernel, self._values = covariance.points, covariance.kernel, values
        pairs, derivatives = self._kernel(covariance.lags, values, wanted)
        root = cholesky(_square(pairs, values["sigma2"] + values["tau2"] + noise).T)
        self.log_det = 2 * float(np.log(root.diagonal()).sum())
        self._whitener = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        # The pivots condition each row on earlier ones only; this conditions it on all others.
        largest = np.einsum("ij,ij->j", self._whitener, self._whitener).max()
        if largest * (values["sigma2"] + values["tau2"]) * SMALLEST_PIVOT > 1:
            raise SingularCovarianceError
        # The nugget's derivative is the identity, which is never formed.
        self._derivatives = [
            None if name == "tau2" else _square(derivatives[name], float(name == "sigma2"))
            for name in wanted
        ]

    @cached_property
    def precision(self) -> Array:
        return self._whitener.T @ self._whitener

    def times_derivatives(self, columns: Array) -> list[Array]:
        """Each ``S_j @ columns``."""
        return [columns if matrix is None else matrix @ columns for matrix in self._derivatives]

    @cached_property
    def traces(self) -> Array:  # type: ignore[override]
        precision = self.precision
        return np.array(
            [precision.trace() if m is None else np.vdot(precision, m) for m in self._derivatives]
        )

    @cached_property
    def information(self) -> Array:  # type: ignore[override]
        if not self._derivatives:
            return np.zeros((0, 0))
        products = np.array(self.times_derivatives(self.precision))
        return np.tensordot(products, products, axes=([1, 2], [2, 1])) / 2

    def whiten(self, columns: Array) -> Array:
        return self._whitener @ columns

    def solve(self, columns: Array) -> Array:
        return self._whitener.T @ self.whiten(columns)

    def forms(self, columns: Array) -> Array:
        solved = self.precision @ columns
        forms = [np.einsum("ij,ij->j", solved, m) for m in self.times_derivatives(solved)]
        return np.reshape(forms, (len(forms), columns.shape[1]))

    def draw_forms(self, residual: Array, censored: Array) -> Callable[[Array], Array]:
        # Reduced once to the censored block, so that a draw costs n_c**2 and not n**2.
        solved = np.column_stack([self.precision[:, censored], self.solve(residual)])
        size = len(censored) + 1
        blocks = np.reshape([solved.T @ m for m in self.times_derivatives(solved)], (-1, size))

        def forms(draws: Array) -> Array:
            padded = np.vstack([draws, np.ones(draws.shape[1])])
            return np.einsum("qij,ij->qj", (blocks @ padded).reshape(-1, *padded.shape), padded)

        return forms

    def precision_block(self, rows: Array) -> Array:
        columns = self._whitener[:, rows]
        return columns.T @ columns

    def kriging(self, points: Array) -> tuple[Array, Array]:
        white = self._kernel.between(points, self._points, self._values) @ self._whitener.T
        variance = self._values["sigma2"] - np.einsum("ij,ij->i", white, white)
        return white @ self._whitener, np.maximum(variance, 0.0)
