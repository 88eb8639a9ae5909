"""The self-contained HTML report."""

import platform
from collections import defaultdict
from datetime import date
from importlib.metadata import version
from typing import Any

from censspatial import plots
from censspatial._report import pictures
from censspatial._report.charts import site_charts
from censspatial._report.content import ReportContent
from censspatial._report.interactive import interactive_map
from censspatial._report.pages import render_template
from censspatial._version import __version__


def _pictures(content: ReportContent) -> dict[str, Any]:
    """Return the report's pictures by name. One that fails or does not apply is None."""
    results, checks, grid = content.results, content.checks, content.grid
    jobs: dict[str, Any] = {"charts": lambda: site_charts(content)}
    if grid is not None:
        maps = pictures.MapPictures(content, grid)
        for name in ("sites", "exceedance", "prediction", "uncertainty"):
            jobs[name] = getattr(maps, name)
        jobs["interactive"] = lambda: interactive_map(content, maps, grid)
        if content.zones is not None:
            jobs["zones"] = maps.zones
        if grids := content.grids_by_time:
            first = grids[content.times[0]]
            jobs["through_time"] = lambda: pictures.MapPictures(content, first).through_time(grids)
    if content.model.coord_names and content.table["site"].nunique() > 1:
        jobs["variogram"] = lambda: pictures.small_plot(plots.variogram, results)
    if checks:
        jobs["residuals"] = lambda: pictures.small_plot(plots.residuals, checks.held_out)
    if results.n_params:
        jobs["trace"] = lambda: pictures.trace(results)
    drawn = {name: content.attempt(f"a picture ({name})", job) for name, job in jobs.items()}
    return defaultdict(lambda: None, drawn)


def render(content: ReportContent) -> str:
    """Return the HTML of a report."""
    # The cautions head the page, so the parts that may raise them are computed first.
    parts = "checks", "overall", "without_extreme", "regions", "zones", "next_samples"
    for name in (*parts, "spare_sites", "trends"):
        getattr(content, name)
    versions = {"censspatial": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "numba", "pandas")}
    values = {"content": content, "pictures": _pictures(content), "versions": versions}
    clean = content.settings.without_folders
    return render_template("report.html", clean, today=date.today(), **values)
