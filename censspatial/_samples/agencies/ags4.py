"""AGS4: results in the group ERES, at the locations of the group LOCA."""

import pandas as pd

from censspatial._samples.agencies.base import Agency, Finder, Location
from censspatial._samples.cells.columns import by_cell


def _as_reported(cells: pd.DataFrame, find: Finder) -> dict[str, pd.Series]:
    """ERES_RTXT is what the laboratory reported. Only where it is empty do other columns speak."""

    def texts(name: str) -> pd.Series:
        found = by_cell(cells[header], str) if (header := find(name)) else ""
        return pd.Series(found, cells.index, object)

    detected = texts("ERES_DETF").str[:1].str.upper()
    is_below = (detected == "N") | ((detected != "Y") & (texts("ERES_IQLF") == "<"))
    number = texts("ERES_RVAL")
    otherwise = number.mask(is_below, ("<" + number).replace("<", "ND"))
    reported = texts("ERES_RTXT")
    return {find("ERES_RTXT") or "ERES_RTXT": reported.mask(reported == "", otherwise)}


AGS4 = Agency(
    name="an AGS4 file",
    signature=("LOCA_ID", "ERES_RUNI"),
    analyte=("ERES_NAME", "ERES_CODE"),
    value=("ERES_RTXT",),
    limit="ERES_RDLM",
    units="ERES_RUNI",
    limit_units="ERES_DUNI",
    locations=(
        Location(("LOCA_NATE", "LOCA_NATN")),
        Location(("LOCA_LOCX", "LOCA_LOCY")),
        Location(("LOCA_LON", "LOCA_LAT"), "EPSG:4326", lonlat=True),
    ),
    grid="LOCA_GREF",
    grids={"OSGB": "EPSG:27700", "OSI": "EPSG:29903", "ITM": "EPSG:2157"},
    site="LOCA_ID",
    depth=("SAMP_TOP",),
    not_samples={"ERES_RTCD": "^(?:SUR|IS|SC)$"},  # surrogates, internal standards and spikes
    kinds=("ERES_MATX", "ERES_TORD", "LOCA_GREF"),
    mended=_as_reported,
)
