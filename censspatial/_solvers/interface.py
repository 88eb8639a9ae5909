"""What fitters and prediction need from a covariance matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse

import truncell as tc
from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.blocks import row_blocks, shift_directions
from truncell._support import Array, CanonicalNormal

Matrix: TypeAlias = Array | sparse.csr_array
Estimator: TypeAlias = tc.Chains | tc.QuasiMonteCarlo
Truncated: TypeAlias = CanonicalNormal | tc.SparseTruncatedNormal
Statistic: TypeAlias = Callable[[Array], Array]

SMALLEST_PIVOT = 1e-11  # A conditional variance below this share of the total is rounding.
# This relative prior precision keeps the trend proper where no exact row determines a coefficient.
_TREND_PRIOR = 1e-7


class SingularCovarianceError(ValueError):
    """The error for a covariance matrix that is singular to working precision."""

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
        """Return whole residual vectors (n, m), with ``draws`` (n_c, m) at the censored rows."""
        columns = np.repeat(self.exact[:, None], draws.shape[1], axis=1)
        columns[self.censored] = draws
        return columns


class Effort(NamedTuple):
    """The length of a sampling run: its draws, the sweeps between them, and those before them."""

    n_draws: int
    thin: int = 3
    burn_in: int | None = None


class CensoredMoments(NamedTuple):
    """The moments of the censored residuals given the data, and any statistic of their draws."""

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
    directions: sparse.csc_array  # Along each column, the sampler moves several unknowns together.

    def with_free(self, columns: Array) -> System:
        """Return the system with an unbounded unknown for each of these further root columns."""
        root = sparse.hstack([self.root, sparse.csc_array(columns)], "csc")
        directions = self.directions.copy()
        directions.resize(root.shape[1], directions.shape[1])
        free = np.full(columns.shape[1], np.inf)
        lower, upper = np.append(self.lower, -free), np.append(self.upper, free)
        return System(root, self.shift, lower, upper, directions)

    def truncated(self) -> tc.SparseTruncatedNormal:
        """Return the distribution of ``u``."""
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
        """The indicators (n, blocks) of the rows that the sampler moves together."""
        return row_blocks(self.inputs, self.covariance)

    def block_shifts(self, censored: Array) -> sparse.csc_array:
        """Return the `shift_directions` of `blocks`. The last result is cached."""
        if self._shifts is None or not np.array_equal(self._shifts[0], censored):
            self._shifts = censored, shift_directions(self.blocks, censored)
        return self._shifts[1]

    @abstractmethod
    def factorise(self, values: Values, varied: Sequence[str] = ()) -> Factorisation:
        """Factorise the covariance at ``values``, with derivatives by those ``varied``."""


class Factorisation(ABC):
    """A factorised covariance ``S`` (n, n), with derivatives ``S_j`` by q varied parameters.

    Where a method takes a ``trend`` X (n, k), it integrates out the coefficients of X.
    """

    log_det: float

    @property
    @abstractmethod
    def traces(self) -> Array:
        """The derivatives (q,) of ``log_det``, which are ``tr(S^-1 S_j)``."""

    @property
    @abstractmethod
    def information(self) -> Array:
        """The Fisher information (q, q) of complete data, ``tr(S^-1 S_j S^-1 S_k) / 2``."""

    @abstractmethod
    def whiten(self, columns: Array) -> Array:
        """Return ``F @ columns``, where ``F.T @ F`` is the precision."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Return ``S^-1 @ columns``."""

    @abstractmethod
    def forms(self, columns: Array) -> Array:
        """Return the quadratic forms ``r' S^-1 S_j S^-1 r`` (q, m) of the columns r of (n, m)."""

    def quadratic_forms_of_draws(self, residuals: Residuals) -> Statistic:
        """Return `forms` as a function of draws (n_c, m) of the censored residuals."""
        return lambda draws: self.forms(residuals.completed(draws))

    @abstractmethod
    def precision_block(self, rows: Array) -> Array:
        """Return the square block of ``S^-1`` at these rows."""

    def canonical(self, residuals: Residuals, trend: Array | None) -> tuple[Array, Array]:
        """Return ``P_cc`` and ``(P r)_c``, for the precision P, the exact residuals r and the
        censored rows c. With a trend, ``P = S^-1 - S^-1 X (X' S^-1 X)^-1 X' S^-1``."""
        censored = residuals.censored
        precision = self.precision_block(censored)
        linear_term = self.solve(residuals.exact)[censored]
        if trend is not None:
            solved = self.solve(trend)
            gain = np.linalg.solve(trend.T @ solved * (1 + _TREND_PRIOR), solved[censored].T).T
            precision = precision - gain @ solved[censored].T
            linear_term = linear_term - gain @ (solved.T @ residuals.exact)
        return precision, linear_term

    def conditional(self, residuals: Residuals, trend: Array | None = None) -> tuple[Array, Array]:
        """Return the untruncated mean and covariance of the censored residuals, given the exact
        ones: ``-P_cc^-1 (P r)_c`` and ``P_cc^-1``."""
        precision, linear_term = self.canonical(residuals, trend)
        root = linalg.lapack.dtrtri(cholesky(precision), lower=True)[0]
        return -root.T @ (root @ linear_term), root.T @ root

    @abstractmethod
    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        """Return the density of the censored residuals given the data. Given the residuals, the
        free unknowns have unit precision if ``trend`` is orthonormal under ``S^-1``."""

    def whitener(self, n: int) -> tuple[Matrix, Array]:
        """Return ``F`` (m, n) and ``E`` (m, k), where the n residuals r have the density
        ``exp(-|F r + E u|**2 / 2)`` with any unknown effects ``u`` integrated out."""
        unbounded = np.full(n, np.inf)
        root = self.system(Residuals(np.zeros(n), np.arange(n), -unbounded, unbounded)).root
        return root[:, :n], root[:, n:].toarray()

    def _with_trend(self, system: System, trend: Array | None) -> System:
        """Return ``system`` with the coefficients of any ``trend`` as free unknowns. Sampling them
        keeps a precision sparse, which integrating them out would fill in."""
        return system if trend is None else system.with_free(-self.whiten(trend))

    def censored_distribution(
        self, residuals: Residuals, trend: Array | None, estimator: Estimator
    ) -> Truncated:
        """Return a distribution that suits the ``estimator``, and whose first coordinates are the
        censored residuals given the data."""
        assert isinstance(estimator, tc.Chains)  # Only the dense solver offers quasi-Monte Carlo.
        return self.system(residuals, trend).truncated()

    def censored_moments(
        self,
        residuals: Residuals,
        estimator: Estimator,
        effort: Effort,
        statistic: Statistic | None = None,
        max_rank: int | None = None,
        trend: Array | None = None,
    ) -> CensoredMoments:
        """Return the moments of the censored residuals by Algorithm 2, with a ``statistic`` of each
        draw (n_c, m). Where the root is made of draws, about ``max_rank`` of them are kept."""
        distribution = self.censored_distribution(residuals, trend, estimator)
        estimate: Callable[..., Any] = distribution.moments
        if isinstance(distribution, tc.SparseTruncatedNormal):
            estimate = partial(estimate, max_rank=max_rank)
        censored = slice(len(residuals.censored))
        moments = estimate(
            effort.n_draws,
            burn_in=effort.burn_in,
            thin=effort.thin,
            method=estimator,
            statistic=None if statistic is None else lambda draws: statistic(draws[censored]),
        )
        mean, root = moments.mean[censored], moments.cov_root[censored]
        return CensoredMoments(mean, root, moments.statistics)

    def censored_draws(
        self, residuals: Residuals, trend: Array | None, chains: tc.Chains, effort: Effort
    ) -> Array:
        """Return draws (n_draws, n_c) of the censored residuals given the data."""
        draws = self.censored_distribution(residuals, trend, chains).sample(
            effort.n_draws, burn_in=effort.burn_in, thin=effort.thin, method=chains
        )
        return draws[:, : len(residuals.censored)]

    @property
    def summaries(self) -> Array | None:
        """Any matrix (s, n) of sums over all rows, on which `kriging` also puts weight."""
        return None

    @abstractmethod
    def kriging(self, sites: Inputs) -> Kriging:
        """Return the predictor of the field at new sites, given complete data and a known trend."""


@dataclass(frozen=True)
class Kriging:
    """Simple kriging: the field's mean is ``weights`` times the residuals and their summaries."""

    weights: Matrix  # (sites, n + n_summaries)
    variance: Array  # (sites,)
    n_summaries: int = 0

    @property
    def rows(self) -> Array:
        """The rows that carry any weight, directly or through a summary."""
        if isinstance(self.weights, np.ndarray) or self.n_summaries:
            return np.arange(self.weights.shape[1] - self.n_summaries)
        return np.unique(self.weights.indices)

    def beside(self, rows: Array, more: Array) -> Matrix:
        """Return the weights of some ``rows``, followed by ``more`` columns."""
        if isinstance(self.weights, np.ndarray):
            return np.hstack([self.weights.take(rows, axis=1), more])
        return sparse.hstack([self.weights[:, rows], sparse.csr_array(more)], "csr")


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor, or raise if the matrix is singular to working precision."""
    root, failed = linalg.lapack.dpotrf(matrix, lower=True, clean=True)
    if failed or not (root.diagonal() ** 2 > SMALLEST_PIVOT * matrix.diagonal()).all():
        raise SingularCovarianceError
    return root
