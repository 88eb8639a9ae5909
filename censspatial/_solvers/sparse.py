"""What the factorisations with a sparse precision share: how their censored rows are sampled."""

from abc import abstractmethod

import numpy as np
from scipy import sparse

import truncell as tc
from censspatial._solvers.interface import (
    CensoredMoments,
    Effort,
    Estimator,
    Factorisation,
    Kriging,
    Residuals,
    Statistic,
    System,
)
from truncell._support import Array


def sampled_moments(
    truncated: tc.SparseTruncatedNormal,
    residuals: Residuals,
    chains: tc.Chains,
    effort: Effort,
    statistic: Statistic | None,
    max_rank: int | None,
) -> CensoredMoments:
    """Of the censored residuals, which are the first coordinates of ``truncated``."""
    own = slice(len(residuals.censored))
    moments = truncated.moments(
        effort.n_draws,
        burn_in=effort.burn_in,
        thin=effort.thin,
        method=chains,
        statistic=None if statistic is None else lambda draws: statistic(draws[own]),
        max_rank=max_rank,
    )
    return CensoredMoments(moments.mean[own], moments.cov_root[own], moments.statistics)


class SparseFactorisation(Factorisation):
    @abstractmethod
    def known_trend_system(self, residuals: Residuals) -> System: ...

    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        known = self.known_trend_system(residuals)
        if trend is None:
            return known
        # Integrating the coefficients out would fill the precision in, so they are sampled.
        return known.with_free(-self.whiten(trend))

    def censored_moments(
        self,
        residuals: Residuals,
        estimator: Estimator,
        effort: Effort,
        statistic: Statistic | None = None,
        max_rank: int | None = None,
        trend: Array | None = None,
    ) -> CensoredMoments:
        assert isinstance(estimator, tc.Chains)  # Quasi-Monte Carlo was refused by name.
        truncated = self.system(residuals, trend).truncated()
        return sampled_moments(truncated, residuals, estimator, effort, statistic, max_rank)

    def censored_draws(
        self, residuals: Residuals, trend: Array | None, chains: tc.Chains, effort: Effort
    ) -> Array:
        truncated = self.system(residuals, trend).truncated()
        draws = truncated.sample(
            effort.n_draws, burn_in=effort.burn_in, thin=effort.thin, method=chains
        )
        return draws[:, : len(residuals.censored)]


class SparseKriging(Kriging):
    weights: sparse.csr_array

    @property
    def rows(self) -> Array:
        return np.unique(self.weights.indices)

    def beside(self, rows: Array, more: Array) -> sparse.csr_array:
        return sparse.hstack([self.weights[:, rows], sparse.csr_array(more)], "csr")
