"""The table of ``assess``: a row for each region, and perhaps each time."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._decisions.averages import RegionAverages, WeightedCells, region_averages
from censspatial._decisions.mass import Aquifer
from censspatial._decisions.query import RegionCells, ThresholdQuery
from censspatial._decisions.sampled import SampledRegion, comparable_rows, sampled_region
from censspatial._geography.regions import read_regions
from censspatial._geography.surveyed import plan_coordinates, sampled_locations, surveyed_area
from censspatial._messages import DataWarning, as_shown
from censspatial._model import axes
from censspatial._model.specification import Specification
from censspatial._prediction import summaries
from censspatial._prediction.holding import Hold, held_sites
from censspatial._prediction.predictions import warn_if_infinite, warn_if_negative
from censspatial._prediction.predictive.interface import FieldMoments
from truncell._support import Array, count

# The rows of a table share one budget of cells, which bounds the work, within limits for each.
_TOTAL_CELLS, _FEWEST_CELLS, _MOST_CELLS = 12_000, 400, 3000
_LAYERS = 12  # A volume has this many, each with a third of the cells that an area would have.
_LEAST_SURVEYED = 0.5  # of a region, below which its answers are mostly extrapolation


def assess(
    query: ThresholdQuery,
    regions: Any,
    depths: Sequence[float] | None,
    times: int | Sequence[Any] | None,
    aquifer: Aquifer | None,
    n: int,
) -> pd.DataFrame:
    """Return the table of `CensoredSpatialResults.assess`, which describes the arguments."""
    spec = query.spec
    polygons = read_regions(spec, regions)
    held_times = _held_times(spec, times)
    layers = _layer_depths(spec, depths)
    n_rows = len(polygons) * len(held_times)
    n_cells = int(np.clip(_TOTAL_CELLS / n_rows, _FEWEST_CELLS, _MOST_CELLS))
    if layers:
        n_cells = max(n_cells // 3, _FEWEST_CELLS)
    grids = [query.discretise(name, polygon, n_cells) for name, polygon in polygons.items()]
    coverage = _survey_coverage(spec, polygons, is_surveyed=regions is None)

    locations = sampled_locations(spec)
    cells_by_row = []
    for polygon, grid in zip(polygons, grids, strict=True):
        # In a volume, each location is taken to be sampled at three depths.
        n_samples = int(shapely.intersects_xy(polygon, *locations.T).sum()) * (3 if layers else 1)
        cells_by_row += [_cells(spec, grid, held, layers, n_samples) for held in held_times]
    averages = region_averages(query, cells_by_row, n, has_plume=aquifer is not None)
    warn_if_infinite([row.ucl95 for row in averages])
    if spec.may_count_negatives:
        chances = [_chance_of_negative(query, cells) for cells in cells_by_row]
        warn_if_negative([row.mean.lower for row in averages], chances)

    areas = [float(grid.cells.areas.sum()) for grid in grids for _ in held_times]
    rows = [_table_row(*pair, depths, aquifer) for pair in zip(averages, areas, strict=True)]
    coverage = coverage.iloc[np.repeat(np.arange(len(polygons)), len(held_times))]
    table = pd.concat([pd.DataFrame(rows, coverage.index), coverage], axis=1)
    span = None if depths is None else tuple(depths)
    sampled = [
        sampled_region(spec, comparable_rows(spec, grid.hold | held, span), polygon, grid.cells)
        for polygon, grid in zip(polygons, grids, strict=True)
        for held in held_times
    ]
    table = pd.concat(
        [table, pd.DataFrame([each.columns for each in sampled], table.index)], axis=1
    )
    if times is not None:
        [time] = held_times[0]
        dates = pd.Index([held[time] for held in held_times] * len(polygons), name=time)
        table = table.set_index(dates, append=True)
    varied = held_times[0] | layers
    table.attrs["hold"] = {name: value for name, value in query.hold.items() if name not in varied}
    names = [_row_name(key, len(polygons) > 1) for key in table.index]
    notes = map(SampledRegion.note, sampled, names, table["mean"])
    table.attrs["notes"] = list(filter(None, notes))
    return table


def _row_name(key: Any, is_one_of_several: bool) -> str:
    """Return a row of the table in words, from its key: a region's name, and perhaps a time."""
    name, *times = key if isinstance(key, tuple) else (key,)
    region = f"region {name!r}" if is_one_of_several else "this area"
    return " at ".join([region, *map(as_shown, times)])


def _chance_of_negative(query: ThresholdQuery, cells: WeightedCells) -> float:
    """Return the chance that a new sample among the cells is below 0."""
    moments = FieldMoments(*query.summarise(cells.sites, [summaries.moments]))
    return float(moments.chance_of_negative @ cells.weights)


def thickness_between(depths: Sequence[float]) -> float:
    """Validate the user's ``depths``, a top and a bottom, and return the distance between them."""
    if np.shape(depths) != (2,) or not 0 < abs(depths[1] - depths[0]) < np.inf:
        raise ValueError(f"--depths (depths=) is a top and a bottom, not {depths!r}.")
    return float(abs(depths[1] - depths[0]))


