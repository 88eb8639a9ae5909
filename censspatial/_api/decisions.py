"""The methods by which a fit answers a site's questions."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from censspatial._decisions import sampling_design, trends
from censspatial._decisions.assessment import assess, thickness_between
from censspatial._decisions.mass import Aquifer
from censspatial._decisions.query import CENSORED_DRAWS, ThresholdQuery
from censspatial._decisions.zones import zones
from censspatial._model.record import Fit
from censspatial._model.specification import Specification
from censspatial._prediction.predictive.choice import PredictiveCache
from censspatial._seeds import Stream, as_seed
from truncell._support import Seed, count

_FEWEST_SIMULATIONS = 200  # for five to lie beyond each end of a 95% interval
_MOST_NEW_SAMPLES = 1000  # Each needs two candidate cells, whose whole covariance is held.


class Decisions:
    """Part of `CensoredSpatialResults`. Thresholds are in data units, and intervals at 95%."""

    _spec: Specification
    _fit: Fit
    _sources: PredictiveCache
    seed: int

    def _seed(self, rng: Seed) -> int:
        """Return a seed from the user's ``rng``, or without one the fit's own."""
        return self.seed if rng is None else as_seed(rng)

    def _query(self, threshold: float, hold: Mapping[str, Any] | None, rng: Seed) -> ThresholdQuery:
        """Validate the arguments that every question about an area has, and add the fit."""
        seed = self._seed(rng)
        return ThresholdQuery(self._spec, self._fit, self._sources, threshold, hold, seed)

    def assess(
        self,
        threshold: float,
        regions: Any = None,
        *,
        hold: Mapping[str, Any] | None = None,
        depths: Sequence[float] | None = None,
        times: int | Sequence[Any] | None = None,
        porosity: float | None = None,
        thickness: float | None = None,
        length_unit: str | None = None,
        n: int = 2000,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """For each region: what many new samples spread over it would show.

        The intervals come from ``n`` joint simulations, with every parameter uncertain.

        Parameters
        ----------
        threshold : float
        regions : GeoDataFrame, path or shapely polygons, optional
            By default ``model.surveyed_area``. Bare polygons are in the data's coordinates.
        hold : mapping, optional
            As for `predict_grid`. Columns that are not named are as in ``model.held()``.
        depths : (float, float), optional
            A top and a bottom: the answers are then for the volume between them.
        times : int or sequence, optional
            A row for each of these dates, or for so many over the whole record.
        porosity, thickness : float, optional
            For a mass of dissolved substance. ``depths`` give the thickness too.
        length_unit : {"m", "ft"}, optional
            That of the thickness, and of coordinates that are not degrees. Masses are then in kg.

        Returns
        -------
        DataFrame
            ``area``, in the coordinates' units or km2; the ``mean``, its one-sided limit ``ucl95``
            and the ``median``; the ``share_above`` and ``area_above`` where a new sample would
            exceed the threshold; and as asked for, ``volume``, ``volume_above``, ``mass`` and
            ``mass_above``. Intervals end in ``_lower`` and ``_upper``. ``n_samples`` and
            ``share_surveyed`` say how well the data cover it. ``km_mean``, ``km_t_ucl95`` and
            ``km_chebyshev_ucl95`` are Kaplan-Meier's, from ``km_n`` results and no model. The
            samples had a 5% chance of missing a round hot spot of ``hot_spot_radius``.
            ``attrs["hold"]`` has what was held, and ``attrs["notes"]`` why the two means differ.
        """
        if depths is not None and thickness is not None:
            raise ValueError("Give depths or a thickness, not both.")
        if porosity is None and thickness is not None:
            raise ValueError("A thickness is for a mass, which needs --porosity (porosity=) too.")
        if depths is not None:
            thickness = thickness_between(depths)
        aquifer = None
        if porosity is not None:
            aquifer = Aquifer(self._spec, porosity, thickness, length_unit)
        n = count(n, "n", _FEWEST_SIMULATIONS)
        return assess(self._query(threshold, hold, rng), regions, depths, times, aquifer, n)

    def zones(
        self,
        threshold: float,
        probability: float = 0.95,
        *,
        boundary: Any = None,
        hold: Mapping[str, Any] | None = None,
        n: int = 2000,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Where the smooth field is above, and below, the threshold everywhere at once.

        The smooth field is the median of new samples at a place; single ones scatter about it.
        ``boundary`` and ``hold`` are as ``regions`` and ``hold`` in `assess`.

        Returns
        -------
        DataFrame
            The rows "above", "below" and "undecided", with their ``area``, ``share`` and shapely
            ``geometry``, and the ``probability`` reached, which is at least that asked for.
        """
        n = count(n, "n", _FEWEST_SIMULATIONS)
        return zones(self._query(threshold, hold, rng), probability, boundary, n)

    def next_samples(
        self,
        k: int,
        threshold: float,
        *,
        boundary: Any = None,
        hold: Mapping[str, Any] | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """The ``k`` places that most reduce the area expected on the wrong side of the threshold.

        Returns
        -------
        DataFrame
            From the most useful: the coordinates; a new sample's ``prob_above``; the ``reduction``
            that it brings, given those before it; and the ``misclassified_area`` then expected.
        """
        if count(k, "k") > _MOST_NEW_SAMPLES:
            raise ValueError(
                f"At most {_MOST_NEW_SAMPLES:,} samples are placed at once, not {k:,}."
            )
        return sampling_design.next_samples(self._query(threshold, hold, rng), int(k), boundary)

    def spare_sites(
        self,
        threshold: float,
        *,
        boundary: Any = None,
        hold: Mapping[str, Any] | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """The sites, from the one whose loss would matter least to the map of the threshold.

        ``area_changed`` sums, over the area, the change in the chance of being above it without
        that site's results. Each is judged with all the others kept: two neighbours may both look
        spare, so drop one and ask again.
        """
        return sampling_design.spare_sites(self._query(threshold, hold, rng), boundary)

    def site_trends(
        self, threshold: float | None = None, *, since: Any = None, n: int = 1000, rng: Seed = None
    ) -> pd.DataFrame:
        """Each site's change per year, over its own record or the part ``since`` a date.

        Returns
        -------
        DataFrame
            The coordinates, ``n_samples``, ``n_measured``, and the ``first`` and ``last`` date; the
            ``slope`` on the modelled scale and, under a transform, as a ``percent``, each with
            ``_lower`` and ``_upper``; and ``prob_rising``. A site sampled once has no slope. With a
            threshold, ``prob_above`` is a new sample's chance on the survey's latest date.
        """
        histories, seed = trends.SiteHistories(self._spec), self._seed(rng)
        for_sites = self._sources.for_sites("all", CENSORED_DRAWS, seed)
        source = self._sources.for_areas("all", seed) or for_sites
        n, generator = count(n, "n", _FEWEST_SIMULATIONS), Stream.SIMULATION.of(seed)
        table = trends.site_trends(histories, self._fit, source, since, n, generator)
        if threshold is not None:
            exceedance = trends.latest_exceedance(histories, for_sites, threshold)
            table["prob_above"], table["prob_above_mc_se"] = exceedance
        return table

    def site_courses(
        self, sites: Sequence[Any] | None = None, *, times: int = 25, rng: Seed = None
    ) -> pd.DataFrame:
        """The smooth level of some ``sites``, named as in `site_trends`, through the whole record.

        For each site, at so many ``times``: its ``median``, ``lower`` and ``upper``, in data
        units.
        """
        source = self._sources.for_sites("all", CENSORED_DRAWS, self._seed(rng))
        histories = trends.SiteHistories(self._spec)
        return trends.site_time_series(histories, source, sites, count(times, "times", 2))
