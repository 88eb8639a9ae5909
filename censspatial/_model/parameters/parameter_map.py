"""The free parameters, in coordinates that do not depend on the data's units or origin."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from censspatial._model.parameters.identifiability import check_identified
from censspatial._model.parameters.rescaled_response import (
    RescaledResponse,
    Rescaling,
    ResponseDerivative,
)
from censspatial._model.parameters.validation import Bounds, checked_bounds, checked_values
from censspatial._model.problem import Problem
from censspatial._parameters import ROUNDING, Axis, Domain, Survey, Values
from censspatial._solvers.choice import SolverPlan
from truncell._support import Array

_NEAR_ZERO = 1e-3  # of the field's variance: a smaller nugget is as good as none
_NO_RESIDUAL = 1e-13  # of the largest value: what least squares leaves of an exact fit
_UNBOUNDED = -np.inf, np.inf


class ParameterMap:
    """The map from a working vector ``x``, where a step of 1 is large, to the model's parameters.

    ``x`` holds the free coefficients on an orthogonal ``basis``, so that the trend is
    ``offset + basis @ x[:n_trend]``; then each other free parameter on its own `Axis`. It lies
    between ``lower`` and ``upper``.

    ``free`` names the entries of ``x``. Of those, ``varied`` belong to the covariance, and
    ``free_transform`` to the transform. If the transform has any, ``x`` describes the response of
    ``rescaling``. ``variance`` is that of the rough values about their least-squares trend.
    """

    def __init__(self, problem: Problem, fixed: Any = None, bounds: Bounds | None = None):
        self.fixed = checked_values(problem, fixed, "fixed")
        self.fixed = _idle_parameters(problem, self.fixed) | self.fixed
        self.bounds = checked_bounds(problem, bounds)
        check_identified(problem, self.fixed, [n for n in problem.names if n not in self.fixed])
        self._build(problem.at(self.fixed))

    def at_transform(self, values: Values, *, is_held: bool = False) -> ParameterMap:
        """Return a map scaled for the transform at ``values``, which are fixed if ``is_held``."""
        other = copy(self)
        other.fixed = self.fixed | dict(values) if is_held else self.fixed
        other._build(self.problem.at(values))
        return other

    def for_reml(self) -> ParameterMap:
        """Return the map for REML: the free coefficients are integrated out of the likelihood,
        and fixed at their least-squares values."""
        other = copy(self)
        least_squares = dict(zip(self.problem.coefficient_names, self._centre, strict=True))
        other.fixed = least_squares | self.fixed
        other._build(replace(self.problem, integrated=tuple(self._columns)))
        return other

    def _build(self, problem: Problem) -> None:
        """Set every attribute that follows from ``problem``, ``fixed`` and ``bounds``."""
        self.problem = problem
        self.free = [name for name in problem.names if name not in self.fixed]
        self.varied = tuple(name for name in self.free if name in problem.covariance.names)
        self.free_transform = [name for name in self.free if name in problem.transform.values]
        self.n_trend = sum(name in problem.coefficient_names for name in self.free)
        self._set_trend()
        self.rescaling = self._rescaling() if self.free_transform else None
        self._axes = {name: self._bounded_axis(name) for name in self.free[self.n_trend :]}
        ends = [self._working_ends(name) for name in self.free]
        self.lower, self.upper = np.reshape(ends, (-1, 2)).T

    def _set_trend(self) -> None:
        """Set up ``beta = centre + to_beta @ x``, where ``centre`` is the least-squares fit to the
        rough values and, with ``exog = Q R``, ``to_beta = R^-1 sqrt(n variance)``."""
        problem, names = self.problem, self.free[: self.n_trend]
        self._columns = [problem.coefficient_names.index(name) for name in names]
        self._centre = np.array([self.fixed.get(name, 0.0) for name in problem.coefficient_names])
        # Bounded coefficients come last and keep their own axes, so that their bounds stay a box.
        order = np.argsort([name in self.bounds for name in names], kind="stable")
        bounded = slice(sum(name not in self.bounds for name in names), None)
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
                message = "The response is constant about the trend: nothing is left to model."
                raise ValueError(message)
            self.variance = 1.0

        r[bounded, bounded] = np.diag(np.linalg.norm(r[bounded, bounded], axis=0))
        r *= np.sign(r.diagonal())[:, None]
        size = math.sqrt(len(problem) * self.variance)
        self._to_beta = np.empty_like(r)
        self._to_beta[np.ix_(order, order)] = np.linalg.inv(r) * size
        self.offset = problem.exog @ self._centre
        self.basis = exog @ self._to_beta

    def _rescaling(self) -> Rescaling:
        """Return a rescaling of the response that leaves the user's constraints in their units."""
        if set(self.bounds) & set(self.free[: self.n_trend]):
            return Rescaling(self.problem, self._centre, [], follows_spread=False)
        variances = self.problem.covariance.variances
        is_constrained = any(self.fixed.get(name) or name in self.bounds for name in variances)
        return Rescaling(self.problem, self._centre, self._columns, not is_constrained)

    def rescaled(self, x: Array) -> RescaledResponse | None:
        """Return the rescaled response at ``x``, or None if the transform has no free parameter."""
        return self.rescaling.rescaled(self.values(x)) if self.rescaling else None

    def response_derivatives(self, x: Array) -> list[ResponseDerivative]:
        """Return the derivatives of `rescaled` by the working value of each of
        ``free_transform``."""
        if not self.rescaling:
            return []
        slopes = {name: self._slope(x, name) for name in self.free_transform}
        return [self.rescaling.derivative(self.values(x), name, slopes[name]) for name in slopes]

    def _slope(self, x: Array, name: str) -> float:
        """Return the derivative of a free parameter, not of the trend, by its entry of ``x``."""
        return self._axes[name].slope(x[self.free.index(name)])

    def _bounded_axis(self, name: str) -> Axis:
        """Return a parameter's declared axis, with the user's bounds in place of its own ends."""
        parameter = self.problem.parameters[name]
        axis = parameter.axis_for(_survey(self.problem, self.variance))
        low, high = self.bounds.get(name, _UNBOUNDED)
        if low == -np.inf or (low == 0 and parameter.domain is not Domain.REAL):
            low = axis.low
        return axis._replace(low=low, high=axis.high if high == np.inf else high)

    def _working_ends(self, name: str) -> tuple[float, ...]:
        """Return the lower and upper bound of a free parameter's entry of ``x``."""
        if name in self._axes:
            return self._axes[name].limits
        k = self.free.index(name)
        ends = np.array(self.bounds.get(name, _UNBOUNDED))
        return tuple((ends - self._centre[self._columns[k]]) / self._to_beta[k, k])

    def on_rows(self, rows: Array) -> ParameterMap:
        """Return a map with the same coordinates, for the dense problem on some of the rows."""
        subset = copy(self)
        subset.problem = replace(self.problem[rows], solver_plan=SolverPlan(), integrated=())
        subset.offset = self.offset[rows]
        subset.basis = self.basis[rows]
        return subset

    def pinned(self, values: Values) -> ParameterMap:
        """Return a copy in which some ``varied`` parameters have both bounds at ``values``."""
        other = copy(self)
        other.lower, other.upper = self.moved(self.lower, values), self.moved(self.upper, values)
        return other

    def is_pinned(self, name: str) -> bool:
        """Return whether the two bounds of a free parameter coincide."""
        k = self.free.index(name)
        return bool(self.lower[k] == self.upper[k])

    def axis(self, name: str) -> Axis:
        """Return the axis on which to move one free parameter alone, as a profile does."""
        if name in self._axes:
            return self._axes[name]
        unit = float(np.linalg.norm(self._to_beta[self.free.index(name)]))
        return Axis(0.0, *self.bounds.get(name, _UNBOUNDED), unit=unit)

    def values(self, x: Array) -> dict[str, float]:
        """Return every parameter but the trend's coefficients, for the response of `rescaled`."""
        names = self.problem.names[len(self.problem.coefficients) :]
        values = {name: self.fixed.get(name, np.nan) for name in names}
        for name, working in zip(self._axes, x[self.n_trend :].tolist(), strict=True):
            values[name] = self._axes[name].backward(working)
        return values

    def to_natural(self, x: Array) -> Array:
        """Return every parameter as the user sees it, in the order of ``problem.names``."""
        return self._natural_for(x, self.rescaled(x))

    def _natural_for(self, x: Array, rescaled: RescaledResponse | None) -> Array:
        """Return every parameter at ``x``, with the rescaling of the response undone."""
        centre, factor = (rescaled.centre, rescaled.factor) if rescaled else (self._centre, 1.0)
        beta = centre.copy()
        beta[self._columns] += factor * (self._to_beta @ x[: self.n_trend])
        values = self.values(x)
        for name in self.problem.covariance.variances:
            values[name] *= factor**2
        return np.append(beta, list(values.values()))

    def to_working(self, values: Values, default: Array | None = None) -> Array:
        """Return the ``x`` within bounds nearest to ``values``. Other parameters are as in the
        working vector ``default``, or else typical. The transform stays as the problem has it."""
        known = {name: axis.typical for name, axis in self._axes.items()}
        known |= dict(zip(self.problem.coefficient_names, self._centre, strict=True))
        if default is not None:
            known |= dict(zip(self.problem.names, self.to_natural(default), strict=True))
        known |= {**values, **self.problem.transform.values}
        beta = np.array([known[name] for name in self.free[: self.n_trend]])
        trend = np.linalg.solve(self._to_beta, beta - self._centre[self._columns])
        others = [axis.forward(known[name]) for name, axis in self._axes.items()]
        return np.clip(np.append(trend, others), self.lower, self.upper)

    def moved(self, x: Array, values: Values) -> Array:
        """Return ``x`` with the ``varied`` parameters among ``values`` set, within bounds."""
        x = x.copy()
        for k, name in enumerate(self.varied, self.n_trend):
            if name in values:
                working = self._axes[name].forward(values[name])
                x[k] = min(max(working, self.lower[k]), self.upper[k])
        return x

    def slopes(self, x: Array) -> Array:
        """Return the derivative of each ``varied`` parameter by its working value."""
        return np.array([self._slope(x, name) for name in self.varied])

    def scaling(self, x: Array) -> Array:
        """Return ``dx / d log c``, where ``c`` scales every variance; 0 if a fixed one cannot."""
        values, variances = self.values(x), self.problem.covariance.variances
        direction = np.zeros(len(x))
        if not any(self.fixed.get(name) for name in variances):
            for name in set(self.varied) & set(variances):
                direction[self.free.index(name)] = values[name] / self._slope(x, name)
        return direction

    def jacobian(self, x: Array) -> Array:
        """Return the derivative of the free `to_natural` parameters (rows) by ``x`` (columns)."""
        rescaled = self.rescaled(x)
        factor = rescaled.factor if rescaled else 1.0
        variances = self.problem.covariance.variances
        slopes = [self._slope(x, n) * (factor**2 if n in variances else 1.0) for n in self._axes]
        jacobian = np.diag(np.append(np.zeros(self.n_trend), slopes))
        jacobian[: self.n_trend, : self.n_trend] = factor * self._to_beta
        rows = [self.problem.names.index(name) for name in self.free]
        for name in self.free_transform:
            assert self.rescaling
            j = self.free.index(name)
            below, above, gap = self.rescaling.beside(self.values(x), name)
            change = (self._natural_for(x, above) - self._natural_for(x, below))[rows] / gap
            jacobian[:, j] += change * jacobian[j, j]
        return jacobian

    def at_bound(self, x: Array) -> Array:
        """Return whether each entry of ``x`` is at an end of its range."""
        return (x <= self.lower + ROUNDING) | (x >= self.upper - ROUNDING)

    def near_zero(self, x: Array) -> Array:
        """Return whether each entry of ``x`` is an unbounded nugget that is positive but tiny."""
        values, covariance = self.values(x), self.problem.covariance
        tiny = _NEAR_ZERO * covariance.field_variance(values)
        names = set(covariance.noise.names) - set(self.bounds)
        return np.array([n in names and 0 < values[n] < tiny for n in self.free], dtype=bool)

    def is_movable(self, x: Array, score: Array) -> Array:
        """Return False for each entry of ``x`` that the score presses against its bound."""
        return ~(((x <= self.lower) & (score <= 0)) | ((x >= self.upper) & (score >= 0)))


def _survey(problem: Problem, variance: float) -> Survey:
    """Return what sets the scale of each axis: the covariance's inputs, and this ``variance``."""
    inputs = problem.inputs.only(problem.covariance.inputs)
    return Survey(inputs, variance, problem.rounding_variance)


def _idle_parameters(problem: Problem, fixed: Values) -> dict[str, float]:
    """Return typical values for the parameters of terms whose variance is ``fixed`` at 0."""
    return {
        parameter.name: parameter.axis_for(_survey(problem, 1.0)).typical
        for term in problem.covariance.terms
        if fixed.get(term.variance_name) == 0
        for parameter in term.parameters
    }
