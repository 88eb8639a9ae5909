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

_EXPONENTIAL_RANGE = 3.0  # This is its effective range over phi; other families are matched to it.
_RANGE_SPAN = 1e3  # So far below the spacing or above the extent, the range changes nothing.
_SCAN_STEPS = 9  # On a usual survey the steps then double, and maxima are wider than that.
# A correlation that reaches 0 or rises gives a maximum wherever many pairs lie at that distance.
_FINE_FROM, _FINE_TO = 0.5, 1.5  # the effective ranges scanned: in spacings, and in extents
_FINE_STEP, _MOST_FINE_STEPS = 0.05, 120  # In logs, such maxima lie a tenth or more apart.
_USUAL_RANGES = 0.1, 30.0  # over phi: an extreme shape must not carry a search far off the survey


@dataclass(frozen=True)
class Decaying(Factor):
    """The factor ``correlation(distance / range)``."""

    correlation: Correlation

    @property
    @abstractmethod
    def range_name(self) -> str:
        """The plain name of the range parameter."""

    @property
    @abstractmethod
    def range_meaning(self) -> str:
        """The meaning of the range parameter, in words for the report."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        phi = Parameter(self.range_name, self.range_meaning, Domain.POSITIVE, self._range_axis)
        return (phi, self._shape) if self._shape else (phi,)

    @property
    def _shape(self) -> Parameter | None:
        """The correlation's shape parameter, if it is estimated."""
        return self.correlation._estimated

    @property
    def neutral_values(self) -> dict[str, float]:
        return {self.range_name: math.inf}

    def _range_axis(self, survey: Survey) -> Axis:
        """Return the range's axis. It starts midway, in logs, from the spacing to extent / 3."""
        spacing, extent = survey.inputs.distances(self.input)
        shape = self._shape
        start = {shape.name: shape.axis_for(survey).typical} if shape else {}
        effective = self._correlation_at(start)._effective_range()
        unit = _EXPONENTIAL_RANGE / effective if 0 < effective < np.inf else 1.0
        typical = unit * math.sqrt(spacing * extent / 3)
        return Axis(typical, spacing / _RANGE_SPAN, extent * _RANGE_SPAN)

    def _correlation_at(self, values: Values) -> Correlation:
        """Return the correlation, with any estimated shape taken from ``values``."""
        shape = self._shape
        return self.correlation._with_shape(values[shape.name]) if shape else self.correlation

    def effective_range(self, values: Values) -> float:
        """Return the distance at which the correlation falls to 0.05."""
        return values[self.range_name] * self._correlation_at(values)._effective_range()

    def positions(self, points: Array, survey: Inputs, values: Values) -> Array:
        effective = np.clip(self._correlation_at(values)._effective_range(), *_USUAL_RANGES)
        return points / (values[self.range_name] * effective)

    def includes(self, other: Factor) -> bool:
        if not isinstance(other, Decaying) or other.input != self.input:
            return False
        has_directions = self.is_directional or not other.is_directional
        return has_directions and self.correlation._includes(other.correlation)

    def _distance(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """Return the distances, and if anything is ``varied`` the derivatives of their logs."""
        return lags, {}

    def __call__(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """With ``h = distance / range``, each derivative is ``h R'(h)`` times that of ``log h``."""
        distance, distance_slopes = self._distance(lags, values, varied)
        inverse_range = 1 / values[self.range_name]
        h = distance * inverse_range
        correlation = self._correlation_at(values)
        rho = correlation(h)

        derivatives = {}
        log_h_slopes = {self.range_name: -inverse_range, **distance_slopes}
        if names := [name for name in log_h_slopes if name in varied]:
            slope = correlation.slope(h, rho)
            derivatives = {name: slope * log_h_slopes[name] for name in names}
        if (shape := self._shape) and shape.name in varied:
            derivatives[shape.name] = correlation._shape_derivative(h, values[shape.name])
        return rho, derivatives

    def _unit_phi(self, values: Values) -> float:
        """Return the phi that has the same effective range as an exponential with phi = 1."""
        effective = self._correlation_at(values)._effective_range()
        return _EXPONENTIAL_RANGE / np.clip(effective, *_USUAL_RANGES)

    def scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        steps = np.array([values[self.range_name]])
        if self.range_name in free:
            spacing, extent = inputs.distances(self.input)
            steps = self._unit_phi(values) * np.geomspace(spacing / 3, extent, _SCAN_STEPS)
        yield Scan([{self.range_name: step} for step in steps.tolist()])

    def finer_scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        if self.range_name in free and self.correlation._may_be_multimodal:
            spacing, extent = inputs.distances(self.input)
            shortest, longest = _FINE_FROM * spacing, _FINE_TO * extent
            count = min(math.ceil(math.log(longest / shortest) / _FINE_STEP), _MOST_FINE_STEPS)
            ranges = np.geomspace(shortest, longest, count)
            steps = ranges * self._unit_phi(values) / _EXPONENTIAL_RANGE
            yield Scan([{self.range_name: step} for step in steps.tolist()], is_profiled=True)
