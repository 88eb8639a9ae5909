"""What the factors that fall off with distance share: a range, and a correlation family."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from censspatial._covariance.correlations import Correlation
from censspatial._covariance.factors.base import Derivatives, Factor, Scan
from censspatial._inputs import Inputs
from censspatial._parameters import Axis, Domain, Parameter, Survey, Values
from truncell._support import Array

_EXPONENTIAL_REACH = 3.0  # in ranges; other families' ranges are scaled to reach as far
# Beyond this factor below the spacing or above the extent, the range changes nothing.
_RANGE_REACH = 1e3
_SCAN_STEPS = 9  # On a usual survey the steps then double, and peaks are wider than that.
# A correlation that ends or turns gives a peak wherever many pairs of rows lie at that distance.
_RIPPLES_FROM, _RIPPLES_TO = 0.5, 1.5  # effective ranges: of the spacing, and of the extent
_RIPPLE_STEP, _MOST_RIPPLE_STEPS = 0.05, 120  # in logs; its peaks lie a tenth or more apart
_USUAL_REACHES = 0.1, 30.0  # An extreme shape must not carry a search far outside the survey.


@dataclass(frozen=True)
class Decaying(Factor):
    """``correlation(distance / range)``."""

    correlation: Correlation

    @property
    @abstractmethod
    def range_name(self) -> str: ...

    @property
    @abstractmethod
    def range_meaning(self) -> str: ...

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = Parameter(self.range_name, self.range_meaning, Domain.POSITIVE, self._range_axis)
        shape = self._shape
        return (own, shape) if shape else (own,)

    @property
    def _shape(self) -> Parameter | None:
        return self.correlation._estimated

    @property
    def vanishing(self) -> dict[str, float]:
        return {self.range_name: math.inf}

    def _range_axis(self, survey: Survey) -> Axis:
        """It starts midway, in logs, between the spacing and a third of the extent."""
        spacing, extent = survey.inputs.distances(self.input)
        shape = self._shape
        start = {shape.name: shape.axis_for(survey).typical} if shape else {}
        reach = self._resolved(start)._reach()
        unit = _EXPONENTIAL_REACH / reach if 0 < reach < np.inf else 1.0
        typical = unit * math.sqrt(spacing * extent / 3)
        return Axis(typical, spacing / _RANGE_REACH, extent * _RANGE_REACH)

    def _resolved(self, values: Values) -> Correlation:
        """The correlation, with an estimated shape filled in."""
        shape = self._shape
        return self.correlation._with_shape(values[shape.name]) if shape else self.correlation

    def effective_range(self, values: Values) -> float:
        """The distance at which the correlation falls to 0.05."""
        return values[self.range_name] * self._resolved(values)._reach()

    def positions(self, points: Array, survey: Inputs, values: Values) -> Array:
        reach = np.clip(self._resolved(values)._reach(), *_USUAL_REACHES)
        return points / (values[self.range_name] * reach)

    def includes(self, other: Factor) -> bool:
        if not isinstance(other, Decaying) or other.input != self.input:
            return False
        has_directions = self.is_directional or not other.is_directional
        return has_directions and self.correlation._includes(other.correlation)

    def _distance(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """The distance, and the derivatives of its log by its own parameters, if any is varied."""
        return lags, {}

    def __call__(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """With ``h = distance / range``, each derivative is ``h R'(h)`` times that of ``log h``."""
        distance, of_distance = self._distance(lags, values, varied)
        inverse_range = 1 / values[self.range_name]
        h = distance * inverse_range
        correlation = self._resolved(values)
        rho = correlation(h)

        derivatives = {}
        of_log_h = {self.range_name: -inverse_range, **of_distance}
        if names := [name for name in of_log_h if name in varied]:
            slope = correlation.slope(h, rho)
            derivatives = {name: slope * of_log_h[name] for name in names}
        if (shape := self._shape) and shape.name in varied:
            derivatives[shape.name] = correlation._shape_derivative(h, values[shape.name])
        return rho, derivatives

    def overwrite(self, lags: Array, values: Values) -> Array:
        """The correlations alone, for which the ``lags`` may be used up."""
        h, _ = self._distance(lags, values, ())
        h *= 1 / values[self.range_name]
        self._resolved(values)._overwrite(h)
        return h

    def _unit(self, values: Values) -> float:
        """The range that reaches as far as an exponential's of 1."""
        return _EXPONENTIAL_REACH / np.clip(self._resolved(values)._reach(), *_USUAL_REACHES)

    def scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        steps = [values[self.range_name]]
        if self.range_name in free:
            spacing, extent = inputs.distances(self.input)
            steps = (self._unit(values) * np.geomspace(spacing / 3, extent, _SCAN_STEPS)).tolist()
        yield Scan([{self.range_name: step} for step in steps])

    def finer_scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        if self.range_name in free and self.correlation._may_ripple:
            spacing, extent = inputs.distances(self.input)
            shortest, longest = _RIPPLES_FROM * spacing, _RIPPLES_TO * extent
            count = min(math.ceil(math.log(longest / shortest) / _RIPPLE_STEP), _MOST_RIPPLE_STEPS)
            steps = np.geomspace(shortest, longest, count) * self._unit(values) / _EXPONENTIAL_REACH
            yield Scan([{self.range_name: step} for step in steps.tolist()], is_followed=True)
