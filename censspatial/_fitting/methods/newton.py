"""``auto``: Newton steps on the observed likelihood, with draws added as steps reach the noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from censspatial._fitting.information.choice import score_sampler
from censspatial._fitting.information.curvature import CachedInformation, Curvature
from censspatial._fitting.information.interface import ScoreSampler
from censspatial._fitting.methods.fitter import Fitter, Options, State, StepInfo
from censspatial._fitting.steps import Iterate, bounded_step, take_step
from censspatial._model.problem import Problem
from censspatial._solvers.chains import whole_steps
from truncell._support import Array

_LEAST_DRAWS = 64  # four a chain, to have any error at all
_LEAST_FAILURE = 1e-3  # A shortfall below this changes no printed digit, whatever ``tol`` is.
_LARGEST_RADIUS = 1.0  # of the trust region, in working units: a variance moves by a factor of e
_RADIUS_GROWTH = 1.5  # after each good step; less than the halving after a bad one
_DOWNHILL = 4  # errors by which the slopes must show that a step lowered the likelihood
_LONGEST_BACKTRACK = 0.9  # of that step, so that some of it is kept
# The last step is still taken, so the fit may stop when Newton's decrement is this many times the
# tolerance, or the Monte Carlo noise.
_TOLERANCES, _NOISES = 10, 5
# More draws are useless until the decrement is below this, or this many times the noise.
_NEAR_DECREMENT, _NEAR_NOISES = 3.0, 20
# The most that the draws grow in a step. The nearer the maximum, the more the estimate of what is
# needed can be trusted; and the greatest growth pays only if the next step may be the last.
_FAR_GROWTH, _USUAL_GROWTH, _LAST_GROWTH = 2, 4, 8
_NEXT_TO_LAST = 5  # times the decrement at which a fit may stop
_LONG_STEP = 0.15  # in working units; over a longer step the curvature itself changes
_CACHED_FOR = 8  # iterations at most, lest a poor information matrix slow a fit for ever


class LastStep(NamedTuple):
    """A step that was taken, and the likelihood's slope along it at its start."""

    step: Array
    slope: float


@dataclass(frozen=True)
class NewtonState(State):
    """The state of `Newton`. ``radius`` is that of its trust region."""

    estimator: ScoreSampler
    n_draws: int
    radius: float = _LARGEST_RADIUS
    last: LastStep | None = None
    has_converged: bool = False
    cached: CachedInformation | None = None


