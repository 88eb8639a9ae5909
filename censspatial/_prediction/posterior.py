"""Draws of the censored values given the data, and what they imply at new sites.

Given complete data ``Z`` the field at new sites is normal, by universal kriging (Cressie 1993,
Statistics for Spatial Data, section 3.4). With simple-kriging weights ``W`` and variance ``v``, and
``b`` the generalised least-squares coefficients of ``Z`` on ``X``:

    mean = W Z + L b,    variance = v + diag(L (X' S^-1 X)^-1 L'),    L = X_new - W X.

The mean is linear in ``Z``, so each draw of the censored values gives one component of a mixture.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

import truncell as tc
from censspatial._model.problem import Problem
from censspatial._model.specification import Sites
from censspatial._parameters import Values
from censspatial._prediction.condensing import condensed, covariance_root
from censspatial._prediction.mixture import Average, Mixture, average
from censspatial._prediction.tails import linear_tails
from censspatial._solvers.chains import CHAINS, reflecting_chains
from censspatial._solvers.interface import Effort, Kriging, Matrix, Residuals, Solver
from truncell._support import WIDTH, Array, serial_blas, slices

_THIN = 5  # Draws are kept and used at every site, so they should be nearly independent.
_KEPT_VALUES = 2**24  # rows times draws: 128 MB
DRAWS = 128, 2048  # At 2,048, the error of a mean is a fiftieth of the censored values' spread.
_BURN_IN = 200
_LONG_BURN_IN_FROM = 500  # censored rows; large blocks drift for longer, and get twice as long
# A small block is cheap to sample this many times longer than its draws can be kept...
_POOL = 16
# ...if it is within this many values, and the kept draws are enough to match its covariance.
_POOLED_VALUES, _DRAWS_PER_ROW = 2**19, 8
_CHUNK_VALUES, _CHUNK_SITES = 2**20, (64, 2048)  # near the cache, and well above Python's own cost
_CACHED_VALUES = 2**16  # of the components: half a megabyte
# Chains are stuck if, for over a tenth of the rows, their means make up this share of the variance
# beyond what independent draws would: a chain is then worth fewer than ten draws.
_STUCK, _MOST_ROWS_MIXED = 0.1, 0.9
_LONGER = 4  # Stuck chains are run again, so many times as long.
_MOST_EXACT = 500  # censored rows; among more, an exact draw is hardly ever accepted
_UNMIXED = (
    "The chains of the censored values have not mixed, so predictions may be wrong by more than "
    "their Monte Carlo errors. The field is very smooth for so small a nugget: raise n_draws, or "
    "use a rougher correlation."
)
_EQUAL_WEIGHTS = np.full(CHAINS, 1 / CHAINS)


class Kriged(NamedTuple):
    """New sites, ready for any draw of the censored values."""

    centre: Array  # (sites,): the mean, with the censored values at their means
    variance: Array  # (sites,): of the field, given complete data
    noise: Array  # (sites,): what a new measurement adds to it
    simple: Kriging
    lever: Array  # (sites, k): L, on the basis where X' S^-1 X is the identity
    gains: Matrix  # (sites, n_c + s + k): turns a column of ``draws`` into a change of the mean


class Posterior:
    """The censored values given the data, at fixed covariance parameters.

    The coefficients of the ``uncertain`` columns of the trend are integrated out under a flat
    prior. A ``solver`` that was arranged for nearby parameters saves choosing neighbours again.
    Any ``weights`` of the rows divide their noise variances.

    Attributes
    ----------
    noise : ndarray, shape (n,)
        Each row's variance.
    mean : ndarray, shape (n,)
        The response, with each censored value at its mean.
    draws : ndarray, shape (n_c + s + k, n_draws)
        Deviations from ``mean``: of the censored values, then of the solver's summaries and the
        coefficients that they imply.
    components : ndarray
        ``draws``; or if there was a longer run, fewer that stand for it.
    """

    @serial_blas()
    def __init__(
        self,
        problem: Problem,
        params: Values,
        uncertain: list[int],
        n_draws: int | None,
        rng: np.random.Generator,
        *,
        pooled: bool = True,
        solver: Solver | None = None,
        weights: Array | None = None,
    ):
        self.problem = problem
        self.params = params
        self._beta = problem.beta(params)
        self._uncertain = uncertain
        self.noise = own = problem.covariance.noise.variances(problem.inputs, params)
        if weights is None:
            self._factorisation = (solver or problem.solver(params)).factorise(params)
        else:
            self.noise = own / weights
            self._factorisation = problem.dense_solver.factorise(params, (), self.noise - own)
        summaries = self._factorisation.summaries
        self._summaries = np.zeros((0, len(problem))) if summaries is None else summaries
        white = self._factorisation.whiten(problem.exog[:, uncertain])
        self._to_white = np.linalg.inv(np.linalg.qr(white, mode="r"))
        self._basis = problem.exog[:, uncertain] @ self._to_white
        self._to_coefficients = self._factorisation.solve(self._basis).T
        self._weighted_basis = self._with_summaries(self._basis)

        trend = problem.exog @ self._beta
        residuals = problem.residuals(trend)
        draws, pool = self._sample(residuals, n_draws, pooled, rng)
        residual = residuals.exact.copy()
        residual[problem.censored] = draws.mean(axis=0)
        self._weighted_residual = self._with_summaries(residual)
        self._coefficients = self._to_coefficients @ residual
        self.mean = np.where(problem.lower == problem.upper, problem.lower, trend + residual)
        draws -= residual[problem.censored]
        self._keep(draws, pool)

    def _with_summaries(self, columns: Array, rows: Array | slice = slice(None)) -> Array:
        """All that kriging weighs, of ``columns`` that are 0 outside ``rows``."""
        return np.concatenate([columns, self._summaries[:, rows] @ columns])

    def _and_summaries(self, rows: Array) -> Array:
        """Where the weights of `_with_summaries` are."""
        return np.append(rows, len(self.problem) + np.arange(len(self._summaries)))

    def simple_kriging(self, kriged: list[Kriged], rows: Array, columns: Array) -> Array:
        """``W Z`` for each of ``columns``, given at the ``rows`` that carry weight."""
        weights = self._and_summaries(rows)
        weighed = self._with_summaries(columns, rows)
        return np.vstack([each.simple.weights[:, weights] @ weighed for each in kriged])

    def _sample(
        self, residuals: Residuals, n_draws: int | None, pooled: bool, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Draws (pool * kept, n_c) of the censored residuals, chain after chain, and the pool."""
        size = len(residuals.censored)
        whole = CHAINS * WIDTH  # Each chain's draws fill whole vectors.
        if not size:
            return np.zeros((whole, 0)), 1
        kept = whole * -(-(n_draws or int(np.clip(_KEPT_VALUES // size, *DRAWS))) // whole)
        pool = _POOL if pooled and _DRAWS_PER_ROW * size <= kept <= _POOLED_VALUES // size else 1
        effort = Effort(kept * pool, _THIN, _BURN_IN if size < _LONG_BURN_IN_FROM else 2 * _BURN_IN)
        trend = self._basis if self._uncertain else None
        draws = self._factorisation.censored_draws(residuals, trend, reflecting_chains(rng), effort)
        if not _is_stuck(draws):
            return draws, pool
        if size <= _MOST_EXACT:
            mean, scale = self._factorisation.conditional(residuals, trend)
            block = tc.TruncatedElliptical(mean, scale, residuals.lower, residuals.upper)
            with suppress(RuntimeError):  # They are out of reach.
                return block.sample(kept, method="exact", rng=rng), 1
        effort = effort._replace(thin=_LONGER * _THIN)
        draws = self._factorisation.censored_draws(residuals, trend, reflecting_chains(rng), effort)
        if _is_stuck(draws):
            warnings.warn(_UNMIXED, tc.MixingWarning, stacklevel=2)
        return draws, pool

    def _keep(self, centred: Array, pool: int) -> None:
        """Keep one draw in ``pool``, and components that stand for them all."""
        implied = np.vstack([self._summaries, self._to_coefficients])[:, self.problem.censored]

        def extended(deviations: Array) -> Array:
            return np.vstack([deviations, implied @ deviations])

        by_chain = centred.reshape(CHAINS, len(centred) // CHAINS, centred.shape[1])
        self._chain_means = extended(by_chain.mean(axis=1).T)
        kept = centred[::pool]
        self.components = self.draws = np.ascontiguousarray(extended(kept.T))
        # The covariance of a column of deviations is _spread @ _spread.T * _spread_weight.
        self._spread = self.draws
        self._spread_weight = 1 / len(kept)
        if pool > 1:
            self.components = extended(condensed(by_chain, len(kept)))
            self._spread = extended(covariance_root(centred))
            self._spread_weight = 1.0

    def krige(self, sites: Sites) -> Kriged:
        """The formulas of this module's docstring, at a chunk of sites."""
        simple = self._factorisation.kriging(sites.inputs)
        lever = (
            sites.exog[:, self._uncertain] @ self._to_white - simple.weights @ self._weighted_basis
        )
        centre = sites.exog @ self._beta + simple.weights @ self._weighted_residual
        return Kriged(
            centre=centre + lever @ self._coefficients,
            variance=simple.variance + np.einsum("ij,ij->i", lever, lever),
            noise=self.problem.covariance.noise.variances(sites.inputs, self.params),
            simple=simple,
            lever=lever,
            gains=simple.beside(self._and_summaries(self.problem.censored), lever),
        )

    def joint_covariance(self, sites: Sites, kriged: Kriged) -> Array:
        """Of the field among ``sites``. With field covariances ``K``, its kriging error has
        ``K_ss - W K_ds - K_sd W' + W S W'``; the trend and the censored values add theirs."""
        problem, params = self.problem, self.params
        rows = kriged.simple.rows
        data, weights = (
            problem.inputs.take(rows),
            kriged.simple.weights[:, self._and_summaries(rows)],
        )
        noise = self.noise[rows]

        def weighted(columns: Array) -> Array:
            return weights @ self._with_summaries(columns, rows)

        cross = problem.covariance.between(data, sites.inputs, params)
        left_over = cross.T.copy()  # K_sd - W S
        for part in slices(len(rows), _KEPT_VALUES // len(rows)):
            block = problem.covariance.between(data, data.take(part), params)
            block[part] += np.diag(noise[part])
            left_over[:, part] -= weighted(block)
        error = problem.covariance.between(sites.inputs, sites.inputs, params)
        error -= weighted(cross) + weighted(left_over.T).T
        spread = kriged.gains @ self._spread
        return error + kriged.lever @ kriged.lever.T + spread @ spread.T * self._spread_weight

    def without_each(self, kriged: Kriged, groups: list[Array]) -> Iterator[tuple[Array, Array]]:
        """For each group ``g`` of rows: what its loss adds to the sites' means and variances.

        With the precision ``P`` and weights ``W`` of universal kriging, they are
        ``-W_g P_gg^-1 (P r)_g`` and ``diag(W_g P_gg^-1 W_g')`` (Dubrule 1983, Mathematical Geology
        15, 687). Censored values count as known, at their means.
        """
        n, to_coefficients = len(self.problem), self._to_coefficients
        weights = sparse.csc_array(kriged.simple.weights)
        on_summaries = weights[:, n:].toarray()
        pulls = self._factorisation.solve(self._weighted_residual[:n])
        pulls -= to_coefficients.T @ self._coefficients
        for rows in groups:
            on_rows = weights[:, rows].toarray() + on_summaries @ self._summaries[:, rows]
            on_rows += kriged.lever @ to_coefficients[:, rows]
            precision = self._factorisation.precision_block(rows)
            precision = precision - to_coefficients[:, rows].T @ to_coefficients[:, rows]
            gain = on_rows @ np.linalg.pinv(precision, 1e-10, hermitian=True)
            yield -gain @ pulls[rows], np.einsum("ij,ij->i", gain, on_rows)

    def scatter(self, gains: Matrix) -> tuple[Array, Array]:
        """The variance of ``gains @ deviation``, and the Monte Carlo error of its mean."""
        spread = gains @ self._spread
        variance = np.einsum("ij,ij->i", spread, spread) * self._spread_weight
        return variance, self.error_of_mean(gains @ self._chain_means)

    def mixture(self, kriged: Kriged) -> Mixture:
        """The field's distribution: a component for each draw, and a block for each chain."""
        means = kriged.gains @ self.components
        means += kriged.centre[:, None]
        variances = np.repeat(kriged.variance[:, None], CHAINS, axis=1)
        return Mixture(means.reshape(len(means), CHAINS, -1), variances, _EQUAL_WEIGHTS)

    @property
    def is_small(self) -> bool:
        """Whether its gains are dense, and its components stay in cache."""
        return (
            not self.problem.solver_plan.has_sparse_weights
            and self.components.size <= _CACHED_VALUES
        )

    def exceedance(self, kriged: Kriged, obs: bool, at: Array) -> Average:
        """That of `mixture`, or with ``obs`` of a new measurement, if it `is_small`."""
        sd = np.sqrt(kriged.variance + obs * kriged.noise)
        above = linear_tails(kriged.gains, self.components, kriged.centre - at, sd, CHAINS)
        return average(above, _EQUAL_WEIGHTS)

    @staticmethod
    def error_of_mean(values: Array) -> Array:
        """The Monte Carlo error of the mean over draws of ``values`` (rows, n_draws)."""
        by_chain = values.reshape(len(values), CHAINS, values.shape[1] // CHAINS).mean(axis=2)
        return average(by_chain, _EQUAL_WEIGHTS).mc_se

    @property
    def chunk_size(self) -> int:
        """New sites to handle at once."""
        width = self.components.shape[1]
        if not self.problem.solver_plan.has_sparse_weights:
            width = max(width, len(self.problem))
        return int(np.clip(_CHUNK_VALUES // width, *_CHUNK_SITES))


def _is_stuck(draws: Array) -> bool:
    """Whether the chains' means lie so far apart that each has hardly moved."""
    by_chain = draws.reshape(CHAINS, -1, draws.shape[1])
    between = by_chain.mean(axis=1).var(axis=0) / np.maximum(draws.var(axis=0), 1e-300)
    return bool(np.quantile(between, _MOST_ROWS_MIXED) > _STUCK + 2 / by_chain.shape[1])
