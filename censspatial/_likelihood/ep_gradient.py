"""EP's likelihood and its gradient in working coordinates, where noise is a scale mixture.

Once EP has converged, its likelihood does not change with the sites to first order. So the gradient
is that of the sites' Gaussian likelihood, and of each row's ``log Z`` (Seeger 2005, Expectation
Propagation for Exponential Families).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from censspatial._covariance.noise_distributions import DF
from censspatial._likelihood.expectation_propagation import SiteApproximations, run_ep
from censspatial._likelihood.row_likelihoods import NodeTerms, ScaleMixtureRows
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.parameters.rescaled_response import RescaledResponse
from censspatial._solvers.dense import DenseFactorisation
from truncell._support import Array

_TOLERANCE = 1e-5  # of EP; finite differences of the gradient then give the information
_UNMATCHED = 1e-3  # of a row's precision: by more, its site has not matched its variance


def exact_rows_jacobian(rescaled: RescaledResponse | None) -> float:
    """Return the log-Jacobian of the exact rows alone, while a transform's parameters move."""
    return rescaled.log_jacobian - float(rescaled.log_stretch.sum()) if rescaled else 0.0


class EPIterate:
    """The model at the working parameters ``x``, with EP run to a ``tolerance`` from any
    ``sites``."""

    def __init__(
        self,
        mapping: ParameterMap,
        x: Array,
        tolerance: float = _TOLERANCE,
        sites: SiteApproximations | None = None,
    ):
        self.mapping, self.x, self._tolerance = mapping, x, tolerance
        self.values = mapping.values(x)
        rescaled = mapping.rescaled(x)
        self.problem = rescaled.problem if rescaled else mapping.problem
        self._trend = mapping.offset + mapping.basis @ x[: mapping.n_trend]
        self._rows = ScaleMixtureRows(self.problem, self.values, self._trend)
        solver = mapping.problem.dense_solver
        self.ep = run_ep(self._rows, solver, self._trend, sites=sites, tolerance=tolerance)
        self.log_likelihood = self.ep.log_likelihood + exact_rows_jacobian(rescaled)

    def at(self, x: Array) -> EPIterate:
        """Return the same model at other parameters, with EP started from these sites."""
        return EPIterate(self.mapping, x, self._tolerance, self.ep.sites)

    @cached_property
    def _terms(self) -> NodeTerms:
        """Each row's ``Z`` under its cavity, by node."""
        return self._rows.by_node(self.ep.cavity_mean, self.ep.cavity_variance)

    @property
    def weights(self) -> Array:
        """The approximate mean of each row's weight, given the data."""
        return self._terms.average(self._rows.mixture.nodes)

    @cached_property
    def _field_names(self) -> list[str]:
        """The free parameters of the field's covariance."""
        of_noise = {parameter.name for parameter in self.problem.covariance.noise.parameters}
        return [name for name in self.mapping.varied if name not in of_noise]

    @cached_property
    def _factorisation(self) -> DenseFactorisation:
        """The sites' covariance, ready for derivatives by the field's parameters."""
        solver = self.mapping.problem.dense_solver
        return solver.factorise(self._rows.latent_values, self._field_names, self.ep.sites.variance)

    def _field_gradient(self) -> dict[str, float]:
        """Return the derivative by each of the field's parameters.

        A site that could not match its row's variance adds a term: what is unmatched, times the
        change in the cavity's variance.
        """
        if not self._field_names:
            return {}
        ep, terms = self.ep, self._terms
        unmatched = terms.average(terms.second_derivatives) - ep.solved**2 + ep.diagonal
        relative = np.abs(unmatched) * (ep.cavity_variance + self._rows.scale2)
        rows = np.flatnonzero(relative > _UNMATCHED)
        columns = np.zeros((len(unmatched), 1 + len(rows)))
        columns[:, 0] = ep.sites.value - self._trend
        columns[rows, 1 + np.arange(len(rows))] = 1 / ep.diagonal[rows]
        forms = self._factorisation.forms(columns) @ np.append(1.0, unmatched[rows])
        return dict(zip(self._field_names, (forms - self._factorisation.traces) / 2, strict=True))

    @cached_property
    def _row_gradients(self) -> dict[str, Array]:
        """Each row's share of the derivative by each parameter of the noise and the transform."""
        mapping, terms, (nodes, log_prior) = self.mapping, self._terms, self._rows.mixture
        by_scale = terms.average(terms.second_derivatives / nodes) / 2
        changes = self.problem.covariance.noise.derivatives(self.problem.inputs, mapping.varied)
        gradients = {name: change * by_scale for name, change in changes.items()}
        if DF.name in mapping.varied:
            by_df = (np.log(nodes) - nodes) / 2  # of the gamma's log-density, less a constant
            gradients[DF.name] = terms.average(by_df - np.exp(log_prior) @ by_df)
        for name in mapping.free_transform:
            assert mapping.rescaling
            below, above, gap = mapping.rescaling.beside(self.values, name)
            gradients[name] = (self._log_masses(above) - self._log_masses(below)) / gap
        return gradients

    def _log_masses(self, rescaled: RescaledResponse) -> Array:
        """Return each row's ``log Z`` and share of the Jacobian, with the response of
        ``rescaled``."""
        terms = self._rows.by_node(self.ep.cavity_mean, self.ep.cavity_variance, rescaled.problem)
        return terms.log_mass + exact_rows_jacobian(rescaled) / len(self.problem)

    def _in_working_units(self, by_name: dict[str, float], power: int) -> list[float]:
        """Return a quantity of each free parameter after the trend's, in working coordinates. By
        the chain rule it is multiplied by its axis's slope to a ``power``: 1 for a gradient, 2 for
        an information."""
        mapping = self.mapping
        pairs = zip(mapping.free[mapping.n_trend :], self.x[mapping.n_trend :], strict=True)
        return [by_name[name] * mapping.axis(name).slope(x) ** power for name, x in pairs]

    @cached_property
    def score(self) -> Array:
        """The gradient of `log_likelihood` by ``x``."""
        of_rows = {name: shares.sum() for name, shares in self._row_gradients.items()}
        of_trend = self.ep.tilted.gradient @ self.mapping.basis
        return np.append(of_trend, self._in_working_units(self._field_gradient() | of_rows, 1))

    def rough_information(self) -> Array:
        """Return the information's diagonal, near enough to set the size of a finite difference."""
        of_trend = (self.ep.factorisation.whiten(self.mapping.basis) ** 2).sum(axis=0)
        by_name = {name: float(shares @ shares) for name, shares in self._row_gradients.items()}
        if self._field_names:
            of_field = self._factorisation.information.diagonal()
            by_name |= dict(zip(self._field_names, of_field, strict=True))
        return np.append(of_trend, self._in_working_units(by_name, 2))
