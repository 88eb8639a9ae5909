"""The profile likelihood, and the interval that it gives.

The *likelihood root* of a value is ``sqrt(2 (maximum - llf))``. It is nearly linear in the working
value, and the interval ends where it reaches the normal's critical value.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

import truncell as tc
from censspatial._fitting.driver import refit
from censspatial._inference.wald import critical_value
from censspatial._likelihood.choice import log_likelihood
from censspatial._messages import unknown_name
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.record import Fit
from censspatial._parameters import Domain
from censspatial._seeds import Stream
from censspatial._solvers.interface import SingularCovarianceError

_MOST_STEPS = 14  # each way; doubling steps have by then crossed any range
_FIRST_STEP = 0.7  # standard errors, and at most this in logs
_BLIND_STEP = 0.5  # in working units, where there is no standard error
_ROOT_PER_STEP = 0.6  # That makes about four refits to each end.
_OVERSHOOT = 0.2  # of the root, so that the end is interpolated and not extrapolated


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


class _ProfilePoint(NamedTuple):
    """A row of `Profile.table`."""

    value: float
    llf: float
    llf_se: float
    converged: bool


def profile(fit: Fit, name: str, alpha: float) -> Profile:
    """Return the profile likelihood of one free parameter, with its ``1 - alpha`` interval."""
    fit.problem.solver_plan.require_dense("A profile likelihood", "Use conf_int or bootstrap.")
    if name not in fit.problem.names:
        raise ValueError(unknown_name("parameter", name, fit.problem.names))
    if name in fit.fixed:
        raise ValueError(f"{name} was fixed, so it has no profile.")
    if fit.reml and name in fit.problem.coefficient_names:
        raise ValueError(f"REML integrates {name} out, so it has no profile. Fit with reml=False.")
    search = ProfileSearch(fit, name, alpha)
    low, high = search.end(-1), search.end(1)
    table, cutoff = pd.DataFrame(sorted(search.points)), search.maximum.llf - search.critical**2 / 2
    return Profile(name, table, (low.value, high.value), (low.se, high.se), cutoff)


class ProfileSearch:
    """A search for the ends of a profile interval, by refits outwards from the estimate.

    ``points`` holds the ``maximum`` and every refit so far. ``is_rough`` is as in `refit`.
    """

    def __init__(self, fit: Fit, name: str, alpha: float, *, is_rough: bool = False):
        self._fit, self._name, self._is_rough = fit, name, is_rough
        self.critical = critical_value(alpha)
        self._axis = ParameterMap(fit.problem, fit.fixed, fit.bounds).axis(name)
        self.maximum = self._point(fit)
        self.points = [self.maximum]

    def _point(self, refitted: Fit) -> _ProfilePoint:
        """Return a fit's point on the profile. Common random numbers keep the curve smooth."""
        problem, values = refitted.problem, refitted.named
        rng = Stream.LIKELIHOOD.of(self._fit.seed)
        llf = log_likelihood(problem, values, rng, refitted.integrated)
        jacobian = problem.log_jacobian if problem.transform.parameters else 0.0
        return _ProfilePoint(values[self._name], llf.value + jacobian, llf.se, not refitted.failure)

    def _first_step(self, position: float) -> float:
        """Return the first step's length in working units, from the estimate's ``position``."""
        se = math.sqrt(self._fit.cov.diagonal()[self._fit.problem.names.index(self._name)])
        step = _FIRST_STEP * se / self._axis.slope(position) if se > 0 else _BLIND_STEP
        return min(step, _FIRST_STEP) if self._axis.is_log else step

    def _range_end(self, sign: int) -> float:
        """Return the least (``sign`` -1) or the greatest (1) value that the parameter may take."""
        parameter = self._fit.problem.parameters[self._name]
        low, high = self._fit.bounds.get(self._name, (-np.inf, np.inf))
        floor = -np.inf if parameter.domain is Domain.REAL else 0.0
        return min(high, parameter.ceiling) if sign > 0 else max(low, floor)

    def end(self, sign: int) -> tc.Estimate:
        """Return the interval's lower (``sign`` -1) or upper (1) end, with its Monte Carlo error.

        If the profile never falls far enough, that is the end of the parameter's range.
        """
        axis, refitted = self._axis, self._fit
        limit = axis.limits[sign > 0]
        positions, roots = [axis.forward(self.maximum.value)], [0.0]
        step = self._first_step(positions[0])
        for _ in range(_MOST_STEPS):
            if roots[-1] >= self.critical + _OVERSHOOT or positions[-1] == limit:
                break
            position = sign * min(sign * positions[-1] + step, sign * limit)
            fixed = {**self._fit.fixed, self._name: axis.backward(position)}
            try:
                refitted = refit(refitted, fixed=fixed, is_rough=self._is_rough)
            except SingularCovarianceError:  # The profile cannot be followed any further.
                break
            self.points.append(self._point(refitted))
            root = math.sqrt(2 * max(self.maximum.llf - self.points[-1].llf, 0))
            positions.append(position)
            roots.append(max(root, roots[-1] + 1e-9))  # The interpolation needs them to rise.
            step *= float(np.clip(_ROOT_PER_STEP / (roots[-1] - roots[-2]), 0.5, 2))
        if roots[-1] < self.critical:
            return tc.Estimate(self._range_end(sign), 0.0)
        from scipy.interpolate import PchipInterpolator  # It is slow to import.

        curve = PchipInterpolator(roots, positions)
        root_error = math.hypot(self.maximum.llf_se, self.points[-1].llf_se) / self.critical
        end = axis.backward(float(curve(self.critical)))
        return tc.Estimate(end, abs(axis.backward(float(curve(self.critical - root_error))) - end))
