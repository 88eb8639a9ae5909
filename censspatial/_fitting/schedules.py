"""The five methods. Each is an E-step estimator, and a schedule of effort and step length."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

import truncell as tc
from censspatial._fitting.information import (
    Accuracy,
    Curvature,
    ScoredRun,
    scoring_chains,
    whole_steps,
)
from censspatial._fitting.point import Latent, Point
from censspatial._fitting.steps import bounded_step, maximisation_step, take_step
from censspatial._messages import unknown_name
from censspatial._model.problem import Problem
from truncell._checks import count
from truncell._types import Array


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit`` that shape a schedule. None means the method's default."""

    method: str = "auto"
    n_samples: int | tuple[int, int] | None = None
    max_iter: int | None = None
    tol: float | None = None
    burn_in: int | None = None
    thin: int | None = None
    memoryless: float | None = None


class Schedule(ABC):
    """``memory`` holds all that a schedule carries between iterations, for checkpoints."""

    estimator: tc.Chains | tc.QuasiMonteCarlo
    default_samples: int | tuple[int, int]
    default_iterations = 500
    least_iterations = 20  # to tell whether the run has settled
    largest_shortfall = 0.1  # of log-likelihood, for a run that its limit ended
    own_options: tuple[str, ...] = ()

    def __init__(self, problem: Problem, options: Options):
        for name in ("burn_in", "thin", "memoryless"):
            if getattr(options, name) is not None and name not in self.own_options:
                raise ValueError(f"{name} does not apply to method={options.method!r}.")
        if options.tol is not None and not (isinstance(options.tol, Real) and options.tol >= 0):
            raise ValueError(f"tol must be zero or more, not {options.tol!r}.")
        self.tol = options.tol
        self.max_iter = count(_or(options.max_iter, self.default_iterations), "max_iter")
        sizes = np.atleast_1d(_or(options.n_samples, self.default_samples)).tolist()
        if len(sizes) not in (1, 2):
            raise ValueError("n_samples must be a number, or a pair (first, last).")
        self._sizes = count(sizes[0], "n_samples"), count(sizes[-1], "n_samples")
        self.memory: dict[str, Any] = {}
        self.curvature: Curvature | None = None

    def n_samples(self, iteration: int) -> int:
        first, last = self._sizes
        return round(first + (last - first) * (iteration - 1) / max(self.max_iter - 1, 1))

    @abstractmethod
    def expect(self, point: Point, iteration: int) -> Latent:
        """The E-step of ``iteration``, counted from 1."""

    def update(self, point: Point, latent: Latent, iteration: int) -> Point:
        # The information only scales the step, so a recent one will do once the steps are small.
        if iteration <= 10 or iteration % 10 == 0:
            self.memory["fisher"] = point.fisher
        return maximisation_step(point, latent, self.memory["fisher"], self.gain(iteration))

    def gain(self, iteration: int) -> float:
        """The weight of the newest E-step."""
        return 1.0

    def estimate(self, trace: Array) -> Array:
        """From the iterates so far; ``trace[0]`` is the start."""
        return trace[-1]

    def is_settled(self, trace: list[Array]) -> bool:
        """Whether the last quarter of the run has moved the estimate by less than ``tol``."""
        done = len(trace) - 1
        if done < self.least_iterations or done % 10 or self.tol == 0:
            return False
        rows = np.array(trace)
        change = self.estimate(rows) - self.estimate(rows[: 1 + 3 * done // 4])
        return bool(change @ self.memory["fisher"] @ change / 2 < _or(self.tol, 1e-5))


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


class EM(Schedule):
    default_samples = 2048

    def __init__(self, problem: Problem, options: Options, rng: np.random.Generator):
        problem.require_dense("method='em'", "Use 'auto', 'mcem', 'saem' or 'saem-ss'.")
        super().__init__(problem, options)
        self.estimator = tc.QuasiMonteCarlo(rng=rng)

    def expect(self, point: Point, iteration: int) -> Latent:
        return point.expect(self.estimator, self.n_samples(iteration))


class _Sampled(Schedule):
    def _chains(self, method: str, rng: np.random.Generator) -> tc.Chains:
        """A second group of eight chains pays only when it has enough to do."""
        return tc.Chains(16 if max(self._sizes) > 2000 else 8, method=method, rng=rng)

    def expect(self, point: Point, iteration: int) -> Latent:
        # Many draws need no thinning: the chains forget their start within the E-step.
        n = self.n_samples(iteration)
        return point.expect(self.estimator, n, thin=min(max(1000 // n, 1), 8))


class MCEM(_Sampled):
    default_samples = (100, 1000)
    own_options = ("burn_in", "thin")

    def __init__(self, problem: Problem, options: Options, rng: np.random.Generator):
        super().__init__(problem, options)
        self._burn_in = None if options.burn_in is None else count(options.burn_in, "burn_in", 0)
        if (self._burn_in or 0) >= self.max_iter:
            raise ValueError(f"burn_in must be below max_iter, which is {self.max_iter}.")
        self._thin = count(_or(options.thin, 3), "thin")
        self.estimator = self._chains("slice", rng)

    def estimate(self, trace: Array) -> Array:
        burn_in = _or(self._burn_in, (len(trace) - 1) // 2)
        return trace[min(burn_in + 1, len(trace) - 1) :: self._thin].mean(axis=0)

    def is_settled(self, trace: list[Array]) -> bool:
        return 3 * len(trace) // 4 > (self._burn_in or 0) + 20 and super().is_settled(trace)


class SAEM(_Sampled):
    default_samples = 20
    own_options = ("memoryless",)

    def __init__(self, problem: Problem, options: Options, rng: np.random.Generator):
        super().__init__(problem, options)
        fraction = _or(options.memoryless, 0.25)
        if not (isinstance(fraction, Real) and 0 <= float(fraction) <= 1):
            raise ValueError(f"memoryless must be between 0 and 1, not {fraction!r}.")
        self._memoryless = int(float(fraction) * self.max_iter)
        self.estimator = self._chains("gibbs" if options.method == "saem" else "slice", rng)

    def gain(self, iteration: int) -> float:
        return 1 / max(iteration - self._memoryless, 1)

    def is_settled(self, trace: list[Array]) -> bool:
        return 3 * len(trace) // 4 > self._memoryless and super().is_settled(trace)


class Newton(Schedule):
    """Newton steps on the observed likelihood, with draws added as the steps reach the noise."""

    estimator: tc.Chains
    default_iterations = 100
    least_iterations = 2

    def __init__(self, problem: Problem, options: Options, rng: np.random.Generator):
        self._accuracy = Accuracy.of(
            problem, options.tol if isinstance(options.tol, Real) else None
        )
        self.default_samples = self._accuracy.first_draws
        self.largest_shortfall = max(10 * self._accuracy.shortfall, 1e-3)
        super().__init__(problem, options)
        self.estimator = scoring_chains(rng)
        draws = whole_steps(max(self._sizes[0], 64))
        self.memory = {"draws": draws, "radius": 1.0, "settled": False}

    def n_samples(self, iteration: int) -> int:
        return int(self.memory["draws"])

    def expect(self, point: Point, iteration: int) -> Latent:
        run = ScoredRun(point, self.estimator, self.n_samples(iteration))
        self.curvature = Curvature(run, self._accuracy)
        return run.latent

    def update(self, point: Point, latent: Latent, iteration: int) -> Point:
        memory, tol, here = self.memory, self._accuracy.shortfall, self.curvature
        assert here
        if "step" in memory:
            # There is no likelihood to search along, but the slopes at both ends of the last
            # step show whether it went downhill.
            step, before = memory.pop("step"), memory.pop("slope")
            after, error = here.score @ step, np.sqrt(here.score_variance(step[None])[0])
            if before + after < -4 * error - tol:
                memory["radius"] = np.abs(step).max() / 2
                return take_step(point, step * max(after / (before - after), -0.9))
            memory["radius"] = min(1.5 * memory["radius"], 1.0)

        needed, limit = here.draws_needed(), max(10 * tol, 5 * here.noise)
        memory["settled"] = here.decrement <= limit and needed <= here.n_draws
        memory["settled"] &= iteration >= self.least_iterations
        if here.decrement < max(1.0, 20 * here.noise) or not here.resolved:
            growth = 16 if here.decrement <= 5 * limit else 4 if here.decrement < 1 else 2
            memory["draws"] = here.more_draws(needed, growth)
        step = bounded_step(point, here.score, here.metric, float(memory["radius"]))
        if not memory["settled"] and here.noise:  # Follow only the part that is not noise.
            step *= max(1 - here.noise / max(here.decrement, 1e-300), 0.0)
        moved = take_step(point, step)
        memory["step"] = moved.x - point.x
        memory["slope"] = here.score @ memory["step"]
        return moved

    def is_settled(self, trace: list[Array]) -> bool:
        return bool(self.memory["settled"])


_METHODS: dict[str, Any] = {"auto": Newton, "em": EM, "mcem": MCEM, "saem": SAEM, "saem-ss": SAEM}


def make_schedule(problem: Problem, options: Options, rng: np.random.Generator) -> Schedule:
    if options.method not in _METHODS:
        raise ValueError(unknown_name("method", options.method, _METHODS))
    return _METHODS[options.method](problem, options, rng)
