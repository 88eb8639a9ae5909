"""Argument checks that name the cause."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from truncell._types import Array


def _at_positions(bad: Array, noun: str = "coordinate") -> str:
    """Name the first few positions where ``bad`` is true, as in "at coordinates 0, 3"."""
    index = np.flatnonzero(bad)
    listed = ", ".join(map(str, index[:8])) + (", ..." if len(index) > 8 else "")
    return f"at {noun}{'s' * (len(index) > 1)} {listed}"


def numbers(value: ArrayLike, name: str) -> Array:
    """Return a copy of the argument ``name`` as an array of floats."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers.") from None


def vector(value: ArrayLike, name: str, size: int, *, finite: bool = False) -> Array:
    """Return a read-only vector of the given size, without NaN. A scalar is repeated."""
    array = numbers(value, name)
    if array.ndim == 0:
        array = np.full(size, array)
    if array.shape != (size,):
        raise ValueError(f"Mismatched shapes: {name} has shape {array.shape}, not ({size},).")
    if np.isnan(array).any():
        raise ValueError(f"{name} is NaN {_at_positions(np.isnan(array))}.")
    if finite and np.isinf(array).any():
        raise ValueError(f"{name} is infinite {_at_positions(np.isinf(array))}.")
    array.flags.writeable = False
    return array


def bounds(lower: ArrayLike, upper: ArrayLike, size: int) -> tuple[Array, Array]:
    """Return the limits of a box as vectors, refusing a box that is empty."""
    low, high = vector(lower, "lower", size), vector(upper, "upper", size)
    if (low >= high).any():
        cause = "are the bounds swapped?" if (low > high).any() else "the box is empty."
        where = _at_positions(low >= high)
        raise ValueError(f"lower must be below upper, but is not {where}: {cause}")
    return low, high


def limits(lower: ArrayLike, upper: ArrayLike, size: int) -> tuple[Array, Array]:
    """Return the limits of ``size`` constraints as vectors, refusing an empty or flat interval."""
    try:
        low, high = vector(lower, "lower", size), vector(upper, "upper", size)
    except ValueError as error:
        raise ValueError(f"{error} It needs one number for each row of constraints.") from None
    if (low >= high).any():
        cause = "empty. Are they swapped?" if (low > high).any() else "flat."
        where = _at_positions(low >= high, "constraint")
        raise ValueError(f"lower must be below upper, but is not {where}: the region is {cause}")
    return low, high


def _finite_read_only(matrix: Array, name: str) -> Array:
    """Return the matrix made read-only, refusing NaN and infinities."""
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, but holds NaN or an infinity.")
    matrix.flags.writeable = False
    return matrix


def constraint_matrix(constraints: ArrayLike, p: int) -> Array:
    """Return the constraints with shape (m, p). A vector is one row."""
    matrix = np.atleast_2d(numbers(constraints, "constraints"))
    if matrix.shape[1:] != (p,):
        raise ValueError(
            f"Mismatched shapes: constraints has shape {np.shape(constraints)}, not (m, {p}). It "
            "needs a row for each inequality, and a column for each coordinate."
        )
    return _finite_read_only(matrix, "constraints")


def shape_matrix(shape: ArrayLike, p: int) -> Array:
    """Return the skew's shape as a matrix (p, q). A vector is one column; a scalar is repeated."""
    matrix = numbers(shape, "shape")
    if matrix.ndim < 2:
        matrix = np.full((p, 1), matrix) if matrix.ndim == 0 else matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != p or not matrix.size:
        raise ValueError(
            f"Mismatched shapes: shape has shape {np.shape(shape)}, not ({p},) or ({p}, q). It "
            "needs a row for each coordinate."
        )
    return _finite_read_only(matrix, "shape")


def scale_matrix(
    scale: ArrayLike, name: str = "scale", size: int | None = None
) -> tuple[Array, Array]:
    """Return a symmetric, positive-definite matrix and its Cholesky factor, or refuse it."""
    matrix = numbers(scale, name)
    if matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    if size not in (None, len(matrix)):
        raise ValueError(f"Mismatched shapes: {name} has shape {matrix.shape}, not {size, size}.")
    _finite_read_only(matrix, name)
    sd = np.sqrt(np.abs(matrix.diagonal()))
    asymmetric = np.abs(matrix - matrix.T) > 1e-8 * np.outer(sd, sd)
    if asymmetric.any():
        i, j = np.argwhere(asymmetric)[0]
        raise ValueError(f"{name} must be symmetric, but entries [{i}, {j}] and [{j}, {i}] differ.")
    matrix = (matrix + matrix.T) / 2
    matrix.flags.writeable = False
    try:
        return matrix, np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(
            f"{name} must be positive definite, but its smallest eigenvalue is {smallest:.3g}."
        ) from None


def count(value: float, name: str, least: int = 1) -> int:
    """Return ``value`` as a whole number of at least ``least``. A float such as 1e4 will do."""
    if not (isinstance(value, Real) and float(value).is_integer() and value >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
