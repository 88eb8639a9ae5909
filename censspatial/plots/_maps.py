"""Maps."""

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

_MARKS: dict[str, tuple[Any, str]] = {
    "left": ("v", "below a limit"),
    "right": ("^", "above a limit"),
    "interval": ("s", "in an interval"),
    "missing": ("x", "missing"),
}
_MOST_OVERLAID = 600  # More sites than this would hide the map.
MOST_ELONGATED = 5
_BELOW_LIMITS = 10  # Values far below every limit would only stretch the colours.


def aspect_of(model: CensoredSpatialModel) -> float:
    """The length on the ground of a unit of the second coordinate, in units of the first."""
    if not model.about.lonlat:
        return 1.0
    return 1 / max(math.cos(math.radians(model.coords[:, 1].mean())), 0.05)


def _frame(ax: Axes, model: CensoredSpatialModel, plan: Array) -> None:
    aspect = aspect_of(model)
    width, height = np.ptp(plan, axis=0) * (1, aspect)
    labels = [literal(name) for name in model.coord_names[:2]]
    if max(width, height) <= MOST_ELONGATED * min(width, height):
        ax.set_aspect(aspect)
    else:  # A strip drawn to scale would be a line.
        labels[int(height < width)] += " (stretched)"
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.ticklabel_format(useOffset=False, style="plain", scilimits=(-5, 8))
    ax.locator_params(nbins=5)


def colour_bar(ax: Axes, artist: Any, label: str) -> None:
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=label)
    if isinstance(artist.norm, LogNorm):
        low, high = artist.get_clim()
        few_decades = high < 300 * low
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def data_label(model: CensoredSpatialModel) -> str:
    name, units = model.about.name, model.about.units
    return literal(f"{name} ({units})" if units and units not in name else name)


def data_norm(model: CensoredSpatialModel, values: Array) -> Normalize:
    """Logarithmic under a transform, from a little below the smallest value or limit reported."""
    if not model.about.transform:
        return Normalize()
    floor = model.endog.upper.min() / _BELOW_LIMITS
    if values.min() >= floor:
        return LogNorm()
    return LogNorm(floor, max(values[np.isfinite(values)].max(), _BELOW_LIMITS * floor), clip=True)


def _legend(ax: Axes) -> None:
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        borderpad=0,
        handletextpad=0.1,
        columnspacing=1,
    )


def _mark_censored(
    ax: Axes, model: CensoredSpatialModel, plan: Array, size: float, **style: Any
) -> None:
    """Only where nothing was ever measured, so that repeat visits do not hide a measurement."""
    place = np.unique(plan, axis=0, return_inverse=True)[1].ravel()
    kind = model.endog.kind
    kind = np.where(np.isin(place, place[kind == "exact"]), "exact", kind)
    for name, (marker, label) in _MARKS.items():
        if (chosen := kind == name).any():
            colours: dict[str, Any] = (
                {"c": "0.25"} if marker == "x" else {"edgecolors": "0.25", **style}
            )
            ax.scatter(
                plan[chosen, 0],
                plan[chosen, 1],
                s=size,
                marker=marker,
                linewidths=min(size / 30, 0.7),
                label=label,
                **colours,
            )


def sites(fit: CensoredSpatialModel | CensoredSpatialResults, *, ax: Axes | None = None) -> Axes:
    """The sites: measured values in colour, censored and missing ones as open marks."""
    ax = axes_or_new(ax)
    model = fit if isinstance(fit, CensoredSpatialModel) else fit.model
    plan, size = model.map_coords, float(np.clip(7000 / len(model.coords), 3, 36))
    _mark_censored(ax, model, plan, size, facecolors="none")
    exact = np.flatnonzero(model.endog.kind == "exact")
    exact = exact[np.argsort(model.endog.lower[exact])]
    if len(exact):
        dots = ax.scatter(
            plan[exact, 0],
            plan[exact, 1],
            s=size,
            c=model.endog.lower[exact],
            norm=data_norm(model, model.endog.lower[exact]),
            linewidths=0,
            label="measured",
        )
        colour_bar(ax, dots, data_label(model))
    _frame(ax, model, plan)
    _legend(ax)
    return ax


def _map(
    ax: Axes | None,
    model: CensoredSpatialModel,
    grid: GridPrediction,
    values: Array,
    label: str,
    **style: Any,
) -> Axes:
    ax, plan = axes_or_new(ax), model.map_coords
    ax.set_facecolor("0.93")
    image = grid.image(values, masked=bool(grid.near.any()))
    mesh = ax.imshow(image, extent=grid.extent, origin="lower", aspect="auto", **style)
    if len(np.unique(plan, axis=0)) <= _MOST_OVERLAID:
        exact = model.endog.kind == "exact"
        ax.scatter(
            plan[exact, 0],
            plan[exact, 1],
            s=11,
            zorder=3,
            c="black",
            edgecolors="white",
            linewidths=0.4,
            label="measured",
        )
        _mark_censored(ax, model, plan, 18, facecolors="white")
        _legend(ax)
    colour_bar(ax, mesh, "\n".join([label, *map(_held_label, grid.held.items())]))
    _frame(ax, model, plan)
    return ax


def _held_label(held: tuple[str, Any]) -> str:
    return literal(f"{held[0]} = {as_shown(held[1])}")


def _grid(results: CensoredSpatialResults, grid: GridPrediction | None) -> GridPrediction:
    return results.predict_grid() if grid is None else grid


def prediction(
    results: CensoredSpatialResults, grid: GridPrediction | None = None, *, ax: Axes | None = None
) -> Axes:
    """The predicted value in data units: the back-transformed mean, so under a log the geometric
    mean.

    ``grid`` comes from ``results.predict_grid``. Cells far from the data are left grey.
    """
    model, grid = results.model, _grid(results, grid)
    values = results.to_data_units(grid.prediction.predicted_mean)
    return _map(
        ax, model, grid, values, f"predicted {data_label(model)}", norm=data_norm(model, values)
    )


def uncertainty(
    results: CensoredSpatialResults, grid: GridPrediction | None = None, *, ax: Axes | None = None
) -> Axes:
    """The standard deviation of a new measurement, on the modelled scale. Under t noise, where
    it may be infinite, that of the field."""
    model, grid = results.model, _grid(results, grid)
    label = f"standard deviation of {literal(model.about.modelled_name)}"
    if model.about.noise != "normal":
        return _map(
            ax, model, grid, grid.prediction.se_mean, f"{label}, less noise", cmap="Purples"
        )
    return _map(ax, model, grid, grid.prediction.se_obs, label, cmap="Purples")


def exceedance(
    results: CensoredSpatialResults,
    threshold: float,
    grid: GridPrediction | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The probability that a new measurement exceeds ``threshold``, in data units."""
    model, grid = results.model, _grid(results, grid)
    label = f"probability above {threshold:g} {literal(model.about.units or '')}".strip()
    return _map(
        ax, model, grid, grid.prediction.exceedance(threshold), label, cmap="YlOrRd", vmin=0, vmax=1
    )
