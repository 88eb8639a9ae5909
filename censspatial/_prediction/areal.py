"""The mean over a set of sites, and its upper confidence limit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from censspatial._prediction.predictive.interface import SimulatedFields
from truncell._support import Array


@dataclass(frozen=True, eq=False)
class ArealMean:
    """The mean over a set of sites, in data units.

    Attributes
    ----------
    mean, mean_mc_se : float
        At the estimates, since over an uncertain variance a log-normal mean has no finite
        expectation. Under ranks, over every draw.
    interval : (float, float)
        Central, at level ``1 - alpha``.
    ucl, ucl_mc_se : float
        The one-sided upper confidence limit, at level ``1 - alpha``.
    draws : ndarray
        The simulated means behind those bounds; ``(draws > limit).mean()`` is the chance that a
        limit is exceeded.
    """

    mean: float
    mean_mc_se: float
    interval: tuple[float, float]
    ucl: float
    ucl_mc_se: float
    draws: Array

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"ArealMean(mean={self.mean:.4g} ± {self.mean_mc_se:.2g}, "
            f"interval=({low:.4g}, {high:.4g}), ucl={self.ucl:.4g} ± {self.ucl_mc_se:.2g})"
        )


class SimulatedMeans(NamedTuple):
    """The mean of each field in a batch: as it is estimated, and with any `Transform.allowance`."""

    plain: Array
    allowed: Array

    @classmethod
    def of(cls, fields: SimulatedFields, weights: Array) -> "SimulatedMeans":
        """Return the means in data units over the sites, with these ``weights``."""
        normal = fields.values, fields.noise
        plain = weights @ fields.scale.backward_mean(*normal)
        return cls(plain, plain + weights @ fields.scale.allowance(*normal))


def simulated_means(simulations: Iterable[SimulatedFields], share: Array) -> list[SimulatedMeans]:
    """Return each batch's means over the sites in data units, with the weights ``share``."""
    used = share > 0
    return [SimulatedMeans.of(batch.rows(used), share[used]) for batch in simulations]


def _batch_error(totals: list[float], n_draws: int) -> float:
    """Return the error of a mean over ``n_draws``, from each batch's total less its expectation.

    Successive batches have similar parameters, so the differences between them give the error.
    """
    return math.sqrt(np.sum(np.diff(totals) ** 2) / 2) / n_draws


def summarise(
    for_mean: list[SimulatedMeans], for_bounds: list[SimulatedMeans], alpha: float
) -> ArealMean:
    """Return the mean of some batches of simulated means, with the interval and UCL of others.

    Only the upper ends make the allowance, which would put the others too high.
    """
    draws = np.concatenate([batch.allowed for batch in for_bounds])
    plain_draws = np.concatenate([batch.plain for batch in for_bounds])

    def quantile(level: float, draws: Array = draws) -> float:
        with np.errstate(invalid="ignore"):  # Between two infinite draws, NumPy gives NaN.
            value = np.quantile(draws, np.clip(level, 0, 1))
        return float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))

    ucl = quantile(1 - alpha)
    level_se = math.sqrt(alpha * (1 - alpha) / len(draws))  # of the share of draws above the UCL
    excess = [(batch.allowed > ucl).sum() - alpha * len(batch.allowed) for batch in for_bounds]
    level_se = max(level_se, _batch_error(excess, len(draws)))
    means = np.concatenate([batch.plain for batch in for_mean])
    mean = float(means.mean())
    with np.errstate(invalid="ignore"):
        totals = [(batch.plain - mean).sum() for batch in for_mean]
        mean_se = max(means.std(ddof=1) / math.sqrt(len(means)), _batch_error(totals, len(means)))
    return ArealMean(
        mean=mean,
        mean_mc_se=float(mean_se),
        interval=(quantile(alpha / 2, plain_draws), quantile(1 - alpha / 2)),
        ucl=ucl,
        ucl_mc_se=(quantile(1 - alpha + level_se) - quantile(1 - alpha - level_se)) / 2,
        draws=draws,
    )
