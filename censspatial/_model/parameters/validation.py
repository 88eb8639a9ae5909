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


def checked_values(problem: Problem, values: Any, keyword: str) -> dict[str, float]:
    """Validate the user's ``keyword``, a mapping or a full vector, and return it by name."""
    names = problem.names
    if values is not None and not hasattr(values, "items"):
        if np.shape(values) != (len(names),):
            raise ValueError(f"{keyword} must be named, or hold one value for each of {names}.")
        values = dict(zip(names, values, strict=True))
    checked = {}
    for name, value in () if values is None else values.items():
        if name not in names:
            raise ValueError(f"In {keyword}: " + unknown_name("parameter", name, names))
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"In {keyword}: {name} must be a finite number, not {value!r}.")
        checked[name] = float(value)
        if not (domain := problem.parameters[name].domain).holds(checked[name]):
            raise ValueError(f"In {keyword}: {name} must be {domain.value}, not {checked[name]:g}.")
    variances = problem.covariance.variances
    if all(checked.get(name) == 0 for name in variances):
        every = "both" if len(variances) == 2 else "all"
        raise ValueError(f"In {keyword}: {' and '.join(variances)} cannot {every} be 0.")
    return checked


def checked_bounds(problem: Problem, bounds: Bounds | None) -> dict[str, tuple[float, float]]:
    """Validate the user's ``bounds``, and return them with an infinity for an open end."""
    checked = {}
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
        checked[name] = low, high
    return checked
