"""From linear constraints to a `Block`, by a change of coordinates.

With ``x = loc + cholesky @ z``, each constraint limits ``z`` along one normal. Independent normals
become the first coordinates of the block, and their limits its box. The directions that no
constraint sees follow as free coordinates, so Algorithm 2 never samples them. Any constraints left
over are the block's further faces.
"""

import numpy as np
from scipy import linalg

from truncell._block import Block, Faces
from truncell._families.base import Family
from truncell._moments.univariate import normal_interval
from truncell._regions.polytope import Polytope
from truncell._regions.view import View
from truncell._types import Array

_DEPENDENT = 1e-6  # A normal this near the others' span would make the block's scale singular.
_SAME_DIGITS = 10  # Normals that agree to so many decimals are parallel.
_LEAST_TIGHTNESS = 0.01  # Even a loose constraint is a better axis than a nearly dependent one.
# With less than this share of its variance left given the others, a coordinate would take over
# fifty sweeps to cross its range. The chains then move along oblique lines.
_TIED = 0.02
_EMPTY = "The region is empty"


def as_box(region: Polytope) -> tuple[Array, Array] | None:
    """The limits of each coordinate, if no constraint involves two."""
    matrix = region.matrix
    if (np.count_nonzero(matrix, axis=1) != 1).any():
        return None
    factors = matrix.sum(axis=1)
    axes = np.abs(matrix).argmax(axis=1)
    return _intersected(axes, matrix.shape[1], region.lower / factors, region.upper / factors)


def _intersected(group: Array, size: int, first: Array, second: Array) -> tuple[Array, Array]:
    """Within each group, what the intervals between ``first`` and ``second`` have in common."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(lower, group, np.minimum(first, second))
    np.minimum.at(upper, group, np.maximum(first, second))
    if (is_closed := lower >= upper).any():
        worst = np.argmax(is_closed)
        rows = ", ".join(map(str, np.flatnonzero(group == worst)[:8]))
        state = "The region is flat" if np.isclose(lower[worst], upper[worst], 1e-12, 0) else _EMPTY
        raise ValueError(f"{state}: the parallel constraints {rows} leave no room between them.")
    return lower, upper


def _whitened(loc: Array, cholesky: Array, region: Polytope) -> Polytope:
    """The region of ``z``, with one unit normal for each direction that is limited."""
    white, centre = region.matrix @ cholesky, region.matrix @ loc
    lengths = np.linalg.norm(white, axis=1)
    is_zero = lengths == 0
    if (is_unmet := is_zero & ((region.lower > 0) | (region.upper < 0))).any():
        raise ValueError(
            f"{_EMPTY}: constraint {np.argmax(is_unmet)} is all zeros, and its limits exclude 0."
        )
    # Opposite normals are made equal, by the sign of their first clear entry.
    first = (np.abs(white) > _DEPENDENT * lengths[:, None]).argmax(axis=1)
    lengths = np.where(is_zero, 1.0, lengths * np.sign(white[np.arange(len(white)), first]))
    normals = white / lengths[:, None]
    lower = np.where(is_zero, -np.inf, (region.lower - centre) / lengths)
    upper = np.where(is_zero, np.inf, (region.upper - centre) / lengths)

    numbers: dict[bytes, int] = {}
    rounded = normals.round(_SAME_DIGITS) + 0.0  # Adding 0 clears the sign of -0.
    group = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rounded], int)
    lower, upper = _intersected(group, len(numbers), lower, upper)
    normals = normals[np.unique(group, return_index=True)[1]]
    binds = np.isfinite(lower) | np.isfinite(upper)
    return Polytope(normals[binds], lower[binds], upper[binds])


def _axes(region: Polytope) -> Array:
    """Which constraints make the box: as many as are independent, the tighter preferred."""
    if not len(region.matrix):
        return np.zeros(0, dtype=int)
    log_probability = normal_interval(0.0, 1.0, region.lower, region.upper).log_probability
    tightness = np.log1p(_LEAST_TIGHTNESS - log_probability)
    triangle, order = linalg.qr(region.matrix.T * tightness, mode="r", pivoting=True)
    order = order[: len(triangle.diagonal())]
    return np.sort(order[np.abs(triangle.diagonal()) > _DEPENDENT * tightness[order]])


def reduced(loc: Array, cholesky: Array, family: Family, region: Polytope) -> tuple[Block, View]:
    """The block, and the view that takes its coordinates to ``x``."""
    white = _whitened(loc, cholesky, region)
    axes = _axes(white)
    p, r = len(loc), len(axes)

    # The block's coordinates are y = root @ rotation.T @ z.
    rotation, triangle = linalg.qr(white.matrix[axes].T) if r else (np.eye(p), np.zeros((p, 0)))
    signs = np.sign(triangle.diagonal())
    rotation[:, :r] *= signs
    root = np.eye(p)
    root[:r, :r] = triangle[:r].T * signs
    inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
    to_white = rotation @ inverse_root

    lower, upper = np.full(p, -np.inf), np.full(p, np.inf)
    lower[:r], upper[:r] = white.lower[axes], white.upper[axes]
    others = np.setdiff1d(np.arange(len(white.matrix)), axes)
    further = Polytope(
        white.matrix[others] @ to_white[:, :r], white.lower[others], white.upper[others]
    )
    is_tied = ((inverse_root**2).sum(axis=0) * _TIED > 1).any()
    faces = None
    if len(others):
        inside = white._replace(matrix=white.matrix @ rotation[:, :r]).interior_point()
        faces = Faces(further, root[:r, :r] @ inside)
    elif is_tied:
        margin = np.minimum((upper - lower)[:r] / 2, 1.0)
        faces = Faces(further, np.clip(0.0, lower[:r] + margin, upper[:r] - margin))
    block = Block(np.zeros(p), root @ root.T, root, lower, upper, family, faces=faces)
    return block, View(loc, cholesky @ to_white)
