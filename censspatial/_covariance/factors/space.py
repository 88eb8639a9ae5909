"""``space``: correlation by distance."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from censspatial._covariance.correlations import as_correlation
from censspatial._covariance.factors.base import Derivatives, Scan, Setting
from censspatial._covariance.factors.decaying import Decaying
from censspatial._inputs import COORDINATES, Inputs
from censspatial._parameters import Axis, Domain, Parameter, Values
from truncell._support import Array

_FEWEST_LOCATIONS = 3  # Two give a single distance, which cannot tell range from variance.
_THIN_RATIO = 0.1  # A ratio below this is rare in nature, and common by chance.
_STRIPE_EXTENTS = 50  # A range of so many times the survey's extent does not decay within it.
BEYOND_CHANCE = 15  # No chance alignment gains so much log-likelihood over the isotropic fit.
_LEAST_RATIO = 1e-4  # With this ratio, an ellipse is a stripe across any survey.
_ROUNDEST, _THINNEST = 0.6, 0.005  # of the ellipses scanned; nearer to 1, every angle looks alike
# The ellipses scanned have these widths and lengths, as shares of the survey's extent.
_WIDTHS, _LENGTHS = (0.08, 0.025, 0.008, 0.0025, 0.001), (0.1, 0.4, 2.0)
_USUAL_GAP = 0.35  # of the extent. A turn that moves so distant a site by a width is a step.
_WIDEST_TURN = 0.4  # in radians, so that a scan tries at least eight directions
_THIN_SHARES = 0.02, 0.6  # A pattern that joins few sites shows best where they all but agree.
_VERTICAL_RATIOS = np.geomspace(1e-4, 10, 11)  # Most are below 1, since ground is layered.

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

    input = COORDINATES
    label = "space"
    similarity = "near each other"
    range_name = "phi"
    range_meaning = "How far that pattern reaches (the range parameter)"

    @classmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        families = [word for word in arguments if word.lower() != "anisotropic"]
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
    def is_directional(self) -> bool:
        return bool(self.anisotropic_dims)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return super().parameters + _ANISOTROPY[: self.anisotropic_dims]

    def _stretched(self, components: Array, values: Values) -> list[Array]:
        """Return the components along, across and above the main direction, each in units that
        make its range ``phi``."""
        angle = math.radians(values["angle"])
        along = components[0] * math.cos(angle) + components[1] * math.sin(angle)
        across = components[1] * math.cos(angle) - components[0] * math.sin(angle)
        upwards = [vertical / values["vertical_ratio"] for vertical in components[2:]]
        return [along, across / values["ratio"], *upwards]

    def _distance(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        if not self.anisotropic_dims:
            return lags, {}
        along, across, *upwards = self._stretched(lags, values)
        squared = along**2 + across**2 + sum(vertical**2 for vertical in upwards)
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
        """Also scan round the circle, with ever thinner ellipses and so ever closer directions."""
        yield from super().finer_scans(inputs, values, free)
        if "vertical_ratio" in free:
            yield Scan([{"vertical_ratio": step} for step in _VERTICAL_RATIOS.tolist()])
        if not self.anisotropic_dims or not {"ratio", "angle"} & set(free):
            return
        spacing, extent = inputs.distances(COORDINATES)

        def circle(phi: float, ratio: float, step: float) -> list[dict[str, float]]:
            """Return ellipses at angles about ``step`` radians apart, or at the fixed angle."""
            count = math.ceil(math.pi / min(step, _WIDEST_TURN))
            angles = np.arange(count) * 180 / count if "angle" in free else [values["angle"]]
            return [{"phi": phi, "ratio": ratio, "angle": angle} for angle in angles]

        for ratio in dict.fromkeys([min(values["ratio"], _ROUNDEST), _ROUNDEST]):
            yield Scan(circle(values["phi"], ratio, max(ratio, _THIN_RATIO)))
        for width in _WIDTHS:
            for length in (*_LENGTHS, width / _LEAST_RATIO):
                is_stripes = length not in _LENGTHS
                if not (is_stripes or _THINNEST <= width / length <= _ROUNDEST):
                    continue
                phi = self._unit_phi(values) * length * extent
                steps = circle(phi, width / length, width / min(length, _USUAL_GAP))
                is_thin = width * extent < spacing / 3
                yield Scan(steps, noise_shares=_THIN_SHARES) if is_thin else Scan(steps)

    def directions(self, inputs: Inputs) -> list[dict[str, float]]:
        """Return a few starts for a quick look at anisotropy: three angles, and the survey's own
        shape, since a strip or a set of boreholes is usually laid out to suit its pattern."""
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
        return [shaped, *({"ratio": _ROUNDEST / 2, "angle": angle} for angle in (0.0, 60.0, 120.0))]

    def anisotropy_warning(self, inputs: Inputs, values: Values) -> str | None:
        """Return a reason to distrust the estimated direction, if there is one."""
        if not self.anisotropic_dims or values["ratio"] > _THIN_RATIO:
            return None
        spacing, extent = inputs.distances(COORDINATES)
        effective_range = self.effective_range(values)
        if values["ratio"] * effective_range <= spacing:
            cause = "Across the main direction, the range is shorter than the sites' spacing."
        elif effective_range > _STRIPE_EXTENTS * extent:
            cause = "Along the main direction, the pattern runs in stripes right across the survey."
        else:
            return None
        return (
            f"{cause} Such a thin pattern is often a chance alignment of a few sites: prefer the "
            "isotropic fit, unless the site gives a reason for that direction."
        )

    def check(self, inputs: Inputs, free: Collection[str]) -> None:
        if self.range_name not in free:
            return
        if (places := len(np.unique(inputs[COORDINATES], axis=0))) < _FEWEST_LOCATIONS:
            raise ValueError(
                f"Too few sites: {places} distinct locations cannot determine a range."
            )
