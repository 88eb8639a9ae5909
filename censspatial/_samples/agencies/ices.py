"""ICES's format for contaminants, as OSPAR and HELCOM deliver it."""

import pandas as pd

from censspatial._samples.agencies.base import Agency, Finder, Location
from censspatial._samples.cells.columns import by_cell


def _with_limits(cells: pd.DataFrame, find: Finder) -> dict[str, pd.Series]:
    """A flagged row's value is its limit. Where it is empty, the flag says which column has it."""
    value, flags = find("VALUE"), find("QFLAG")
    if not (value and flags):
        return {}
    mended = cells[value].astype(object)
    for signs, column in (("D", "DETLI"), ("Q<", "LMQNT"), ("<", "DETLI")):
        if limit := find(column):
            is_flagged = by_cell(cells[flags], set(signs).intersection).astype(bool)
            mended = mended.mask(is_flagged & (by_cell(mended, len) == 0), cells[limit])
    return {value: mended}


ICES = Agency(
    name="an ICES file",
    signature=("PARAM", "QFLAG", "MUNIT"),
    analyte=("PARAM",),
    value=("VALUE",),
    flags="QFLAG",
    units="MUNIT",
    flag_means={"D": "below", "Q": "below"},
    locations=(Location(("LONGITUDE", "LATITUDE"), "EPSG:4326", lonlat=True),),
    site="STATN",
    date="DATE",
    depth=("DEPHU",),
    not_samples={"VFLAG": "^S$"},  # suspect
    kinds=("MATRX", "BASIS", "SPECIES"),
    noted=("METPT",),  # the pretreatment, which says whether water was filtered
    mended=_with_limits,
)
