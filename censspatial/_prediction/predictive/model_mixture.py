"""The predictive distribution over several Gaussian models, each a draw of what is unknown."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from censspatial._covariance.noise_distributions import (
    FOR_LIKELIHOOD,
    FOR_MAPS,
    NoiseDistribution,
    QuadratureRule,
)
from censspatial._covariance.terms import Term
from censspatial._likelihood.sequential_monte_carlo import systematic_resampling
from censspatial._model.problem import Problem
from censspatial._model.specification import Sites
from censspatial._parameters import Values
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._prediction.mixtures.mixture import Mixture
from censspatial._prediction.predictive.interface import (
    FieldMoments,
    Marginals,
    PredictiveDistribution,
    Result,
    SimulatedFields,
)
from censspatial._prediction.predictive.single_model import SingleModel
from censspatial._seeds import Stream
from censspatial._solvers.chains import CHAINS
from censspatial._transforms.aligned import Aligned
from censspatial._transforms.base import Transform
from truncell._support import Array, thread_map

_CHUNK_SITES = 512  # This is enough for each model's arithmetic to outweigh its bookkeeping.
_CHUNK_IF_HEAVY_TAILED = 128  # Each site then has a dozen times the components.
_MOST_CACHED_ROWS = 30_000  # With more, a posterior is large, and is made again when needed.
_MAP_REACH = 1e4  # Probabilities hold for errors of a hundred times the noise's scale.


class ModelDraw(NamedTuple):
    """One model of a mixture. ``build`` is called only if the model is needed, and must pickle."""

    params: Values
    transform: Transform  # to the mixture's common scale: the model's own, or that `Aligned`
    build: Callable[[np.random.Generator], CensoredPosterior]


class ModelMixture(PredictiveDistribution):
    """A mixture of Gaussian ``models`` with these ``probabilities``.

    Simulations use them all, and marginals a regular subset of at most ``n_blocks``.
    """

    def __init__(
        self,
        problem: Problem,
        models: Sequence[ModelDraw],
        probabilities: Array,
        seed: int,
        n_blocks: int,
    ):
        self._problem = problem
        self._models = models
        self._probabilities = probabilities
        self._seed = seed
        self._posteriors: dict[int, CensoredPosterior] = {}
        # Where the models are in order of their variance, a regular subset is spread as they are.
        self._subset = list(range(0, len(models), -(-len(models) // n_blocks)))

    def _posterior(self, k: int) -> CensoredPosterior:
        """Return the posterior under model ``k``, sampled from a stream of its own and cached."""
        if k not in self._posteriors:
            self._posteriors[k] = self._models[k].build(Stream.PARAMETERS.of(self._seed, k))
        return self._posteriors[k]

    @property
    def posteriors(self) -> list[CensoredPosterior]:
        return thread_map(self._posterior, self._subset)

    @property
    def chunk_size(self) -> int:
        _ = self.posteriors  # They are made once, and not by each worker.
        is_heavy_tailed = self._problem.covariance.noise.distribution.has_heavy_tails
        return _CHUNK_IF_HEAVY_TAILED if is_heavy_tailed else _CHUNK_SITES

    @property
    def scales(self) -> list[Transform]:
        if all(model.transform == self._problem.transform for model in self._models):
            return [self._problem.transform]
        transforms = (self._models[k].transform for k in self._subset)
        return [each.take(_one_from_each_chain(each.n_draws)) for each in transforms]

    def at(self, sites: Sites) -> Marginals:
        means = np.empty((len(sites), len(self._subset), CHAINS))
        variances, noise = np.empty((2, *means.shape[:2]))
        for block, k in enumerate(self._subset):
            posterior, (shift, factor) = self._posterior(k), self._alignment(k)
            kriged = posterior.krige(sites)
            deviations = posterior.draws[:, _one_from_each_chain(posterior.draws.shape[1])]
            means[:, block] = shift + factor * kriged.means_given(deviations)
            variances[:, block] = factor**2 * kriged.variance
            noise[:, block] = factor**2 * kriged.noise
        weights = self._probabilities[self._subset]
        field = Mixture(means, variances, weights / weights.sum())
        family = self._problem.covariance.noise.distribution
        distributions = [family.at(self._models[k].params) for k in self._subset]
        return _MixedMarginals(field, noise, distributions)

    def simulations(
        self, sites: Sites, n: int, obs: bool, rng: np.random.Generator
    ) -> Iterator[SimulatedFields]:
        for k, count in self._allocate(n, rng).items():
            for fields in self._single_model(k).simulations(sites, count, obs, rng):
                yield self._on_common_scale(k, fields)

    def map_simulations(
        self,
        function: Callable[[SimulatedFields], Result],
        sites: Sites,
        n: int,
        rng: np.random.Generator,
        as_noise: Collection[Term] = (),
    ) -> list[Result]:
        counts = self._allocate(n, rng)
        generators = dict(zip(counts, rng.spawn(len(counts)), strict=True))

        def results_of_model(k: int) -> list[Result]:
            """Return ``function`` of each batch of model ``k``'s share of the simulations."""
            return self._single_model(k).map_simulations(
                lambda fields: function(self._on_common_scale(k, fields)),
                sites,
                counts[k],
                generators[k],
                as_noise,
            )

        return [result for results in thread_map(results_of_model, counts) for result in results]

    def _allocate(self, n: int, rng: np.random.Generator) -> dict[int, int]:
        """Share ``n`` simulations among the models, and return the count of each that gets any."""
        return Counter(systematic_resampling(self._probabilities, n, rng).tolist())

    def _single_model(self, k: int) -> SingleModel:
        """Return model ``k``'s own predictive distribution, which on large data is not cached."""
        posterior = self._posterior(k)
        if len(self._problem) > _MOST_CACHED_ROWS:
            del self._posteriors[k]
        return SingleModel(posterior)

    def _alignment(self, k: int) -> tuple[float, float]:
        """Return the shift and the factor that take model ``k``'s own scale to the common one."""
        scale = self._models[k].transform
        return (scale.shift, scale.factor) if isinstance(scale, Aligned) else (0.0, 1.0)

    def _on_common_scale(self, k: int, fields: SimulatedFields) -> SimulatedFields:
        """Return ``fields`` of model ``k``, mapped from its own scale to the common one."""
        scale = self._models[k].transform
        if not isinstance(scale, Aligned):
            return fields
        return fields._replace(
            values=scale.from_inner(fields.values),
            noise=scale.factor**2 * fields.noise,
            local_variance=scale.factor**2 * fields.local_variance,
            scale=scale,
        )


