"""Agencies' formats: real deliveries, and invented ones with the other traps of each."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import censspatial as cs

pytestmark = pytest.mark.filterwarnings("error::censspatial._messages.DataWarning")
INF = np.inf


def counts(samples):
    return [samples.counts[kind] for kind in ("n_exact", "n_left", "n_missing")]


def ends(samples):
    return list(zip(samples.response.lower.tolist(), samples.response.upper.tolist(), strict=True))


@pytest.fixture
def save(tmp_path):
    def write(text, name="export.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


def test_utah(shared):
    path = shared("data/utah_portal.csv.gz")
    with pytest.raises(ValueError, match=r"mixes 'Dissolved'.*'Total' \(5,356 exact, 207 below"):
        cs.read_samples(path, analyte="Nitrogen")
    samples = cs.read_samples(path, analyte="Nitrogen", where={"ResultSampleFractionText": "Total"})
    assert (counts(samples), len(samples.left_out)) == ([5356, 207, 0], 478)
    assert (samples.lonlat, samples.crs, samples.units) == (True, "EPSG:4326", "mg/L as N")
    assert "dates in 'ActivityStartDate'" in samples.notes[0]
    dissolved = {"analyte": "Nitrate", "where": {"ResultSampleFractionText": "Dissolved"}}
    with pytest.raises(ValueError, match="perhaps for the same samples"):
        cs.read_samples(path, **dissolved)


def test_ospar(shared):
    path = shared("data/ospar_water.txt")
    assert counts(cs.read_samples(path, analyte="FLU")) == [10, 127, 0]
    by_hand = {
        "value": "value",
        "censored": "qflag",
        "coords": ["longitude", "latitude"],
        "lonlat": True,
    }
    assert counts(cs.read_samples(path, where={"param": "FLU"}, **by_hand)) == [10, 127, 0]
    with pytest.raises(ValueError, match=r"117 exact, 116 below a limit.*--where matrx=WT"):
        cs.read_samples(path, analyte="CD")
    water = cs.read_samples(path, analyte="CD", where={"matrx": "WT"})
    assert (counts(water), water.units) == ([111, 116, 0], "ug/l")
    in_nanograms = (water.data["munit"] == "ng/l").to_numpy()
    written = water.data["value"].astype(float).to_numpy()
    assert water.response.upper == pytest.approx(np.where(in_nanograms, written / 1000, written))


def test_gwsdat(shared):
    path = shared("data/gwsdat_results.csv")
    with pytest.raises(ValueError, match="--sites"):
        cs.read_samples(path, analyte="benzene")
    samples = cs.read_samples(path, analyte="benzene", sites=shared("data/gwsdat_wells.csv"))
    assert (counts(samples), len(np.unique(samples.coords, axis=0))) == ([102, 35, 0], 11)


PORTAL = """\
MonitoringLocationIdentifier,ActivityTypeCode,CharacteristicName,ResultMeasureValue,\
ResultMeasure.MeasureUnitCode,MeasureQualifierCode,ResultDetectionConditionText,\
DetectionQuantitationLimitMeasure.MeasureValue,DetectionQuantitationLimitMeasure.MeasureUnitCode,\
ResultStatusIdentifier
A,Sample-Routine,Lead,2.5,ug/L,J,,0.001,mg/L,Final
B,Sample-Routine,Lead,,,,Not Detected,0.002,mg/L,Final
C,Sample-Routine,Lead,0.5,ug/L,U,,0.5,ug/L,Final
A,Quality Control Sample-Field Replicate,Lead,0.003,mg/L,,,,,Final
A,Quality Control Sample-Lab Matrix Spike,Lead,50,ug/L,,,,,Final
B,Sample-Routine,Lead,900,ug/L,,,,,Rejected
C,Sample-Routine,Lead,,,,Present Above Quantification Limit,80,ug/L,Final
C,Sample-Routine,pH,7.1,None,,,,,Final
"""
STATIONS = """\
MonitoringLocationIdentifier,LatitudeMeasure,LongitudeMeasure
A,40,-111
B,41,-112
C,40.5,-113
"""


def test_the_portal_with_its_stations_apart(save):
    samples = cs.read_samples(save(PORTAL), analyte="Lead", sites=save(STATIONS, "station.csv"))
    assert ends(samples) == [(2.5, 2.5), (-INF, 2), (-INF, 0.5), (3, 3), (80, INF)]
    assert (list(samples.left_out), samples.coords[1].tolist()) == ([6, 7], [-112, 41])


def test_a_dataframe_is_recognised_too(save):
    table, stations = pd.read_csv(save(PORTAL)), pd.read_csv(save(STATIONS, "station.csv"))
    samples = cs.read_samples(table, analyte="Lead", sites=stations)
    assert ends(samples) == [(2.5, 2.5), (-INF, 2), (-INF, 0.5), (3, 3), (80, INF)]
    with pytest.raises(ValueError, match=r"no analyte 'Leed'. Did you mean 'Lead'"):
        cs.read_samples(table, analyte="Leed", sites=stations)


def test_ices_in_capitals(save):
    path = save(
        "STATN;Latitude;Longitude;PARAM;MATRX;BASIS;QFLAG;Value;MUNIT;DETLI;LMQNT\n"
        "a;55.1;12.1;HG;SEDtot;D;;0.2;mg/kg;;\n"
        "b;55.2;12.3;HG;SEDtot;D;D;;ug/kg;5;15\n"
        "c;55.4;12.2;HG;SEDtot;D;Q;15;ug/kg;5;15\n"
        "d;55.3;12.6;HG;SEDtot;D;<~Q;0.015;ug/g;;\n"
        "e;55.5;12.4;HG;SEDtot;W;;70;ug/kg;;\n"
    )
    with pytest.raises(ValueError, match="--where BASIS=D"):
        cs.read_samples(path, analyte="HG")
    samples = cs.read_samples(path, analyte="HG", where="BASIS=D", decimal=".")
    assert ends(samples) == [(200, 200), (-INF, 5), (-INF, 15), (-INF, 15)]


def test_the_environment_agency(save):
    path = save(
        "sample.samplingPoint.notation,sample.sampleDateTime,determinand.label,determinand.definition,"
        "resultQualifier.notation,result,determinand.unit.label,sample.sampledMaterialType.label,"
        "sample.samplingPoint.easting,sample.samplingPoint.northing\n"
        "A,2031-01-05T10:00:00,Lead - as Pb,Lead,<,2,ug/l,RIVER,451000,301000\n"
        "B,2031-01-06T10:00:00,Lead - as Pb,Lead,,3.5,ug/l,RIVER,452000,303000\n"
        "C,2031-01-07T10:00:00,Lead - as Pb,Lead,>,50,ug/l,RIVER,455000,302000\n"
        "D,2031-01-08T10:00:00,Lead - as Pb,Lead,,4,ug/l,RIVER,500000,4\n"
        "E,2031-01-09T10:00:00,Lead - as Pb,Lead,,90,ug/l,FINAL SEWAGE EFFLUENT,453000,300500\n"
    )
    with pytest.raises(ValueError, match=r"mixes 'RIVER'.*EFFLUENT"):
        cs.read_samples(path, analyte="Lead")
    samples = cs.read_samples(path, analyte="Lead", where="sample.sampledMaterialType.label=river")
    assert ends(samples) == [(-INF, 2), (3.5, 3.5), (50, INF)]
    assert (samples.crs, list(samples.left_out)) == ("EPSG:27700", [5])


AGS = """\
"GROUP","PROJ"
"HEADING","PROJ_ID"
"DATA","1"

