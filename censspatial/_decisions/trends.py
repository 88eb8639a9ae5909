"""Each site's change with time."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from censspatial._inputs import COORDINATES, Input
from censspatial._messages import DataWarning, unknown_name
from censspatial._model import axes
from censspatial._model.record import Fit
from censspatial._model.specification import Sites, Specification
from censspatial._parallel import Workers
from censspatial._prediction import summaries
from censspatial._prediction.predictive.interface import PredictiveDistribution, SimulatedFields
from truncell._support import Array

# The sites share one budget of simulated times, which bounds the work, but each may have twelve.
_TOTAL_TIMES, _FEWEST_TIMES = 1800, 12
_MEDIAN_AND_INTERVAL = 0.5, 0.025, 0.975


class SiteHistories:
    """The ``rows`` and ``times`` of each site's results, from the earliest. Dates are in years."""

    def __init__(self, spec: Specification):
        self.spec = spec
        self.time = axes.require_time(spec)
        group, self.names = axes.site_groups(spec)
        times = spec.numeric_columns[self.time][spec.used]
        order = np.lexsort((times, group))
        cuts = np.flatnonzero(np.diff(group[order])) + 1
        self.rows = np.split(spec.used[order], cuts)
        self.times = np.split(times[order], cuts)
        self.last_rows = np.array([rows[-1] for rows in self.rows])
        self.earliest, self.latest = float(times.min()), float(times.max())

    def at_times(self, positions: Array, times: Array) -> Sites:
        """Return new sites: the last row of the site at each position, moved to each time."""
        table = axes.rows_as_sites(self.spec, self.last_rows[positions])
        table = table.assign(**{self.time: self.as_written(times)})
        sites = self.spec.new_sites(table, None, self.spec.coord_names or None)
        if targeting := self.spec.targeting:  # A well placed on suspicion keeps that level.
            sites.exog[:, -1] = targeting.is_targeted[self.last_rows[positions]]
        return sites

    def as_written(self, times: Array) -> list[Any]:
        """Return the model's ``times`` as the user writes them, which may be as dates."""
        return axes.as_written(self.spec, self.time, times)

    def as_number(self, written: Any) -> float:
        """Return a time as the model has it, from the user's number or date."""
        calendar = self.spec.columns.calendar
        if self.time in calendar:
            return float(calendar.years(pd.Series([written], name=self.time))[0])
        return float(written)


def site_trends(
    histories: SiteHistories,
    fit: Fit,
    source: PredictiveDistribution,
    since: Any,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return the table of `CensoredSpatialResults.site_trends`, without ``prob_above``."""
    spec, time = histories.spec, histories.time
    _warn_if_trend_is_shared(spec, time)
    start = -np.inf if since is None else histories.as_number(since)
    pairs = zip(histories.rows, histories.times, strict=True)
    kept_rows = [rows[times >= start] for rows, times in pairs]
    kept_times = [np.unique(times[times >= start]) for times in histories.times]
    if not any(map(len, kept_rows)):
        raise ValueError(f"There are no results since {since}.")
    is_exact = spec.response.kind == "exact"
    table = pd.DataFrame(spec.coords[histories.last_rows], histories.names, list(spec.coord_names))
    table["n_samples"] = [len(rows) for rows in kept_rows]
    table["n_measured"] = [int(is_exact[rows].sum()) for rows in kept_rows]
    for name, end in (("first", 0), ("last", -1)):
        ends = [times[end] if len(times) else np.nan for times in kept_times]
        table[name] = histories.as_written(np.array(ends))

    revisited = np.flatnonzero([len(times) > 1 for times in kept_times])
    if not len(revisited):
        raise ValueError(f"No site has results at two values of {time}, so none has a trend.")
    most = max(_TOTAL_TIMES // len(revisited), _FEWEST_TIMES)
    simulated_times = [_thin_evenly(kept_times[k], most) for k in revisited]
    slopes = _simulate_slopes(fit, histories, revisited, simulated_times, source, n, rng)
    slopes = slopes.reindex(range(len(table)))
    return table.assign(**{name: column.to_numpy() for name, column in slopes.items()})


def latest_exceedance(
    histories: SiteHistories, source: PredictiveDistribution, threshold: float
) -> Array:
    """Return the chance that a new sample exceeds ``threshold`` on the survey's latest date, and
    its Monte Carlo error, with shape (2, sites)."""
    n_sites = len(histories.names)
    sites = histories.at_times(np.arange(n_sites), np.full(n_sites, histories.latest))
    thresholds = np.full((n_sites, 1), threshold)
    return summaries.summarise(source, [summaries.exceedance(True)], sites, thresholds, Workers())


def site_time_series(
    histories: SiteHistories,
    source: PredictiveDistribution,
    names: Sequence[Any] | None,
    n_times: int,
) -> pd.DataFrame:
    """Return the median and 95% interval of the named sites' smooth levels, at even times."""
    chosen = histories.names if names is None else pd.Index(names, name=histories.names.name)
    if ((positions := histories.names.get_indexer(chosen)) < 0).any():
        raise ValueError(unknown_name("site", chosen[positions < 0][0], histories.names))
    times = np.linspace(histories.earliest, histories.latest, n_times)
    sites = histories.at_times(np.repeat(positions, n_times), np.tile(times, len(chosen)))
    wanted = [summaries.quantile(level, False, True) for level in _MEDIAN_AND_INTERVAL]
    quantiles = summaries.summarise(source, wanted, sites, np.zeros((len(sites), 0)), Workers())
    dates = pd.Index(histories.as_written(times), name=histories.time)
    index = pd.MultiIndex.from_product([chosen, dates])
    return pd.DataFrame(quantiles.T, index, ["median", "lower", "upper"])


def _thin_evenly(times: Array, most: int) -> Array:
    """Return at most ``most`` of the sorted ``times``, evenly by rank, with the first and last."""
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]