def _one_from_each_chain(n_draws: int) -> slice:
    """Return the positions of `CHAINS` evenly spaced draws, which a mixture's marginals use."""
    return slice(None, None, max(n_draws // CHAINS, 1))


class _MixedMarginals(Marginals):
    """Mixtures with a block for each of several Gaussian models.

    ``noise`` (sites, blocks) holds ``tau2``, and ``distributions`` that of each block's noise.
    """

    def __init__(self, field: Mixture, noise: Array, distributions: list[NoiseDistribution]):
        self._field = field
        self._noise = noise
        self._distributions = distributions

    @property
    def moments(self) -> FieldMoments:
        mean, variance = self._field.moments()
        noise = self._noise * [family.variance_ratio for family in self._distributions]
        return FieldMoments(*mean, variance, noise @ self._field.weights)

    @property
    def normal_measurement(self) -> Mixture:
        return self._field.with_noise(self._noise)

    def mixture(self, obs: bool) -> Mixture:
        return self._measurement if obs else self._field

    @cached_property
    def _measurement(self) -> Mixture:
        """The distribution of a new measurement, as accurate as a map needs."""
        return self._with_scale_mixtures(_MAP_REACH, FOR_MAPS)

    def measurement_accurate_at(self, values: Array) -> Mixture:
        errors = values[:, None] - self._field.means.mean(axis=2)
        reach = max(float((errors**2 / np.maximum(self._noise, 1e-150)).max()), _MAP_REACH)
        return self._with_scale_mixtures(reach, FOR_LIKELIHOOD)

    def _with_scale_mixtures(self, reach: float, rule: QuadratureRule) -> Mixture:
        """Return a new measurement's distribution, with a block for each node of each model's
        `NoiseDistribution.scale_mixture`, which takes these arguments."""
        scale_mixtures = [family.scale_mixture(reach, rule) for family in self._distributions]
        sizes = [len(mixture.nodes) for mixture in scale_mixtures]
        if max(sizes) == 1:
            return self.normal_measurement
        draws = np.repeat(np.arange(len(sizes)), sizes)
        nodes, log_prior = map(np.concatenate, zip(*scale_mixtures, strict=True))
        field = self._field
        variances = field.variances[:, draws] + self._noise[:, draws] / nodes
        weights = field.weights[draws] * np.exp(log_prior)
        return Mixture(np.take(field.means, draws, axis=1), variances, weights, draws)
