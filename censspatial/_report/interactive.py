"""The map to pan and zoom: Leaflet, its pictures and its data, all inside one page."""

import base64
import hashlib
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from matplotlib.image import imsave

from censspatial._geography.surveyed import KM_PER_DEGREE
from censspatial._messages import amount, as_shown
from censspatial._prediction.grid import GridPrediction
from censspatial._report.answers import Answers
from censspatial._report.pages import TEMPLATES, page
from censspatial._report.pictures import Maps, png_address
from censspatial.plots._maps import aspect_of, data_norm
from truncell._support import Array

_MOST_LINES = 12  # of results, for one place
_SWATCHES = 7


class Interactive(NamedTuple):
    html: str
    policy: str  # the digests of its scripts: the only ones that the report may run


def _leaflet(suffix: str) -> str:
    from xstatic.pkg import leaflet

    return Path(leaflet.BASE_DIR, f"leaflet{suffix}").read_text("utf-8")


def _layer(label: str, image: Array, norm: Normalize, colours: str) -> dict[str, Any]:
    norm.autoscale_None(image[np.isfinite(image)])
    colour_of = colormaps[colours]
    buffer = io.BytesIO()
    imsave(
        buffer,
        colour_of(norm(np.ma.masked_invalid(image)), bytes=True)[::-1],
        format="png",
        metadata={"Software": ""},
    )
    steps = np.linspace(1, 0, _SWATCHES)
    return {
        "label": label,
        "image": png_address(buffer.getvalue()),
        "legend": [
            (to_hex(colour_of(each)), amount(float(norm.inverse(each)), 2)) for each in steps
        ],
        "values": [float(f"{each:.3g}") if np.isfinite(each) else None for each in image.ravel()],
    }


def _places(answers: Answers) -> list[dict[str, Any]]:
    """Each location's results, from the latest or the shallowest."""
    table = answers.table
    keys = [role for role in ("time", "depth") if role in table]
    table = table.sort_values(keys, ascending=[role == "depth" for role in keys]) if keys else table
    lines = table["id"]
    for role in keys:
        lines = lines + (", depth " if role == "depth" else ", ") + table[role].map(as_shown)
    lines = lines + ": " + table["result"]
    columns = table.assign(line=lines, measured=np.isfinite(table["lower"]))
    grouped = columns.groupby(["x", "y"], sort=False)
    places = grouped.agg(
        name=("site", "first"),
        above=("above", "any"),
        measured=("measured", "any"),
        lines=("line", list),
    )
    return [
        {
            "at": list(at),
            "name": str(name) if answers.about.site else "",
            "kind": "above"
            if above and answers.has_threshold
            else "measured"
            if measured
            else "below",
            "lines": texts[:_MOST_LINES]
            + ([f"and {len(texts) - _MOST_LINES:,} more"] if texts[_MOST_LINES:] else []),
        }
        for at, name, above, measured, texts in pd.DataFrame(places).itertuples()
    ]


def interactive_map(answers: Answers, maps: Maps, grid: GridPrediction) -> Interactive:
    about, median = answers.about, maps.median(grid)
    units = f" {about.units}" if about.units else ""
    chance = grid.image(grid.prediction.exceedance(answers.threshold))
    data = {
        "extent": grid.extent,
        "cells": [len(grid.x), len(grid.y)],
        "shape": maps.shape,
        "names": answers.model.coord_names[:2],
        "length": [
            KM_PER_DEGREE / aspect_of(answers.model) if about.lonlat else 1,
            answers.length_unit or "units",
        ],
        "layers": [
            _layer(
                f"{about.name}{units}",
                median,
                data_norm(answers.model, median[np.isfinite(median)]),
                "viridis",
            ),
            _layer(f"chance above {answers.threshold:g}{units}", chance, Normalize(0, 1), "YlOrRd"),
        ],
        "outline": [
            shapely.get_coordinates(ring).tolist()
            for ring in shapely.get_rings(shapely.get_parts(answers.area))
        ],
        "places": _places(answers),
    }
    scripts = [
        re.sub(r"//# sourceMappingURL.*", "", _leaflet(".js")),
        (TEMPLATES / "map.js").read_text("utf-8"),
    ]
    style = re.sub(r"url\([^)]*\)", "none", _leaflet(".css"))  # Its icons are not used.
    digests = (
        base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in scripts
    )
    html = page("map.html", data=data, scripts=scripts, style=style)
    return Interactive(html, " ".join(f"'sha256-{each}'" for each in digests))
