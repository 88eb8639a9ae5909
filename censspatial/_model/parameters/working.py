"""The free parameters, in coordinates that do not depend on the data's units or origin."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from censspatial._model.parameters.given import Bounds, checked_bounds, checked_values
from censspatial._model.parameters.identification import check_identified
from censspatial._model.parameters.rescaling import Drift, Frame, Rescaling
from censspatial._model.problem import Problem
from censspatial._parameters import ROUNDING, Axis, Domain, Survey, Values
from truncell._support import Array

_NEAR_ZERO = 1e-3  # of the field's variance
_NO_RESIDUAL = 1e-13  # of the largest value: what least squares leaves of an exact fit


class ParameterMap:
    """Maps a working vector ``x`` to the model's parameters. A step of 1 is large in any entry.

    ``x`` holds the free coefficients on an orthogonal ``basis``, so that the trend is
    ``offset + basis @ x[:n_trend]``; then each other free parameter on its own `Axis`.

    Attributes
    ----------
    free : list of str
        The name that each entry of ``x`` stands for.
    varied : tuple of str
        Those of the covariance.
    of_transform : list of str
        Those of the transform. If there are any, ``rescaling`` moves the response with them, and
        ``x`` describes that response.
    variance : float
        Of the rough values about their least-squares trend.
    lower, upper : ndarray
        The bounds of ``x``.
    """

    def __init__(self, problem: Problem, fixed: Any = None, bounds: Bounds | None = None):
        self.fixed = _with_idle(problem, checked_values(problem, fixed, "fixed"))
        self.bounds = checked_bounds(problem, bounds)
        check_identified(problem, self.fixed, [n for n in problem.names if n not in self.fixed])
        self._build(problem.at(self.fixed))

    def rebased(self, values: Values, *, is_held: bool = False) -> ParameterMap:
        """With its units taken where the transform has these ``values``, which may be held
        fixed."""
        other = copy(self)
        other.fixed = self.fixed | dict(values) if is_held else self.fixed
        other._build(self.problem.at(values))
        return other

    def without_trend(self) -> ParameterMap:
        """With the free coefficients integrated out. They are held where least squares put them."""
        other = copy(self)
        other.fixed = (
            dict(zip(self.problem.coefficient_names, self._centre, strict=True)) | self.fixed
        )
        other._build(replace(self.problem, integrated=tuple(self._columns)))
        return other

    def _build(self, problem: Problem) -> None:
        self.problem = problem
        self.free = [name for name in problem.names if name not in self.fixed]
        self.varied = tuple(name for name in self.free if name in problem.covariance.names)
        self.of_transform = [name for name in self.free if name in problem.transform.values]
        self.n_trend = sum(name in problem.coefficient_names for name in self.free)
        self._set_trend()
        self.rescaling = self._rescaling() if self.of_transform else None
        self._axes = {name: self._bounded_axis(name) for name in self.free[self.n_trend :]}
        ends = [self._working_ends(name) for name in self.free]
        self.lower, self.upper = np.reshape(ends, (-1, 2)).T

    def _set_trend(self) -> None:
        """Set ``beta = centre + to_beta @ x``, from least squares on the rough values.

        With ``exog = Q R``, ``to_beta`` is ``R^-1 sqrt(n variance)``.
        """
        problem, names = self.problem, self.free[: self.n_trend]
        self._columns = [problem.coefficient_names.index(name) for name in names]
        self._centre = np.array([self.fixed.get(name, 0.0) for name in problem.coefficient_names])
        # Bounded coefficients come last and keep their own axes, so that their bounds stay a box.
        order = np.argsort([name in self.bounds for name in names], kind="stable")
        loose = sum(name not in self.bounds for name in names)
        exog = problem.exog[:, self._columns]
        q, r = np.linalg.qr(exog[:, order])
        residual = problem.rough_values - problem.exog @ self._centre
        if names:
            least_squares = linalg.solve_triangular(r, q.T @ residual)
            self._centre[np.array(self._columns)[order]] = least_squares
            residual = residual - q @ (q.T @ residual)
        self.variance = float(np.mean(residual**2))
        if self.variance <= (_NO_RESIDUAL * np.abs(problem.rough_values).max()) ** 2:
            if self.free:
                raise ValueError(
                    "The response is constant about the trend: nothing is left to model."
                )
            self.variance = 1.0

        r[loose:, loose:] = np.diag(np.linalg.norm(r[loose:, loose:], axis=0))
        r *= np.sign(r.diagonal())[:, None]
        size = math.sqrt(len(problem) * self.variance)
        self._to_beta = np.empty_like(r)
        self._to_beta[np.ix_(order, order)] = np.linalg.inv(r) * size
        self.offset = problem.exog @ self._centre
        self.basis = exog @ self._to_beta

    def _rescaling(self) -> Rescaling:
        variances = self.problem.covariance.variances
        is_boxed = bool(set(self.bounds) & set(self.free[: self.n_trend]))
        is_pinned = any(self.fixed.get(name, 0) != 0 or name in self.bounds for name in variances)
        columns = [] if is_boxed else self._columns
        return Rescaling(self.problem, self._centre, columns, not (is_boxed or is_pinned))

    def frame(self, x: Array) -> Frame | None:
        """The response at ``x``, if it moves."""
        return self.rescaling.frame(self.values(x)) if self.rescaling else None

    def drifts(self, x: Array) -> list[Drift]:
        """The derivatives of `frame` by the working value of each of ``of_transform``."""
        if not self.rescaling:
            return []
        return [
            self.rescaling.drift(
                self.values(x), name, self._axes[name].slope(x[self.free.index(name)])
            )
            for name in self.of_transform
        ]

    def _bounded_axis(self, name: str) -> Axis:
        parameter = self.problem.parameters[name]
        axis = parameter.axis_for(_survey(self.problem, self.variance))
        low, high = self.bounds.get(name, (-np.inf, np.inf))
        if low == -np.inf or (low == 0 and parameter.domain is not Domain.REAL):
            low = axis.low
        return axis._replace(low=low, high=axis.high if high == np.inf else high)

    def _working_ends(self, name: str) -> tuple[float, ...]:
        if name in self._axes:
            return self._axes[name].limits
        k = self.free.index(name)
        ends = np.array(self.bounds.get(name, (-np.inf, np.inf)))
        return tuple((ends - self._centre[self._columns[k]]) / self._to_beta[k, k])

    def on_rows(self, rows: Array) -> ParameterMap:
        """The same coordinates, for the dense problem on some of the rows."""
        small = copy(self)
        small.problem = replace(self.problem[rows], n_neighbors=None, integrated=())
        small.offset = self.offset[rows]
        small.basis = self.basis[rows]
        return small

    def pinned(self, values: Values) -> ParameterMap:
        """The same coordinates, with both bounds of some ``varied`` parameters at ``values``."""
        other = copy(self)
        other.lower, other.upper = self.moved(self.lower, values), self.moved(self.upper, values)
        return other

    def is_pinned(self, name: str) -> bool:
        k = self.free.index(name)
        return bool(self.lower[k] == self.upper[k])

    def axis(self, name: str) -> Axis:
        """The range of a free parameter, for moving it alone."""
        if name in self._axes:
            return self._axes[name]
        unit = float(np.linalg.norm(self._to_beta[self.free.index(name)]))
        return Axis(0.0, *self.bounds.get(name, (-np.inf, np.inf)), unit=unit)

    def values(self, x: Array) -> dict[str, float]:
        """Every parameter but the trend's coefficients, for the response of `frame`."""
        names = self.problem.names[len(self.problem.coefficients) :]
        values = {name: self.fixed.get(name, np.nan) for name in names}
        for (name, axis), working in zip(
            self._axes.items(), x[self.n_trend :].tolist(), strict=True
        ):
            values[name] = axis.backward(working)
        return values

    def natural(self, x: Array) -> Array:
        """Every parameter, in the order of ``problem.names``."""
        return self._in_frame(x, self.frame(x))

    def _in_frame(self, x: Array, frame: Frame | None) -> Array:
        centre, factor = (frame.centre, frame.factor) if frame else (self._centre, 1.0)
        beta = centre.copy()
        beta[self._columns] += factor * (self._to_beta @ x[: self.n_trend])
        values = self.values(x)
        for name in self.problem.covariance.variances:
            values[name] *= factor**2
        return np.append(beta, list(values.values()))

    def working(self, given: Values, default: Array | None = None) -> Array:
        """The ``x`` within bounds nearest to the given values; the rest default or typical.

        The transform stays where the problem has it.
        """
        known = {name: axis.typical for name, axis in self._axes.items()}
        known |= dict(zip(self.problem.coefficient_names, self._centre, strict=True))
        if default is not None:
            known |= dict(zip(self.problem.names, self.natural(default), strict=True))
        known |= {**given, **self.problem.transform.values}
        beta = np.array([known[name] for name in self.free[: self.n_trend]])
        trend = np.linalg.solve(self._to_beta, beta - self._centre[self._columns])
        others = [axis.forward(known[name]) for name, axis in self._axes.items()]
        return np.clip(np.append(trend, others), self.lower, self.upper)

    def moved(self, x: Array, values: Values) -> Array:
        """``x``, with those of the covariance's ``values`` that are free set, within bounds."""
        x = x.copy()
        for k, name in enumerate(self.varied, self.n_trend):
            if name in values:
                x[k] = min(
                    max(self._axes[name].forward(values[name]), self.lower[k]), self.upper[k]
                )
        return x

    def slopes(self, x: Array) -> Array:
        """The derivative of each ``varied`` parameter by its working value."""
        pairs = zip(self.varied, x[self.n_trend :].tolist(), strict=False)
        return np.array([self._axes[name].slope(working) for name, working in pairs])

    def scaling(self, x: Array) -> Array:
        """The derivative of ``x`` by ``log c``, where ``c`` multiplies every variance. It is 0 if
        a fixed one cannot follow."""
        values, variances = self.values(x), self.problem.covariance.variances
        direction = np.zeros(len(x))
        if not any(self.fixed.get(name) for name in variances):
            for k, name in enumerate(self.varied, self.n_trend):
                if name in variances:
                    direction[k] = values[name] / self._axes[name].slope(x[k])
        return direction

    def jacobian(self, x: Array) -> Array:
        """The derivative of the free parameters by ``x``."""
        frame = self.frame(x)
        factor = frame.factor if frame else 1.0
        variances = self.problem.covariance.variances
        slopes = [
            axis.slope(working) * (factor**2 if name in variances else 1.0)
            for (name, axis), working in zip(self._axes.items(), x[self.n_trend :], strict=True)
        ]
        jacobian = np.diag(np.append(np.zeros(self.n_trend), slopes))
        jacobian[: self.n_trend, : self.n_trend] = factor * self._to_beta
        rows = [self.problem.names.index(name) for name in self.free]
        for name in self.of_transform:
            assert self.rescaling
            j = self.free.index(name)
            below, above, gap = self.rescaling.beside(self.values(x), name)
            change = (self._in_frame(x, above) - self._in_frame(x, below))[rows] / gap
            jacobian[:, j] += change * jacobian[j, j]
        return jacobian

    def at_bound(self, x: Array) -> Array:
        """Whether each entry is at an end of its range."""
        return (x <= self.lower + ROUNDING) | (x >= self.upper - ROUNDING)

    def near_zero(self, x: Array) -> Array:
        """Whether each entry is a nugget that is all but 0, without being so."""
        values, covariance = self.values(x), self.problem.covariance
        slight = _NEAR_ZERO * covariance.field_variance(values)
        names = set(covariance.noise.names) - set(self.bounds)
        return np.array([n in names and 0 < values[n] < slight for n in self.free], dtype=bool)

    def movable(self, x: Array, score: Array) -> Array:
        """False where the score presses a parameter against its bound."""
        return ~(((x <= self.lower) & (score <= 0)) | ((x >= self.upper) & (score >= 0)))


def _survey(problem: Problem, variance: float) -> Survey:
    return Survey(problem.inputs.only(problem.covariance.inputs), variance)


def _with_idle(problem: Problem, fixed: dict[str, float]) -> dict[str, float]:
    """Where a term's variance is fixed at 0, its other parameters mean nothing: fix them too."""
    idle = {
        parameter.name: parameter.axis_for(_survey(problem, 1.0)).typical
        for term in problem.covariance.terms
        if fixed.get(term.variance_name) == 0
        for parameter in term.parameters
    }
    return idle | fixed
