"""What every question about an area starts from: its cells, and what is expected in each."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from censspatial._covariance.terms import Term
from censspatial._geography.cells import Cells, cut
from censspatial._geography.rasters import Raster
from censspatial._inputs import COORDINATES, Input
from censspatial._messages import DataWarning
from censspatial._model.record import Fit
from censspatial._model.specification import Sites, Specification
from censspatial._parallel import Workers
from censspatial._prediction import summaries
from censspatial._prediction.holding import (
    Hold,
    completed,
    held_sites,
    looked_up,
    new_labels,
)
from censspatial._prediction.sources import Source
from censspatial._prediction.uncertainty import Sources
from truncell._support import Array

DRAWS = 512  # of the censored values: a mean over many cells needs fewer than one site does
_NOTABLE_GAP = 0.01  # of a region's area


class Patch(NamedTuple):
    """Cells, and the value of each other column there."""

    cells: Cells
    hold: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Ground:
    """A fit, asked about one ``threshold`` with the other columns held."""

    spec: Specification
    fit: Fit
    sources: Sources
    threshold: float
    hold: dict[str, Any]
    seed: int

    @classmethod
    def of(
        cls,
        spec: Specification,
        fit: Fit,
        sources: Sources,
        threshold: float,
        hold: Hold | None,
        seed: int,
    ) -> "Ground":
        """Columns that are not held get their `default_hold`."""
        if np.ndim(threshold):
            raise ValueError("The threshold must be one number.")
        fit.problem.transform.threshold(threshold)
        held = completed(spec, hold)
        if fit.failure:
            message = f"These answers rest on a fit that did not converge. {fit.failure}"
            warnings.warn(message, DataWarning, stacklevel=4)
        return cls(spec, fit, sources, float(threshold), held, seed)

    @property
    def at_estimates(self) -> Source:
        return self.sources.for_sites(True, DRAWS, self.seed)

    @property
    def over_everything(self) -> Source:
        """With every parameter uncertain."""
        return self.sources.for_areas("all", self.seed) or self.at_estimates

    @property
    def local_terms(self) -> list[Term]:
        """Those that each new place has to itself, such as a new well's offset. Like the nugget,
        they average out over an area."""
        own = {COORDINATES, *(Input("label", name) for name in new_labels(self.spec, self.hold))}
        return [
            term
            for term in self.spec.covariance.terms
            if any(factor.is_grouping and factor.input in own for factor in term.factors)
        ]

    def patch(self, name: object, region: shapely.Geometry, number: int) -> Patch:
        """About ``number`` cells of the region, without any that a raster leaves blank."""
        cells = cut(self.spec, region, number)
        values, is_known = looked_up(self.spec, cells.points, self.hold)
        lacking = cells.areas[~is_known].sum() / cells.areas.sum()
        if not is_known.any():
            raise ValueError(f"The rasters have no values in region {name!r}.")
        if lacking > _NOTABLE_GAP:
            warnings.warn(
                f"The rasters have no values in {lacking:.0%} of region {name!r}. The answers, "
                "and the area, are those of the rest.",
                DataWarning,
                stacklevel=4,
            )
        for column, given in self.hold.items():
            if isinstance(given, Raster):
                values[column] = values[column][is_known]
        return Patch(cells.take(is_known), values)

    def sites(self, patch: Patch) -> Sites:
        return held_sites(self.spec, patch.cells.points, patch.hold)

    def expected(self, sites: Sites, wanted: list[summaries.Summary]) -> Array:
        """The ``wanted`` summaries at the estimates; shape (columns, sites)."""
        thresholds = np.full((len(sites), 1), self.threshold)
        return summaries.summarise(self.at_estimates, wanted, sites, thresholds, Workers())
