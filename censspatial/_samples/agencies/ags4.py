"""AGS4: results in the group ERES, at the locations of the group LOCA."""

import pandas as pd

from censspatial._samples.agencies.declaration import Agency, HeaderFinder
from censspatial._samples.cells.columns import map_cells
from censspatial._samples.coordinates.headers import CoordinateColumns


def _reported_results(cells: pd.DataFrame, find: HeaderFinder) -> dict[str, pd.Series]:
    """Return ERES_RTXT, the reported result, with empty cells filled from the number and flags."""
    reported, number, detected, qualifier = (
        pd.Series(map_cells(cells[header], str) if header else "", cells.index, object)
        for header in map(find, ("ERES_RTXT", "ERES_RVAL", "ERES_DETF", "ERES_IQLF"))
    )
    detected = detected.str[:1].str.upper()
    is_below = (detected == "N") | ((detected != "Y") & (qualifier == "<"))
    derived = number.mask(is_below, ("<" + number).replace("<", "ND"))
    return {find("ERES_RTXT") or "ERES_RTXT": reported.mask(reported == "", derived)}


AGS4 = Agency(
    name="an AGS4 file",
    signature=("LOCA_ID", "ERES_RUNI"),
    analyte=("ERES_NAME", "ERES_CODE"),
    value=("ERES_RTXT",),
    limit="ERES_RDLM",
    units="ERES_RUNI",
    limit_units="ERES_DUNI",
    coordinates=(
        CoordinateColumns(("LOCA_NATE", "LOCA_NATN")),
        CoordinateColumns(("LOCA_LOCX", "LOCA_LOCY")),
        CoordinateColumns(("LOCA_LON", "LOCA_LAT"), "EPSG:4326", lonlat=True),
    ),
    crs_column="LOCA_GREF",
    crs_codes={"OSGB": "EPSG:27700", "OSI": "EPSG:29903", "ITM": "EPSG:2157"},
    site="LOCA_ID",
    depth=("SAMP_TOP",),
    non_sample_codes={"ERES_RTCD": "^(?:SUR|IS|SC)$"},  # surrogates, internal standards, spikes
    must_not_mix=("ERES_MATX", "ERES_TORD", "LOCA_GREF"),  # matrix, total or dissolved, grid
    derive_columns=_reported_results,
)
