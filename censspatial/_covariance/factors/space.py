"""``space``: correlation by distance."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from censspatial._covariance.correlations import as_correlation
from censspatial._covariance.factors.base import Derivatives, Scan, Setting
from censspatial._covariance.factors.decaying import Decaying
from censspatial._inputs import COORDINATES, Input, Inputs
from censspatial._parameters import Axis, Domain, Parameter, Values
from truncell._support import Array

_FEWEST_LOCATIONS = 3  # Two give a single distance, which cannot tell range from variance.
_SCANNED_ANGLES = (0.0, 45.0, 90.0, 135.0)
_SCANNED_RATIO = 0.5  # at most; nearer to 1, every angle looks alike

_ANISOTROPY = (
    Parameter(
        "ratio",
        "The range across the main direction, as a share of the range along it",
        Domain.POSITIVE,
        Axis(0.6, 1e-4, 1.0),  # It starts below 1, where the angle has no slope.
        ceiling=1.0,
        is_refinement=True,
    ),
    Parameter(
        "angle",
        "The main direction, in degrees anticlockwise from the first axis",
        Domain.REAL,
        Axis(0.0, -np.inf, np.inf, unit=45.0),
        period=180.0,
        is_refinement=True,
    ),
    Parameter(
        "vertical_ratio",
        "The range along the third axis, as a share of the main range",
        Domain.POSITIVE,
        Axis(1.0, 1e-6, 1e6),
        is_refinement=True,
    ),
)


@dataclass(frozen=True)
class Space(Decaying):
    """``correlation(distance / phi)``.

    With anisotropy, ``phi`` is the range along the direction ``angle`` (degrees anticlockwise from
    the first axis). Across it the range is ``ratio * phi``, and along a third axis
    ``vertical_ratio * phi``.
    """

    anisotropic_dims: int = 0

    @classmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        families = [each for each in arguments if each.lower() != "anisotropic"]
        if len(families) > 1:
            raise ValueError(
                "space takes a correlation, the word anisotropic, or both: "
                "space(matern:2.5, anisotropic)."
            )
        is_anisotropic = len(families) < len(arguments) if arguments else setting.anisotropic
        if is_anisotropic and (setting.lonlat or setting.dim == 1):
            raise ValueError(
                "Anisotropy needs two or three projected coordinates, not degrees or a line."
            )
        correlation = as_correlation(families[0]) if families else setting.correlation
        return cls(correlation, setting.dim if is_anisotropic else 0)

    @property
    def label(self) -> str:
        return "space"

    @property
    def likeness(self) -> str:
        return "near each other"

    @property
    def input(self) -> Input:
        return COORDINATES

    @property
    def is_directional(self) -> bool:
        return bool(self.anisotropic_dims)

    @property
    def range_name(self) -> str:
        return "phi"

    @property
    def range_meaning(self) -> str:
        return "How far that pattern reaches (the range parameter)"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return super().parameters + _ANISOTROPY[: self.anisotropic_dims]

    def _stretched(self, components: Array, values: Values) -> list[Array]:
        """Along the main direction, across it, and upwards, with each range made ``phi``."""
        angle = math.radians(values["angle"])
        along = components[0] * math.cos(angle) + components[1] * math.sin(angle)
        across = components[1] * math.cos(angle) - components[0] * math.sin(angle)
        upwards = [each / values["vertical_ratio"] for each in components[2:]]
        return [along, across / values["ratio"], *upwards]

    def _distance(self, lags: Array, values: Values) -> tuple[Array, Derivatives]:
        if not self.anisotropic_dims:
            return lags, {}
        along, across, *upwards = self._stretched(lags, values)
        squared = along**2 + across**2 + sum(each**2 for each in upwards)
        inverse = 1 / np.maximum(squared, 1e-300)
        ratio = values["ratio"]
        derivatives = {
            "ratio": -(across**2) * inverse / ratio,
            "angle": along * across * inverse * math.radians(ratio - 1 / ratio),
        }
        if upwards:
            derivatives["vertical_ratio"] = -(upwards[0] ** 2) * inverse / values["vertical_ratio"]
        return np.sqrt(squared), derivatives

    def positions(self, points: Array, survey: Inputs, values: Values) -> Array:
        if self.anisotropic_dims:
            points = np.column_stack(self._stretched(points.T, values))
        return super().positions(points, survey, values)

    def scan(self, inputs: Inputs, values: Values, free: Collection[str]) -> Scan:
        scan = super().scan(inputs, values, free)
        if not self.anisotropic_dims:
            return scan
        ratio = min(values["ratio"], _SCANNED_RATIO)
        angles = _SCANNED_ANGLES if "angle" in free else (values["angle"],)
        return scan._replace(variants=[{"angle": angle, "ratio": ratio} for angle in angles])

    def check(self, inputs: Inputs, free: Collection[str]) -> None:
        if self.range_name not in free:
            return
        if (places := len(np.unique(inputs[COORDINATES], axis=0))) < _FEWEST_LOCATIONS:
            raise ValueError(
                f"Too few sites: {places} distinct locations cannot determine a range."
            )
