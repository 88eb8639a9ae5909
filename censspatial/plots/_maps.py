"""Maps of the sites, and of predictions on a grid."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._drawing.style import axes_or_new, literal
from censspatial._messages import as_shown
from censspatial._prediction.grid import GridPrediction
from truncell._support import Array

_MARKERS: dict[str, tuple[Any, str]] = {
    "left": ("v", "below a limit"),
    "right": ("^", "above a limit"),
    "interval": ("s", "in an interval"),
    "missing": ("x", "missing"),
}
_MAX_OVERLAID_SITES = 600  # More sites than this would hide the map.
MOST_ELONGATED = 5  # A longer strip, drawn to scale, would be a line.
_FLOOR_RATIO = 10  # Values far below every limit would only stretch the colours.


def aspect_of(model: CensoredSpatialModel) -> float:
    """Return the length on the ground of a unit of the second coordinate, in units of the first."""
    if not model.about.lonlat:
        return 1.0
    return 1 / max(math.cos(math.radians(model.coords[:, 1].mean())), 0.05)


def _set_map_axes(ax: Axes, model: CensoredSpatialModel, plan: Array) -> None:
    """Label a map's axes, and draw them to scale unless the ``plan`` coordinates are a strip."""
    aspect = aspect_of(model)
    width, height = np.ptp(plan, axis=0) * (1, aspect)
    labels = [literal(name) for name in model.coord_names[:2]]
    if max(width, height) <= MOST_ELONGATED * min(width, height):
        ax.set_aspect(aspect)
    else:
        labels[int(height < width)] += " (stretched)"
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.ticklabel_format(useOffset=False, style="plain", scilimits=(-5, 8))
    ax.locator_params(nbins=5)


def _add_colour_bar(ax: Axes, artist: Any, label: str) -> None:
    """Add a colour bar for ``artist`` beside a map, with plain numbers on a log scale."""
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=label)
    if isinstance(artist.norm, LogNorm):
        low, high = artist.get_clim()
        few_decades = high < 300 * low
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def data_label(model: CensoredSpatialModel) -> str:
    """Return the response's name with its units, as a label."""
    name, units = model.about.name, model.about.units
    return literal(f"{name} ({units})" if units and units not in name else name)


def data_norm(model: CensoredSpatialModel, values: Array) -> Normalize:
    """Return the colour scale for ``values``: logarithmic, with a floor, under a transform."""
    if not model.about.transform:
        return Normalize()
    floor = model.endog.upper.min() / _FLOOR_RATIO
    if values.min() >= floor:
        return LogNorm()
    return LogNorm(floor, max(values[np.isfinite(values)].max(), _FLOOR_RATIO * floor), clip=True)


def _add_legend(ax: Axes) -> None:
    """Add a compact legend above a map."""
    spacing: dict[str, Any] = {"borderpad": 0, "handletextpad": 0.1, "columnspacing": 1}
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1)}
    ax.legend(ncols=3, frameon=False, fontsize="small", **place, **spacing)


def _mark_censored(
    ax: Axes, model: CensoredSpatialModel, plan: Array, size: float, fill: str
) -> None:
    """Mark censored and missing rows at the ``plan`` coordinates where nothing was measured."""
    _, location = np.unique(plan, axis=0, return_inverse=True)
    location, kinds = location.ravel(), model.endog.kind
    is_never_measured = ~np.isin(location, location[kinds == "exact"])
    for kind, (marker, label) in _MARKERS.items():
        if (rows := is_never_measured & (kinds == kind)).any():
            outlined = {"edgecolors": "0.25", "facecolors": fill}
            colours: dict[str, Any] = {"c": "0.25"} if marker == "x" else outlined
            (x, y), width = plan[rows].T, min(size / 30, 0.7)
            ax.scatter(x, y, size, marker=marker, linewidths=width, label=label, **colours)


def sites(fit: CensoredSpatialModel | CensoredSpatialResults, *, ax: Axes | None = None) -> Axes:
    """Map the sites: measured values in colour, censored and missing ones as open marks."""
    ax = axes_or_new(ax)
    model = fit if isinstance(fit, CensoredSpatialModel) else fit.model
    plan, size = model.map_coords, float(np.clip(7000 / len(model.coords), 3, 36))
    _mark_censored(ax, model, plan, size, fill="none")
    exact = np.flatnonzero(model.endog.kind == "exact")
    exact = exact[np.argsort(model.endog.lower[exact])]
    if len(exact):
        (x, y), values = plan[exact].T, model.endog.lower[exact]
        norm = data_norm(model, values)
        dots = ax.scatter(x, y, size, c=values, norm=norm, linewidths=0, label="measured")
        _add_colour_bar(ax, dots, data_label(model))
    _set_map_axes(ax, model, plan)
    _add_legend(ax)
    return ax


def _draw_grid(
    ax: Axes | None,
    model: CensoredSpatialModel,
    grid: GridPrediction,
    values: Array,
    label: str,
    **style: Any,
) -> Axes:
    """Draw one value for each cell of the grid, with the sites on top if they are few enough."""
    ax, plan = axes_or_new(ax), model.map_coords
    ax.set_facecolor("0.93")
    image = grid.image(values, masked=bool(grid.near.any()))
    mesh = ax.imshow(image, extent=grid.extent, origin="lower", aspect="auto", **style)
    if len(np.unique(plan, axis=0)) <= _MAX_OVERLAID_SITES:
        x, y = plan[model.endog.kind == "exact"].T
        ax.scatter(x, y, 11, "black", edgecolors="white", lw=0.4, zorder=3, label="measured")
        _mark_censored(ax, model, plan, 18, fill="white")
        _add_legend(ax)
    held = [literal(f"{name} = {as_shown(value)}") for name, value in grid.held.items()]
    _add_colour_bar(ax, mesh, "\n".join([label, *held]))
    _set_map_axes(ax, model, plan)
    return ax


def prediction(
    results: CensoredSpatialResults, grid: GridPrediction | None = None, *, ax: Axes | None = None
) -> Axes:
    """Map the back-transformed predicted mean, which under a log is the geometric mean.

    ``grid`` comes from ``results.predict_grid``. Cells far from the data are left grey.
    """
    model, grid = results.model, grid or results.predict_grid()
    values = results.to_data_units(grid.prediction.predicted_mean)
    label = f"predicted {data_label(model)}"
    return _draw_grid(ax, model, grid, values, label, norm=data_norm(model, values))


def uncertainty(
    results: CensoredSpatialResults, grid: GridPrediction | None = None, *, ax: Axes | None = None
) -> Axes:
    """Map the standard deviation of a new measurement, on the modelled scale.

    Under t noise, where it may be infinite, that of the field is mapped.
    """
    model, grid = results.model, grid or results.predict_grid()
    label = f"standard deviation of {literal(model.about.modelled_name)}"
    if model.about.noise == "normal":
        values = grid.prediction.se_obs
    else:
        values, label = grid.prediction.se_mean, f"{label}, less noise"
    return _draw_grid(ax, model, grid, values, label, cmap="Purples")


def exceedance(
    results: CensoredSpatialResults,
    threshold: float,
    grid: GridPrediction | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Map the probability that a new measurement exceeds ``threshold``, in data units."""
    model, grid = results.model, grid or results.predict_grid()
    label = f"probability above {threshold:g} {literal(model.about.units or '')}".strip()
    probabilities = grid.prediction.exceedance(threshold)
    return _draw_grid(ax, model, grid, probabilities, label, cmap="YlOrRd", vmin=0, vmax=1)
