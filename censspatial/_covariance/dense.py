"""The exact covariance, at a cost cubic in the number of rows."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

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
        pairs, derivatives = self._kernel(
            covariance.lags, values, [n for n in wanted if n != "sigma2"]
        )
        root = cholesky(_square(pairs, values["sigma2"] + values["tau2"] + noise).T)
        self.log_det = 2 * float(np.log(root.diagonal()).sum())
        self._whitener = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        # The pivots condition each row on earlier ones only; this conditions it on all others.
        largest = np.einsum("ij,ij->j", self._whitener, self._whitener).max()
        if largest * (values["sigma2"] + values["tau2"]) * SMALLEST_PIVOT > 1:
            raise SingularCovarianceError
        self._wanted, self._nugget = wanted, np.reshape(values["tau2"] + noise, (-1, 1))
        # The two variances need no matrix: see `moved`.
        self._derivatives = {n: _square(d, 0.0) for n, d in derivatives.items()}

    @cached_property
    def precision(self) -> Array:
        return self._whitener.T @ self._whitener

    def moved(self, columns: Array, solved: Array) -> list[Array]:
        """Each ``S_j @ solved``, where ``solved`` is the precision times ``columns``."""

        def product(name: str) -> Array:
            if name == "sigma2":
                return (columns - self._nugget * solved) / self._values["sigma2"]
            return solved if name == "tau2" else self._derivatives[name] @ solved

        return [product(name) for name in self._wanted]

    @cached_property
    def traces(self) -> Array:  # type: ignore[override]
        diagonal = self.precision.diagonal()

        def trace(name: str) -> Any:
            if name == "sigma2":
                return (1 - self._nugget[:, 0] * diagonal).sum() / self._values["sigma2"]
            return (
                diagonal.sum()
                if name == "tau2"
                else np.vdot(self.precision, self._derivatives[name])
            )

        return np.array([trace(name) for name in self._wanted])

    @cached_property
    def information(self) -> Array:  # type: ignore[override]
        products = self.moved(np.eye(len(self._whitener)), self.precision)
        half = np.zeros((len(products), len(products)))
        for j, k in zip(*np.tril_indices(len(products)), strict=True):
            half[j, k] = half[k, j] = np.einsum("ij,ji", products[j], products[k]) / 2
        return half

    def whiten(self, columns: Array) -> Array:
        return self._whitener @ columns

    def solve(self, columns: Array) -> Array:
        return self._whitener.T @ self.whiten(columns)

    def forms(self, columns: Array) -> Array:
        solved = self.precision @ columns
        forms = [np.einsum("ij,ij->j", solved, each) for each in self.moved(columns, solved)]
        return np.reshape(forms, (len(forms), columns.shape[1]))

    def draw_forms(self, residual: Array, censored: Array) -> Callable[[Array], Array]:
        # Reduced once to the censored block, so that a draw costs n_c**2 and not n**2.
        columns = np.zeros((len(residual), len(censored) + 1))
        columns[censored, np.arange(len(censored))], columns[:, -1] = 1.0, residual
        solved = self.precision @ columns
        blocks = [solved.T @ each for each in self.moved(columns, solved)]

        def forms(draws: Array) -> Array:
            padded = np.vstack([draws, np.ones(draws.shape[1])])
            found = [np.einsum("ij,ij->j", block @ padded, padded) for block in blocks]
            return np.reshape(found, (len(blocks), draws.shape[1]))

        return forms

    def precision_block(self, rows: Array) -> Array:
        columns = self._whitener[:, rows]
        return columns.T @ columns

    def kriging(self, points: Array) -> tuple[Array, Array]:
        white = self._kernel.between(points, self._points, self._values) @ self._whitener.T
        variance = self._values["sigma2"] - np.einsum("ij,ij->i", white, white)
        return white @ self._whitener, np.maximum(variance, 0.0)
