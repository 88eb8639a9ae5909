"""Which columns are dates, and which dates they are."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from censspatial._samples.cells.dates import (
    SPELLINGS,
    as_years,
    detect_spelling,
    from_years,
    is_named_as_date,
    number_spelling,
    read_dates,
)

DAY = pd.Timestamp("2031-03-04")


def column(*cells, dtype=None):
    return pd.Series(cells, index=range(2, len(cells) + 2), name="Sampled", dtype=dtype)


def read(cells, spelling=None):
    dates = read_dates(cells, spelling or detect_spelling(cells))
    assert dates.dtype == "datetime64[s]"
    assert dates.name == cells.name
    assert dates.index.equals(cells.index)
    return [str(when).removesuffix(" 00:00:00") for when in dates]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *(
            (text, "2031-03-04")
            for text in (
                *("2031-03-04", "2031/3/4", "2031.03.04", "2031-Mar-04", "4 Mar 2031", "04-Mar-31"),
                *("04MAR2031", "March 4, 2031", "Mar. 4th 2031", "4th March 2031", "'2031-03-04"),
                *("Tuesday, 4 March 2031", " 4\u00a0Mar  2031 ", "2031-03-04 12:00 AM"),
            )
        ),
        *((text, "2031-03-01") for text in ("2031-03", "Mar 2031", "MAR2031")),
        *(
            (text, "2031-03-04 13:30:00")
            for text in (
                *("2031-03-04 13:30", "2031-03-04T13:29:59.7Z", "2031-03-04T19:00:00+05:30"),
                *("2031-03-04 08:30 -0500", "Mar 4, 2031, 1:30 p.m.", "04MAR2031:13:30:00"),
            )
        ),
        ("4 Mar 2031 12 PM", "2031-03-04 12:00:00"),
        ("31-Dec-49", "2049-12-31"),
        ("1-Sept-50", "1950-09-01"),
    ],
)
def test_unambiguous_text_is_read_under_every_spelling(text, expected):
    assert detect_spelling(column(text)) == "ymd"
    for spelling in set(SPELLINGS) - {"number"}:
        assert read(column(text), spelling) == [expected]


@pytest.mark.parametrize(
    "cells",
    [
        *(column(DAY, None, dtype=f"datetime64[{unit}]") for unit in ("s", "ms", "us", "ns")),
        *(column(cell, None, dtype=object) for cell in (DAY, DAY.date(), DAY.to_pydatetime())),
        column(np.datetime64("2031-03-04"), np.datetime64("NaT", "s"), dtype=object),
        column(DAY.tz_localize("UTC").tz_convert("America/Denver"), None),
        column(pd.Period("2031-03-04"), None),
        column(DAY, None, dtype="category"),
        column("2031-03-04", None, dtype="category"),
        column("2031-03-04", pd.NA, dtype="string"),
        *(column("2031-03-04", word) for word in ("", " ", "NA", "not sampled", "-", np.nan)),
    ],
)
def test_datetimes_and_empty_cells(cells):
    assert detect_spelling(cells) == "ymd"
    assert read(cells) == read(cells, "excel") == ["2031-03-04", "NaT"]


def test_a_period_is_its_start_and_a_column_may_be_empty():
    assert read(column(pd.Period("2031Q2"))) == ["2031-04-01"]
    assert read(column(None, ""), "dmy") == ["NaT", "NaT"]
    assert read(column(), "ymd") == []


@pytest.mark.parametrize(
    "cell",
    [
        *("MW-01", "1-2", "10/20", "A 12", "May", "1.2.3", "2020", "DEC-01", "1234-01", "2020-15"),
        *("12-45-78", "13:30", "<0.5", "", None, 2020, 1.5, np.inf, True, pd.Timedelta(days=40000)),
        [1, 2],
    ],
)
def test_other_columns_are_not_dates(cell):
    for cells in (column(cell, cell), column(cell, cell, dtype=object)):
        assert detect_spelling(cells) is None
        assert number_spelling(cells) is None


def test_a_few_dates_among_names_are_names():
    assert detect_spelling(column("MW-01", "MW-01", "04/03/2031")) is None


@pytest.mark.parametrize(
    ("cells", "spelling", "first"),
    [
        (("04/03/2031", "25/03/2031"), "dmy", "2031-03-04"),
        (("4.3.2031", "25. 3. 2031"), "dmy", "2031-03-04"),
        (("04-03-31", "25-03-31"), "dmy", "2031-03-04"),
        (("04/03/98", "25/03/98"), "dmy", "1998-03-04"),
        (("4/3/31 1:05 PM", "3/25/31"), "mdy", "2031-04-03 13:05:00"),
        # The order is still unknown, so none is kept for later columns.
        (("03/03/2031", "2031-04-05"), "ymd", "2031-03-03"),
    ],
)
def test_the_column_settles_the_order(cells, spelling, first):
    assert detect_spelling(column(*cells)) == spelling
    assert read(column(*cells))[0] == read(column(*cells), "ymd")[0] == first


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            ("03/03/2031", "04/03/2031"),
            r"row 3, column 'Sampled': '04/03/2031' could be 2031-03-04 .* or 2031-04-03 "
            r".*--dates Sampled=dmy \(dates=\) or --dates Sampled=mdy \(dates=\)",
        ),
        (("04-03-12", "04-03-12"), "2012-03-04 .* 2012-04-03 .* 2004-03-12"),
        (("03-03-12",), "2003-03-12"),
        (("24-06-01", "24-06-15"), "2001-06-24 .* 2024-06-01 .*needs 4 digits"),
        (("25/03/2031", "03/26/2031"), "row 2.*'25/03/2031' has the day.*'03/26/2031' in row 3"),
    ],
)
def test_an_order_in_doubt_is_not_guessed(cells, message):
    with pytest.raises(ValueError, match=message):
        detect_spelling(column(*cells))
    with pytest.raises(ValueError, match=message):
        read_dates(column(*cells), "ymd")


@pytest.mark.parametrize(
    ("cell", "spelling", "expected"),
    [
        ("04-03-12", "dmy", "2012-03-04"),
        ("04-03-12", "mdy", "2012-04-03"),
        (45444, "excel", "2024-06-01"),
        (45444 + 1 / 3, "excel", "2024-06-01 08:00:00"),
        ("45444,5", "excel", "2024-06-01 12:00:00"),
        (43982, "excel1904", "2024-06-01"),
        *((cell, "ymd", "2024-06-01") for cell in (20240601, 20240601.0, "20240601")),
    ],
)
def test_declared_spellings(cell, spelling, expected):
    assert read(column(cell), spelling) == [expected]


@pytest.mark.parametrize(
    ("cell", "spelling", "problem"),
    [
        *((cell, "ymd", "is not a date") for cell in ("2031-03-O4", "4 Mar", "today", True)),
        ("2031-03-04 10:00 EST", "ymd", "is not a date"),
        *((cell, "ymd", "calendar") for cell in ("31/02/2031", "2031-02-29", 20311301)),
        *((f"2031-03-04 {time}", "ymd", "time of day") for time in ("25:00", "9:60", "13:00 PM")),
        *(
            (cell, "ymd", "unknown")
            for cell in ("1899-12-30", "01/01/1900", "12/31/9999", 99991231, date.max, datetime.min)
        ),
        ("3031-03-04", "ymd", "between 1800 and 2199"),
        ("98-03-04", "ymd", "needs 4 digits"),
        ("03/25/2031", "dmy", "under --dates Sampled=dmy"),
        ("25/03/2031", "mdy", "under --dates Sampled=mdy"),
        (45444, "ymd", "--dates Sampled=excel"),
        (20240601, "dmy", "is a number"),
        *((cell, "excel", "between 1950 and 2080") for cell in (2024, 0, 20240601, np.inf)),
    ],
)
def test_a_bad_cell_is_named(cell, spelling, problem):
    cells = column("2031-03-04", "2031-03-05", cell, dtype=object)
    assert detect_spelling(cells) is not None
    with pytest.raises(ValueError, match=f"In row 4, column 'Sampled': '.+' .*{problem}"):
        read_dates(cells, spelling)


@pytest.mark.parametrize(("spelling", "message"), [("exel", "'excel'"), ("number", "no dates")])
def test_spellings_that_read_nothing(spelling, message):
    with pytest.raises(ValueError, match=message):
        read_dates(column(45444), spelling)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ((37560, 45444.5, np.nan), "excel"),
        (("37560", "NA"), "excel"),
        ((20240601, 19991231), "ymd"),
        ((20240601, 20240231), None),
        ((37560, 2024), None),
        ((37560, 20240601), None),
    ],
)
def test_numbers_that_could_be_dates(cells, expected):
    assert number_spelling(column(*cells)) == expected
    assert detect_spelling(column(*cells)) is None


def test_names():
    dates = ("SampleDate", "sample_dt", "startDate", "SAMPLE_DATE", "SAMPLEDATE", "Datum", "Fecha")
    assert all(map(is_named_as_date, (*dates, "timestamp", "TimeStamp", "datetime", "Date.1")))
    others = ("update_count", "validated", "Days.after.TI", "depth", "width", "DDT", "candidate", 3)
    assert not any(map(is_named_as_date, others))


def test_years():
    years = as_years(read_dates(column("1970-01-01", "1971-01-01 06:00", None), "ymd"))
    np.testing.assert_array_equal(years, [1970, 1971, np.nan])
    assert from_years(np.nan) is pd.NaT


@given(st.lists(st.datetimes(datetime(1950, 1, 1), datetime(2049, 12, 31)), min_size=1))
def test_round_trip(moments):
    moments = [moment.replace(microsecond=0) for moment in moments]
    forms = {"ymd": "%Y-%m-%dT%H:%M:%S", "dmy": "%d.%m.%y %H:%M:%S", "mdy": "%m/%d/%Y %H:%M:%S"}
    written = {name: [f"{moment:{form}}" for moment in moments] for name, form in forms.items()}
    written["excel"] = [(m - datetime(1899, 12, 30)).total_seconds() / 86400 for m in moments]
    for spelling, cells in written.items():
        dates = read_dates(column(*cells), spelling)
        assert list(dates) == moments
        assert [from_years(years) for years in as_years(dates)] == moments


@pytest.mark.parametrize(
    ("file", "skip", "name", "spelling", "form"),
    [
        ("bangladesh_wells", 4, "SAMPLE_DATE", "dmy", {"format": "%d/%m/%Y"}),
        ("gwsdat_results", 0, "SampleDate", "excel", {"unit": "D", "origin": "1899-12-30"}),
        ("idaho_ccl4", 0, "sample_dt", "ymd", {"format": "ISO8601"}),
    ],
)
def test_real_columns(shared, file, skip, name, spelling, form):
    path = shared(f"data/{file}.csv")
    cells = pd.read_csv(path, skiprows=skip, usecols=[name], encoding="latin-1")[name]
    assert is_named_as_date(name)
    assert (detect_spelling(cells) or number_spelling(cells)) == spelling
    expected = pd.to_datetime(cells, **form).dt.as_unit("s")
    pd.testing.assert_series_equal(read_dates(cells, spelling), expected)
