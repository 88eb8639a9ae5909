"""What cells, flags, limits and bounds mean."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from censspatial._samples.cells.columns import read_column
from censspatial._samples.interpreting.response import read_results
from censspatial._samples.options import ReadingOptions

INF = np.inf
MISSING = (-INF, INF)


def column_numbers(frame, name, **options):
    return read_column(frame, name, **options).plain_numbers()


def read(columns, **options):
    """Each column is named after the option that takes it."""
    frame = pd.DataFrame(columns)
    frame.index += 2
    named = {name: name for name in columns}
    response, notes, *_ = read_results(frame, ReadingOptions(**named, **options))
    return list(zip(response.lower, response.upper, strict=True)), " ".join(notes)


def ends(columns, **options):
    return read(columns, **options)[0]


@pytest.mark.parametrize(
    "text",
    [
        *("<0.5", "< 0.5", "<=0.5", "≤0.5", "ND<0.5", "ND (0.5)", "0.5 U", "<0,5", "0.5U"),
        *("nd(<0.5)", "<.5", "＜０.５", "<\xa00.5 ", "0.5 UJ", "<5E-1", "'<0.5", "<MDL (0.5)"),
    ],
)
def test_below(text):
    assert ends({"value": [text]}) == [(-INF, 0.5)]


@pytest.mark.parametrize("text", [">200", "≥200", ">= 200"])
def test_above(text):
    assert ends({"value": [text]}) == [(200, INF)]


def test_estimates_are_exact_and_counted():
    found, notes = read({"value": ["0.7 J", "E0.7", "7E-1"]})
    assert found == [(0.7, 0.7)] * 3
    assert "Estimated (J or E), taken as exact: 2 of 3" in notes


@pytest.mark.parametrize("text", ["ND", "n.d.", "BDL", "<MDL", "<LOD"])
def test_a_bare_non_detect_takes_its_rows_limit(text):
    assert ends({"value": [text, text], "limit": [0.5, "<2"]}) == [(-INF, 0.5), (-INF, 2)]
    with pytest.raises(ValueError, match=rf"row 3, column 'value': '{text}'.*--limit \(limit=\)"):
        read({"value": ["1", text]})
    with pytest.raises(ValueError, match="column 'limit' has no limit"):
        read({"value": [text], "limit": [None]})


@pytest.mark.parametrize(
    "flags",
    [
        *([1, 0], [1.0, np.nan], [True, False], ["1", "0"], ["TRUE", "false"], ["Yes", "no"]),
        *(["<", "="], ["U", "J"], ["U", ""], ["Not Detected", None]),
        pd.array([True, False], dtype="boolean"),
        pd.array([1, None], dtype="Int64"),
        pd.Categorical(["<", "="]),
    ],
)
def test_flags(flags):
    columns = {"value": [1.0, 3.0], "censored": flags}
    assert ends(columns) == [(-INF, 1), (3, 3)]
    assert ends(columns | {"limit": [2.0, 2.0]}) == [(-INF, 2), (3, 3)]
    assert ends(columns | {"limit": [None, 2.0]}) == [(-INF, 1), (3, 3)]


def test_side_turns_only_flags_that_name_none():
    columns = {"value": [1, 2, 3], "censored": ["yes", "<", ">"]}
    assert ends(columns, side="right") == [(1, INF), (-INF, 2), (3, INF)]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("Not Detected", (-INF, 2)),
        ("Below Reporting Limit", (-INF, 2)),
        ("Below Detection Limit", (-INF, 2)),
        ("Not Detected at Reporting Limit", (-INF, 2)),
        ("Detected Not Quantified", (-INF, 2)),
        ("Present Below Quantification Limit", (-INF, 2)),
        ("Present Above Quantification Limit", (2, INF)),
        ("Above Operating Range", (2, INF)),
        ("Not Reported", MISSING),
    ],
)
def test_water_quality_portal_conditions(condition, expected):
    assert ends({"value": [""], "censored": [condition], "limit": ["2"]}) == [expected]


@pytest.mark.parametrize("empty", ["", "NA", None, np.nan])
def test_a_flag_with_only_a_limit_is_censored(empty):
    assert ends({"value": [empty], "censored": [1], "limit": [2]}) == [(-INF, 2)]


@pytest.mark.parametrize("empty", ["", "Not Reported", "N.S.", "NA", "#N/A", None, pd.NA])
def test_no_result_is_missing_even_with_a_limit(empty):
    found, notes = read({"value": [empty, "1"], "limit": [2, 0.5]})
    assert found == [MISSING, (1, 1)]
    assert "missing: 1 of 2 (row 2)" in notes


def test_bounds():
    columns = {"lower": ["1", "-Inf", "", "4", "5", ""], "upper": ["2", "3", "3", "Inf", "5", ""]}
    assert ends(columns) == [(1, 2), (-INF, 3), (-INF, 3), (4, INF), (5, 5), MISSING]


def test_with_a_flag_only_flagged_rows_use_their_bounds():
    columns = {"value": [7, 7, 7], "censored": [1, 0, 0], "lower": [1, -INF, 1], "upper": [9] * 3}
    assert ends(columns) == [(1, 9), (7, 7), (7, 7)]


def test_negatives_are_limits_only_on_request():
    assert ends({"value": [-0.5, 2]}) == [(-0.5, -0.5), (2, 2)]
    assert ends({"value": [-0.5, 2]}, negative_is_limit=True) == [(-INF, 0.5), (2, 2)]


@pytest.mark.parametrize("code", [-9999, -999, "-9999", "-999.0"])
def test_a_probable_missing_code_is_asked_about(code):
    with pytest.raises(ValueError, match=r"row 3.*--missing=-999"):
        read({"value": [1, code]}, negative_is_limit=True)
    for declared in (code, [float(code)], str(code)):
        assert ends({"value": [1, code]}, missing=declared) == [(1, 1), MISSING]


def test_minus_999_among_its_like_is_a_value():
    assert ends({"value": [-1003, -999]})[1] == (-999, -999)


def test_words_and_flags_can_be_missing_codes():
    columns = {"value": ["dry", "2", "3"], "censored": ["", "R", "0"]}
    assert ends(columns, missing=["DRY", "R", 0]) == [MISSING, MISSING, (3, 3)]


def test_zeros_reach_the_model_with_their_rows():
    """The log transform is the model's to refuse, by these labels."""
    frame = pd.DataFrame({"v": ["0", "<0", "1"]}, index=[7, 8, 9])
    response = read_results(frame, ReadingOptions(value="v")).response
    assert list(response.rows[response.upper <= 0]) == [7, 8]


