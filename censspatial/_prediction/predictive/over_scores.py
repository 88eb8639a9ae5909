"""The predictive distribution under ``ranks``: over draws of the scores, each with its
transform."""

from dataclasses import replace
from functools import partial

import numpy as np

from censspatial._model.problem import Problem
from censspatial._model.record import Fit, ScoreDraws
from censspatial._observation.choice import observation_of
from censspatial._observation.ranks import RankObservation
from censspatial._parameters import Values
from censspatial._prediction.kriging.censored_draws import posterior_from_draws
from censspatial._prediction.kriging.gaussian_model import GaussianModel
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._prediction.predictive.interface import PredictiveDistribution
from censspatial._prediction.predictive.model_mixture import ModelDraw, ModelMixture
from censspatial._prediction.predictive.single_model import SingleModel
from censspatial._solvers.interface import Solver
from truncell._support import Array


def over_scores(fit: Fit, draws: ScoreDraws) -> PredictiveDistribution:
    """Return the mixture of Gaussian models in which every row is censored, and has these draws."""
    problem, observation = fit.problem, observation_of(fit.problem)
    assert isinstance(observation, RankObservation)
    transforms = observation.transform.sampled(observation.knot_scores(draws.scores))
    unbounded = np.full(len(problem), np.inf)
    rough = replace(problem, lower=-unbounded, upper=unbounded)
    smooth = replace(rough, covariance=problem.covariance.smoothed(problem.names))

    models = []
    for k, transform in enumerate(transforms):
        params = dict(zip(problem.names, draws.params[k].tolist(), strict=True))
        variant = smooth if draws.is_smooth[k] else rough
        given = replace(variant, transform=transform), variant.solver(fit.named), params
        build = partial(_posterior, *given, fit.free_columns, draws.scores[k])
        models.append(ModelDraw(params, transform, build))
    if len(models) == 1:
        return SingleModel(models[0].build(np.random.default_rng(fit.seed)))
    return ModelMixture(
        problem, models, np.full(len(models), 1 / len(models)), fit.seed, len(models)
    )


def _posterior(
    problem: Problem,
    solver: Solver,
    params: Values,
    uncertain: list[int],
    scores: Array,
    _rng: object,
) -> CensoredPosterior:
    """Return the posterior whose draws are these ``scores`` (m, n), as a `ModelDraw` builds it."""
    model = GaussianModel(problem, params, uncertain, None, solver)
    return posterior_from_draws(model, scores - model.trend)
