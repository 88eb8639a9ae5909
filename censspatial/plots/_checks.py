"""Plots of convergence and of model checks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from censspatial._api.results import CensoredSpatialResults
from censspatial._checking.cross_validation import CrossValidation
from censspatial._results.intervals import Profile
from censspatial.plots._style import BLUE, GREY, ORANGE, axes_or_new, literal


def trace(
    fits: CensoredSpatialResults | Mapping[str, CensoredSpatialResults], *, axes: Any = None
) -> Any:
    """Each estimated parameter by iteration, from the start, for one fit or several by name.

    ``axes`` and the result are arrays with one Axes for each parameter. A single fit is drawn
    over a band of one standard error about its estimate.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    first = next(iter(named.values()))
    names = [name for name in first.params.index if name not in first.fixed]
    if not names:
        raise ValueError("Every parameter was fixed, so there is no trace.")
    if axes is None:
        import matplotlib.pyplot as plt

        axes = trace_axes(plt.figure(layout="constrained"), len(names))
    if len(axes := np.ravel(axes)) != len(names):
        raise ValueError(f"The trace needs {len(names)} axes, one for each of {names}.")
    for ax, name in zip(axes, names, strict=True):
        for label, fit in named.items():
            path = fit._fit.trace[:, fit.params.index.get_loc(name)]
            ax.plot(
                path,
                marker="o" if len(path) < 30 else "",
                markersize=3,
                linewidth=1,
                label=literal(label),
            )
        if len(named) == 1 and (se := first.bse[name]) > 0:
            ax.axhspan(
                first.params[name] - se, first.params[name] + se, color=BLUE, alpha=0.1, linewidth=0
            )
        ax.set(xlabel="iteration", title=literal(name))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if len(named) > 1:
        axes[0].legend(frameon=False, fontsize="small")
    return axes


def trace_axes(figure: Any, count: int) -> list[Axes]:
    """Size ``figure`` for ``count`` small panels, and add them."""
    columns = min(count, 4)
    rows = -(-count // columns)
    figure.set_size_inches(2.7 * columns, 2.5 * rows)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def variogram(results: CensoredSpatialResults, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The table of ``results.variogram(**options)``: the empirical curve and the fitted one."""
    ax, table = axes_or_new(ax), results.variogram(**options)
    sizes = 12 + 50 * table["pairs"] / table["pairs"].max()
    ax.scatter(
        table["distance"], table["semivariance"], sizes, color=BLUE, label="data (area: pairs)"
    )
    ax.plot(table["distance"], table["fitted"], color=ORANGE, label="fitted")
    unit = (
        " (km)"
        if results._spec.geometry.lonlat
        else " (scaled)" * (set(results._spec.geometry.scale) != {1})
    )
    ax.set(xlabel=f"distance{unit}", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def residuals(source: CensoredSpatialResults | CrossValidation, *, ax: Axes | None = None) -> Axes:
    """A normal quantile plot of the randomised quantile residuals."""
    ax = axes_or_new(ax)
    if isinstance(source, CrossValidation):
        table = source.table
    else:
        table = pd.DataFrame({"residual": source.residuals(), "kind": source.model.endog.kind})
    table = table.dropna(subset="residual").sort_values("residual")
    expected, exact = (
        ndtri((np.arange(len(table)) + 0.5) / len(table)),
        (table["kind"] == "exact").to_numpy(),
    )
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    for chosen, marker, colour, label in (
        (exact, "o", BLUE, "measured"),
        (~exact, "v", ORANGE, "censored"),
    ):
        if chosen.any():
            ax.plot(
                expected[chosen],
                table["residual"][chosen],
                marker,
                color=colour,
                markersize=3.5,
                label=label,
            )
    ax.set(xlabel="standard normal quantile", ylabel="residual")
    ax.legend(frameon=False)
    return ax


def profile(found: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile log-likelihood from ``results.profile``, with its interval."""
    ax, table = axes_or_new(ax), found.table
    ax.plot(table["value"], table["llf"], "o-", color=BLUE, markersize=3.5)
    ax.axhline(found.cutoff, color=GREY, linestyle="--", linewidth=0.8)
    for end in found.interval:
        if table["value"].min() <= end <= table["value"].max():
            ax.axvline(end, color=ORANGE, linewidth=0.8)
    if table["value"].max() > 10 * table["value"].min() > 0:
        ax.set_xscale("log")
    ax.set(xlabel=literal(found.name), ylabel="profile log-likelihood")
    return ax


def influence(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of ``results.influence``, with the influential rows named."""
    ax, position = axes_or_new(ax), np.arange(len(table))
    ax.vlines(
        position, 0, table["influence"], color=np.where(table["influential"], ORANGE, BLUE).tolist()
    )
    flagged = np.flatnonzero(table["influential"])
    for k, row in enumerate(flagged):
        side = "right" if 2 * k < len(flagged) else "left"  # Neighbours' labels lean apart.
        ax.annotate(
            literal(table.index[row]),
            (row, table["influence"].iloc[row]),
            ha=side,
            va="bottom",
            fontsize="small",
        )
    ax.set(
        xlabel="row, in order",
        ylabel="share of influence",
        ylim=(0, 1.1 * table["influence"].max()),
    )
    return ax
