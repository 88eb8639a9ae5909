"""Steps in working coordinates that keep within the bounds, and keep the covariance regular."""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, Self, TypeVar

import numpy as np

from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from censspatial._parameters import ROUNDING
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array

_LEAST_DAMPING = 1e-9  # It keeps a flat direction solvable, and moves no other.
_HALVINGS = 12  # A step a 4,000th as long is as good as none.


class Iterate(Protocol):
    """A model at the working parameters ``x``."""

    mapping: ParameterMap
    problem: Problem
    x: Array

    def at(self, x: Array) -> Self:
        """Return the same model at other parameters, or raise `SingularCovarianceError`."""


AnyIterate = TypeVar("AnyIterate", bound=Iterate)


def bounded_step(current: Iterate, score: Array, information: Array, radius: float = 1.0) -> Array:
    """Return the Levenberg-Marquardt step ``(information + damping I)^-1 score``.

    The damping grows until no parameter moves beyond ``radius``. One that would cross its bound is
    held there, and the others are solved for again.
    """
    mapping, x = current.mapping, current.x
    is_free, step, damping = mapping.is_movable(x, score), np.zeros(len(x)), _LEAST_DAMPING
    while is_free.any():
        rows = information[is_free]
        gradient = score[is_free] - rows @ np.where(is_free, 0.0, step)
        block = rows[:, is_free] + damping * np.eye(len(rows))
        step[is_free] = moves = np.linalg.solve(block, gradient)
        if np.abs(moves).max() > radius:
            damping = max(3 * damping, 1e-3 * np.abs(gradient).max() / radius)
            continue
        clipped = np.minimum(np.maximum(step, mapping.lower - x), mapping.upper - x)
        if (clipped == step).all():
            break
        is_free &= clipped == step
        step = clipped
    return step


def take_step(
    current: AnyIterate, step: Array, accept: Callable[[AnyIterate], bool] = lambda _: True
) -> AnyIterate:
    """Return the model after ``step``, halved until the covariance is regular and ``accept``
    holds."""
    lower, upper = current.mapping.lower, current.mapping.upper
    for _ in range(_HALVINGS):
        x = current.x + step  # Rounding must not stop it just short of a bound.
        x = np.where(x < lower + ROUNDING, lower, np.where(x > upper - ROUNDING, upper, x))
        with suppress(SingularCovarianceError):  # A shorter step may be regular.
            if accept(trial := current.at(x)):
                return trial
        step = step / 2
    return current


def not_below(new: float, old: float) -> bool:
    """Return whether ``new`` is at least ``old``, to rounding."""
    return new >= old - ROUNDING * abs(old)
