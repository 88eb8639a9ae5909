"""A small chart for each site, as the numbers of an SVG. Hundreds of them take no time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from censspatial._messages import amount, as_shown
from censspatial._report.answers import Answers
from truncell._support import Array

_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 252, 6, 112  # of the frame, in the picture's units
_MARGIN = 0.12  # of the results' range
_MOST_TICKS = 4


class Chart(NamedTuple):
    site: Any
    ticks: list[tuple[float, str]]
    ends: tuple[str, str]
    marks: list[tuple[float, float, str]]  # each "measured", "below" or "above"
    line: str
    band: str
    threshold: float | None


def charts(answers: Answers) -> list[Chart]:
    by_site = answers.table.groupby("site")
    return [_chart(answers, site, by_site.get_group(site)) for site in answers.plotted]


def _chart(answers: Answers, site: Any, rows: pd.DataFrame) -> Chart:
    first, last = answers.table["time"].min(), answers.table["time"].max()
    is_log = bool(answers.about.transform)
    level = answers.brief.threshold

    def scaled(values: Any) -> Array:
        values = np.asarray(values, dtype=float)
        return np.log10(values.clip(1e-300, 1e300)) if is_log else values

    sizes = rows["size"].where(rows["size"] > 0, rows["upper"]) if is_log else rows["size"]
    shown = scaled([*sizes, *([] if level is None else [level])])
    spread = max(np.ptp(shown), 1.0 if is_log else 1e-3 * np.abs(shown).max(), 1e-300)
    middle = (shown.max() + shown.min()) / 2
    low, high = middle - (0.5 + _MARGIN) * spread, middle + (0.5 + _MARGIN) * spread

    def up(heights: Any) -> Array:
        return np.interp(heights, (low, high), (_BOTTOM, _TOP)).round(1)

    def across(times: Any) -> Array:
        shares = np.asarray((times - first) / (last - first), dtype=float).clip(0, 1)
        return (_LEFT + 4 + shares * (_RIGHT - _LEFT - 8)).round(1)

    line = band = ""
    if answers.courses is not None:
        course = answers.courses.loc[site]
        x = across(course.index)
        median, lower, upper = (
            [f"{a},{b}" for a, b in zip(x, up(scaled(column)), strict=True)]
            for _, column in course.items()
        )
        line, band = " ".join(median), " ".join(lower + upper[::-1])

    heights = MaxNLocator(_MOST_TICKS, integer=is_log).tick_values(low, high)
    heights = [each for each in heights if low <= each <= high and not (is_log and each % 1)]
    kinds = np.select(
        [np.isinf(rows["lower"]), np.isinf(rows["upper"])], ["below", "above"], "measured"
    )
    return Chart(
        site=site,
        ticks=[(float(up(each)), amount(10**each if is_log else each, 4)) for each in heights],
        ends=(as_shown(first), as_shown(last)),
        marks=list(zip(across(rows["time"]), up(scaled(sizes)), kinds, strict=True)),
        line=line,
        band=band,
        threshold=None if level is None else float(up(scaled(level))),
    )
