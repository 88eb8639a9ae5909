"""From the approximate likelihood's peak to the true one's, with standard errors.

The two likelihoods differ by a small, smooth amount. Particles measure it a standard error either
side of the estimate, along each axis of the information. Its slope then moves the estimate, and its
curvature corrects the information.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from censspatial._fitting.fitter import Options, given_or
from censspatial._fitting.heavy.climb import Climb, highest_climb
from censspatial._fitting.information import Errors, determined
from censspatial._fitting.steps import bounded_step
from censspatial._fitting.verdict import Verdict
from censspatial._heavy.estimates import LARGER_SWARM
from censspatial._heavy.particles import REPLICATES
from censspatial._heavy.propagation import FINE
from censspatial._heavy.surface import Point
from censspatial._model.parameters.degeneracy import why_unbounded
from censspatial._model.parameters.working import ParameterMap
from censspatial._parameters import Values
from censspatial._seeds import Stream
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array, count, thread_map

_MOST_STEPS = 200
_DIFFERENCE, _LONGEST_DIFFERENCE = 0.1, 0.05  # in rough standard errors, and in working units
_FLAT = 1e-3  # of the information, in working units: what the differences cannot tell from 0
_NEWTON_STEPS, _ARRIVED = 8, 1e-8  # the latter is twice the gain that is left
_MOVED = 0.01  # A point that has gained more needs its information measured again.
_ROUNDS = 4
_FURTHEST = 1.5  # in working units: beyond, the difference of the likelihoods is no parabola
_THREADED = 300  # rows; with fewer, threads mostly wait for the interpreter
_FIRST_PARTICLES = 1024
_TOL = 0.005  # the log-likelihood that Monte Carlo error may cost: a tenth of a standard error
_LARGEST_SHORTFALL = 0.1
_RESOLVED = 3  # errors, beyond which a correction to the curvature is taken as measured
_LARGEST_CORRECTION = 0.9  # of the information along an axis
_STILL_RISING = 0.25  # for each unit of log tau2; a likelihood with no maximum gains 1/2 or more


class _Shape(NamedTuple):
    """Of the approximate likelihood at a point, by differences."""

    information: Array
    excess_slope: Array  # of its height, over its ``score``

    @property
    def metric(self) -> Array:
        """``information``, made positive."""
        sizes, directions = np.linalg.eigh(self.information)
        return directions * np.maximum(np.abs(sizes), _FLAT) @ directions.T


def _shape(here: Point) -> _Shape:
    mapping = here.mapping
    steps = np.minimum(_DIFFERENCE / np.sqrt(here.rough_information() + 1), _LONGEST_DIFFERENCE)

    def beside(step: Array) -> Point:
        with suppress(SingularCovarianceError):
            return here.at(np.clip(here.x + step, mapping.lower, mapping.upper))
        return here

    def along(step: Array) -> tuple[Array, float]:
        below, above = beside(-step), beside(step)
        gap = max(np.abs(above.x - below.x).max(), 1e-300)
        simpson = (below.score + 4 * here.score + above.score) @ (above.x - below.x) / 6
        is_central = np.allclose(above.x + below.x, 2 * here.x, 0, 1e-9)
        excess = (above.height - below.height - simpson) / gap if is_central else 0.0
        return (below.score - above.score) / gap, excess

    found = thread_map(along, np.diag(steps), 1 if len(here.problem) < _THREADED else None)
    columns, excess = map(np.array, zip(*found, strict=True))
    return _Shape((columns + columns.T) / 2, excess)


def _polish(climb: Climb, shape: _Shape, tilt: Array) -> float:
    """Newton's steps to where the score is ``-tilt``. Return twice the gain that they made."""
    total = 0.0
    for _ in range(min(_NEWTON_STEPS, climb.steps_left)):
        here = climb.here
        step, gain = _newton_step(here, shape, tilt)
        if gain < _ARRIVED:
            break
        for length in (1, 1 / 4):
            with suppress(SingularCovarianceError):
                there = here.at(
                    np.clip(here.x + length * step, here.mapping.lower, here.mapping.upper)
                )
                if (here.score + there.score + 2 * tilt) @ step > 0:  # It is uphill on average.
                    climb.move_to(there)
                    total += gain
                    break
        if climb.here is here:
            break
    return total


