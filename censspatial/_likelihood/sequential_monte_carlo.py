"""The likelihood and the rows' weights, by sequential Monte Carlo, where noise is a scale mixture.

With EP's sites ``s_i`` and the rows' true likelihoods ``t_i``, the likelihood is that of the sites
times the mean of ``prod(t_i(f_i) / s_i(f_i))`` over the latent values ``f`` that the sites imply.
Each particle takes the rows in turn. It draws ``f_i`` given the rows behind it, the row's true
likelihood, and the sites of those ahead. So it is weighted only by what the sites miss, as in a
twisted particle filter (Guarniero, Johansen and Lee 2017, Journal of the American Statistical
Association 112, 1636).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

import truncell as tc
from censspatial._likelihood.expectation_propagation import EPState, run_ep, trend_basis
from censspatial._likelihood.interface import Integrand
from censspatial._likelihood.row_likelihoods import ScaleMixtureRows
from censspatial._likelihood.smc_step import WORKSPACE_ROWS, smc_step
from censspatial._solvers.chains import CHAINS
from truncell._support import Array, slices

_FIRST_PARTICLES = 4096  # Most surveys need no more for their likelihood.
MOST_PARTICLES = 32_768  # They take a second or two for 200 rows.
_LEAST_ERROR, _ERROR_PER_ROW = 0.01, 1e-4  # of a log-likelihood: enough to choose models by
_RESAMPLE_EVERY = 16  # rows, whose means one matrix product then gives
_DEPLETED = 0.5  # A filter is resampled when its effective size falls below this share.
_DETERMINED = 1e-13  # of the largest variance: a row with less is fixed by the others


class Particles(NamedTuple):
    """The output of `CHAINS` independent particle filters, whose scatter gives the errors."""

    log_likelihoods: Array  # (filters,)
    shares: Array  # (filters, particles in each): the importance weights, summing to 1
    node_indices: Array  # (n, all particles): which of ``nodes`` each row's weight is
    nodes: Array

    @property
    def by_filter(self) -> Array:
        """Each filter's estimate of the log-likelihood, linearised about the pooled one."""
        pooled = special.logsumexp(self.log_likelihoods) - math.log(CHAINS)
        return pooled + np.expm1(self.log_likelihoods - pooled)

    @property
    def log_likelihood(self) -> tc.Estimate:
        """The log of the filters' mean likelihood."""
        estimates = self.by_filter
        return tc.Estimate(float(estimates.mean()), float(estimates.std(ddof=1)) / CHAINS**0.5)

    def mean_weights(self) -> tuple[Array, Array]:
        """Return the mean weight of each row given the data, and its Monte Carlo error."""
        weights = self.nodes[self.node_indices].reshape(-1, *self.shares.shape)
        sums = np.einsum("irp,rp->ir", weights, self.shares)
        mean = sums.sum(axis=1)
        deviations = sums - mean[:, None] * self.shares.sum(axis=1)
        return mean, deviations.std(axis=1, ddof=1) * math.sqrt(CHAINS)

    def draw_weights(self, size: int, rng: np.random.Generator) -> Array:
        """Draw all the rows' weights given the data; shape (size, n)."""
        chosen = systematic_resampling(self.shares.ravel(), size, rng)
        return self.nodes[self.node_indices[:, chosen].T]


