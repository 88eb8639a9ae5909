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

from censspatial._prediction.mixtures.tails import LEAST_SD, block_tails
from truncell._support import Array

_MOST_STEPS = 60  # Bisection alone would by then have reached rounding.
_NEWTON_TOLERANCE = 1e-3  # of the least standard deviation; the error is the last step's square
_BISECTION_TOLERANCE = 1e-9  # of the mixture's spread, since the error is then the step itself


class MonteCarloMean(NamedTuple):
    """A mean over a mixture at each site, and its Monte Carlo error."""

    value: Array
    mc_se: Array


def monte_carlo_mean(by_block: Array, weights: Array | None = None) -> MonteCarloMean:
    """Return the mean of ``by_block`` (sites, blocks) with any ``weights``, and its error."""
    n = by_block.shape[1]
    weights = np.full(n, 1 / n) if weights is None else weights
    value = by_block @ weights
    with np.errstate(invalid="ignore"):  # An infinite mean has no error.
        squares = (by_block - value[:, None]) ** 2 @ weights**2
    return MonteCarloMean(value, np.sqrt(squares * n / (n - 1)))


class Mixture(NamedTuple):
    """A mixture of normals at each of several sites."""

    means: Array  # (sites, blocks, components in each, a multiple of eight)
    variances: Array  # (sites, blocks)
    weights: Array  # (blocks,), summing to 1
    draws: Array | None = None  # (blocks,), in order: the draw of each, if a draw has several

    def average(self, by_block: Array) -> MonteCarloMean:
        """Return the weighted mean of ``by_block`` (sites, blocks), and its error over draws."""
        if self.draws is None:
            return monte_carlo_mean(by_block, self.weights)
        weights = self._by_draw(np.add, self.weights[None])[0]
        sums = self._by_draw(np.add, by_block * self.weights)
        return monte_carlo_mean(sums / np.maximum(weights, 1e-300), weights)

    def _by_draw(self, combine: np.ufunc, by_block: Array) -> Array:
        """Reduce ``by_block`` (sites, blocks) to (sites, draws), by combining a draw's blocks."""
        if self.draws is None:
            return by_block
        return combine.reduceat(by_block, np.flatnonzero(np.diff(self.draws, prepend=-1)), axis=1)

    def expect(self, function: Callable[[Array, Array], Array]) -> MonteCarloMean:
        """Return the mean of ``function(mean, variance)`` over the components."""
        values = function(self.means, self.variances[:, :, None])
        return self.average(values.mean(axis=2))

    def moments(self) -> tuple[MonteCarloMean, Array]:
        """Return the mean and the variance."""
        mean = self.expect(lambda means, _: means)
        centre = mean.value[:, None, None]
        return mean, self.expect(lambda means, variance: variance + (means - centre) ** 2).value

    def block_brackets(self, level: float) -> tuple[Array, Array]:
        """Return the ends (sites, draws) between which each draw's own quantile lies."""
        offset = special.ndtri(level) * np.sqrt(self.variances)
        low, high = self.means.min(axis=2) + offset, self.means.max(axis=2) + offset
        return self._by_draw(np.minimum, low), self._by_draw(np.maximum, high)

    def exceedance(self, at: Array) -> MonteCarloMean:
        """Return the probability above ``at``: one value for each site, or (sites, draws, 1), or
        one for each component."""
        if at.ndim == 3 and at.shape[2] > 1:
            return self._replace(means=self.means - at).exceedance(np.zeros(len(at)))
        if self.draws is not None and at.size > len(self.means):
            at = at[:, self.draws]
        above, _ = block_tails(self.means, np.sqrt(self.variances), at)
        return self.average(above)

    def quantile(self, level: float) -> Array:
        """Return each site's quantile, by Newton's method on the probit of the distribution
        function. A step that would leave the bracket is replaced by bisection."""
        if level < 0.5:  # The upper tail is the one computed to full relative precision.
            return -self._replace(means=-self.means).quantile(1 - level)
        means, sd = self.means.reshape(len(self.means), -1), np.sqrt(self.variances)
        z = special.ndtri(level)
        lower_ends, upper_ends = self.block_brackets(level)
        low, high = lower_ends.min(axis=1), upper_ends.max(axis=1)
        typical_sd = np.exp(np.log(np.maximum(sd, LEAST_SD)) @ self.weights)
        spread = np.sqrt(means.var(axis=1) + typical_sd**2)
        newton_tolerance = _NEWTON_TOLERANCE * sd.min(axis=1)

        x = np.clip(means.mean(axis=1) + z * spread, low, high)
        active = np.arange(len(means))
        for _ in range(_MOST_STEPS):
            old = x[active]
            above, density = block_tails(means[active], sd[active], old)
            probit = -special.ndtri(above @ self.weights)
            is_too_low = probit < z
            low[active] = np.where(is_too_low, old, low[active])
            high[active] = np.where(is_too_low, high[active], old)
            with np.errstate(all="ignore"):  # A step that is not finite is outside the bracket.
                slope = math.sqrt(2 * math.pi) * (density @ self.weights) / np.exp(-(probit**2) / 2)
                new = old + (z - probit) / slope
            is_inside = (low[active] <= new) & (new <= high[active])
            x[active] = np.where(is_inside, new, (low + high)[active] / 2)
            tolerance = _BISECTION_TOLERANCE * spread[active]
            tolerance = np.maximum(newton_tolerance[active] * is_inside, tolerance)
            active = active[np.abs(x[active] - old) > tolerance]
            if not len(active):
                break
        return x

    def with_noise(self, variances: Array) -> Mixture:
        """Return the mixture plus normal noise of these ``variances`` (sites, blocks or 1)."""
        return self._replace(variances=self.variances + variances)
