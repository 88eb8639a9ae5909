"""Qualifiers, units, joins and encodings, beyond the sample files."""

import numpy as np
import pandas as pd
import pytest

import censspatial as cs
from censspatial._files.text.decoding import decode
from censspatial._samples.cells.units import conversion_factor, parse_unit

pytestmark = pytest.mark.filterwarnings("error::censspatial._messages.DataWarning")


def read(columns, **options):
    return cs.read_samples(pd.DataFrame(columns), **{"value": "v", "coords": []} | options)


def kinds(flags, **options):
    return read(
        {"v": 1.0 + np.arange(len(flags)), "f": flags}, censored="f", **options
    ).response.kind.tolist()


@pytest.mark.parametrize("flag", ["UQ", "UJ", "U,J", "J;U", "<~D", "U*", "BU", "U H", "<,J"])
def test_a_code_that_censors_outranks_the_others(flag):
    assert kinds([flag]) == ["left"]


@pytest.mark.parametrize("flag", ["B", "H", "I", "IP", "H;J", "JB", "J,D", "!", "*", "E"])
def test_codes_that_qualify_a_detection(flag):
    assert kinds([flag]) == ["exact"]


@pytest.mark.parametrize("flag", ["D", "Q", "JQ", "R", "UR", "K", "BD", "<>", "trace"])
def test_a_code_in_doubt_is_asked_about_and_never_discarded(flag):
    with pytest.raises(ValueError, match="--flag-means") as caught:
        kinds([flag])
    assert "--missing" not in str(caught.value)
    assert kinds([flag], flag_means={flag: "above"}) == ["right"]


def test_d_goes_by_its_company():
    assert kinds(["D", "ND"]) == kinds(["D", "U"]) == ["exact", "left"]
    assert kinds(["D", "<~D"]) == ["left", "left"]
    assert kinds(["R", "UR", "J"], flag_means={"R": "missing", "UR": "missing"}) == [
        "missing",
        "missing",
        "exact",
    ]


def test_a_detect_flag_can_be_declared():
    table = {"v": [1, 2], "detect_flag": ["Y", "N"]}
    samples = read(table, censored="detect_flag", flag_means={"Y": "exact", "N": "below"})
    assert samples.response.kind.tolist() == ["exact", "left"]


def test_qualifiers_after_a_number():
    assert read({"v": ["0.5 UQ", "2 JB", "3B", "<4 B"]}).response.kind.tolist() == [
        "left",
        "exact",
        "exact",
        "left",
    ]


@pytest.mark.parametrize("text", ["trace", "0.5 mg/L", "present", "1.2*", "NAPL", "5 D"])
def test_what_may_be_a_detection_is_not_called_missing(text):
    with pytest.raises(ValueError, match="neither a number") as caught:
        read({"v": ["1", text]})
    assert "--missing" not in str(caught.value)


def test_a_word_among_the_results_can_be_declared():
    samples = read(
        {"v": ["1", "trace", "NAPL"]},
        flag_means={"trace": "below", "NAPL": "missing"},
        limit_value=0.1,
    )
    assert samples.response.upper.tolist() == [1, 0.1, np.inf]


@pytest.mark.parametrize(
    ("given", "wanted", "right"),
    [
        ("MG/L", "µg/l", 1e3),
        ("ng l-1", "ug/L", 1e-3),
        ("ug/g", "mg/kg", 1),
        ("ppm", "ug/kg", 1e3),
        ("%", "mg/kg dry", 1e4),
        ("g/m3", "mg/l", 1),
        ("mg/100ml", "mg/l", 10),
        ("pCi/L", "Bq/l", 0.037),
        ("umol/l", "mmol/l", 1e-3),
        ("ppb", "ug/l", None),
        ("mg/kg", "mg/l", None),
        ("umol/l", "ug/l", None),
        ("9**9**9", "ug/l", None),
    ],
)
def test_factors(given, wanted, right):
    assert conversion_factor(parse_unit(given).measure, parse_unit(wanted).measure) == right


def test_what_a_unit_is_of():
    assert {parse_unit(text) for text in ("mg/l as N", "mg N/L", "mg/L (as N)", "mg/l N")} == {
        ("mg/l", "n")
    }
    assert parse_unit("mg/kg dw") == parse_unit("mg/kg dry wt") != parse_unit("mg/kg wet wt")


def test_a_limit_in_another_unit_than_its_value():
    table = {"v (ug/L)": ["3", "ND"], "DL (mg/L)": [0.002, 0.002]}
    samples = read(table, value="v (ug/L)", limit="DL (mg/L)", to_units="ug/L")
    assert samples.response.upper.tolist() == [3, 2]


def test_each_analyte_of_a_wide_table_has_its_own_units_and_flags():
    table = {
        "As": [1, 2],
        "As_unit": "ug/l",
        "As_flag": "",
        "Pb": [1, 2000],
        "Pb_unit": ["mg/l", "ug/l"],
        "Pb_flag": ["<", ""],
    }
    assert read(table, value="As").response.upper.tolist() == [1, 2]
    assert read(table, value="Pb", censored="Pb_flag", to_units="mg/l").response.upper.tolist() == [
        1,
        2,
    ]


