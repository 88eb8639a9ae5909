"""The reader's warnings, for a table that is modelled as it stands."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._messages import name_rows
from censspatial._samples.cells.columns import texts_of
from censspatial._samples.cells.units import parse_unit
from censspatial._samples.censored import Censored
from censspatial._samples.coordinates.locations import placeholders
from censspatial._samples.interpreting import checks, conversion
from censspatial._samples.interpreting.selection import several_analytes, some
from censspatial._samples.interpreting.unnamed import unnamed_flags
from censspatial._samples.request import Request


def doubts_about(
    table: pd.DataFrame, request: Request, response: Censored, coords: NDArray[np.float64]
) -> list[str]:
    """``request.coords`` names the columns of ``coords``, if their system is not known."""
    cells = pd.DataFrame(table).rename(columns=str)
    doubts = checks.substituted_limit(response) + checks.copied_results(response)
    doubts += unnamed_flags(cells, request, response)
    doubts += filter(None, [several_analytes(cells)])
    if (position := conversion.find_unit_columns(cells, request, None).of_values) is not None:
        texts = texts_of(cells.iloc[:, position])
        if len(set(map(parse_unit, texts))) > 1:
            doubts.append(
                f"Column {cells.columns[position]!r} has several units ({some(texts)}), and "
                "nothing was converted. If they are the results', use read_samples, which converts "
                "them."
            )
    if (unknown := placeholders(coords)).any():
        doubts.append(
            f"The coordinates are 0 or a no-data value in {name_rows(cells.index[unknown])}, far "
            "from the survey. If that stands for an unknown location, remove those rows."
        )
    if not request.coords or not np.isfinite(coords).all():
        return doubts
    names = list(map(str, request.coords))
    if not request.lonlat:
        return doubts + checks.unannounced_degrees(coords, names)
    return doubts + checks.swapped_names(*names[:2]) if len(names) == 2 else doubts
