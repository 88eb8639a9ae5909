"""What the plots share."""

from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#1f5f8b", "#d9700b", "0.45"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # The report makes its own figures, and needs no backend.

    return plt.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """The user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")
