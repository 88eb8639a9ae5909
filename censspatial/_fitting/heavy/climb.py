"""The highest peak of the approximate likelihood under t noise."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from censspatial._covariance.tails import DF, NEARLY_NORMAL
from censspatial._fitting.start import starting_point, transform_starts
from censspatial._heavy.estimates import DISCOUNTED, with_normal_noise
from censspatial._heavy.propagation import ROUGH
from censspatial._heavy.surface import Point
from censspatial._model.parameters.working import ParameterMap
from censspatial._parameters import ROUNDING, Values
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array

_REACH = 1.5  # in working units: how far one leg of a climb may go before it is rescaled
_LEVEL = 0.02  # A slope below this, for a standard error, is the top.
_LEAST_GAIN = 1e-3
_LINE_STEPS = 4  # The gradient is not quite the height's, so a longer search would be wasted.
_SHORT_CLIMB = 10  # steps
_WALL = 1e6  # the height lost where the covariance is singular
_HOPELESS = 1  # The normal model's peak, if it is so far below another, leads to none better.


class Climb:
    """A way up from one start, and the ``trace`` of its iterates."""

    def __init__(self, start: Point, most_steps: int):
        self.here, self.trace, self._most_steps = start, [start.x], most_steps

    def run(self) -> "Climb":
        while self.steps_left > 0 and (self._leg() or self._to_an_end()):
            pass
        return self

    @property
    def steps_left(self) -> int:
        return self._most_steps + 1 - len(self.trace)

    def move_to(self, point: Point) -> None:
        self.here = point
        self.trace.append(point.x)

    def _leg(self) -> bool:
        """By L-BFGS-B, in rough standard errors. Return whether it was cut short by its reach."""
        start, mapping = self.here, self.here.mapping
        unit = 1 / np.sqrt(start.rough_information() + 1 / _REACH**2)
        low = np.maximum(start.x - _REACH, mapping.lower)
        high = np.minimum(start.x + _REACH, mapping.upper)

        def loss(step: Array) -> tuple[float, Array]:
            x = start.x + unit * step
            for end in (low, high):
                x = np.where(np.abs(x - end) < ROUNDING, end, x)
            try:
                point = self.here.at(x) if step.any() else start
                slope = -unit * point.score
            except SingularCovarianceError:
                return _WALL, np.zeros(len(step))
            if point.height > self.here.height and self.steps_left > 0:
                self.move_to(point)
            return start.height - point.height, slope

        options = {"gtol": _LEVEL, "ftol": 1e-6, "maxls": _LINE_STEPS, "maxiter": self.steps_left}
        bounds = optimize.Bounds((low - start.x) / unit, (high - start.x) / unit)
        optimize.minimize(
            loss, 0 * unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return self.here.height > start.height + _LEAST_GAIN / _LEVEL

    def _to_an_end(self) -> bool:
        """The likelihood levels off as the noise vanishes or turns normal, and no slope leads
        there. Return whether such an end is as high."""
        mapping = self.here.mapping
        names = mapping.problem.covariance.noise.names
        for k, name in enumerate(mapping.free):
            end = mapping.upper[k] if name == DF.name else mapping.lower[k]
            if name in (*names, DF.name) and (end - self.here.x[k]) * self.here.score[k] > 0:
                with suppress(SingularCovarianceError):
                    there = self.here.at(
                        np.where(np.arange(len(self.here.x)) == k, end, self.here.x)
                    )
                    if there.height > self.here.height - _LEAST_GAIN:
                        self.move_to(there)
                        return True
        return False


def heavy_starting_transform(mapping: ParameterMap) -> dict[str, float]:
    """`starting_transform`, by a short climb under t noise."""

    def height(start: dict[str, float]) -> float:
        held = mapping.rebased(start, is_held=True)
        climb = Climb(Point(held, held.working({}), ROUGH), _SHORT_CLIMB if held.free else 0)
        return climb.run().here.height + held.problem.log_jacobian

    starts = transform_starts(mapping)
    return starts[int(np.argmax(list(map(height, starts))))]


def _normal_peak(mapping: ParameterMap, rows: Array, near: Values) -> dict[str, float]:
    """The values that the search finds for these ``rows`` under normal noise."""
    problem = with_normal_noise(mapping.problem, rows)

    def own(given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in given.items() if name in problem.names}

    normal = ParameterMap(problem, own(mapping.fixed), own(mapping.bounds))
    x = starting_point(normal, own(near))
    return dict(zip(problem.names, normal.natural(x).tolist(), strict=True))


def highest_climb(mapping: ParameterMap, given: Values, searches: bool, most_steps: int) -> Climb:
    """A first climb shows which rows are outliers. Without them, the search for normal noise finds
    the field's best shape, and a second climb starts there. A third starts at the normal model of
    all the rows, so that the fit never ends below it."""
    first = Climb(Point(mapping, mapping.working(given), ROUGH), most_steps).run()
    if not searches:
        return first
    is_kept = first.here.settled.weights >= DISCOUNTED
    climbs, values = [first], None
    with suppress(ValueError):  # The rows that are left may not determine the model.
        values = _normal_peak(mapping, np.flatnonzero(is_kept), given)
        climbs.append(Climb(Point(mapping, mapping.working(values), ROUGH), most_steps).run())
    if DF.name in mapping.free:
        with suppress(SingularCovarianceError):
            if values is None or not is_kept.all():
                values = _normal_peak(mapping, np.arange(len(is_kept)), given)
            normal = Point(mapping, mapping.working(values | {DF.name: NEARLY_NORMAL}), ROUGH)
            if normal.height > max(climb.here.height for climb in climbs) - _HOPELESS:
                climbs.append(Climb(normal, most_steps).run())
    return max(climbs, key=lambda climb: climb.here.height)
