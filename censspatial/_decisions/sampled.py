"""What the samples say of a region with no model, to set beside the model's answer."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from censspatial._decisions.kaplan_meier import KaplanMeier, face_values, kaplan_meier
from censspatial._geography.cells import Cells
from censspatial._geography.surveyed import plan_coordinates
from censspatial._model import axes
from censspatial._model.specification import Specification
from censspatial._prediction.holding import Hold
from truncell._support import Array

_CHANCE_OF_MISSING = 0.05
_MUCH = 0.25  # Means differ much if the smaller is short of the larger by this share.
_EXPLAINED = 0.4  # A cause is named if it accounts for this share of the difference.


class SampledRegion(NamedTuple):
    """A region's own results, summed up; and its mean as some simpler methods would have it."""

    summary: KaplanMeier
    hot_spot_radius: float
    means_without: dict[str, float]  # by a cause of difference from the model, in words

    @property
    def columns(self) -> dict[str, float]:
        """Its columns in the table of ``assess``."""
        return {**self.summary._asdict(), "hot_spot_radius": self.hot_spot_radius}

    def note(self, region: str, model_mean: float) -> str | None:
        """Return why the Kaplan-Meier mean differs much from the model's, if it does."""
        simple = self.summary.km_mean
        if not abs(simple - model_mean) > _MUCH * max(abs(simple), abs(model_mean)):
            return None
        explained = {
            cause: (simple - mean) / (simple - model_mean)
            for cause, mean in self.means_without.items()
        }
        causes = [cause for cause, share in explained.items() if share > _EXPLAINED]
        cause = " ".join(causes) or (
            "The model also learns from the other samples, and gives less weight to a result that "
            "its neighbours do not bear out."
        )
        side = "higher" if simple > model_mean else "lower"
        return f"In {region}, the Kaplan-Meier mean is much {side} than the model's. {cause}"


def comparable_rows(spec: Specification, hold: Hold, depths: tuple[float, ...] | None) -> Array:
    """Return the positions of the user's rows that are nearest to the held time and depth, or
    between the ``depths`` of a volume."""
    rows, roles, gaps = np.sort(spec.used), spec.resolved_roles, []
    if depths is not None and roles.modelled_depth:
        sampled = spec.numeric_columns[roles.modelled_depth][rows]
        rows = rows[(min(depths) <= sampled) & (sampled <= max(depths))]
    for name in filter(None, (roles.modelled_time, None if depths else roles.modelled_depth)):
        if name in spec.columns.calendar:
            held = spec.columns.calendar.years(pd.Series([hold[name]], name=name))[0]
        else:  # A raster gives a value for each cell.
            held = np.mean(np.asarray(hold[name], dtype=float))
        gaps.append(np.abs(spec.numeric_columns[name][rows] - held))
    return rows[axes.nearest_rows(len(rows), gaps)]


def sampled_region(
    spec: Specification, rows: Array, region: shapely.Geometry, cells: Cells
) -> SampledRegion:
    """Return what some of the user's ``rows`` say of a region, which is cut into ``cells``.

    A round hot spot is missed if its centre is further than its radius from every sample. So the
    radius with a 5% chance of that is the 95% quantile, over the region, of that distance.
    """
    if not len(rows):
        return SampledRegion(KaplanMeier(0), np.nan, {})
    plan = plan_coordinates(spec)[rows]
    locations, location = np.unique(plan, axis=0, return_inverse=True)
    tree = KDTree(_on_ground(spec, locations))
    distances, nearest = tree.query(_on_ground(spec, cells.points))
    radius = np.quantile(
        distances, 1 - _CHANCE_OF_MISSING, weights=cells.areas, method="inverted_cdf"
    )

    is_inside = shapely.intersects_xy(region, *plan.T)
    results = spec.response[rows[is_inside]]
    summary = kaplan_meier(results)
    if not len(results):
        return SampledRegion(summary, float(radius), {})
    location, values = location.ravel()[is_inside], face_values(results)
    weights = (
        np.bincount(nearest, cells.areas, len(locations))[location]
        / np.bincount(location)[location]
    )
    ordinary = ~spec.targeting.is_targeted[rows[is_inside]] if spec.targeting else slice(None)
    lowest = np.mean(results.kind == "left") * values.min()
    shifts = {
        "That method counts the targeted samples as typical.": (
            values[ordinary].mean() - values.mean() if len(values[ordinary]) else np.nan
        ),
        "The samples are clustered or repeated, and that method counts each alike, however little "
        "ground it stands for.": weights @ values / max(weights.sum(), 1e-300) - values.mean(),
        "That method counts the lowest non-detects at their limit.": -lowest / 2,
    }
    means = {cause: summary.km_mean + shift for cause, shift in shifts.items()}
    return SampledRegion(summary, float(radius), means)


def _on_ground(spec: Specification, plan: Array) -> Array:
    """Return points whose distances are in the coordinates' own units, or in km for degrees."""
    return spec.geometry.points(plan, np.arange(len(plan))) if spec.geometry.lonlat else plan
