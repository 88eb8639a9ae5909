"""The values of a model's columns, from the text of a file, of ``--hold`` or of ``--raster``."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._api.about import About
from censspatial._api.model import CensoredSpatialModel
from censspatial._files.cells.names import fold
from censspatial._geography.rasters import Raster
from censspatial._messages import name_rows
from censspatial._requests.execution.parsing import parse_number, parse_pairs
from censspatial._samples.coordinates.systems import WGS84


def text_columns(about: About) -> list[str]:
    """Return the model's columns whose cells are not read as numbers."""
    categories = about.categories.items()
    named = [name for name, levels in categories if not all(isinstance(x, float) for x in levels)]
    labels = [name for name in about.labels if name not in (*about.numbers, *about.categories)]
    return list(dict.fromkeys([*named, *about.dates, *labels]))


def as_categories(about: About, column: str, texts: list[str]) -> list[Any]:
    """Return the category of ``column`` that each text spells, or the text if it spells none."""
    known = {str(level): level for level in about.categories.get(column, ())}
    return [known.get(text, text) for text in texts]


def held_values(
    model: CensoredSpatialModel, hold: list[str] | None, rasters: list[str] | None
) -> dict[str, Any]:
    """Return the library's ``hold`` argument, from the texts of ``--hold`` and ``--raster``."""
    spellings = {fold(name): name for name in (*model.typical_values, *model.about.labels)}
    held: dict[str, Any] = {
        spellings.get(fold(name), name): Raster(path)
        for name, path in parse_pairs(rasters, "--raster").items()
    }
    for typed, text in parse_pairs(hold, "--hold").items():
        name = spellings.get(fold(typed), typed)
        if name in text_columns(model.about):
            [held[name]] = as_categories(model.about, name, [text])
        else:  # The model itself refuses an unknown name, with a better message.
            held[name] = parse_number(text, f"--hold {name}") if fold(name) in spellings else text
    return held


def sampled_rasters(
    rasters: list[str] | None, coords: pd.DataFrame, crs: str | None, lonlat: bool
) -> pd.DataFrame:
    """Return a column for each ``COL=FILE`` text, of that raster's values at ``coords``."""
    columns = {}
    for name, path in parse_pairs(rasters, "--raster").items():
        columns[name] = Raster(path).at(coords, crs or (WGS84 if lonlat else None))
        if (is_blank := np.isnan(columns[name])).any():
            rows = name_rows(coords.index[is_blank])
            raise ValueError(f"The raster {path} has no value at {rows}.")
    return pd.DataFrame(columns, coords.index)