"GROUP","LOCA"
"HEADING","LOCA_ID","LOCA_NATE","LOCA_NATN","LOCA_GREF","LOCA_GL"
"UNIT","","m","m","","m"
"DATA","BH1","451000","301000","OSGB","12.5"
"DATA","BH2","451040","301030","OSGB","13.1"

"GROUP","ERES"
"HEADING","LOCA_ID","SAMP_TOP","ERES_CODE","ERES_MATX","ERES_IQLF","ERES_RVAL","ERES_RUNI","ERES_RTXT","ERES_NAME","ERES_RDLM","ERES_DUNI"
"DATA","BH1","0.50","7439-92-1","SOLID","<","12","mg/kg","12","Lead","1","mg/kg"
"DATA","BH1","1.50","7439-92-1","SOLID","<","","mg/kg","<1","Lead","1","mg/kg"
"DATA","BH2","0.50","7439-92-1","SOLID","","","mg/kg","ND","Lead","500","ug/kg"
"DATA","BH2","1.00","7439-92-1","SOLID","","7","mg/kg","","Lead","1","mg/kg"
"DATA","BH2","0.50","7439-92-1","LEACHATE","","3","ug/l","3","Lead","1","ug/l"
"""


def test_ags4(save):
    path = save(AGS.replace("\n", "\r\n"), "site.ags")
    with pytest.raises(ValueError, match="--where ERES_MATX=SOLID"):
        cs.read_samples(path, analyte="Lead")
    samples = cs.read_samples(
        path, analyte="7439-92-1", where="ERES_MATX=SOLID", covariates=["SAMP_TOP", "LOCA_GL"]
    )
    assert ends(samples) == [(12, 12), (-INF, 1), (-INF, 0.5), (7, 7)]
    assert (samples.crs, samples.data["LOCA_GL"].tolist()) == (
        "EPSG:27700",
        [12.5, 12.5, 13.1, 13.1],
    )
    assert "depths in 'SAMP_TOP'" in samples.notes[0]
    with pytest.raises(ValueError, match="cannot be converted"):
        cs.read_samples(path, analyte="Lead", where={"ERES_MATX": ["SOLID", "LEACHATE"]})
    with pytest.raises(ValueError, match="Row 9 has 5 cells"):
        cs.read_samples(save(AGS.replace(',"13.1"', ""), "site.ags"), analyte="Lead")


RESULTS = [
    ["WellName", "Constituent", "SampleDate", "Result", "Units", "Flags"],
    ["MW 1 ", "Benzene", 47000, 12, "ug/l", None],
    ["mw 2", "Benzene ", 47000, "ND<0.005", "mg/l", None],
    ["MW 2", "Benzene", 47100, 9999, "ug/l", "Omit"],
    ["MW 1", "GW", 47100, 92.1, "Level", None],
    ["MW 9", "Benzene", 47100, 3, "ug/l", None],
]
WELLS = [
    ["WellName", "XCoord", "YCoord", "Aquifer"],
    ["MW 2", 500, 20, None],
    ["MW 1", 10, 700, None],
]


@pytest.mark.parametrize("layout", ["beside", "second sheet", "named sheet"])
def test_gwsdat_in_a_workbook(tmp_path, layout):
    book = openpyxl.Workbook()
    book.active.append(["Simulated monitoring"])
    wells = book.active if layout == "beside" else book.create_sheet("Wells")
    for row in RESULTS:
        book.active.append(row)
    for i, row in enumerate(WELLS, 2):
        for j, cell in enumerate(row, 8):
            wells.cell(i, j, cell)
    book.save(tmp_path / "site.xlsx")
    sites = "wells" if layout == "named sheet" else None
    with pytest.warns(cs.DataWarning, match="sites lacks 'MW 9'"):
        samples = cs.read_samples(tmp_path / "site.xlsx", analyte="benzene", sites=sites)
    assert ends(samples) == [(12, 12), (-INF, 5)]
    assert (samples.coords.tolist(), list(samples.left_out)) == ([[10, 700], [500, 20]], [5, 7])
