"""From linear constraints to an `EllipticalBlock`, by a change of coordinates.

With ``x = loc + cholesky @ z``, each constraint limits ``z`` along one normal. Independent normals
become the first coordinates of the block, and their limits its box. The directions that no
constraint limits follow as free coordinates, so Algorithm 2 never samples them. Any constraints
left over are the block's extra faces.
"""

import numpy as np
from scipy import linalg

from truncell._families.base import Family
from truncell._linalg import invert_lower
from truncell._regions.affine import AffineMap
from truncell._regions.block import EllipticalBlock, Faces
from truncell._regions.interval import normal_interval
from truncell._regions.polytope import Polytope
from truncell._types import Array

_DEPENDENCE_TOL = 1e-6  # A normal this near the others' span would make the scale singular.
_PARALLEL_DIGITS = 10  # Normals that agree to so many decimals are parallel.
_MIN_TIGHTNESS = 0.01  # Even a loose constraint is a better axis than a nearly dependent one.
# With less than this share of its variance left given the others, a coordinate would take over
# fifty sweeps to cross its range. The chains then move along oblique lines.
_MIN_CONDITIONAL_VARIANCE = 0.02
_EMPTY = "The region is empty"


def as_box(region: Polytope) -> tuple[Array, Array] | None:
    """Return the limits of each coordinate, or None if some constraint involves several."""
    matrix = region.matrix
    if (np.count_nonzero(matrix, axis=1) != 1).any():
        return None
    factors = matrix.sum(axis=1)
    axes = np.abs(matrix).argmax(axis=1)
    return _intersected(axes, matrix.shape[1], region.lower / factors, region.upper / factors)


def _intersected(group: Array, size: int, first: Array, second: Array) -> tuple[Array, Array]:
    """Intersect the intervals between ``first`` and ``second`` in each of ``size`` groups."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(lower, group, np.minimum(first, second))
    np.minimum.at(upper, group, np.maximum(first, second))
    if (is_void := lower >= upper).any():
        worst = np.argmax(is_void)
        rows = ", ".join(map(str, np.flatnonzero(group == worst)[:8]))
        state = "The region is flat" if np.isclose(lower[worst], upper[worst], 1e-12, 0) else _EMPTY
        raise ValueError(f"{state}: the parallel constraints {rows} leave no room between them.")
    return lower, upper


def _whitened_region(loc: Array, cholesky: Array, region: Polytope) -> Polytope:
    """Return the region of ``z = cholesky^-1 (x - loc)``, with unit rows and none parallel."""
    whitened, centre = region.matrix @ cholesky, region.matrix @ loc
    lengths = np.linalg.norm(whitened, axis=1)
    is_zero = lengths == 0
    if (is_unmet := is_zero & ((region.lower > 0) | (region.upper < 0))).any():
        raise ValueError(
            f"{_EMPTY}: constraint {np.argmax(is_unmet)} is all zeros, and its limits exclude 0."
        )
    # Opposite normals are made equal, by the sign of their first clear entry.
    first = (np.abs(whitened) > _DEPENDENCE_TOL * lengths[:, None]).argmax(axis=1)
    lengths = np.where(is_zero, 1.0, lengths * np.sign(whitened[np.arange(len(whitened)), first]))
    normals = whitened / lengths[:, None]
    lower = np.where(is_zero, -np.inf, (region.lower - centre) / lengths)
    upper = np.where(is_zero, np.inf, (region.upper - centre) / lengths)

    numbers: dict[bytes, int] = {}
    rounded = normals.round(_PARALLEL_DIGITS) + 0.0  # Adding 0 clears the sign of -0.
    group = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rounded], int)
    lower, upper = _intersected(group, len(numbers), lower, upper)
    normals = normals[np.unique(group, return_index=True)[1]]
    binds = np.isfinite(lower) | np.isfinite(upper)
    return Polytope(normals[binds], lower[binds], upper[binds])


def _box_rows(region: Polytope) -> Array:
    """Return the indices of a largest independent set of constraints, preferring the tight."""
    if not len(region.matrix):
        return np.zeros(0, dtype=int)
    log_probability = normal_interval(0.0, 1.0, region.lower, region.upper).log_probability
    tightness = np.log1p(_MIN_TIGHTNESS - log_probability)
    triangle, order = linalg.qr(region.matrix.T * tightness, mode="r", pivoting=True)
    order = order[: len(triangle.diagonal())]
    return np.sort(order[np.abs(triangle.diagonal()) > _DEPENDENCE_TOL * tightness[order]])


def reduce_to_block(
    loc: Array, cholesky: Array, family: Family, region: Polytope
) -> tuple[EllipticalBlock, AffineMap]:
    """Return the block that is equivalent to ``x`` in the region, and the map back to ``x``."""
    whitened = _whitened_region(loc, cholesky, region)
    axes = _box_rows(whitened)
    p, r = len(loc), len(axes)

    # The block's coordinates are y = root @ rotation.T @ z.
    rotation, triangle = linalg.qr(whitened.matrix[axes].T) if r else (np.eye(p), np.zeros((p, 0)))
    signs = np.sign(triangle.diagonal())
    rotation[:, :r] *= signs
    root = np.eye(p)
    root[:r, :r] = triangle[:r].T * signs
    inverse_root = invert_lower(root)
    to_whitened = rotation @ inverse_root

    lower, upper = np.full(p, -np.inf), np.full(p, np.inf)
    lower[:r], upper[:r] = whitened.lower[axes], whitened.upper[axes]
    others = np.setdiff1d(np.arange(len(whitened.matrix)), axes)
    extra = Polytope(
        whitened.matrix[others] @ to_whitened[:, :r], whitened.lower[others], whitened.upper[others]
    )
    is_collinear = ((inverse_root**2).sum(axis=0) * _MIN_CONDITIONAL_VARIANCE > 1).any()
    faces = None
    if len(others):
        interior = whitened._replace(matrix=whitened.matrix @ rotation[:, :r]).interior_point()
        faces = Faces(extra, root[:r, :r] @ interior)
    elif is_collinear:
        margin = np.minimum((upper - lower)[:r] / 2, 1.0)
        faces = Faces(extra, np.clip(0.0, lower[:r] + margin, upper[:r] - margin))
    block = EllipticalBlock(np.zeros(p), root @ root.T, root, lower, upper, family, faces=faces)
    return block, AffineMap(loc, cholesky @ to_whitened)
