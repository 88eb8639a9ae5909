"""The predictive distribution under one Gaussian model."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from censspatial._covariance.terms import Term
from censspatial._model.specification import Sites
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._prediction.kriging.simulation import pick_draws, simulate, simulate_directly
from censspatial._prediction.mixtures.mixture import Mixture, MonteCarloMean, monte_carlo_mean
from censspatial._prediction.mixtures.tails import linear_tails
from censspatial._prediction.predictive.interface import (
    FieldMoments,
    Marginals,
    PredictiveDistribution,
    Result,
    SimulatedFields,
)
from censspatial._solvers.chains import CHAINS
from censspatial._transforms.base import Transform
from truncell._support import Array, slices

_MOST_DIRECT = 2500  # Among more new sites, their covariance is too slow to factorise whole.
_TRANSFORMS_IN_BATCH = 32  # Runs of so many successive draws are nearly independent of each other.
_CACHED_VALUES = 2**16  # `linear_tails` gains only if the components stay in the processor's cache.


class SingleModel(PredictiveDistribution):
    """The predictive distribution where only the censored values and the trend are uncertain."""

    def __init__(self, posterior: CensoredPosterior):
        self._posterior = posterior

    @property
    def posteriors(self) -> list[CensoredPosterior]:
        return [self._posterior]

    @property
    def chunk_size(self) -> int:
        return self._posterior.chunk_size

    @property
    def scales(self) -> list[Transform]:
        transform = self._posterior.problem.transform
        if (size := transform.n_draws) == 1:
            return [transform]
        return [transform.take(chain) for chain in slices(size, size // CHAINS)]

    def at(self, sites: Sites) -> Marginals:
        return _SingleModelMarginals(self._posterior, sites)

    def simulations(
        self, sites: Sites, n: int, obs: bool, rng: np.random.Generator
    ) -> Iterator[SimulatedFields]:
        return self._batches(simulate(self._posterior, sites, n, obs, rng), sites, n, ())

    def map_simulations(
        self,
        function: Callable[[SimulatedFields], Result],
        sites: Sites,
        n: int,
        rng: np.random.Generator,
        as_noise: Collection[Term] = (),
    ) -> list[Result]:
        if self._posterior.problem.solver_plan.is_exact and len(sites) <= _MOST_DIRECT:
            fields = simulate_directly(self._posterior, sites, n, rng, as_noise)
        else:
            fields = simulate(self._posterior, sites, n, False, rng, as_noise)
        return list(map(function, self._batches(fields, sites, n, as_noise)))

    def _batches(
        self, fields: Iterator[Array], sites: Sites, n: int, as_noise: Collection[Term]
    ) -> Iterator[SimulatedFields]:
        """Yield the ``n`` draws in ``fields`` together with the model's noise and transform.

        Fields that share a draw of the transform are not independent, so they share a batch.
        """
        problem, params = self._posterior.problem, self._posterior.params
        local_variance = sum(params[term.variance_name] for term in as_noise)
        noise = problem.covariance.noise.variances(sites.inputs, params)[:, None] + local_variance
        distribution = problem.covariance.noise.distribution.at(params)
        remaining = pick_draws(self._posterior, n) % problem.transform.n_draws
        for values in fields:
            draws, remaining = np.split(remaining, [values.shape[1]])
            scale, runs = problem.transform.take(draws), draws // _TRANSFORMS_IN_BATCH
            batch = SimulatedFields(values, noise, scale, local_variance, distribution)
            if not runs.any():
                yield batch
                continue
            for run in np.unique(runs):
                yield batch.columns(runs == run)


class _SingleModelMarginals(Marginals):
    """Mixtures with a component for each draw of the censored values, and a block a chain."""

    def __init__(self, posterior: CensoredPosterior, sites: Sites):
        self._posterior = posterior
        self._kriged = posterior.krige(sites)

    @property
    def moments(self) -> FieldMoments:
        kriged = self._kriged
        variance, error = self._posterior.variance_and_error(kriged.deviation_weights)
        return FieldMoments(kriged.mean, error, kriged.variance + variance, kriged.noise)

    @cached_property
    def _field(self) -> Mixture:
        """The distribution of the field."""
        means = self._kriged.means_given(self._posterior.components)
        variances = np.repeat(self._kriged.variance[:, None], CHAINS, axis=1)
        weights = np.full(CHAINS, 1 / CHAINS)
        return Mixture(means.reshape(len(means), CHAINS, -1), variances, weights)

    def mixture(self, obs: bool) -> Mixture:
        return self._field.with_noise(self._kriged.noise[:, None]) if obs else self._field

    def exceedance(self, obs: bool, at: Array) -> MonteCarloMean:
        kriged, components = self._kriged, self._posterior.components
        is_sparse = self._posterior.problem.solver_plan.has_sparse_weights
        if is_sparse or components.size > _CACHED_VALUES or at.size > len(at):
            return super().exceedance(obs, at)
        margins, sd = kriged.mean - at.ravel(), np.sqrt(kriged.variance + obs * kriged.noise)
        by_chain = linear_tails(kriged.deviation_weights, components, margins, sd, CHAINS)
        return monte_carlo_mean(by_chain)
