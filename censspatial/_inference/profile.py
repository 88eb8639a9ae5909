"""The profile likelihood, and the interval that it gives.

The *depth* of a value is ``sqrt(2 (peak - llf))``. It is nearly linear in the working value, and
the interval ends where it reaches the normal's critical value.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from censspatial._fitting.driver import refit
from censspatial._inference.wald import critical_value
from censspatial._likelihood.choice import log_likelihood
from censspatial._messages import unknown_name
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.record import Fit
from censspatial._parameters import Axis, Domain
from censspatial._seeds import Stream
from censspatial._solvers.interface import SingularCovarianceError

_MOST_STEPS = 14  # each way; doubling steps have by then crossed any range
_FIRST_STEP = 0.7  # standard errors, and at most this in logs
_BLIND_STEP = 0.5  # in working units, where there is no standard error
_DEPTH_PER_STEP = 0.6  # about four refits to each end
_OVERSHOOT = 0.2  # of depth, so that the end is interpolated and not extrapolated


@dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood along one parameter, maximised over the others.

    Attributes
    ----------
    name : str
    table : DataFrame
        ``value``, ``llf``, ``llf_se`` and ``converged`` of each refit. With an estimated
        transform, ``llf`` is in data units.
    interval : (float, float)
        Where the curve crosses ``cutoff``. If it never does, the end of the parameter's range.
    interval_mc_se : (float, float)
    cutoff : float
    """

    name: str
    table: pd.DataFrame
    interval: tuple[float, float]
    interval_mc_se: tuple[float, float]
    cutoff: float


class _Row(NamedTuple):
    value: float
    llf: float
    llf_se: float
    converged: bool


class _Walk:
    """Refits outwards from the estimate."""

    def __init__(self, fit: Fit, name: str, axis: Axis, critical: float, is_rough: bool = False):
        self._is_rough = is_rough
        self._fit = fit
        self._name = name
        self._axis = axis
        self._critical = critical
        self.peak = self._row(fit)
        self.rows = [self.peak]

    def _row(self, found: Fit) -> _Row:
        # The same points at every value make the curve smooth.
        rng = Stream.LIKELIHOOD.of(self._fit.seed)
        llf = log_likelihood(found.problem, found.named, rng, found.integrated)
        jacobian = found.problem.log_jacobian if found.problem.transform.parameters else 0.0
        return _Row(found.named[self._name], llf.value + jacobian, llf.se, found.failure is None)

    def _first_step(self, centre: float) -> float:
        se = math.sqrt(self._fit.cov.diagonal()[self._fit.problem.names.index(self._name)])
        step = _FIRST_STEP * se / self._axis.slope(centre) if se > 0 else _BLIND_STEP
        return min(step, _FIRST_STEP) if self._axis.is_log else step

    def end(self, sign: int) -> tuple[float, float] | None:
        """The interval's end on one side, and its Monte Carlo error; None if there is none."""
        axis, found = self._axis, self._fit
        limit = axis.limits[sign > 0]
        positions, depths = [axis.forward(self.peak.value)], [0.0]
        step = self._first_step(positions[0])
        for _ in range(_MOST_STEPS):
            if depths[-1] >= self._critical + _OVERSHOOT or positions[-1] == limit:
                break
            position = sign * min(sign * positions[-1] + step, sign * limit)
            try:
                fixed = {**self._fit.fixed, self._name: axis.backward(position)}
                found = refit(found, fixed=fixed, is_rough=self._is_rough)
            except SingularCovarianceError:
                break
            self.rows.append(self._row(found))
            depth = math.sqrt(2 * max(self.peak.llf - self.rows[-1].llf, 0))
            positions.append(position)
            depths.append(max(depth, depths[-1] + 1e-9))  # The interpolation needs them to rise.
            step *= float(np.clip(_DEPTH_PER_STEP / (depths[-1] - depths[-2]), 0.5, 2))
        if depths[-1] < self._critical:
            return None
        from scipy.interpolate import PchipInterpolator  # Slow to import.

        curve = PchipInterpolator(depths, positions)
        blur = math.hypot(self.peak.llf_se, self.rows[-1].llf_se) / self._critical
        end = axis.backward(float(curve(self._critical)))
        return end, abs(axis.backward(float(curve(self._critical - blur))) - end)


def upper_end(fit: Fit, name: str, alpha: float) -> float:
    """That of `profile`'s interval alone."""
    axis = ParameterMap(fit.problem, fit.fixed, fit.bounds).axis(name)
    return (_Walk(fit, name, axis, critical_value(alpha), is_rough=True).end(1) or (np.inf,))[0]


def profile(fit: Fit, name: str, alpha: float) -> Profile:
    fit.problem.solver_plan.require_dense("A profile likelihood", "Use conf_int or bootstrap.")
    if name not in fit.problem.names:
        raise ValueError(unknown_name("parameter", name, fit.problem.names))
    if name in fit.fixed:
        raise ValueError(f"{name} was fixed, so it has no profile.")
    if fit.reml and name in fit.problem.coefficient_names:
        raise ValueError(f"REML integrates {name} out, so it has no profile. Fit with reml=False.")
    critical = critical_value(alpha)
    walk = _Walk(fit, name, ParameterMap(fit.problem, fit.fixed, fit.bounds).axis(name), critical)

    parameter = fit.problem.parameters[name]
    floor = -np.inf if parameter.domain is Domain.REAL else 0.0
    lowest, highest = fit.bounds.get(name, (-np.inf, np.inf))
    low, low_error = walk.end(-1) or (max(lowest, floor), 0.0)
    high, high_error = walk.end(1) or (min(highest, parameter.ceiling), 0.0)
    table = pd.DataFrame(sorted(walk.rows))
    return Profile(
        name, table, (low, high), (low_error, high_error), walk.peak.llf - critical**2 / 2
    )
