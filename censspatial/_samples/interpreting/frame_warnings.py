"""The reader's warnings for a DataFrame that is modelled as it stands, by ``from_formula``."""

import numpy as np
import pandas as pd

from censspatial._messages import name_rows
from censspatial._samples.cells.columns import distinct_texts
from censspatial._samples.cells.units import parse_unit
from censspatial._samples.censored import Censored
from censspatial._samples.coordinates import degrees, locations
from censspatial._samples.interpreting import filtering, suspect_results
from censspatial._samples.interpreting.flag_detection import ignored_flag_warnings
from censspatial._samples.interpreting.unit_columns import find_unit_columns
from censspatial._samples.messages import quote_some
from censspatial._samples.options import ReadingOptions


def frame_warnings(
    frame: pd.DataFrame, options: ReadingOptions, response: Censored, coords: np.ndarray
) -> list[str]:
    """Return the warnings. ``options.coords`` names the ``coords``, if their system is unknown."""
    cells = pd.DataFrame(frame).rename(columns=str)
    warnings = suspect_results.substitution_warnings(response)
    warnings += suspect_results.copied_value_warnings(response)
    warnings += ignored_flag_warnings(cells, options, response)
    warnings += filtering.mixed_analyte_warnings(cells)
    if (position := find_unit_columns(cells, options, None).of_values) is not None:
        units = distinct_texts(cells.iloc[:, position])
        if len(set(map(parse_unit, units))) > 1:
            warnings.append(
                f"Column {cells.columns[position]!r} has several units ({quote_some(units)}), and "
                "nothing was converted. If they are the results', use read_samples, which converts "
                "them."
            )
    if (unknown := locations.is_placeholder(coords)).any():
        warnings.append(
            f"The coordinates are 0 or a no-data value in {name_rows(cells.index[unknown])}, far "
            "from the survey. If that stands for an unknown location, remove those rows."
        )
    if not options.coords or not np.isfinite(coords).all():
        return warnings
    names = list(map(str, options.coords))
    if not options.lonlat:
        return warnings + degrees.undeclared_degree_warnings(coords, names)
    return warnings + degrees.swapped_name_warnings(*names) if len(names) == 2 else warnings
