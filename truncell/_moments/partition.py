"""Algorithm 2: the free coordinates' moments follow from the truncated block's."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from truncell._block import Block
from truncell._diagnostics import variance_of_mean
from truncell._moments.estimators import BlockMoments
from truncell._regions.view import View, open_coordinates, open_sides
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
        self, block: Block, estimate: Callable[[Block], BlockMoments], view: View | None = None
    ):
        self._block, self._view, truncated = block, view, block.truncated
        self._limit = block.moment_limit
        if self._limit <= 2 and not self._open.any():
            self._limit = math.inf
        self._regression: Array | None = None
        if truncated.any():
            part = block.truncated_part()
            self._part = estimate(part)
        else:
            self._part = BlockMoments(np.zeros(0), np.zeros((0, 0)), _untruncated_spread(block))
        if view or not truncated.all():
            self._regression = np.zeros((len(truncated), len(self._part.mean)))
            if truncated.any():
                solved = linalg.cho_solve((part.cholesky, True), block.scale[truncated])
                solved[:, truncated] = np.eye(len(solved))
                self._regression = solved.T
            residual = block.scale - self._regression @ block.scale[truncated]
            residual *= np.outer(~truncated, ~truncated)
            if view:
                self._regression = view.matrix @ self._regression
                residual = view.matrix @ residual @ view.matrix.T
            self._residual_scale = (residual + residual.T) / 2

        self.n_draws, self.statistics = self._part.n_draws, self._part.statistics
        with np.errstate(invalid="ignore"):
            self.mean = self._extend(self._part.mean - block.loc[truncated])
            self.mean += view(block.loc) if view else block.loc
            if not view:
                self.mean[truncated] = self._part.mean
            self.cov = self._extend_cov(self._part.cov, self._part.spread)
        if self._limit <= 2:
            self._mark_missing()

    @cached_property
    def _open(self) -> Array:
        return open_coordinates(self._block, self._view)

    def _extend(self, values: Array) -> Array:
        return values if self._regression is None else values @ self._regression.T

    def _extend_cov(self, cov: Array, spread: float) -> Array:
        if self._regression is None:
            return cov.copy()
        explained = self._regression @ cov @ self._regression.T
        spread = spread if self._limit > 2 else 0.0
        return (explained + explained.T) / 2 + spread * self._residual_scale

    def _mark_missing(self) -> None:
        block, is_open = self._block, self._open
        missing = np.outer(is_open, is_open)
        if self._limit <= 1:
            missing = is_open | is_open[:, None]
            self.mean[is_open] = open_sides(block, self._view)[is_open] * np.inf
        self.cov[missing] = np.nan
        self.cov[is_open, is_open] = np.inf
        warnings.warn(
            f"The {'mean and variance do' if self._limit <= 1 else 'variance does'} not exist for "
            f"coordinates {np.flatnonzero(is_open).tolist()}, which are not bounded on both sides: "
            f"with {block.family} they have moments only below order {self._limit:g}. "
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
        with np.errstate(invalid="ignore"):
            second = self.cov + np.outer(self.mean, self.mean)
        second[np.isinf(self.cov)] = np.inf
        return second

    @cached_property
    def cov_root(self) -> Array:
        """A matrix of shape (p, r) with ``cov_root @ cov_root.T == cov``."""
        sd = np.sqrt(np.maximum(self.var, 1e-300))
        factor, pivots, rank, _ = linalg.lapack.dpstrf(self.cov / sd / sd[:, None], lower=True)
        return np.tril(factor[:, :rank]).take(pivots.argsort(), axis=0) * sd[:, None]

    @cached_property
    def mean_se(self) -> Array:
        """The Monte Carlo error of ``mean``, allowing for autocorrelation.

        It is infinite where the draws that were averaged have no variance.
        """
        se = np.zeros(len(self.mean))
        if self._part.batch_means is not None:
            se = np.sqrt(variance_of_mean(self._extend(self._part.batch_means())))
            if self._limit <= 2 and self._block.n_bounded < self._block.truncated.sum():
                se[self._open] = np.inf
        return np.where(np.isfinite(self.mean), se, np.nan)

    @cached_property
    def cov_se(self) -> Array:
        """The Monte Carlo error of ``cov``, from its scatter between parts of the run."""
        se = np.zeros_like(self.cov)
        if self._part.parts:
            parts = np.array([self._extend_cov(*part) for part in self._part.parts()])
            se = np.sqrt(variance_of_mean(parts.reshape(len(parts), 1, -1))).reshape(se.shape)
        return np.where(np.isfinite(self.cov), se, np.nan)

    @cached_property
    def ess(self) -> Array:
        """How many independent draws would give ``mean_se``. Infinite for a closed form."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.var / self.mean_se**2

    def __repr__(self) -> str:
        return f"Moments(mean={self.mean!r}, mean_se={self.mean_se!r}, cov={self.cov!r})"


def _untruncated_spread(block: Block) -> float:
    """``E[t] / p``: the covariance over the scale."""
    first, second = (
        block.family._log_radial_integral(block.dim / 2 + k, block.dim) for k in (0, 1)
    )
    return math.exp(second - first) / block.dim
