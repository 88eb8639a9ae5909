"""The minimum of a quadratic form in a box, about which chains start."""

import numpy as np

from truncell._regions.block import EllipticalBlock
from truncell._types import Array

_MAX_EXCHANGES = 12  # The active-set method mostly ends within five, if at all.
_MODE_TOL = 1e-9  # A smaller move, in conditional standard deviations, is rounding.


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """Return what ``np.clip`` does, which with arrays for limits is several times slower."""
    raised = np.maximum(values, lower)
    return np.minimum(raised, upper, out=raised)


def mode_by_active_set(precision: Array, linear: Array, lower: Array, upper: Array) -> Array | None:
    """Minimise ``x' precision x / 2 + linear'x`` in a box, by the primal-dual active-set method.

    The method is quick, but may cycle or meet a singular matrix. The result is then None.
    """
    x, gradient = np.zeros(len(linear)), linear
    for _ in range(_MAX_EXCHANGES):
        unclipped = x - gradient
        x = clip(unclipped, lower, upper)
        is_free = x == unclipped
        gradient = linear + precision @ np.where(is_free, 0.0, x)
        try:
            x[is_free] = -np.linalg.solve(precision[np.ix_(is_free, is_free)], gradient[is_free])
        except np.linalg.LinAlgError:  # The caller has a slower method that cannot fail so.
            return None
        gradient = linear + precision @ x
        if np.abs(clip(x - gradient, lower, upper) - x).max() < _MODE_TOL:
            return clip(x, lower, upper)
    return None


def mode_by_least_squares(block: EllipticalBlock) -> Array:
    """Return the block's mode, by Lawson and Hanson's reduction to non-negative least squares."""
    from scipy.optimize import nnls  # It is slow to import.

    sd = np.sqrt(block.scale.diagonal())
    limits = (np.array([block.lower - block.loc, block.loc - block.upper]) / sd).ravel()
    is_finite, farthest = np.isfinite(limits), limits.max()
    normals = np.vstack([block.cholesky / sd[:, None], -block.cholesky / sd[:, None]])
    # The box is widened a little, so that rounding cannot empty it.
    widened = np.maximum(limits[is_finite] / farthest - 1e-9, -1e12)
    system, goal = np.vstack([normals[is_finite].T, widened]), np.append(np.zeros(len(sd)), 1.0)
    residual = system @ nnls(system, goal, maxiter=50 * len(limits))[0] - goal
    whitened = residual[:-1] * farthest / max(-residual[-1], 1e-15)
    return np.clip(block.loc + block.cholesky @ whitened, block.lower, block.upper)
