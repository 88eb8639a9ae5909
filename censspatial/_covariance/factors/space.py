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
_SLIVER = 0.1  # A ratio below this is rare in nature, and common by chance.
_STRIPES = 50  # extents of the survey: a range so long does not decay within it
BEYOND_CHANCE = 15  # in log-likelihood: no chance alignment gains so much over the isotropic fit
_ROUNDEST = 0.6  # of the ratios scanned; nearer to 1, every angle looks alike
# Of an ellipse, as shares of the survey's extent. The longest of all are stripes across it.
_WIDTHS, _LENGTHS = (0.08, 0.025, 0.008, 0.0025, 0.001), (0.1, 0.4, 2.0)
_THINNEST_ELLIPSE, _LEAST_RATIO = 0.005, 1e-4
_USUAL_GAP = 0.35  # of the extent. A turn that moves so distant a site by a width is a step.
_WIDEST_TURN = 0.4  # radians
_THIN_SHARES = 0.02, 0.6  # A pattern that joins few sites shows best where they all but agree.
_COMPASS = 0.0, 60.0, 120.0
_VERTICAL_RATIOS = np.geomspace(1e-4, 10, 11)

_ANISOTROPY = (
    Parameter(
        "ratio",
        "The range across the main direction, as a share of the range along it",
        Domain.POSITIVE,
        Axis(0.6, _LEAST_RATIO, 1.0),  # It starts below 1, where the angle has no slope.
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

        def circle(phi: float, ratio: float, step: float) -> list[dict[str, float]]:
            count = math.ceil(math.pi / min(step, _WIDEST_TURN))
            angles = np.arange(count) * 180 / count if "angle" in free else [values["angle"]]
            return [{"phi": phi, "ratio": ratio, "angle": angle} for angle in angles]

        for ratio in dict.fromkeys([min(values["ratio"], _ROUNDEST), _ROUNDEST]):
            yield Scan(circle(values["phi"], ratio, max(ratio, _SLIVER)))
        for width in _WIDTHS:
            for length in (*_LENGTHS, width / _LEAST_RATIO):
                is_stripes = length not in _LENGTHS
                if not (is_stripes or _THINNEST_ELLIPSE <= width / length <= _ROUNDEST):
                    continue
                phi = self._unit(values) * length * extent
                steps = circle(phi, width / length, width / min(length, _USUAL_GAP))
                is_thin = width * extent < spacing / 3
                yield Scan(steps, noise_shares=_THIN_SHARES) if is_thin else Scan(steps)

    def directions(self, inputs: Inputs) -> list[dict[str, float]]:
        """A few starts for a quick look at anisotropy: round the compass, and shaped as the survey
        is, since a strip or a set of boreholes is usually laid out to suit its pattern."""
        if not self.anisotropic_dims:
            return []
        points = inputs[COORDINATES]
        variances, axes = np.linalg.eigh(np.cov(points[:, :2].T))
        spread = np.sqrt(variances.clip(1e-300))
        shaped = {
            "phi": spread[1],
            "ratio": float(np.clip(spread[0] / spread[1], _LEAST_RATIO, _ROUNDEST)),
            "angle": math.degrees(math.atan2(axes[1, 1], axes[0, 1])),
        }
        if self.anisotropic_dims > 2:
            shaped["vertical_ratio"] = max(points[:, 2].std() / spread[1], _VERTICAL_RATIOS[0])
        return [shaped, *({"ratio": _ROUNDEST / 2, "angle": each} for each in _COMPASS)]

    def doubt(self, inputs: Inputs, values: Values) -> str | None:
        """Why its direction should not be trusted, if it should not."""
        if not self.anisotropic_dims or values["ratio"] > _SLIVER:
            return None
        spacing, extent = inputs.distances(COORDINATES)
        reach = self.effective_range(values)
        if values["ratio"] * reach <= spacing:
            cause = "Across the main direction, the range is shorter than the sites' spacing."
        elif reach > _STRIPES * extent:
            cause = "Along the main direction, the pattern runs in stripes right across the survey."
        else:
            return None
        return (
            f"{cause} Such a thin "
            "pattern is often a chance alignment of a few sites: prefer the isotropic fit, unless "
            "the site gives a reason for that direction."
        )

    def check(self, inputs: Inputs, free: Collection[str]) -> None:
        if self.range_name not in free:
            return
        if (places := len(np.unique(inputs[COORDINATES], axis=0))) < _FEWEST_LOCATIONS:
            raise ValueError(
                f"Too few sites: {places} distinct locations cannot determine a range."
            )
