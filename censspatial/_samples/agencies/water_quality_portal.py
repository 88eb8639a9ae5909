"""The Water Quality Portal of the USGS and the US EPA."""

import pandas as pd

from censspatial._samples.agencies.declaration import Agency, HeaderFinder
from censspatial._samples.cells.columns import is_empty, map_cells
from censspatial._samples.cells.spellings import Mark, parse_flag
from censspatial._samples.coordinates.headers import CoordinateColumns

_CONDITION = "ResultDetectionConditionText"
_OF_ACTIVITY = "ActivityLocation/LongitudeMeasure", "ActivityLocation/LatitudeMeasure"


def _detection_conditions(cells: pd.DataFrame, find: HeaderFinder) -> dict[str, pd.Series]:
    """Return the conditions, with "Not Detected" where only a qualifier such as U says so."""
    if not (qualifier := find("MeasureQualifierCode")):
        return {}
    header = find(_CONDITION)
    conditions = cells[header].astype(object) if header else pd.Series("", cells.index, object)
    is_below = map_cells(cells[qualifier], lambda text: parse_flag(text) is Mark.BELOW)
    return {header or _CONDITION: conditions.mask(is_below & is_empty(conditions), "Not Detected")}


WATER_QUALITY_PORTAL = Agency(
    name="a Water Quality Portal export",
    signature=("CharacteristicName", "ResultMeasureValue"),
    analyte=("CharacteristicName",),
    value=("ResultMeasureValue",),
    flags=_CONDITION,
    limit="DetectionQuantitationLimitMeasure/MeasureValue",
    units="ResultMeasure/MeasureUnitCode",
    limit_units="DetectionQuantitationLimitMeasure/MeasureUnitCode",
    speciation="MethodSpeciationName",
    coordinates=(
        CoordinateColumns(("LongitudeMeasure", "LatitudeMeasure"), "EPSG:4326", lonlat=True),
        CoordinateColumns(_OF_ACTIVITY, "EPSG:4326", lonlat=True),
    ),
    site="MonitoringLocationIdentifier",
    date="ActivityStartDate",
    depth=("ActivityDepthHeightMeasure/MeasureValue", "ResultDepthHeightMeasure/MeasureValue"),
    non_sample_codes={
        "ActivityTypeCode": "blank|spike|reference|calibration|lab control|standard",
        "ResultStatusIdentifier": "rejected",
    },
    must_not_mix=("ResultSampleFractionText", "ActivityMediaName", "ResultWeightBasisText"),
    note_if_mixed=("HorizontalCoordinateReferenceSystemDatumName", "ActivityMediaSubdivisionName"),
    derive_columns=_detection_conditions,
)
