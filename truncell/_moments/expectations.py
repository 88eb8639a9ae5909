"""The means of functions of the draws."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from truncell import _checks
from truncell._diagnostics import variance_of_mean, warn_if_poor
from truncell._moments.results import MomentWarning
from truncell._probability.box import Estimate
from truncell._regions.affine import AffineMap, unbounded_coordinates, unbounded_sides
from truncell._regions.block import EllipticalBlock
from truncell._types import Array

Function = Callable[[Array], Any]


def values_of(function: Function, draws: Array) -> Array:
    """Apply a function, vectorised or not, to ``draws`` (n, p). The result has shape (n, ...).

    A function of a single draw may also run on many, with another meaning. So it counts as
    vectorised only if a few draws alone get the values that they got among the rest.
    """
    n, p = draws.shape
    n_probes = 3 if p == 2 else 2  # It is not p, so shapes tell draws from coordinates.
    with suppress(IndexError, TypeError, ValueError):  # A function of one draw may refuse many.
        values, sample = (np.asarray(function(x.copy()), float) for x in (draws, draws[:n_probes]))
        is_shaped = values.shape[:1] == (n,) and sample.shape == values[:n_probes].shape
        if is_shaped and np.allclose(sample, values[:n_probes], 1e-9, 0, equal_nan=True):
            return values
    return np.array([function(draw) for draw in draws], dtype=float)


def average(function: Function, draws: Array, checks_mixing: bool) -> Estimate:
    """Estimate a function's mean from ``draws`` (chains, steps, p), allowing for
    autocorrelation."""
    values = values_of(function, draws.reshape(-1, draws.shape[2]))
    if bad := int((~np.isfinite(values)).reshape(len(values), -1).any(axis=1).sum()):
        raise ValueError(f"The function is not finite at {bad:,} of the {len(values):,} draws.")
    by_chain = values.reshape(*draws.shape[:2], -1)
    variance = variance_of_mean(by_chain)
    if checks_mixing:
        with np.errstate(invalid="ignore", divide="ignore"):
            warn_if_poor(by_chain.var(axis=(0, 1)) / variance, len(values))
    mean, se = values.mean(axis=0), np.sqrt(variance).reshape(values.shape[1:])
    return Estimate(mean, se) if values.ndim > 1 else Estimate(float(mean), float(se))  # type: ignore[arg-type]


def checked_powers(powers: ArrayLike, p: int) -> Array:
    """Return ``p`` powers as integers, refusing any that is negative or fractional."""
    values = _checks.vector(powers, "powers", p, finite=True)
    if (values < 0).any() or (values % 1).any():
        raise ValueError(f"powers must be whole numbers, zero or more, not {values.tolist()}.")
    return values.astype(int)


def product_moment(
    block: EllipticalBlock,
    to_user: AffineMap | None,
    powers: Array,
    expect: Callable[[Function], Estimate],
) -> Estimate:
    """Estimate ``E[prod(X ** powers)]`` with ``expect``, or warn that it does not exist.

    It exists if the unbounded coordinates' powers sum to less than the block's moment limit, and
    its estimate has a finite error if twice that sum does.
    """
    limit = block.moment_limit
    is_unbounded = np.zeros(len(powers), bool)
    if limit < math.inf:
        is_unbounded = unbounded_coordinates(block, to_user)
    order = int(powers[is_unbounded].sum())
    if order and order >= limit:
        warnings.warn(
            f"This product moment does not exist: with {block.family}, the coordinates that are "
            f"not bounded on both sides have moments only below order {limit:g}, and their powers "
            f"sum to {order}.",
            MomentWarning,
            stacklevel=4,
        )
        signs = np.where(is_unbounded, unbounded_sides(block, to_user), np.nan)[powers % 2 == 1]
        return Estimate(float(np.prod(signs)) * math.inf, math.nan)
    estimate = expect(lambda draws: np.prod(draws**powers, axis=1))
    return Estimate(estimate.value, math.inf) if order and 2 * order >= limit else estimate
