"""``log`` and ``log10``."""

import math
from dataclasses import dataclass

import numpy as np

from censspatial._transforms.base import Transform
from truncell._support import Array


@dataclass(frozen=True)
class Logarithm(Transform):
    """``z = log(y) / unit``, where ``unit`` is the natural log of the base."""

    name: str = "log"
    unit: float = 1.0

    def forward(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0.0)) / self.unit

    def backward(self, values: Array) -> Array:
        return np.exp(values * self.unit)

    def backward_mean(self, mean: Array, variance: Array | float) -> Array:
        """Return the log-normal's mean, ``exp(unit * mean + unit**2 * variance / 2)``."""
        return self.backward(mean + self.unit * variance / 2)

    def log_slope(self, values: Array) -> Array:
        return -np.log(values) - math.log(self.unit)
