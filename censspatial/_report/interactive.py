"""The map to pan and zoom: Leaflet, its pictures and its data, all inside one page."""

import base64
import hashlib
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from matplotlib.image import imsave

from censspatial._geography.surveyed import KM_PER_DEGREE
from censspatial._messages import amount, as_shown
from censspatial._prediction.grid import GridPrediction
from censspatial._report.content import ReportContent
from censspatial._report.pages import TEMPLATES, render_template
from censspatial._report.pictures import MapPictures, png_data_url
from censspatial.plots._maps import aspect_of, data_norm
from truncell._support import Array

_MOST_LINES = 12  # A popup with more results than this would not fit on the map.


class InteractiveMap(NamedTuple):
    """A map's page, and its scripts' digests as a ``policy``: the report may run no others."""

    html: str
    policy: str


def _leaflet(suffix: str) -> str:
    """Return the text of the packaged Leaflet's ``.js`` or ``.css`` file."""
    from xstatic.pkg import leaflet

    return Path(leaflet.BASE_DIR, f"leaflet{suffix}").read_text("utf-8")


def _layer(label: str, image: Array, norm: Normalize, colours: str) -> dict[str, Any]:
    """Return one layer for map.js: an image coloured as a PNG, its legend, and its cells'
    values."""
    norm.autoscale_None(image[np.isfinite(image)])
    colour_of = colormaps[colours]
    buffer = io.BytesIO()
    pixels = colour_of(norm(np.ma.masked_invalid(image)), bytes=True)[::-1]
    imsave(buffer, pixels, format="png", metadata={"Software": ""})
    steps = np.linspace(1, 0, 7)
    return {
        "label": label,
        "image": png_data_url(buffer.getvalue()),
        "legend": [(to_hex(colour_of(at)), amount(float(norm.inverse(at)), 2)) for at in steps],
        "values": [float(f"{cell:.3g}") if np.isfinite(cell) else None for cell in image.ravel()],
    }


def _places(content: ReportContent) -> list[dict[str, Any]]:
    """Return each location's marker for map.js, with its results from the latest or shallowest."""
    table = content.table
    keys = [role for role in ("time", "depth") if role in table]
    table = table.sort_values(keys, ascending=[role == "depth" for role in keys]) if keys else table
    lines = table["id"]
    for role in keys:
        lines = lines + (", depth " if role == "depth" else ", ") + table[role].map(as_shown)
    lines = lines + ": " + table["result"]
    table = table.assign(line=lines, measured=np.isfinite(table["lower"]))
    locations = table.groupby(["x", "y"], sort=False).agg(
        name=("site", "first"),
        above=("above", "any"),
        measured=("measured", "any"),
        lines=("line", list),
    )
    places = []
    for at, site, above, measured, texts in locations.itertuples():
        kind = "above" if above and content.has_threshold else "measured" if measured else "below"
        if len(texts) > _MOST_LINES:
            texts = [*texts[:_MOST_LINES], f"and {len(texts) - _MOST_LINES:,} more"]
        name = str(site) if content.about.site else ""
        places.append({"at": list(at), "name": name, "kind": kind, "lines": texts})
    return places


def interactive_map(
    content: ReportContent, maps: MapPictures, grid: GridPrediction
) -> InteractiveMap:
    """Return the map of the median prediction, the chance of exceedance and the sites."""
    about, median = content.about, maps.median(grid)
    units = f" {about.units}" if about.units else ""
    chance = grid.image(grid.prediction.exceedance(content.threshold))
    median_norm = data_norm(content.model, median[np.isfinite(median)])
    unit_length = KM_PER_DEGREE / aspect_of(content.model) if about.lonlat else 1
    rings = shapely.get_rings(shapely.get_parts(content.area))
    data = {
        "extent": grid.extent,
        "cells": [len(grid.x), len(grid.y)],
        "shape": maps.box_aspect,
        "names": content.model.coord_names[:2],
        "length": [unit_length, content.length_unit or "units"],
        "layers": [
            _layer(f"{about.name}{units}", median, median_norm, "viridis"),
            _layer(f"chance above {content.threshold:g}{units}", chance, Normalize(0, 1), "YlOrRd"),
        ],
        "outline": [shapely.get_coordinates(ring).tolist() for ring in rings],
        "places": _places(content),
    }
    scripts = [
        re.sub(r"//# sourceMappingURL.*", "", _leaflet(".js")),
        (TEMPLATES / "map.js").read_text("utf-8"),
    ]
    style = re.sub(r"url\([^)]*\)", "none", _leaflet(".css"))  # Its icons are not used.
    digests = (base64.b64encode(hashlib.sha256(code.encode()).digest()) for code in scripts)
    html = render_template("map.html", data=data, scripts=scripts, style=style)
    return InteractiveMap(html, " ".join(f"'sha256-{digest.decode()}'" for digest in digests))
