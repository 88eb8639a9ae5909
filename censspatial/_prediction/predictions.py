"""The predictive distribution at new sites."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from censspatial._inference.wald import critical_value
from censspatial._messages import DataWarning
from censspatial._model.specification import Sites
from censspatial._parallel import Workers
from censspatial._prediction import areal, summaries
from censspatial._prediction.areal import ArealMean
from censspatial._prediction.predictive.interface import FieldMoments, PredictiveDistribution
from censspatial._prediction.summaries import Summary
from censspatial._seeds import Stream, as_seed
from truncell._support import Array, Seed, count

_FEWEST_SIMULATIONS = 20  # With fewer, a 95% limit would lie beyond them all.
_NEGLIGIBLE_CHANCE = 0.01  # Negative values so rare move a mean by under 1% of its sample's spread.


class PredictionSources(NamedTuple):
    """The predictive distributions behind a prediction. Two are made only when they are needed.

    ``for_means`` is at the estimates, but for ranks, since a mean may not exist otherwise.
    ``for_bounds`` gives the bounds of an areal mean, or None if ``for_means`` does.
    """

    for_sites: PredictiveDistribution
    for_means: Callable[[], PredictiveDistribution]
    for_bounds: Callable[[], PredictiveDistribution | None]
    may_count_negatives: bool  # as `Specification.may_count_negatives`


def warn_if_infinite(means: ArrayLike) -> None:
    """Give a DataWarning if any of these means in data units is not finite."""
    if not np.isfinite(means).all():
        warnings.warn(
            "The mean in data units is infinite: under a negative power the upper tail is too "
            "heavy to have one. Use the median and quantiles, or refit with transform='log'.",
            DataWarning,
            stacklevel=2,
        )


def warn_if_negative(means: ArrayLike, chances: ArrayLike) -> None:
    """Give a DataWarning if any of these means or limits is negative, or rests on new samples whose
    ``chances`` of being negative are not negligible."""
    is_negative = (np.asarray(means) < 0).any()
    if is_negative or (np.asarray(chances) > _NEGLIGIBLE_CHANCE).any():
        opening = "A limit or a mean is negative" if is_negative else "Means count negative values"
        warnings.warn(
            f"{opening}, although no result is. If they are concentrations, refit with "
            "--transform ranks (transform='ranks').",
            DataWarning,
            stacklevel=3,
        )


class Prediction:
    """The predictive distribution at new sites: a mixture of normals over what is uncertain.

    Results are computed when asked for, a chunk of sites at a time. ``obs=True`` describes a new
    measurement, nugget included; ``obs=False`` the smooth field. Values are on the modelled scale
    unless they say otherwise. Made by `CensoredSpatialResults.get_prediction`.
    """

    def __init__(self, sources: PredictionSources, sites: Sites, seed: int, workers: Workers):
        self._sources = sources
        self._source = sources.for_sites
        self._is_transformed = bool(self._source.scales[0].name)
        self._sites = sites
        self._seed = seed
        self._workers = workers
        self._last_exceedance: dict[tuple[bytes, bool], Array] = {}
        self.index = sites.index

    def __len__(self) -> int:
        return len(self._sites)

    def _summarise(
        self,
        wanted: list[Summary],
        thresholds: ArrayLike = (),
        source: PredictiveDistribution | None = None,
    ) -> Array:
        """Return the ``wanted`` summaries at every site, as an array (columns, sites)."""
        values = np.asarray(thresholds, dtype=float)
        values = np.broadcast_to(values, (len(self), values.shape[-1]))
        self._source.scales[0].threshold(np.unique(values)[:, None])  # This refuses a bad one now.
        return summaries.summarise(
            source or self._source, wanted, self._sites, values, self._workers
        )

    @cached_property
    def _moments(self) -> FieldMoments:
        """The field's mean and variance and the noise variance, at every site."""
        return FieldMoments(*self._summarise([summaries.moments]))

    @property
    def predicted_mean(self) -> Array:
        """The mean of the smooth field, and of a new measurement."""
        if self._sources.may_count_negatives:
            warn_if_negative(self._moments.mean, self._moments.chance_of_negative)
        return self._moments.mean.copy()

    @property
    def se_mean(self) -> Array:
        """The standard deviation of the smooth field."""
        return np.sqrt(self._moments.variance)

    @property
    def se_obs(self) -> Array:
        """The standard deviation of a new measurement; infinite for t noise with ``df <= 2``."""
        return np.sqrt(self._moments.variance + self._moments.noise)

    @property
    def mc_se(self) -> Array:
        """The Monte Carlo error of `predicted_mean`."""
        return self._moments.mean_mc_se.copy()

    @cached_property
    def _data_mean_and_error(self) -> Array:
        """The mean in data units and its Monte Carlo error, as an array (2, sites)."""
        if not self._is_transformed:
            return np.array([self.predicted_mean, self.mc_se])
        columns = self._summarise([summaries.data_mean], source=self._sources.for_means())
        warn_if_infinite(columns[0])
        return columns

    @property
    def data_mean(self) -> Array:
        """The mean of a new measurement, in data units.

        Under a log or a power it is always at the estimates of the covariance and the power. With t
        noise it is then that of ordinary samples, whose noise is normal with variance ``tau2``.
        """
        return self._data_mean_and_error[0].copy()

    def quantile(self, q: ArrayLike, *, obs: bool = False, data_units: bool = False) -> Array:
        """The quantiles, of shape (sites,) for one level ``q`` and else (sites, levels)."""
        levels = np.asarray(q, dtype=float)
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"Quantile levels must be between 0 and 1, not {q!r}.")
        wanted = [summaries.quantile(level, obs, data_units) for level in levels.ravel()]
        quantiles = self._summarise(wanted).T
        if self._sources.may_count_negatives:
            warn_if_negative(quantiles, 0.0)
        return quantiles if levels.ndim else quantiles[:, 0]

    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, data_units: bool = False
    ) -> Array:
        """Central intervals, shape (sites, 2)."""
        critical_value(alpha)
        return self.quantile([alpha / 2, 1 - alpha / 2], obs=obs, data_units=data_units)

    def _exceedance(self, threshold: ArrayLike, obs: bool) -> Array:
        """Return the probability above a threshold and its error, as an array (2, sites)."""
        values = np.asarray(threshold, dtype=float)
        if values.shape not in ((), (len(self),)):
            raise ValueError("The threshold must be one number, or one for each site.")
        key = values.tobytes(), obs
        if key not in self._last_exceedance:  # A map, its caption and its error all ask for it.
            wanted = [summaries.exceedance(obs)]
            if "_moments" not in vars(self):
                wanted.append(summaries.moments)  # A map will want them next, and they add little.
            columns = self._summarise(wanted, values.reshape(-1, 1))
            if len(wanted) > 1:
                self._moments = FieldMoments(*columns[2:])
            self._last_exceedance = {key: columns[:2]}
        return self._last_exceedance[key].copy()

    def exceedance(self, threshold: ArrayLike, *, obs: bool = True) -> Array:
        """The probability of lying above ``threshold``, which is in data units."""
        return self._exceedance(threshold, obs)[0]

    def exceedance_mc_se(self, threshold: ArrayLike, *, obs: bool = True) -> Array:
        """The Monte Carlo error of `exceedance`, erring on the large side."""
        return self._exceedance(threshold, obs)[1]

    def summary_frame(
        self, alpha: float = 0.05, *, thresholds: Sequence[float] = ()
    ) -> pd.DataFrame:
        """A table with a row for each site. With a transform, the ``data_`` columns describe a new
        measurement in data units. Each threshold ``T`` adds ``prob_above_T`` and its Monte Carlo
        error."""
        critical_value(alpha)
        tails = alpha / 2, 1 - alpha / 2
        limits = np.atleast_1d(thresholds).tolist()
        wanted: list[Summary] = [summaries.moments]
        wanted += [
            summaries.quantile(level, obs, False) for obs in (False, True) for level in tails
        ]
        shares_scale = len(self._source.scales) == 1
        if self._is_transformed:  # On a shared scale, the ends need only be taken back.
            levels = (0.5,) if shares_scale else (0.5, *tails)
            wanted += [summaries.quantile(level, True, True) for level in levels]
        wanted += [summaries.exceedance(True, column) for column in range(len(limits))]
        computed = iter(self._summarise(wanted, limits))
        self._moments = FieldMoments(*islice(computed, len(FieldMoments._fields)))
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": next(computed),
            "mean_ci_upper": next(computed),
            "obs_se": self.se_obs,
            "obs_ci_lower": next(computed),
            "obs_ci_upper": next(computed),
            "mc_se": self.mc_se,
        }
        if self._sources.may_count_negatives:
            warn_if_negative(columns["obs_ci_lower"], 0.0)
        if self._is_transformed:
            columns["data_mean"], columns["data_mean_mc_se"] = self._data_mean_and_error
            columns["data_median"] = next(computed)
            backward = self._source.scales[0].backward
            for end in ("ci_lower", "ci_upper"):
                modelled = columns[f"obs_{end}"]
                columns[f"data_{end}"] = backward(modelled) if shares_scale else next(computed)
        for limit in limits:
            name = f"prob_above_{limit:.12g}"
            columns[name], columns[f"{name}_mc_se"] = next(computed), next(computed)
        return pd.DataFrame(columns, self.index)

    def _generator(self, rng: Seed) -> np.random.Generator:
        """Return the generator for simulations, seeded by default from the prediction's seed."""
        return Stream.SIMULATION.of(self._seed if rng is None else as_seed(rng))

    def simulate(
        self, n: int = 1, *, obs: bool = False, data_units: bool = False, rng: Seed = None
    ) -> Array:
        """Joint draws over the sites given the data, shape (n, sites)."""
        generator = self._generator(rng)
        batches = list(self._source.simulations(self._sites, count(n, "n"), obs, generator))
        draws = np.hstack(
            [
                (b.scale.backward if data_units else b.scale.to_fitted_scale)(b.values)
                for b in batches
            ]
        ).T
        # Batches differ in their parameters, so any part of the result should have some of each.
        return generator.permutation(draws) if len(batches) > 1 else draws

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
        but under a transform it raises the mean. Its bounds integrate over the covariance and the
        power, unless the prediction was made with ``parameter_uncertainty=False``.
        """
        critical_value(alpha)
        share = np.ones(len(self)) if weights is None else np.asarray(weights, dtype=float)
        if share.shape != (len(self),) or not ((share >= 0).all() and 0 < share.sum() < np.inf):
            raise ValueError("weights must be one number for each site, none of them negative.")
        n, generator = count(n, "n", _FEWEST_SIMULATIONS), self._generator(rng)

        def means(source: PredictiveDistribution) -> list[areal.SimulatedMeans]:
            """Return ``n`` simulated areal means, in a batch for each value of the parameters."""
            fields = source.simulations(self._sites, n, False, generator)
            return areal.simulated_means(fields, share / share.sum())

        for_mean, over_parameters = means(self._sources.for_means()), self._sources.for_bounds()
        for_bounds = means(over_parameters) if over_parameters else for_mean
        areal_mean = areal.summarise(for_mean, for_bounds, alpha)
        warn_if_infinite([areal_mean.mean, areal_mean.ucl])
        if self._sources.may_count_negatives:
            chance = np.average(self._moments.chance_of_negative, weights=share)
            warn_if_negative(areal_mean.interval, chance)
        return areal_mean
