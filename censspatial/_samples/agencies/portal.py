"""The Water Quality Portal of the USGS and the US EPA."""

import pandas as pd

from censspatial._samples.agencies.base import Agency, Finder, Location
from censspatial._samples.cells.columns import by_cell
from censspatial._samples.cells.spellings import Mark, parse_flag

_CONDITION = "ResultDetectionConditionText"


def _qualified(cells: pd.DataFrame, find: Finder) -> dict[str, pd.Series]:
    """Some organisations mark a non-detect only by the qualifier U."""
    condition, qualifier = find(_CONDITION), find("MeasureQualifierCode")
    if not qualifier:
        return {}
    is_below = by_cell(cells[qualifier], lambda text: parse_flag(text) is Mark.BELOW)
    if not condition:
        return {_CONDITION: pd.Series("", cells.index, object).mask(is_below, "Not Detected")}
    is_unsaid = by_cell(cells[condition], lambda text: not text)
    return {condition: cells[condition].astype(object).mask(is_below & is_unsaid, "Not Detected")}


PORTAL = Agency(
    name="a Water Quality Portal export",
    signature=("CharacteristicName", "ResultMeasureValue"),
    analyte=("CharacteristicName",),
    value=("ResultMeasureValue",),
    flags=_CONDITION,
    limit="DetectionQuantitationLimitMeasure/MeasureValue",
    units="ResultMeasure/MeasureUnitCode",
    limit_units="DetectionQuantitationLimitMeasure/MeasureUnitCode",
    speciation="MethodSpeciationName",
    locations=(
        Location(("LongitudeMeasure", "LatitudeMeasure"), "EPSG:4326", lonlat=True),
        Location(
            ("ActivityLocation/LongitudeMeasure", "ActivityLocation/LatitudeMeasure"),
            "EPSG:4326",
            lonlat=True,
        ),
    ),
    site="MonitoringLocationIdentifier",
    date="ActivityStartDate",
    depth=("ActivityDepthHeightMeasure/MeasureValue", "ResultDepthHeightMeasure/MeasureValue"),
    not_samples={
        "ActivityTypeCode": "blank|spike|reference|calibration|lab control|standard",
        "ResultStatusIdentifier": "rejected",
    },
    kinds=("ResultSampleFractionText", "ActivityMediaName", "ResultWeightBasisText"),
    noted=("HorizontalCoordinateReferenceSystemDatumName", "ActivityMediaSubdivisionName"),
    mended=_qualified,
)
