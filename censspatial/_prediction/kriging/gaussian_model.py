"""One Gaussian model of the rows: the algebra of kriging that needs no response."""

import numpy as np

from censspatial._model.problem import Problem
from censspatial._model.specification import Sites
from censspatial._parameters import Values
from censspatial._solvers.interface import Kriging, Solver
from truncell._support import Array, serial_blas, slices

MOST_VALUES = 2**24  # An array of so many values takes 128 MB.


class GaussianModel:
    """The covariance ``S`` of the rows, factorised at ``params``, and their trend.

    The coefficients of the k ``uncertain`` columns ``X`` of the trend have a flat prior. Any
    ``weights`` of the rows divide their noise variances. A ``solver`` that was arranged for nearby
    parameters saves choosing neighbours again.

    Attributes
    ----------
    noise : ndarray, shape (n,)
        Each row's noise variance.
    summaries : ndarray, shape (s, n)
        The solver's sums over all rows. Kriging puts weight on them as well as on the rows.
    basis : ndarray, shape (n, k)
        ``X @ to_basis``, whose columns are orthonormal under ``S^-1``.
    to_coefficients : ndarray, shape (k, n)
        The map from a response to its generalised least-squares coefficients on that basis.
    """

    @serial_blas()
    def __init__(
        self,
        problem: Problem,
        params: Values,
        uncertain: list[int],
        weights: Array | None = None,
        solver: Solver | None = None,
    ):
        self.problem, self.params, self.uncertain = problem, params, uncertain
        self.trend = problem.exog @ problem.beta(params)
        self.noise = nugget = problem.covariance.noise.variances(problem.inputs, params)
        if weights is None:
            self.factorisation = (solver or problem.solver(params)).factorise(params)
        else:
            self.noise = nugget / weights
            self.factorisation = problem.dense_solver.factorise(params, (), self.noise - nugget)
        summaries = self.factorisation.summaries
        self.summaries = np.zeros((0, len(problem))) if summaries is None else summaries
        exog = problem.exog[:, uncertain]
        self.to_basis = np.linalg.inv(np.linalg.qr(self.factorisation.whiten(exog), mode="r"))
        self.basis = exog @ self.to_basis
        self.to_coefficients = self.factorisation.solve(self.basis).T

    def with_summaries(self, columns: Array, rows: Array | slice = slice(None)) -> Array:
        """Return ``columns``, which are 0 outside ``rows``, with their summaries beneath."""
        return np.concatenate([columns, self.summaries[:, rows] @ columns])

    def weight_columns(self, rows: Array) -> Array:
        """Return the columns of the kriging weights that belong to ``rows`` and the summaries."""
        return np.append(rows, len(self.problem) + np.arange(len(self.summaries)))

    def simple_kriging(self, chunks: list[Kriging], rows: Array, data: Array) -> Array:
        """Return ``W Z`` at all chunks of sites, for ``data`` at the ``rows`` that carry weight."""
        columns, data = self.weight_columns(rows), self.with_summaries(data, rows)
        return np.vstack([chunk.weights[:, columns] @ data for chunk in chunks])

    def error_covariance(self, sites: Sites, simple: Kriging) -> Array:
        """Return the covariance among ``sites`` of the error of ``simple`` kriging.

        It is ``K_ss - W K_ds - K_sd W' + W S W'``, for weights ``W`` that need not be exact and the
        field's covariances ``K`` among sites s and data d.
        """
        between, params, rows = self.problem.covariance.between, self.params, simple.rows
        data, noise = self.problem.inputs.take(rows), self.noise[rows]
        weights = simple.weights[:, self.weight_columns(rows)]

        def weighted(columns: Array) -> Array:
            """Return ``W @ columns``."""
            return weights @ self.with_summaries(columns, rows)

        cross = between(data, sites.inputs, params)
        remainder = cross.T.copy()  # K_sd - W S
        for part in slices(len(rows), MOST_VALUES // len(rows)):
            block = between(data, data.take(part), params)
            block[part] += np.diag(noise[part])
            remainder[:, part] -= weighted(block)
        covariance = between(sites.inputs, sites.inputs, params)
        covariance -= weighted(cross) + weighted(remainder.T).T
        return covariance
