"""The means of functions of the draws."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from truncell import _checks
from truncell._block import Block
from truncell._diagnostics import variance_of_mean, warn_if_poor
from truncell._moments.partition import MomentWarning
from truncell._probability.box import Estimate
from truncell._regions.view import View, open_coordinates, open_sides
from truncell._types import Array

Function = Callable[[Array], Any]


def values_of(function: Function, draws: Array) -> Array:
    """Shape (n, ...), for ``draws`` (n, p). The function may take them all, or one at a time.

    One that takes a single draw may also run on many, with another meaning. So it counts as
    vectorised only if a few draws alone get the values that they got among the rest.
    """
    n, p = draws.shape
    few = 3 if p == 2 else 2  # Not p, so that the shape tells a draw from a coordinate.
    with suppress(IndexError, TypeError, ValueError):
        values, sample = (np.asarray(function(x.copy()), float) for x in (draws, draws[:few]))
        is_shaped = values.shape[:1] == (n,) and sample.shape == values[:few].shape
        if is_shaped and np.allclose(sample, values[:few], 1e-9, 0, equal_nan=True):
            return values
    return np.array([function(draw) for draw in draws], dtype=float)


def average(function: Function, draws: Array, checks_mixing: bool) -> Estimate:
    """Over ``draws`` (chains, steps, p), with an error that allows for their autocorrelation."""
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
    found = _checks.vector(powers, "powers", p, finite=True)
    if (found < 0).any() or (found % 1).any():
        raise ValueError(f"powers must be whole numbers, zero or more, not {found.tolist()}.")
    return found.astype(int)


def product_moment(
    block: Block, view: View | None, powers: Array, expect: Callable[[Function], Estimate]
) -> Estimate:
    """It exists if the open coordinates' powers sum to less than the block's limit, and its
    estimate has an error if twice that sum does."""
    limit = block.moment_limit
    is_open = open_coordinates(block, view) if limit < math.inf else np.zeros(len(powers), bool)
    order = int(powers[is_open].sum())
    if order and order >= limit:
        warnings.warn(
            f"This product moment does not exist: with {block.family}, the coordinates that are "
            f"not bounded on both sides have moments only below order {limit:g}, and their powers "
            f"sum to {order}.",
            MomentWarning,
            stacklevel=4,
        )
        signs = np.where(is_open, open_sides(block, view), np.nan)[powers % 2 == 1]
        return Estimate(float(np.prod(signs)) * math.inf, math.nan)
    found = expect(lambda draws: np.prod(draws**powers, axis=1))
    return Estimate(found.value, math.inf) if order and 2 * order >= limit else found
