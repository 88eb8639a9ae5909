"""Expectation propagation (EP): each row that is not Gaussian gets a Gaussian site approximation.

A site is a made-up measurement of the row's latent value, with noise of known variance. The
likelihood of the sites is Gaussian, so it can be maximised and scanned without Monte Carlo. The
updates are those of Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section
3.6, made for all rows at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from censspatial._likelihood.interface import LOG_2_PI
from censspatial._likelihood.row_likelihoods import RowLikelihood, TiltedMoments
from censspatial._solvers.dense import DenseFactorisation, DenseSolver
from truncell._support import Array

_MOST_PASSES = 80  # Sites that have not converged by then are cycling.
# The damping shrinks by this factor, down to this floor, whenever a pass undoes the one before.
_DAMPING_SHRINKAGE, _LEAST_DAMPING = 0.7, 0.15
_LEAST_RESTRICTED_PRECISION = 1e-6  # of the whole, for a row that alone determines a coefficient


class SiteApproximations(NamedTuple):
    """A value and a known variance for each row. A Gaussian row has its own value, and 0."""

    value: Array
    variance: Array


def _matched_sites(
    likelihood: RowLikelihood, mean: Array, variance: Array, tilted: TiltedMoments
) -> SiteApproximations:
    """Return the sites that give cavities of this mean and variance their ``tilted`` moments."""
    sites = SiteApproximations(likelihood.problem.lower.copy(), np.zeros(len(likelihood.problem)))
    site_variance = np.maximum(1 / tilted.precision - variance, tilted.least_site_variance)
    sites.variance[likelihood.rows] = site_variance
    sites.value[likelihood.rows] = mean + tilted.gradient / tilted.precision
    return sites


def first_sites(likelihood: RowLikelihood, trend: Array) -> SiteApproximations:
    """Return the sites that would be right if the rows were independent about the ``trend``."""
    mean = trend[likelihood.rows]
    variance = np.full(len(mean), likelihood.first_variance)
    return _matched_sites(likelihood, mean, variance, likelihood.tilted(mean, variance))


class EPState:
    """The Gaussian model of some sites, each row's cavity under it, and EP's likelihood.

    ``factorisation`` is of the latent covariance plus the sites' variances. The coefficients of any
    ``basis`` (n, k) are integrated out under a flat prior.

    Attributes
    ----------
    solved, diagonal : ndarray, shape (n,)
        ``P r`` and the diagonal of ``P``, for the sites' precision ``P`` and residuals ``r``.
    trend_root : ndarray, shape (k, n)
        ``E``, such that integrating out the coefficients takes ``E' E`` from the precision.
    log_density : float
        The Gaussian log-density of the sites.
    cavity_mean, cavity_variance : ndarray
        The latent value of each row that has a site, given all the other rows.
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        sites: SiteApproximations,
        factorisation: DenseFactorisation,
        trend: Array,
        basis: Array | None = None,
    ):
        self.likelihood = likelihood
        self.sites = sites
        self.factorisation = factorisation
        residual, log_det = sites.value - trend, factorisation.log_det
        self.solved, self.diagonal = factorisation.solve(residual), factorisation.precision_diagonal
        self.trend_root = np.zeros((0, len(trend)))
        if basis is not None:
            solved_basis = factorisation.solve(basis)
            root = np.linalg.cholesky(basis.T @ solved_basis)
            self.trend_root = np.linalg.solve(root, solved_basis.T)
            self.solved = self.solved - self.trend_root.T @ (self.trend_root @ residual)
            restricted = self.diagonal - (self.trend_root**2).sum(axis=0)
            self.diagonal = np.maximum(restricted, _LEAST_RESTRICTED_PRECISION * self.diagonal)
            log_det += 2 * np.log(root.diagonal()).sum()
        n = len(trend) - len(self.trend_root)
        self.log_density = float(-(n * LOG_2_PI + log_det + residual @ self.solved) / 2)

        rows = likelihood.rows
        self.cavity_mean = sites.value[rows] - self.solved[rows] / self.diagonal[rows]
        variance = 1 / self.diagonal[rows] - sites.variance[rows]
        self.cavity_variance = np.maximum(variance, likelihood.least_variance)

    @cached_property
    def tilted(self) -> TiltedMoments:
        """The moments of each cavity times its row's true likelihood."""
        return self.likelihood.tilted(self.cavity_mean, self.cavity_variance)

    @property
    def log_likelihood(self) -> float:
        """The sites' log-density, with each row's own probability under its cavity in place of its
        site's."""
        solved, diagonal = self.solved[self.likelihood.rows], self.diagonal[self.likelihood.rows]
        of_sites = (np.log(diagonal) - LOG_2_PI - solved**2 / diagonal) / 2
        return self.log_density + float((self.tilted.log_mass - of_sites).sum())

    def mismatch(self) -> Array:
        """Return how far each site's gradient, then its precision, is from the tilted one.

        Both are relative to the spread of the row's cavity and its site together, or, where that
        is vast, of the typical row's.
        """
        rows = self.likelihood.rows
        variance = self.cavity_variance + np.minimum(
            self.sites.variance[rows], np.median(self.sites.variance[rows])
        )
        of_gradient = (self.tilted.gradient - self.solved[rows]) * np.sqrt(variance)
        return np.append(of_gradient, (self.tilted.precision - self.diagonal[rows]) * variance)

    def updated_sites(self, damping: float | None = None) -> SiteApproximations:
        """Return the sites after one pass, damped in their natural parameters."""
        likelihood, old, rows = self.likelihood, self.sites, self.likelihood.rows
        damping = damping or likelihood.damping
        new = _matched_sites(likelihood, self.cavity_mean, self.cavity_variance, self.tilted)
        kept, taken = (1 - damping) / old.variance[rows], damping / new.variance[rows]
        new.variance[rows] = 1 / (kept + taken)
        new.value[rows] += (old.value - new.value)[rows] * kept / (kept + taken)
        return new


