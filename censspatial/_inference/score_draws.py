"""Draws of the rows' scores under ``ranks``, and of the covariance's parameters with them.

The scores are ``z ~ N(X beta, S)``, kept to the order of the results (Hoff 2007, Annals of Applied
Statistics 1, 265). Ranks say nothing of their level or their scale. So the total variance is held,
and ``beta`` has a wide normal prior and is integrated out.

On a small survey, Metropolis steps in the covariance's parameters alternate with sweeps of the
scores. On a larger one the parameters come from the normal approximation, or stay at their
estimates if the data are ample.
"""

import math
import warnings
from dataclasses import replace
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
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.record import FEWEST_EFFECTIVE_DRAWS, UNMIXED_SCORES, Fit, ScoreDraws
from censspatial._model.targeting import TARGETED
from censspatial._observation.choice import observation_of
from censspatial._observation.ranks import RankObservation
from censspatial._parameters import Values
from censspatial._seeds import Stream
from censspatial._solvers.interface import SingularCovarianceError, Solver
from truncell._support import Array, OrderedChain, serial_blas, thread_map

_CHAINS = 2  # from different starts, so that their disagreement shows
_MODELS, _DRAWS_PER_MODEL = 32, 32  # Each model costs a factorisation, and each draw far less.
_DRAWS_OF_ONE_MODEL, _DRAWS_IF_HUGE, _HUGE = 512, 128, 20_000  # rows; the draws are all stored
_THIN = 3  # sweeps between draws, and between Metropolis steps
_BURN_IN, _BURN_IN_NEARBY = 300, 60  # sweeps: from the start, and after the parameters change
_STEPS_PER_PARAMETER = 4  # between models; a random walk forgets its place in about so many
_MODELS_DISCARDED = 3  # at the start of each Metropolis chain
_ACCEPTANCE = 0.35  # The burn-in tunes the steps to this, the best rate in a few dimensions.
_SMOOTHNESS_STEPS = 0.3  # This share of the steps tries the other correlation.
_LONGER = 4  # Chains that have not mixed are run again, so many times as long.
# The priors' standard deviations, in those of a score about its trend: of each of the trend's
# orthonormal directions, and of the level of targeted samples.
_TREND_SD, _TARGETED_SD = 3.0, 2.0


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
    sampler = _ScoreSampler(fit, observation)
    draws = sampler.run(effort=1)
    if draws.effective_size < FEWEST_EFFECTIVE_DRAWS:
        draws = sampler.run(effort=_LONGER)
    if draws.effective_size < FEWEST_EFFECTIVE_DRAWS:
        warnings.warn(UNMIXED_SCORES, tc.MixingWarning, stacklevel=3)
    return replace(fit, score_draws=draws)


class _ScoreDensity:
    """The scores' density ``N(offset, S + B B')`` at some parameters, before their order is known.

    ``B`` (n, k) is the ``trend``, whose coefficients are standard normal.
    """

    def __init__(self, solver: Solver, params: Values, trend: Array, offset: Array):
        self._factorisation = solver.factorise(params)
        self._trend, self._offset = trend, offset
        white = self._factorisation.whiten(trend)
        root = np.linalg.cholesky(white.T @ white + np.eye(trend.shape[1]))
        self._explained = np.linalg.solve(root, white.T)
        self._log_det = self._factorisation.log_det + 2 * np.log(root.diagonal()).sum()

    def form(self, z: Array) -> float:
        """Return ``z' (S + B B')^-1 z``, by Woodbury's identity."""
        white = self._factorisation.whiten(z)
        explained = self._explained @ white
        return float(white @ white - explained @ explained)

    def log_density(self, z: Array) -> float:
        """Return the log-density of the scores ``z``, up to a constant."""
        return -(self._log_det + self.form(z - self._offset)) / 2

    def guide(self, chain: OrderedChain) -> None:
        """Make this the density from which the chain draws."""
        root, effects = self._factorisation.whitener(len(self._offset))
        size = self._trend.shape[1]
        free = np.block(
            [[effects, -(root @ self._trend)], [np.zeros((size, effects.shape[1])), np.eye(size)]]
        )
        chain.set_density(root, -(root @ self._offset), free)


