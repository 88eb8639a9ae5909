"""Pictures of draws. Importing `truncell` does not import this module, nor matplotlib."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from truncell._diagnostics import autocorrelation as _autocorrelation
from truncell._diagnostics import by_chain as _by_chain

__all__ = ["autocorrelation", "scatter"]


def autocorrelation(draws: ArrayLike, *, max_lag: int = 30, ax: Axes | None = None) -> Axes:
    """Autocorrelation of each coordinate of ``draws``, of shape (n, p) or (chains, n, p)."""
    ax = ax or plt.subplots(layout="constrained")[1]
    values = _autocorrelation(draws)[: max_lag + 1]
    for index, column in enumerate(values.T):
        ax.plot(column, marker="o", markersize=3, linewidth=1, label=f"$X_{{{index + 1}}}$")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    if values.shape[1] <= 8:
        ax.legend(frameon=False)
    return ax


def scatter(
    draws: ArrayLike, *, coordinates: tuple[int, int] = (0, 1), ax: Axes | None = None
) -> Axes:
    """Two coordinates of ``draws`` against each other, with their marginal histograms."""
    chains = _by_chain(draws)
    if max(coordinates) >= chains.shape[2]:
        raise ValueError(
            f"The draws have {chains.shape[2]} coordinates; cannot plot {coordinates}."
        )
    x, y = (np.ravel(chains[:, :, index]) for index in coordinates)
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.plot(x, y, ".", markersize=1.5, alpha=0.3, rasterized=True)
    ax.set(xlabel=f"$X_{{{coordinates[0] + 1}}}$", ylabel=f"$X_{{{coordinates[1] + 1}}}$")
    top = ax.inset_axes((0, 1.02, 1, 0.18), sharex=ax)
    side = ax.inset_axes((1.02, 0, 0.18, 1), sharey=ax)
    top.hist(x, bins=40)
    side.hist(y, bins=40, orientation="horizontal")
    top.set_axis_off()
    side.set_axis_off()
    return ax