def _held_times(spec: Specification, times: int | Sequence[Any] | None) -> list[dict[str, Any]]:
    """Return ``{time column: value}`` for each of a region's rows; ``[{}]`` without ``times``."""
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
        sampled = spec.numeric_columns[time][spec.used]
        # Spacing them backwards makes a single time the latest.
        spaced = np.linspace(sampled.max(), sampled.min(), count(int(times), "times"))[::-1]
        times = axes.as_written(spec, time, spaced)
        if time in spec.columns.calendar:
            times = [date.normalize() for date in times]
    values = np.atleast_1d(np.asarray(times, dtype=object)).tolist()
    if not values:
        raise ValueError("times is empty.")
    return [{time: value} for value in values]


def _layer_depths(spec: Specification, depths: Sequence[float] | None) -> dict[str, Array]:
    """Return ``{depth column: the middle of each layer}``, or ``{}`` without ``depths``."""
    if depths is None:
        return {}
    depth = spec.resolved_roles.modelled_depth
    if depth is None:
        raise ValueError(
            "This model does not vary with depth, so it has no volume. Fit with --auto --depth "
            "COL, with along(COL) in the covariance, or with a third coordinate."
        )
    sampled = spec.numeric_columns[depth][spec.used]
    middles = np.linspace(*depths, 2 * _LAYERS + 1)[1::2]  # type: ignore[call-overload]
    if np.mean((middles < sampled.min()) | (middles > sampled.max())) > 1 - _LEAST_SURVEYED:
        warnings.warn(
            f"The samples' {depth} runs from {sampled.min():g} to {sampled.max():g}, so most of "
            "that volume is extrapolation.",
            DataWarning,
            stacklevel=4,
        )
    return {depth: middles}


def _cells(
    spec: Specification, grid: RegionCells, time: Hold, layers: dict[str, Array], n_samples: int
) -> WeightedCells:
    """Return a region's cells at one ``time``, weighted by area, and repeated in any ``layers``."""
    points, areas, hold = grid.cells.points, grid.cells.areas, {**grid.hold, **time}
    positions = points
    for depth, middles in layers.items():
        rows = np.repeat(np.arange(len(points)), len(middles))
        hold = {name: value[rows] if np.ndim(value) else value for name, value in hold.items()}
        hold[depth] = np.tile(middles, len(points))
        points, areas = points[rows], areas[rows]
        positions = np.column_stack([points, hold[depth]])
    return WeightedCells(held_sites(spec, points, hold), positions, areas / areas.sum(), n_samples)


def _survey_coverage(spec: Specification, polygons: pd.Series, is_surveyed: bool) -> pd.DataFrame:
    """Return each region's number of results and its share within the surveyed area, warning if
    that is low. With ``is_surveyed``, the one region is that area."""
    plan = plan_coordinates(spec)[spec.used]
    shapes = polygons.to_numpy()
    counts = [int(shapely.intersects_xy(region, *plan.T).sum()) for region in shapes]
    shares = np.ones(len(shapes))
    if not is_surveyed:
        overlaps = shapely.intersection(shapes, surveyed_area(spec))
        shares = shapely.area(overlaps) / shapely.area(shapes)
    if (is_far := shares < _LEAST_SURVEYED).any():
        names = [repr(name) for name in polygons.index[is_far].tolist()]
        listed = ", ".join(names[:8]) + (" and others" if names[8:] else "")
        warnings.warn(
            f"There are no samples near most of region {listed}: it lies outside the surveyed "
            "area. Its answers are extrapolation, and rest on the survey's overall level.",
            DataWarning,
            stacklevel=4,
        )
    return pd.DataFrame({"n_samples": counts, "share_surveyed": shares.clip(0, 1)}, polygons.index)


def _table_row(
    averages: RegionAverages, area: float, depths: Sequence[float] | None, aquifer: Aquifer | None
) -> dict[str, float]:
    """Return a region's averages by column, with the areas, volumes and masses that they imply."""
    row = {"area": area, **averages.mean.columns("mean"), "ucl95": averages.ucl95}
    row |= averages.share.columns("share_above")
    if depths is None:
        row |= averages.share.columns("area_above", area)
    else:
        row["volume"] = area * thickness_between(depths)
        row |= averages.share.columns("volume_above", row["volume"])
    row |= averages.median.columns("median")
    if aquifer and averages.plume:
        to_mass = area * aquifer.mass_factor
        row |= averages.mean.columns(f"mass{aquifer.column_suffix}", to_mass)
        row |= averages.plume.columns(f"mass_above{aquifer.column_suffix}", to_mass)
    row |= {"mean_mc_se": averages.mean_mc_se, "ucl95_mc_se": averages.ucl95_mc_se}
    return row | {"share_above_mc_se": averages.share_mc_se}
