"""The end of a fit: the estimate, its errors, and whether it converged."""

from typing import NamedTuple

import numpy as np

from censspatial._fitting.accuracy import Accuracy
from censspatial._fitting.checkpoint import Run
from censspatial._fitting.fitter import Fitter, OwnState
from censspatial._fitting.information import Curvature, Errors, measure
from censspatial._fitting.steps import bounded_step
from censspatial._model.parameters.degeneracy import why_unbounded
from censspatial._seeds import Stream
from censspatial._solvers.chains import reflecting_chains
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array

# Noise alone makes a step seem to gain half of ``noise`` on average, and seldom three times that.
_APPARENT_GAIN = 1.5


class Verdict(NamedTuple):
    x: Array
    errors: Errors
    failure: str | None


def conclude(fitter: Fitter[OwnState], run: Run[OwnState], known: Curvature | None) -> Verdict:
    """``known`` is the curvature with which the run settled, if it measured one."""
    here, mapping = run.state.here, run.state.here.mapping
    x = fitter.estimate(np.array(run.trace))
    chains = reflecting_chains(Stream.INFORMATION.of(run.seed))
    curvature = known or measure(here.at(x), chains, Accuracy.of(here.problem))
    errors = curvature.errors(x)
    shortfall = 0.0
    if not known:
        to_peak = bounded_step(curvature.here, curvature.score, curvature.metric, np.inf)
        gain = float(to_peak @ (curvature.score - curvature.metric @ to_peak / 2))
        shortfall = gain - _APPARENT_GAIN * curvature.noise
        errors = errors._replace(mc_se=np.hypot(errors.mc_se, mapping.jacobian(x) @ to_peak))

    no_errors = errors._replace(cov=errors.cov * np.nan, bse_mc_se=errors.bse_mc_se * np.nan)
    if cause := why_unbounded(mapping, mapping.problem.at(mapping.values(x)), x):
        return Verdict(
            x, no_errors, f"The fit did not converge. The likelihood has no maximum: {cause}"
        )
    failure = _failure(fitter, curvature, run.state.done, shortfall)
    if curvature.is_drowned(x):
        # Leaving that direction out would make every other error too small.
        drowned = (
            f"The fit did not converge: with {curvature.n_draws:,} draws, Monte Carlo error still "
            "hides the likelihood's curvature, so there are no standard errors. The data say "
            "little about some parameter; fix its value, or use profile or bootstrap."
        )
        return Verdict(x, no_errors, failure or drowned)
    return Verdict(x, errors, failure)


def _failure(
    fitter: Fitter[OwnState], curvature: Curvature, iterations: int, shortfall: float
) -> str | None:
    noun = "iteration" if iterations == 1 else "iterations"
    opening = f"The fit did not converge in {iterations} {noun}"
    if shortfall > fitter.largest_shortfall:
        advice = _advice(curvature)
        return f"{opening}: its log-likelihood is about {shortfall:.2g} below the maximum. {advice}"
    if iterations < fitter.least_iterations:
        return f"{opening}: it takes {fitter.least_iterations} to tell. Raise max_iter."
    if curvature.noise > 1:
        return (
            f"{opening}: Monte Carlo error is as large as the standard errors, even with "
            f"{curvature.n_draws:,} draws. The data say little about some parameter; fix its value."
        )
    return None


def _advice(curvature: Curvature) -> str:
    here = curvature.here
    ahead = here.x + curvature.newton_step.clip(-1, 1)
    try:
        here.at(np.clip(ahead, here.mapping.lower, here.mapping.upper))
    except SingularCovarianceError as error:
        return f"Its way is blocked. {error}"
    return "Raise max_iter or n_samples."
