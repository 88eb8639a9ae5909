"""The self-contained HTML report."""

import platform
from datetime import date
from importlib.metadata import version
from typing import Any

from censspatial import plots
from censspatial._report import pictures
from censspatial._report.answers import Answers
from censspatial._report.charts import charts
from censspatial._report.interactive import interactive_map
from censspatial._report.pages import page
from censspatial._version import __version__

_PICTURES = ("sites", "exceedance", "prediction", "uncertainty", "zones", "through_time")
_PICTURES += ("interactive", "variogram", "residuals", "trace", "charts")  # type: ignore[assignment]
_PARTS = ("checks", "overall", "regions", "zones", "next_samples", "spare_sites", "trends")


def _pictures(answers: Answers) -> dict[str, Any]:
    results, checks, grid = answers.results, answers.checks, answers.grid
    jobs: dict[str, Any] = {"charts": lambda: charts(answers)}
    if grid is not None:
        maps = pictures.Maps(answers, grid)
        jobs |= {name: getattr(maps, name) for name in _PICTURES[:4]}
        jobs["interactive"] = lambda: interactive_map(answers, maps, grid)
        if answers.zones is not None:
            jobs["zones"] = maps.zones
        if grids := answers.grids:
            jobs["through_time"] = lambda: pictures.Maps(
                answers, grids[answers.times[0]]
            ).through_time(grids)
    if answers.model.coord_names and answers.table["site"].nunique() > 1:
        jobs["variogram"] = lambda: pictures.small(plots.variogram, results)
    if checks:
        jobs["residuals"] = lambda: pictures.small(plots.residuals, checks.held_out)
    if results.n_params:
        jobs["trace"] = lambda: pictures.trace(results)
    found = {name: answers.attempt(f"a picture ({name})", job) for name, job in jobs.items()}
    return dict.fromkeys(_PICTURES) | found


def render(answers: Answers) -> str:
    for name in _PARTS:  # Their cautions head the page, so they come first.
        getattr(answers, name)
    return page(
        "report.html",
        answers.brief.without_folders,
        answers=answers,
        pictures=_pictures(answers),
        today=date.today(),
        versions={
            "censspatial": __version__,
            "Python": platform.python_version(),
            **{name: version(name) for name in ("numpy", "scipy", "numba", "pandas")},
        },
    )
