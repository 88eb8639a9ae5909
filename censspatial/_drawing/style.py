"""The colours, axes and labels that the plots share."""

from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#1f5f8b", "#d9700b", "0.45"


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # The report makes its own figures, and needs no backend.

    return plt.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Return the user's text, escaped so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")
