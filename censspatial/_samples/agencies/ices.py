"""ICES's format for contaminants, as OSPAR and HELCOM deliver it."""

import pandas as pd

from censspatial._samples.agencies.declaration import Agency, HeaderFinder
from censspatial._samples.cells.columns import is_empty, map_cells
from censspatial._samples.coordinates.headers import CoordinateColumns

# Each pair has flags, and the column of the limit that they refer to. The first filled one is used.
_LIMIT_COLUMNS = ("D", "DETLI"), ("Q<", "LMQNT"), ("<", "DETLI")


def _values_or_limits(cells: pd.DataFrame, find: HeaderFinder) -> dict[str, pd.Series]:
    """Return VALUE with the empty cells of flagged rows filled by their limits."""
    value, flags = find("VALUE"), find("QFLAG")
    if not (value and flags):
        return {}
    filled = cells[value].astype(object)
    for signs, column in _LIMIT_COLUMNS:
        if limit := find(column):
            is_flagged = map_cells(cells[flags], set(signs).intersection).astype(bool)
            filled = filled.mask(is_flagged & is_empty(filled), cells[limit])
    return {value: filled}


ICES = Agency(
    name="an ICES file",
    signature=("PARAM", "QFLAG", "MUNIT"),
    analyte=("PARAM",),
    value=("VALUE",),
    flags="QFLAG",
    units="MUNIT",
    flag_means={"D": "below", "Q": "below"},
    coordinates=(CoordinateColumns(("LONGITUDE", "LATITUDE"), "EPSG:4326", lonlat=True),),
    site="STATN",
    date="DATE",
    depth=("DEPHU",),
    non_sample_codes={"VFLAG": "^S$"},  # suspect
    must_not_mix=("MATRX", "BASIS", "SPECIES"),
    note_if_mixed=("METPT",),  # the pretreatment, which says whether water was filtered
    derive_columns=_values_or_limits,
)
