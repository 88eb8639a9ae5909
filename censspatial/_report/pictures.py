"""The report's pictures, as PNG addresses."""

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

from censspatial import plots
from censspatial._api.results import CensoredSpatialResults
from censspatial._drawing.style import literal
from censspatial._drawing.trace import trace_axes
from censspatial._geography.surveyed import KM_PER_DEGREE
from censspatial._messages import amount, as_shown
from censspatial._prediction.grid import GridPrediction
from censspatial._report.answers import Answers
from censspatial.plots._maps import MOST_ELONGATED, aspect_of, data_label, data_norm
from truncell._support import Array

_PAGE = 7.0, 7.6  # inches that a map's frame may fill
_STRIP = 0.35  # the height of a stretched map, as a share of its width
_BESIDE, _BELOW, _ABOVE = (1.0, 1.35), 0.55, 0.35  # inches, for labels, colour bar and legend
_HALO: list[Any] = [withStroke(linewidth=2.6, foreground="white")]
_ZONES = {"above": "#c0392b", "undecided": "#f5e3b3", "below": "#7fb3d5"}
_MOST_LABELLED = 40  # regions


def png_address(data: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(data).decode()


def _encoded(drawing: Figure) -> str:
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return png_address(buffer.getvalue())


def small(plot: Callable[..., Any], *arguments: Any) -> str:
    drawing = Figure((4.6, 3.6))
    plot(*arguments, ax=drawing.add_axes((0.15, 0.14, 0.82, 0.82)))
    return _encoded(drawing)


def trace(results: CensoredSpatialResults) -> str:
    plots.trace(results, axes=trace_axes(drawing := Figure(), results.n_params))
    drawing.subplots_adjust(0.06, 0.17, 0.98, 0.85, wspace=0.3, hspace=0.6)
    return _encoded(drawing)


def _path(area: Any) -> Path:
    polygons = [
        shapely.geometry.polygon.orient(each) for each in shapely.get_parts(area) if each.area
    ]
    rings = [
        Path(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(polygons)
    ]
    return Path.make_compound_path(*rings)


class Maps:
    """All on one frame, each with a scale bar and the area's outline."""

    def __init__(self, answers: Answers, grid: GridPrediction):
        self._answers = answers
        self._grid = grid
        self._results = answers.results
        self._aspect = aspect_of(answers.model)
        left, right, bottom, top = grid.extent
        self.shape = (top - bottom) * self._aspect / (right - left)  # height over width
        self.is_stretched = not 1 / MOST_ELONGATED <= self.shape <= MOST_ELONGATED
        if self.is_stretched:
            self.shape = _STRIP if self.shape < 1 else 1 / _STRIP

    def _picture(self, draw: Callable[[Axes], Any]) -> str:
        width = min(_PAGE[0], _PAGE[1] / self.shape)
        size = np.array([width + sum(_BESIDE), width * self.shape + _BELOW + _ABOVE])
        drawing = Figure(tuple(size))
        ax = drawing.add_axes(
            (
                _BESIDE[0] / size[0],
                _BELOW / size[1],
                *(np.array([width, width * self.shape]) / size),
            )
        )
        draw(ax)
        self._finish(ax)
        self._scale_bar(ax)
        names = [literal(name) for name in self._answers.model.coord_names[:2]]
        names[int(self.shape < 1)] += " (stretched)" if self.is_stretched else ""
        ax.set(xlabel=names[0], ylabel=names[1])
        return _encoded(drawing)

    def _finish(self, ax: Axes) -> None:
        ax.add_patch(
            PathPatch(_path(self._answers.area), fill=False, edgecolor="0.2", linewidth=0.7)
        )
        ax.set(xlim=self._grid.extent[:2], ylim=self._grid.extent[2:], aspect="auto")

    def _scale_bar(self, ax: Axes) -> None:
        left, right = self._grid.extent[:2]
        width = (right - left) * (KM_PER_DEGREE / self._aspect if self._answers.about.lonlat else 1)
        length = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, width)[1]
        ends = 0.04, 0.04 + length / width
        style: dict[str, Any] = {
            "transform": ax.transAxes,
            "color": "black",
            "path_effects": _HALO,
            "zorder": 9,
        }
        ax.plot(ends, [0.035, 0.035], linewidth=1.6, marker="|", **style)
        text = f"{amount(length)} {self._answers.length_unit or 'units'}"
        ax.text(sum(ends) / 2, 0.05, text, ha="center", va="bottom", fontsize="small", **style)

    def _contour(self, ax: Axes, grid: GridPrediction, image: Array | None = None) -> None:
        """Where the chance is a half; or where an ``image`` of the median is at the threshold."""
        level = self._answers.threshold
        if image is None:
            image, level = grid.image(grid.prediction.exceedance(level)), 0.5
        if np.nanmin(image, initial=np.inf) < level < np.nanmax(image, initial=-np.inf):
            lines = ax.contour(grid.x, grid.y, image, [level], colors="black", linewidths=1.1)
            lines.set_path_effects(_HALO)

    def sites(self) -> str:
        return self._picture(lambda ax: plots.sites(self._results, ax=ax))

    def prediction(self) -> str:
        grid = self._grid
        return self._picture(
            lambda ax: self._contour(plots.prediction(self._results, grid, ax=ax), grid)
        )

    def uncertainty(self) -> str:
        return self._picture(lambda ax: plots.uncertainty(self._results, self._grid, ax=ax))

    def exceedance(self) -> str:
        def draw(ax: Axes) -> None:
            answers = self._answers
            self._contour(
                plots.exceedance(self._results, answers.threshold, self._grid, ax=ax), self._grid
            )
            if answers.regions is None:
                return
            regions = answers.model.regions(answers.brief.regions)
            for name, region in regions.items():
                ax.add_patch(PathPatch(_path(region), fill=False, edgecolor="#1f5f8b"))
                if len(regions) <= _MOST_LABELLED:
                    self._label(ax, name, region.point_on_surface().coords[0])

        return self._picture(draw)

    @staticmethod
    def _label(ax: Axes, text: object, point: Any) -> None:
        ax.annotate(
            literal(text),
            point,
            ha="center",
            va="center",
            weight="bold",
            path_effects=_HALO,
            zorder=8,
        )

    def zones(self) -> str:
        def draw(ax: Axes) -> None:
            answers = self._answers
            ax.set_facecolor("0.93")
            for name, colour in _ZONES.items():
                if not (area := answers.zones.loc[name, "geometry"]).is_empty:  # type: ignore[union-attr]
                    ax.add_patch(PathPatch(_path(area), facecolor=colour, linewidth=0))
            x, y = answers.table[["x", "y"]].drop_duplicates().to_numpy().T
            ax.scatter(x, y, s=float(np.clip(1500 / len(x), 0.5, 9)), c="0.2", linewidths=0)
            if answers.next_samples is not None:
                for order, (x, y) in answers.next_samples.iloc[:, :2].iterrows():
                    ax.scatter(x, y, s=190, c="white", edgecolors="black")
                    self._label(ax, order, (x, y))
            handles = [Patch(color=colour, label=name) for name, colour in _ZONES.items()]
            ax.legend(
                handles=handles,
                loc="lower left",
                bbox_to_anchor=(0, 1),
                ncols=3,
                frameon=False,
                fontsize="small",
                borderpad=0,
            )
            ax.ticklabel_format(useOffset=False, style="plain", scilimits=(-5, 8))
            ax.locator_params(nbins=5)

        return self._picture(draw)

    def median(self, grid: GridPrediction) -> Array:
        return grid.image(self._results.to_data_units(grid.prediction.predicted_mean))

    def through_time(self, grids: dict[Any, GridPrediction]) -> str:
        """On one scale of colours."""
        model, images = self._answers.model, [self.median(grid) for grid in grids.values()]
        shown = np.concatenate([image[np.isfinite(image)] for image in images])
        norm = data_norm(model, shown)
        norm.autoscale_None(shown)
        columns = 2 if self.shape < 0.7 else 3
        rows = -(-len(grids) // columns)
        height = min(rows * (7.8 / columns * self.shape + 0.35), 10.5)
        drawing = Figure((9.3, height))
        drawing.subplots_adjust(0.01, 0.01, 0.86, 1 - 0.3 / height, wspace=0.04, hspace=0.18)
        for k, ((time, grid), image) in enumerate(zip(grids.items(), images, strict=True), 1):
            ax = drawing.add_subplot(rows, columns, k, facecolor="0.93", xticks=[], yticks=[])
            mesh = ax.imshow(image, extent=grid.extent, origin="lower", norm=norm)
            self._contour(ax, grid, image)
            self._finish(ax)
            ax.set_box_aspect(self.shape)
            ax.set_title(literal(as_shown(time)), fontsize="medium")
        self._scale_bar(drawing.axes[0])
        bar = drawing.add_axes((0.88, 0.15, 0.02, 0.7))
        drawing.colorbar(mesh, cax=bar, label=f"predicted {data_label(model)}", format="%g")
        return _encoded(drawing)
