"""The self-contained HTML report."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from censspatial import plots
from censspatial._api.results import CensoredSpatialResults
from censspatial._drawing.trace import trace_axes
from censspatial._messages import figure
from censspatial._samples.samples import Samples
from censspatial._version import __version__

_FOLDS = 10
_REVISITED = 0.8  # locations to a result, at most; field duplicates alone leave more
_FEWEST_SITES = 3
_OUTLIER = 3.5  # A normal residual is this large once in 2,000 rows.


def _encoded(drawing: Figure) -> str:
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _picture(
    plot: Callable[..., Any], *arguments: Any, size: tuple[float, float] = (7.0, 5.0)
) -> str:
    drawing = Figure(size)
    plot(*arguments, ax=drawing.add_subplot())
    return _encoded(drawing)


def _default_threshold(samples: Samples) -> float:
    """The median result, to two digits: something to look at when no standard was given."""
    response = samples.response
    measured = response.upper[response.kind == "exact"]
    median = np.median(measured if len(measured) else response.upper[np.isfinite(response.upper)])
    spread = np.ptp(measured) if len(measured) else 0
    return float(f"{median:.{2 if spread > abs(median) / 2 else 5}g}")


def _maps(
    results: CensoredSpatialResults, threshold: float, hold: Mapping[str, Any]
) -> dict[str, Any] | None:
    if results.model.coords.shape[1] < 2:
        return None
    grid = results.predict_grid(
        120 if results.nobs < 500 else 250, hold=hold, parameter_uncertainty="all"
    )
    chance = grid.image(grid.prediction.exceedance(threshold), masked=bool(grid.near.any()))
    chance = chance[np.isfinite(chance)]
    return {
        "sites": _picture(plots.sites, results),
        "prediction": _picture(plots.prediction, results, grid),
        "uncertainty": _picture(plots.uncertainty, results, grid),
        "exceedance": _picture(plots.exceedance, results, threshold, grid),
        "held": grid.held,
        "likely": np.mean(chance > 0.5),
        "unlikely": np.mean(chance < 0.05),
    }


def _checks(results: CensoredSpatialResults) -> dict[str, Any]:
    model = results.model
    has_place = bool(model.coord_names)
    # A map is of places not yet sampled, so where sites are revisited they are held out whole.
    sites = len(np.unique(model.coords[model.endog.kind != "missing"], axis=0)) if has_place else 0
    by_site = _FEWEST_SITES <= sites <= _REVISITED * results.nobs
    folds = min(_FOLDS, sites if by_site else results.nobs)
    held_out = results.cross_validate(folds, by="site" if by_site else None)
    independent = sites if by_site else results.nobs
    residual = held_out.table["residual"].dropna()
    outliers = residual[residual.abs() > _OUTLIER].sort_values(key=abs, ascending=False)
    coverage = held_out.coverage()
    return {
        "folds": folds,
        "by_site": by_site,
        "held_out": held_out,
        "coverage": coverage,
        "calibrated": abs(coverage - 0.95) <= max(0.02, 2.5 * np.sqrt(0.95 * 0.05 / independent)),
        "outliers": outliers.index.tolist(),
        "variogram": _picture(plots.variogram, results, size=(4.6, 3.6)) if sites > 1 else None,
        "residuals": _picture(plots.residuals, held_out, size=(4.6, 3.6)),
    }


def _substitution(results: CensoredSpatialResults) -> CensoredSpatialResults | str:
    """The baseline, or why there is none."""
    response = results.model.endog
    limits = response.upper[response.kind == "left"]
    if not len(limits):
        return "There are no non-detects to substitute."
    if (limits <= 0).any():
        return "Some limits are not positive, so half of them has no meaning."
    # On one scale, the two fits' estimates can be read side by side.
    held = list(dict.fromkeys([*results.fixed, *results.model.about.transform_params]))
    try:
        return results.model.fit_substituted(fixed=results.params[held], rng=results.seed)
    except ValueError as error:
        return f"The substituted data could not be fitted. {error}"


def render(
    results: CensoredSpatialResults,
    samples: Samples,
    *,
    source: str,
    command: str,
    threshold: float | None,
    hold: Mapping[str, Any],
) -> str:
    level = _default_threshold(samples) if threshold is None else threshold
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"figure": figure, "percent": "{:.0%}".format, "count": "{:,}".format}
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The page's own text has them.
        trace = None
        if results.n_params:
            plots.trace(results, axes=trace_axes(drawing := Figure(), results.n_params))
            drawing.subplots_adjust(0.05, 0.15, 0.98, 0.85, wspace=0.3, hspace=0.55)
            trace = _encoded(drawing)
        return template.render(
            results=results,
            about=results.model.about,
            samples=samples,
            counts=samples.response.counts,
            interval=results.conf_int(),
            baseline_mean=float(results.to_data_units(results.params.get("Intercept", np.nan))),
            threshold=level,
            threshold_given=threshold is not None,
            maps=_maps(results, level, hold),
            checks=_checks(results),
            substituted=_substitution(results),
            trace=trace,
            source=source,
            command=command,
            versions={
                "censspatial": __version__,
                "Python": platform.python_version(),
                **{name: version(name) for name in ("numpy", "scipy", "numba", "pandas")},
            },
        )
