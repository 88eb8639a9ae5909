"""The tables and grids that a report shows. A part that cannot be computed spares the others."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import shapely

from censspatial._api.results import CensoredSpatialResults
from censspatial._checking.adequacy import Checks
from censspatial._decisions.query import CENSORED_DRAWS
from censspatial._messages import DataWarning, as_shown
from censspatial._prediction.grid import GridPrediction
from censspatial._report.results_table import NearestResults, nearest_results, results_table
from censspatial._report.settings import ReportSettings
from censspatial._samples.coordinates.systems import length_unit
from censspatial._samples.samples import Samples

Part = TypeVar("Part")

# These are the cells on a map's side. A small survey's map is smooth, and costs more a cell.
_CELLS, _FEWER_CELLS, _SMALL_SURVEY = 170, 110, 500
_N_TIMES, _PANEL_CELLS = 6, 56  # The maps through time are small panels, in two or three rows.
_SIMULATIONS = 1000  # The ends of an interval are then right to about a twentieth of its width.
_MOST_PLOTTED_SITES = 300  # More charts would swell the page beyond reading.


class ReportContent:
    """The parts of one fit's report. Each is computed when first read, and is None if it fails or
    does not apply. ``cautions`` holds the warnings raised on the way, and why any part failed."""

    def __init__(self, results: CensoredSpatialResults, samples: Samples, settings: ReportSettings):
        self.results, self.samples, self.settings = results, samples, settings
        self.model, self.about = results.model, results.model.about
        threshold = settings.threshold
        self.has_threshold = threshold is not None
        self.threshold = _median_result(samples) if threshold is None else threshold
        self.hold = self.model.held(settings.hold)
        self.is_by_ranks = self.about.transform == "ranks"
        self.has_map = len(self.model.coord_names) > 1
        self.length_unit = (
            "km" if self.about.lonlat else settings.length_unit or length_unit(self.about.crs)
        )
        self.table = results_table(self.model, samples, self.threshold)
        self.cautions: list[str] = []

    def attempt(self, what: str, job: Callable[[], Part]) -> Part | None:
        """Return ``job()``, or None with a caution that the report lacks ``what`` if it fails, so
        that the other parts are still shown. Its warnings join the ``cautions``."""
        part = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                part = job()
            except (ArithmeticError, MemoryError, ValueError, shapely.errors.ShapelyError) as error:
                warnings.warn(f"The report lacks {what}. {error}", DataWarning, stacklevel=2)
        for warning in caught:
            text = str(warning.message)
            # A glyph that matplotlib's font lacks says nothing about the analysis.
            is_relevant = issubclass(warning.category, UserWarning) and "Glyph" not in text
            if is_relevant and text not in self.cautions:
                self.cautions.append(text)
                warnings.warn(warning.message, stacklevel=2)
        return part

    @cached_property
    def discounted(self) -> pd.DataFrame:
        """The rows of ``table`` that t noise all but ignores, with their ``weight``."""
        weights = self.results.weights.dropna().to_numpy()
        table = self.table.assign(weight=weights).sort_values("weight", kind="stable")
        return table.iloc[: len(self.results.discounted)]

    @cached_property
    def checks(self) -> Checks | None:
        """The model's checks at the report's threshold."""
        return self.attempt("its checks", lambda: self.results.check(self.threshold))

    @property
    def failed_checks(self) -> list[str]:
        """The names of the checks that failed."""
        return self.checks.failed if self.checks else []

    @property
    def has_mean(self) -> bool:
        """Whether to give a mean in data units, which a model on the wrong scale gets wrong."""
        return self.is_by_ranks or not {"scale", "mean"} & set(self.failed_checks)

    @property
    def is_unusable(self) -> bool:
        """Whether every figure is in doubt: the fit did not converge, or its scale is wrong."""
        return not self.results.converged or "scale" in self.failed_checks

    @cached_property
    def area(self) -> Any:
        """The polygon that the headlines and the maps are for."""

        def polygon() -> Any:
            return shapely.union_all(self.model.regions(self.settings.boundary).to_numpy())

        return self.attempt("maps and areas", polygon) if self.has_map else None

    def _attempt_on_area(
        self, what: str, job: Callable[..., Part], *arguments: Any, **keywords: Any
    ) -> Part | None:
        """Call ``job`` with these arguments through `attempt`; return None if there is no area."""
        if self.area is None:
            return None
        return self.attempt(what, lambda: job(*arguments, **keywords))

    def _grid(
        self, cells: int, area: Any, hold: dict[str, Any], uncertainty: bool | str
    ) -> GridPrediction:
        """Return the prediction on a grid of ``cells`` a side, within a polygon."""
        options: dict[str, Any] = {"parameter_uncertainty": uncertainty, "n_draws": CENSORED_DRAWS}
        return self.results.predict_grid(cells, hold=hold, boundary=area, **options)

    @cached_property
    def grid(self) -> GridPrediction | None:
        """The prediction that the main maps show."""
        cells = _FEWER_CELLS if self.results.nobs < _SMALL_SURVEY else _CELLS
        return self._attempt_on_area("its maps", self._grid, cells, self.area, self.hold, "all")

    @cached_property
    def times(self) -> list[Any]:
        """The times to map: evenly spread, with the nearest replaced by the held one."""
        if not self.about.has_changing_map:
            return []
        record, held = self.table["time"], self.hold[str(self.about.time)]
        held = pd.Timestamp(held) if record.dtype.kind == "M" else held
        first, span = record.min(), record.max() - record.min()
        times = pd.Series([first + span * k / (_N_TIMES - 1) for k in range(_N_TIMES)])
        times = times.dt.normalize() if record.dtype.kind == "M" else times
        return sorted({*times.drop((times - held).abs().idxmin()), held})

    @cached_property
    def _zoomed_area(self) -> Any:
        """The area to map through time: a box, with a margin, around the central 98% of the
        measurements if it covers under a quarter of the area, and otherwise the whole area."""
        points = self.table.loc[np.isfinite(self.table["lower"]), ["x", "y"]].to_numpy()
        size = np.ptp(np.reshape(self.area.bounds, (2, 2)), axis=0)
        low, high = np.quantile(points, (0.01, 0.99), axis=0) if len(points) else (0 * size, size)
        margin = np.maximum((high - low) / 2, 0.02 * size)
        part = self.area.intersection(shapely.box(*(low - margin), *(high + margin)))
        return part if 0 < part.area < self.area.area / 4 else self.area

    @cached_property
    def grids_by_time(self) -> dict[Any, GridPrediction] | None:
        """A coarse prediction for each of the `times`. Only the medians are shown, which the
        covariance's uncertainty hardly moves, so it is left out."""

        def through_time() -> dict[Any, GridPrediction]:
            area, name = self._zoomed_area, str(self.about.time)
            holds = {time: self.hold | {name: time} for time in self.times}
            return {time: self._grid(_PANEL_CELLS, area, holds[time], True) for time in holds}

        return self._attempt_on_area("its maps through time", through_time) if self.times else None

    def _assess(
        self, regions: Any, results: CensoredSpatialResults | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return the table of ``assess`` for some regions, under the report's settings. It is of
        the report's own fit, unless other ``results`` are given."""
        for name in ("depths", "porosity", "thickness", "length_unit"):
            options[name] = getattr(self.settings, name)
        options |= {"hold": self.hold, "n": _SIMULATIONS}
        return (results or self.results).assess(self.threshold, regions, **options)

    @cached_property
    def overall(self) -> pd.DataFrame | None:
        """The assessment of the whole area: one row, or a row for each of the `times`."""
        regions = None if self.settings.boundary is None else {"boundary": self.area}
        return self._attempt_on_area(
            "its averages", self._assess, regions, times=self.times or None
        )

    @property
    def headline(self) -> pd.Series | None:
        """The row of `overall` for the held time."""
        if self.overall is None:
            return None
        held = self.hold.get(str(self.about.time))
        row = self.times.index(type(self.times[0])(held)) if self.times else 0
        return self.overall.iloc[row]

    @cached_property
    def headline_notes(self) -> list[str]:
        """Why the headline's mean differs much from the Kaplan-Meier mean, if it does."""
        if self.overall is None or self.headline is None:
            return []
        when = f" at {as_shown(self.headline.name[-1])}," if self.times else ""
        return [note for note in self.overall.attrs["notes"] if when in note]

    @property
    def lone_extreme(self) -> pd.DataFrame:
        """The row of ``table`` whose result is far above all the others, or no row. Under t noise
        there is none, since such a result is `discounted`."""
        if not len(self.results.lone_extreme) or self.about.noise != "normal":
            return self.table.iloc[:0]
        return self.table.iloc[[self.table["lower"].argmax()]]

    @cached_property
    def without_extreme(self) -> pd.Series | None:
        """The `headline` as it would be without the `lone_extreme`."""

        def refitted() -> pd.Series:
            results = self.results.without(self.results.lone_extreme)
            return self._assess({"area": self.area}, results).iloc[0]

        if self.lone_extreme.empty or self.headline is None or not self.has_mean:
            return None
        return self.attempt("its answer without the highest result", refitted)

    @cached_property
    def regions(self) -> pd.DataFrame | None:
        """The assessment of each of the user's regions."""
        if self.settings.regions is None:
            return None
        return self._attempt_on_area("its regions", self._assess, self.settings.regions)

    @property
    def nearest_results(self) -> NearestResults | None:
        """The results nearest to the held time and depth, to set beside the model's answer."""
        depth = None if self.settings.depths else self.about.depth
        names = {"time": self.about.time, "depth": depth}
        held = {role: self.hold[name] for role, name in names.items() if name}
        held = {role: value for role, value in held.items() if isinstance(value, str | float | int)}
        return nearest_results(self.table, held) if held else None

    def _attempt_on_threshold(
        self, what: str, method: Callable[..., Part], **options: Any
    ) -> Part | None:
        """Attempt a results method on the threshold and the area, if the user set a threshold."""
        options |= {"threshold": self.threshold, "boundary": self.area, "hold": self.hold}
        return self._attempt_on_area(what, method, **options) if self.has_threshold else None

    @cached_property
    def zones(self) -> pd.DataFrame | None:
        """The zones that are above, below or undecided."""
        return self._attempt_on_threshold("its zones", self.results.zones, n=_SIMULATIONS)

    @cached_property
    def next_samples(self) -> pd.DataFrame | None:
        """The five best places for new samples, if any of the area is undecided."""
        if self.zones is None or not self.zones.loc["undecided", "area"]:
            return None
        return self._attempt_on_threshold("new places to sample", self.results.next_samples, k=5)

    @cached_property
    def is_monitored(self) -> bool:
        """Whether some site has results at several times."""
        return "time" in self.table and bool(self.table.groupby("site")["time"].nunique().max() > 1)

    @cached_property
    def spare_sites(self) -> pd.DataFrame | None:
        """The monitored sites, from the one whose loss would matter least."""
        if not self.is_monitored:
            return None
        return self._attempt_on_threshold("the sites that add least", self.results.spare_sites)

    @cached_property
    def trends(self) -> pd.DataFrame | None:
        """The trend at each monitored site."""
        if not (self.is_monitored and self.about.time):
            return None
        return self.attempt("its trends", lambda: self.results.site_trends(self.settings.threshold))

    @cached_property
    def plotted_sites(self) -> list[Any]:
        """The monitored sites that get a chart, in order of their highest measurement."""
        measured = self.table["size"].where(np.isfinite(self.table["lower"]), -np.inf)
        highest = measured.groupby(self.table["site"]).max()
        sites = highest.sort_values(ascending=False, kind="stable").index
        return sites[:_MOST_PLOTTED_SITES].tolist() if self.is_monitored else []

    @cached_property
    def site_courses(self) -> pd.DataFrame | None:
        """The fitted level through time, with its interval, at each of the `plotted_sites`."""
        if not ((sites := self.plotted_sites) and self.about.time):
            return None
        return self.attempt("the sites' fitted levels", lambda: self.results.site_courses(sites))

    @cached_property
    def substituted(self) -> CensoredSpatialResults | str:
        """The fit with each non-detect replaced by half its limit, or why there is none."""
        results, response = self.results, self.model.endog
        limits = response.upper[response.kind == "left"]
        if self.is_by_ranks:
            return (
                "Ranks put every non-detect below the results above its limit, and invent no value."
            )
        if not len(limits):
            return "There are no non-detects to substitute."
        if (limits <= 0).any():
            return "Some limits are not positive, so half of them has no meaning."
        # On one scale, the two fits' estimates can be read side by side.
        held = list(dict.fromkeys([*results.fixed, *self.about.transform_params]))
        try:
            return self.model.fit_substituted(fixed=results.params[held], rng=results.seed)
        except ValueError as error:  # The report shows the reason in place of the comparison.
            return f"The substituted data could not be fitted. {error}"


def _median_result(samples: Samples) -> float:
    """Return the median measurement, to stand in for a threshold that was not given. It has two
    digits, or five if the measurements vary little."""
    response = samples.response
    measured = response.upper[response.kind == "exact"]
    median = np.median(measured if len(measured) else response.upper[np.isfinite(response.upper)])
    spread = np.ptp(measured) if len(measured) else 0
    return float(f"{median:.{2 if spread > abs(median) / 2 else 5}g}")
