"""The noise: the variance that a row shares with no other."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from censspatial._covariance.factors.base import Derivatives
from censspatial._covariance.terms import STARTING_SHARE
from censspatial._inputs import Input, Inputs
from censspatial._parameters import (
    VARIANCE_REACH,
    VARIANCE_SHIFT,
    Axis,
    Domain,
    Parameter,
    Survey,
    Values,
)
from truncell._support import Array

_LEAST_WITH_REPEATS = 1e-9  # of the variance: repeats make the covariance singular at 0
_MEANING = (
    "Variance that nearby samples do not share: measurement error and very local variation "
    "(the nugget)"
)


@dataclass(frozen=True)
class Noise:
    """Independent normal errors of variance ``tau2``, the nugget."""

    @property
    def inputs(self) -> tuple[Input, ...]:
        return ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("tau2",)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, _MEANING, Domain.VARIANCE, self._axis) for name in self.names)

    def _axis(self, survey: Survey) -> Axis:
        variance = survey.variance
        typical = (1 - STARTING_SHARE) * variance
        if survey.inputs.grouping().sizes.max() > 1:
            return Axis(typical, _LEAST_WITH_REPEATS * variance, VARIANCE_REACH * variance)
        return Axis(typical, 0.0, VARIANCE_REACH * variance, VARIANCE_SHIFT * variance)

    def level_of(self, inputs: Inputs) -> Array:
        """For each row, the position in `names` of its variance."""
        return np.zeros(len(inputs), dtype=int)

    def variances(self, inputs: Inputs, values: Values) -> Array:
        """Each row's variance."""
        return np.array([values[name] for name in self.names])[self.level_of(inputs)]

    def derivatives(self, inputs: Inputs, varied: Collection[str]) -> Derivatives:
        """Of each row's variance, by those of its parameters that are ``varied``."""
        level = self.level_of(inputs)
        return {name: 1.0 * (level == k) for k, name in enumerate(self.names) if name in varied}
