"""The report's pictures, each as the data URL of a PNG."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from shapely.geometry.polygon import orient

from censspatial import plots
from censspatial._api.results import CensoredSpatialResults
from censspatial._drawing.style import literal
from censspatial._drawing.trace import trace_axes
from censspatial._geography.surveyed import KM_PER_DEGREE
from censspatial._messages import amount, as_shown
from censspatial._prediction.grid import GridPrediction
from censspatial._report.content import ReportContent
from censspatial.plots._maps import MOST_ELONGATED, aspect_of, data_label, data_norm
from truncell._support import Array

_MOST_WIDTH, _MOST_HEIGHT = 7.0, 7.6  # A map's frame of these inches fits a printed page.
_STRETCHED_ASPECT = 0.35  # A long, thin survey is stretched to this ratio of its sides.
_HALO: list[Any] = [withStroke(linewidth=2.6, foreground="white")]
_ZONE_COLOURS = {"above": "#c0392b", "undecided": "#f5e3b3", "below": "#7fb3d5"}
_MOST_LABELLED = 40  # The names of more regions than this would hide the map.


def png_data_url(data: bytes) -> str:
    """Return the bytes of a PNG as a data URL."""
    return "data:image/png;base64," + base64.b64encode(data).decode()


def _figure_url(figure: Figure) -> str:
    """Return a figure as the data URL of a PNG."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return png_data_url(buffer.getvalue())


def small_plot(plot: Callable[..., Any], *arguments: Any) -> str:
    """Return a half-page picture of ``plot(*arguments, ax=...)``."""
    figure = Figure((4.6, 3.6))
    plot(*arguments, ax=figure.add_axes((0.15, 0.14, 0.82, 0.82)))
    return _figure_url(figure)


def trace(results: CensoredSpatialResults) -> str:
    """Return a picture of the estimates at each iteration."""
    plots.trace(results, axes=trace_axes(figure := Figure(), results.n_params))
    figure.subplots_adjust(0.06, 0.17, 0.98, 0.85, wspace=0.3, hspace=0.6)
    return _figure_url(figure)


def _polygon_path(area: Any) -> Path:
    """Return a shapely polygon or multipolygon as a matplotlib path, holes included."""
    polygons = [orient(part) for part in shapely.get_parts(area) if part.area]
    rings = map(shapely.get_coordinates, shapely.get_rings(polygons))
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))


def _label(ax: Axes, text: object, point: Any) -> None:
    """Write a text in bold with a white halo, centred on a point."""
    style: dict[str, Any] = {"weight": "bold", "path_effects": _HALO, "zorder": 8}
    ax.annotate(literal(text), point, ha="center", va="center", **style)


