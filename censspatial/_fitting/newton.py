"""``auto``: Newton steps on the observed likelihood, with draws added as steps reach the noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np

import truncell as tc
from censspatial._fitting.accuracy import Accuracy
from censspatial._fitting.evaluation import Evaluation
from censspatial._fitting.fitter import Fitter, Info, Options, State
from censspatial._fitting.information import Curvature, Measured, ScoredRun
from censspatial._fitting.steps import bounded_step, take_step
from censspatial._model.problem import Problem
from censspatial._solvers.chains import reflecting_chains, whole_steps
from truncell._support import Array

_LEAST_DRAWS = 64  # four a chain, to have any error at all
_LEAST_FAILURE = 1e-3  # A shortfall below this changes no printed digit, whatever ``tol`` is.
_LONGEST_STEP = 1.0  # in working units
_RADIUS_GROWTH = 1.5
_DOWNHILL = 4  # errors by which the slopes must show that a step lost height
_LONGEST_RETREAT = 0.9  # of that step, so that some of it is kept
# The last step is still taken, so the fit may stop when that step would gain this many times the
# tolerance, or the noise.
_TOLERANCES, _NOISES = 10, 5
# More draws are useless until the gain is below this, or this many times the noise.
_NEAR_GAIN, _NEAR_NOISE = 3.0, 20
# The most that the draws grow in a step. The nearer the peak, the more the estimate of what is
# needed can be trusted; and the greatest growth pays only if the next step may be the last.
_FAR_GROWTH, _USUAL_GROWTH, _LAST_GROWTH = 2, 4, 8
_NEXT_TO_LAST = 5  # times the gain at which a fit may stop
_STILL_WALKING = 0.15  # in working units; over a longer step the curvature itself changes
# Iterations, at most, between measures of the information, lest a poor one slow a fit for ever.
_MEASURED_EVERY = 8


class Stride(NamedTuple):
    """A step that was taken, and the likelihood's slope along it at its start."""

    step: Array
    slope: float


@dataclass(frozen=True)
class NewtonState(State):
    estimator: tc.Chains
    n_draws: int
    radius: float = _LONGEST_STEP
    last: Stride | None = None
    settled: bool = False
    measured: Measured | None = None


class Newton(Fitter[NewtonState]):
    default_iterations = 100
    least_iterations = 2

    def __init__(self, problem: Problem, options: Options):
        tol = options.tol if isinstance(options.tol, Real) else None
        self._accuracy = Accuracy.of(problem, tol)
        self.largest_shortfall = max(_TOLERANCES * self._accuracy.shortfall, _LEAST_FAILURE)
        super().__init__(options, self._accuracy.first_draws)

    def init(self, here: Evaluation, rng: np.random.Generator) -> NewtonState:
        n_draws = whole_steps(max(self.first_draws, _LEAST_DRAWS))
        return NewtonState(here, reflecting_chains(rng), done=0, n_draws=n_draws)

    def step(self, state: NewtonState) -> tuple[NewtonState, Info]:
        is_walking = state.last is not None and np.abs(state.last.step).max() > _STILL_WALKING
        run = ScoredRun(state.here, state.estimator, state.n_draws)
        lent = state.measured
        is_stale = lent is not None and np.abs(lent.at - state.here.x).max() > _STILL_WALKING
        if is_stale or state.done % _MEASURED_EVERY == 0:
            lent = None
        curvature = Curvature(run, self._accuracy, is_rough=is_walking, lent=lent)
        if lent and self._is_at_peak(curvature):
            curvature = Curvature(run, self._accuracy)
        info = Info(state.n_draws, curvature)
        state = replace(state, done=state.done + 1, measured=curvature.to_lend)
        if state.last is not None:
            if (back := self._retreat(state.last, curvature)) is not None:
                radius = float(np.abs(state.last.step).max()) / 2
                there = take_step(state.here, back)
                return replace(state, here=there, radius=radius, last=None), info
            state = replace(state, radius=min(_RADIUS_GROWTH * state.radius, _LONGEST_STEP))
        return self._advance(state, curvature), info

    def _retreat(self, last: Stride, curvature: Curvature) -> Array | None:
        """The way back to the peak along the last step, if that step went downhill.

        There is no likelihood to search along, but on a parabola the height gained is the mean of
        the slopes at the two ends, and the peak is where the slope crosses 0.
        """
        after = curvature.score @ last.step
        error = np.sqrt(curvature.score_variance(last.step[None])[0])
        if last.slope + after >= -_DOWNHILL * error - self._accuracy.shortfall:
            return None
        return last.step * max(after / (last.slope - after), -_LONGEST_RETREAT)

    def _small_gain(self, curvature: Curvature) -> float:
        return max(_TOLERANCES * self._accuracy.shortfall, _NOISES * curvature.noise)

    def _is_at_peak(self, curvature: Curvature) -> bool:
        is_accurate = curvature.draws_needed() <= curvature.n_draws
        return is_accurate and curvature.decrement <= self._small_gain(curvature)

    def _advance(self, state: NewtonState, curvature: Curvature) -> NewtonState:
        gain, noise = curvature.decrement, curvature.noise
        settled = self._is_at_peak(curvature) and state.done >= self.least_iterations

        step = bounded_step(state.here, curvature.score, curvature.metric, state.radius)
        n_draws = state.n_draws
        if np.abs(step).max() > _STILL_WALKING:
            # The errors that matter are those at the peak. Here, only the way need be clear.
            n_draws = curvature.more_draws(int(n_draws * 2 * _NOISES * noise / gain), _USUAL_GROWTH)
        elif gain < max(_NEAR_GAIN, _NEAR_NOISE * noise) or not curvature.resolved:
            growth = _USUAL_GROWTH if gain < _NEAR_GAIN else _FAR_GROWTH
            if gain <= _NEXT_TO_LAST * self._small_gain(curvature):
                growth = _LAST_GROWTH
            n_draws = curvature.more_draws(curvature.draws_needed(), growth)

        if noise and not settled:  # Follow only the part that is not noise.
            step *= max(1 - noise / max(gain, 1e-300), 0.0)
        there = take_step(state.here, step)
        taken = there.x - state.here.x
        last = Stride(taken, float(curvature.score @ taken))
        return replace(state, here=there, n_draws=n_draws, last=last, settled=settled)

    def is_settled(self, state: NewtonState, trace: list[Array]) -> bool:
        return state.settled

    def memory(self, state: NewtonState) -> dict[str, Array]:
        fields = {"draws": state.n_draws, "radius": state.radius, "settled": state.settled}
        last = state.last._asdict() if state.last else {}
        measured = state.measured._asdict() if state.measured else {}
        return {name: np.asarray(value) for name, value in (fields | last | measured).items()}

    def remembering(self, state: NewtonState, memory: Mapping[str, Array]) -> NewtonState:
        measured = None
        if "at" in memory:
            measured = Measured(
                memory["at"], memory["complete"], memory["by_chain"], int(memory["needed"])
            )
        return replace(
            state,
            n_draws=int(memory["draws"]),
            radius=float(memory["radius"]),
            last=Stride(memory["step"], float(memory["slope"])) if "step" in memory else None,
            settled=bool(memory["settled"]),
            measured=measured,
        )
