"""The predictive distribution at new sites."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from censspatial._messages import DataWarning
from censspatial._model.specification import Sites
from censspatial._parallel import Workers
from censspatial._prediction.mixture import Mixture
from censspatial._prediction.posterior import Kriged, Posterior
from censspatial._prediction.simulation import simulate
from censspatial._results.intervals import critical_value
from censspatial._seeds import Stream, as_seed
from truncell._support import Array, Seed, count, slices, thread_map

# Takes the posterior, a chunk of kriged sites and their thresholds; gives columns (sites,).
Summary = Callable[[Posterior, Kriged, Array], Sequence[Array]]
_CHUNKS_IN_TILE = 64  # about a second's work: worth sending to another process
_FEWEST_SIMULATIONS = 20  # for a 95% limit to be one of them


def _mixture(posterior: Posterior, kriged: Kriged, obs: bool) -> Mixture:
    field = posterior.mixture(kriged)
    return field.widened(kriged.noise) if obs else field


def _moments(posterior: Posterior, kriged: Kriged, _: Array) -> Sequence[Array]:
    return *posterior.moments(kriged), kriged.noise


def _exceedance(obs: bool, posterior: Posterior, kriged: Kriged, at: Array) -> Sequence[Array]:
    return _mixture(posterior, kriged, obs).exceedance(at)


def _quantiles(
    levels: list[tuple[float, bool]], posterior: Posterior, kriged: Kriged, _: Array
) -> Sequence[Array]:
    field = posterior.mixture(kriged)
    measurement = field.widened(kriged.noise)
    return [(measurement if obs else field).quantile(level) for level, obs in levels]


def _data_mean(posterior: Posterior, kriged: Kriged, _: Array) -> Sequence[Array]:
    return _mixture(posterior, kriged, True).expect(posterior.problem.transform.backward_mean)


def _summarise_tile(shared: tuple[Posterior, Summary], tile: tuple[Sites, Array]) -> Array:
    posterior, summary = shared
    sites, thresholds = tile

    def chunk(part: slice) -> Array:
        return np.array(summary(posterior, posterior.krige(sites[part]), thresholds[part]))

    return np.hstack(thread_map(chunk, slices(len(sites), posterior.chunk_size)))


def _warn_if_infinite(means: Array) -> None:
    if not np.isfinite(means).all():
        warnings.warn(
            "The mean in data units is infinite: under a negative power the upper tail is too "
            "heavy to have one. Use the median and quantiles, or refit with transform='log'.",
            DataWarning,
            stacklevel=2,
        )


class _Moments(NamedTuple):
    mean: Array
    mean_mc_se: Array
    variance: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class ArealMean:
    """The mean over a set of sites, in data units.

    Attributes
    ----------
    mean, mean_mc_se : float
    interval : (float, float)
        Central, at level ``1 - alpha``.
    ucl, ucl_mc_se : float
        The one-sided upper confidence limit, at level ``1 - alpha``.
    draws : ndarray
        The simulated means; ``(draws > limit).mean()`` is the chance that a limit is exceeded.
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


