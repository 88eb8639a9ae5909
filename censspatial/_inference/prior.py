"""The prior over which ``parameter_uncertainty="all"`` integrates. It does not depend on units.

- The trend's coefficients are flat.
- The total variance ``V`` has density ``V**(-4/3)``. Its shares among the terms and the noise are
  Dirichlet.
- Every other parameter is Student's t about the value at which its search starts, on the scale on
  which it is searched. So a range is log-t, centred between the survey's spacing and its extent.
  One that declares itself vague is flat between its ends instead.
"""

import math

import numpy as np

from censspatial._model.parameters.working import ParameterMap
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


def _weights(problem: Problem) -> dict[str, float]:
    """Of each variance's share."""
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
    """Of ``u``: each free parameter but the trend's, on its axis; a variance as its plain log."""

    def __init__(self, fit: Fit, mapping: ParameterMap):
        self._fit = fit
        self._covariance = fit.problem.covariance
        self.names = mapping.free[mapping.n_trend :]
        self.axes = [self._axis(name, mapping.axis(name)) for name in self.names]
        self.lower, self.upper = np.array([axis.limits for axis in self.axes]).T
        self._weights = _weights(fit.problem)

    def _axis(self, name: str, axis: Axis) -> Axis:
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
        """Every parameter; those outside ``u`` are at their estimates."""
        found = zip(self.names, self.axes, u.tolist(), strict=True)
        return self._fit.named | {name: axis.backward(working) for name, axis, working in found}

    def usual(self, u: Array) -> Array:
        """``u``, with the parameters whose prior has a centre at it, and the variances level."""
        parameters, usual = self._fit.problem.parameters, u.copy()
        is_variance = np.isin(self.names, self._covariance.variances)
        if is_variance.any():
            usual[is_variance] = np.log(np.exp(u[is_variance]).mean())
        for k, (name, axis) in enumerate(zip(self.names, self.axes, strict=True)):
            if not is_variance[k] and not parameters[name].is_vague:
                usual[k] = axis.forward(axis.typical)
        return usual

    def log_density(self, u: Array) -> float:
        """Up to a constant. In logs, the variances have density ``prod(share**weight)``, times
        ``V`` to one less than its power."""
        if not ((self.lower < u) & (u < self.upper)).all():
            return -np.inf
        covariance, values = self._covariance, self.values(u)
        noise = covariance.noise.names
        total = covariance.field_variance(values) + sum(values[name] for name in noise) / len(noise)
        density = (1 - _VARIANCE_POWER) * math.log(total)
        for name, axis, working in zip(self.names, self.axes, u, strict=True):
            if name in self._weights:
                density += self._weights[name] * math.log(values[name] / total)
            elif not self._fit.problem.parameters[name].is_vague:
                t = (working - axis.forward(axis.typical)) / _SCALE
                density -= (_DF + 1) / 2 * math.log1p(t * t / _DF)
        return density