def test_cadmium_does_not_take_calciums_units():
    table = {"Ca_unit": ["mg/l", "g/l"], "Cadmium": [1, 2], "Cadmium_unit": "ug/l"}
    assert read(table, value="Cadmium").response.upper.tolist() == [1, 2]


def test_a_column_of_units_that_may_be_anothers_is_asked_about():
    table = {"Result": [1, 0.002], "Units": ["ug/l", "mg/l"], "Converted": [1, 2]}
    with pytest.raises(ValueError, match="may not be those of 'Converted'"):
        read(table, value="Converted")
    assert read(table, value="Converted", units="").response.upper.tolist() == [1, 2]
    assert read({"v": [1, 2], "Unit": ["Chalk", "Gault"]}).units is None


@pytest.mark.parametrize(
    ("units", "message"),
    [(["mg/l", "mg/kg", "mg/l"], "cannot be converted"), (["mg/l", "ug/l", ""], "none in row 2")],
)
def test_mixed_units_are_never_fitted(units, message):
    with pytest.raises(ValueError, match=message):
        read({"v": [1, 2, 3], "Units": units})


def test_words_that_only_look_like_flags():
    table = {"v": [1, 2, 3, 4], "State": ["ND", "SD", "MN", "IA"], "Bank": ["left", "right"] * 2}
    assert read(table).notes == []
    with pytest.warns(cs.DataWarning, match="--censored cens"):
        read(table | {"cens": [1, 0, 0, 0]})


SITES = pd.DataFrame({"Name": ["a", "b", "c"], "x": [100, 900, 400], "y": [700, 200, 300]})


def test_a_join_on_columns_of_two_names():
    results = {"Well": ["c", "A ", "c"], "v": [1, 2, 3]}
    for on in (None, "Well=Name"):
        assert read(results, coords=["x", "y"], sites=SITES, on=on).coords[:, 0].tolist() == [
            400,
            100,
            400,
        ]


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (SITES.assign(Name=["a", "b", "a"]), {"on": "Name"}, "'a' has two locations"),
        (SITES.assign(Name=["p", "q", "r"]), {"on": "Name"}, "No name in column 'Name'"),
        (SITES.assign(Name=["p", "q", "r"]), {}, "--on"),
        (SITES.rename(columns={"Name": "ID"}), {"on": "Name"}, "COL=COL"),
    ],
)
def test_joins_that_cannot_hold(sites, options, message):
    with pytest.raises(ValueError, match=message):
        read({"Name": ["a", "b"], "v": [1, 2]}, coords=["x", "y"], sites=sites, **options)


def test_a_local_grid_may_start_at_zero():
    grid = {
        "x": [0, 50, 100, 0, 50, 100, 150, 150],
        "y": [0, 0, 0, 50, 50, 50, 100, 150],
        "v": range(1, 9),
    }
    grid["x"][3] = 500
    assert not read(grid, coords=["x", "y"]).left_out


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Bräunlingen,µg/l"),
        ("cp1252", "Rivière,Forêt,Côte d’Or"),
        ("cp1252", "São João,Conceição"),
        ("cp1252", "Ærø,Århus,Køge"),
        ("cp1252", "Peñón,20 °C,m³"),
        ("cp1250", "Łódź,Wrocław"),
        ("cp1250", "Plzeň,Říčany,Děčín"),
        ("cp1251", "Скважина,Мышьяк"),
        ("cp1251", "Река,Дон"),
        ("cp1253", "Αθήνα,Πηγή,Μόλυβδος"),
        ("cp1254", "Kuyu Işıklı,Çağlayan"),
        ("mac_roman", "Rivière,Forêt"),
        ("cp850", "Müller,Bräunlingen"),
        ("cp932", "井戸,ヒ素"),
        ("gb18030", "水井,浓度"),
    ],
)
def test_a_code_page_from_a_few_words(encoding, text):
    whole = f"site,x,y\n{text},1,2\n"
    assert decode(whole.encode(encoding), None, [])[0] == whole


def test_tables_side_by_side_that_nothing_joins(tmp_path):
    (tmp_path / "t.csv").write_text("Well,v,,x,y\nA,1,,100,700\nB,2,,900,200\nA,3,,,\n")
    with pytest.warns(cs.DataWarning, match="as two tables would"):
        cs.read_samples(tmp_path / "t.csv", value="v", coords=["x", "y"])


def test_an_analyte_with_a_stray_period_is_pointed_out():
    with pytest.warns(cs.DataWarning, match=r"also has 'Lead\.'"):
        read({"Analyte": ["Lead", "Lead.", "Lead"], "v": [1, 2, 3]}, analyte="Lead")


def test_units_and_flags_under_other_names():
    with pytest.raises(ValueError, match="--units Einheit"):
        read({"Einheit": ["mg/l", "µg/l"], "v": [1, 2]})
    with pytest.warns(cs.DataWarning, match="'detect_flag' has 'N'"):
        read({"v": [1, 2], "detect_flag": ["Y", "N"]})


def test_samples_in_columns_with_units_and_limits_beside_the_names(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Report 12\n\nDeterminand,Units,LOD,S1,S2\nX,m,,100,900\nY,m,,700,200\nLead,mg/kg,1,<1,5\n"
    )
    samples = cs.read_samples(tmp_path / "t.csv", analyte="Lead", coords=["X", "Y"])
    assert (samples.response.lower.tolist(), samples.units) == ([-np.inf, 5], "mg/kg")
