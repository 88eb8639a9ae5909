"""The results of Algorithm 2, with their Monte Carlo errors and any missing moments marked."""

import math
import warnings
from functools import cached_property

import numpy as np

from truncell._diagnostics import variance_of_mean
from truncell._linalg import pivoted_root
from truncell._moments.algorithm_2 import BlockEstimator, PartitionedMoments, second_moment
from truncell._regions.affine import AffineMap, unbounded_coordinates, unbounded_sides
from truncell._regions.block import EllipticalBlock
from truncell._types import Array


class MomentWarning(UserWarning):
    """Some of the moments asked for do not exist."""


class Moments:
    """The first two moments of a truncated vector, with their Monte Carlo errors.

    A moment that does not exist is ``inf``, ``-inf`` or ``nan``. A closed form has error 0.

    Attributes
    ----------
    mean : ndarray, shape (p,)
    cov : ndarray, shape (p, p)
    n_draws : int
        The draws used; 0 for a closed form.
    statistics : ndarray, shape (chains, steps, k), or None
        The ``statistic`` of each draw, if one was given.
    """

    def __init__(
        self, block: EllipticalBlock, estimate: BlockEstimator, view: AffineMap | None = None
    ):
        self._block, self._to_user = block, view
        self._limit = block.moment_limit
        if self._limit <= 2 and not self._is_unbounded.any():
            self._limit = math.inf
        self._partitioned = PartitionedMoments(block, estimate, view)
        self._part = self._partitioned.of_X_1
        self.n_draws, self.statistics = self._part.n_draws, self._part.statistics
        with np.errstate(invalid="ignore"):
            self.mean = self._partitioned.mean(self._part.xi_1)
            self.cov = self._cov(self._part.Omega_11, self._part.omega_21)
        if self._limit <= 2:
            self._mark_missing()

    @cached_property
    def _is_unbounded(self) -> Array:
        """Whether each coordinate is unbounded on some side, and so may lack a moment."""
        return unbounded_coordinates(self._block, self._to_user)

    def _cov(self, Omega_11: Array, omega_21: float) -> Array:
        """Return step 5 of Algorithm 2, leaving out ``omega_21`` where it is infinite."""
        return self._partitioned.cov(Omega_11, omega_21 if self._limit > 2 else 0.0)

    def _mark_missing(self) -> None:
        """Set the moments that do not exist to ``inf`` or ``nan``, and warn."""
        block, is_unbounded = self._block, self._is_unbounded
        missing = np.outer(is_unbounded, is_unbounded)
        if self._limit <= 1:
            missing = is_unbounded | is_unbounded[:, None]
            self.mean[is_unbounded] = unbounded_sides(block, self._to_user)[is_unbounded] * np.inf
        self.cov[missing] = np.nan
        self.cov[is_unbounded, is_unbounded] = np.inf
        warnings.warn(
            f"The {'mean and variance do' if self._limit <= 1 else 'variance does'} not exist for "
            f"coordinates {np.flatnonzero(is_unbounded).tolist()}, which are not bounded on both "
            f"sides: with {block.family} they have moments only below order {self._limit:g}. "
            "Those entries are inf or nan.",
            MomentWarning,
            stacklevel=5,
        )

    @property
    def var(self) -> Array:
        """The variances, shape (p,)."""
        return self.cov.diagonal().copy()

    @cached_property
    def second_moment(self) -> Array:
        """``E[X X']``, shape (p, p)."""
        return second_moment(self.mean, self.cov)

    @cached_property
    def cov_root(self) -> Array:
        """A matrix of shape (p, r) with ``cov_root @ cov_root.T == cov``."""
        sd = np.sqrt(np.maximum(self.var, 1e-300))
        return pivoted_root(self.cov / sd / sd[:, None]) * sd[:, None]

    @cached_property
    def mean_se(self) -> Array:
        """The Monte Carlo error of ``mean``, allowing for autocorrelation.

        It is infinite where the draws that were averaged have no variance.
        """
        se = np.zeros(len(self.mean))
        if self._part.batch_means is not None:
            se = np.sqrt(variance_of_mean(self._partitioned.regress(self._part.batch_means())))
            if self._limit <= 2 and self._block.n_bounded < self._block.truncated.sum():
                se[self._is_unbounded] = np.inf
        return np.where(np.isfinite(self.mean), se, np.nan)

    @cached_property
    def cov_se(self) -> Array:
        """The Monte Carlo error of ``cov``, from its scatter between parts of the run."""
        se = np.zeros_like(self.cov)
        if self._part.parts:
            parts = np.array([self._cov(*part) for part in self._part.parts()])
            se = np.sqrt(variance_of_mean(parts.reshape(len(parts), 1, -1))).reshape(se.shape)
        return np.where(np.isfinite(self.cov), se, np.nan)

    @cached_property
    def ess(self) -> Array:
        """How many independent draws would give ``mean_se``. Infinite for a closed form."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.var / self.mean_se**2

    def __repr__(self) -> str:
        return f"Moments(mean={self.mean!r}, mean_se={self.mean_se!r}, cov={self.cov!r})"