def _newton_step(here: Point, shape: _Shape, tilt: Array) -> tuple[Array, float]:
    score = here.score + tilt
    step = bounded_step(here, score, shape.metric)
    return step, float(score @ step)


class _Correction(NamedTuple):
    """What the true likelihood adds, along ``axes`` that are each one standard error long."""

    axes: Array  # (parameters, k)
    slope: Array  # (k,)
    slope_se: Array
    curvature: Array
    curvature_se: Array

    @property
    def noise(self) -> float:
        """Twice the gain that Monte Carlo error alone would seem to offer."""
        return float(self.slope_se @ self.slope_se)

    def tilt(self, information: Array) -> Array:
        """The slope in working coordinates, less the part that is likely to be noise."""
        share = max(1 - self.noise / max(float(self.slope @ self.slope), 1e-300), 0.0)
        return share * information @ self.axes @ self.slope


def _axes(here: Point, shape: _Shape) -> tuple[Array, Array]:
    """Which parameters have errors, and columns ``A`` among them with ``A' information A = I``."""
    inside = determined(shape.information, ~here.mapping.at_bound(here.x), _FLAT)
    sizes, directions = np.linalg.eigh(shape.information[np.ix_(inside, inside)])
    axes = np.zeros((len(inside), len(sizes)))
    axes[inside] = directions / np.sqrt(sizes)
    return inside, axes


def _correction(here: Point, axes: Array, size: int, rng: np.random.Generator) -> _Correction:
    mapping = here.mapping

    def reach(axis: Array) -> float:
        """Up to a standard error, within the bounds."""
        room = np.where(axis > 0, mapping.upper - here.x, here.x - mapping.lower)
        moves = axis != 0
        return min(1.0, *(np.minimum(room, _FURTHEST)[moves] / np.abs(axis[moves])))

    def measured(job: tuple[Array, np.random.Generator]) -> tuple[float, float]:
        step, own = job
        try:
            found = here.at(np.clip(here.x + step, mapping.lower, mapping.upper)).shortfall(
                size, own
            )
        except SingularCovarianceError:
            return np.nan, np.nan
        return found.value, found.se

    offsets = np.array([_offsets(reach(-axis), reach(axis)) for axis in axes.T]).reshape(-1, 2)
    steps = [
        0 * here.x,
        *(each * axis for axis, two in zip(axes.T, offsets, strict=True) for each in two),
    ]
    found = np.array(thread_map(measured, zip(steps, rng.spawn(len(steps)), strict=True)))
    pairs = zip(offsets, found[1:].reshape(-1, 2, 2), strict=True)
    by_axis = [_parabola(np.append(0.0, two), np.vstack([found[:1], ends])) for two, ends in pairs]
    return _Correction(axes, *np.reshape(by_axis, (-1, 4)).T)


def _offsets(back: float, forth: float) -> tuple[float, float]:
    """Where to measure along an axis, given the room each way. Near a bound, both are inward."""
    longer = forth if forth > back else -back
    return (-back, forth) if min(back, forth) > abs(longer) / 2 else (longer / 2, longer)


def _parabola(offsets: Array, measured: Array) -> tuple[float, ...]:
    """From three values and their errors (3, 2): the slope between the outer two, the curvature,
    and the error of each. An error of 1 means that nothing could be measured."""
    if np.isnan(measured).any() or np.ptp(offsets) < _FLAT:
        return 0.0, 1.0, 0.0, 1.0
    values, errors = measured.T
    for_slope = ((offsets == offsets.max()) * 1.0 - (offsets == offsets.min())) / np.ptp(offsets)
    for_curvature = 2 * np.linalg.inv(np.vander(offsets))[0]
    pairs = (
        (w @ values, np.minimum(np.linalg.norm(w * errors), 1.0))
        for w in (for_slope, for_curvature)
    )
    return tuple(float(each) for pair in pairs for each in pair)


