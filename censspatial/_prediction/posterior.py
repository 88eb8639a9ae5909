"""Draws of the censored values given the data, and what they imply at new sites."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from censspatial._fitting.information import CHAINS, scoring_chains
from censspatial._model.problem import Problem
from truncell._kernels.lanes import WIDTH
from truncell._threads import serial_blas
from truncell._types import Array

_THIN = 5
_POOL = 16


class Kriged(NamedTuple):
    """Given complete data, the field at new sites is normal with a mean linear in those data."""

    centre: Array  # the mean, with the censored values at their means
    variance: Array
    weights: Any  # (sites, n), dense or sparse
    lever: Array  # (sites, k): the trend that the weights leave unexplained, whitened
    gains: Any  # (sites, n_c + k): turns a deviation into a change of the mean


class Posterior:
    """The censored values given the data, at fixed covariance parameters.

    The coefficients of the ``uncertain`` trend terms are integrated out under a flat prior, which
    makes the kriging universal.

    Attributes
    ----------
    mean : ndarray, shape (n,)
        The response, with each censored value at its mean.
    draws : ndarray, shape (n_c + k, n_draws)
        Deviations from ``mean``: of the censored values, then of the coefficients they imply.
    components : ndarray
        ``draws``, adjusted to the mean and covariance of a longer run, if there was one.
    chain_means : ndarray, shape (n_c + k, chains)
    """

    @serial_blas()
    def __init__(
        self,
        problem: Problem,
        params: Mapping[str, float],
        uncertain: list[int],
        n_draws: int | None,
        rng: np.random.Generator,
        *,
        pooled: bool = True,
    ):
        self.problem, self.params, censored = problem, params, problem.censored
        self.beta = np.array([params[term] for term in problem.terms])
        self.factor = problem.covariance.factor(params)
        self._uncertain, trend = uncertain, problem.exog @ self.beta
        white = self.factor.whiten(problem.exog[:, uncertain])
        self._to_white = np.linalg.inv(np.linalg.qr(white, mode="r"))
        # On this basis the trend's coefficients have unit variance given complete data.
        self._basis = problem.exog[:, uncertain] @ self._to_white
        to_coefficients = self.factor.solve(self._basis).T

        size = len(censored)
        residual, box = problem.residuals(trend)
        draws, pool = np.zeros((CHAINS * WIDTH, 0)), 1
        if size:
            wanted = n_draws or int(np.clip(2**24 // size, 128, 2048))
            steps = WIDTH * -(-wanted // (CHAINS * WIDTH))  # Each chain's draws fill whole vectors.
            # A small block is cheap to sample far longer than its draws can be kept.
            pool = _POOL if pooled and 8 * size <= steps * CHAINS <= 2**19 // size else 1
            block = self.factor.censored_block(
                residual, censored, box, self._basis if uncertain else None
            )
            burn_in, chains = 200 if size < 500 else 400, scoring_chains(rng)
            draws = block.sample(steps * pool * CHAINS, burn_in=burn_in, thin=_THIN, method=chains)[
                :, :size
            ]
            residual[censored] = draws.mean(axis=0)
            draws -= residual[censored]
        self._residual, self._coefficients = residual, to_coefficients @ residual
        self.mean = np.where(problem.lower == problem.upper, problem.lower, trend + residual)

        def with_coefficients(deviations: Array) -> Array:
            return np.vstack([deviations, to_coefficients[:, censored] @ deviations])

        self.chain_means = with_coefficients(
            draws.reshape(CHAINS, len(draws) // CHAINS, size).mean(axis=1).T
        )
        self.components = self.draws = np.ascontiguousarray(with_coefficients(draws[::pool].T))
        self._spread, self._spread_weight = self.draws, 1 / self.draws.shape[1]
        if pool > 1:
            root, kept = _cholesky(draws), draws[::pool] - draws[::pool].mean(axis=0)
            matched = root @ linalg.solve_triangular(_cholesky(kept), kept.T, lower=True)
            self.components = with_coefficients(matched)
            self._spread, self._spread_weight = with_coefficients(root), 1.0

    def krige(self, points: Array, exog: Array) -> Kriged:
        weights, variance = self.factor.kriging(points)
        lever = exog[:, self._uncertain] @ self._to_white - weights @ self._basis
        centre = exog @ self.beta + weights @ self._residual + lever @ self._coefficients
        gains, size = weights[:, self.problem.censored], np.einsum("ij,ij->i", lever, lever)
        gains = (
            np.hstack([gains, lever])
            if isinstance(gains, np.ndarray)
            else sparse.hstack([gains, sparse.csr_array(lever)], "csr")
        )
        return Kriged(centre, variance + size, weights, lever, gains)

    def moments(self, gains: Any) -> tuple[Array, Array]:
        """The variance of ``gains @ deviation``, and the Monte Carlo error of its mean."""
        spread, by_chain = gains @ self._spread, gains @ self.chain_means
        variance = np.einsum("ij,ij->i", spread, spread) * self._spread_weight
        return variance, np.sqrt(
            np.einsum("ij,ij->i", by_chain, by_chain) / (CHAINS * (CHAINS - 1))
        )

    @staticmethod
    def error_of_mean(values: Array) -> Array:
        """The Monte Carlo error of the mean over draws of ``values`` (sites, n_draws)."""
        by_chain = values.reshape(len(values), CHAINS, -1).mean(axis=2)
        return by_chain.std(axis=1, ddof=1) / np.sqrt(CHAINS)

    def component_means(self, kriged: Kriged) -> Array:
        """The mean at each new site under each draw, shape (sites, n_draws)."""
        means = kriged.gains @ self.components
        means += kriged.centre[:, None]
        return means

    @property
    def chunk_size(self) -> int:
        """New sites to handle at once, so that their arrays stay in cache."""
        row = (
            self.draws.shape[1]
            if self.problem.covariance.approximate
            else max(self.draws.shape[1], len(self.problem))
        )
        return int(np.clip(2**19 // row, 64, 2048))


def _cholesky(centred: Array) -> Array:
    """Of the draws' covariance. An interval narrower than rounding leaves a row no variance."""
    cov = centred.T @ centred / len(centred)
    return np.linalg.cholesky(cov + np.diag(1e-12 * cov.diagonal() + 1e-300))
