"""Confidence intervals: Wald's, but by the likelihood ratio for a variance at 0 or a direction."""

import math
from contextlib import suppress

import numpy as np

from censspatial._covariance.factors.space import BEYOND_CHANCE
from censspatial._fitting.information.choice import score_sampler
from censspatial._fitting.information.curvature import measure
from censspatial._fitting.starting.ep_likelihood import EPLikelihood, SearchPoint
from censspatial._fitting.starting.start import all_rows
from censspatial._inference.profile import ProfileSearch
from censspatial._inference.wald import critical_value, wald_intervals
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.record import Fit
from censspatial._observation.choice import observation_of
from censspatial._parameters import Domain
from censspatial._seeds import Stream
from truncell._support import Array, serial_blas

# An interval says nothing if its ends have a greater ratio, or span more of a direction's period.
_WIDEST_RATIO, _WIDEST_ARC = 1e8, 2 / 3
_DIRECTIONS = 18  # tried round the circle, so 10 degrees apart
_STEPS = 10  # of the maximisation in each direction, which starts near its maximum


@serial_blas()
def confidence_intervals(fit: Fit, alpha: float) -> Array:
    """Return the ends (parameters, 2), or NaN for what is fixed or not determined by the data."""
    ends = wald_intervals(fit, alpha)
    for k, (name, parameter) in enumerate(fit.problem.parameters.items()):
        if name in fit.fixed:
            continue
        if parameter.domain is Domain.VARIANCE and _is_at_zero(fit, name):
            with suppress(ValueError):  # A refit may be refused, and the end is then unknown.
                ends[k] = 0.0, _upper_end_from_zero(fit, name, alpha)
        elif parameter.period and name not in fit.bounds and np.isfinite(ends[k]).all():
            normal_fit, _ = observation_of(fit.problem).without_outliers(fit)
            ends[k] = _direction_interval(normal_fit, name, parameter.period, ends[k], alpha)
        elif parameter.domain is not Domain.REAL and not ends[k, 1] < _WIDEST_RATIO * ends[k, 0]:
            ends[k] = np.nan
    return ends


def _is_at_zero(fit: Fit, name: str) -> bool:
    """Return whether a converged fit put a variance with no user's bounds on its lower boundary."""
    if name not in fit.at_bound or name in fit.bounds or fit.failure:
        return False
    return fit.named[name] < ParameterMap(fit.problem, fit.fixed).axis(name).typical


def _upper_end_from_zero(fit: Fit, name: str, alpha: float) -> float:
    """Return where the profile likelihood of a variance estimated at 0 has fallen by ``z**2 / 2``.

    Where refits are slow, it is taken to fall as a parabola in the variance: by
    ``slope * t + curvature * t**2 / 2``, where ``t`` is in working units as they are at 0.
    """
    if fit.problem.solver_plan.is_quick_to_refit:
        return ProfileSearch(fit, name, alpha, is_rough=True).end(1).value
    mapping = ParameterMap(fit.problem, fit.fixed_on_its_scale, fit.bounds)
    if fit.reml:
        mapping = mapping.for_reml()
    x, j = mapping.to_working(fit.named), mapping.free.index(name)
    sampler = score_sampler(fit.problem)(Stream.INFORMATION.of(fit.seed))
    measured = measure(sampler.iterate(mapping, x), sampler)
    information, others = measured.information, ~mapping.at_bound(x)
    cross = information[others, j]
    explained = cross @ np.linalg.lstsq(information[np.ix_(others, others)], cross)[0]
    slope = max(-measured.score[j], 0.0)
    curvature = max(information[j, j] - explained - slope, 0.0)
    z2 = critical_value(alpha) ** 2
    divisor = slope + math.sqrt(slope * slope + curvature * z2)
    return fit.named[name] + mapping.axis(name).slope(x[j]) * z2 / divisor if divisor else np.inf


def _direction_interval(fit: Fit, name: str, period: float, wald: Array, alpha: float) -> Array:
    """Return the ``wald`` interval of a direction, widened to every one that fits about as well.

    The likelihood has many narrow local maxima round the circle, and the highest is often not the
    true one. Anisotropy has two degrees of freedom, so a direction is kept if its profile of EP's
    log-likelihood is within ``-log(alpha)`` of the estimate's. NaN stands for almost all of them.
    """
    estimate, parameters = fit.named[name], fit.problem.parameters
    mapping = ParameterMap(fit.problem, fit.fixed_on_its_scale, fit.bounds)
    x = mapping.to_working(fit.named)
    likelihood = EPLikelihood(mapping, all_rows(mapping, x))
    best = likelihood.pinned({name: estimate}).maximise(likelihood.at(x), _STEPS)
    refinements = [n for n in parameters if parameters[n].is_refinement]
    unrefined = mapping.to_working({n: v for n, v in fit.named.items() if n not in refinements})

    def loss(turn: float) -> float:
        """Return the profile's fall at ``turn`` from the estimate, by the better of two starts."""
        turned = likelihood.pinned({name: estimate + turn})
        starts = (SearchPoint(-np.inf, start, best.sites) for start in (x, unrefined))
        return best.log_likelihood - max(turned.maximise(s, _STEPS).log_likelihood for s in starts)

    # The isotropic model is nested in every direction's, and its maximum is surer to be found.
    simpler = {n: parameters[n].special_values for n in refinements if n in mapping.varied}
    isotropy = {n: values[0] for n, values in simpler.items() if values}
    isotropic = likelihood.pinned(isotropy).maximise(likelihood.at(mapping.to_working({})))
    gain = best.log_likelihood - isotropic.log_likelihood if isotropy else math.inf
    if min(loss(period / 2), gain) > BEYOND_CHANCE:
        return wald
    if fit.problem.covariance.anisotropy_warning(fit.problem.inputs, fit.named):
        return np.full(2, np.nan)  # The other maxima are too narrow to be found on a grid.
    step = period / _DIRECTIONS
    turns = step * np.arange(-_DIRECTIONS // 2, _DIRECTIONS // 2)
    kept = [estimate + turn for turn in turns if not turn or loss(turn) <= -math.log(alpha)]
    margin = step / 2 if len(kept) > 1 else 0.0
    low, high = min(wald[0], min(kept) - margin), max(wald[1], max(kept) + margin)
    return np.array([low, high] if high - low < _WIDEST_ARC * period else [np.nan, np.nan])
