"""Drawing the scores, kept to the results' order, and judging whether their chains have mixed.

On a small survey the parameters are sampled with them. On a larger one they come from the normal
approximation, or stay at their estimates if the data are ample.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import truncell as tc
from censspatial._inference.posterior_draws import (
    IMPORTANCE_SAMPLING_ROWS,
    is_ample,
    normal_approximation,
    posterior_draws,
)
from censspatial._inference.prior import Prior
from censspatial._inference.scores.density import ScoreModel
from censspatial._inference.scores.metropolis import MetropolisChain
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.record import FEWEST_EFFECTIVE_DRAWS, UNMIXED_SCORES, Fit, ScoreDraws
from censspatial._observation.choice import observation_of
from censspatial._observation.ranks import RankObservation
from censspatial._parameters import Values
from censspatial._seeds import Stream
from truncell._support import Array, serial_blas, thread_map

_CHAINS = 2  # from different starts, so that their disagreement shows
_MODELS, _DRAWS_PER_MODEL = 32, 32  # Each model costs a factorisation, and each draw far less.
_DRAWS_OF_ONE_MODEL, _DRAWS_IF_HUGE, _HUGE = 512, 128, 20_000  # rows; the draws are all stored
_THIN = 3  # sweeps between draws, and between Metropolis steps
_BURN_IN, _BURN_IN_NEARBY = 300, 60  # sweeps: from the start, and after the parameters change
_STEPS_PER_PARAMETER = 4  # between models; a random walk forgets its place in about so many
_MODELS_DISCARDED = 3  # at the start of each Metropolis chain
_LONGER = 4  # Chains that have not mixed are run again, so many times as long.


class _Model(NamedTuple):
    """One value of the parameters, with draws (m, n) of the scores given it."""

    params: Values
    is_smooth: bool
    scores: Array


@serial_blas()
def with_score_draws(fit: Fit) -> Fit:
    """Return a fit with draws of its transform, if that is unknown; and else the fit as it is."""
    observation = observation_of(fit.problem)
    if not isinstance(observation, RankObservation):
        return fit
    draws = _RankSampler(fit, observation, effort=1).run()
    if draws.effective_size < FEWEST_EFFECTIVE_DRAWS:
        draws = _RankSampler(fit, observation, effort=_LONGER).run()
    if draws.effective_size < FEWEST_EFFECTIVE_DRAWS:
        warnings.warn(UNMIXED_SCORES, tc.MixingWarning, stacklevel=3)
    return replace(fit, score_draws=draws)


class _RankSampler:
    """The sampler of one fit's scores, with ``effort`` times the usual sweeps and steps."""

    def __init__(self, fit: Fit, observation: RankObservation, effort: int):
        self._fit, self._observation, self._effort = fit, observation, effort
        self._model = ScoreModel(fit)
        self._mapping = ParameterMap(fit.problem, fit.fixed, fit.bounds)
        varied, variances = self._mapping.varied, fit.problem.covariance.variances
        self._n_free = len(varied) - any(name in variances for name in varied)  # less their total

    def run(self) -> ScoreDraws:
        """Run the chains, in the way that suits the survey's size."""
        fit, n = self._fit, len(self._fit.problem)
        if self._n_free and n <= IMPORTANCE_SAMPLING_ROWS:
            return self._record(self._of_each_chain(self._with_parameters))
        if self._n_free and not is_ample(fit):
            params = posterior_draws(fit, Stream.PARAMETERS.of(fit.seed)).params
            return self._record(self._of_each_chain(partial(self._given, params, _DRAWS_PER_MODEL)))
        size = (_DRAWS_IF_HUGE if n > _HUGE else _DRAWS_OF_ONE_MODEL) // _CHAINS
        models = self._of_each_chain(partial(self._given, [fit.named] * _CHAINS, size))
        return self._record([_Model(fit.named, False, np.vstack([m.scores for m in models]))])

    def _of_each_chain(
        self, run: Callable[[int, np.random.Generator], list[_Model]]
    ) -> list[_Model]:
        """Return the models of ``run(number, rng)``, chain after chain."""
        seed = self._fit.seed
        by_chain = thread_map(
            lambda k: run(k, Stream.SCORES.of(seed, self._effort, k)), range(_CHAINS)
        )
        return [model for models in by_chain for model in models]

    def _given(
        self, all_params: list[dict[str, float]], size: int, number: int, rng: np.random.Generator
    ) -> list[_Model]:
        """Return ``size`` draws of the scores at each of one chain's share of some parameters."""
        chain = self._observation.new_chain(self._model.solver, 1.0, rng)
        models: list[_Model] = []
        for params in all_params[number::_CHAINS]:
            self._model.density(params, self._model.sd(params)).set_in(chain)
            chain.draw(1, self._effort * (_BURN_IN_NEARBY if models else _BURN_IN))
            models.append(_Model(params, False, chain.draw(size, self._effort * _THIN)))
        return models

    def _with_parameters(self, number: int, rng: np.random.Generator) -> list[_Model]:
        """Return one chain's draws of both. The first chain starts at the estimate, and any other
        at the prior's centre."""
        prior = Prior(self._fit, self._mapping)
        centre, scale = normal_approximation(self._fit, self._mapping, prior)
        start = prior.with_total_of(centre, prior.typical(centre)) if number else centre
        sd = self._model.sd(prior.values(start))
        scores = self._observation.new_chain(self._model.solver, sd, rng)
        chain = MetropolisChain(self._model, prior, scores, start, scale, self._n_free)
        scores.draw(1, _BURN_IN)

        models = []
        for k in range(-_MODELS_DISCARDED, _MODELS // _CHAINS):
            for _ in range(self._effort * _STEPS_PER_PARAMETER * (self._n_free + 1)):
                chain.step(rng, is_tuning=k < 0)
                scores.draw(1, _THIN)
            if k >= 0:
                draws = scores.draw(_DRAWS_PER_MODEL, self._effort * _THIN)
                models.append(_Model(chain.params, chain.is_smooth, draws))
        return models

    def _record(self, models: list[_Model]) -> ScoreDraws:
        """Return the models with their scores and variances put on the scale of the normal scores.

        That changes no prediction in data units, since each draw's transform moves with it.
        """
        problem, observation = self._fit.problem, self._observation
        is_variance = np.isin(problem.names, problem.covariance.variances)
        power = 2 * is_variance + np.isin(problem.names, problem.coefficient_names)
        all_params, all_scores = [], []
        for params, _, scores in models:
            factor = 1 / scores.std(axis=1).mean()
            scores = factor * scores
            if self._model.has_free_level:
                gaps = observation.knot_scores(scores) - observation.transform.knots.scores[:, 0]
                scores -= gaps.mean(axis=1, keepdims=True)
            all_params.append(np.array([params[name] for name in problem.names]) * factor**power)
            all_scores.append(scores.astype(np.float32))
        scores, is_smooth = np.array(all_scores), np.array([model.is_smooth for model in models])
        return ScoreDraws(np.array(all_params), is_smooth, scores, self._effective_size(scores))

    def _effective_size(self, scores: Array) -> float:
        """Return the least effective sample size of the lowest, middle and highest knots' scores,
        each measured from the rows' mean in the rows' standard deviations."""
        by_chain = scores.reshape(_CHAINS, -1, scores.shape[-1])
        knots = self._observation.knot_scores(by_chain)
        chosen = knots[..., [0, knots.shape[-1] // 2, -1]] - by_chain.mean(axis=2, keepdims=True)
        standardised = chosen / by_chain.std(axis=2, keepdims=True)
        return float(np.nanmin(tc.effective_sample_size(standardised)))
