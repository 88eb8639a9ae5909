"""The water quality archive of England's Environment Agency."""

from censspatial._samples.agencies.declaration import Agency
from censspatial._samples.coordinates.headers import CoordinateColumns

_EASTING, _NORTHING = "sample.samplingPoint.easting", "sample.samplingPoint.northing"

ENVIRONMENT_AGENCY = Agency(
    name="an Environment Agency archive",
    signature=("determinand.label", "resultQualifier.notation"),
    analyte=("determinand.label", "determinand.definition", "determinand.notation"),
    value=("result",),
    flags="resultQualifier.notation",
    units="determinand.unit.label",
    coordinates=(CoordinateColumns((_EASTING, _NORTHING), "EPSG:27700"),),
    site="sample.samplingPoint.notation",
    date="sample.sampleDateTime",
    non_sample_codes={_NORTHING: r"^\d\d?$"},  # dummy locations, on the grid's southern edge
    must_not_mix=("sample.sampledMaterialType.label", "determinand.notation"),
    note_if_mixed=("sample.purpose.label",),
)
