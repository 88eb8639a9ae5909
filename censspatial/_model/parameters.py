"""The free parameters, in coordinates that do not depend on the data's units or origin."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from censspatial._covariance.kernel import Values
from censspatial._messages import unknown_name
from censspatial._model.identification import check_identified
from censspatial._model.problem import Problem
from truncell._types import Array

Bounds = Mapping[str, tuple[float | None, float | None]]


class Axis(NamedTuple):
    """One parameter's range. It is worked on as ``log(value + shift)``, or as ``value / unit``."""

    typical: float
    low: float
    high: float
    shift: float = 0.0
    unit: float | None = None

    @property
    def is_log(self) -> bool:
        return self.unit is None

    def forward(self, value: float) -> float:
        return value / self.unit if self.unit else math.log(max(value + self.shift, 1e-300))

    def backward(self, working: float) -> float:
        if working <= self.forward(self.low) + 1e-12:
            return self.low
        return min(working * self.unit if self.unit else math.exp(working) - self.shift, self.high)

    def slope(self, working: float) -> float:
        return self.unit or math.exp(working)

    @property
    def limits(self) -> tuple[float, float]:
        return self.forward(self.low), self.forward(self.high)


def _axes(problem: Problem, variance: float) -> dict[str, Axis]:
    spacing, extent = problem.distances
    reach = problem.kernel.resolved(_shape_start(problem))._reach()
    unit = 3 / reach if 0 < reach < np.inf else 1.0
    # The shift lets the nugget reach 0, unless repeated locations make that singular.
    nugget = (1e-9 * variance, 0.0) if problem.repeated.any() else (0.0, 0.02 * variance)
    axes = {
        "sigma2": Axis(0.7 * variance, 1e-8 * variance, 1e8 * variance),
        "phi": Axis(unit * math.sqrt(spacing * extent / 3), 1e-3 * spacing, 1e3 * extent),
        "tau2": Axis(0.3 * variance, nugget[0], 1e8 * variance, nugget[1]),
        "ratio": Axis(0.6, 1e-4, 1.0),
        "angle": Axis(0.0, -np.inf, np.inf, unit=45.0),
        "vertical_ratio": Axis(1.0, 1e-6, 1e6),
    }
    if shape := problem.kernel.correlation._estimated:
        axes[shape.name] = Axis(*shape[1:])
    return axes


def _shape_start(problem: Problem) -> dict[str, float]:
    shape = problem.kernel.correlation._estimated
    return {shape.name: shape.start} if shape else {}


def checked_values(problem: Problem, given: Any, role: str) -> dict[str, float]:
    """Named values that are legal for their parameters. ``given`` may be a full vector."""
    if given is not None and not hasattr(given, "items"):
        if np.shape(given) != (len(problem.names),):
            raise ValueError(
                f"{role} must be named, or hold one value for each of {problem.names}."
            )
        given = dict(zip(problem.names, given, strict=True))
    result = {}
    for name, value in () if given is None else given.items():
        if name not in problem.names:
            raise ValueError(f"In {role}: " + unknown_name("parameter", name, problem.names))
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"In {role}: {name} must be a finite number, not {value!r}.")
        value = float(value)
        if name in problem.kernel.names and name != "angle":
            may_vanish = name in ("sigma2", "tau2")
            if value < 0 or (value == 0 and not may_vanish):
                wanted = "zero or more" if may_vanish else "positive"
                raise ValueError(f"In {role}: {name} must be {wanted}, not {value:g}.")
        result[name] = value
    if result.get("sigma2") == 0 == result.get("tau2"):
        raise ValueError(f"In {role}: sigma2 and tau2 cannot both be 0.")
    return result