class MapPictures:
    """The maps of one grid, each with a scale bar and the area's outline. They share one frame,
    whose height over its width is ``box_aspect``."""

    def __init__(self, content: ReportContent, grid: GridPrediction):
        self._content, self._grid, self._results = content, grid, content.results
        self._data_aspect = aspect_of(content.model)
        left, right, bottom, top = grid.extent
        self.box_aspect = (top - bottom) * self._data_aspect / (right - left)
        self._is_stretched = not 1 / MOST_ELONGATED <= self.box_aspect <= MOST_ELONGATED
        if self._is_stretched:
            self.box_aspect = _STRETCHED_ASPECT if self.box_aspect < 1 else 1 / _STRETCHED_ASPECT

    def _picture(self, draw: Callable[[Axes], Any]) -> str:
        """Return a picture of what ``draw`` puts on the frame, with outline, scale and labels."""
        width = min(_MOST_WIDTH, _MOST_HEIGHT / self.box_aspect)
        height = width * self.box_aspect
        left, right, below, above = 1.0, 1.35, 0.55, 0.35  # These inches hold labels and legends.
        size = width + (left + right), height + below + above
        figure = Figure(size)
        ax = figure.add_axes(tuple(np.divide((left, below, width, height), (*size, *size))))
        draw(ax)
        self._outline(ax)
        self._scale_bar(ax)
        names = [literal(name) for name in self._content.model.coord_names[:2]]
        names[int(self.box_aspect < 1)] += " (stretched)" if self._is_stretched else ""
        ax.set(xlabel=names[0], ylabel=names[1])
        return _figure_url(figure)

    def _outline(self, ax: Axes) -> None:
        """Draw the area's outline, and limit the axes to the grid."""
        outline = _polygon_path(self._content.area)
        ax.add_patch(PathPatch(outline, fill=False, edgecolor="0.2", linewidth=0.7))
        ax.set(xlim=self._grid.extent[:2], ylim=self._grid.extent[2:], aspect="auto")

    def _scale_bar(self, ax: Axes) -> None:
        """Draw a bar of a round length in the lower left corner."""
        left, right = self._grid.extent[:2]
        unit_length = KM_PER_DEGREE / self._data_aspect if self._content.about.lonlat else 1
        width = (right - left) * unit_length
        length = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, width)[1]
        ends = 0.04, 0.04 + length / width
        style: dict[str, Any] = {"transform": ax.transAxes, "color": "black", "zorder": 9}
        style["path_effects"] = _HALO
        ax.plot(ends, [0.035, 0.035], linewidth=1.6, marker="|", **style)
        text = f"{amount(length)} {self._content.length_unit or 'units'}"
        ax.text(sum(ends) / 2, 0.05, text, ha="center", va="bottom", fontsize="small", **style)

    def _contour(self, ax: Axes, grid: GridPrediction, image: Array | None = None) -> None:
        """Draw the line where the chance of exceedance is a half or, given an ``image`` of the
        median, where that is at the threshold."""
        level = self._content.threshold
        if image is None:
            image, level = grid.image(grid.prediction.exceedance(level)), 0.5
        if np.nanmin(image, initial=np.inf) < level < np.nanmax(image, initial=-np.inf):
            lines = ax.contour(grid.x, grid.y, image, [level], colors="black", linewidths=1.1)
            lines.set_path_effects(_HALO)

    def sites(self) -> str:
        """Return the map of the sampled sites."""
        return self._picture(lambda ax: plots.sites(self._results, ax=ax))

    def prediction(self) -> str:
        """Return the map of the prediction."""
        results, grid = self._results, self._grid
        return self._picture(lambda ax: self._contour(plots.prediction(results, grid, ax=ax), grid))

    def uncertainty(self) -> str:
        """Return the map of the prediction's standard deviation."""
        return self._picture(lambda ax: plots.uncertainty(self._results, self._grid, ax=ax))

    def exceedance(self) -> str:
        """Return the map of the chance of exceedance, with the user's regions."""

        def draw(ax: Axes) -> None:
            content, grid = self._content, self._grid
            self._contour(plots.exceedance(self._results, content.threshold, grid, ax=ax), grid)
            if content.regions is None:
                return
            regions = content.model.regions(content.settings.regions)
            for name, region in regions.items():
                ax.add_patch(PathPatch(_polygon_path(region), fill=False, edgecolor="#1f5f8b"))
                if len(regions) <= _MOST_LABELLED:
                    _label(ax, name, region.point_on_surface().coords[0])

        return self._picture(draw)

    def zones(self) -> str:
        """Return the map of the zones, with the sites and the places to sample next."""

        def draw(ax: Axes) -> None:
            content = self._content
            ax.set_facecolor("0.93")
            for name, colour in _ZONE_COLOURS.items():
                if not (area := content.zones.loc[name, "geometry"]).is_empty:  # type: ignore[union-attr]
                    ax.add_patch(PathPatch(_polygon_path(area), facecolor=colour, linewidth=0))
            x, y = content.table[["x", "y"]].drop_duplicates().to_numpy().T
            ax.scatter(x, y, s=float(np.clip(1500 / len(x), 0.5, 9)), c="0.2", linewidths=0)
            if content.next_samples is not None:
                for order, (x, y) in content.next_samples.iloc[:, :2].iterrows():
                    ax.scatter(x, y, s=190, c="white", edgecolors="black")
                    _label(ax, order, (x, y))
            handles = [Patch(color=colour, label=name) for name, colour in _ZONE_COLOURS.items()]
            style = {"ncols": 3, "frameon": False, "fontsize": "small", "borderpad": 0}
            ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), **style)
            ax.ticklabel_format(useOffset=False, style="plain", scilimits=(-5, 8))
            ax.locator_params(nbins=5)

        return self._picture(draw)

    def median(self, grid: GridPrediction) -> Array:
        """Return the image of a grid's median prediction, in data units."""
        return grid.image(self._results.to_data_units(grid.prediction.predicted_mean))

    def through_time(self, grids: dict[Any, GridPrediction]) -> str:
        """Return one picture of the median at several times, on a shared scale of colours."""
        model, images = self._content.model, [self.median(grid) for grid in grids.values()]
        shown = np.concatenate([image[np.isfinite(image)] for image in images])
        norm = data_norm(model, shown)
        norm.autoscale_None(shown)
        columns = 2 if self.box_aspect < 0.7 else 3
        rows = -(-len(grids) // columns)
        height = min(rows * (7.8 / columns * self.box_aspect + 0.35), 10.5)
        figure = Figure((9.3, height))
        figure.subplots_adjust(0.01, 0.01, 0.86, 1 - 0.3 / height, wspace=0.04, hspace=0.18)
        for k, ((time, grid), image) in enumerate(zip(grids.items(), images, strict=True), 1):
            ax = figure.add_subplot(rows, columns, k, facecolor="0.93", xticks=[], yticks=[])
            mesh = ax.imshow(image, extent=grid.extent, origin="lower", norm=norm)
            self._contour(ax, grid, image)
            self._outline(ax)
            ax.set_box_aspect(self.box_aspect)
            ax.set_title(literal(as_shown(time)), fontsize="medium")
        self._scale_bar(figure.axes[0])
        bar = figure.add_axes((0.88, 0.15, 0.02, 0.7))
        figure.colorbar(mesh, cax=bar, label=f"predicted {data_label(model)}", format="%g")
        return _figure_url(figure)
