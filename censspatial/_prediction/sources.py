"""Where a predictive distribution comes from: the estimates, or draws of the parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from censspatial._covariance.terms import Term
from censspatial._model.chains import CHAINS
from censspatial._model.record import Fit
from censspatial._model.specification import Sites
from censspatial._prediction.mixture import Mixture
from censspatial._prediction.posterior import DRAWS, Posterior
from censspatial._prediction.simulation import simulate, simulate_directly
from censspatial._results.plausible import evenly, plausible_parameters
from censspatial._seeds import Stream
from censspatial._transforms.aligned import aligned
from censspatial._transforms.base import Transform
from truncell._support import Array, thread_map

Result = TypeVar("Result")

_MOST_BLOCKS = 32  # draws of the parameters in a mixture: each krigs every site again
_CHUNK_SITES = 512  # enough for the arithmetic of each draw to outweigh its bookkeeping
_MOST_DIRECT = 2500  # new sites, whose covariance is factorised whole
_MOST_KEPT = 30_000  # rows; beyond, a draw's posterior is large, and is made again when needed


class Moments(NamedTuple):
    """Of the field at new sites, and the mean variance that a measurement adds."""

    mean: Array
    mean_mc_se: Array
    variance: Array
    noise: Array


class Simulated(NamedTuple):
    """Joint draws at new sites, on the modelled scale."""

    values: Array  # (sites, draws)
    noise: Array  # (sites, 1)
    scale: Transform  # takes them to data units


class Local(ABC):
    """The distribution at a chunk of sites."""

    @property
    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def mixture(self, obs: bool) -> Mixture:
        """Of the field, or of a new measurement."""


class Source(ABC):
    @property
    @abstractmethod
    def chunk_size(self) -> int:
        """New sites to handle at once."""

    @property
    def is_costly(self) -> bool:
        """Whether `at` takes far longer than any summary of what it gives."""
        return True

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
    def chunk_size(self) -> int:
        return self.posterior.chunk_size

    @property
    def is_costly(self) -> bool:
        return self.posterior.problem.is_approximate and not self.posterior.problem.has_one_solver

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
        if self.posterior.problem.is_approximate or len(sites) > _MOST_DIRECT:
            fields = simulate(self.posterior, sites, n, False, rng, as_noise)
        else:
            fields = simulate_directly(self.posterior, sites, n, rng, as_noise)
        return list(map(function, self._labelled(fields, sites, as_noise)))

    def _labelled(
        self, fields: Iterator[Array], sites: Sites, as_noise: Collection[Term]
    ) -> Iterator[Simulated]:
        problem, params = self.posterior.problem, self.posterior.params
        noise = problem.covariance.noise.variances(sites.inputs, params)[:, None]
        noise = noise + sum(params[term.variance_name] for term in as_noise)
        return (Simulated(values, noise, problem.transform) for values in fields)


class _Kriged(Local):
    def __init__(self, posterior: Posterior, sites: Sites):
        self._posterior = posterior
        self._kriged = posterior.krige(sites)

    @cached_property
    def moments(self) -> Moments:
        kriged = self._kriged
        variance, error = self._posterior.scatter(kriged.gains)
        return Moments(kriged.centre, error, kriged.variance + variance, kriged.noise)

    @cached_property
    def _field(self) -> Mixture:
        return self._posterior.mixture(self._kriged)

    def mixture(self, obs: bool) -> Mixture:
        return self._field.widened(self._kriged.noise[:, None]) if obs else self._field


class OverParameters(Source):
    """Everything is uncertain. Each draw of the parameters is a block, with draws of its own of the
    censored values. Under another power than the estimate, it is carried to the estimate's scale by
    the straight line that agrees at the median result."""

    def __init__(self, fit: Fit, seed: int):
        self._fit = fit
        self._seed = seed
        self._params, self._weights = plausible_parameters(fit, Stream.PARAMETERS.of(seed))
        problem = fit.problem
        median = float(problem.transform.backward(np.median(problem.rough_values)))
        self._aligned = [
            aligned(problem.transform.at(each), problem.transform, median) for each in self._params
        ]
        self._solver = problem.solver(fit.named)
        self._posteriors: dict[int, Posterior] = {}
        # The draws are in order of their variance, so a regular subset is spread as they are.
        self._blocks = np.arange(len(self._params))[:: -(-len(self._params) // _MOST_BLOCKS)]

    def _posterior(self, k: int) -> Posterior:
        if k not in self._posteriors:
            fit, params = self._fit, self._params[k]
            rng = Stream.PARAMETERS.of(self._seed, k)
            problem = fit.problem.at(params)
            self._posteriors[k] = Posterior(
                problem,
                params,
                fit.free_columns,
                min(DRAWS),
                rng,
                pooled=False,
                solver=self._solver,
            )
        return self._posteriors[k]

    @property
    def chunk_size(self) -> int:
        thread_map(self._posterior, self._blocks.tolist())  # once, and not by each worker
        return _CHUNK_SITES

    @property
    def scales(self) -> list[Transform]:
        if not self._fit.problem.transform.parameters:
            return [self._fit.problem.transform]
        return [self._aligned[k] for k in self._blocks]

    def at(self, sites: Sites) -> Local:
        means = np.empty((len(sites), len(self._blocks), CHAINS))
        variances, noise = np.empty((2, *means.shape[:2]))
        for block, k in enumerate(self._blocks.tolist()):
            posterior, line = self._posterior(k), self._aligned[k]
            kriged = posterior.krige(sites)
            independent = posterior.draws[:, :: posterior.draws.shape[1] // CHAINS]
            means[:, block] = line.carry(kriged.centre[:, None] + kriged.gains @ independent)
            variances[:, block] = line.factor**2 * kriged.variance
            noise[:, block] = line.factor**2 * kriged.noise
        weights = self._weights[self._blocks]
        return _Pooled(Mixture(means, variances, weights / weights.sum()), noise)

    def simulations(
        self, sites: Sites, n: int, obs: bool, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        for k, count in self._shares(n, rng):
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

        shares = self._shares(n, rng)
        found = thread_map(of_draw, zip(shares, rng.spawn(len(shares)), strict=True))
        return [each for results in found for each in results]

    def _shares(self, n: int, rng: np.random.Generator) -> list[tuple[int, int]]:
        """Each draw of the parameters that gets any of ``n`` simulations, and how many."""
        draws, counts = np.unique(evenly(self._weights, n, rng), return_counts=True)
        return list(zip(draws.tolist(), counts.tolist(), strict=True))

    def _at_draw(self, k: int) -> AtEstimates:
        posterior = self._posterior(k)
        if len(self._fit.problem) > _MOST_KEPT:
            del self._posteriors[k]
        return AtEstimates(posterior)

    def _carried(self, k: int, fields: Simulated) -> Simulated:
        line = self._aligned[k]
        return Simulated(line.carry(fields.values), line.factor**2 * fields.noise, line)


class _Pooled(Local):
    def __init__(self, field: Mixture, noise: Array):
        self._field = field
        self._noise = noise

    @cached_property
    def moments(self) -> Moments:
        mean, variance = self._field.moments()
        return Moments(*mean, variance, self._noise @ self._field.weights)

    def mixture(self, obs: bool) -> Mixture:
        return self._field.widened(self._noise) if obs else self._field
