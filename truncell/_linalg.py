"""Triangular factors, straight from LAPACK."""

import numpy as np
from scipy.linalg import lapack

from truncell._types import Array


def invert_lower(triangle: Array) -> Array:
    """Return the inverse of a lower triangular matrix."""
    return lapack.dtrtri(triangle, lower=True)[0]


def pivoted_root(matrix: Array) -> Array:
    """Return ``R`` (p, numerical rank) with ``R @ R.T == matrix``, by pivoted Cholesky."""
    triangle, pivots, rank, _ = lapack.dpstrf(matrix, lower=True)
    return np.tril(triangle[:, :rank]).take(pivots.argsort(), axis=0)
