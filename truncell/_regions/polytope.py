"""The geometry of ``lower <= matrix @ x <= upper``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from truncell._types import Array

_FLAT = 1e-9  # A region whose largest ball is smaller than this is lost in rounding.
_NEWTON_STEPS = 200
_CENTRED = 1e-3  # twice the gain that is left; the centre only guides the sampler
_TO_EDGE = 0.9  # of the way to the nearest face, at most, in one step
_HALVINGS = 40
_NO_ESCAPE = 1e-9  # of a unit direction: less is the linear programme's rounding


class Polytope(NamedTuple):
    """Any end may be infinite."""

    matrix: Array  # (m, p)
    lower: Array
    upper: Array

    def contains(self, points: Array) -> Array:
        """For ``points`` (..., p)."""
        values = points @ self.matrix.T
        return np.asarray(((self.lower <= values) & (values <= self.upper)).all(axis=-1))

    def half_spaces(self) -> tuple[Array, Array]:
        """``A`` and ``b`` of the same region as ``A @ x <= b``."""
        limits = np.append(-self.lower, self.upper)
        is_finite = np.isfinite(limits)
        return np.vstack([-self.matrix, self.matrix])[is_finite], limits[is_finite]

    def gauge(self, centre: Array, points: Array) -> Array:
        """The factor by which it must grow about ``centre`` to hold each of ``points`` (p, n)."""
        normals, limits = self.half_spaces()
        scaled = normals / (limits - normals @ centre)[:, None]
        return (scaled @ (points - centre[:, None])).max(axis=0, initial=0.0)

    def grown(self, centre: Array, factor: float) -> Polytope:
        """Scaled about a ``centre`` that is strictly inside."""
        values = self.matrix @ centre
        lower, upper = (values + factor * (end - values) for end in (self.lower, self.upper))
        return Polytope(self.matrix, lower, upper)

    def interior_point(self) -> Array:
        """The centre of the largest ball inside, up to radius 1. Its rows must have length 1."""
        from scipy.optimize import linprog  # Slow to import.

        normals, limits = self.half_spaces()
        p = normals.shape[1]
        found = linprog(
            np.append(np.zeros(p), -1.0),
            np.column_stack([normals, np.ones(len(normals))]),
            limits,
            bounds=[(None, None)] * p + [(None, 1.0)],
        )
        if not found.success:
            raise ValueError(f"No point could be found within the constraints: {found.message}")
        point, radius = found.x[:-1], found.x[-1]
        if radius < -_FLAT:
            raise ValueError("The region is empty: no point meets all the constraints at once.")
        if radius < _FLAT or not (normals @ point < limits).all():
            raise ValueError(
                "The region is flat: together the constraints leave it no volume. Write an "
                "equality into the distribution itself, by conditioning on it."
            )
        return point

    def analytic_centre(self, precision: Array, loc: Array, start: Array) -> tuple[Array, Array]:
        """The minimum of ``(x - loc)' precision (x - loc) / 2 - sum(log(b - A x))``, from a
        ``start`` strictly inside, and the lower Cholesky factor of the Hessian there.

        The inverse of that Hessian has about the shape of the truncated distribution.
        """
        normals, limits = self.half_spaces()

        def height(x: Array) -> float:
            return (x - loc) @ precision @ (x - loc) / 2 - np.log(limits - normals @ x).sum()

        x, precision_root = start, np.linalg.cholesky(precision).T
        for _ in range(_NEWTON_STEPS):
            scaled = normals / (limits - normals @ x)[:, None]
            gradient = precision @ (x - loc) + scaled.sum(axis=0)
            # By QR, since a thin region makes the Hessian itself singular to rounding.
            root = linalg.qr(np.vstack([precision_root, scaled]), mode="r")[0][: len(x)].T
            step = -linalg.cho_solve((root, True), gradient)
            if -gradient @ step < _CENTRED:
                break
            step *= _TO_EDGE / max((scaled @ step).max(initial=0.0), _TO_EDGE)
            trials = (x + step / 2**k for k in range(_HALVINGS))
            with np.errstate(invalid="ignore", divide="ignore"):
                x = next((trial for trial in trials if height(trial) < height(x)), x)
        return x, root

    def escapes(self) -> Array:
        """Orthonormal columns that span the directions in which the region is unbounded.

        Those directions are the cone ``A d <= 0``. A face whose slack cannot be made positive in
        that cone is parallel to all of them.
        """
        from scipy import sparse
        from scipy.optimize import linprog

        normals, _ = self.half_spaces()
        m, p = normals.shape
        found = linprog(
            np.append(np.zeros(p), -np.ones(m)),
            sparse.hstack([sparse.csr_array(normals), sparse.eye_array(m)]),
            np.zeros(m),
            bounds=[(None, None)] * p + [(0.0, 1.0)] * m,
        )
        parallel = normals[found.x[p:] < 0.5]
        return linalg.null_space(parallel, rcond=_NO_ESCAPE) if len(parallel) else np.eye(p)

    def side(self, row: Array) -> float:
        """1 or -1 if ``row @ x`` is unbounded only above or only below; else NaN."""
        from scipy.optimize import linprog

        normals, _ = self.half_spaces()
        unit = row / np.linalg.norm(row)
        falls, rises = (
            linprog(sign * unit, normals, np.zeros(len(normals)), bounds=(-1, 1)).fun < -_NO_ESCAPE
            for sign in (1, -1)
        )
        return np.nan if falls == rises else 1.0 if rises else -1.0
