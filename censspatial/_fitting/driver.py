"""The EM driver that every method runs on."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from censspatial._covariance.interface import SingularCovarianceError
from censspatial._fitting.checkpoint import Checkpoint
from censspatial._fitting.information import Accuracy, Curvature, measure, scoring_chains
from censspatial._fitting.point import Point
from censspatial._fitting.schedules import Options, Schedule, make_schedule
from censspatial._fitting.start import MOST_ROWS, starting_point
from censspatial._fitting.steps import bounded_step
from censspatial._model.parameters import Bounds, Space, checked_values
from censspatial._model.problem import Problem
from truncell._threads import serial_blas
from truncell._types import Array, Seed


class Stream(IntEnum):
    """Independent uses of one seed."""

    FIT = 0
    INFORMATION = 1
    LIKELIHOOD = 2
    POSTERIOR = 3
    SIMULATION = 4
    FOLDS = 5
    RESIDUALS = 6
    BOOTSTRAP = 7

    def of(self, seed: int, *more: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(self), *more)))


def as_seed(rng: Seed) -> int:
    """An integer that stands for ``rng``, so that it can be reported and saved."""
    if isinstance(rng, Integral):
        if rng < 0:
            raise ValueError(f"The seed must be zero or more, not {rng}.")
        return int(rng)
    return int(np.random.default_rng(rng).integers(2**32 if rng is None else 2**63))


@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit found. Vectors follow ``problem.names``; NaN marks what was not estimated."""

    problem: Problem
    method: str
    seed: int
    params: Array
    cov: Array
    params_mc_se: Array
    bse_mc_se: Array
    trace: Array  # (1 + iterations, parameters)
    sizes: Array  # draws in each iteration
    fixed: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    at_bound: tuple[str, ...]
    failure: str | None  # why it did not converge

    @property
    def beta(self) -> Array:
        return self.params[: len(self.problem.terms)]

    @property
    def free_terms(self) -> list[int]:
        """The columns of the trend whose coefficients were estimated."""
        return [k for k, term in enumerate(self.problem.terms) if term not in self.fixed]

    @property
    def named(self) -> dict[str, float]:
        return dict(zip(self.problem.names, self.params.tolist(), strict=True))


def _first_point(space: Space, method: str, start: dict[str, float]) -> Array:
    """A user's values are where the iterations begin, unless `auto` can search the whole data."""
    if not start or (method == "auto" and len(space.problem) <= MOST_ROWS):
        return starting_point(space, start)
    if set(space.wanted) <= set(start):
        return space.working(start)
    return space.working(start, starting_point(space, start))


@serial_blas()
def fit(
    problem: Problem,
    options: Options,
    *,
    start: Any = None,
    fixed: Any = None,
    bounds: Bounds | None = None,
    rng: Seed = None,
    progress: bool | None = False,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 10.0,
) -> Fit:
    space, start, seed = (
        Space(problem, fixed, bounds),
        checked_values(problem, start, "start"),
        as_seed(rng),
    )
    for name, (low, high) in space.bounds.items():
        if not low <= (start | space.fixed).get(name, low) <= high:
            raise ValueError(f"The value given for {name} is outside its bounds.")
    saved = None
    if checkpoint is not None:
        settings = options, start, space.fixed, space.bounds, None if rng is None else seed
        saved = Checkpoint(checkpoint, checkpoint_every, problem, settings)
        seed = seed if saved.seed is None else saved.seed
    schedule = make_schedule(problem, options, Stream.FIT.of(seed))
    if not space.free:
        x = Point(space, np.zeros(0)).x  # Refuses a singular covariance now, not at a prediction.
        return _finish(space, options.method, seed, x, [x], [], (np.zeros((0, 0)), x, x), None)
    resumed = saved.restore(schedule) if saved else None
    trace, sizes = resumed or ([_first_point(space, options.method, start)], [])
    point, settled = Point(space, trace[-1]), False

    iterations = range(len(trace), schedule.max_iter + 1)
    hidden = None if progress is None else not progress
    total = None if options.method == "auto" else schedule.max_iter
    with tqdm(
        desc=options.method, total=total, initial=len(sizes), disable=hidden, delay=1, leave=False
    ) as bar:
        for iteration in iterations:
            if saved:
                saved.write(seed, schedule, trace, sizes)
            sizes.append(schedule.n_samples(iteration) if len(problem.censored) else 0)
            point = schedule.update(point, schedule.expect(point, iteration), iteration)
            trace.append(point.x)
            bar.update()
            settled = schedule.is_settled(trace)
            if settled and options.tol != 0:
                break

    if settled and schedule.curvature:
        curvature, shortfall = schedule.curvature, 0.0
        x, offset = trace[-1], np.zeros(len(point.x))
    else:
        x, chains = schedule.estimate(np.array(trace)), scoring_chains(Stream.INFORMATION.of(seed))
        curvature = measure(point.moved(x), chains, Accuracy.of(problem))
        offset = bounded_step(curvature.point, curvature.score, curvature.metric, np.inf)
        gain = float(offset @ (curvature.score - curvature.metric @ offset / 2))
        shortfall = gain - 1.5 * curvature.noise
    cov, mc_se, bse_mc_se = curvature.errors(x)
    errors = cov, np.hypot(mc_se, space.jacobian(x) @ offset), bse_mc_se
    failure = _failure(schedule, curvature, len(sizes), shortfall)
    return _finish(space, options.method, seed, x, trace, sizes, errors, failure)