def _simulate_slopes(
    fit: Fit,
    histories: SiteHistories,
    positions: Array,
    times: list[Array],
    source: PredictiveDistribution,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Summarise ``n`` joint draws of the least-squares slope of each site's smooth level over its
    ``times``: ``sum((t - mean(t)) * level(t)) / sum((t - mean(t))**2)``. Rows are ``positions``."""
    centred = [t - t.mean() for t in times]
    to_slopes = sparse.block_diag([[t / (t @ t)] for t in centred], "csr")
    to_means = sparse.block_diag([[np.full(len(t), 1 / len(t))] for t in times], "csr")
    sites = histories.at_times(np.repeat(positions, list(map(len, times))), np.concatenate(times))

    def slopes_and_means(fields: SimulatedFields) -> Array:
        levels = fields.scale.to_fitted_scale(fields.values)
        return np.array([to_slopes @ levels, to_means @ levels])

    slopes, means = np.concatenate(source.map_simulations(slopes_and_means, sites, n, rng), axis=2)
    names = "slope", "slope_lower", "slope_upper"
    table = pd.DataFrame(np.quantile(slopes, _MEDIAN_AND_INTERVAL, axis=1).T, positions, names)
    table["slope_mc_se"] = np.sqrt(np.pi / 2 / n) * slopes.std(axis=1)  # that of a median
    table["prob_rising"] = (slopes > 0).mean(axis=1)
    transform = fit.problem.transform
    if transform.name:
        # With z = g(y), d log y = dz / (y g'(y)). A power is not trusted below the least limit.
        limits = transform.backward(fit.problem.upper)
        least = limits[limits > 0].min()
        level = np.maximum(transform.backward(np.median(means, axis=1)), least)
        per_log = level * np.exp(transform.log_slope(level))
        for name in names:
            with np.errstate(over="ignore"):
                table[name.replace("slope", "percent")] = 100 * np.expm1(table[name] / per_log)
    return table


def _warn_if_trend_is_shared(spec: Specification, time: str) -> None:
    """Warn if no term of the trend or the covariance lets the sites differ in their change."""

    def is_interaction(inputs: tuple[Input, ...]) -> bool:
        has_time = any(name.column == time for name in inputs)
        return has_time and any(name == COORDINATES or name.kind == "label" for name in inputs)

    in_trend = any(":" in name and time in name for name in spec.design.names)
    if not in_trend and not any(is_interaction(term.inputs) for term in spec.covariance.terms):
        warnings.warn(
            "This model gives every site the same course in time, so the slopes are not the sites' "
            f"own. To let them differ, add 'site * along({time})' to the covariance.",
            DataWarning,
            stacklevel=4,
        )
