"""The predictive distribution at new sites."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from censspatial._fitting.driver import Stream, as_seed
from censspatial._fitting.information import CHAINS
from censspatial._model.transforms import Transform
from censspatial._parallel import Workers
from censspatial._prediction import mixture
from censspatial._prediction.posterior import Kriged, Posterior
from censspatial._prediction.simulation import simulate
from censspatial._results.intervals import critical_value
from truncell._checks import count
from truncell._threads import slices, thread_map
from truncell._types import Array, Seed

# Takes the posterior, a chunk of kriged sites and their own values; gives (columns, sites).
Summary = Callable[[Posterior, Kriged, Array], Any]
_CHUNKS_IN_TILE = 64


def _sd(posterior: Posterior, kriged: Kriged, obs: bool) -> Array:
    return np.sqrt(kriged.variance + obs * posterior.params["tau2"])


def _moments(posterior: Posterior, kriged: Kriged, _: Array) -> list[Array]:
    variance, error = posterior.moments(kriged.gains)
    return [kriged.centre, kriged.variance + variance, error]


def _exceedance(obs: bool, posterior: Posterior, kriged: Kriged, at: Array) -> list[Array]:
    means = posterior.component_means(kriged).reshape(len(at) * CHAINS, -1)
    sd, at = np.repeat([_sd(posterior, kriged, obs), at], CHAINS, axis=1)
    by_chain = mixture.exceedance(means, sd, at)[0].reshape(-1, CHAINS)
    return [by_chain.mean(axis=1), posterior.error_of_mean(by_chain)]


def _quantiles(
    wanted: list[tuple[float, bool]], posterior: Posterior, kriged: Kriged, _: Array
) -> list[Array]:
    means = posterior.component_means(kriged)
    return [mixture.quantile(means, _sd(posterior, kriged, obs), level) for level, obs in wanted]


def _data_mean(transform: Transform, posterior: Posterior, kriged: Kriged, _: Array) -> list[Array]:
    means = transform.backward_mean(
        posterior.component_means(kriged), _sd(posterior, kriged, True)[:, None] ** 2
    )
    return [means.mean(axis=1), posterior.error_of_mean(means)]


def _summarise_tile(shared: tuple[Posterior, Summary], tile: tuple[Array, Array, Array]) -> Array:
    (posterior, summary), (points, exog, own) = shared, tile

    def chunk(part: slice) -> Array:
        return np.array(summary(posterior, posterior.krige(points[part], exog[part]), own[part]))

    return np.hstack(thread_map(chunk, slices(len(points), posterior.chunk_size)))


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

    def __init__(
        self,
        posterior: Posterior,
        transform: Transform,
        sites: tuple[Array, Array, pd.Index],
        seed: int,
        workers: Workers,
    ):
        self._posterior, self._transform, self._seed, self._workers = (
            posterior,
            transform,
            seed,
            workers,
        )
        self._points, self._exog, self.index = sites
        self._last_exceedance: tuple[Any, Array] = None, np.zeros(0)

    def __len__(self) -> int:
        return len(self._points)

    def _summarise(self, summary: Summary, own: ArrayLike = 0.0) -> Array:
        columns = self._points, self._exog, np.array(np.broadcast_to(own, len(self)), dtype=float)
        # Tiles are whole chunks, so the arithmetic is the same wherever they run.
        parts = slices(len(self), _CHUNKS_IN_TILE * self._posterior.chunk_size)
        tiles = [tuple(column[part] for column in columns) for part in parts]
        return np.hstack(
            self._workers.map(_summarise_tile, (self._posterior, summary), tiles, "predict")
        )

    @cached_property
    def _moments(self) -> Array:
        moments = self._summarise(_moments)
        moments.flags.writeable = False
        return moments

    @property
    def predicted_mean(self) -> Array:
        return self._moments[0].copy()

    @property
    def se_mean(self) -> Array:
        """The standard deviation of the smooth field."""
        return np.sqrt(self._moments[1])

    @property
    def se_obs(self) -> Array:
        """The standard deviation of a new measurement."""
        return np.sqrt(self._moments[1] + self._posterior.params["tau2"])

    @property
    def mc_se(self) -> Array:
        """The Monte Carlo error of `predicted_mean`."""
        return self._moments[2].copy()

    @cached_property
    def _data_mean(self) -> Array:
        if self._transform.name is None:
            return self._moments[[0, 2]]
        return self._summarise(partial(_data_mean, self._transform))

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
        wanted = [(level, obs) for obs in (False, True) for level in (alpha / 2, 1 - alpha / 2)]
        ends = self._summarise(
            partial(_quantiles, wanted + [(0.5, True)] * bool(self._transform.name))
        )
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

    def _simulations(self, n: int, obs: bool, rng: Seed) -> Any:
        generator = Stream.SIMULATION.of(self._seed if rng is None else as_seed(rng))
        return simulate(self._posterior, self._points, self._exog, count(n, "n"), obs, generator)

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
        but under a log transform it raises the mean.
        """
        critical_value(alpha)
        share = np.ones(len(self)) if weights is None else np.asarray(weights, dtype=float)
        if share.shape != (len(self),) or not ((share >= 0).all() and 0 < share.sum() < np.inf):
            raise ValueError("weights must be one number for each site, none of them negative.")
        tau2, fields = (
            self._posterior.params["tau2"],
            self._simulations(count(n, "n", 20), False, rng),
        )
        draws = np.concatenate(
            [share @ self._transform.backward_mean(field, tau2) for field in fields]
        )
        draws /= share.sum()
        blur = math.sqrt(alpha * (1 - alpha) / n)  # of the rank at which the limit falls
        levels = np.clip(
            [alpha / 2, 1 - alpha / 2, 1 - alpha, 1 - alpha - blur, 1 - alpha + blur], 0, 1
        )
        low, high, ucl, before, after = np.quantile(draws, levels).tolist()
        error = float(draws.std(ddof=1) / math.sqrt(n))
        return ArealMean(float(draws.mean()), error, (low, high), ucl, (after - before) / 2, draws)
