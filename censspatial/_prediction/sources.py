"""Where a predictive distribution comes from, and the simplest source: the estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from censspatial._covariance.noise_distributions import NoiseDistribution
from censspatial._covariance.terms import Term
from censspatial._model.specification import Sites
from censspatial._prediction.mixture import Average, Mixture
from censspatial._prediction.posterior import Posterior
from censspatial._prediction.simulation import simulate, simulate_directly
from censspatial._transforms.base import Transform
from truncell._support import Array

Result = TypeVar("Result")

_MOST_DIRECT = 2500  # new sites, whose covariance is factorised whole


class Moments(NamedTuple):
    """Of the field at new sites, and the mean variance that a measurement adds."""

    mean: Array
    mean_mc_se: Array
    variance: Array
    noise: Array


class Simulated(NamedTuple):
    """Joint draws at new sites, on the modelled scale."""

    values: Array  # (sites, draws)
    noise: Array  # (sites, 1): the variance that an ordinary sample adds
    scale: Transform  # takes them to data units
    local: float  # the part of ``noise`` that comes from terms, and is always normal
    distribution: NoiseDistribution  # of the rest

    def rows(self, part: slice) -> Simulated:
        return self._replace(values=self.values[part], noise=self.noise[part])

    def chance_above(self, level: Array) -> Array:
        """Return the chance that a new sample is above ``level``, in each field."""
        return self.distribution.chance_above(self.values - level, self.noise, self.local)


class Local(ABC):
    """The distribution at a chunk of sites."""

    @property
    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def mixture(self, obs: bool) -> Mixture:
        """Of the field, or of a new measurement."""

    def exceedance(self, obs: bool, at: Array) -> Average:
        """The probability above ``at`` (sites, scales)."""
        return self.mixture(obs).exceedance(at)

    @property
    def ordinary(self) -> Mixture:
        """Of a new measurement whose noise is normal with variance ``tau2``. A mean in data units
        is taken over this, since with heavy tails and a log there is none."""
        return self.mixture(True)

    def reaching(self, values: Array) -> Mixture:
        """Return a new measurement's mixture, accurate as far out as ``values`` (sites,)."""
        return self.mixture(True)


class Source(ABC):
    @property
    @abstractmethod
    def chunk_size(self) -> int:
        """New sites to handle at once."""

    @property
    @abstractmethod
    def posteriors(self) -> list[Posterior]:
        """The Gaussian models that it mixes."""

    @property
    @abstractmethod
    def scales(self) -> list[Transform]:
        """What takes each block of a mixture to data units; only one, if they all share it."""

    @abstractmethod
    def at(self, sites: Sites) -> Local: ...

    @abstractmethod
    def simulations(
        self, sites: Sites, n: int, obs: bool, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        """Those that come together share their parameters."""

    @abstractmethod
    def map_simulations(
        self,
        function: Callable[[Simulated], Result],
        sites: Sites,
        n: int,
        rng: np.random.Generator,
        as_noise: Collection[Term] = (),
    ) -> list[Result]:
        """``function`` of each batch of ``n`` smooth fields. Terms that each site has to itself
        may be counted ``as_noise``, and are then not drawn."""


class AtEstimates(Source):
    """The censored values are uncertain, and perhaps the trend."""

    def __init__(self, posterior: Posterior):
        self.posterior = posterior

    @property
    def posteriors(self) -> list[Posterior]:
        return [self.posterior]

    @property
    def chunk_size(self) -> int:
        return self.posterior.chunk_size

    @property
    def scales(self) -> list[Transform]:
        return [self.posterior.problem.transform]

    def at(self, sites: Sites) -> Local:
        return _Kriged(self.posterior, sites)

    def simulations(
        self, sites: Sites, n: int, obs: bool, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        return self._labelled(simulate(self.posterior, sites, n, obs, rng), sites, ())

    def map_simulations(
        self,
        function: Callable[[Simulated], Result],
        sites: Sites,
        n: int,
        rng: np.random.Generator,
        as_noise: Collection[Term] = (),
    ) -> list[Result]:
        if not self.posterior.problem.solver_plan.is_exact or len(sites) > _MOST_DIRECT:
            fields = simulate(self.posterior, sites, n, False, rng, as_noise)
        else:
            fields = simulate_directly(self.posterior, sites, n, rng, as_noise)
        return list(map(function, self._labelled(fields, sites, as_noise)))

    def _labelled(
        self, fields: Iterator[Array], sites: Sites, as_noise: Collection[Term]
    ) -> Iterator[Simulated]:
        problem, params = self.posterior.problem, self.posterior.params
        noise = problem.covariance.noise.variances(sites.inputs, params)[:, None]
        local = sum(params[term.variance_name] for term in as_noise)
        distribution = problem.covariance.noise.distribution.at(params)
        return (
            Simulated(each, noise + local, problem.transform, local, distribution)
            for each in fields
        )


class _Kriged(Local):
    def __init__(self, posterior: Posterior, sites: Sites):
        self._posterior = posterior
        self._kriged = posterior.krige(sites)

    @property
    def moments(self) -> Moments:
        kriged = self._kriged
        variance, error = self._posterior.scatter(kriged.gains)
        return Moments(kriged.centre, error, kriged.variance + variance, kriged.noise)

    @cached_property
    def _field(self) -> Mixture:
        return self._posterior.mixture(self._kriged)

    def mixture(self, obs: bool) -> Mixture:
        return self._field.widened(self._kriged.noise[:, None]) if obs else self._field

    def exceedance(self, obs: bool, at: Array) -> Average:
        if self._posterior.is_small:
            return self._posterior.exceedance(self._kriged, obs, at[:, 0])
        return super().exceedance(obs, at)
