"""``space``: correlation by distance."""

import math
from collections.abc import Collection, Iterator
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
_ROUNDEST = 0.6  # of the ratios scanned; nearer to 1, every angle looks alike
_SCANNED_RATIOS = (0.3, 0.1, 0.03, 0.01, 0.003)
_LENGTHS = (0.1, 0.4, 2.0)  # of an ellipse, as shares of the survey's extent
_LONGEST_SEEN = 0.3
_ANGLE_STEP, _ANGLE_STEPS = 1.0, (0.004, 0.4)  # times the ratio, in radians, within these ends
_VERTICAL_RATIOS = np.geomspace(1e-4, 10, 11)

_ANISOTROPY = (
    Parameter(
        "ratio",
        "The range across the main direction, as a share of the range along it",
        Domain.POSITIVE,
        Axis(0.6, 1e-4, 1.0),  # It starts below 1, where the angle has no slope.
        ceiling=1.0,
        special_values=(1.0,),
        is_refinement=True,
    ),
    Parameter(
        "angle",
        "The main direction, in degrees anticlockwise from the first axis",
        Domain.REAL,
        Axis(0.0, -np.inf, np.inf, unit=45.0),
        period=180.0,
        is_vague=True,
        is_refinement=True,
    ),
    Parameter(
        "vertical_ratio",
        "The range along the third axis, as a share of the main range",
        Domain.POSITIVE,
        Axis(1.0, 1e-6, 1e6),
        is_vague=True,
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

    def _distance(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        if not self.anisotropic_dims:
            return lags, {}
        along, across, *upwards = self._stretched(lags, values)
        squared = along**2 + across**2 + sum(each**2 for each in upwards)
        if not varied:
            return np.sqrt(squared), {}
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

    def finer_scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Round the circle, with ever thinner ellipses, and so ever closer directions."""
        yield from super().finer_scans(inputs, values, free)
        if "vertical_ratio" in free:
            yield Scan([{"vertical_ratio": step} for step in _VERTICAL_RATIOS.tolist()])
        if not self.anisotropic_dims or not {"ratio", "angle"} & set(free):
            return
        spacing, extent = inputs.distances(COORDINATES)
        unit = self._unit(values)
        ellipses = [(values["phi"], min(values["ratio"], _ROUNDEST))]
        ellipses.append((values["phi"], _ROUNDEST))
        for ratio in _SCANNED_RATIOS:
            lengths = [each * extent for each in _LENGTHS if each * extent >= spacing]
            ellipses += [(unit * length, ratio) for length in lengths]
        for length, ratio in dict.fromkeys(ellipses):
            # Beyond the survey, length makes a peak no narrower.
            width = ratio * max(length / unit / (_LONGEST_SEEN * extent), 1.0)
            count = math.ceil(math.pi / np.clip(_ANGLE_STEP * width, *_ANGLE_STEPS))
            angles = np.arange(count) * 180 / count if "angle" in free else [values["angle"]]
            yield Scan([{"phi": length, "ratio": ratio, "angle": angle} for angle in angles])

    def check(self, inputs: Inputs, free: Collection[str]) -> None:
        if self.range_name not in free:
            return
        if (places := len(np.unique(inputs[COORDINATES], axis=0))) < _FEWEST_LOCATIONS:
            raise ValueError(
                f"Too few sites: {places} distinct locations cannot determine a range."
            )
