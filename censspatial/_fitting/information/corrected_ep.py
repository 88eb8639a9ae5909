"""The score and the information of EP's likelihood, corrected by sequential Monte Carlo.

The true log-likelihood differs from EP's by a small, smooth amount. Particles measure it a standard
error either side of the iterate, along each axis of EP's information. Its slope then corrects the
score, and its curvature the information.
"""

from __future__ import annotations

import math

import numpy as np

from censspatial._fitting.information.curvature import determined
from censspatial._fitting.information.interface import Accuracy, ScoreSample, ScoreSampler
from censspatial._fitting.steps import take_step
from censspatial._likelihood.ep_gradient import EPIterate
from censspatial._likelihood.sequential_monte_carlo import MOST_PARTICLES, filter_rows
from censspatial._model.problem import Problem
from censspatial._solvers.chains import CHAINS
from truncell._support import Array, thread_map

# The estimates may be a tenth of a standard error off, and so may their standard errors.
_ACCURACY = Accuracy(shortfall=0.005, relative=0.1, first_draws=1024, most_draws=MOST_PARTICLES)
# A finite difference goes at most so many rough standard errors, and so many working units.
_DIFFERENCE, _LONGEST_DIFFERENCE = 0.1, 0.05
_FURTHEST = 1.5  # in working units: beyond, the difference of the likelihoods is no parabola
_THREADED_FROM = 300  # rows; with fewer, threads mostly wait for the interpreter
_SIGNIFICANT = 3  # errors, beyond which a correction to the curvature is taken as measured
_LARGEST_CORRECTION = 0.9  # of the information along an axis, so that it stays positive


class CorrectedEPSampler(ScoreSampler):
    """Particles that correct EP's score and information."""

    def __init__(self, rng: np.random.Generator):
        self._rng = rng

    iterate = EPIterate

    @staticmethod
    def accuracy(problem: Problem, tol: float | None = None) -> Accuracy:
        return _ACCURACY._replace(shortfall=tol or _ACCURACY.shortfall)

    def sample(self, current: EPIterate, n_draws: int, is_first: bool = False) -> EPSample:
        information, missed_slope = _finite_differences(current)
        sample = EPSample(current, information)
        # With no field EP is exact. The first step only polishes the start, and needs no more.
        if current.problem.covariance.field_variance(current.values) and not is_first:
            sample.correct(missed_slope, n_draws, self._rng)
        return sample


class SecantSampler(CorrectedEPSampler):
    """EP's own score, with an information that BFGS updates from step to step. It finds starts."""

    def __init__(self) -> None:
        self._last: EPSample | None = None

    def sample(self, current: EPIterate, n_draws: int, is_first: bool = False) -> EPSample:
        if self._last is None:
            information = np.diag(current.rough_information() + 1 / _FURTHEST**2)
        else:
            information = self._last.information()[0]
            step, change = current.x - self._last.current.x, self._last.score - current.score
            expected = information @ step
            if step @ change > 0:  # Otherwise the update would not be positive.
                information = information + np.outer(change, change) / (step @ change)
                information -= np.outer(expected, expected) / (step @ expected)
        self._last = EPSample(current, information)
        return self._last


class EPSample(ScoreSample):
    """EP's score at one iterate, and an ``information`` there. They have no Monte Carlo error."""

    current: EPIterate
    flat = 1e-3  # Finite differences cannot tell less information than this from none.

    def __init__(self, current: EPIterate, information: Array):
        self.current, self.score, self.n_draws = current, current.score, 0
        self.deviations = np.zeros((CHAINS, 1, len(current.x)))
        self._information = information
        self._by_filter = np.tile(information, (CHAINS, 1, 1))

    def correct(self, missed_slope: Array, n_particles: int, rng: np.random.Generator) -> None:
        """Add what each particle filter finds, and the ``missed_slope`` of EP's own likelihood."""
        current = self.current
        inside = determined(self._information, ~current.mapping.at_bound(current.x), self.flat)
        sizes, directions = np.linalg.eigh(self._information[np.ix_(inside, inside)])
        axes = np.zeros((len(inside), len(sizes)))  # Each is one standard error long.
        axes[inside] = directions / np.sqrt(sizes)
        slopes, curvatures = _corrections(current, axes, n_particles, rng)
        to_working = self._information @ axes
        self.n_draws = n_particles
        self.deviations = (slopes - slopes.mean(axis=0))[:, None] @ to_working.T

        # The slope is shrunk by the share of it that is likely to be noise, after James and Stein.
        slope, noise = slopes.mean(axis=0), slopes.var(axis=0, ddof=1).sum() / CHAINS
        share = max(1 - noise / max(slope @ slope, 1e-300), 0.0)
        self.score = current.score + missed_slope + share * to_working @ slope
        curvature, error = curvatures.mean(axis=0), curvatures.std(axis=0, ddof=1) / CHAINS**0.5
        is_significant = np.abs(curvature) > _SIGNIFICANT * error
        lost = np.minimum(curvature * is_significant, _LARGEST_CORRECTION) + curvatures - curvature
        self._by_filter -= to_working * lost[:, None] @ to_working.T

    def information(self) -> tuple[Array, Array]:
        return self._information, self._by_filter

    def positive(self, reference: Array) -> Array:
        sizes, directions = np.linalg.eigh(reference)
        return directions * np.maximum(np.abs(sizes), self.flat) @ directions.T