def refit(
    previous: Fit,
    problem: Problem | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    rng: Seed = None,
) -> Fit:
    """Fit by `auto` from a previous estimate, with other data or more parameters fixed."""
    return fit(
        previous.problem if problem is None else problem,
        Options(),
        start=previous.named,
        fixed=previous.fixed if fixed is None else fixed,
        bounds=previous.bounds,
        rng=previous.seed if rng is None else rng,
    )


def _finish(
    space: Space,
    method: str,
    seed: int,
    x: Array,
    trace: list[Array],
    sizes: list[int],
    errors: tuple[Array, Array, Array],
    failure: str | None,
) -> Fit:
    names = space.problem.names
    free = np.array([names.index(name) for name in space.free], dtype=int)
    cov, mc_se = np.full((len(names), len(names)), np.nan), np.full((2, len(names)), np.nan)
    cov[np.ix_(free, free)], mc_se[0, free], mc_se[1, free] = errors
    params = space.natural(x)
    if "angle" in space.free and "angle" not in space.bounds:
        params[names.index("angle")] %= 180
    return Fit(
        problem=space.problem,
        method=method,
        seed=seed,
        params=params,
        cov=cov,
        params_mc_se=mc_se[0],
        bse_mc_se=mc_se[1],
        trace=np.array([space.natural(row) for row in trace]),
        sizes=np.array(sizes, dtype=int),
        fixed=space.fixed,
        bounds=space.bounds,
        at_bound=tuple(
            name for name, held in zip(space.free, space.at_bound(x), strict=True) if held
        ),
        failure=failure,
    )


def _failure(
    schedule: Schedule, curvature: Curvature, iterations: int, shortfall: float
) -> str | None:
    point, space = curvature.point, curvature.point.space
    opening = f"The fit did not converge in {iterations} iteration{'s' * (iterations != 1)}"
    if shortfall > schedule.largest_shortfall:
        advice = "Raise max_iter or n_samples."
        try:
            point.moved(
                np.clip(point.x + curvature.newton_step.clip(-1, 1), space.lower, space.upper)
            )
        except SingularCovarianceError as error:
            advice = f"Its way is blocked. {error}"
        return f"{opening}: its log-likelihood is about {shortfall:.2g} below the maximum. {advice}"
    if iterations < schedule.least_iterations:
        return f"{opening}: it takes {schedule.least_iterations} to tell. Raise max_iter."
    if curvature.noise > 1:
        return (
            f"{opening}: Monte Carlo error is as large as the standard errors, even with "
            f"{curvature.n_draws:,} draws. The data say little about some parameter; fix its value."
        )
    return None
