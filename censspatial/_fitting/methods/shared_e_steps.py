"""Iterations that share one E-step, while the parameters hardly move. Each has its own draws.

With the E-step at ``x_0``, Fisher's information ``F``, and ``s`` the mean score of its draws, an
iteration at ``x = x_0 + d`` moves by its gain times ``F^-1 (s - I d)``. Here ``I`` is the observed
information. To first order in ``d``, that is the step from draws weighted by the ratio of their
densities at ``x`` and at ``x_0``.
"""

import numpy as np

from censspatial._fitting.complete_data import CompleteData, LatentMoments
from censspatial._fitting.steps import bounded_step, take_step
from truncell._support import Array

# In d' F d: how far a batch is planned to go, and where the first order fails and it is cut short.
PLANNED_BATCH, LONGEST_BATCH = 0.08, 0.3


def batch_iterates(
    current: CompleteData,
    latent: LatentMoments,
    fisher: Array,
    complete: Array,
    counts: list[int],
    gains: list[float],
) -> Array:
    """Return the batch's iterates (iterations, parameters), by this module's formula.

    Each iteration takes its ``counts`` of the scores in ``latent``. ``complete`` is the
    complete-data information.
    """
    assert latent.scores is not None
    in_order = latent.scores.swapaxes(0, 1).reshape(-1, len(current.x))[: sum(counts)]
    observed = complete - np.cov(in_order, rowvar=False, bias=True)

    steps, step = [], np.zeros(len(current.x))
    for scores, gain in zip(np.split(in_order, np.cumsum(counts[:-1])), gains, strict=True):
        whole = bounded_step(current, scores.mean(axis=0) + (fisher - observed) @ step, fisher)
        step = step + gain * (whole - step)
        steps.append(step)
        if step @ fisher @ step > LONGEST_BATCH:
            break
    last = take_step(current, step)
    if not np.allclose(last.x - current.x, step, 0, 1e-9):  # A singular covariance cut it short.
        steps = [last.x - current.x] * len(steps)
    iterates = np.clip(current.x + np.array(steps), current.mapping.lower, current.mapping.upper)
    iterates[-1] = last.x
    return iterates


def mean_squared_step(path: Array, fisher: Array) -> float:
    """Return the mean of ``step' F step`` along a ``path`` (points, parameters)."""
    steps = np.diff(path, axis=0)
    return float(np.vdot(steps @ fisher, steps) / len(steps))
