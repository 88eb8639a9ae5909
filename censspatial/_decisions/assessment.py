"""The table of ``assess``: a row for each region, and perhaps each time."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._decisions.averages import Average, Averages, Body, averages
from censspatial._decisions.ground import Ground, Patch
from censspatial._decisions.plume import Aquifer
from censspatial._geography.regions import read_regions
from censspatial._geography.surveyed import plan_coordinates, sampled_locations, surveyed_area
from censspatial._messages import DataWarning
from censspatial._model import axes
from censspatial._model.specification import Specification
from censspatial._prediction.holding import held_sites
from censspatial._prediction.predictions import warn_if_infinite
from truncell._support import Array, count

_ALL_CELLS, _CELLS = 12_000, (400, 3000)  # in the whole table, and the ends for one of its rows
_LAYERS = 12  # through a range of depths
_LEAST_SURVEYED = 0.5  # of a region, below which its answers are mostly extrapolation
_MOST_NAMED = 8


def assess(
    ground: Ground,
    regions: Any,
    depths: Sequence[float] | None,
    times: int | Sequence[Any] | None,
    aquifer: Aquifer | None,
    n: int,
) -> pd.DataFrame:
    """The arguments are those of `CensoredSpatialResults.assess`."""
    spec = ground.spec
    polygons = read_regions(spec, regions)
    moments = _times(spec, times)
    layers = _layers(spec, depths)
    number = int(np.clip(_ALL_CELLS / (len(polygons) * len(moments)), *_CELLS))
    if layers:
        number = max(number // 3, min(_CELLS))
    patches = [ground.patch(name, region, number) for name, region in polygons.items()]
    support = _support(spec, polygons, is_surveyed=regions is None)

    locations = sampled_locations(spec)
    bodies, areas = [], []
    for region, patch in zip(polygons, patches, strict=True):
        inside = int(shapely.intersects_xy(region, *locations.T).sum()) * (3 if layers else 1)
        bodies += [_body(spec, patch, moment, layers, inside) for moment in moments]
        areas += [float(patch.cells.areas.sum())] * len(moments)
    found = averages(ground, bodies, n, has_plume=aquifer is not None)
    warn_if_infinite([each.ucl95 for each in found])

    if (spec.response.upper > 0).all() and any(each.mean.value < 0 for each in found):
        warnings.warn(
            "A mean is negative, although every result and limit is positive. If they are "
            "concentrations, refit with --log (transform='log').",
            DataWarning,
            stacklevel=3,
        )

    rows = [_row(*each, depths, aquifer) for each in zip(found, areas, strict=True)]
    support = support.iloc[np.repeat(np.arange(len(polygons)), len(moments))]
    table = pd.DataFrame(rows).assign(**{name: each.to_numpy() for name, each in support.items()})
    table.index = support.index
    if times is not None:
        [time] = moments[0]
        table = table.set_index(
            pd.Index([m[time] for m in moments] * len(polygons), name=time), append=True
        )
    table.attrs["hold"] = {
        name: value for name, value in ground.hold.items() if name not in moments[0] | layers
    }
    return table


def extent_of(depths: Sequence[float]) -> float:
    if np.shape(depths) != (2,) or not 0 < abs(depths[1] - depths[0]) < np.inf:
        raise ValueError(f"--depths (depths=) is a top and a bottom, not {depths!r}.")
    return float(abs(depths[1] - depths[0]))


def _times(spec: Specification, times: int | Sequence[Any] | None) -> list[dict[str, Any]]:
    """What to hold for each row of a region."""
    if times is None:
        return [{}]
    time = axes.require_time(spec)
    if not axes.has_changing_map(spec):
        warnings.warn(
            "In this model only the sites' own levels change with time, so an area's answers are "
            f"the same at every date. Try 'space * along({time})' in the covariance.",
            DataWarning,
            stacklevel=4,
        )
    if isinstance(times, Integral):
        record = axes.numbers_of(spec)[time][spec.used]
        spread = np.linspace(record.max(), record.min(), count(int(times), "times"))[::-1]
        times = axes.as_written(spec, time, spread)
        if time in spec.columns.calendar:
            times = [each.normalize() for each in times]
    values = np.atleast_1d(np.asarray(times, dtype=object)).tolist()
    if not values:
        raise ValueError("times is empty.")
    return [{time: each} for each in values]


def _layers(spec: Specification, depths: Sequence[float] | None) -> dict[str, Array]:
    if depths is None:
        return {}
    extent_of(depths)
    depth = axes.depth_column(spec)
    if depth is None:
        raise ValueError(
            "This model does not vary with depth, so it has no volume. Fit with --auto --depth "
            "COL, with along(COL) in the covariance, or with a third coordinate."
        )
    sampled = axes.numbers_of(spec)[depth][spec.used]
    middles = np.linspace(*depths, 2 * _LAYERS + 1)[1::2]  # type: ignore[call-overload]
    if np.mean((middles < sampled.min()) | (middles > sampled.max())) > 1 - _LEAST_SURVEYED:
        warnings.warn(
            f"The samples' {depth} runs from {sampled.min():g} to {sampled.max():g}, so most of "
            "that volume is extrapolation.",
            DataWarning,
            stacklevel=4,
        )
    return {depth: middles}


def _body(
    spec: Specification, patch: Patch, moment: dict[str, Any], layers: dict[str, Array], inside: int
) -> Body:
    points, weights, hold = patch.cells.points, patch.cells.areas, patch.hold | moment
    positions = points
    for depth, middles in layers.items():
        rows = np.repeat(np.arange(len(points)), len(middles))
        hold = {name: each[rows] if np.ndim(each) else each for name, each in hold.items()}
        hold[depth] = np.tile(middles, len(points))
        points, weights = points[rows], weights[rows]
        positions = np.column_stack([points, hold[depth]])
    return Body(held_sites(spec, points, hold), positions, weights / weights.sum(), inside)


def _support(spec: Specification, polygons: pd.Series, is_surveyed: bool) -> pd.DataFrame:
    """The results inside each region, and how much of it lies in the surveyed area."""
    plan = plan_coordinates(spec)[spec.used]
    shapes = polygons.to_numpy()
    counts = [int(shapely.intersects_xy(region, *plan.T).sum()) for region in shapes]
    shares = np.ones(len(shapes))
    if not is_surveyed:
        shares = shapely.area(shapely.intersection(shapes, surveyed_area(spec))) / shapely.area(
            shapes
        )
    if (is_far := shares < _LEAST_SURVEYED).any():
        names = [repr(name) for name in polygons.index[is_far].tolist()]
        listed = ", ".join(names[:_MOST_NAMED]) + (" and others" if names[_MOST_NAMED:] else "")
        warnings.warn(
            f"There are no samples near most of region {listed}: it lies outside the surveyed "
            "area. Its answers are extrapolation, and rest on the survey's overall level.",
            DataWarning,
            stacklevel=4,
        )
    return pd.DataFrame({"n_samples": counts, "share_surveyed": shares.clip(0, 1)}, polygons.index)


def _row(
    found: Averages, area: float, depths: Sequence[float] | None, aquifer: Aquifer | None
) -> dict[str, float]:
    def three(name: str, average: Average) -> dict[str, float]:
        return dict(zip((name, f"{name}_lower", f"{name}_upper"), average, strict=True))

    row = {"area": area, **three("mean", found.mean), "ucl95": found.ucl95}
    row |= three("share_above", found.share)
    if depths is None:
        row |= three("area_above", found.share.times(area))
    else:
        row["volume"] = area * extent_of(depths)
        row |= three("volume_above", found.share.times(row["volume"]))
    row |= three("median", found.median)
    if aquifer:
        size = aquifer.pore_volume(area) * (aquifer.to_kg or 1.0)
        unit = "_kg" if aquifer.to_kg else ""
        row |= three(f"mass{unit}", found.mean.times(size))
        row |= three(f"mass_above{unit}", found.plume.times(size))
    errors = {
        "mean": found.mean_mc_se,
        "ucl95": found.ucl95_mc_se,
        "share_above": found.share_mc_se,
    }
    return row | {f"{name}_mc_se": error for name, error in errors.items()}