@pytest.mark.parametrize(
    "cell", ["inf", "-Inf", INF, "1e999", "0.5¹", "1_000", "1-2", "1 2", "1.2.3", "#DIV/0!", "<"]
)
def test_a_bad_cell_is_named(cell):
    with pytest.raises(ValueError, match=f"row 3, column 'value': '{cell}'"):
        read({"value": [1, cell]})


def test_a_detected_value_may_lie_below_a_limit():
    columns = {"value": ["0.1", "<5"], "limit": [0.5, 0.5]}
    assert read(columns) == ([(0.1, 0.1), (-INF, 5)], "")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"value": ["<1"], "censored": [0]}, "contradicts its flag"),
        ({"value": ["<1"], "censored": [">"]}, "contradicts its flag"),
        ({"value": [1], "censored": [2]}, "'2' is not a known flag"),
        ({"value": [1, 2], "censored": [0, None]}, "row 3.*Fill in the flag"),
        ({"value": [None], "censored": [1]}, "--limit"),
        ({"value": [1, 200], "censored": ["<", ">"], "limit": [1, 1]}, "like a detection limit"),
        ({"lower": [2], "upper": [1]}, "above the upper bound"),
        ({"lower": [2]}, "go together"),
        ({"lower": [1], "upper": [2], "censored": [0]}, "--value"),
        ({"lower": [None], "upper": [None], "censored": [1]}, "both of its bounds are open"),
    ],
)
def test_doubt_is_an_error(columns, message):
    with pytest.raises(ValueError, match=message):
        read(columns)


def test_a_flag_that_means_detected_is_not_read_backwards():
    frame = pd.DataFrame({"v": [1, 2], "detect_flag": ["Y", "N"]})
    with pytest.raises(ValueError, match="suggests the opposite"):
        read_results(frame, ReadingOptions(value="v", censored="detect_flag"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0.5"], [1234, 0.5]),
        (["1.234", "0,5"], [1234, 0.5]),
        (["1.234", "5"], [1.234, 5]),
        ([1.234, "0,5"], [1.234, 0.5]),
        (["1 234,5", "1'234.5", "12,34,567", "−2", "NA"], [1234.5, 1234.5, 1234567, -2, np.nan]),
    ],
)
def test_a_column_settles_its_own_decimal_mark(cells, expected):
    np.testing.assert_array_equal(column_numbers(pd.DataFrame({"v": cells}), "v"), expected)


def test_an_unsettled_decimal_mark_is_asked_about():
    frame = pd.DataFrame({"v": ["1,234", "5"]})
    with pytest.raises(ValueError, match=r"'1,234' could be 1234 or 1\.234.*--decimal"):
        column_numbers(frame, "v")
    assert column_numbers(frame, "v", decimal=",")[0] == 1.234
    assert column_numbers(frame, "v", decimal=".")[0] == 1234
    assert column_numbers(frame.assign(w=["0,5", "1"]), "v")[0] == 1.234
    with pytest.raises(ValueError, match="not a number with the decimal mark"):
        column_numbers(pd.DataFrame({"v": ["0.5"]}), "v", decimal=",")


def test_plain_numbers_cannot_be_censored():
    with pytest.raises(ValueError, match="row 1, column 'v': '<2' is not a number"):
        column_numbers(pd.DataFrame({"v": ["1", "<2"]}), "v")


@given(
    number=st.floats(1e-9, 1e12),
    style=st.sampled_from(["", ".3f", ",.3f", ".4E"]),
    decimal=st.sampled_from(".,"),
    form=st.sampled_from(["{}", "{} J", "E{}", "<{}", "ND ({})", "{}U", " ≤ {} ", ">{}"]),
)
def test_any_number_survives_any_spelling(number, style, decimal, form):
    text = format(number, style)
    shown = float(text.replace(",", ""))
    if decimal == ",":
        text = text.translate(str.maketrans(".,", ",."))
    low = -INF if set(form) & set("<NU≤") else shown
    high = INF if ">" in form else shown
    assert ends({"value": [form.format(text)]}, decimal=decimal) == [(low, high)]


@given(st.text() | st.text("0123456789<>.,eEJUND -()'"))
@example("<1")
def test_any_text_is_read_or_refused_by_row(text):
    try:
        [(low, high)] = ends({"value": [text]})
    except ValueError as error:
        assert "In row 2, column 'value'" in str(error)
    else:
        assert "<" not in text or low == -INF
        assert low == high or np.isinf([low, high]).any()
