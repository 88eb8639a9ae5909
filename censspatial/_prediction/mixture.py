"""Tail probabilities and quantiles of equal mixtures of normals that share a variance."""

import math

import numpy as np
from scipy import special

from truncell._kernels.elementary import exp, polynomial, total
from truncell._kernels.lanes import WIDTH, absolute, if_less, kernel, load, splat
from truncell._types import Array

# The normal's tail over its density is smooth in t = 1 / (1 + x / 4): this holds it to 1e-9.
_TAIL_RATIO = tuple(
    np.polynomial.Chebyshev.interpolate(
        lambda t: special.erfcx(4 * (1 / t - 1) / math.sqrt(2)) / (2 * t), 13, (0.09, 1.0)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


@kernel
def _tails(means: Array, sd: Array, at: Array, above: Array, density: Array) -> None:
    sites, vectors = len(means), means.shape[1] // WIDTH
    for site in range(sites):
        tails = heights = splat(0.0)
        scale, threshold = 1.0 / sd[site], at[site]
        for k in range(site * vectors, (site + 1) * vectors):
            z = (load(means, k) - threshold) * scale
            t = 1.0 / (absolute(z) * 0.25 + 1.0)
            height = exp(z * z * -0.5)
            tail = height * t * polynomial(_TAIL_RATIO, t)
            tails += if_less(z, 0.0, tail, 1.0 - tail)
            heights += height
        above[site] = total(tails) / means.shape[1]
        density[site] = total(heights) / means.shape[1] * scale / math.sqrt(2 * math.pi)


def exceedance(means: Array, sd: Array, at: Array) -> tuple[Array, Array]:
    """The probability above ``at``, and the density there. ``means`` has shape (sites, draws),
    with a multiple of eight draws."""
    above, density = np.empty((2, len(means)))
    _tails(
        np.ascontiguousarray(means),
        np.maximum(sd, 1e-150),
        np.ascontiguousarray(at),
        above,
        density,
    )
    return above, density


def quantile(means: Array, sd: Array, level: float) -> Array:
    """By Newton's method on the probit of the distribution function, kept within a bracket."""
    if level < 0.5:  # The upper tail is the one computed to full relative precision.
        return -quantile(-means, sd, 1 - level)
    z, spread = special.ndtri(level), np.sqrt(means.var(axis=1) + sd**2)
    low, high = means.min(axis=1) + z * sd, means.max(axis=1) + z * sd
    x, active = np.clip(means.mean(axis=1) + z * spread, low, high), np.arange(len(means))
    for _ in range(60):
        above, density = exceedance(means[active], sd[active], here := x[active])
        probit = -special.ndtri(above)
        low[active], high[active] = np.where(probit < z, (here, high[active]), (low[active], here))
        with np.errstate(all="ignore"):
            new = here + (z - probit) * np.exp(-(probit**2) / 2) / (
                math.sqrt(2 * math.pi) * density
            )
        inside = (low[active] <= new) & (new <= high[active])
        x[active] = np.where(inside, new, (low + high)[active] / 2)
        # Newton's error is the square of its last step.
        tolerance = np.maximum(1e-3 * sd[active] * inside, 1e-9 * spread[active])
        active = active[np.abs(x[active] - here) > tolerance]
        if not len(active):
            break
    return x
