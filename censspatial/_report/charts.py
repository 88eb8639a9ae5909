"""A small chart for each site, as the numbers of an SVG. Hundreds of them take no time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from censspatial._messages import amount, as_shown
from censspatial._report.content import ReportContent
from truncell._support import Array

_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 252, 6, 112  # This is the frame that monitoring.html draws.
_MARGIN = 0.12  # This share of the results' range keeps the marks off the frame.


class SiteChart(NamedTuple):
    """The SVG coordinates of one site's chart. A tick is (y, label), a mark is (x, y, kind), and
    ``ends`` label the time axis. ``line`` and ``band`` are the fitted level and its interval."""

    site: Any
    ticks: list[tuple[float, str]]
    ends: tuple[str, str]
    marks: list[tuple[float, float, str]]  # A kind is "measured", "below" or "above".
    line: str
    band: str
    threshold: float | None


def site_charts(content: ReportContent) -> list[SiteChart]:
    """Return the chart of results through time for each site that is plotted."""
    by_site = content.table.groupby("site")
    return [_chart(content, site, by_site.get_group(site)) for site in content.plotted_sites]


def _chart(content: ReportContent, site: Any, rows: pd.DataFrame) -> SiteChart:
    """Return the chart of one site's ``rows``, on a log scale under a transform."""
    first, last = content.table["time"].min(), content.table["time"].max()
    is_log = bool(content.about.transform)
    threshold = content.settings.threshold

    def scaled(values: Any) -> Array:
        """Return values on the vertical axis's scale."""
        values = np.asarray(values, dtype=float)
        return np.log10(values.clip(1e-300, 1e300)) if is_log else values

    sizes = rows["size"].where(rows["size"] > 0, rows["upper"]) if is_log else rows["size"]
    shown = scaled([*sizes, *([] if threshold is None else [threshold])])
    spread = max(np.ptp(shown), 1.0 if is_log else 1e-3 * np.abs(shown).max(), 1e-300)
    middle = (shown.max() + shown.min()) / 2
    low, high = middle - (0.5 + _MARGIN) * spread, middle + (0.5 + _MARGIN) * spread

    def to_y(levels: Any) -> Array:
        """Return the SVG's y for each scaled level."""
        return np.interp(levels, (low, high), (_BOTTOM, _TOP)).round(1)

    def to_x(times: Any) -> Array:
        """Return the SVG's x for each time."""
        shares = np.asarray((times - first) / (last - first), dtype=float).clip(0, 1)
        return (_LEFT + 4 + shares * (_RIGHT - _LEFT - 8)).round(1)

    line = band = ""
    if content.site_courses is not None:
        course = content.site_courses.loc[site]
        x = to_x(course.index)
        median, lower, upper = (
            [f"{a},{b}" for a, b in zip(x, to_y(scaled(column)), strict=True)]
            for _, column in course.items()
        )
        line, band = " ".join(median), " ".join(lower + upper[::-1])

    ticks = MaxNLocator(4, integer=is_log).tick_values(low, high)
    ticks = [tick for tick in ticks if low <= tick <= high and not (is_log and tick % 1)]
    kinds = np.select(
        [np.isinf(rows["lower"]), np.isinf(rows["upper"])], ["below", "above"], "measured"
    )
    return SiteChart(
        site=site,
        ticks=[(float(to_y(tick)), amount(10**tick if is_log else tick, 4)) for tick in ticks],
        ends=(as_shown(first), as_shown(last)),
        marks=list(zip(to_x(rows["time"]), to_y(scaled(sizes)), kinds, strict=True)),
        line=line,
        band=band,
        threshold=None if threshold is None else float(to_y(scaled(threshold))),
    )
