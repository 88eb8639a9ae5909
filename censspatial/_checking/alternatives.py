"""Likelihood-ratio tests of a fit against alternative models, each with one extension.

Both models are maximised on the expectation-propagation likelihood of a few hundred rows, at a
fraction of a fit's cost.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from censspatial._covariance.factors.space import BEYOND_CHANCE
from censspatial._fitting.starting.ep_likelihood import EPLikelihood
from censspatial._fitting.starting.search import highest, search
from censspatial._fitting.starting.start import few_rows
from censspatial._inputs import COORDINATES, Input, Inputs
from censspatial._messages import DataWarning
from censspatial._model.extensions import EXTENSIONS, Alternative, SurveyTraits, can_take_log
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._model.specification import Specification
from censspatial._observation.choice import observation_of
from truncell._support import Array, serial_blas, thread_map

_SIGNIFICANCE_LEVEL = 0.001  # of each test, so that the right model seldom fails any
_FEWEST_VALUES = 3  # A time or a depth with fewer distinct values cannot show a range.


class RatioTestResult(NamedTuple):
    """An alternative's ``gain`` in log-likelihood on ``n_rows`` rows, and if it is significant."""

    gain: float
    is_decisive: bool
    n_rows: int


@serial_blas()
def tested_alternatives(
    spec: Specification, fit: Fit, is_wanted: Callable[[Alternative], bool] = lambda _: True
) -> list[tuple[Alternative, RatioTestResult]]:
    """Return each wanted alternative that the data can determine, with its test against the fit.

    Any discounted rows are left out.
    """
    fit, rows = observation_of(fit.problem).without_outliers(fit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The fit has given them.
        wanted = list(filter(is_wanted, _alternative_models(spec, fit, spec.used[rows])))
        tests = thread_map(lambda each: _likelihood_ratio_test(fit, each.problem), wanted)
    return [(each, test) for each, test in zip(wanted, tests, strict=True) if test]


def _alternative_models(spec: Specification, fit: Fit, used: Array) -> Iterator[Alternative]:
    """Yield the fit's problem with each extension that a check tests and the problem lacks.

    ``used`` are the positions of the fit's rows among the user's.
    """
    problem, resolved = fit.problem, spec.resolved_roles
    points = {name: values[used] for name, values in spec.roles.columns.points().items()}
    roles, numbers = {}, spec.numeric_columns
    for role, column in (("time", resolved.time), ("depth", resolved.depth)):
        if column in numbers:
            points[Input("number", column)] = numbers[column][used, None]
        if column and len(np.unique(points[Input("number", column)])) >= _FEWEST_VALUES:
            roles[role] = column
    inputs = Inputs(len(problem), points | {name: problem.inputs[name] for name in problem.inputs})

    # A suggested site column is in the model already, so the checks group by location instead.
    site = COORDINATES
    if spec.roles.site:
        roles["site"], site = spec.roles.site, Input("label", spec.roles.site)
    survey = SurveyTraits(
        coord_names=spec.coord_names,
        lonlat=spec.geometry.lonlat,
        roles=roles,
        n_results=len(problem),
        n_sites=len(inputs.only([site]).grouping().sizes) if site in inputs else len(problem),
        may_take_log=not problem.transform.name and can_take_log(problem.lower, problem.upper),
    )
    tested = (e for e in EXTENSIONS if e.check and e.applies(survey))
    yield from filter(None, (e.alternative(problem, survey, inputs) for e in tested))


def _likelihood_ratio_test(fit: Fit, alternative: Problem) -> RatioTestResult | None:
    """Return the test of an alternative against the fit, or None if the data cannot determine it.

    Twice the gain is referred to chi-squared. A thin anisotropic pattern is sought in every
    direction, so it must gain `BEYOND_CHANCE` instead.
    """
    null, estimates = fit.problem, fit.named
    is_same_scale = alternative.transform == null.transform
    try:
        mapping = ParameterMap(alternative, fit.fixed_on_its_scale if is_same_scale else {}, None)
    except ValueError:  # These rows cannot identify its parameters, so it is not a fair test.
        return None
    rows = few_rows(mapping)
    llf, values = quick_maximum(mapping, rows, estimates if is_same_scale else {})
    null_llf, _ = quick_maximum(ParameterMap(null, fit.fixed_on_its_scale, None), rows, estimates)
    gain = llf - null_llf
    if not np.isfinite(gain):
        return None
    df = max(len(alternative.names) - len(null.names), 1)
    is_thin = bool(alternative.covariance.anisotropy_warning(alternative.inputs, values))
    critical_gain = BEYOND_CHANCE if is_thin else chdtri(df, _SIGNIFICANCE_LEVEL) / 2
    return RatioTestResult(float(gain), bool(gain > critical_gain), len(rows))


@serial_blas()
def quick_maximum(
    mapping: ParameterMap, rows: Array, estimates: dict[str, float]
) -> tuple[float, dict[str, float]]:
    """Return the greatest approximate log-likelihood of ``rows``, in data units, and where it is.

    The search starts from the ``estimates``, from the default, and from a few directions.
    """
    problem = mapping.problem
    starts = [estimates, {}]
    for term, space in problem.covariance.spatial:
        starts += [
            estimates | {name + term.suffix: value for name, value in direction.items()}
            for direction in space.directions(problem.inputs)
        ]
    approximation = EPLikelihood(mapping, [rows])
    points = [approximation.at(mapping.to_working(start)) for start in starts]
    maximum = highest(search(approximation, points, is_thorough=False))
    return maximum.log_likelihood + problem[rows].log_jacobian, dict(mapping.values(maximum.x))