def _finite_differences(current: EPIterate) -> tuple[Array, Array]:
    """Return EP's information, and the slope of its likelihood that its ``score`` misses.

    The score misses some where a site cannot match its row. Simpson's rule shows how much.
    """
    steps = np.minimum(_DIFFERENCE / np.sqrt(current.rough_information() + 1), _LONGEST_DIFFERENCE)

    def along(step: Array) -> tuple[Array, float]:
        """Return one column of the information, and one entry of the missed slope."""
        before, after = take_step(current, -step), take_step(current, step)
        span = after.x - before.x
        if not (gap := span.sum()):
            return span, 0.0
        simpson = (before.score + 4 * current.score + after.score) @ span / 6
        missed = (after.log_likelihood - before.log_likelihood - simpson) / gap
        is_symmetric = np.allclose(after.x + before.x, 2 * current.x, 0, 1e-9)
        return (before.score - after.score) / gap, missed if is_symmetric else 0.0

    threads = 1 if len(current.problem) < _THREADED_FROM else None
    columns, missed = map(np.array, zip(*thread_map(along, np.diag(steps), threads), strict=True))
    return (columns + columns.T) / 2, missed


def _corrections(
    current: EPIterate, axes: Array, n_particles: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each filter's slope and curvature (filters, axes) of the true log-likelihood less
    EP's, from a parabola through three points along each of the ``axes`` (d, axes)."""

    def measure(job: tuple[Array, np.random.Generator]) -> tuple[float, Array]:
        """Return how much of a step could be taken, and each filter's difference there."""
        step, own_rng = job
        moved = take_step(current, step) if step.any() else current
        taken = (moved.x - current.x) @ step / max(step @ step, 1e-300)
        particles = filter_rows(moved.ep, n_particles, own_rng)
        return taken, particles.by_filter - moved.ep.log_likelihood

    offsets = [_offsets(current, axis) for axis in axes.T]
    steps = [offset * axis for axis, pair in zip(axes.T, offsets, strict=True) for offset in pair]
    jobs = zip([0 * current.x, *steps], rng.spawn(1 + len(steps)), strict=True)
    (_, at_centre), *measured = thread_map(measure, jobs)
    # What cannot be measured is given an error of one standard error, so the fit does not converge.
    slopes, curvatures = np.tile(np.resize([-1.0, 1.0], (CHAINS, 1)), (2, 1, len(offsets)))
    slopes, curvatures = slopes * math.sqrt(CHAINS - 1), curvatures * math.sqrt(CHAINS - 1)
    for k, pair in enumerate(offsets):
        taken, differences = zip(*measured[2 * k : 2 * k + 2], strict=True)
        points, values = (
            np.append(0.0, np.multiply(pair, taken)),
            np.array([at_centre, *differences]),
        )
        if np.diff(np.sort(points)).min() > EPSample.flat:
            slopes[:, k] = (values[points.argmax()] - values[points.argmin()]) / np.ptp(points)
            curvatures[:, k] = 2 * np.linalg.solve(np.vander(points), values)[0]
    return slopes, curvatures


def _offsets(current: EPIterate, axis: Array) -> tuple[float, float]:
    """Return the two multiples of ``axis`` at which to measure: at most 1 either way, within the
    bounds. Near a bound, both are inward."""

    def reach(direction: Array) -> float:
        mapping, moves = current.mapping, direction != 0
        room = np.where(direction > 0, mapping.upper - current.x, current.x - mapping.lower)
        return min(1.0, *(np.minimum(room, _FURTHEST)[moves] / np.abs(direction[moves])))

    back, forth = reach(-axis), reach(axis)
    longer = forth if forth > back else -back
    return (-back, forth) if min(back, forth) > abs(longer) / 2 else (longer / 2, longer)
