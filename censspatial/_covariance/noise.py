"""The noise: the variance that a row shares with no other."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from censspatial._covariance.factors.base import Derivatives
from censspatial._covariance.noise_distributions import NoiseDistribution
from censspatial._covariance.terms import STARTING_SHARE
from censspatial._inputs import Input, Inputs
from censspatial._parameters import (
    VARIANCE_SHIFT,
    VARIANCE_SPAN,
    Axis,
    Domain,
    Parameter,
    Survey,
    Values,
)
from truncell._support import Array

_LEAST_WITH_REPEATS = 1e-9  # of the variance: repeats make the covariance singular at 0
_FEWEST_MEASURED = 2  # Limits alone, or one value, send a variance to 0 or to infinity.


@dataclass(frozen=True)
class Noise:
    """Independent errors with a ``distribution`` whose squared scale is ``tau2``, the nugget; or
    ``tau2[level]`` for each of the ``levels`` of the input ``by``."""

    by: Input | None = None
    levels: tuple[str, ...] = ()
    distribution: NoiseDistribution = field(default_factory=NoiseDistribution)

    @property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that its variance depends on."""
        return (self.by,) if self.by else ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of its variances."""
        return tuple(parameter.name for parameter in self._variances)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its variances, then the parameters of its distribution."""
        return self._variances + self.distribution.parameters

    @cached_property
    def _variances(self) -> tuple[Parameter, ...]:
        """The declaration of ``tau2``, or of one for each level."""
        meaning = self.distribution.variance_meaning
        meanings = {"tau2": meaning}
        if self.by:
            where = f"{meaning}, where {self.by.column} is"
            meanings = {f"tau2[{level}]": f"{where} {level}" for level in self.levels}
        return tuple(Parameter(*each, Domain.VARIANCE, self._axis) for each in meanings.items())

    def _axis(self, survey: Survey) -> Axis:
        """Return the range of a variance, which includes 0 if the model is regular there."""
        variance = survey.variance
        typical = (1 - STARTING_SHARE) * variance
        if self.distribution.has_heavy_tails or survey.inputs.grouping().sizes.max() > 1:
            least = max(_LEAST_WITH_REPEATS * variance, survey.rounding_variance)
            return Axis(max(typical, 2 * least), least, VARIANCE_SPAN * variance)
        return Axis(typical, 0.0, VARIANCE_SPAN * variance, VARIANCE_SHIFT * variance)

    def level_of(self, inputs: Inputs) -> Array:
        """Return, for each row, the position in `names` of its variance."""
        return inputs[self.by][:, 0].astype(int) if self.by else np.zeros(len(inputs), dtype=int)

    def check(self, inputs: Inputs, is_measured: Array, free: Collection[str]) -> None:
        """Raise a ValueError if these rows cannot determine its ``free`` parameters."""
        if not self.by:
            return
        if len(self.levels) == 1:
            raise ValueError(
                f"noise_by={self.by.column!r} has only one level, {self.levels[0]!r}. Leave it out."
            )
        counts = np.bincount(self.level_of(inputs)[is_measured], minlength=len(self.levels))
        for name, level, count in zip(self.names, self.levels, counts, strict=True):
            if name in free and count < _FEWEST_MEASURED:
                raise ValueError(
                    f"Where {self.by.column} is {level!r}, there are too few measured values "
                    f"({count}) to determine a noise of its own. Merge that level with another, "
                    f"or fix {name}."
                )

    def variances(self, inputs: Inputs, values: Values) -> Array:
        """Return each row's ``tau2``."""
        return np.array([values[name] for name in self.names])[self.level_of(inputs)]

    def derivatives(self, inputs: Inputs, varied: Collection[str]) -> Derivatives:
        """Return the derivative of each row's ``tau2`` by each variance that is ``varied``."""
        level = self.level_of(inputs)
        return {name: 1.0 * (level == k) for k, name in enumerate(self.names) if name in varied}
