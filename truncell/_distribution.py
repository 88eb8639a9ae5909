"""The truncated elliptical distribution."""

import numpy as np
from numpy.typing import ArrayLike

from truncell._block import Block
from truncell._families.base import Family
from truncell._regions.reduction import as_box, reduced
from truncell._threads import serial_blas
from truncell._truncated import Truncated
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
        super().__init__(loc, scale, lower, upper, family, constraints)
        self.family._check(len(self.loc))
        box = as_box(self._region) if self._region else (self.lower, self.upper)
        if box:
            self._set_block(Block(self.loc, self.scale, self._cholesky, *box, self.family), None)
        else:
            assert self._region
            self._set_block(*reduced(self.loc, self._cholesky, self.family, self._region))

    def __repr__(self) -> str:
        return f"TruncatedElliptical(p={len(self.loc)}, family={self.family})"


def whitened_normal(
    whitener: Array, pull: Array, lower: Array, upper: Array
) -> TruncatedElliptical:
    """That of `Block.of_whitener`. A fitter makes hundreds, so nothing is checked or factorised
    again."""
    block = Block.of_whitener(whitener, pull, lower, upper)
    made = TruncatedElliptical.__new__(TruncatedElliptical)
    made.loc, made.scale, made._cholesky = block.loc, block.scale, block.cholesky
    made.lower, made.upper = lower, upper
    made.family, made.constraints, made._region = block.family, None, None
    made._set_block(block, None)
    return made
