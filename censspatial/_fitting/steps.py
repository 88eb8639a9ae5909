"""Safe uphill steps within bounds."""

from collections.abc import Callable

import numpy as np

from censspatial._covariance.interface import SingularCovarianceError
from censspatial._fitting.point import Latent, Point
from truncell._types import Array


def bounded_step(point: Point, score: Array, information: Array, radius: float = 1.0) -> Array:
    """A Newton step that respects the bounds, damped until no parameter moves beyond ``radius``."""
    space, x = point.space, point.x
    free, step, damping = space.movable(x, score), np.zeros(len(x)), 1e-9
    while free.any():
        rows = information[free]
        pull = score[free] - rows[:, ~free] @ step[~free]
        step[free] = np.linalg.solve(rows[:, free] + damping * np.eye(len(rows)), pull)
        if np.abs(step[free]).max() > radius:
            damping = max(3 * damping, 1e-3 * np.abs(pull).max() / radius)
            continue
        held = np.clip(step, space.lower - x, space.upper - x)
        if (held == step).all():
            break
        free, step = free & (held == step), held
    return step


def take_step(point: Point, step: Array, accept: Callable[[Point], bool] = lambda _: True) -> Point:
    """Halve ``step`` until the covariance is regular and the new point is accepted."""
    space = point.space
    for _ in range(12):
        x = np.clip(point.x + step, space.lower, space.upper)
        for end in (space.lower, space.upper):  # Rounding must not stop just short of a bound.
            x = np.where(np.abs(x - end) < 1e-12, end, x)
        try:
            if accept(trial := point.moved(x)):
                return trial
        except SingularCovarianceError:
            pass
        step = step / 2
    return point


def maximisation_step(point: Point, latent: Latent, fisher: Array, gain: float = 1.0) -> Point:
    """The M-step: one Fisher-scoring step that raises Q, shortened by ``gain``.

    The last M-step left the running Q at its maximum. So blending a new Q into it with weight
    ``gain``, as SAEM does, leaves ``gain`` times the new gradient, and no moments need be stored.
    """
    step = gain * bounded_step(point, point.score(latent), fisher)
    if gain < 0.2:  # Too short to overshoot.
        return take_step(point, step)
    floor = point.q_value(latent)
    floor -= 1e-12 * abs(floor)
    return take_step(point, step, lambda trial: trial.q_value(latent) >= floor)
