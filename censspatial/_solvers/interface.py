"""What fitters and prediction need from a covariance matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse

import truncell as tc
from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.blocks import row_blocks, shifts
from truncell._support import Array

Matrix: TypeAlias = Array | sparse.csr_array
Estimator: TypeAlias = tc.Chains | tc.QuasiMonteCarlo
Statistic: TypeAlias = Callable[[Array], Array]

SMALLEST_PIVOT = 1e-11  # A conditional variance below this share of the total is rounding.
# A trace of prior on the trend keeps it proper where no exact row pins a coefficient down.
_TREND_PRIOR = 1e-7


class SingularCovarianceError(ValueError):
    def __init__(self, message: str | None = None):
        super().__init__(
            message
            or "The covariance matrix is numerically singular: the correlation is too smooth, or "
            "sites are too close, for so small a nugget. Let the nugget be estimated or fix it "
            "higher, or use a rougher correlation such as 'matern' or 'exponential'."
        )


class Residuals(NamedTuple):
    """The response less its trend."""

    exact: Array  # (n,), with 0 at the censored rows
    censored: Array  # (n_c,): the positions of those rows
    lower: Array  # (n_c,): the box that holds their residuals
    upper: Array

    def completed(self, draws: Array) -> Array:
        """Columns (n, m), with ``draws`` (n_c, m) at the censored rows."""
        columns = np.repeat(self.exact[:, None], draws.shape[1], axis=1)
        columns[self.censored] = draws
        return columns


class Effort(NamedTuple):
    """How long to sample, in draws and in sweeps."""

    n_draws: int
    thin: int = 3
    burn_in: int | None = None


class CensoredMoments(NamedTuple):
    """Of the censored residuals given the data."""

    mean: Array  # (n_c,)
    root: Array  # (n_c, r): their covariance is root @ root.T
    statistics: Array | None  # (chains, steps, k)


class System(NamedTuple):
    """The density ``exp(-|root @ u + shift|**2 / 2)`` in a box. ``u`` holds the censored residuals,
    and then any free unknowns that are sampled with them."""

    root: sparse.csc_array
    shift: Array
    lower: Array
    upper: Array
    directions: sparse.csc_array  # in which several of them move together

    def with_free(self, columns: Array) -> System:
        """With a further free unknown for each of these columns of the root."""
        root = sparse.hstack([self.root, sparse.csc_array(columns)], "csc")
        directions = self.directions.copy()
        directions.resize(root.shape[1], directions.shape[1])
        free = np.full(columns.shape[1], np.inf)
        lower, upper = np.append(self.lower, -free), np.append(self.upper, free)
        return System(root, self.shift, lower, upper, directions)

    def truncated(self) -> tc.SparseTruncatedNormal:
        box = self.lower, self.upper
        return tc.SparseTruncatedNormal(self.root, self.shift, *box, directions=self.directions)


class Solver(ABC):
    """The algebra of ``covariance`` among the rows with these ``inputs``."""

    def __init__(self, inputs: Inputs, covariance: Covariance):
        self.inputs = inputs.only(covariance.inputs)
        self.covariance = covariance
        self._shifts: tuple[Array, sparse.csc_array] | None = None

    @cached_property
    def blocks(self) -> sparse.csr_array:
        """The rows that the sampler moves together."""
        return row_blocks(self.inputs, self.covariance)

    def block_shifts(self, censored: Array) -> sparse.csc_array:
        """Those of `blocks` that hold several ``censored`` rows. The last are kept."""
        if self._shifts is None or not np.array_equal(self._shifts[0], censored):
            self._shifts = censored, shifts(self.blocks, censored)
        return self._shifts[1]

    @abstractmethod
    def factorise(self, values: Values, varied: Sequence[str] = ()) -> Factorisation:
        """At ``values``, ready for derivatives by the ``varied`` parameters."""


class Factorisation(ABC):
    """A factorised covariance ``S`` (n, n), with derivatives ``S_j`` by q varied parameters."""

    log_det: float

    @property
    @abstractmethod
    def traces(self) -> Array:
        """``tr(S^-1 S_j)``, the derivatives of ``log_det``; shape (q,)."""

    @property
    @abstractmethod
    def information(self) -> Array:
        """``tr(S^-1 S_j S^-1 S_k) / 2``, the Fisher information of complete data; shape (q, q)."""

    @abstractmethod
    def whiten(self, columns: Array) -> Array:
        """``F @ columns``, where ``F.T @ F`` is the precision."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """``S^-1 @ columns``."""

    @abstractmethod
    def forms(self, columns: Array) -> Array:
        """``r' S^-1 S_j S^-1 r`` for each column ``r`` of (n, m); shape (q, m)."""

    def draw_forms(self, residuals: Residuals) -> Statistic:
        """`forms` as a function of draws (n_c, m) of the censored residuals."""
        return lambda draws: self.forms(residuals.completed(draws))

    @abstractmethod
    def precision_block(self, rows: Array) -> Array:
        """A square block of ``S^-1``."""

    def canonical(self, residuals: Residuals, trend: Array | None) -> tuple[Array, Array]:
        """``P_cc`` and ``(P r)_c``, for the precision ``P`` and the censored rows ``c``.

        Integrating out the coefficients of a ``trend`` X (n, k) makes the precision
        ``P - P X (X' P X)^-1 X' P``.
        """
        censored = residuals.censored
        precision = self.precision_block(censored)
        pull = self.solve(residuals.exact)[censored]
        if trend is not None:
            solved = self.solve(trend)
            gain = np.linalg.solve(trend.T @ solved * (1 + _TREND_PRIOR), solved[censored].T).T
            precision = precision - gain @ solved[censored].T
            pull = pull - gain @ (solved.T @ residuals.exact)
        return precision, pull

    def conditional(self, residuals: Residuals, trend: Array | None = None) -> tuple[Array, Array]:
        """The untruncated mean and covariance of the censored residuals, given the exact ones:
        ``-P_cc^-1 (P r)_c`` and ``P_cc^-1``."""
        precision, pull = self.canonical(residuals, trend)
        root = linalg.lapack.dtrtri(cholesky(precision), lower=True)[0]
        return -root.T @ (root @ pull), root.T @ root

    @abstractmethod
    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        """The censored residuals given the exact ones, with the coefficients of any ``trend``
        (n, k) unknown. Given the residuals, the free unknowns have unit precision if ``trend`` is
        orthonormal under ``S^-1``."""

    @abstractmethod
    def censored_moments(
        self,
        residuals: Residuals,
        estimator: Estimator,
        effort: Effort,
        statistic: Statistic | None = None,
        max_rank: int | None = None,
        trend: Array | None = None,
    ) -> CensoredMoments:
        """By Algorithm 2, with a ``statistic`` of each draw (n_c, m), and the coefficients of any
        ``trend`` (n, k) integrated out.

        Where the root is made of draws, about ``max_rank`` of them are kept.
        """

    @abstractmethod
    def censored_draws(
        self, residuals: Residuals, trend: Array | None, chains: tc.Chains, effort: Effort
    ) -> Array:
        """Draws (n_draws, n_c), with the coefficients of any ``trend`` (n, k) integrated out."""

    @property
    def summaries(self) -> Array | None:
        """Sums over all rows, as a matrix (s, n), on which `kriging` also puts weight."""
        return None

    @abstractmethod
    def kriging(self, sites: Inputs) -> Kriging:
        """The field at new sites, given complete data and a known trend."""


@dataclass(frozen=True)
class Kriging(ABC):
    """Simple kriging: the field's mean is ``weights`` times the residuals and their summaries."""

    weights: Matrix  # (sites, n + s)
    variance: Array  # (sites,)

    @property
    @abstractmethod
    def rows(self) -> Array:
        """The rows that carry any weight."""

    @abstractmethod
    def beside(self, rows: Array, more: Array) -> Matrix:
        """The weights of some ``rows``, followed by ``more`` columns."""


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, refusing a matrix that rounding has made meaningless."""
    root, failed = linalg.lapack.dpotrf(matrix, lower=True, clean=True)
    if failed or not (root.diagonal() ** 2 > SMALLEST_PIVOT * matrix.diagonal()).all():
        raise SingularCovarianceError
    return root
