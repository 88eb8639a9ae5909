"""One transform, shifted and stretched to agree with another near a typical value."""

from dataclasses import dataclass

import numpy as np

from censspatial._transforms.base import Transform
from truncell._support import Array


@dataclass(frozen=True)
class Aligned(Transform):
    """The transform ``shift + factor * inner(y)``."""

    inner: Transform
    shift: float
    factor: float

    @property
    def name(self) -> str | None:
        return self.inner.name

    def from_inner(self, values: Array) -> Array:
        """Map ``values`` from the inner transform's scale to this one."""
        return self.shift + self.factor * values

    def forward(self, values: Array) -> Array:
        return self.from_inner(self.inner.forward(values))

    def backward(self, values: Array) -> Array:
        return self.inner.backward((values - self.shift) / self.factor)

    def backward_mean(self, mean: Array, variance: Array | float) -> Array:
        inner_mean = (mean - self.shift) / self.factor
        return self.inner.backward_mean(inner_mean, variance / self.factor**2)

    def log_slope(self, values: Array) -> Array:
        return self.inner.log_slope(values) + np.log(self.factor)


def aligned(inner: Transform, target: Transform, value: float) -> Transform:
    """Return ``inner``, shifted and scaled to match ``target`` and its slope at ``value``."""
    if inner == target:
        return inner
    at = np.array(value)
    factor = float(np.exp(target.log_slope(at) - inner.log_slope(at)))
    return Aligned(inner, float(target.forward(at) - factor * inner.forward(at)), factor)
