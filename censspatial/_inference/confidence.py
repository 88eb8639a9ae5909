"""Confidence intervals: Wald's where it can be trusted, and something better where it cannot."""

import math
from contextlib import suppress

import numpy as np

from censspatial._covariance.factors.space import BEYOND_CHANCE
from censspatial._fitting.information.choice import score_sampler
from censspatial._fitting.information.curvature import measure
from censspatial._fitting.starting.ep_likelihood import EPLikelihood, SearchPoint
from censspatial._fitting.starting.start import all_rows
from censspatial._inference.profile import upper_end
from censspatial._inference.wald import critical_value, wald_intervals
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.record import Fit
from censspatial._observation.choice import observation_of
from censspatial._parameters import Domain
from censspatial._seeds import Stream
from truncell._support import Array, serial_blas

_WIDEST_RATIO = 1e8  # of a positive parameter's ends: a wider interval says nothing
_WIDEST_TURN = 2 / 3  # of a direction's period
_STEPS = 10  # of the climb in each direction
_DIRECTIONS = 18  # tried round the circle


@serial_blas()
def confidence_intervals(fit: Fit, alpha: float) -> Array:
    """Shape (parameters, 2). NaN for a parameter that is fixed, or that the data do not
    determine."""
    ends = wald_intervals(fit, alpha)
    for k, (name, parameter) in enumerate(fit.problem.parameters.items()):
        if name in fit.fixed:
            continue
        if parameter.domain is Domain.VARIANCE and _has_vanished(fit, name):
            with suppress(ValueError):  # A refit may be refused, and the end is then unknown.
                ends[k] = 0.0, _above_boundary(fit, name, alpha)
        elif parameter.period and name not in fit.bounds and np.isfinite(ends[k]).all():
            normal_fit, _ = observation_of(fit.problem).without_outliers(fit)
            ends[k] = _direction(normal_fit, name, parameter.period, ends[k], alpha)
        elif parameter.domain is not Domain.REAL and not ends[k, 1] < _WIDEST_RATIO * ends[k, 0]:
            ends[k] = np.nan
    return ends


def _has_vanished(fit: Fit, name: str) -> bool:
    if name not in fit.at_bound or name in fit.bounds or fit.failure:
        return False
    return fit.named[name] < ParameterMap(fit.problem, fit.fixed).axis(name).typical


def _above_boundary(fit: Fit, name: str, alpha: float) -> float:
    """Where the profile likelihood of a variance estimated at 0 has fallen by ``z**2 / 2``.

    On large data, where a refit is slow, the profile is taken to be a parabola.
    """
    if fit.problem.solver_plan.is_quick_to_refit:
        return upper_end(fit, name, alpha)
    mapping = ParameterMap(fit.problem, fit.fixed_on_its_scale, fit.bounds)
    if fit.reml:
        mapping = mapping.without_trend()
    sampler = score_sampler(fit.problem)(Stream.INFORMATION.of(fit.seed))
    here = sampler.iterate(mapping, mapping.working(fit.named))
    curvature = measure(here, sampler)
    j = mapping.free.index(name)
    others = ~mapping.at_bound(here.x)
    information = curvature.information
    shared = information[others, j]
    own = (
        information[j, j] - shared @ np.linalg.lstsq(information[np.ix_(others, others)], shared)[0]
    )
    # At t times the working axis's slope, on the variance's own scale, the fall is g t + c t^2 / 2.
    g = max(-curvature.score[j], 0.0)
    c = max(own - g, 0.0)
    z2 = critical_value(alpha) ** 2
    reach = g + math.sqrt(g * g + c * z2)
    return fit.named[name] + mapping.axis(name).slope(here.x[j]) * z2 / reach if reach else np.inf


def _direction(fit: Fit, name: str, period: float, wald: Array, alpha: float) -> Array:
    """Wald's interval, stretched to every direction that fits about as well.

    The likelihood has many narrow peaks round the circle, and the highest is often not the true
    one. Anisotropy has two degrees of freedom, so the allowance is that of a chi-squared with two.
    """
    estimate = fit.named[name]
    step = period / _DIRECTIONS
    turns = step * np.arange(-_DIRECTIONS // 2, _DIRECTIONS // 2)
    mapping = ParameterMap(fit.problem, fit.fixed_on_its_scale, fit.bounds)
    x = mapping.working(fit.named)
    approximation = EPLikelihood(mapping, all_rows(mapping, x))
    top = approximation.pinned({name: estimate}).maximise(approximation.at(x), _STEPS)
    # Each is climbed from the estimates, and afresh for the parameters that refine the model.
    refining = {n for n, each in fit.problem.parameters.items() if each.is_refinement}
    plain = mapping.working({n: value for n, value in fit.named.items() if n not in refining})

    def fall(turn: float) -> float:
        turned = approximation.pinned({name: estimate + turn})
        peaks = (
            turned.maximise(SearchPoint(-np.inf, start, top.sites), _STEPS) for start in (x, plain)
        )
        return top.log_likelihood - max(peak.log_likelihood for peak in peaks)

    # The model without a direction is part of every other direction's, and is surer to be found.
    declared = fit.problem.parameters
    free = refining & set(mapping.varied)
    isotropic = {n: declared[n].special_values[0] for n in free if declared[n].special_values}
    round_peak = approximation.pinned(isotropic).maximise(approximation.at(mapping.working({})))
    gain = top.log_likelihood - round_peak.log_likelihood if isotropic else math.inf
    if min(fall(period / 2), gain) > BEYOND_CHANCE:
        return wald
    if fit.problem.covariance.doubt(fit.problem.inputs, fit.named):
        return np.full(2, np.nan)  # Its rivals are too narrow to be found by turning in steps.
    near = estimate + np.array(
        [turn for turn in turns if not turn or fall(turn) <= -math.log(alpha)]
    )
    margin = step / 2 if len(near) > 1 else 0.0
    low, high = min(wald[0], near.min() - margin), max(wald[1], near.max() + margin)
    return np.array([low, high] if high - low < _WIDEST_TURN * period else [np.nan, np.nan])
