"""The prior over which ``parameter_uncertainty="all"`` integrates. It does not depend on units.

- The trend's coefficients are flat.
- The total variance ``V``, of the terms and the mean nugget, has density ``V**(-4/3)``. Its shares
  among the terms and the noise are Dirichlet.
- Every other parameter is Student's t on its working scale, centred where its search starts. So a
  range is log-t, between the survey's spacing and its extent. One that ``is_vague`` is flat there.
"""

import math

import numpy as np

from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._parameters import Axis
from censspatial._solvers.blocks import row_blocks
from truncell._support import Array

# The Dirichlet's weights, each divided among its members: the terms that fall off with a distance,
# and the variation that is a place's own.
_FIELD_WEIGHT, _LOCAL_WEIGHT = 2.5, 1.0
# Repeats measure the nugget. Its full weight would then hold every other variance close to it.
_REPEATED_NOISE_WEIGHT = 0.1
# Between the reference prior's 1, whose limits are too wide, and Jeffreys's 3/2, whose are too low.
_VARIANCE_POWER = 4 / 3
_SCALE, _DF = 0.8, 4  # A range is within a factor of 9 of its centre, 19 times in 20.
_REJECTED = 2  # standard errors, by which an estimate must lie below a parameter's usual floor


def _dirichlet_weights(problem: Problem) -> dict[str, float]:
    """Return the Dirichlet parameter of each variance's share of the total, by its name."""
    covariance = problem.covariance
    offsets = [term.variance_name for term in covariance.terms if term.is_grouping]
    fields = [name for name in covariance.field_variances if name not in offsets]
    measured = problem.inputs.take(np.flatnonzero(np.isfinite(problem.upper - problem.lower)))
    has_repeats = row_blocks(measured, covariance).shape[1] > 0
    groups = (
        (fields, _FIELD_WEIGHT),
        (offsets, _LOCAL_WEIGHT),
        (covariance.noise.names, _REPEATED_NOISE_WEIGHT if has_repeats else _LOCAL_WEIGHT),
    )
    return {name: weight / len(names) for names, weight in groups for name in names}


class Prior:
    """The prior of a vector ``u`` between ``lower`` and ``upper``, which holds the free parameters
    other than the trend's (``names``) on their ``axes``. A variance's axis is its plain log."""

    def __init__(self, fit: Fit, mapping: ParameterMap):
        self._fit = fit
        self._covariance = fit.problem.covariance
        self.names = mapping.free[mapping.n_trend :]
        self.axes = [self._axis(name, mapping.axis(name)) for name in self.names]
        self.lower, self.upper = np.array([axis.limits for axis in self.axes]).T
        self._weights = _dirichlet_weights(fit.problem)
        fields, noise = self._covariance.field_variances, self._covariance.noise.names
        self._total_shares = np.isin(self.names, fields) + np.isin(self.names, noise) / len(noise)

    def _axis(self, name: str, axis: Axis) -> Axis:
        """Return a parameter's working ``axis``, with no shift and with the prior's own ends."""
        fit, parameter = self._fit, self._fit.problem.parameters[name]
        estimate = fit.named[name]
        if parameter.period and name not in fit.bounds:
            half = parameter.period / 2
            return axis._replace(low=estimate - half, high=estimate + half)
        error = math.sqrt(np.nan_to_num(fit.cov.diagonal()[fit.problem.names.index(name)]))
        if estimate + _REJECTED * error > parameter.usual_floor:
            axis = axis._replace(low=max(axis.low, parameter.usual_floor))
        return axis._replace(shift=0.0)

    def values(self, u: Array) -> dict[str, float]:
        """Return every parameter by name; those outside ``u`` are at their estimates."""
        entries = zip(self.names, self.axes, u.tolist(), strict=True)
        return self._fit.named | {name: axis.backward(working) for name, axis, working in entries}

    def order_by_variance(self, draws: Array) -> Array:
        """Return the order of ``draws`` (m, d) from the least sum of variances to the greatest."""
        names = self._covariance.variances
        return np.argsort([sum(values[n] for n in names) for values in map(self.values, draws)])

    def typical(self, u: Array) -> Array:
        """Return ``u`` with its variances equal, and each t-distributed entry at its centre."""
        parameters, typical = self._fit.problem.parameters, u.copy()
        is_variance = np.isin(self.names, self._covariance.variances)
        if is_variance.any():
            typical[is_variance] = np.log(np.exp(u[is_variance]).mean())
        for k, (name, axis) in enumerate(zip(self.names, self.axes, strict=True)):
            if not is_variance[k] and not parameters[name].is_vague:
                typical[k] = axis.forward(axis.typical)
        return typical

    def with_total_of(self, other: Array, u: Array) -> Array:
        """Return ``u`` with its variances scaled so that they have the total of the ``other``'s."""
        if not (shares := self._total_shares).any():
            return u
        is_variance = shares > 0
        old, new = (shares[is_variance] @ np.exp(each[is_variance]) for each in (other, u))
        return u + math.log(old / new) * is_variance

    def log_density(self, u: Array) -> float:
        """Return the log-density of ``u``, up to a constant. With their Jacobian, the logs of the
        variances have density ``V**(1 - 4/3) * prod(share**weight)``."""
        if not ((self.lower < u) & (u < self.upper)).all():
            return -np.inf
        covariance, values = self._covariance, self.values(u)
        noise = covariance.noise.names
        total = covariance.field_variance(values) + sum(values[name] for name in noise) / len(noise)
        log_density = (1 - _VARIANCE_POWER) * math.log(total)
        for name, axis, working in zip(self.names, self.axes, u, strict=True):
            if name in self._weights:
                log_density += self._weights[name] * math.log(values[name] / total)
            elif not self._fit.problem.parameters[name].is_vague:
                t = (working - axis.forward(axis.typical)) / _SCALE
                log_density -= (_DF + 1) / 2 * math.log1p(t * t / _DF)
        return log_density
