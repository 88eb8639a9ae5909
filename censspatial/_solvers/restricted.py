"""Any solver, with the trend's coefficients integrated out under a flat prior, as for REML.

Let ``B`` span the trend, with ``B' S^-1 B = I``. Then (Harville 1974, Biometrika 61, 383)

- the precision is ``P = S^-1 - S^-1 B B' S^-1``, so ``P r = S^-1 (r - B B' S^-1 r)``;
- the log-determinant gains ``log|X' S^-1 X|``;
- ``tr(P S_j)`` is ``tr(S^-1 S_j)`` less the forms of ``B``'s columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.interface import (
    Estimator,
    Factorisation,
    Kriging,
    Residuals,
    Solver,
    System,
    Truncated,
)
from truncell._support import Array


class RestrictedSolver(Solver):
    """An ``inner`` solver, with the coefficients of ``trend`` X (n, k) integrated out."""

    def __init__(self, inner: Solver, trend: Array):
        super().__init__(inner.inputs, inner.covariance)
        self._inner = inner
        self._trend = trend

    def factorise(self, values: Values, varied: Sequence[str] = ()) -> RestrictedFactorisation:
        return RestrictedFactorisation(self._inner.factorise(values, varied), self._trend)


class RestrictedFactorisation(Factorisation):
    """A factorisation whose precision is ``P``. Its ``basis`` B (n, k) is ``trend @ to_basis``.
    Where a method takes a further ``trend``, that is ignored."""

    def __init__(self, inner: Factorisation, trend: Array):
        self._inner = inner
        self._white_basis, triangle = np.linalg.qr(inner.whiten(trend))
        self.to_basis = np.linalg.inv(triangle)
        self.basis = trend @ self.to_basis
        self.log_det = inner.log_det + 2 * float(np.log(np.abs(triangle.diagonal())).sum())

    @cached_property
    def least_squares(self) -> Array:
        """The matrix ``B' S^-1``, which gives generalised least-squares coefficients on ``B``."""
        return self._inner.solve(self.basis).T

    def _detrended(self, columns: Array) -> Array:
        """Return the residuals of ``columns`` from their generalised least-squares fit on ``B``."""
        return columns - self.basis @ (self.least_squares @ columns)

    @cached_property
    def traces(self) -> Array:
        return self._inner.traces - self._inner.forms(self.basis).sum(axis=1)

    @property
    def information(self) -> Array:
        """The information as if the trend were known, which is good enough to scale steps."""
        return self._inner.information

    def whiten(self, columns: Array) -> Array:
        white = self._inner.whiten(columns)
        return white - self._white_basis @ (self._white_basis.T @ white)

    def solve(self, columns: Array) -> Array:
        return self._inner.solve(self._detrended(columns))

    def forms(self, columns: Array) -> Array:
        return self._inner.forms(self._detrended(columns))

    def precision_block(self, rows: Array) -> Array:
        explained = self.least_squares[:, rows]
        return self._inner.precision_block(rows) - explained.T @ explained

    def canonical(self, residuals: Residuals, trend: Array | None) -> tuple[Array, Array]:
        return self._inner.canonical(residuals, self.basis)

    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        return self._inner.system(residuals, self.basis)

    def censored_distribution(
        self, residuals: Residuals, trend: Array | None, estimator: Estimator
    ) -> Truncated:
        return self._inner.censored_distribution(residuals, self.basis, estimator)

    def kriging(self, sites: Inputs) -> Kriging:
        return self._inner.kriging(sites)
