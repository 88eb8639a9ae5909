"""The input of the groundwater program GWSDAT."""

from censspatial._samples.agencies.base import Agency, Location

GWSDAT = Agency(
    name="a GWSDAT table",
    signature=("WellName", "Constituent", "SampleDate"),
    analyte=("Constituent",),
    value=("Result",),
    units="Units",
    locations=(Location(("XCoord", "YCoord")),),
    site="WellName",
    date="SampleDate",
    not_samples={"Flags": "omit"},
    kinds=("Aquifer",),
    kinds_with_default=("Aquifer",),
)
