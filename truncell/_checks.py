"""Argument checks that name the cause."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from truncell._types import Array


def _where(bad: Array) -> str:
    index = np.flatnonzero(bad)
    listed = ", ".join(map(str, index[:8])) + (", ..." if len(index) > 8 else "")
    return f"at coordinate{'s' * (len(index) > 1)} {listed}"


def numbers(value: ArrayLike, name: str) -> Array:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers.") from None


def vector(value: ArrayLike, name: str, size: int, *, finite: bool = False) -> Array:
    """A read-only vector of the given size; a scalar is repeated."""
    array = numbers(value, name)
    if array.ndim == 0:
        array = np.full(size, array)
    if array.shape != (size,):
        raise ValueError(f"Mismatched shapes: {name} has shape {array.shape}, not ({size},).")
    if np.isnan(array).any():
        raise ValueError(f"{name} is NaN {_where(np.isnan(array))}.")
    if finite and np.isinf(array).any():
        raise ValueError(f"{name} is infinite {_where(np.isinf(array))}.")
    array.flags.writeable = False
    return array


def bounds(lower: ArrayLike, upper: ArrayLike, size: int) -> tuple[Array, Array]:
    low, high = vector(lower, "lower", size), vector(upper, "upper", size)
    if (low >= high).any():
        cause = "are the bounds swapped?" if (low > high).any() else "the box is empty."
        raise ValueError(f"lower must be below upper, but is not {_where(low >= high)}: {cause}")
    return low, high


def scale_matrix(scale: ArrayLike) -> tuple[Array, Array]:
    """A symmetric, positive-definite matrix and its Cholesky factor."""
    matrix = numbers(scale, "scale")
    if matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"scale must be a square matrix, but has shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("scale must be finite, but holds NaN or an infinity.")
    sd = np.sqrt(np.abs(matrix.diagonal()))
    asymmetric = np.abs(matrix - matrix.T) > 1e-8 * np.outer(sd, sd)
    if asymmetric.any():
        i, j = np.argwhere(asymmetric)[0]
        raise ValueError(f"scale must be symmetric, but entries [{i}, {j}] and [{j}, {i}] differ.")
    matrix = (matrix + matrix.T) / 2
    matrix.flags.writeable = False
    try:
        return matrix, np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(
            f"scale must be positive definite, but its smallest eigenvalue is {smallest:.3g}."
        ) from None


def count(value: float, name: str, least: int = 1) -> int:
    """A whole number; ``1e4`` is one."""
    if not (isinstance(value, Real) and float(value).is_integer() and value >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
