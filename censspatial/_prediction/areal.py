"""The mean over a set of sites, and its upper confidence limit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from censspatial._prediction.predictive.interface import SimulatedFields
from truncell._support import Array


@dataclass(frozen=True, eq=False)
class ArealMean:
    """The mean over a set of sites, in data units.

    Attributes
    ----------
    mean, mean_mc_se : float
        At the estimates. Over an uncertain variance, a log-normal mean has no finite expectation.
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


def simulated_means(simulations: Iterable[SimulatedFields], share: Array) -> list[Array]:
    """Return each batch's means over the sites in data units, with the weights ``share``."""
    used = share > 0
    return [
        share[used] @ batch.scale.backward_mean(batch.values[used], batch.noise[used])
        for batch in simulations
    ]


def summarise(at_estimates: Array, batches: list[Array] | None, alpha: float) -> ArealMean:
    """Return the mean of the simulated means ``at_estimates``, with its interval and its UCL.

    Those bounds come from any ``batches`` of means, one for each draw of the parameters.
    """
    draws = at_estimates if batches is None else np.concatenate(batches)

    def quantile(level: float) -> float:
        with np.errstate(invalid="ignore"):  # Between two infinite draws, NumPy gives NaN.
            value = np.quantile(draws, np.clip(level, 0, 1))
        return float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))

    ucl = quantile(1 - alpha)
    level_se = math.sqrt(alpha * (1 - alpha) / len(draws))  # of the share of draws above the UCL
    if batches is not None:
        # The batches are in order of their variance, and drawn one from each stratum, so the
        # differences between neighbours give their error.
        excess = np.array([(batch > ucl).sum() - alpha * len(batch) for batch in batches])
        level_se = max(level_se, math.sqrt(np.sum(np.diff(excess) ** 2) / 2) / len(draws))
    with np.errstate(invalid="ignore"):
        mean_se = float(at_estimates.std(ddof=1) / math.sqrt(len(at_estimates)))
    return ArealMean(
        mean=float(at_estimates.mean()),
        mean_mc_se=mean_se,
        interval=(quantile(alpha / 2), quantile(1 - alpha / 2)),
        ucl=ucl,
        ucl_mc_se=(quantile(1 - alpha + level_se) - quantile(1 - alpha - level_se)) / 2,
        draws=draws,
    )
