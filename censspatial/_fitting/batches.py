"""Iterations that share one E-step, while the parameters hardly move. Each has its own draws.

With the E-step at ``x_0``, Fisher's information ``F``, and ``s`` the mean score of its draws, an
iteration at ``x = x_0 + d`` moves by its gain times ``F^-1 (s - I d)``.
Here ``I`` is the observed information. To first order in ``d``, that is the step from draws
weighted by the ratio of their densities at ``x`` and at ``x_0``.
"""

import numpy as np

from censspatial._fitting.evaluation import Evaluation, Latent
from censspatial._fitting.steps import bounded_step, take_step
from truncell._support import Array

# Of d' F d: a batch is planned to go this far, and is cut short at several times that.
NEARBY, FARTHEST = 0.08, 0.3
_BLOCKED = 1e-9  # in working units, against rounding


def iterates(
    here: Evaluation,
    latent: Latent,
    fisher: Array,
    counts: list[int],
    gains: list[float],
    *,
    takes_whole_steps: bool,
) -> Array:
    """Shape (iterations, d), from a ``latent`` with scores, and each iteration's count of them."""
    assert latent.scores is not None
    in_order = latent.scores.swapaxes(0, 1).reshape(-1, len(here.x))[: sum(counts)]
    # Whole steps need the true curvature. For SAEM's short ones, its expectation serves.
    complete = here.complete_information(latent) if takes_whole_steps else fisher
    observed = complete - np.cov(in_order, rowvar=False, bias=True)

    steps, step = [], np.zeros(len(here.x))
    for scores, gain in zip(np.split(in_order, np.cumsum(counts[:-1])), gains, strict=True):
        whole = bounded_step(here, scores.mean(axis=0) + (fisher - observed) @ step, fisher)
        step = step + gain * (whole - step)
        steps.append(step)
        if step @ fisher @ step > FARTHEST:
            break
    end = take_step(here, step)
    if np.abs(end.x - here.x - step).max() > _BLOCKED:  # by a singular covariance
        steps = [end.x - here.x] * len(steps)
    ahead = np.clip(here.x + np.array(steps), here.mapping.lower, here.mapping.upper)
    ahead[-1] = end.x
    return ahead


def mean_stride(path: Array, fisher: Array) -> float:
    """The mean of ``step' F step`` along a ``path`` (points, d)."""
    steps = np.diff(path, axis=0)
    return float(np.vdot(steps @ fisher, steps) / len(steps))