class _ScoreSampler:
    """The sampler of one fit's scores and parameters."""

    def __init__(self, fit: Fit, observation: RankObservation):
        problem = fit.problem
        self._fit, self._observation = fit, observation
        self._mapping = ParameterMap(problem, fit.fixed, fit.bounds)
        self._offset = problem.exog @ [
            fit.fixed.get(name, 0.0) for name in problem.coefficient_names
        ]
        self._trend = _trend_prior(fit)
        constant = np.ones(len(problem))
        fitted = self._trend @ np.linalg.lstsq(self._trend, constant)[0]
        self._has_level = np.allclose(fitted, constant)
        self._solvers = [problem.solver(fit.named)]

        varied, variances = self._mapping.varied, problem.covariance.variances
        self._n_uncertain = len(varied) - any(name in variances for name in varied)
        self._is_metropolis = self._n_uncertain > 0 and len(problem) <= IMPORTANCE_SAMPLING_ROWS
        smoothed = problem.covariance.smoothed(varied)
        if self._is_metropolis and smoothed != problem.covariance:
            self._solvers.append(replace(problem, covariance=smoothed).solver(fit.named))

    def _density(self, params: Values, is_smooth: bool, sd: float) -> _ScoreDensity:
        """Return the scores' density, with the trend's prior in units of ``sd``."""
        return _ScoreDensity(self._solvers[is_smooth], params, sd * self._trend, self._offset)

    def _sd(self, params: Values) -> float:
        """Return the standard deviation of a typical row about the trend."""
        covariance = self._fit.problem.covariance
        noise = np.mean([params[name] for name in covariance.noise.names])
        return math.sqrt(covariance.field_variance(params) + noise)

    def run(self, effort: int) -> ScoreDraws:
        """Run the chains, with ``effort`` times the usual number of sweeps and steps."""
        fit = self._fit
        generators = [Stream.SCORES.of(fit.seed, effort, k) for k in range(_CHAINS)]
        if self._is_metropolis:
            by_chain = thread_map(
                lambda k: self._metropolis(k, effort, generators[k]), range(_CHAINS)
            )
            return self._record([model for models in by_chain for model in models])
        is_single = not self._n_uncertain or is_ample(fit)
        if is_single:
            params = [fit.named] * _CHAINS
            size = (_DRAWS_IF_HUGE if len(fit.problem) > _HUGE else _DRAWS_OF_ONE_MODEL) // _CHAINS
        else:
            params, size = (
                posterior_draws(fit, Stream.PARAMETERS.of(fit.seed)).params,
                _DRAWS_PER_MODEL,
            )
        by_chain = thread_map(
            lambda k: self._given_parameters(params[k::_CHAINS], size, effort, generators[k]),
            range(_CHAINS),
        )
        models = [model for models in by_chain for model in models]
        if is_single:
            models = [_Model(fit.named, False, np.vstack([model.scores for model in models]))]
        return self._record(models)

    def _given_parameters(
        self, all_params: list[dict[str, float]], size: int, effort: int, rng: np.random.Generator
    ) -> list[_Model]:
        """Return ``size`` draws of the scores at each of some parameters in turn, from one
        chain."""
        chain, models = self._observation.new_chain(self._solvers[0], 1.0, rng), []
        for params in all_params:
            self._density(params, False, self._sd(params)).guide(chain)
            chain.draw(1, effort * (_BURN_IN_NEARBY if models else _BURN_IN))
            models.append(_Model(params, False, chain.draw(size, effort * _THIN)))
        return models

    def _metropolis(self, number: int, effort: int, rng: np.random.Generator) -> list[_Model]:
        """Return one chain's models. The first starts at the estimate, and the others at the
        prior's centre.

        A step in the parameters also multiplies the scores by ``c``, so that their quadratic form
        is unchanged. Its Jacobian is ``c**n``. Without that, the two would hold each other still.
        """
        prior = Prior(self._fit, self._mapping)
        centre, scale = normal_approximation(self._fit, self._mapping, prior)
        u = prior.with_total_of(centre, prior.typical(centre)) if number else centre
        sd, is_smooth = self._sd(prior.values(u)), False
        density, log_prior = self._density(prior.values(u), is_smooth, sd), prior.log_density(u)
        chain = self._observation.new_chain(self._solvers[0], sd, rng)
        density.guide(chain)
        chain.draw(1, _BURN_IN)

        root, step_size = np.linalg.cholesky(scale), 2 / math.sqrt(self._n_uncertain)
        n_steps, models = effort * _STEPS_PER_PARAMETER * (self._n_uncertain + 1), []
        for k in range(-_MODELS_DISCARDED, _MODELS // _CHAINS):
            for _ in range(n_steps):
                is_switch = len(self._solvers) > 1 and rng.random() < _SMOOTHNESS_STEPS
                step = step_size * root @ rng.standard_normal(len(u))
                new_u = u if is_switch else prior.with_total_of(u, u + step)
                new_log_prior, chance = prior.log_density(new_u), 0.0
                if new_log_prior > -np.inf:
                    try:
                        new = self._density(prior.values(new_u), is_smooth != is_switch, sd)
                    except SingularCovarianceError:  # Such parameters have no density.
                        continue
                    z = chain.position
                    c = math.sqrt(density.form(z) / new.form(z))
                    gain = new.log_density(c * z) + len(z) * math.log(c) - density.log_density(z)
                    chance = math.exp(min(gain + new_log_prior - log_prior, 0.0))
                if rng.random() < chance:
                    u, log_prior, is_smooth = new_u, new_log_prior, is_smooth != is_switch
                    density, chain.position = new, c * z
                    density.guide(chain)
                if k < 0 and not is_switch:
                    step_size *= math.exp((chance - _ACCEPTANCE) / 3)
                chain.draw(1, _THIN)
            if k >= 0:
                scores = chain.draw(_DRAWS_PER_MODEL, effort * _THIN)
                models.append(_Model(prior.values(u), is_smooth, scores))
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
            if self._has_level:
                knots = observation.knot_scores(scores) - observation.transform.knots.scores[:, 0]
                scores -= knots.mean(axis=1, keepdims=True)
            all_params.append(np.array([params[name] for name in problem.names]) * factor**power)
            all_scores.append(scores.astype(np.float32))
        scores, is_smooth = np.array(all_scores), np.array([model.is_smooth for model in models])
        return ScoreDraws(np.array(all_params), is_smooth, scores, self._effective_size(scores))

    def _effective_size(self, scores: Array) -> float:
        """Return the least effective sample size of the lowest, middle and highest knots' scores,
        each measured from the rows' mean in the rows' standard deviations."""
        by_chain = scores.reshape(_CHAINS, -1, scores.shape[-1])
        knots = self._observation.knot_scores(by_chain)
        knots = knots[..., [0, knots.shape[-1] // 2, -1]] - by_chain.mean(axis=2, keepdims=True)
        return float(
            np.nanmin(tc.effective_sample_size(knots / by_chain.std(axis=2, keepdims=True)))
        )


def _trend_prior(fit: Fit) -> Array:
    """Return ``B`` (n, k), where the free part of the trend is ``B`` times standard normals."""
    names, exog = fit.problem.coefficient_names, fit.problem.exog
    targeted = [k for k in fit.free_columns if names[k] == TARGETED]
    others = exog[:, [k for k in fit.free_columns if k not in targeted]]
    basis = np.linalg.qr(others)[0] * math.sqrt(len(exog))
    return np.hstack([_TREND_SD * basis, _TARGETED_SD * exog[:, targeted]])
