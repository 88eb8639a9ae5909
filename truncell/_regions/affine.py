"""The map from a block's coordinates to the user's, and which of the user's are unbounded."""

from typing import NamedTuple

import numpy as np

from truncell._regions.block import EllipticalBlock
from truncell._types import Array

_NEGLIGIBLE = 1e-9  # Rounding may leave this share of a bounded row in the unbounded directions.


class AffineMap(NamedTuple):
    """The map ``x = loc + matrix @ y`` from a block's coordinates ``y`` to the user's ``x``."""

    loc: Array  # (p,)
    matrix: Array  # (p, the block's coordinates)

    def __call__(self, points: Array) -> Array:
        """Map ``points`` (..., the block's coordinates) to the user's coordinates."""
        return self.loc + points @ self.matrix.T

    def preimage(self, block: EllipticalBlock, x: Array) -> Array:
        """Return the likeliest ``y`` that maps to ``x``."""
        return block.cholesky @ np.linalg.lstsq(self.matrix @ block.cholesky, x - self.loc)[0]


def unbounded_coordinates(block: EllipticalBlock, to_user: AffineMap | None) -> Array:
    """Return whether each of the user's coordinates is unbounded, and so may lack a moment."""
    if to_user is None:
        return ~block.bounded
    unbounded_part = np.linalg.norm(to_user.matrix @ block.unbounded_directions, axis=1)
    return unbounded_part > _NEGLIGIBLE * np.linalg.norm(to_user.matrix, axis=1)


def unbounded_sides(block: EllipticalBlock, to_user: AffineMap | None) -> Array:
    """Return 1 or -1 for a coordinate that is unbounded only above or only below, else NaN."""
    if to_user is None:
        return np.select([np.isfinite(block.lower), np.isfinite(block.upper)], [1, -1], np.nan)
    return np.array([block.region.unbounded_side(row) for row in to_user.matrix])
