"""Prediction over several Gaussian models: draws of the parameters, or of the rows' weights."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from censspatial._covariance.noise_distributions import (
    FOR_LIKELIHOOD,
    FOR_MAPS,
    NoiseDistribution,
    QuadratureRule,
)
from censspatial._covariance.terms import Term
from censspatial._inference.posterior_draws import plausible_parameters
from censspatial._likelihood.sequential_monte_carlo import systematic_resampling
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._model.specification import Sites
from censspatial._observation.choice import observation_of
from censspatial._parameters import Values
from censspatial._prediction.mixture import Mixture
from censspatial._prediction.posterior import DRAWS, Posterior
from censspatial._prediction.sources import AtEstimates, Local, Moments, Result, Simulated, Source
from censspatial._seeds import Stream, as_seed
from censspatial._solvers.chains import CHAINS
from censspatial._transforms.aligned import aligned
from censspatial._transforms.base import Transform
from truncell._support import Array, thread_map

_MOST_BLOCKS = 32  # draws in a mixture: each krigs every site again
_FEWEST_BLOCKS = 8
_CHUNK_SITES = 512  # enough for the arithmetic of each draw to outweigh its bookkeeping
_CHUNK_IF_HEAVY_TAILED = 128  # Each site then has a dozen times the components.
_MOST_KEPT = 30_000  # rows; beyond, a draw's posterior is large, and is made again when needed
_MAP_REACH = 1e4  # Probabilities hold for errors of a hundred times the noise's scale.


class OverDraws(Source):
    """Each draw is a block, with draws of its own of the censored values. Under another power than
    the ``problem``'s, it is carried to that scale by the straight line that agrees at the median
    result. The ``uncertain`` columns of the trend are integrated out."""

    def __init__(
        self,
        problem: Problem,
        params: Sequence[Values],
        shares: Array,
        uncertain: list[int],
        seed: int,
        blocks: int,
    ):
        self._problem = problem
        self._params = params
        self._shares = shares
        self._uncertain = uncertain
        self._seed = seed
        median = float(problem.transform.backward(np.median(problem.rough_values)))
        self._aligned = [
            aligned(problem.transform.at(each), problem.transform, median) for each in params
        ]
        self._posteriors: dict[int, Posterior] = {}
        # Where the draws are in order of their variance, a regular subset is spread as they are.
        self._blocks = np.arange(len(params))[:: -(-len(params) // blocks)]

    def _new_posterior(self, k: int, rng: np.random.Generator) -> Posterior:
        raise NotImplementedError

    def _posterior(self, k: int) -> Posterior:
        if k not in self._posteriors:
            self._posteriors[k] = self._new_posterior(k, Stream.PARAMETERS.of(self._seed, k))
        return self._posteriors[k]

    @property
    def posteriors(self) -> list[Posterior]:
        """Those of the blocks."""
        return thread_map(self._posterior, self._blocks.tolist())

    @property
    def chunk_size(self) -> int:
        _ = self.posteriors  # They are made once, and not by each worker.
        is_heavy_tailed = self._problem.covariance.noise.distribution.has_heavy_tails
        return _CHUNK_IF_HEAVY_TAILED if is_heavy_tailed else _CHUNK_SITES

    @property
    def scales(self) -> list[Transform]:
        if all(each.inner == self._problem.transform for each in self._aligned):
            return [self._problem.transform]
        return [self._aligned[k] for k in self._blocks]

    def at(self, sites: Sites) -> Pooled:
        means = np.empty((len(sites), len(self._blocks), CHAINS))
        variances, noise = np.empty((2, *means.shape[:2]))
        for block, k in enumerate(self._blocks.tolist()):
            posterior, line = self._posterior(k), self._aligned[k]
            kriged = posterior.krige(sites)
            independent = posterior.draws[:, :: posterior.draws.shape[1] // CHAINS]
            means[:, block] = line.carry(kriged.centre[:, None] + kriged.gains @ independent)
            variances[:, block] = line.factor**2 * kriged.variance
            noise[:, block] = line.factor**2 * kriged.noise
        shares = self._shares[self._blocks]
        declared = self._problem.covariance.noise.distribution
        distributions = [declared.at(self._params[k]) for k in self._blocks]
        return Pooled(Mixture(means, variances, shares / shares.sum()), noise, distributions)

    def simulations(
        self, sites: Sites, n: int, obs: bool, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        for k, count in self._counts(n, rng):
            for each in self._at_draw(k).simulations(sites, count, obs, rng):
                yield self._carried(k, each)

    def map_simulations(
        self,
        function: Callable[[Simulated], Result],
        sites: Sites,
        n: int,
        rng: np.random.Generator,
        as_noise: Collection[Term] = (),
    ) -> list[Result]:
        def of_draw(job: tuple[tuple[int, int], np.random.Generator]) -> list[Result]:
            (k, count), own = job
            return self._at_draw(k).map_simulations(
                lambda each: function(self._carried(k, each)), sites, count, own, as_noise
            )

        counts = self._counts(n, rng)
        found = thread_map(of_draw, zip(counts, rng.spawn(len(counts)), strict=True))
        return [each for results in found for each in results]

    def _counts(self, n: int, rng: np.random.Generator) -> list[tuple[int, int]]:
        """Each draw that gets any of ``n`` simulations, and how many."""
        draws, counts = np.unique(systematic_resampling(self._shares, n, rng), return_counts=True)
        return list(zip(draws.tolist(), counts.tolist(), strict=True))

    def _at_draw(self, k: int) -> AtEstimates:
        posterior = self._posterior(k)
        if len(self._problem) > _MOST_KEPT:
            del self._posteriors[k]
        return AtEstimates(posterior)

    def _carried(self, k: int, fields: Simulated) -> Simulated:
        line = self._aligned[k]
        return fields._replace(
            values=line.carry(fields.values),
            noise=line.factor**2 * fields.noise,
            local=line.factor**2 * fields.local,
            scale=line,
        )


class OverParameters(OverDraws):
    """Everything is uncertain."""

    def __init__(self, fit: Fit, seed: int):
        params, shares = plausible_parameters(fit, Stream.PARAMETERS.of(seed))
        super().__init__(fit.problem, params, shares, fit.free_columns, seed, _MOST_BLOCKS)
        self._solver = fit.problem.solver(fit.named)

    def _new_posterior(self, k: int, rng: np.random.Generator) -> Posterior:
        params, columns = self._params[k], self._uncertain
        problem = self._problem.at(params)
        [weights] = observation_of(problem).draw_weights(params, columns, 1, rng)
        return Posterior(
            problem,
            params,
            columns,
            min(DRAWS),
            rng,
            pooled=False,
            solver=self._solver,
            weights=weights,
        )


def at_parameters(
    problem: Problem,
    params: Values,
    uncertain: list[int],
    n_draws: int | None,
    rng: np.random.Generator,
    *,
    n_models: int | None = None,
    pooled: bool = True,
) -> Source:
    """Return the source of predictions at fixed parameters, with ``n_draws`` of censored values.

    It is one Gaussian model, or one for each of ``n_models`` draws of the rows' weights if they are
    unknown. By default there is then a model for every `CHAINS` draws.
    """
    by_default = max(-(-n_draws // CHAINS), _FEWEST_BLOCKS) if n_draws else _MOST_BLOCKS
    weights = observation_of(problem).draw_weights(params, uncertain, n_models or by_default, rng)
    if len(weights) > 1:
        return OverWeights(problem, params, uncertain, weights, as_seed(rng))
    return AtEstimates(Posterior(problem, params, uncertain, n_draws, rng, pooled=pooled))


class OverWeights(OverDraws):
    """The Gaussian models that some draws of the rows' ``weights`` give, at fixed parameters."""

    def __init__(
        self,
        problem: Problem,
        params: Values,
        uncertain: list[int],
        weights: list[Array | None],
        seed: int,
    ):
        size = len(weights)
        super().__init__(problem, [params] * size, np.full(size, 1 / size), uncertain, seed, size)
        self._weights = weights

    def _new_posterior(self, k: int, rng: np.random.Generator) -> Posterior:
        arguments = self._problem, self._params[k], self._uncertain, min(DRAWS), rng
        return Posterior(*arguments, pooled=False, weights=self._weights[k])


