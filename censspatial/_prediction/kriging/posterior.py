"""Universal kriging, averaged over draws of the censored values.

Given complete data ``Z`` the field at new sites is normal, by universal kriging (Cressie 1993,
Statistics for Spatial Data, section 3.4). With simple-kriging weights ``W`` and variance ``v``, and
``b`` the generalised least-squares coefficients of ``Z`` on ``X``:

    mean = W Z + L b,    variance = v + diag(L (X' S^-1 X)^-1 L'),    L = X_new - W X.

The mean is linear in ``Z``, so each draw of the censored values gives one component of a mixture.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from censspatial._model.specification import Sites
from censspatial._prediction.kriging.condensing import Deviations
from censspatial._prediction.kriging.gaussian_model import GaussianModel
from censspatial._prediction.mixtures.mixture import monte_carlo_mean
from censspatial._solvers.chains import CHAINS
from censspatial._solvers.interface import Kriging, Matrix
from truncell._support import Array

# A chunk's arrays should stay near the cache, and its work be well above Python's own cost.
_CHUNK_VALUES, _CHUNK_SITES = 2**20, (64, 2048)


class KrigedSites(NamedTuple):
    """The kriging predictor at new sites, ready for any draw of the censored values."""

    mean: Array  # (sites,), with the censored values at their means
    variance: Array  # (sites,): of the field, given complete data
    noise: Array  # (sites,): the variance that a new measurement adds
    simple: Kriging
    residual_exog: Array  # (sites, k): L, on the basis where X' S^-1 X is the identity
    deviation_weights: Matrix  # (sites, n_c + s + k): the mean's change for a unit deviation

    def means_given(self, deviations: Array) -> Array:
        """Return the mean (sites, m) given each of m columns of `Deviations`."""
        means = self.deviation_weights @ deviations
        means += self.mean[:, None]
        return means


class CensoredPosterior:
    """The censored values given the data under one Gaussian model, and kriging from them.

    It is made from the mean (n_c,) of the censored residuals, and draws' ``deviations`` from that.
    The attribute ``mean`` (n,) is the whole response, with each censored value at its mean.
    """

    def __init__(self, model: GaussianModel, censored_mean: Array, deviations: Deviations):
        self.model, self.problem, self.params = model, model.problem, model.params
        self.deviations = deviations
        self.draws, self.components = deviations.draws, deviations.components
        lower, upper = self.problem.lower, self.problem.upper
        residual = lower - model.trend
        residual[self.problem.censored] = censored_mean
        self.mean = np.where(lower == upper, lower, model.trend + residual)
        self._coefficients = model.to_coefficients @ residual
        self._summarised_residual = model.with_summaries(residual)
        self._summarised_basis = model.with_summaries(model.basis)

    def krige(self, sites: Sites) -> KrigedSites:
        """Return the universal kriging predictor at a chunk of sites."""
        model, problem = self.model, self.problem
        simple = model.factorisation.kriging(sites.inputs)
        residual_exog = sites.exog[:, model.uncertain] @ model.to_basis
        residual_exog -= simple.weights @ self._summarised_basis
        mean = sites.exog @ problem.beta(self.params) + simple.weights @ self._summarised_residual
        return KrigedSites(
            mean=mean + residual_exog @ self._coefficients,
            variance=simple.variance + np.einsum("ij,ij->i", residual_exog, residual_exog),
            noise=problem.covariance.noise.variances(sites.inputs, self.params),
            simple=simple,
            residual_exog=residual_exog,
            deviation_weights=simple.beside(model.weight_columns(problem.censored), residual_exog),
        )

    def joint_covariance(self, sites: Sites, kriged: KrigedSites) -> Array:
        """Return the field's covariance among ``sites`` given the data: that of the kriging error,
        plus those of the trend and the censored values."""
        covariance = self.model.error_covariance(sites, kriged.simple)
        covariance += kriged.residual_exog @ kriged.residual_exog.T
        root = kriged.deviation_weights @ self.deviations.root
        return covariance + root @ root.T * self.deviations.root_weight

    def leave_groups_out(
        self, kriged: KrigedSites, groups: list[Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Yield what the loss of each group ``g`` of rows adds to the sites' means and variances.

        With the precision ``P`` and weights ``W`` of universal kriging, they are
        ``-W_g P_gg^-1 (P r)_g`` and ``diag(W_g P_gg^-1 W_g')`` (Dubrule 1983, Mathematical Geology
        15, 687). Censored values count as known, at their means.
        """
        n, model, to_coefficients = len(self.problem), self.model, self.model.to_coefficients
        simple_weights = sparse.csc_array(kriged.simple.weights)
        summary_weights = simple_weights[:, n:].toarray()
        solved = model.factorisation.solve(self._summarised_residual[:n])  # P r
        solved -= to_coefficients.T @ self._coefficients
        for rows in groups:
            weights = simple_weights[:, rows].toarray() + summary_weights @ model.summaries[:, rows]
            weights += kriged.residual_exog @ to_coefficients[:, rows]
            precision = model.factorisation.precision_block(rows)
            precision = precision - to_coefficients[:, rows].T @ to_coefficients[:, rows]
            scaled = weights @ np.linalg.pinv(precision, 1e-10, hermitian=True)
            yield -scaled @ solved[rows], np.einsum("ij,ij->i", scaled, weights)

    def variance_and_error(self, weights: Matrix) -> tuple[Array, Array]:
        """Return the variance of ``weights @ deviation``, and the Monte Carlo error of its mean."""
        root = weights @ self.deviations.root
        variance = np.einsum("ij,ij->i", root, root) * self.deviations.root_weight
        return variance, self.error_of_mean(weights @ self.deviations.chain_means)

    @staticmethod
    def error_of_mean(values: Array) -> Array:
        """Return the Monte Carlo error of the mean over draws of ``values`` (rows, n_draws)."""
        by_chain = values.reshape(len(values), CHAINS, values.shape[1] // CHAINS).mean(axis=2)
        return monte_carlo_mean(by_chain).mc_se

    @property
    def chunk_size(self) -> int:
        """The number of new sites to handle at once."""
        width = self.components.shape[1]
        if not self.problem.solver_plan.has_sparse_weights:
            width = max(width, len(self.problem))
        return int(np.clip(_CHUNK_VALUES // width, *_CHUNK_SITES))
