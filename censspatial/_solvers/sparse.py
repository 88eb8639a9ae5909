"""What the factorisations with a sparse precision share: how their censored rows are sampled."""

from abc import abstractmethod
from typing import NamedTuple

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
)
from truncell._support import Array


class System(NamedTuple):
    """The density ``exp(-|root @ u + shift|**2 / 2)``, where ``u`` holds the censored residuals and
    then any free unknowns that are sampled with them."""

    root: sparse.csc_array
    shift: Array
    directions: sparse.csc_array  # in which several of them move together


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
    def system(self, residuals: Residuals) -> System: ...

    def _truncated(self, residuals: Residuals, trend: Array | None) -> tc.SparseTruncatedNormal:
        root, shift, directions = self.system(residuals)
        if trend is not None:
            # Integrating the coefficients out would fill the precision in, so they are sampled.
            root = sparse.hstack([root, sparse.csc_array(-self.whiten(trend))], "csc")
            directions = directions.copy()
            directions.resize(root.shape[1], directions.shape[1])
        free = np.full(root.shape[1] - len(residuals.censored), np.inf)
        lower, upper = np.append(residuals.lower, -free), np.append(residuals.upper, free)
        return tc.SparseTruncatedNormal(root, shift, lower, upper, directions=directions)

    def censored_moments(
        self,
        residuals: Residuals,
        estimator: Estimator,
        effort: Effort,
        statistic: Statistic | None = None,
        max_rank: int | None = None,
    ) -> CensoredMoments:
        assert isinstance(estimator, tc.Chains)  # Quasi-Monte Carlo was refused by name.
        truncated = self._truncated(residuals, None)
        return sampled_moments(truncated, residuals, estimator, effort, statistic, max_rank)

    def censored_draws(
        self, residuals: Residuals, trend: Array | None, chains: tc.Chains, effort: Effort
    ) -> Array:
        draws = self._truncated(residuals, trend).sample(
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
