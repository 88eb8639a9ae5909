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
from censspatial._prediction.sources import Simulated, Source
from truncell._support import Array

# Each site is simulated at up to its share of so many of its own times, and may always have twelve.
_ALL_TIMES, _FEWEST_TIMES = 1800, 12
_ENDS = 0.025, 0.975


class Records:
    """When each site was sampled. A site is predicted as its latest row, at other times."""

    def __init__(self, spec: Specification):
        self._spec = spec
        self.time = axes.require_time(spec)
        group, self.names = axes.site_groups(spec)
        when = axes.numbers_of(spec)[self.time][spec.used]
        order = np.lexsort((when, group))
        cuts = np.flatnonzero(np.diff(group[order])) + 1
        self.rows = np.split(spec.used[order], cuts)  # of each site, from the earliest
        self.times = np.split(when[order], cuts)
        self.earliest = float(when.min())
        self.latest = float(when.max())

    def table(self, sites: Array, times: Array) -> pd.DataFrame:
        """The ``sites``, by position, at these ``times``."""
        last = np.array([rows[-1] for rows in self.rows])
        table = axes.own_table(self._spec, last[sites])
        return table.assign(**{self.time: self.written(times)})

    def sites(self, sites: Array, times: Array) -> Sites:
        return self._spec.new_sites(self.table(sites, times), None, self._spec.coord_names or None)

    def written(self, times: Array) -> list[Any]:
        return axes.as_written(self._spec, self.time, times)

    def position(self, given: Any) -> float:
        """Of a time as the user writes it."""
        calendar = self._spec.columns.calendar
        if self.time in calendar:
            return float(calendar.years(pd.Series([given], name=self.time))[0])
        return float(given)


def site_trends(
    spec: Specification,
    fit: Fit,
    records: Records,
    source: Source,
    since: Any,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The least-squares slope of each site's smooth level, over the times at which it was sampled:
    ``sum((t - mean(t)) * level(t)) / sum((t - mean(t))**2)``, in each joint simulation."""
    _warn_if_shared(spec, records.time)
    start = -np.inf if since is None else records.position(since)
    kept = [times >= start for times in records.times]
    if not any(each.any() for each in kept):
        raise ValueError(f"There are no results since {since}.")
    spans = [np.unique(times[each]) for times, each in zip(records.times, kept, strict=True)]
    kind = spec.response.kind
    table = pd.DataFrame(
        spec.coords[[rows[-1] for rows in records.rows]], records.names, list(spec.coord_names)
    )
    table["n_samples"] = [int(each.sum()) for each in kept]
    table["n_measured"] = [
        int((kind[rows[each]] == "exact").sum())
        for rows, each in zip(records.rows, kept, strict=True)
    ]
    for name, end in (("first", 0), ("last", -1)):
        table[name] = records.written(
            np.array([each[end] if len(each) else np.nan for each in spans])
        )

    sloped = np.flatnonzero([len(each) > 1 for each in spans])
    if not len(sloped):
        raise ValueError(
            f"No site has results at two values of {records.time}, so none has a trend."
        )
    most = max(_ALL_TIMES // len(sloped), _FEWEST_TIMES)
    slopes = _slopes(
        fit, records, sloped, [_spread(spans[k], most) for k in sloped], source, n, rng
    )
    slopes = slopes.set_axis(sloped).reindex(range(len(table)))
    return table.assign(**{name: column.to_numpy() for name, column in slopes.items()})


def site_courses(
    records: Records, source: Source, names: Sequence[Any] | None, size: int
) -> pd.DataFrame:
    """The arguments are those of `CensoredSpatialResults.site_courses`."""
    chosen = records.names if names is None else pd.Index(names, name=records.names.name)
    if ((positions := records.names.get_indexer(chosen)) < 0).any():
        raise ValueError(unknown_name("site", chosen[positions < 0][0], records.names))
    times = np.linspace(records.earliest, records.latest, size)
    sites = records.sites(np.repeat(positions, size), np.tile(times, len(chosen)))
    wanted = [summaries.quantile(level, False, True) for level in (0.5, *_ENDS)]
    found = summaries.summarise(source, wanted, sites, np.zeros((len(sites), 0)), Workers())
    index = pd.MultiIndex.from_product(
        [chosen, pd.Index(records.written(times), name=records.time)]
    )
    return pd.DataFrame(found.T, index, ["median", "lower", "upper"])


def _spread(times: Array, most: int) -> Array:
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]


def _slopes(
    fit: Fit,
    records: Records,
    sites: Array,
    times: list[Array],
    source: Source,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    centred = [each - each.mean() for each in times]
    to_slopes = sparse.block_diag([[each / (each @ each)] for each in centred], "csr")
    to_levels = sparse.block_diag([[np.full(len(each), 1 / len(each))] for each in times], "csr")
    located = records.sites(np.repeat(sites, list(map(len, times))), np.concatenate(times))

    def reduced(fields: Simulated) -> Array:
        return np.array([to_slopes @ fields.values, to_levels @ fields.values])

    draws, levels = np.concatenate(source.map_simulations(reduced, located, n, rng), axis=2)
    names = "slope", "slope_lower", "slope_upper"
    table = pd.DataFrame(np.quantile(draws, [0.5, *_ENDS], axis=1).T, columns=names)
    table["slope_mc_se"] = np.sqrt(np.pi / 2 / n) * draws.std(axis=1)  # that of a median
    table["prob_rising"] = (draws > 0).mean(axis=1)
    transform = fit.problem.transform
    if transform.name:
        # d log y = dz / (y g'(y)). A power is not to be trusted below the least limit.
        least = transform.backward(fit.problem.upper.min())
        level = np.maximum(transform.backward(np.median(levels, axis=1)), least)
        per_log = level * np.exp(transform.log_slope(level))
        for name in names:
            with np.errstate(over="ignore"):
                table[name.replace("slope", "percent")] = 100 * np.expm1(table[name] / per_log)
    return table


def _warn_if_shared(spec: Specification, time: str) -> None:
    def is_own(inputs: tuple[Input, ...]) -> bool:
        has_time = any(name.column == time for name in inputs)
        return has_time and any(name == COORDINATES or name.kind == "label" for name in inputs)

    has_interaction = any(":" in name and time in name for name in spec.design.names)
    if not has_interaction and not any(is_own(term.inputs) for term in spec.covariance.terms):
        warnings.warn(
            "This model gives every site the same course in time, so the slopes are not the sites' "
            f"own. To let them differ, add 'site * along({time})' to the covariance.",
            DataWarning,
            stacklevel=4,
        )
