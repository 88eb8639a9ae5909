"""The covariance of the smooth field between two places, and its derivatives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from censspatial._covariance.correlations import Correlation
from truncell._types import Array

Values = Mapping[str, float]


@dataclass(frozen=True)
class Kernel:
    """``sigma2 * correlation(distance / phi)``. The nugget ``tau2`` is added by the solver.

    With anisotropy, ``phi`` is the range along the direction ``angle`` (degrees anticlockwise from
    the first axis). Across it the range is ``ratio * phi``, and along a third axis
    ``vertical_ratio * phi``.
    """

    correlation: Correlation
    anisotropic_dims: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        shape = self.correlation._estimated
        anisotropy = ("ratio", "angle", "vertical_ratio")[: self.anisotropic_dims]
        return ("sigma2", "phi", "tau2", *([shape.name] if shape else []), *anisotropy)

    def resolved(self, values: Values) -> Correlation:
        """The correlation, with an estimated shape filled in."""
        shape = self.correlation._estimated
        return self.correlation._with_shape(values[shape.name]) if shape else self.correlation

    def lags(self, differences: Array) -> Array:
        """What `__call__` needs of ``differences`` (..., d): components first, or the length."""
        if self.anisotropic_dims:
            return np.moveaxis(differences, -1, 0)
        return np.linalg.norm(differences, axis=-1)[None]

    def between(self, first: Array, second: Array, values: Values) -> Array:
        """The covariance matrix between two sets of points."""
        lags = (
            self.lags(first[:, None] - second)
            if self.anisotropic_dims
            else cdist(first, second)[None]
        )
        return self(lags, values)[0]

    def __call__(
        self, lags: Array, values: Values, wanted: Sequence[str] = ()
    ) -> tuple[Array, dict[str, Array]]:
        """Covariances, and their derivatives by each wanted parameter but the nugget."""
        distance, log_derivatives = self._distance(lags, values)
        sigma2, h = values["sigma2"], distance * (1 / values["phi"])
        correlation = self.resolved(values)
        rho = correlation(h)
        log_derivatives["phi"] = -1 / values["phi"]
        derivatives, slope = {}, None
        for name in wanted:
            if name == "sigma2":
                derivatives[name] = rho
            elif name in log_derivatives:
                slope = correlation.slope(h, rho) if slope is None else slope
                derivatives[name] = slope * (sigma2 * log_derivatives[name])
            elif name != "tau2":
                derivatives[name] = sigma2 * correlation._shape_derivative(h, values[name])
        return sigma2 * rho, derivatives

    def _distance(self, lags: Array, values: Values) -> tuple[Array, dict[str, Array | float]]:
        """The distance, and the derivatives of its log."""
        if not self.anisotropic_dims:
            return lags[0], {}
        angle, ratio = math.radians(values["angle"]), values["ratio"]
        along = lags[0] * math.cos(angle) + lags[1] * math.sin(angle)
        across = (lags[1] * math.cos(angle) - lags[0] * math.sin(angle)) / ratio
        vertical_ratio = values.get("vertical_ratio", 1.0)
        vertical = lags[2] / vertical_ratio if len(lags) == 3 else 0.0
        squared = along**2 + across**2 + vertical**2
        inverse = 1 / np.maximum(squared, 1e-300)
        return np.sqrt(squared), {
            "ratio": -(across**2) * inverse / ratio,
            "angle": along * across * inverse * math.radians(ratio - 1 / ratio),
            "vertical_ratio": -(vertical**2) * inverse / vertical_ratio,
        }