def run_ep(
    likelihood: RowLikelihood,
    solver: DenseSolver,
    trend: Array,
    *,
    basis: Array | None = None,
    sites: SiteApproximations | None = None,
    n_passes: int = 1,
    tolerance: float = 1e-2,
) -> EPState:
    """Run EP from some ``sites``, by default the `first_sites`, and return its last state.

    A log-concave likelihood gets ``n_passes``. Any other runs until no `EPState.mismatch` exceeds
    the ``tolerance``.
    """

    def state_of(sites: SiteApproximations) -> EPState:
        factorisation = solver.factorise(likelihood.latent_values, (), sites.variance)
        return EPState(likelihood, sites, factorisation, trend, basis)

    sites = sites or first_sites(likelihood, trend)
    value = likelihood.problem.lower.copy()  # A transform may have moved the Gaussian rows.
    value[likelihood.rows] = sites.value[likelihood.rows]
    state = state_of(sites._replace(value=value))
    if likelihood.is_log_concave:
        for _ in range(n_passes - 1 if len(likelihood.rows) else 0):
            state = state_of(state.updated_sites())
        return state

    damping, last = likelihood.damping, np.zeros(2 * len(likelihood.rows))
    for _ in range(_MOST_PASSES):
        mismatch = state.mismatch()
        if np.abs(mismatch).max() < tolerance:
            break
        if mismatch @ last < -(last @ last) / 2:
            damping = max(_DAMPING_SHRINKAGE * damping, _LEAST_DAMPING)
        state, last = state_of(state.updated_sites(damping)), mismatch
    return state


def trend_basis(exog: Array, columns: Sequence[int]) -> Array:
    """Return an orthonormal basis (n, k) of some of the trend's ``columns``."""
    return np.linalg.qr(exog[:, list(columns)])[0]
