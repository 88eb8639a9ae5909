"""Where the field is above, or below, a threshold everywhere at once.

These are excursion sets (Bolin and Lindgren 2015, Journal of the Royal Statistical Society B 77,
85). Cells are added from the most certain down, until the joint probability would fall too low.
"""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._decisions.query import ThresholdQuery
from censspatial._geography.regions import read_boundary
from censspatial._prediction.predictive.interface import SimulatedFields
from censspatial._seeds import Stream
from truncell._support import Array

_CELLS = 500  # before those among close samples are quartered; each draw factorises them all
_FEWEST_FAILURES = 10  # among the simulations, for a probability to be told from 1


def zones(query: ThresholdQuery, probability: float, boundary: Any, n: int) -> pd.DataFrame:
    """Return the table of `CensoredSpatialResults.zones`, which describes the arguments."""
    if not 0.5 <= probability <= 1 - _FEWEST_FAILURES / n:
        raise ValueError(
            f"With {n:,} simulations the probability must be from 0.5 to "
            f"{1 - _FEWEST_FAILURES / n:g}, not {probability:g}."
        )
    region = query.discretise("boundary", read_boundary(query.spec, boundary), _CELLS)

    def less_threshold(fields: SimulatedFields) -> Array:
        return fields.values - fields.scale.threshold(query.threshold)

    source, sites = query.over_parameters, query.sites(region)
    rng = Stream.SIMULATION.of(query.seed)
    margins = np.hstack(source.map_simulations(less_threshold, sites, n, rng, query.local_terms))
    above, chance_above = _excursion_set(margins, probability)
    below, chance_below = _excursion_set(-margins, probability)
    members = {"above": above, "below": below & ~above, "undecided": ~(above | below)}
    chances = np.array([chance_above, chance_below, np.nan])

    areas = np.array([region.cells.areas[zone].sum() for zone in members.values()])
    columns = {
        "area": areas,
        "share": areas / areas.sum(),
        "probability": chances,
        "probability_mc_se": np.sqrt(chances * (1 - chances) / n),
        "geometry": [_union(region.cells.shapes[zone]) for zone in members.values()],
    }
    table = pd.DataFrame(columns, pd.Index(members, name="zone"))
    table.attrs["hold"] = query.hold
    return table


def _excursion_set(margins: Array, probability: float) -> tuple[Array, float]:
    """Return a mask of the most cells whose ``margins`` (cells, draws) are all positive with at
    least this ``probability``, and the probability reached. Cells enter by mean over standard
    deviation, so their order hardly depends on the rare draws that end the set."""
    order = np.argsort(-margins.mean(axis=1) / np.maximum(margins.std(axis=1), 1e-300))
    joint = np.logical_and.accumulate(margins[order] > 0, axis=0).mean(axis=1)
    size = int((joint >= probability).sum())
    is_member = np.zeros(len(order), dtype=bool)
    is_member[order[:size]] = True
    return is_member, float(joint[size - 1]) if size else np.nan


def _union(shapes: Array) -> shapely.MultiPolygon:
    """Return the union of polygons, without any stray lines or points."""
    parts = shapely.get_parts(shapely.get_parts(shapely.union_all(shapes)))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
