"""Everything that a report says. A part that cannot be worked out spares the others."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import shapely

from censspatial._api.results import CensoredSpatialResults
from censspatial._checking.adequacy import Checks
from censspatial._decisions.ground import DRAWS
from censspatial._messages import DataWarning
from censspatial._prediction.grid import GridPrediction
from censspatial._report.brief import Brief
from censspatial._report.results_table import Comparable, comparable, results_table
from censspatial._samples.coordinates.systems import length_unit
from censspatial._samples.samples import Samples

Part = TypeVar("Part")

_SMALL_SURVEY, _CELLS = 500, (110, 170)  # A small survey's map is smooth, and costs more a cell.
_SMALL_CELLS = 56
_TIMES = 6
_CORE, _LEAST_MARGIN, _SMALL_PART = (0.01, 0.99), 0.02, 0.25  # for maps that zoom in on a plume
_SIMULATIONS = 1000  # The ends of an interval are then right to about a twentieth of its width.
_NEXT_SAMPLES = 5
_MOST_PLOTTED = 300  # sites


class Answers:
    """Each attribute is worked out when first read; one that fails is None.

    Attributes
    ----------
    cautions : list of str
        The warnings raised on the way, and why any part is lacking.
    """

    def __init__(self, results: CensoredSpatialResults, samples: Samples, brief: Brief):
        self.results, self.samples, self.brief = results, samples, brief
        self.model, self.about = results.model, results.model.about
        self.has_threshold = brief.threshold is not None
        self.threshold = _median_result(samples) if brief.threshold is None else brief.threshold
        self.hold = self.model.held(brief.hold)
        self.has_map = len(self.model.coord_names) > 1
        self.length_unit = (
            "km" if self.about.lonlat else brief.length_unit or length_unit(self.about.crs)
        )
        self.table = results_table(self.model, samples, self.threshold)
        self.cautions: list[str] = []

    def attempt(self, what: str, job: Callable[[], Part]) -> Part | None:
        found = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                found = job()
            except (ArithmeticError, MemoryError, ValueError, shapely.errors.ShapelyError) as error:
                warnings.warn(f"The report lacks {what}. {error}", DataWarning, stacklevel=2)
        for each in caught:
            text = str(each.message)
            if (
                issubclass(each.category, UserWarning)
                and "Glyph" not in text
                and text not in self.cautions
            ):
                self.cautions.append(text)
                warnings.warn(each.message, stacklevel=2)
        return found

    @cached_property
    def discounted(self) -> pd.DataFrame:
        """Those rows of `table` that t noise all but ignores, with their ``weight``."""
        weights = self.results.weights.dropna().to_numpy()
        table = self.table.assign(weight=weights).sort_values("weight", kind="stable")
        return table.iloc[: len(self.results.discounted)]

    @cached_property
    def checks(self) -> Checks | None:
        return self.attempt("its checks", lambda: self.results.check(self.threshold))

    @property
    def failed(self) -> list[str]:
        return self.checks.failed if self.checks else []

    @property
    def has_mean(self) -> bool:
        """A mean in data units depends wholly on the scale, so on a wrong one none is given."""
        return not {"scale", "mean"} & set(self.failed)

    @cached_property
    def area(self) -> Any:
        """The polygon that the headlines and the maps are for."""

        def polygon() -> Any:
            return shapely.union_all(self.model.regions(self.brief.boundary).to_numpy())

        return self.attempt("maps and areas", polygon) if self.has_map else None

    def _about_area(self, what: str, job: Callable[[], Part]) -> Part | None:
        return None if self.area is None else self.attempt(what, job)

    def _grid(
        self, cells: int, area: Any, hold: dict[str, Any], uncertainty: bool | str
    ) -> GridPrediction:
        options: dict[str, Any] = {"parameter_uncertainty": uncertainty, "n_draws": DRAWS}
        return self.results.predict_grid(cells, hold=hold, boundary=area, **options)

    @cached_property
    def grid(self) -> GridPrediction | None:
        cells = _CELLS[self.results.nobs >= _SMALL_SURVEY]
        return self._about_area("its maps", lambda: self._grid(cells, self.area, self.hold, "all"))

    @cached_property
    def times(self) -> list[Any]:
        """Through the record, with the one that is held among them."""
        if not self.about.has_changing_map:
            return []
        record, held = self.table["time"], self.hold[str(self.about.time)]
        held = pd.Timestamp(held) if record.dtype.kind == "M" else held
        spread = pd.Series(
            [record.min() + (record.max() - record.min()) * k / (_TIMES - 1) for k in range(_TIMES)]
        )
        spread = spread.dt.normalize() if record.dtype.kind == "M" else spread
        return sorted({*spread.drop((spread - held).abs().idxmin()), held})

    @cached_property
    def _measured_part(self) -> Any:
        """Of the area: around the measurements, if they keep to a small part of it."""
        points = self.table.loc[np.isfinite(self.table["lower"]), ["x", "y"]].to_numpy()
        size = np.ptp(np.reshape(self.area.bounds, (2, 2)), axis=0)
        low, high = np.quantile(points, _CORE, axis=0) if len(points) else (0 * size, size)
        margin = np.maximum((high - low) / 2, _LEAST_MARGIN * size)
        part = self.area.intersection(shapely.box(*(low - margin), *(high + margin)))
        return part if 0 < part.area < _SMALL_PART * self.area.area else self.area

    @cached_property
    def grids(self) -> dict[Any, GridPrediction] | None:
        """Only their medians are shown, which the estimates' uncertainty hardly moves."""

        def through_time() -> dict[Any, GridPrediction]:
            name = str(self.about.time)
            return {
                time: self._grid(_SMALL_CELLS, self._measured_part, self.hold | {name: time}, True)
                for time in self.times
            }

        return self._about_area("its maps through time", through_time) if self.times else None

    def _assess(self, regions: Any, **options: Any) -> pd.DataFrame:
        brief = self.brief
        options |= {name: getattr(brief, name) for name in ("depths", "porosity", "thickness")}
        return self.results.assess(
            self.threshold,
            regions,
            hold=self.hold,
            length_unit=brief.length_unit,
            n=_SIMULATIONS,
            **options,
        )

    @cached_property
    def overall(self) -> pd.DataFrame | None:
        """A row for each of the `times`, or the one."""
        regions = None if self.brief.boundary is None else {"boundary": self.area}
        return self._about_area(
            "its averages", lambda: self._assess(regions, times=self.times or None)
        )

    @property
    def headline(self) -> pd.Series | None:
        if self.overall is None:
            return None
        held = self.hold.get(str(self.about.time))
        row = self.times.index(type(self.times[0])(held)) if self.times else 0
        return self.overall.iloc[row]

    @cached_property
    def regions(self) -> pd.DataFrame | None:
        if self.brief.regions is None:
            return None
        return self._about_area("its regions", lambda: self._assess(self.brief.regions))

    @property
    def comparable(self) -> Comparable | None:
        names = {"time": self.about.time, "depth": None if self.brief.depths else self.about.depth}
        held = {role: self.hold[name] for role, name in names.items() if name}
        held = {role: value for role, value in held.items() if isinstance(value, str | float | int)}
        return comparable(self.table, held) if held else None

    def _about_threshold(
        self, what: str, method: Callable[..., Part], **options: Any
    ) -> Part | None:
        options |= {"threshold": self.threshold, "boundary": self.area, "hold": self.hold}
        return self._about_area(what, lambda: method(**options)) if self.has_threshold else None

    @cached_property
    def zones(self) -> pd.DataFrame | None:
        return self._about_threshold("its zones", self.results.zones, n=_SIMULATIONS)

    @cached_property
    def next_samples(self) -> pd.DataFrame | None:
        if self.zones is None or not self.zones.loc["undecided", "area"]:
            return None
        return self._about_threshold(
            "new places to sample", self.results.next_samples, k=_NEXT_SAMPLES
        )

    @cached_property
    def is_monitored(self) -> bool:
        """Whether some site has results at several times."""
        return "time" in self.table and bool(self.table.groupby("site")["time"].nunique().max() > 1)

    @cached_property
    def spare_sites(self) -> pd.DataFrame | None:
        if not self.is_monitored:
            return None
        return self._about_threshold("the sites that add least", self.results.spare_sites)

    @cached_property
    def trends(self) -> pd.DataFrame | None:
        if not (self.is_monitored and self.about.time):
            return None
        return self.attempt("its trends", lambda: self.results.site_trends(self.brief.threshold))

    @cached_property
    def plotted(self) -> list[Any]:
        """The sites, from the highest measurement."""
        measured = self.table["size"].where(np.isfinite(self.table["lower"]), -np.inf)
        highest = (
            measured.groupby(self.table["site"]).max().sort_values(ascending=False, kind="stable")
        )
        return highest.index[:_MOST_PLOTTED].tolist() if self.is_monitored else []

    @cached_property
    def courses(self) -> pd.DataFrame | None:
        if not (self.plotted and self.about.time):
            return None
        return self.attempt(
            "the sites' fitted levels", lambda: self.results.site_courses(self.plotted)
        )

    @cached_property
    def substituted(self) -> CensoredSpatialResults | str:
        """The baseline, or why there is none."""
        results, response = self.results, self.model.endog
        limits = response.upper[response.kind == "left"]
        if not len(limits):
            return "There are no non-detects to substitute."
        if (limits <= 0).any():
            return "Some limits are not positive, so half of them has no meaning."
        # On one scale, the two fits' estimates can be read side by side.
        held = list(dict.fromkeys([*results.fixed, *self.about.transform_params]))
        try:
            return self.model.fit_substituted(fixed=results.params[held], rng=results.seed)
        except ValueError as error:
            return f"The substituted data could not be fitted. {error}"


def _median_result(samples: Samples) -> float:
    """To two digits: something to look at when no standard was given."""
    response = samples.response
    measured = response.upper[response.kind == "exact"]
    median = np.median(measured if len(measured) else response.upper[np.isfinite(response.upper)])
    spread = np.ptp(measured) if len(measured) else 0
    return float(f"{median:.{2 if spread > abs(median) / 2 else 5}g}")
