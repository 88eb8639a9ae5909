"""What fitters and prediction need from a covariance matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

import truncell as tc
from censspatial._covariance.kernel import Kernel, Values
from truncell._types import Array

SMALLEST_PIVOT = 1e-11  # A conditional variance below this share of the total is rounding.


class SingularCovarianceError(ValueError):
    def __init__(self, message: str | None = None):
        super().__init__(
            message
            or "The covariance matrix is numerically singular: the correlation is too smooth, or "
            "sites are too close, for so small a nugget. Let tau2 be estimated or fix it higher, "
            "or use a rougher correlation such as 'matern' or 'exponential'."
        )


class Covariance(ABC):
    """The covariance of the response at ``points`` (n, d), as a function of its parameters."""

    approximate: bool
    description: str

    def __init__(self, points: Array, kernel: Kernel):
        self.points, self.kernel = points, kernel

    @abstractmethod
    def factor(self, values: Values, wanted: Sequence[str] = ()) -> Factor:
        """Factorise at ``values``, ready for derivatives by the ``wanted`` parameters."""


class Factor(ABC):
    """A factorised covariance ``S``, with derivatives ``S_j`` by q wanted parameters.

    Attributes
    ----------
    log_det : float
    traces : ndarray, shape (q,)
        The derivatives of ``log_det``.
    information : ndarray, shape (q, q)
        Fisher information of complete data.
    """

    log_det: float
    traces: Array
    information: Array

    @abstractmethod
    def whiten(self, columns: Array) -> Array:
        """``F @ columns``, where ``F.T @ F`` is the precision."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """The precision times ``columns``."""

    @abstractmethod
    def forms(self, columns: Array) -> Array:
        """``r' S^-1 S_j S^-1 r`` for each column ``r`` of (n, m); shape (q, m)."""

    def draw_forms(self, residual: Array, censored: Array) -> Callable[[Array], Array]:
        """`forms` of ``residual``, which is 0 at ``censored``, with draws (n_c, m) filled in."""

        def forms(draws: Array) -> Array:
            columns = np.repeat(residual[:, None], draws.shape[1], axis=1)
            columns[censored] = draws
            return self.forms(columns)

        return forms

    @abstractmethod
    def precision_block(self, rows: Array) -> Array:
        """A square block of the precision."""

    def conditional(
        self, residual: Array, censored: Array, trend: Array | None = None
    ) -> tuple[Array, Array]:
        """Mean and covariance at ``censored`` given the rest of ``residual``, which is 0 there.

        The coefficients of ``trend`` (n, k) are integrated out under a flat prior.
        """
        precision, pull = self.precision_block(censored), self.solve(residual)[censored]
        if trend is not None:
            solved = self.solve(trend)
            # A trace of prior keeps this proper where no exact row pins a coefficient down.
            gain = np.linalg.solve(trend.T @ solved * (1 + 1e-7), solved[censored].T).T
            precision = precision - gain @ solved[censored].T
            pull = pull - gain @ (solved.T @ residual)
        root = linalg.lapack.dtrtri(cholesky(precision), lower=True)[0]
        return -root.T @ (root @ pull), root.T @ root

    def censored_block(
        self, residual: Array, censored: Array, box: tuple[Array, Array], trend: Array | None = None
    ) -> tc.TruncatedElliptical | tc.SparseTruncatedNormal:
        """The censored residuals' distribution given the data, as its first n_c coordinates."""
        return tc.TruncatedElliptical(*self.conditional(residual, censored, trend), *box)

    @abstractmethod
    def kriging(self, points: Array) -> tuple[Any, Array]:
        """Simple-kriging weights (m, n), dense or sparse, and variances of the smooth field."""


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, refusing a matrix that rounding has made meaningless."""
    root, failed = linalg.lapack.dpotrf(matrix, lower=True, clean=True)
    if failed or not (root.diagonal() ** 2 > SMALLEST_PIVOT * matrix.diagonal()).all():
        raise SingularCovarianceError
    return root
