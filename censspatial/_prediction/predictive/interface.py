"""The interface of a predictive distribution: its marginals at new sites, and joint draws there."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr

from censspatial._covariance.noise_distributions import NoiseDistribution
from censspatial._covariance.terms import Term
from censspatial._model.specification import Sites
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._prediction.mixtures.mixture import Mixture, MonteCarloMean
from censspatial._transforms.base import Transform
from truncell._support import Array

Result = TypeVar("Result")


class FieldMoments(NamedTuple):
    """The field's mean and variance at new sites, and the variance that a measurement adds."""

    mean: Array
    mean_mc_se: Array
    variance: Array
    noise: Array

    @property
    def chance_of_negative(self) -> Array:
        """The chance that a new measurement is below 0, were it normal."""
        return ndtr(-self.mean / np.sqrt(np.maximum(self.variance + self.noise, 1e-300)))


class SimulatedFields(NamedTuple):
    """A batch of joint draws at new sites, which share their parameters."""

    values: Array  # (sites, draws), on the modelled scale
    noise: Array  # (sites, 1): ``tau2 + local_variance``
    scale: Transform  # from data units to the modelled scale
    local_variance: float  # of the terms that count as noise, which are always normal
    distribution: NoiseDistribution  # of the rest of the noise

    def rows(self, part: Array | slice) -> SimulatedFields:
        """Return the same draws at some of the sites."""
        return self._replace(values=self.values[part], noise=self.noise[part])

    def columns(self, part: Array | slice) -> SimulatedFields:
        """Return some of the draws."""
        return self._replace(values=self.values[:, part], scale=self.scale.take(part))

    def chance_above(self, level: Array) -> Array:
        """Return the chance that a new sample is above ``level``, in each field."""
        return self.distribution.chance_above(self.values - level, self.noise, self.local_variance)


class Marginals(ABC):
    """The predictive distribution at each of a chunk of sites."""

    @property
    @abstractmethod
    def moments(self) -> FieldMoments: ...

    @abstractmethod
    def mixture(self, obs: bool) -> Mixture:
        """Return the distribution of a new measurement if ``obs``, and else of the field."""

    def exceedance(self, obs: bool, at: Array) -> MonteCarloMean:
        """Return the probability that `mixture` is above ``at`` (sites, scales, their draws)."""
        return self.mixture(obs).exceedance(at)

    @property
    def normal_measurement(self) -> Mixture:
        """The distribution of a new measurement, were its noise normal with variance ``tau2``.

        A mean in data units is taken over this, since with heavy tails and a log there is none.
        """
        return self.mixture(True)

    def measurement_accurate_at(self, values: Array) -> Mixture:
        """Return a new measurement's distribution, accurate as far out as ``values`` (sites,)."""
        return self.mixture(True)


class PredictiveDistribution(ABC):
    """The distribution of the field at any new sites, given the data."""

    @property
    @abstractmethod
    def chunk_size(self) -> int:
        """The number of new sites to handle at once."""

    @property
    @abstractmethod
    def posteriors(self) -> list[CensoredPosterior]:
        """The posterior under each Gaussian model that the marginals mix."""

    @property
    @abstractmethod
    def scales(self) -> list[Transform]:
        """The transform of each block of the marginals; only one, if they all share it.

        A transform with several draws has one for each of its block's components.
        """

    @abstractmethod
    def at(self, sites: Sites) -> Marginals:
        """Return the marginal distributions at a chunk of sites."""

    @abstractmethod
    def simulations(
        self, sites: Sites, n: int, obs: bool, rng: np.random.Generator
    ) -> Iterator[SimulatedFields]:
        """Yield ``n`` joint draws in batches: of measurements if ``obs``, and else of the field."""

    @abstractmethod
    def map_simulations(
        self,
        function: Callable[[SimulatedFields], Result],
        sites: Sites,
        n: int,
        rng: np.random.Generator,
        as_noise: Collection[Term] = (),
    ) -> list[Result]:
        """Return ``function`` of each batch of ``n`` joint draws of the field. Terms that are
        independent between sites may be counted ``as_noise``, and are then not drawn."""
