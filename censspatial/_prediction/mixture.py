"""Mixtures of normals: all that prediction needs to know of where they came from.

A mixture's components come in *blocks*. Those of a block share a variance, and divide its weight
equally. Blocks are independent draws, so their scatter gives a Monte Carlo error. Where the noise
is a scale mixture, a draw has a block for each variance that it may take.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from censspatial._prediction.tails import LEAST_SD, block_tails
from truncell._support import Array

_ONE_BLOCK = np.ones(1)
_MOST_STEPS = 60  # Bisection alone would by then have reached rounding.
_NEWTON_STEP = 1e-3  # of a standard deviation; the error is the square of the last step
_BISECTION_STEP = 1e-9


def exceedance(
    means: Array, sd: Array, at: Array, weights: Array = _ONE_BLOCK
) -> tuple[Array, Array]:
    """The probability above ``at``, and the density there.

    ``means`` has shape (sites, components), with a multiple of eight in each block; ``sd``
    (sites, blocks), and ``weights`` (blocks,).
    """
    above, density = block_tails(means, sd.reshape(len(means), -1), at)
    return above @ weights, density @ weights


def quantile(means: Array, sd: Array, level: float, weights: Array = _ONE_BLOCK) -> Array:
    """By Newton's method on the probit of the distribution function, kept within a bracket."""
    if level < 0.5:  # The upper tail is the one computed to full relative precision.
        return -quantile(-means, sd, 1 - level, weights)
    sd = sd.reshape(len(means), -1)
    blocks = means.reshape(*sd.shape, -1)
    z = special.ndtri(level)
    low = (blocks.min(axis=2) + z * sd).min(axis=1)
    high = (blocks.max(axis=2) + z * sd).max(axis=1)
    spread = np.sqrt(means.var(axis=1) + np.exp(np.log(np.maximum(sd, LEAST_SD)) @ weights) ** 2)
    narrowest = sd.min(axis=1)

    x = np.clip(means.mean(axis=1) + z * spread, low, high)
    active = np.arange(len(means))
    for _ in range(_MOST_STEPS):
        here = x[active]
        above, density = exceedance(means[active], sd[active], here, weights)
        probit = -special.ndtri(above)
        low[active], high[active] = np.where(probit < z, (here, high[active]), (low[active], here))
        with np.errstate(all="ignore"):
            slope = math.sqrt(2 * math.pi) * density / np.exp(-(probit**2) / 2)
            new = here + (z - probit) / slope
        inside = (low[active] <= new) & (new <= high[active])
        x[active] = np.where(inside, new, (low + high)[active] / 2)
        by_newton = _NEWTON_STEP * narrowest[active] * inside
        tolerance = np.maximum(by_newton, _BISECTION_STEP * spread[active])
        active = active[np.abs(x[active] - here) > tolerance]
        if not len(active):
            break
    return x


class Average(NamedTuple):
    """A mean over a mixture, for each site."""

    value: Array
    mc_se: Array


def average(by_block: Array, weights: Array) -> Average:
    """The weighted mean of ``by_block`` (sites, blocks), and its error from their scatter."""
    value = by_block @ weights
    with np.errstate(invalid="ignore"):  # An infinite mean has no error.
        squares = (by_block - value[:, None]) ** 2 @ weights**2
    return Average(value, np.sqrt(squares * len(weights) / (len(weights) - 1)))


class Mixture(NamedTuple):
    """A distribution at each of several sites."""

    means: Array  # (sites, blocks, components in each)
    variances: Array  # (sites, blocks)
    weights: Array  # (blocks,), summing to 1
    draws: Array | None = None  # (blocks,), in order: the draw of each, if they are not their own

    def average(self, by_block: Array) -> Average:
        """Of values (sites, blocks)."""
        if self.draws is None:
            return average(by_block, self.weights)
        weights = self._by_draw(np.add, self.weights[None])[0]
        sums = self._by_draw(np.add, by_block * self.weights)
        return average(sums / np.maximum(weights, 1e-300), weights)

    def _by_draw(self, combine: np.ufunc, by_block: Array) -> Array:
        if self.draws is None:
            return by_block
        return combine.reduceat(by_block, np.flatnonzero(np.diff(self.draws, prepend=-1)), axis=1)

    def expect(self, function: Callable[[Array, Array], Array]) -> Average:
        """The mean of ``function(mean, variance)`` over the components."""
        values = function(self.means, self.variances[:, :, None])
        return self.average(values.mean(axis=2))

    def moments(self) -> tuple[Average, Array]:
        """The mean, and the variance."""
        mean = self.expect(lambda means, _: means)
        centre = mean.value[:, None, None]
        return mean, self.expect(lambda means, variance: variance + (means - centre) ** 2).value

    def block_brackets(self, level: float) -> tuple[Array, Array]:
        """Values (sites, draws) between which each draw's own quantile lies."""
        reach = special.ndtri(level) * np.sqrt(self.variances)
        low, high = self.means.min(axis=2) + reach, self.means.max(axis=2) + reach
        return self._by_draw(np.minimum, low), self._by_draw(np.maximum, high)

    def exceedance(self, at: Array) -> Average:
        """The probability above ``at``: one for each site, or for each site and draw."""
        if self.draws is not None and at.size > len(self.means):
            at = at[:, self.draws]
        return self.average(block_tails(self.means, np.sqrt(self.variances), at)[0])

    def quantile(self, level: float) -> Array:
        """The value below which the share ``level`` lies."""
        means = self.means.reshape(len(self.means), -1)
        return quantile(means, np.sqrt(self.variances), level, self.weights)

    def widened(self, noise: Array) -> Mixture:
        """With independent ``noise`` (sites, blocks or 1) added."""
        return self._replace(variances=self.variances + noise)
