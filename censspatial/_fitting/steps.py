"""Safe uphill steps within bounds."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy import linalg

from censspatial._fitting.evaluation import Evaluation, Latent
from censspatial._model.parameters.working import ParameterMap
from censspatial._parameters import ROUNDING
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array

Here = TypeVar("Here", bound=Evaluation)

_LEAST_DAMPING = 1e-9  # Keeps a flat direction solvable, and moves no other.
_HALVINGS = 12  # A step a 4,000th as long is as good as none.
_SAFE_GAIN = 0.2  # A scoring step shortened this much cannot overshoot, so Q need not be checked.


class Located(Protocol):
    mapping: ParameterMap
    x: Array


def bounded_step(here: Located, score: Array, information: Array, radius: float = 1.0) -> Array:
    """``(information + damping I)^-1 score``, as Levenberg and Marquardt damp a Newton step: until
    no parameter moves beyond ``radius``. One that would cross its bound is held there."""
    mapping, x = here.mapping, here.x
    free = mapping.movable(x, score)
    damping = _LEAST_DAMPING
    if len(x) and free.all():  # The usual case, in which nothing holds the step back.
        *_, step, failed = linalg.lapack.dgesv(information + damping * np.eye(len(x)), score)
        is_inside = (mapping.lower <= x + step) & (x + step <= mapping.upper)
        if not failed and (is_inside & (np.abs(step) <= radius)).all():
            return step
    step = np.zeros(len(x))
    while free.any():
        rows = information[free]
        pull = score[free] - rows[:, ~free] @ step[~free]
        step[free] = np.linalg.solve(rows[:, free] + damping * np.eye(len(rows)), pull)
        if np.abs(step[free]).max() > radius:
            damping = max(3 * damping, 1e-3 * np.abs(pull).max() / radius)
            continue
        held = np.clip(step, mapping.lower - x, mapping.upper - x)
        if (held == step).all():
            break
        free &= held == step
        step = held
    return step


def take_step(here: Here, step: Array, accept: Callable[[Here], bool] = lambda _: True) -> Here:
    """Halve ``step`` until the covariance is regular and the new parameters are accepted."""
    lower, upper = here.mapping.lower, here.mapping.upper
    for _ in range(_HALVINGS):
        x = here.x + step  # Rounding must not stop it just short of a bound.
        x = np.where(x < lower + ROUNDING, lower, np.where(x > upper - ROUNDING, upper, x))
        try:
            if accept(trial := here.at(x)):
                return trial
        except SingularCovarianceError:
            pass
        step = step / 2
    return here


def maximisation_step(
    here: Here, latent: Latent, fisher: Array, gain: float = 1.0, trusted: float = 0.0
) -> Here:
    """The M-step: one Fisher-scoring step that raises Q, shortened by ``gain``. Q is not checked
    where ``step' F step`` is below ``trusted``.

    The last M-step left the running Q at its maximum. So blending a new Q into it with weight
    ``gain``, as SAEM does, leaves ``gain`` times the new gradient, and no moments need be stored.
    """
    step = gain * bounded_step(here, here.score(latent), fisher)
    if gain < _SAFE_GAIN or step @ fisher @ step < trusted:
        return take_step(here, step)
    floor = here.q_value(latent)
    floor -= ROUNDING * abs(floor)
    return take_step(here, step, lambda trial: trial.q_value(latent) >= floor)