class Pooled(Local):
    """The distribution at a chunk of sites, with a block for each of several Gaussian models.

    ``noise`` (sites, blocks) holds ``tau2``, and ``distributions`` that of each block's noise.
    """

    def __init__(self, field: Mixture, noise: Array, distributions: list[NoiseDistribution]):
        self._field = field
        self._noise = noise
        self._distributions = distributions

    @property
    def moments(self) -> Moments:
        mean, variance = self._field.moments()
        noise = self._noise * [each.variance_ratio for each in self._distributions]
        return Moments(*mean, variance, noise @ self._field.weights)

    @property
    def ordinary(self) -> Mixture:
        return self._field.widened(self._noise)

    def mixture(self, obs: bool) -> Mixture:
        return self._measurement if obs else self._field

    @cached_property
    def _measurement(self) -> Mixture:
        return self._with_noise(_MAP_REACH, FOR_MAPS)

    def reaching(self, values: Array) -> Mixture:
        errors = values[:, None] - self._field.means.mean(axis=2)
        reach = max(float((errors**2 / np.maximum(self._noise, 1e-150)).max()), _MAP_REACH)
        return self._with_noise(reach, FOR_LIKELIHOOD)

    def _with_noise(self, reach: float, rule: QuadratureRule) -> Mixture:
        """Return a new measurement's mixture, with a block for each node of each scale mixture."""
        scale_mixtures = [each.scale_mixture(reach, rule) for each in self._distributions]
        sizes = [len(each.nodes) for each in scale_mixtures]
        if max(sizes) == 1:
            return self.ordinary
        draws = np.repeat(np.arange(len(sizes)), sizes)
        nodes, log_prior = map(np.concatenate, zip(*scale_mixtures, strict=True))
        field = self._field
        variances = field.variances[:, draws] + self._noise[:, draws] / nodes
        shares = field.weights[draws] * np.exp(log_prior)
        return Mixture(np.take(field.means, draws, axis=1), variances, shares, draws)