class Prediction:
    """The predictive distribution at new sites: a mixture of normals over the censored values.

    Results are computed when asked for, a chunk of sites at a time. ``obs=True`` describes a new
    measurement, nugget included; ``obs=False`` the smooth field. Values are on the modelled scale
    unless they say otherwise. Made by `CensoredSpatialResults.get_prediction`.
    """

    def __init__(self, posterior: Posterior, sites: Sites, seed: int, workers: Workers):
        self._posterior = posterior
        self._transform = posterior.problem.transform
        self._sites = sites
        self._seed = seed
        self._workers = workers
        self._last_exceedance: tuple[Any, Array] = None, np.zeros(0)
        self.index = sites.index

    def __len__(self) -> int:
        return len(self._sites)

    def _summarise(self, summary: Summary, threshold: ArrayLike = 0.0) -> Array:
        thresholds = np.array(np.broadcast_to(threshold, len(self)), dtype=float)
        # Tiles are whole chunks, so the arithmetic is the same wherever they run.
        parts = slices(len(self), _CHUNKS_IN_TILE * self._posterior.chunk_size)
        tiles = [(self._sites[part], thresholds[part]) for part in parts]
        return np.hstack(
            self._workers.map(_summarise_tile, (self._posterior, summary), tiles, "predict")
        )

    @cached_property
    def _moments(self) -> _Moments:
        return _Moments(*self._summarise(_moments))

    @property
    def predicted_mean(self) -> Array:
        """The mean of the smooth field, and of a new measurement."""
        return self._moments.mean.copy()

    @property
    def se_mean(self) -> Array:
        """The standard deviation of the smooth field."""
        return np.sqrt(self._moments.variance)

    @property
    def se_obs(self) -> Array:
        """The standard deviation of a new measurement."""
        return np.sqrt(self._moments.variance + self._moments.noise)

    @property
    def mc_se(self) -> Array:
        """The Monte Carlo error of `predicted_mean`."""
        return self._moments.mean_mc_se.copy()

    @cached_property
    def _data_mean(self) -> Array:
        if self._transform.name is None:
            return np.array([self.predicted_mean, self.mc_se])
        found = self._summarise(_data_mean)
        _warn_if_infinite(found[0])
        return found

    @property
    def data_mean(self) -> Array:
        """The mean of a new measurement, in data units."""
        return self._data_mean[0].copy()

    def quantile(self, q: ArrayLike, *, obs: bool = False, data_units: bool = False) -> Array:
        """Shape (sites,) for one level ``q``, or (sites, levels)."""
        levels = np.asarray(q, dtype=float)
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"Quantile levels must be between 0 and 1, not {q!r}.")
        found = self._summarise(partial(_quantiles, [(level, obs) for level in levels.ravel()])).T
        found = found if levels.ndim else found[:, 0]
        return self._transform.backward(found) if data_units else found

    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, data_units: bool = False
    ) -> Array:
        """Central intervals, shape (sites, 2)."""
        critical_value(alpha)
        return self.quantile([alpha / 2, 1 - alpha / 2], obs=obs, data_units=data_units)

    def _exceedance(self, threshold: ArrayLike, obs: bool) -> Array:
        values = np.asarray(threshold, dtype=float)
        if values.shape not in ((), (len(self),)):
            raise ValueError("The threshold must be one number, or one for each site.")
        key = values.tobytes(), obs
        if self._last_exceedance[0] != key:  # A map, its caption and its error all ask for it.
            found = self._summarise(partial(_exceedance, obs), self._transform.threshold(values))
            self._last_exceedance = key, found
        return self._last_exceedance[1].copy()

    def exceedance(self, threshold: ArrayLike, *, obs: bool = True) -> Array:
        """The probability of lying above ``threshold``, which is in data units."""
        return self._exceedance(threshold, obs)[0]

    def exceedance_mc_se(self, threshold: ArrayLike, *, obs: bool = True) -> Array:
        """The Monte Carlo error of `exceedance`, erring on the large side."""
        return self._exceedance(threshold, obs)[1]

    def summary_frame(
        self, alpha: float = 0.05, *, thresholds: Sequence[float] = ()
    ) -> pd.DataFrame:
        """One row a site. With a transform, the ``data_`` columns describe a new measurement in
        data units. Each threshold ``T`` adds ``prob_above_T`` and its Monte Carlo error."""
        critical_value(alpha)
        levels = [(level, obs) for obs in (False, True) for level in (alpha / 2, 1 - alpha / 2)]
        if self._transform.name:
            levels.append((0.5, True))
        ends = self._summarise(partial(_quantiles, levels))
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": ends[0],
            "mean_ci_upper": ends[1],
            "obs_se": self.se_obs,
            "obs_ci_lower": ends[2],
            "obs_ci_upper": ends[3],
            "mc_se": self.mc_se,
        }
        if self._transform.name:
            lower, upper, median = self._transform.backward(ends[2:])
            columns |= {"data_mean": self._data_mean[0], "data_mean_mc_se": self._data_mean[1]}
            columns |= {"data_median": median, "data_ci_lower": lower, "data_ci_upper": upper}
        for threshold in np.atleast_1d(thresholds):
            name = f"prob_above_{threshold:.12g}"
            columns[name], columns[f"{name}_mc_se"] = self._exceedance(threshold, True)
        return pd.DataFrame(columns, self.index)

    def _simulations(self, n: int, obs: bool, rng: Seed) -> Iterator[Array]:
        generator = Stream.SIMULATION.of(self._seed if rng is None else as_seed(rng))
        return simulate(self._posterior, self._sites, count(n, "n"), obs, generator)

    def simulate(
        self, n: int = 1, *, obs: bool = False, data_units: bool = False, rng: Seed = None
    ) -> Array:
        """Joint draws over the sites given the data, shape (n, sites)."""
        draws = np.hstack(list(self._simulations(n, obs, rng))).T
        return self._transform.backward(draws) if data_units else draws

    def areal_mean(
        self,
        alpha: float = 0.05,
        *,
        weights: ArrayLike | None = None,
        n: int = 2000,
        rng: Seed = None,
    ) -> ArealMean:
        """The mean over the sites in data units, from ``n`` conditional simulations.

        It is what many measurements spread over the sites would average: the nugget cancels out,
        but under a transform it raises the mean.
        """
        critical_value(alpha)
        share = np.ones(len(self)) if weights is None else np.asarray(weights, dtype=float)
        if share.shape != (len(self),) or not ((share >= 0).all() and 0 < share.sum() < np.inf):
            raise ValueError("weights must be one number for each site, none of them negative.")
        fields = self._simulations(count(n, "n", _FEWEST_SIMULATIONS), False, rng)
        noise = self._posterior.problem.covariance.noise
        variance = noise.variances(self._sites.inputs, self._posterior.params)[:, None]
        draws = np.concatenate(
            [share @ self._transform.backward_mean(field, variance) for field in fields]
        )
        draws /= share.sum()
        _warn_if_infinite(draws)
        blur = math.sqrt(alpha * (1 - alpha) / n)  # of the rank at which the limit falls
        levels = np.clip(
            [alpha / 2, 1 - alpha / 2, 1 - alpha, 1 - alpha - blur, 1 - alpha + blur], 0, 1
        )
        low, high, ucl, before, after = np.quantile(draws, levels).tolist()
        error = float(draws.std(ddof=1) / math.sqrt(n))
        return ArealMean(float(draws.mean()), error, (low, high), ucl, (after - before) / 2, draws)
