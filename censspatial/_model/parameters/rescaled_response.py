"""The response that is fitted while a transform's parameter, such as a Box-Cox power, is estimated.

Let ``z`` be the transformed data. A new power changes the level and spread of ``z`` enormously, and
with them the coefficients and variances. So, much as in Box and Cox's normalised transformation,
the fit works on

    w = X c0 + (z - X c) / k.

Here ``c`` are the least-squares coefficients of ``z`` on ``X``, with limits in place of censored
values, and ``k`` is the norm of their residuals, relative to that at the starting power. There
``c = c0``, ``k = 1`` and ``w = z``. The other parameters of ``w`` hardly depend on the power.

Fisher's identity, that the score is the expected complete-data score, needs the censored values to
range over a fixed region, but their limits move with the power. So each is written

    w = anchor + stretch * e,

where the anchor is a finite limit, and the stretch is an interval's width, or else 1. The latent
``e`` stays in [0, 1] or a half-line. The log-likelihood gains a log Jacobian: the sum of
``log(dw/dy)`` over the exact values ``y``, and of ``log(stretch)`` over the intervals.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from censspatial._model.problem import Problem
from censspatial._parameters import Values
from truncell._support import Array

_NARROW = 1e-4  # of its upper end: a narrower interval would lose its width to cancellation
_STEP = 2e-4  # in a parameter; a central difference is then right to about six digits


class RescaledResponse(NamedTuple):
    """The response ``w``, at one value of the transform's parameters."""

    problem: Problem  # with w for its response
    centre: Array  # c
    factor: float  # k
    anchor: Array  # (n,): an exact row's is its value
    log_stretch: Array  # (n,): 0 but for intervals
    log_jacobian: float


class ResponseDerivative(NamedTuple):
    """The derivatives of these fields of a `RescaledResponse` by one working parameter."""

    anchor: Array
    log_stretch: Array
    log_jacobian: float


class Rescaling:
    """The map from the transform's parameters to a `RescaledResponse`.

    ``centre`` is ``c0``, and only the entries ``columns`` of ``c`` move from it. Without
    ``follows_spread``, ``k`` stays 1, so that a fixed or bounded parameter keeps its units.
    """

    def __init__(self, problem: Problem, centre: Array, columns: list[int], follows_spread: bool):
        self._problem = problem
        self._centre = centre
        self._columns = columns
        self._follows_spread = follows_spread
        self._offset = problem.exog @ centre
        self._spread = np.linalg.norm(problem.rough_values - self._offset)
        q, r = np.linalg.qr(problem.exog[:, columns])
        self._least_squares = np.linalg.solve(r, q.T)
        ends = np.array([problem.lower, problem.upper, problem.rough_values])
        self._in_data_units = problem.transform.backward(ends)
        self._is_exact = problem.lower == problem.upper
        self._is_interval = np.isfinite(problem.upper - problem.lower) & ~self._is_exact

    def rescaled(self, values: Values) -> RescaledResponse:
        """Return the response where the transform's parameters have these ``values``."""
        problem = self._problem
        transform = problem.transform.at(values)
        lower, upper, rough = transform.forward(self._in_data_units)
        centre = self._centre.copy()
        centre[self._columns] += self._least_squares @ (rough - self._offset)
        trend = problem.exog @ centre
        factor = np.linalg.norm(rough - trend) / self._spread if self._follows_spread else 1.0
        lower, upper = (self._offset + (end - trend) / factor for end in (lower, upper))

        low, high = self._in_data_units[:2, self._is_interval]
        by_slope = (high - low) * np.exp(transform.log_slope((low + high) / 2)) / factor
        widths = np.where(high - low < _NARROW * high, by_slope, (upper - lower)[self._is_interval])
        log_stretch = np.zeros(len(problem))
        log_stretch[self._is_interval] = np.log(widths)
        slopes = transform.log_slope(self._in_data_units[0, self._is_exact]) - np.log(factor)
        return RescaledResponse(
            problem=replace(problem, lower=lower, upper=upper),
            centre=centre,
            factor=float(factor),
            anchor=np.where(np.isfinite(lower), lower, upper),
            log_stretch=log_stretch,
            log_jacobian=float(slopes.sum() + log_stretch.sum()),
        )

    def beside(self, values: Values, name: str) -> tuple[RescaledResponse, RescaledResponse, float]:
        """Return the responses just below and above ``values`` in one parameter, and their gap."""
        below = self.rescaled({**values, name: values[name] - _STEP})
        above = self.rescaled({**values, name: values[name] + _STEP})
        return below, above, 2 * _STEP

    def derivative(self, values: Values, name: str, slope: float) -> ResponseDerivative:
        """Return central differences by a working value, given ``slope = d name / d working``."""
        below, above, gap = self.beside(values, name)
        changes = (
            getattr(above, field) - getattr(below, field) for field in ResponseDerivative._fields
        )
        return ResponseDerivative(*(change * slope / gap for change in changes))
