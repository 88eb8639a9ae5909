"""Small invented files, each with a kind of trap. Counts are exact, left and missing."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import censspatial as cs

pytestmark = pytest.mark.filterwarnings("error::censspatial._messages.DataWarning")

SHEETS = Path(__file__).parents[1] / "fixtures" / "sheets"
LIMIT = "DetectionQuantitationLimitMeasure/MeasureValue"
PORTAL = {"value": "ResultMeasureValue", "censored": "ResultDetectionConditionText", "limit": LIMIT}
WELLS = ["XCoord", "YCoord"]
MAP = ["Easting", "Northing"]


def read(number, **options):
    [path] = SHEETS.glob(f"{number}*")
    return cs.read_samples(path, **{"value": "Result", "coords": ["X", "Y"]} | options)


def counts(samples):
    return [samples.counts[kind] for kind in ("n_exact", "n_left", "n_missing")]


def same(first, second):
    assert first.response.lower.tolist() == second.response.lower.tolist()
    assert first.response.upper.tolist() == second.response.upper.tolist()
    assert first.coords.tolist() == second.coords.tolist()


@pytest.fixture(scope="module")
def plain():
    """What most of the files hold."""
    return read("16_points.parquet")


def test_d_is_a_question_until_it_is_declared():
    options = {
        "value": "value",
        "censored": "qflag",
        "coords": ["longitude", "latitude"],
        "lonlat": True,
    }
    with pytest.raises(ValueError, match=r"row 12.*'D' may mean.*--flag-means D=below") as caught:
        read("01", **options)
    assert "--missing" not in str(caught.value)
    assert counts(read("01", flag_means={"D": "below"}, **options)) == [10, 6, 0]
    assert counts(read("01", flag_means={"d": "exact"}, **options)) == [14, 2, 0]


def test_a_non_detects_unit_is_its_limits():
    with pytest.raises(ValueError, match="--to-units 'mg/l as N'"):
        read("02", **PORTAL)
    chosen = read("02", to_units="mg/l as N", **PORTAL)
    assert (counts(chosen), chosen.units, len(chosen.left_out)) == ([7, 5, 0], "mg/l as N", 4)
    same(read("02", where={"ResultMeasure/MeasureUnitCode": "mg/l as N"}, **PORTAL), chosen)


def test_a_filter_that_removes_every_non_detect_warns():
    where = {"ResultDetectionConditionText": "", "ResultMeasure/MeasureUnitCode": "mg/l as N"}
    with pytest.warns(cs.DataWarning, match=r"removes every non-detect \(6 of them\)"):
        read("02", where=where, **PORTAL)


@pytest.mark.parametrize(
    ("number", "options"),
    [("03a", {"value": "result", "censored": "resultQualifier.notation"}), ("03b", PORTAL)],
)
def test_flags_that_were_not_named(number, options):
    with pytest.warns(cs.DataWarning, match=f"--censored {options['censored']}"):
        read(number, value=options["value"])
    assert counts(read(number, **options)) == [10, 6, 0]


def test_tables_side_by_side():
    samples = read("04", coords=WELLS)
    assert (counts(samples), len(np.unique(samples.coords, axis=0))) == ([16, 8, 0], 12)
    assert samples.data.loc[2, ["WellName", *WELLS]].tolist() == ["Pipit-02", 1807, 5713]
    same(read("04", coords=WELLS, on="WellName"), samples)


@pytest.mark.parametrize(
    ("number", "options"), [("05a", {"value": "Value", "censored": "QFLAG"}), ("06", {})]
)
def test_units_are_converted(number, options, plain):
    with pytest.warns(cs.DataWarning, match="Converted to ug/"):
        same(read(number, **options), plain)


def test_units_go_to_those_asked_for(plain):
    samples = read("06", to_units="mg/L")
    assert samples.units == "mg/L"
    assert samples.response.upper == pytest.approx(plain.response.upper / 1000, rel=1e-12)


def test_analytes_are_not_pooled():
    with pytest.raises(
        ValueError, match=r"'determinand\.label' names several analytes.*--analyte Lead"
    ):
        read("05b", value="result", censored="resultQualifier.notation")
    assert counts(read("05b", value=None, coords=None, analyte="lead")) == [6, 6, 0]


@pytest.mark.parametrize(
    "where",
    [
        None,
        {"ActivityTypeCode": ["Sample-Routine", "Sample-Integrated Vertical Profile"]},
        [
            f"ActivityTypeCode!=Quality Control Sample-{kind} Blank"
            for kind in ("Field", "Equipment")
        ],
        {"Site!": "Depot"},
    ],
)
def test_blanks_are_no_samples(where, plain):
    samples = read("07", where=where)
    same(samples, plain)
    assert len(samples.left_out) == (0 if where else 5)


def test_blanks_can_be_asked_for_and_a_mistyped_exclusion_warns():
    assert counts(read("07", where="ActivityTypeCode=Quality Control Sample-Field Blank")) == [
        0,
        3,
        0,
    ]
    with pytest.warns(cs.DataWarning, match="no value 'Depo'. Did you mean 'Depot'"):
        read("07", where="Site!=Depo")


def test_repeat_visits():
    samples = read("08")
    alone, both = (
        cs.CensoredSpatialModel.from_samples(samples, transform="log", covariance=text).fit(rng=0)
        for text in ("space", "space + site")
    )
    assert any("'site' term may be needed" in note for note in alone.notes)
    assert both.effective_range > np.ptp(samples.coords[:, 0]) / 2


def test_qualifiers_and_their_combinations(plain):
    same(read("09", censored="Qualifier"), plain)


@pytest.mark.parametrize("options", [{"missing": "U"}, {"flag_means": {"U": "missing"}}])
def test_a_known_flag_can_be_declared_missing(options):
    assert counts(read("10", value="result_va", censored="remark_cd", **options)) == [9, 6, 1]


@pytest.mark.parametrize("number", ["11a", "11b"])
def test_coordinates_that_stand_for_none(number):
    with pytest.warns(cs.DataWarning, match="0 or a no-data value in row 5"):
        samples = read(number, coords=MAP)
    assert (counts(samples), list(samples.left_out)) == ([9, 6, 0], [5])
    fit = cs.CensoredSpatialModel.from_samples(samples, transform="log").fit(rng=0, tol=0.01)
    assert np.ptp(fit.predict_grid(5).y) < 1000


def test_a_limit_that_is_not_in_the_file(plain):
    with pytest.warns(cs.DataWarning, match=r"The limit is 0.*--limit-value"):
        read("12", censored="Flag")
    same(read("12", censored="Flag", limit_value=1.4), plain)


def test_sites_in_a_second_file(plain):
    same(read("13_results", coords=WELLS, sites=SHEETS / "13_wells.csv"), plain)


def test_ags4():
    samples = read("14", value=None, coords=None, analyte="Lead")
    assert (counts(samples), samples.units, samples.response.rows[0]) == ([6, 2, 0], "mg/kg", 5)
    same(read("14", value="ERES_RTXT", coords=["LOCA_NATE", "LOCA_NATN"]), samples)


@pytest.mark.parametrize("options", [{"value": "Lead"}, {"value": None, "analyte": "Lead"}])
def test_samples_in_columns(options, plain):
    samples = read("15", **options)
    assert counts(samples) == [8, 2, 0]
    assert samples.coords.tolist() == plain.coords[:10].tolist()


@pytest.mark.parametrize("coords", [None, ["X", "Y"]])
def test_geojson(coords, plain):
    samples = read("16_points.geojson", coords=coords)
    same(samples, plain)
    assert (counts(samples), samples.crs) == ([10, 6, 0], "EPSG:3857")


def test_dates_give_a_slope():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = cs.CensoredSpatialModel.from_samples(read("17", covariates=["Date"]), "Date")
    assert np.ptp(model.exog[:, 1]) == pytest.approx(196 / 365.25)
