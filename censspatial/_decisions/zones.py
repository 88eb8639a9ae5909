"""Where the field is above, or below, a threshold everywhere at once.

These are excursion sets (Bolin and Lindgren 2015, Journal of the Royal Statistical Society B 77,
85). Cells are taken from the surest down, until the joint probability would fall too low.
"""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._decisions.ground import Ground
from censspatial._geography.regions import read_boundary
from censspatial._prediction.sources import Simulated
from censspatial._seeds import Stream
from truncell._support import Array

_CELLS = 500  # before those among close samples are quartered; each draw factorises them all
_FEWEST_FAILURES = 10  # among the simulations, for a probability to be told from 1


def zones(ground: Ground, probability: float, boundary: Any, n: int) -> pd.DataFrame:
    """The arguments are those of `CensoredSpatialResults.zones`."""
    if not 0.5 <= probability <= 1 - _FEWEST_FAILURES / n:
        raise ValueError(
            f"With {n:,} simulations the probability must be from 0.5 to "
            f"{1 - _FEWEST_FAILURES / n:g}, not {probability:g}."
        )
    patch = ground.patch("boundary", read_boundary(ground.spec, boundary), _CELLS)

    def margins(fields: Simulated) -> Array:
        return fields.values - fields.scale.threshold(ground.threshold)

    rng = Stream.SIMULATION.of(ground.seed)
    source = ground.over_everything
    over = np.hstack(
        source.map_simulations(margins, ground.sites(patch), n, rng, ground.local_terms)
    )
    above, chance_above = _surest(over, probability)
    below, chance_below = _surest(-over, probability)
    members = {"above": above, "below": below & ~above, "undecided": ~(above | below)}
    chances = np.array([chance_above, chance_below, np.nan])

    cells = patch.cells
    areas = np.array([cells.areas[each].sum() for each in members.values()])
    columns = {
        "area": areas,
        "share": areas / areas.sum(),
        "probability": chances,
        "probability_mc_se": np.sqrt(chances * (1 - chances) / n),
        "geometry": [_merged(cells.shapes[each]) for each in members.values()],
    }
    table = pd.DataFrame(columns, pd.Index(members, name="zone"))
    table.attrs["hold"] = ground.hold
    return table


def _surest(margins: Array, probability: float) -> tuple[Array, float]:
    """The most cells whose ``margins`` (cells, draws) are all positive so often; and how often.

    The order comes from means and spreads, and so hardly from the rare draws that end the set.
    """
    order = np.argsort(-margins.mean(axis=1) / np.maximum(margins.std(axis=1), 1e-300))
    joint = np.logical_and.accumulate(margins[order] > 0, axis=0).mean(axis=1)
    size = int((joint >= probability).sum())
    is_member = np.zeros(len(order), dtype=bool)
    is_member[order[:size]] = True
    return is_member, float(joint[size - 1]) if size else np.nan


def _merged(shapes: Array) -> shapely.MultiPolygon:
    parts = shapely.get_parts(shapely.get_parts(shapely.union_all(shapes)))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
