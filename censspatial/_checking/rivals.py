"""Would a model with one more part fit much better?

Each rival is climbed on the expectation-propagation likelihood of a few hundred rows, beside the
model itself. That is a likelihood-ratio test at a fraction of a fit's cost.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from censspatial._covariance.correlations import Exponential
from censspatial._covariance.factors.along import Along
from censspatial._covariance.factors.base import Factor
from censspatial._covariance.factors.same import Same
from censspatial._covariance.factors.site import Site
from censspatial._covariance.factors.space import BEYOND_CHANCE, Space
from censspatial._covariance.grammar import quoted
from censspatial._covariance.terms import Term
from censspatial._fitting.approximation import Approximation
from censspatial._fitting.search import highest, search
from censspatial._fitting.start import few_rows
from censspatial._inputs import COORDINATES, Input, Inputs
from censspatial._model import axes
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._model.roles import input_of
from censspatial._model.specification import Specification
from censspatial._transforms.logarithm import Logarithm
from truncell._support import Array

_FALSE_ALARM = 0.001  # of each test, so that a report with the right model seldom has one
_FEWEST_REPEATS = 5
_FEWEST_VALUES = 3  # of a time or a depth, to have a range


class Rival(NamedTuple):
    check: str
    description: str
    remedy: str
    problem: Problem


class Contest(NamedTuple):
    gain: float  # in log-likelihood
    is_decisive: bool
    n_rows: int


def rivals(spec: Specification, fit: Fit, used: Array) -> Iterator[Rival]:
    """``used`` are the fit's rows, among the user's."""
    problem = fit.problem
    lower = problem.lower[np.isfinite(problem.lower)]
    if not problem.transform.name and (problem.upper > 0).all() and (lower >= 0).all():
        log = Logarithm()
        logged = replace(
            problem,
            lower=log.forward(problem.lower),
            upper=log.forward(problem.upper),
            transform=log,
        )
        yield Rival("scale", "The logarithm of the results", "--log, or --transform boxcox", logged)
    yield from _with_more_terms(spec, problem, used)
    yield from _with_direction(spec, problem)


def _with_direction(spec: Specification, problem: Problem) -> Iterator[Rival]:
    spatial, geometry = problem.covariance.spatial, spec.geometry
    if (
        not spatial
        or geometry.lonlat
        or geometry.dim < 2
        or any(s.is_directional for _, s in spatial)
    ):
        return
    term, space = spatial[0]
    directional = replace(space, anisotropic_dims=geometry.dim)
    factors = tuple(directional if each is space else each for each in term.factors)
    terms = tuple(replace(t, factors=factors) if t is term else t for t in problem.covariance.terms)
    remedy = "--anisotropic" if "space(" not in term.text else "space(anisotropic) in --covariance"
    rival = replace(problem, covariance=replace(problem.covariance, terms=terms))
    yield Rival("direction", "A range that depends on direction", remedy, rival)


def _with_more_terms(spec: Specification, problem: Problem, used: Array) -> Iterator[Rival]:
    roles = spec.roles
    points = {name: each[used] for name, each in roles.columns.points().items()}
    numbers = axes.numbers_of(spec)
    time, depth = roles.time or axes.time_column(spec), roles.depth or axes.depth_column(spec)
    for name in {time, depth} & set(numbers):
        points[input_of("time", str(name))] = numbers[str(name)][used, None]
    points |= {name: problem.inputs[name] for name in problem.inputs}
    inputs = Inputs(len(problem), points)

    def added(check: str, description: str, *parts: tuple[Factor, str]) -> Iterator[Rival]:
        factors, text = tuple(f for f, _ in parts), " * ".join(text for _, text in parts)
        covariance = problem.covariance
        if any(_covers(term, factors, inputs) for term in covariance.terms):
            return
        term = Term(factors, text, "[rival]", len(covariance.terms) + 1)
        covariance = replace(covariance, terms=(*covariance.terms, term))
        rival = replace(problem, covariance=covariance, inputs=inputs.only(covariance.inputs))
        yield Rival(check, description, f"--covariance '{covariance.text}'", rival)

    def along(name: str | None) -> tuple[Factor, str] | None:
        if name is None or name in spec.coord_names:
            return None
        if len(np.unique(inputs[input_of("time", name)])) < _FEWEST_VALUES:
            return None
        return Along(Exponential(), name), f"along({quoted(name)})"

    site: tuple[Factor, str] | None = (Site(), "site") if COORDINATES in inputs else None
    if roles.site:
        site = Same(roles.site), f"same({quoted(roles.site)})"
    if site and len(problem) - len(_groups(site[0].input, inputs)[0]) >= _FEWEST_REPEATS:
        yield from added("within sites", "A lasting offset for each site", site)
        if in_time := along(time):
            yield from added("in time", "A course in time for each site", site, in_time)
    if COORDINATES in inputs:
        for check, name in (("in time", time), ("in depth", depth)):
            if factor := along(name):
                description = f"A pattern that changes with {name}"
                yield from added(check, description, (Space(Exponential()), "space"), factor)


def _groups(name: Input, inputs: Inputs) -> tuple[Array, Array]:
    return inputs.only([name]).grouping()[:2]


def _covers(term: Term, factors: tuple[Factor, ...], inputs: Inputs) -> bool:
    """Whether the term is already of this kind, whatever its correlations and labels."""

    def kind(factor: Factor) -> object:
        if factor.is_grouping:
            first, group = _groups(factor.input, inputs)
            return first[group].tobytes()
        return factor.input.column

    return set(map(kind, term.factors)) == set(map(kind, factors))


def contest(fit: Fit, rival: Problem) -> Contest | None:
    """None if these data cannot determine the rival."""
    own = fit.problem
    is_same_scale = rival.transform == own.transform
    fixed = fit.fixed_on_its_scale if is_same_scale else {}
    try:
        mapping = ParameterMap(rival, fixed, None)
    except ValueError:
        return None
    rows = few_rows(mapping)
    estimates = {name: fit.named[name] for name in own.names}
    height, values = _peak(mapping, rows, estimates if is_same_scale else {})
    own_mapping = ParameterMap(own, fit.fixed_on_its_scale, None)
    gain = height - _peak(own_mapping, rows, estimates)[0]
    if not np.isfinite(gain):
        return None
    df = max(len(rival.names) - len(own.names), 1)
    is_thin = bool(rival.covariance.doubt(rival.inputs, values))
    needed = BEYOND_CHANCE if is_thin else chdtri(df, _FALSE_ALARM) / 2
    return Contest(float(gain), bool(gain > needed), len(rows))


def _peak(
    mapping: ParameterMap, rows: Array, estimates: dict[str, float]
) -> tuple[float, dict[str, float]]:
    """Its height in data units, and where it is."""
    problem = mapping.problem
    starts = [estimates, {}]
    for term, space in problem.covariance.spatial:
        starts += [
            estimates | {name + term.suffix: value for name, value in each.items()}
            for each in space.directions(problem.inputs)
        ]
    approximation = Approximation(mapping, [rows])
    peaks = [approximation.at(mapping.working(start)) for start in starts]
    peak = highest(search(approximation, peaks, is_thorough=False))
    return peak.height + problem[rows].log_jacobian, dict(mapping.values(peak.x))
