"""Plots of model checks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from censspatial._api.results import CensoredSpatialResults
from censspatial._checking.cross_validation import CrossValidation
from censspatial._drawing.style import BLUE, GREY, ORANGE, axes_or_new, literal
from censspatial._inference.profile import Profile


def variogram(results: CensoredSpatialResults, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the empirical and the fitted curve of ``results.variogram(**options)``."""
    ax, table = axes_or_new(ax), results.variogram(**options)
    sizes = 12 + 50 * table["pairs"] / table["pairs"].max()
    distance = table["distance"]
    ax.scatter(distance, table["semivariance"], sizes, color=BLUE, label="data (area: pairs)")
    ax.plot(distance, table["fitted"], color=ORANGE, label="fitted")
    about, unit = results.model.about, ""
    if about.lonlat:
        unit = " (km)"
    elif set(about.coord_scale) != {1}:
        unit = " (scaled)"
    ax.set(xlabel=f"distance{unit}", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def residuals(source: CensoredSpatialResults | CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Plot the randomised quantile residuals against normal quantiles."""
    ax = axes_or_new(ax)
    if isinstance(source, CrossValidation):
        table = source.table
    else:
        table = pd.DataFrame({"residual": source.residuals(), "kind": source.model.endog.kind})
    table = table.dropna(subset="residual").sort_values("residual")
    quantiles = ndtri((np.arange(len(table)) + 0.5) / len(table))
    is_exact = (table["kind"] == "exact").to_numpy()
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    groups = (is_exact, "o", BLUE, "measured"), (~is_exact, "v", ORANGE, "censored")
    for rows, marker, colour, label in groups:
        if rows.any():
            x, y = quantiles[rows], table["residual"][rows]
            ax.plot(x, y, marker, color=colour, markersize=3.5, label=label)
    ax.set(xlabel="standard normal quantile", ylabel="residual")
    ax.legend(frameon=False)
    return ax


def profile(found: Profile, *, ax: Axes | None = None) -> Axes:
    """Plot a profile log-likelihood from ``results.profile``, with its interval."""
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
    """Plot the table of ``results.influence``, with the influential rows named."""
    ax, shares = axes_or_new(ax), table["influence"]
    colours = np.where(table["influential"], ORANGE, BLUE).tolist()
    ax.vlines(np.arange(len(table)), 0, shares, color=colours)
    flagged = np.flatnonzero(table["influential"])
    for k, row in enumerate(flagged):
        side = "right" if 2 * k < len(flagged) else "left"  # Neighbours' labels lean apart.
        label = literal(table.index[row])
        ax.annotate(label, (row, shares.iloc[row]), ha=side, va="bottom", fontsize="small")
    ax.set(xlabel="row, in order", ylabel="share of influence", ylim=(0, 1.1 * shares.max()))
    return ax
