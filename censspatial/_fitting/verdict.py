"""The end of a fit: the estimate, its errors, and whether it converged."""

from typing import NamedTuple

import numpy as np

from censspatial._fitting.checkpoint import FitInProgress
from censspatial._fitting.information.choice import score_sampler
from censspatial._fitting.information.curvature import Curvature, Errors, measure
from censspatial._fitting.methods.fitter import AnyState, Fitter
from censspatial._fitting.steps import bounded_step
from censspatial._model.parameters.unbounded_likelihood import why_unbounded
from censspatial._observation.choice import observation_of
from censspatial._seeds import Stream
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array

# Noise alone makes a step seem to gain half of ``noise`` on average, and seldom three times that.
_APPARENT_GAIN = 1.5
_STILL_RISING = 0.25  # for each unit of log tau2; a likelihood with no maximum gains 1/2 or more


class Verdict(NamedTuple):
    """The estimate in working coordinates, its errors, and why it is no maximum, if it is not."""

    x: Array
    errors: Errors
    failure: str | None


def conclude(
    fitter: Fitter[AnyState], run: FitInProgress[AnyState], final: Curvature | None
) -> Verdict:
    """Judge a finished run. ``final`` is the curvature with which it converged, if it has one."""
    current, mapping = run.state.current, run.state.current.mapping
    x = fitter.estimate(np.array(run.trace))
    curvature, shortfall = final, 0.0
    if curvature is None:
        sampler = score_sampler(mapping.problem)(Stream.INFORMATION.of(run.seed))
        curvature = measure(current.at(x), sampler)
    errors = curvature.errors(x)
    if final is None:
        to_maximum = bounded_step(curvature.current, curvature.score, curvature.metric, np.inf)
        gain = float(to_maximum @ (curvature.score - curvature.metric @ to_maximum / 2))
        shortfall = gain - _APPARENT_GAIN * curvature.noise
        errors = errors._replace(mc_se=np.hypot(errors.mc_se, mapping.jacobian(x) @ to_maximum))

    no_errors = errors._replace(cov=errors.cov * np.nan, bse_mc_se=errors.bse_mc_se * np.nan)
    if cause := _why_no_maximum(curvature, x):
        failure = f"The fit did not converge. The likelihood has no maximum: {cause}"
        return Verdict(x, no_errors, failure)
    unfinished = _why_unfinished(fitter, curvature, run.state.n_iterations, shortfall)
    if not curvature.is_dominated_by_noise(x):
        return Verdict(x, errors, unfinished)
    # Leaving that direction out would make every other error too small.
    failure = (
        f"The fit did not converge: with {curvature.n_draws:,} draws, Monte Carlo error still "
        "hides the likelihood's curvature, so there are no standard errors. The data say "
        "little about some parameter; fix its value, or use profile or bootstrap."
    )
    return Verdict(x, no_errors, unfinished or failure)


def _why_no_maximum(curvature: Curvature, x: Array) -> str | None:
    """Return the cause, if the likelihood rises without end from the estimate ``x``."""
    mapping = curvature.current.mapping
    if cause := why_unbounded(mapping, mapping.problem.at(mapping.values(x)), x):
        return cause
    unbounded_noise = set(mapping.problem.covariance.noise.names) - set(mapping.bounds)
    is_at_floor = np.isin(mapping.free, list(unbounded_noise)) & (x <= mapping.lower)
    if (is_at_floor & (curvature.score < -_STILL_RISING)).any():
        return observation_of(mapping.problem).why_noise_vanishes()
    return None


def _why_unfinished(
    fitter: Fitter[AnyState], curvature: Curvature, n_iterations: int, shortfall: float
) -> str | None:
    """Return the message for a run that ended short of the maximum, or too soon to tell."""
    noun = "iteration" if n_iterations == 1 else "iterations"
    opening = f"The fit did not converge in {n_iterations} {noun}"
    if shortfall > fitter.largest_shortfall:
        advice = _advice(curvature)
        return f"{opening}: its log-likelihood is about {shortfall:.2g} below the maximum. {advice}"
    if n_iterations < fitter.least_iterations:
        return f"{opening}: it takes {fitter.least_iterations} to tell. Raise max_iter."
    if curvature.noise > 1:
        return (
            f"{opening}: Monte Carlo error is as large as the standard errors, even with "
            f"{curvature.n_draws:,} draws. The data say little about some parameter; fix its value."
        )
    return None


def _advice(curvature: Curvature) -> str:
    """Return what to do about a shortfall: run longer, unless the next step would be singular."""
    current = curvature.current
    x = current.x + curvature.newton_step.clip(-1, 1)
    try:
        current.at(np.clip(x, current.mapping.lower, current.mapping.upper))
    except SingularCovarianceError as error:  # The error becomes the advice.
        return f"Its way is blocked. {error}"
    return "Raise max_iter or n_samples."
