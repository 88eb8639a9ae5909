"""The scale on which the response is modelled."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from censspatial._messages import name_rows, unknown_name
from censspatial._samples.censored import Censored
from truncell._types import Array

_LOG_BASES = {"log": 1.0, "log10": math.log(10)}


@dataclass(frozen=True)
class Transform:
    """None for the data's own scale, or "log" or "log10"."""

    name: str | None

    def __post_init__(self) -> None:
        if self.name is not None and self.name not in _LOG_BASES:
            raise ValueError(unknown_name("transform", self.name, _LOG_BASES))

    def forward(self, values: Array) -> Array:
        if self.name is None:
            return values
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0.0)) / _LOG_BASES[self.name]

    def threshold(self, values: ArrayLike) -> Array:
        """`forward`, for a threshold given by the user."""
        values = np.asarray(values, dtype=float)
        if not np.isfinite(values).all():
            raise ValueError("The threshold must be a finite number.")
        if self.name and (values <= 0).any():
            raise ValueError("The threshold is in data units, so under a log it must be positive.")
        return self.forward(values)

    def backward(self, values: Array) -> Array:
        return values if self.name is None else np.exp(values * _LOG_BASES[self.name])

    def backward_mean(self, mean: Array, variance: Array | float) -> Array:
        """The mean, in data units, of a normal on the modelled scale."""
        if self.name is None:
            return mean
        return self.backward(mean + _LOG_BASES[self.name] * variance / 2)

    def log_jacobian(self, exact: Array) -> float:
        """Added to a log-likelihood, puts it in data units. ``exact`` is on the modelled scale."""
        if self.name is None:
            return 0.0
        return -float((exact * _LOG_BASES[self.name] + math.log(_LOG_BASES[self.name])).sum())

    def apply(self, response: Censored) -> Censored:
        """The response on the modelled scale."""
        if self.name is None:
            return response
        bad = (response.upper <= 0) | (np.isfinite(response.lower) & (response.lower < 0))
        if bad.any():
            negative = (response.upper[bad] < 0).any()
            raise ValueError(
                f"The {self.name} transform needs positive values and limits, but there is a "
                f"non-positive one in {name_rows(response.rows[bad])}. "
                + "If a negative value means minus the detection limit, use --negative-is-limit "
                "(negative_is_limit=True). "
                * bool(negative)
                + "Write a non-detect as below its limit, such as '<0.5'; declare a code for no "
                "result with --missing (missing=); or fit without the transform."
            )
        return Censored(
            self.forward(response.lower), self.forward(response.upper), rows=response.rows
        )