def systematic_resampling(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Return ``size`` positions in order, each about as often as its weight says."""
    levels = (np.arange(size) + rng.random()) / size
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, levels * cumulative[-1])


def sequential_monte_carlo(integrand: Integrand, rng: np.random.Generator) -> Iterator[tc.Estimate]:
    """Yield the log-likelihood, from as many particles as make it precise."""
    yield enough_particles(integrand, rng).log_likelihood


def guiding_ep(integrand: Integrand) -> EPState:
    """Run EP at the integrand's parameters, for the sites that guide the particles."""
    problem, trend = integrand.problem, integrand.trend
    likelihood = ScaleMixtureRows(problem, integrand.params, trend)
    basis = trend_basis(problem.exog, integrand.integrated)
    return run_ep(likelihood, problem.dense_solver, trend, basis=basis)


def enough_particles(integrand: Integrand, rng: np.random.Generator) -> Particles:
    """Filter with the integrand's ``n_points`` particles, or enough for a precise likelihood."""
    ep = guiding_ep(integrand)
    particles = filter_rows(ep, integrand.n_points or _FIRST_PARTICLES, rng)
    tolerance = max(_LEAST_ERROR, _ERROR_PER_ROW * len(integrand.problem))
    excess = (particles.log_likelihood.se / tolerance) ** 2
    if excess <= 1 or integrand.n_points:
        return particles
    return filter_rows(ep, min(int(2 * excess * _FIRST_PARTICLES), MOST_PARTICLES), rng)


def filter_rows(ep: EPState, n_particles: int, rng: np.random.Generator) -> Particles:
    """Take ``n_particles``, divided among the filters, through all the rows."""
    rows, sites = ep.likelihood, ep.sites
    assert isinstance(rows, ScaleMixtureRows)
    order, root = _posterior_root(ep)
    size = -(-n_particles // CHAINS)
    posterior_mean = sites.value - sites.variance * ep.solved
    innovations = rng.standard_normal((len(order), CHAINS * size))
    scalars = np.column_stack([rows.problem.lower, rows.problem.upper, *sites]).tolist()
    node_indices = np.zeros(innovations.shape, np.int16)
    log_weights = np.full((CHAINS, size), ep.log_density)
    log_prior = rows.mixture.log_prior
    workspace = np.empty((WORKSPACE_ROWS, len(log_prior)))
    for block in slices(len(order), _RESAMPLE_EVERY):
        done = slice(0, block.start)
        _resample(log_weights, [innovations[done], node_indices[done]], rng)
        means = posterior_mean[order[block], None] + root[block, done] @ innovations[done]
        uniforms = rng.uniform(2.0**-54, 1.0, (len(means), 2, CHAINS * size))
        for k, (mean, row_uniforms) in enumerate(zip(means, uniforms, strict=True), block.start):
            mean += root[k, block.start : k] @ innovations[block.start : k]
            row = *scalars[order[k]], rows.node_variances[order[k]], log_prior
            outputs = innovations[k], node_indices[k], log_weights.ravel()
            smc_step(*row, mean, root[k, k], row_uniforms, *outputs, workspace)
    return Particles(
        log_likelihoods=special.logsumexp(log_weights, axis=1) - math.log(size),
        shares=special.softmax(log_weights),
        node_indices=node_indices[np.argsort(order)],
        nodes=rows.mixture.nodes,
    )


def _posterior_root(ep: EPState) -> tuple[Array, Array]:
    """Return an order of the rows, least certain first, and in that order the Cholesky factor of
    the latent values' covariance given the sites.

    With the sites' variances ``D`` and precision ``P``, and the field's covariance ``K``, that is
    ``D P K``, a product in which nothing cancels. An uncertain trend adds ``D E' E D``.
    """
    variance, likelihood = ep.sites.variance, ep.likelihood
    field = likelihood.problem.dense_solver.field(likelihood.latent_values)
    cov = variance[:, None] * ep.factorisation.solve(field)
    cov = np.where(variance[:, None] < variance, cov, cov.T)  # The smaller site has more digits.
    cov += (ep.trend_root * variance).T @ (ep.trend_root * variance)
    tol = _DETERMINED * cov.diagonal().max()
    root, pivots, rank, _ = linalg.lapack.dpstrf(cov, tol=max(tol, 1e-300), lower=True)
    root = np.tril(root)
    root[:, rank:] = 0.0
    return pivots - 1, root


def _resample(log_weights: Array, histories: list[Array], rng: np.random.Generator) -> None:
    """Resample, in place, the particles of each depleted filter, which keeps its mean weight."""
    size = log_weights.shape[1]
    largest = log_weights.max(axis=1)
    weights = np.exp(log_weights - largest[:, None])
    effective = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    for k in np.flatnonzero(effective < _DEPLETED * size):
        parents = k * size + systematic_resampling(weights[k], size, rng)
        for history in histories:
            history[:, k * size : (k + 1) * size] = history[:, parents]
        log_weights[k] = largest[k] + math.log(weights[k].mean())
