"""Checking the values and bounds that a user gives for parameters."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from censspatial._messages import unknown_name
from censspatial._model.problem import Problem
from censspatial._parameters import Domain

Bounds = Mapping[str, tuple[float | None, float | None]]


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
        result[name] = float(value)
        if not (domain := problem.parameters[name].domain).holds(result[name]):
            raise ValueError(f"In {role}: {name} must be {domain.value}, not {result[name]:g}.")
    variances = problem.covariance.variances
    if all(result.get(name) == 0 for name in variances):
        every = "both" if len(variances) == 2 else "all"
        raise ValueError(f"In {role}: {' and '.join(variances)} cannot {every} be 0.")
    return result


def checked_bounds(problem: Problem, bounds: Bounds | None) -> dict[str, tuple[float, float]]:
    """Legal bounds, with an infinity for an open end."""
    result = {}
    for name, ends in (bounds or {}).items():
        if name not in problem.names:
            raise ValueError("In bounds: " + unknown_name("parameter", name, problem.names))
        if np.array(ends, dtype=object).shape != (2,):
            raise ValueError(f"In bounds: {name} needs a pair (low, high), not {ends!r}.")
        low = -np.inf if ends[0] is None else float(ends[0])
        high = np.inf if ends[1] is None else float(ends[1])
        if not low < high:
            raise ValueError(f"In bounds: the lower bound of {name} is not below the upper.")
        for end in {low, high} - {-np.inf, 0.0, np.inf}:
            checked_values(problem, {name: end}, "bounds")
        if high == 0 and problem.parameters[name].domain is not Domain.REAL:
            raise ValueError(f"In bounds: the upper bound of {name} must be positive.")
        result[name] = low, high
    return result
