"""Choosing the predictive distribution that a value of ``parameter_uncertainty`` asks for."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from censspatial._inference.posterior_draws import is_ample, posterior_draws
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._observation.choice import observation_of
from censspatial._parameters import Values
from censspatial._prediction.kriging.censored_draws import FEWEST_DRAWS, sample_posterior
from censspatial._prediction.kriging.gaussian_model import GaussianModel
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._prediction.predictive.interface import PredictiveDistribution
from censspatial._prediction.predictive.model_mixture import ModelDraw, ModelMixture
from censspatial._prediction.predictive.over_scores import over_scores
from censspatial._prediction.predictive.single_model import SingleModel
from censspatial._seeds import Stream, as_seed
from censspatial._solvers.chains import CHAINS
from censspatial._solvers.interface import Solver
from censspatial._transforms.aligned import aligned
from truncell._support import Array

Uncertainty = bool | Literal["all"]

_SMALL_SURVEY = 100  # With fewer measured values, intervals at the estimates cover under 94%.
# Each model of a mixture krigs every site again, but their scatter must give an error.
_FEWEST_MODELS, _DEFAULT_MODELS = 8, 32


def checked_uncertainty(value: object) -> Uncertainty:
    """Return the user's ``parameter_uncertainty`` as False, True or "all"."""
    if not isinstance(value, str):
        return bool(value)
    if value != "all":
        raise ValueError(f"parameter_uncertainty must be False, True or 'all', not {value!r}.")
    return "all"


def _has_uncertain_covariance(fit: Fit) -> bool:
    """Return whether any parameter of the covariance or the transform was estimated."""
    return bool(set(fit.problem.names[len(fit.problem.coefficients) :]) - set(fit.fixed))


def is_small_survey(fit: Fit) -> bool:
    """Return whether so few values were measured that intervals at the estimates are too narrow."""
    is_at_estimates = fit.score_draws is None and _has_uncertain_covariance(fit)
    return is_at_estimates and fit.problem.n_measured < _SMALL_SURVEY


def at_parameters(
    problem: Problem,
    params: Values,
    uncertain: list[int],
    n_draws: int | None,
    rng: np.random.Generator,
    *,
    n_models: int | None = None,
    may_oversample: bool = True,
) -> PredictiveDistribution:
    """Return the predictive distribution at fixed parameters, from ``n_draws`` of censored values.

    It is one Gaussian model, or one for each of ``n_models`` draws of the rows' weights if they are
    unknown. By default there is then a model for every `CHAINS` draws.
    """
    by_default = max(-(-n_draws // CHAINS), _FEWEST_MODELS) if n_draws else _DEFAULT_MODELS
    draws = observation_of(problem).draw_weights(params, uncertain, n_models or by_default, rng)
    if (size := len(draws)) == 1:
        model = GaussianModel(problem, params, uncertain)
        return SingleModel(sample_posterior(model, n_draws, rng, may_oversample))
    builders = (partial(_posterior_given_weights, problem, params, uncertain, w) for w in draws)
    models = [ModelDraw(params, problem.transform, build) for build in builders]
    return ModelMixture(problem, models, np.full(size, 1 / size), as_seed(rng), size)


def _posterior_given_weights(
    problem: Problem,
    params: Values,
    uncertain: list[int],
    weights: Array | None,
    rng: np.random.Generator,
    solver: Solver | None = None,
) -> CensoredPosterior:
    """Return the posterior where the rows have these ``weights``, as a `ModelDraw` builds it."""
    model = GaussianModel(problem, params, uncertain, weights, solver)
    return sample_posterior(model, FEWEST_DRAWS, rng, may_oversample=False)


def over_parameters(fit: Fit, seed: int) -> ModelMixture:
    """Return the predictive distribution over posterior draws of every free parameter.

    Each is put on the fit's scale by the linear map that aligns the two at the median result.
    """
    problem = fit.problem
    draws, probabilities = posterior_draws(fit, Stream.PARAMETERS.of(seed))
    build = partial(_posterior_at_draw, problem, fit.free_columns, problem.solver(fit.named))
    fitted = problem.transform
    median = float(fitted.backward(np.median(problem.rough_values)))
    models = [
        ModelDraw(params, aligned(fitted.at(params), fitted, median), partial(build, params))
        for params in draws
    ]
    return ModelMixture(problem, models, probabilities, seed, _DEFAULT_MODELS)


def _posterior_at_draw(
    problem: Problem, uncertain: list[int], solver: Solver, params: Values, rng: np.random.Generator
) -> CensoredPosterior:
    """Return the posterior at ``params``, on their scale, with one draw of any unknown weights."""
    problem = problem.at(params)
    [weights] = observation_of(problem).draw_weights(params, uncertain, 1, rng)
    return _posterior_given_weights(problem, params, uncertain, weights, rng, solver)


class PredictiveCache:
    """A fit's predictive distributions, made when asked for. The last of each kind is kept."""

    def __init__(self, fit: Fit):
        self._fit = fit
        self._last: dict[Uncertainty, tuple[object, PredictiveDistribution]] = {}

    def _cached(
        self, kind: Uncertainty, key: object, make: Callable[[], PredictiveDistribution]
    ) -> PredictiveDistribution:
        """Return the last distribution of this ``kind`` if it had this ``key``, or ``make`` one."""
        last_key, predictive = self._last.get(kind, (None, None))
        if predictive is None or last_key != key:
            predictive = make()
            self._last[kind] = key, predictive
        return predictive

    def at_estimates(
        self, has_uncertain_trend: bool, n_draws: int | None, seed: int
    ) -> PredictiveDistribution:
        """Return the distribution with the covariance and the transform at their estimates."""
        fit, rng = self._fit, Stream.POSTERIOR.of(seed)
        columns = fit.free_columns if has_uncertain_trend else []
        make = partial(at_parameters, fit.problem, fit.named, columns, n_draws, rng)
        return self._cached(has_uncertain_trend, (n_draws, seed), make)

    def posterior(
        self, has_uncertain_trend: bool, n_draws: int | None, seed: int
    ) -> CensoredPosterior:
        """Return one posterior at the estimates, with any unknown weights at their means."""
        fit = self._fit
        columns = fit.free_columns if has_uncertain_trend else []
        weights = observation_of(fit.problem).approximate_weights(fit.named, columns)
        if weights is None:
            return self.at_estimates(has_uncertain_trend, n_draws, seed).posteriors[0]
        model = GaussianModel(fit.problem, fit.named, columns, weights)
        return sample_posterior(model, n_draws, Stream.POSTERIOR.of(seed))

    def for_areas(self, uncertainty: Uncertainty, seed: int) -> PredictiveDistribution | None:
        """Return the distribution for the bounds of an areal mean, or None if the estimates serve.

        The variances' uncertainty matters on any amount of data: it shrinks no faster than the
        mean's own.
        """
        if uncertainty and (draws := self._fit.score_draws):
            return self._cached("all", None, partial(over_scores, self._fit, draws))
        if not uncertainty or not _has_uncertain_covariance(self._fit):
            return None
        return self._cached("all", seed, partial(over_parameters, self._fit, seed))

    def for_sites(
        self, uncertainty: Uncertainty, n_draws: int | None, seed: int
    ) -> PredictiveDistribution:
        """Return the distribution for single sites. On ample data "all" is taken as True; and
        under ranks, True as "all"."""
        is_mixed = uncertainty == "all" and not is_ample(self._fit)
        is_mixed |= self._fit.score_draws is not None
        mixture = self.for_areas(uncertainty, seed) if is_mixed else None
        return mixture or self.at_estimates(bool(uncertainty), n_draws, seed)
