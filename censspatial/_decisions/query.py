"""What every question about an area starts from: a fit, a threshold, and the area's cells."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import shapely

from censspatial._covariance.terms import Term
from censspatial._geography.cells import Cells, discretise
from censspatial._geography.rasters import Raster
from censspatial._inputs import COORDINATES, Input
from censspatial._messages import DataWarning
from censspatial._model.record import Fit
from censspatial._model.specification import Sites, Specification
from censspatial._parallel import Workers
from censspatial._prediction import summaries
from censspatial._prediction.holding import (
    Hold,
    complete_hold,
    held_sites,
    look_up_rasters,
    new_labels,
)
from censspatial._prediction.predictive.choice import PredictiveCache
from censspatial._prediction.predictive.interface import PredictiveDistribution
from truncell._support import Array

CENSORED_DRAWS = 512  # A mean over many cells needs fewer draws than one site does.
_NOTABLE_GAP = 0.01  # of a region's area; a raster's ragged edge may leave less than this blank


class RegionCells(NamedTuple):
    """A region's cells, and for each held column one value, or a value for each cell."""

    cells: Cells
    hold: dict[str, Any]


class ThresholdQuery:
    """A fit, asked about one ``threshold``, with other columns at ``hold`` or at their defaults."""

    def __init__(
        self,
        spec: Specification,
        fit: Fit,
        sources: PredictiveCache,
        threshold: float,
        hold: Hold | None,
        seed: int,
    ):
        if np.ndim(threshold):
            raise ValueError("The threshold must be one number.")
        self.spec, self.fit, self.sources, self.seed = spec, fit, sources, seed
        self.modelled_threshold = float(fit.problem.transform.threshold(threshold))
        self.threshold = float(threshold)
        self.hold = complete_hold(spec, hold)
        if fit.failure:
            message = f"These answers rest on a fit that did not converge. {fit.failure}"
            warnings.warn(message, DataWarning, stacklevel=4)

    @property
    def for_means(self) -> PredictiveDistribution:
        """The predictive distribution at the covariance's estimates; under ranks, over its
        draws."""
        return self.sources.for_sites(True, CENSORED_DRAWS, self.seed)

    @property
    def over_parameters(self) -> PredictiveDistribution:
        """The predictive distribution with every free parameter uncertain."""
        return self.sources.for_areas("all", self.seed) or self.for_means

    @property
    def local_terms(self) -> list[Term]:
        """The covariance terms that are independent between new places, such as a new well's
        offset. Like the nugget, they average out over an area."""
        labels = (Input("label", name) for name in new_labels(self.spec, self.hold))
        distinct_inputs = {COORDINATES, *labels}
        return [
            term
            for term in self.spec.covariance.terms
            if any(each.is_grouping and each.input in distinct_inputs for each in term.factors)
        ]

    def discretise(self, name: object, region: shapely.Geometry, n_cells: int) -> RegionCells:
        """Cut a region into about ``n_cells`` cells, and drop any that a raster leaves blank."""
        cells = discretise(self.spec, region, n_cells)
        hold, is_known = look_up_rasters(self.spec, cells.points, self.hold)
        blank_share = cells.areas[~is_known].sum() / cells.areas.sum()
        if not is_known.any():
            raise ValueError(f"The rasters have no values in region {name!r}.")
        if blank_share > _NOTABLE_GAP:
            warnings.warn(
                f"The rasters have no values in {blank_share:.0%} of region {name!r}. The answers, "
                "and the area, are those of the rest.",
                DataWarning,
                stacklevel=4,
            )
        for column, value in self.hold.items():
            if isinstance(value, Raster):
                hold[column] = hold[column][is_known]
        return RegionCells(cells.take(is_known), hold)

    def sites(self, region: RegionCells) -> Sites:
        """Return a new site at the centre of each of the region's cells."""
        return held_sites(self.spec, region.cells.points, region.hold)

    def summarise(self, sites: Sites, wanted: list[summaries.Summary]) -> Array:
        """Return the ``wanted`` summaries of `for_means`, with shape (columns, sites)."""
        thresholds = np.full((len(sites), 1), self.threshold)
        return summaries.summarise(self.for_means, wanted, sites, thresholds, Workers())
