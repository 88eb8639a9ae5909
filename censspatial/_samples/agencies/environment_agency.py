"""The water quality archive of England's Environment Agency."""

from censspatial._samples.agencies.base import Agency, Location

_EASTING, _NORTHING = "sample.samplingPoint.easting", "sample.samplingPoint.northing"

ENVIRONMENT_AGENCY = Agency(
    name="an Environment Agency archive",
    signature=("determinand.label", "resultQualifier.notation"),
    analyte=("determinand.label", "determinand.definition", "determinand.notation"),
    value=("result",),
    flags="resultQualifier.notation",
    units="determinand.unit.label",
    locations=(Location((_EASTING, _NORTHING), "EPSG:27700"),),
    site="sample.samplingPoint.notation",
    date="sample.sampleDateTime",
    not_samples={_NORTHING: r"^\d\d?$"},  # A dummy location lies on the grid's southern edge.
    kinds=("sample.sampledMaterialType.label", "determinand.notation"),
    noted=("sample.purpose.label",),
)
