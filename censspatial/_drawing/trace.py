"""The plot of a fit's iterations."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from censspatial._drawing.style import BLUE, literal


class Traced(Protocol):
    """The attributes of a fit that its trace plot reads."""

    @property
    def params(self) -> pd.Series: ...
    @property
    def start_params(self) -> pd.Series: ...
    @property
    def bse(self) -> pd.Series: ...
    @property
    def trace(self) -> pd.DataFrame: ...
    @property
    def fixed(self) -> list[str]: ...


def trace(fits: Traced | Mapping[str, Traced], *, axes: Any = None) -> Any:
    """Plot each estimated parameter by iteration, for one fit or several by name.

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
            path = np.append(fit.start_params[name], fit.trace[name])
            marker = "o" if len(path) < 30 else ""
            ax.plot(path, marker=marker, markersize=3, linewidth=1, label=literal(label))
        if len(named) == 1 and (se := first.bse[name]) > 0:
            estimate = first.params[name]
            ax.axhspan(estimate - se, estimate + se, color=BLUE, alpha=0.1, linewidth=0)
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
