"""The truncated elliptical distribution."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from truncell._distributions.base import CheckedArguments, Truncated, check_arguments
from truncell._families.base import Family
from truncell._regions.block import EllipticalBlock
from truncell._regions.reduction import as_box, reduce_to_block
from truncell._threads import serial_blas
from truncell._types import Array


class TruncatedElliptical(Truncated):
    """An elliptical distribution restricted to a box, or by linear constraints.

    Parameters
    ----------
    loc : array_like, shape (p,)
        The location, the paper's mu.
    scale : array_like, shape (p, p)
        The scale matrix Sigma: symmetric and positive definite.
    lower, upper : array_like, shape (p,) or (m,)
        The box, in data units. An open end is ``-inf`` or ``inf``. Scalars are repeated.
    family : Family
        By default ``Normal()``.
    constraints : array_like, shape (m, p), optional
        The region is then ``lower <= constraints @ x <= upper``, with any number of rows.
    """

    @serial_blas()
    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        family: Family | None = None,
        constraints: ArrayLike | None = None,
    ):
        checked = check_arguments(loc, scale, lower, upper, family, constraints)
        loc, scale, cholesky, lower, upper, family, constraints = checked
        family._check(len(loc))
        box = (lower, upper) if constraints is None else as_box(checked.region())
        if box:
            super().__init__(checked, EllipticalBlock(loc, scale, cholesky, *box, family))
        else:
            super().__init__(checked, *reduce_to_block(loc, cholesky, family, checked.region()))

    def __repr__(self) -> str:
        return f"TruncatedElliptical(p={len(self.loc)}, family={self.family})"


class CanonicalNormal(Truncated):
    """The normal of `EllipticalBlock.from_precision`, which takes the same arguments.

    A fitter makes hundreds, so nothing is checked or factorised twice.
    """

    def __init__(
        self,
        precision: Array,
        linear: Array,
        lower: Array,
        upper: Array,
        cholesky: Callable[[Array], Array] = np.linalg.cholesky,
    ):
        block = EllipticalBlock.from_precision(precision, linear, lower, upper, cholesky)
        loc, scale, root = block.loc, block.scale, block.cholesky
        super().__init__(CheckedArguments(loc, scale, root, lower, upper, block.family), block)