class Space:
    """Maps a working vector ``x`` to the model's parameters.

    ``x`` holds the trend's coefficients on an orthogonal ``basis`` scaled to the response, then
    the logs of the free covariance parameters. A step of 1 is large in any of them.
    """

    def __init__(self, problem: Problem, fixed: Any = None, bounds: Bounds | None = None):
        self.problem, self.fixed = problem, checked_values(problem, fixed, "fixed")
        self.bounds = self._checked_bounds(bounds or {})
        if self.fixed.get("sigma2") == 0:  # Without a field, its other parameters mean nothing.
            axes = _axes(problem, 1.0)
            idle = {name: axes[name].typical for name in problem.kernel.names if name != "tau2"}
            self.fixed = idle | self.fixed
        self.free = [name for name in problem.names if name not in self.fixed]
        self.wanted = tuple(name for name in self.free if name in problem.kernel.names)
        self.n_trend = len(self.free) - len(self.wanted)
        check_identified(problem, self.fixed, len(self.free))
        self._set_trend()
        self._axes = _axes(problem, self.variance)
        for name in set(self.bounds) & set(self.wanted):
            axis, (low, high) = self._axes[name], self.bounds[name]
            low = axis.low if low == -np.inf or (low == 0 and name != "angle") else low
            high = axis.high if high == np.inf else high
            self._axes[name] = axis._replace(low=low, high=high)
        ends = [self._working_ends(name) for name in self.free]
        self.lower, self.upper = np.reshape(ends, (-1, 2)).T

    def _checked_bounds(self, bounds: Bounds) -> dict[str, tuple[float, float]]:
        result = {}
        for name, ends in bounds.items():
            if name not in self.problem.names:
                raise ValueError(
                    "In bounds: " + unknown_name("parameter", name, self.problem.names)
                )
            if np.array(ends, dtype=object).shape != (2,):
                raise ValueError(f"In bounds: {name} needs a pair (low, high), not {ends!r}.")
            low = -np.inf if ends[0] is None else float(ends[0])
            high = np.inf if ends[1] is None else float(ends[1])
            if not low < high:
                raise ValueError(f"In bounds: the lower bound of {name} is not below the upper.")
            for end in {low, high} - {-np.inf, 0.0, np.inf}:
                checked_values(self.problem, {name: end}, "bounds")
            if high == 0 and name in self.problem.kernel.names and name != "angle":
                raise ValueError(f"In bounds: the upper bound of {name} must be positive.")
            result[name] = low, high
        return result

    def _set_trend(self) -> None:
        """Set ``beta = centre + to_beta @ x``, from least squares on the rough values."""
        problem, k = self.problem, self.n_trend
        self._terms = [problem.terms.index(name) for name in self.free[:k]]
        self._centre = np.array([self.fixed.get(term, 0.0) for term in problem.terms])
        # Bounded coefficients come last and keep their own axes, so that their bounds stay a box.
        order = np.argsort([name in self.bounds for name in self.free[:k]], kind="stable")
        loose = sum(name not in self.bounds for name in self.free[:k])
        exog = problem.exog[:, self._terms]
        q, r = np.linalg.qr(exog[:, order])
        residual = problem.rough_values - problem.exog @ self._centre
        if k:
            self._centre[np.array(self._terms)[order]] = linalg.solve_triangular(r, q.T @ residual)
            residual = residual - q @ (q.T @ residual)
        self.variance = float(np.mean(residual**2))
        if self.variance <= (1e-13 * np.abs(problem.rough_values).max()) ** 2:
            if self.free:
                raise ValueError(
                    "The response is constant about the trend: nothing is left to model."
                )
            self.variance = 1.0
        r[loose:, loose:] = np.diag(np.linalg.norm(r[loose:, loose:], axis=0))
        r *= np.sign(r.diagonal())[:, None]
        self._to_beta = np.empty((k, k))
        self._to_beta[np.ix_(order, order)] = np.linalg.inv(r) * math.sqrt(
            len(problem) * self.variance
        )
        self.offset, self.basis = problem.exog @ self._centre, exog @ self._to_beta

    def _working_ends(self, name: str) -> tuple[float, ...]:
        if name in self.wanted:
            return self._axes[name].limits
        k = self.free.index(name)
        ends = np.array(self.bounds.get(name, (-np.inf, np.inf)))
        return tuple((ends - self._centre[self._terms[k]]) / self._to_beta[k, k])

    def axis(self, name: str) -> Axis:
        """The range of a free parameter, for moving it alone."""
        if name in self.wanted:
            return self._axes[name]
        unit = float(np.linalg.norm(self._to_beta[self.free.index(name)]))
        return Axis(0.0, *self.bounds.get(name, (-np.inf, np.inf)), unit=unit)

    def values(self, x: Array) -> dict[str, float]:
        """The covariance parameters."""
        values = {name: self.fixed.get(name, np.nan) for name in self.problem.kernel.names}
        for name, working in zip(self.wanted, x[self.n_trend :].tolist(), strict=True):
            values[name] = self._axes[name].backward(working)
        return values

    def natural(self, x: Array) -> Array:
        """Every parameter, in the order of ``problem.names``."""
        beta = self._centre.copy()
        beta[self._terms] += self._to_beta @ x[: self.n_trend]
        return np.append(beta, list(self.values(x).values()))

    def working(self, given: Values, default: Array | None = None) -> Array:
        """The ``x`` within bounds nearest to the given values; the rest default or typical."""
        k = self.n_trend
        known = {name: self._axes[name].typical for name in self.wanted}
        known |= dict(zip(self.problem.terms, self._centre, strict=True))
        if default is not None:
            known |= dict(zip(self.problem.names, self.natural(default), strict=True))
        known |= given
        beta = np.array([known[name] for name in self.free[:k]]) - self._centre[self._terms]
        logs = [self._axes[name].forward(known[name]) for name in self.wanted]
        return np.clip(
            np.append(np.linalg.solve(self._to_beta, beta), logs), self.lower, self.upper
        )

    def slopes(self, x: Array) -> Array:
        """The derivative of each free covariance parameter by its working value."""
        pairs = zip(self.wanted, x[self.n_trend :].tolist(), strict=True)
        return np.array([self._axes[name].slope(working) for name, working in pairs])

    def jacobian(self, x: Array) -> Array:
        """The derivative of the free parameters by ``x``."""
        k, jacobian = self.n_trend, np.diag(np.append(np.zeros(self.n_trend), self.slopes(x)))
        jacobian[:k, :k] = self._to_beta
        return jacobian

    def at_bound(self, x: Array) -> Array:
        return (x <= self.lower + 1e-12) | (x >= self.upper - 1e-12)

    def movable(self, x: Array, score: Array) -> Array:
        """False where the score presses a parameter against its bound."""
        return ~(((x <= self.lower) & (score <= 0)) | ((x >= self.upper) & (score >= 0)))
