"""The truncated skew-elliptical distribution."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from truncell import _checks
from truncell._distributions.base import Truncated, check_arguments
from truncell._families.base import Family
from truncell._probability.box import Estimate
from truncell._probability.region import log_block_probability
from truncell._probability.selection import log_selected_generator
from truncell._regions.affine import AffineMap
from truncell._regions.polytope import Polytope
from truncell._regions.reduction import reduce_to_block
from truncell._threads import serial_blas
from truncell._types import Array, Seed


class TruncatedSkewElliptical(Truncated):
    """A skew, extended skew or unified skew distribution, restricted to a box.

    With ``B = scale^(1/2) @ shape``, by the symmetric root, let ``(U, V)`` belong to ``family``,
    with location ``(extension, loc)`` and scale ``[[selection_scale + shape' shape, B'], [B,
    scale]]``. This is the distribution of ``V`` given that ``U > 0`` and ``V`` is in the box. Its
    methods are those of `TruncatedElliptical`.

    Parameters
    ----------
    loc : array_like, shape (p,)
    scale : array_like, shape (p, p)
    shape : array_like, shape (p,) or (p, q)
        The direction and strength of the skew; with several columns, the unified family.
    lower, upper, constraints
        As for `TruncatedElliptical`.
    family : Family
        That of ``(U, V)``, in ``p + q`` dimensions. By default ``Normal()``.
    extension : array_like, shape (q,)
    selection_scale : array_like, shape (q, q), optional
        By default the identity.
    """

    @serial_blas()
    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        shape: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        family: Family | None = None,
        extension: ArrayLike = 0.0,
        selection_scale: ArrayLike | None = None,
        *,
        constraints: ArrayLike | None = None,
    ):
        checked = check_arguments(loc, scale, lower, upper, family, constraints)
        self.shape = _checks.shape_matrix(shape, len(checked.loc))
        p, q = self.shape.shape
        self.extension = _checks.vector(extension, "extension", q, finite=True)
        self.selection_scale, self._selection_root = _checks.scale_matrix(
            np.eye(q) if selection_scale is None else selection_scale, "selection_scale", q
        )
        try:
            checked.family._check(p + q)
        except ValueError as error:
            raise ValueError(f"{error} Here p is {p + q}: shape's columns count too.") from None

        # With cholesky = A diag(s) C, the symmetric root is cholesky @ (A C)'. So in whitened
        # coordinates, U = extension + slopes @ z + an independent part of scale selection_scale.
        left, _, right = linalg.svd(checked.cholesky)
        self._slopes = self.shape.T @ left @ right
        self._joint_loc = np.append(self.extension, checked.loc)
        self._joint_root = np.block(
            [[self._selection_root, self._slopes], [np.zeros((p, q)), checked.cholesky]]
        )
        user_region = checked.region()
        # The user's constraints come first, so that messages number them as the user does.
        region = Polytope(
            np.roll(linalg.block_diag(user_region.matrix, np.eye(q)), q, axis=1),
            np.append(user_region.lower, np.zeros(q)),
            np.append(user_region.upper, np.full(q, np.inf)),
        )
        block, to_joint = reduce_to_block(self._joint_loc, self._joint_root, checked.family, region)
        super().__init__(checked, block, AffineMap(to_joint.loc[q:], to_joint.matrix[q:]))

    def __repr__(self) -> str:
        p, q = self.shape.shape
        return f"TruncatedSkewElliptical(p={p}, q={q}, family={self.family})"

    def _log_probability(self, n: int | None, tol: float, rng: Seed) -> Estimate:
        """Estimate the log of ``P(U > 0 and V in the box) / P(U > 0)``."""
        p, q = self.shape.shape
        if not (np.isfinite(self.lower) | np.isfinite(self.upper)).any():
            return Estimate(0.0, 0.0)
        generator, part_tol = np.random.default_rng(rng), tol / math.sqrt(2)
        joint = log_block_probability(self._block, n, part_tol, generator)
        if q == 1 and not self.extension.any():
            selected = Estimate(-math.log(2), 0.0)
        else:
            orthant = Polytope(np.eye(q, p + q), np.zeros(q), np.full(q, np.inf))
            block, _ = reduce_to_block(self._joint_loc, self._joint_root, self.family, orthant)
            selected = log_block_probability(block, n, part_tol, generator)
        return Estimate(min(joint.value - selected.value, 0.0), math.hypot(joint.se, selected.se))

    def _log_generator(self, whitened: Array) -> Array:
        """Return the log of the joint generator's integral over ``U > 0``, at points (p, n)."""
        centres = self.extension + whitened.T @ self._slopes.T
        form = (whitened**2).sum(axis=0)
        return log_selected_generator(
            self.family, self._block.dim, form, centres, self._selection_root
        )
