"""The response, while a transform's parameters move.

A new power changes the response's level and spread enormously, and every other parameter with them.
So the fit works on

    w = X c0 + (z - X c) / k,

where ``c`` and ``k`` follow the least-squares trend and the spread of the rough values, and ``w``
is ``z`` at the power where the fit began. The other parameters then hardly move.

The limits move too, and Fisher's identity needs a region that does not. So a censored value is
written ``w = anchor + stretch * e``, with the anchor at its limit and the stretch an interval's
width. The unknown ``e`` stays in a half-line or in [0, 1], and the likelihood gains the Jacobian of
``e``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from censspatial._model.problem import Problem
from censspatial._parameters import Values
from truncell._support import Array

_NARROW = 1e-4  # An interval narrower than this, relative to its ends, is mapped by its slope.
_STEP = 2e-4  # in a parameter; a central difference is then right to about six digits


class Frame(NamedTuple):
    """The response at one value of the transform's parameters."""

    problem: Problem  # with w for its response
    centre: Array  # c
    factor: float  # k
    anchor: Array  # (n,): an exact row's is its value
    log_stretch: Array  # (n,): 0 but for intervals
    log_jacobian: float


class Drift(NamedTuple):
    """The derivatives of a `Frame` by one parameter."""

    anchor: Array
    log_stretch: Array
    log_jacobian: float


class Rescaling:
    """``centre`` is ``c0``; the free ``columns`` of the trend follow the response. A fixed or
    bounded parameter is in the transform's own units, and ``follows_spread`` is then false."""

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

    def frame(self, values: Values) -> Frame:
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
        return Frame(
            problem=replace(problem, lower=lower, upper=upper),
            centre=centre,
            factor=float(factor),
            anchor=np.where(np.isfinite(lower), lower, upper),
            log_stretch=log_stretch,
            log_jacobian=float(slopes.sum() + log_stretch.sum()),
        )

    def beside(self, values: Values, name: str) -> tuple[Frame, Frame, float]:
        """The frames a little below and above ``values`` in one parameter, and the gap."""
        below, above = (
            self.frame({**values, name: values[name] + step}) for step in (-_STEP, _STEP)
        )
        return below, above, 2 * _STEP

    def drift(self, values: Values, name: str, slope: float) -> Drift:
        """By a working value, along which the parameter has this ``slope``."""
        below, above, gap = self.beside(values, name)
        return Drift(
            *((getattr(above, f) - getattr(below, f)) * slope / gap for f in Drift._fields)
        )