class Newton(Fitter[NewtonState]):
    """Newton's method in a trust region, on a score and an information with Monte Carlo errors."""

    default_iterations = 100
    least_iterations = 2

    def __init__(self, problem: Problem, options: Options):
        self._sampler = score_sampler(problem)
        tol = options.tol if isinstance(options.tol, Real) else None
        self._accuracy = self._sampler.accuracy(problem, tol)
        self.largest_shortfall = max(_TOLERANCES * self._accuracy.shortfall, _LEAST_FAILURE)
        super().__init__(options, self._accuracy.first_draws)

    def init(self, start: Iterate, rng: np.random.Generator) -> NewtonState:
        n_draws = whole_steps(max(self.first_draws, _LEAST_DRAWS))
        return NewtonState(start, self._sampler(rng), n_iterations=0, n_draws=n_draws)

    def step(self, state: NewtonState) -> tuple[NewtonState, StepInfo]:
        curvature = self._curvature(state)
        info = StepInfo(curvature.n_draws, curvature)
        state = replace(state, n_iterations=state.n_iterations + 1, cached=curvature.to_cache)
        if state.last is not None:
            if (back := self._backtrack(state.last, curvature)) is not None:
                radius = float(np.abs(state.last.step).max()) / 2
                current = take_step(state.current, back)
                return replace(state, current=current, radius=radius, last=None), info
            state = replace(state, radius=min(_RADIUS_GROWTH * state.radius, _LARGEST_RADIUS))
        return self._advance(state, curvature), info

    def _curvature(self, state: NewtonState) -> Curvature:
        """Measure the score, and the information unless a cached one from nearby will serve.

        The step that ends a fit never uses a cached one.
        """
        is_far = state.last is not None and np.abs(state.last.step).max() > _LONG_STEP
        sample = state.estimator.sample(state.current, state.n_draws, not state.n_iterations)
        cached = state.cached
        is_stale = cached is not None and np.abs(cached.at - state.current.x).max() > _LONG_STEP
        if is_stale or state.n_iterations % _CACHED_FOR == 0:
            cached = None
        curvature = Curvature(sample, self._accuracy, is_rough=is_far, cached=cached)
        if cached and self._is_at_maximum(curvature):
            return Curvature(sample, self._accuracy)
        return curvature

    def _backtrack(self, last: LastStep, curvature: Curvature) -> Array | None:
        """Return the way back to the maximum along the last step, if that lowered the likelihood.

        There is no likelihood to search along. But on a parabola the gain is the mean of the slopes
        at the two ends, and the maximum is where the slope crosses 0.
        """
        slope_after = curvature.score @ last.step
        error = np.sqrt(curvature.score_variance(last.step[None])[0])
        if last.slope + slope_after >= -_DOWNHILL * error - self._accuracy.shortfall:
            return None
        return last.step * max(slope_after / (last.slope - slope_after), -_LONGEST_BACKTRACK)

    def _final_decrement(self, curvature: Curvature) -> float:
        """Return the Newton decrement below which the next step may be the last."""
        return max(_TOLERANCES * self._accuracy.shortfall, _NOISES * curvature.noise)

    def _is_at_maximum(self, curvature: Curvature) -> bool:
        """Return whether the errors are small enough, and the next step may be the last."""
        is_accurate = curvature.draws_needed() <= curvature.n_draws
        return is_accurate and curvature.decrement <= self._final_decrement(curvature)

    def _advance(self, state: NewtonState, curvature: Curvature) -> NewtonState:
        """Take the Newton step, shrunk by the share of it that is Monte Carlo noise."""
        is_last = self._is_at_maximum(curvature) and state.n_iterations >= self.least_iterations
        step = bounded_step(state.current, curvature.score, curvature.metric, state.radius)
        n_draws = self._next_draws(curvature, step) or state.n_draws
        if curvature.noise and not is_last:
            step *= max(1 - curvature.noise / max(curvature.decrement, 1e-300), 0.0)
        current = take_step(state.current, step)
        taken = current.x - state.current.x
        last = LastStep(taken, float(curvature.score @ taken))
        return replace(state, current=current, n_draws=n_draws, last=last, has_converged=is_last)

    def _next_draws(self, curvature: Curvature, step: Array) -> int:
        """Return the draws for the iteration that follows ``step``; 0 if this one needed none."""
        decrement, noise = curvature.decrement, curvature.noise
        if np.abs(step).max() > _LONG_STEP:
            # The errors that matter are those at the maximum. Here, only the way need be clear.
            needed = int(curvature.n_draws * 2 * _NOISES * noise / decrement)
            return curvature.more_draws(needed, _USUAL_GROWTH)
        if decrement >= max(_NEAR_DECREMENT, _NEAR_NOISES * noise) and curvature.is_resolved:
            return curvature.n_draws
        growth = _USUAL_GROWTH if decrement < _NEAR_DECREMENT else _FAR_GROWTH
        if decrement <= _NEXT_TO_LAST * self._final_decrement(curvature):
            growth = _LAST_GROWTH
        return curvature.more_draws(curvature.draws_needed(), growth)

    def has_converged(self, state: NewtonState, trace: list[Array]) -> bool:
        return state.has_converged

    def saved_fields(self, state: NewtonState) -> dict[str, Array]:
        fields = {"draws": state.n_draws, "radius": state.radius, "settled": state.has_converged}
        last = state.last._asdict() if state.last else {}
        cached = state.cached._asdict() if state.cached else {}
        return {name: np.asarray(value) for name, value in (fields | last | cached).items()}

    def restored(self, state: NewtonState, saved: Mapping[str, Array]) -> NewtonState:
        cached = None
        if "at" in saved:
            cached = CachedInformation(
                saved["at"], saved["complete"], saved["by_chain"], int(saved["needed"])
            )
        return replace(
            state,
            n_draws=int(saved["draws"]),
            radius=float(saved["radius"]),
            last=LastStep(saved["step"], float(saved["slope"])) if "step" in saved else None,
            has_converged=bool(saved["settled"]),
            cached=cached,
        )
