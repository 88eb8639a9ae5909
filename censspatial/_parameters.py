"""How a part of a model declares a parameter."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from censspatial._inputs import Inputs

Values = Mapping[str, float]

ROUNDING = 1e-12  # A working value this near a bound is on it.

# A variance is sought within this factor of the data's own, either way: as good as unbounded.
VARIANCE_SPAN = 1e8
# A variance that may reach 0 is worked on as log(variance + this share of the data's), which is
# the log scale where the variance matters and a linear one near 0.
VARIANCE_SHIFT = 0.02


class Domain(Enum):
    """The values that a parameter may take."""

    REAL = "a finite number"
    POSITIVE = "positive"
    VARIANCE = "zero or more"

    def holds(self, value: float) -> bool:
        """Return whether the finite ``value`` lies in the domain."""
        return self is Domain.REAL or value > 0 or (value == 0 and self is Domain.VARIANCE)


class Axis(NamedTuple):
    """A parameter's working scale, with the start (``typical``) and the ends of its search.

    The working value is ``value / unit`` or, with no unit, ``log(value + shift)``.
    """

    typical: float
    low: float
    high: float
    shift: float = 0.0
    unit: float | None = None

    @property
    def is_log(self) -> bool:
        return self.unit is None

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the search, as working values."""
        return self.forward(self.low), self.forward(self.high)

    def forward(self, value: float) -> float:
        """Return the working value of a parameter's ``value``."""
        return value / self.unit if self.unit else math.log(max(value + self.shift, 1e-300))

    def backward(self, working: float) -> float:
        """Return the parameter's value at a ``to_working`` value: exactly ``low`` at that end."""
        if working <= self.forward(self.low) + ROUNDING:
            return self.low
        return min(working * self.unit if self.unit else math.exp(working) - self.shift, self.high)

    def slope(self, working: float) -> float:
        """Return the derivative of `backward`."""
        return self.unit or math.exp(working)


class Survey(NamedTuple):
    """What sets a parameter's scale: the rows' inputs, the variance about the trend, and that of
    the rounding in any repeats that agree exactly."""

    inputs: Inputs
    variance: float
    rounding_variance: float = 0.0


@dataclass(frozen=True)
class Parameter:
    """All that the rest of the package knows of a parameter.

    Attributes
    ----------
    name : str
    meaning : str
        In plain words, for the report.
    domain : Domain
    axis : Axis, or a function that makes one for a `Survey`
    ceiling : float
        The largest value that has a meaning.
    period : float, optional
        For a direction, which repeats after this much.
    is_refinement : bool
        Whether it is listed after the variances and ranges.
    is_vague : bool
        Whether its prior is flat along its axis, and not centred on the typical value.
    usual_floor : float
        Its prior stays above this, unless the data put it below.
    special_values : tuple of float
        At each, the model is a simpler one, whose maximum the search also finds.
    """

    name: str
    meaning: str
    domain: Domain
    axis: Axis | Callable[[Survey], Axis]
    ceiling: float = math.inf
    period: float | None = None
    is_refinement: bool = False
    is_vague: bool = False
    usual_floor: float = -math.inf
    special_values: tuple[float, ...] = ()

    def axis_for(self, survey: Survey) -> Axis:
        """Return the parameter's axis, on this survey's scale."""
        return self.axis if isinstance(self.axis, Axis) else self.axis(survey)
