"""The input of the groundwater program GWSDAT."""

from censspatial._samples.agencies.declaration import Agency
from censspatial._samples.coordinates.headers import CoordinateColumns

GWSDAT = Agency(
    name="a GWSDAT table",
    signature=("WellName", "Constituent", "SampleDate"),
    analyte=("Constituent",),
    value=("Result",),
    units="Units",
    coordinates=(CoordinateColumns(("XCoord", "YCoord")),),
    site="WellName",
    date="SampleDate",
    non_sample_codes={"Flags": "omit"},
    must_not_mix=("Aquifer",),
    empty_is_level=("Aquifer",),
)
