"""The geometry of ``lower <= matrix @ x <= upper``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from truncell._types import Array

_FLAT_RADIUS = 1e-9  # A region whose largest ball is smaller than this is lost in rounding.
# The analytic centre only guides the sampler, so Newton's method may stop early and roughly.
_MAX_NEWTON_STEPS, _MAX_HALVINGS, _NEWTON_DECREMENT = 200, 40, 1e-3
_TO_BOUNDARY = 0.9  # A step goes at most this share of the way to a face, and so stays inside.
_LP_ROUNDING = 1e-9  # A smaller part of a unit direction is the linear programme's rounding.


class Polytope(NamedTuple):
    """The region ``lower <= matrix @ x <= upper``, where any limit may be infinite."""

    matrix: Array  # (m, p)
    lower: Array
    upper: Array

    def contains(self, points: Array) -> Array:
        """Return whether each of ``points`` (..., p) is in the region."""
        values = points @ self.matrix.T
        return np.asarray(((self.lower <= values) & (values <= self.upper)).all(axis=-1))

    def half_spaces(self) -> tuple[Array, Array]:
        """Return ``A`` and ``b`` that write the region as ``A @ x <= b``."""
        limits = np.append(-self.lower, self.upper)
        is_finite = np.isfinite(limits)
        return np.vstack([-self.matrix, self.matrix])[is_finite], limits[is_finite]

    def gauge(self, centre: Array, points: Array) -> Array:
        """Return the least scaling about ``centre`` that would hold each of ``points`` (p, n)."""
        normals, limits = self.half_spaces()
        scaled = normals / (limits - normals @ centre)[:, None]
        return (scaled @ (points - centre[:, None])).max(axis=0, initial=0.0)

    def scaled_about(self, centre: Array, factor: float) -> Polytope:
        """Return the region scaled by ``factor`` about a ``centre`` that is strictly inside."""
        values = self.matrix @ centre
        lower, upper = (values + factor * (end - values) for end in (self.lower, self.upper))
        return Polytope(self.matrix, lower, upper)

    def interior_point(self) -> Array:
        """Return the centre of the largest ball inside, up to radius 1. Rows must have length 1."""
        normals, limits = self.half_spaces()
        m, p = normals.shape
        with_radius = np.column_stack([normals, np.ones(m)])
        bounds = [(None, None)] * p + [(None, 1.0)]
        solution = _linprog(np.append(np.zeros(p), -1.0), with_radius, limits, bounds)
        if not solution.success:
            raise ValueError(f"No point could be found within the constraints: {solution.message}")
        point, radius = solution.x[:-1], solution.x[-1]
        if radius < -_FLAT_RADIUS:
            raise ValueError("The region is empty: no point meets all the constraints at once.")
        if radius < _FLAT_RADIUS or not (normals @ point < limits).all():
            raise ValueError(
                "The region is flat: together the constraints leave it no volume. Write an "
                "equality into the distribution itself, by conditioning on it."
            )
        return point

    def analytic_centre(self, precision: Array, loc: Array, start: Array) -> tuple[Array, Array]:
        """Minimise ``(x - loc)' precision (x - loc) / 2 - sum(log(b - A x))`` by Newton's method.

        ``start`` is strictly inside. Return the minimiser and the lower Cholesky factor of the
        Hessian there, whose inverse has about the shape of the truncated distribution.
        """
        normals, limits = self.half_spaces()

        def objective(x: Array) -> float:
            return (x - loc) @ precision @ (x - loc) / 2 - np.log(limits - normals @ x).sum()

        x, precision_root = start, np.linalg.cholesky(precision).T
        for _ in range(_MAX_NEWTON_STEPS):
            scaled = normals / (limits - normals @ x)[:, None]
            gradient = precision @ (x - loc) + scaled.sum(axis=0)
            # QR is used, since a thin region makes the Hessian itself singular to rounding.
            root = linalg.qr(np.vstack([precision_root, scaled]), mode="r")[0][: len(x)].T
            step = -linalg.cho_solve((root, True), gradient)
            if -gradient @ step < _NEWTON_DECREMENT:
                break
            step *= _TO_BOUNDARY / max((scaled @ step).max(initial=0.0), _TO_BOUNDARY)
            trials = (x + step / 2**k for k in range(_MAX_HALVINGS))
            with np.errstate(invalid="ignore", divide="ignore"):
                x = next((trial for trial in trials if objective(trial) < objective(x)), x)
        return x, root

    def unbounded_directions(self) -> Array:
        """Return orthonormal columns that span the directions in which the region is unbounded.

        Those directions are the cone ``A d <= 0``. A face whose slack cannot be made positive in
        that cone is parallel to all of them.
        """
        normals, _ = self.half_spaces()
        m, p = normals.shape
        with_slacks = sparse.hstack([sparse.csr_array(normals), sparse.eye_array(m)])
        bounds = [(None, None)] * p + [(0.0, 1.0)] * m
        solution = _linprog(np.append(np.zeros(p), -np.ones(m)), with_slacks, np.zeros(m), bounds)
        parallel = normals[solution.x[p:] < 0.5]
        return linalg.null_space(parallel, rcond=_LP_ROUNDING) if len(parallel) else np.eye(p)

    def unbounded_side(self, row: Array) -> float:
        """Return 1 or -1 if ``row @ x`` is unbounded only above or only below, and else NaN."""
        normals, _ = self.half_spaces()
        unit, zeros = row / np.linalg.norm(row), np.zeros(len(normals))
        falls, rises = (
            _linprog(sign * unit, normals, zeros, (-1, 1)).fun < -_LP_ROUNDING for sign in (1, -1)
        )
        return np.nan if falls == rises else 1.0 if rises else -1.0


def _linprog(cost: Array, matrix: Any, limits: Array, bounds: Any) -> Any:
    """Minimise ``cost @ x`` subject to ``matrix @ x <= limits`` and the ``bounds`` on ``x``."""
    from scipy.optimize import linprog  # It is slow to import.

    return linprog(cost, matrix, limits, bounds=bounds)
