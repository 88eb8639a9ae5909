"""A model's columns, from the text of a file or of ``--hold``."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._api.about import About
from censspatial._api.model import CensoredSpatialModel
from censspatial._cli.arguments import number, pairs
from censspatial._files.tables.headers import fold
from censspatial._geography.rasters import Raster
from censspatial._messages import name_rows
from censspatial._samples.coordinates.systems import WGS84


def text_columns(about: About) -> list[str]:
    """The columns whose cells are not read as numbers."""
    categories = about.categories.items()
    named = [name for name, levels in categories if not all(isinstance(x, float) for x in levels)]
    labels = [name for name in about.labels if name not in (*about.numbers, *about.categories)]
    return list(dict.fromkeys([*named, *about.dates, *labels]))


def typed(about: About, name: str, texts: list[str]) -> list[Any]:
    """Cells as the category that each spells; text that spells none is kept, for the model."""
    known = {str(level): level for level in about.categories.get(name, ())}
    return [known.get(text, text) for text in texts]


def held_values(
    model: CensoredSpatialModel, texts: list[str] | None, rasters: list[str] | None = None
) -> dict[str, Any]:
    """What ``--hold`` and ``--raster`` say."""
    about = model.about
    spelt = {fold(name): name for name in (*model.typical_values, *about.labels)}
    held: dict[str, Any] = {
        spelt.get(fold(name), name): Raster(path)
        for name, path in pairs(rasters, "--raster").items()
    }
    for written, text in pairs(texts, "--hold").items():
        name = spelt.get(fold(written), written)
        if name in text_columns(about):
            held[name] = typed(about, name, [text])[0]
        else:
            held[name] = number(text, f"--hold {name}") if name in spelt.values() else text
    return held


def sampled_rasters(
    texts: list[str] | None, coords: pd.DataFrame, crs: str | None, lonlat: bool
) -> pd.DataFrame:
    """A column for each ``--raster``, at the rows of ``coords``."""
    columns = {}
    for name, path in pairs(texts, "--raster").items():
        columns[name] = Raster(path).at(coords, crs or (WGS84 if lonlat else None))
        if (is_blank := np.isnan(columns[name])).any():
            raise ValueError(
                f"The raster {path} has no value at {name_rows(coords.index[is_blank])}."
            )
    return pd.DataFrame(columns, coords.index)
