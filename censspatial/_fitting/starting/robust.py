"""Starting values where the rows' weights are unknown, and outliers would mislead the search.

The search for normal noise proposes starts. From each, a quasi-Newton method finds the nearest
maximum of the model's own EP likelihood.
"""

from contextlib import suppress

import numpy as np

from censspatial._covariance.noise_distributions import DF, NEARLY_NORMAL
from censspatial._fitting.checkpoint import FitInProgress
from censspatial._fitting.information.corrected_ep import SecantSampler
from censspatial._fitting.loop import iterate
from censspatial._fitting.methods.fitter import Options
from censspatial._fitting.methods.newton import Newton, NewtonState
from censspatial._fitting.starting import start
from censspatial._likelihood.ep_gradient import EPIterate
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._observation.base import DISCOUNTED
from censspatial._observation.student_t import with_normal_noise
from censspatial._parameters import Values
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array

_EP_TOLERANCE = 3e-3  # The score is then right to about a hundredth of a standard error.
_TIE = 1e-3  # Log-likelihoods this close are the same, to EP's own accuracy.
_TRANSFORM_STEPS = 10  # They are enough to rank the transform's starts.
_HOPELESS = 1  # The normal model's maximum, if it is so far below another, leads to none better.


def starting_point(mapping: ParameterMap, given: Values, may_search: bool) -> Array:
    """Return the highest of three maxima; or unless the fit ``may_search``, the first.

    The first is nearest the ``given`` values, and shows which rows are outliers. The second starts
    from the best normal model of the other rows. The third starts from that of all the rows, so
    that the fit never ends below it.
    """
    maxima = [_maximise(EPIterate(mapping, mapping.to_working(given), _EP_TOLERANCE))]
    if not may_search:
        return maxima[0].x
    is_kept, values = maxima[0].weights >= DISCOUNTED, None
    with suppress(ValueError):  # The rows that are left may not determine the model.
        values = _normal_estimate(mapping, np.flatnonzero(is_kept), given)
        maxima.append(_maximise(EPIterate(mapping, mapping.to_working(values), _EP_TOLERANCE)))
    if DF.name in mapping.free:
        with suppress(SingularCovarianceError):  # The normal model then offers no start.
            if values is None or not is_kept.all():
                values = _normal_estimate(mapping, np.arange(len(is_kept)), given)
            x = mapping.to_working(values | {DF.name: NEARLY_NORMAL})
            normal = EPIterate(mapping, x, _EP_TOLERANCE)
            if normal.log_likelihood > max(each.log_likelihood for each in maxima) - _HOPELESS:
                maxima.append(_maximise(normal))
    return max(maxima, key=lambda maximum: maximum.log_likelihood).x


def nearest_maximum(mapping: ParameterMap, transform: Values) -> float:
    """Return the log-likelihood in data units after a few steps, with the ``transform`` held."""
    held = mapping.at_transform(transform, is_held=True)
    current = EPIterate(held, held.to_working({}), _EP_TOLERANCE)
    if held.free:
        current = _newton(current, _TRANSFORM_STEPS)
    return current.log_likelihood + held.problem.log_jacobian


def _newton(current: EPIterate, max_iter: int | None = None) -> EPIterate:
    """Return where `Newton`, with secant updates, ends on EP's likelihood."""
    fitter = Newton(current.problem, Options(max_iter=max_iter, tol=_TIE / 10))
    run = FitInProgress(0, NewtonState(current, SecantSampler(), 0, n_draws=0), [current.x])
    iterate(fitter, run)
    assert isinstance(run.state.current, EPIterate)
    return run.state.current


def _maximise(current: EPIterate) -> EPIterate:
    """Return the maximum of EP's likelihood that is nearest to ``current``.

    The likelihood levels off as the noise vanishes or turns normal, so no slope leads all the way
    there. Each such end is therefore tried, if the score points to it.
    """
    current, mapping = _newton(current), current.mapping
    for k, name in enumerate(mapping.free):
        end = mapping.upper[k] if name == DF.name else mapping.lower[k]
        is_of_noise = name in (*mapping.problem.covariance.noise.names, DF.name)
        if is_of_noise and (end - current.x[k]) * current.score[k] > 0:
            with suppress(SingularCovarianceError):  # That end is then out of reach.
                at_end = current.at(np.where(np.arange(len(current.x)) == k, end, current.x))
                if at_end.log_likelihood > current.log_likelihood - _TIE:
                    current = _newton(at_end)
    return current


def _normal_estimate(mapping: ParameterMap, rows: Array, given: Values) -> dict[str, float]:
    """Return the values that the search finds for these ``rows`` under normal noise."""
    problem = with_normal_noise(mapping.problem[rows])
    fixed = {name: value for name, value in mapping.fixed.items() if name in problem.names}
    bounds = {name: ends for name, ends in mapping.bounds.items() if name in problem.names}
    normal = ParameterMap(problem, fixed, bounds)
    x = start.starting_point(normal, given)
    return dict(zip(problem.names, normal.to_natural(x).tolist(), strict=True))