def _errors(here: Point, inside: Array, correction: _Correction) -> Errors:
    axes = here.mapping.jacobian(here.x) @ correction.axes
    is_measured = np.abs(correction.curvature) > _RESOLVED * correction.curvature_se
    lost = np.minimum(correction.curvature * is_measured, _LARGEST_CORRECTION)
    cov = axes / (1 - lost) @ axes.T
    cov[~inside], cov[:, ~inside] = np.nan, np.nan
    variance_se = np.linalg.norm(axes**2 * correction.curvature_se, axis=1)
    mc_se = np.linalg.norm(axes * correction.slope_se, axis=1)
    on_boundary = here.mapping.at_bound(here.x)
    return Errors(cov, mc_se, variance_se / (2 * np.sqrt(cov.diagonal())), on_boundary)


def fit_heavy(
    mapping: ParameterMap, options: Options, start: Values, searches: bool, seed: int
) -> tuple[Verdict, list[Array]]:
    """The verdict, and the iterates. ``n_samples`` counts particles."""
    particles: Any = given_or(options.n_samples, _FIRST_PARTICLES)
    size = -(-count(np.ravel(particles)[-1].item(), "n_samples") // REPLICATES)
    most_steps = count(given_or(options.max_iter, _MOST_STEPS), "max_iter")
    climb = highest_climb(mapping, start, searches, most_steps)
    climb.here = climb.here.at(climb.here.x, FINE)
    rng, tilt = Stream.INFORMATION.of(seed), np.zeros(len(mapping.free))
    for _ in range(_ROUNDS):
        shape = _shape(climb.here)
        if _polish(climb, shape, tilt) > _MOVED:
            shape = _shape(climb.here)
            _polish(climb, shape, tilt)
        inside, axes = _axes(climb.here, shape)
        if not mapping.problem.covariance.field_variance(climb.here.values):  # The height is exact.
            correction = _Correction(axes, *np.zeros((4, axes.shape[1])))
            break
        correction = _correction(climb.here, axes, size, rng)
        excess = correction.noise / (2 * (options.tol or _TOL))
        if excess > 1 and size < LARGER_SWARM:
            size = min(int(2 * excess * size), LARGER_SWARM)
            correction = _correction(climb.here, axes, size, rng)
        tilt = correction.tilt(shape.information) + shape.excess_slope
        if _polish(climb, shape, tilt) < max(_LARGEST_SHORTFALL, _RESOLVED * correction.noise):
            break

    here = climb.here
    errors = _errors(here, inside, correction)
    if cause := _why_unbounded(here):
        errors = errors._replace(cov=errors.cov * np.nan, bse_mc_se=errors.bse_mc_se * np.nan)
        failure: str | None = f"The fit did not converge. The likelihood has no maximum: {cause}"
    else:
        failure = _failure(climb, _newton_step(here, shape, tilt)[1] / 2, correction)
    return Verdict(here.x, errors, failure), climb.trace


def _why_unbounded(here: Point) -> str | None:
    mapping = here.mapping
    if cause := why_unbounded(mapping, mapping.problem.at(here.values), here.x):
        return cause
    is_noise = np.isin(
        mapping.free, list({*here.problem.covariance.noise.names} - {*mapping.bounds})
    )
    if (is_noise & (here.x <= mapping.lower) & (here.score < -_STILL_RISING)).any():
        return (
            "so many results are tied that t noise can fit those exactly, and call the rest "
            "outliers. Give rounded results as intervals (--lower, --upper), fix df higher, or use "
            "normal noise."
        )
    return None


def _failure(climb: Climb, shortfall: float, correction: _Correction) -> str | None:
    opening = f"The fit did not converge in {len(climb.trace) - 1} iterations"
    if shortfall > _LARGEST_SHORTFALL:
        advice = "Raise max_iter." if climb.steps_left <= 0 else "Fix df, or use normal noise."
        return f"{opening}: its log-likelihood is about {shortfall:.2g} below the maximum. {advice}"
    if correction.noise > 1:
        return f"{opening}: Monte Carlo error is as large as the standard errors. Raise n_samples."
    return None
