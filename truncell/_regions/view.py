"""How the user's coordinates follow from a block's, and which of them can be far out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from truncell._block import Block
from truncell._types import Array

_NEGLIGIBLE = 1e-9  # of a row's length: what rounding leaves of a bounded coordinate's escape


class View(NamedTuple):
    """``x = loc + matrix @ y``, for the block's ``y``."""

    loc: Array  # (p,)
    matrix: Array  # (p, the block's coordinates)

    def __call__(self, points: Array) -> Array:
        """Of ``points`` (..., the block's coordinates)."""
        return self.loc + points @ self.matrix.T

    def last(self, p: int) -> View:
        """Of the last ``p`` coordinates alone."""
        return View(self.loc[-p:], self.matrix[-p:])

    def lifted(self, block: Block, x: Array) -> Array:
        """The likeliest ``y`` that is seen as ``x``."""
        return block.cholesky @ np.linalg.lstsq(self.matrix @ block.cholesky, x - self.loc)[0]


def open_coordinates(block: Block, view: View | None) -> Array:
    """Whether each of the user's coordinates is unbounded. Only those can lack a moment."""
    if view is None:
        return ~block.bounded
    escape = np.linalg.norm(view.matrix @ block.escapes, axis=1)
    return escape > _NEGLIGIBLE * np.linalg.norm(view.matrix, axis=1)


def open_sides(block: Block, view: View | None) -> Array:
    """For each open coordinate: 1 or -1 if it is unbounded only above or only below, else NaN."""
    if view is None:
        return np.select([np.isfinite(block.lower), np.isfinite(block.upper)], [1, -1], np.nan)
    return np.array([block.region.side(row) for row in view.matrix])
