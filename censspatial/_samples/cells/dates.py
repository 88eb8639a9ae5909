"""One column of a table, read as dates. No order of day and month is ever guessed."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.numerals import cell_text, readings, tidy
from censspatial._messages import unknown_name
from censspatial._samples.cells.columns import refuse_cells
from censspatial._samples.cells.spellings import Mark, parse_cell

SPELLINGS = ("ymd", "dmy", "mdy", "excel", "excel1904", "number")

# Two-digit years run from 1950 to 2049, whatever today's date: samples lie in the past.
_PIVOT = 50
# A year written outside these is a slip of the keyboard, or part of a well's name.
_YEARS = range(1800, 2200)
# Narrower for Excel's day counts, which nothing but their size tells from other numbers.
_SERIAL_YEARS = range(1950, 2081)
_DAY_ZERO = {"excel": datetime(1899, 12, 30), "excel1904": datetime(1904, 1, 1)}
# What spreadsheets and databases write for "unknown".
_PLACEHOLDERS = {date(1899, 12, 30), date(1899, 12, 31), date(1900, 1, 1), date.min, date.max}
_EPOCH = np.datetime64("1970-01-01", "s")
_SECONDS_A_DAY = 86_400
_SECONDS_A_YEAR = 365.25 * _SECONDS_A_DAY

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES, 1) for n in (3, None)} | {"sept": 9}
_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})"
_YEAR, _LONG_YEAR = r"(?P<year>\d{4}|\d\d)", r"(?P<year>\d{4})"
_GAP = r"[-/., ]{0,2}"
_TIME = (
    r"(?:(?:t|,? (?:at )?|:)(?P<hour>\d\d?)(?=:| ?[ap])"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?)?"
)
_FORMS = [
    re.compile(_WEEKDAY + form + _TIME, re.ASCII)
    for form in (
        rf"{_LONG_YEAR}(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap){_DAY}",
        rf"(?P<one>\d\d?)(?P<gap>[-/]|\. ?)(?P<two>\d\d?)(?P=gap){_YEAR}",
        rf"{_DAY}(?: of)?{_GAP}{_MONTH}{_GAP}{_YEAR}",
        rf"{_MONTH}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",
        rf"{_LONG_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
        rf"{_LONG_YEAR}[-/](?P<month>0[1-9]|1[0-2])$",
        rf"{_MONTH}{_GAP}{_LONG_YEAR}$",
    )
]
_NAME_WORD = re.compile(r"(?i:time.?stamp)|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DATE_WORD = re.compile(
    r"dt|dttm|fecha|time.?stamp|[a-z]*datum"
    r"|(?:sampl(?:e|ed|ing)|samp|start|end|collect(?:ion)?|analysis|visit)?date(?:s|time|sampled)?"
)
_NO_DATE = "is not a date. Write it like 2031-03-04, or leave it empty."


@dataclass(slots=True)
class _Cell:
    """What a cell can be without the rest of its column."""

    filled: bool = True
    dated: bool = False  # Evidently meant as a date, even if it is a bad one.
    when: datetime | None = None
    # For 04/03/31 and its kin, in place of `when`: the date under each order that gives one.
    by_order: dict[str, datetime] = field(default_factory=dict)
    number: float = math.nan
    problem: str = ""


def detect_spelling(cells: pd.Series) -> str | None:
    """The spelling of a column whose filled cells are mostly dates; None for any other.

    It is "ymd" unless some cell proves an order. An order left in doubt is an error.
    """
    if cells.dtype.kind in "biufcm":
        return None
    position, distinct = _distinct(cells)
    parsed = [_parse(cell) for cell in distinct]
    dated = np.array([cell.dated for cell in parsed])[position]
    filled = np.array([cell.filled for cell in parsed])[position]
    if 2 * dated.sum() <= filled.sum():
        return None
    return _settle_order(cells, position, parsed) or "ymd"


def number_spelling(cells: pd.Series) -> str | None:
    """The spelling, "excel" or "ymd", under which every number of a column would be a date."""
    _, distinct = _distinct(cells)
    if not any(_parse(cell).filled for cell in distinct):
        return None
    for spelling in ("excel", "ymd"):
        numbers = (cell.number for cell in map(_parse, distinct) if cell.filled)
        if all(_from_number(number, spelling).dated for number in numbers):
            return spelling
    return None


def is_named_as_date(name: object) -> bool:
    """Whether a word of a column's name, such as ``SampleDate`` or ``sample_dt``, says "date"."""
    return any(_DATE_WORD.fullmatch(word.lower()) for word in _NAME_WORD.findall(str(name)))


def read_dates(cells: pd.Series, spelling: str) -> pd.Series:
    """The column as naive ``datetime64[s]``, with NaT for an empty cell; any other is an error.

    Datetimes and unambiguous text are read under every spelling. Times are rounded to the second,
    and those with a zone are converted to UTC. Two-digit years run from 1950 to 2049.
    """
    if spelling not in SPELLINGS:
        raise ValueError(unknown_name("spelling for --dates (dates=)", spelling, SPELLINGS))
    if spelling == "number":
        raise ValueError(f"Column {cells.name!r} holds no dates under {_option(cells, spelling)}.")
    position, distinct = _distinct(cells)
    parsed = [
        cell if math.isnan(cell.number) else _from_number(cell.number, spelling, cells.name)
        for cell in map(_parse, distinct)
    ]
    if problem := next((cell.problem for cell in parsed if cell.problem), ""):
        refuse_cells(cells, np.array([c.problem == problem for c in parsed])[position], problem)
    if spelling in ("dmy", "mdy"):
        order = spelling
    else:
        # Where nothing is settled and nothing asked, both orders give the same dates.
        order = _settle_order(cells, position, parsed) or "dmy"
    dates = [cell.when or cell.by_order.get(order) for cell in parsed]
    contrary = [cell.filled and when is None for cell, when in zip(parsed, dates, strict=True)]
    refuse_cells(
        cells, np.array(contrary)[position], f"is not a date under {_option(cells, order)}."
    )
    values = pd.DatetimeIndex(dates).round("s").as_unit("s").to_numpy()
    return pd.Series(values[position], index=cells.index, name=cells.name)


def as_years(dates: pd.Series) -> NDArray[np.float64]:
    """1970 + (days since 1970-01-01) / 365.25, with NaN for NaT."""
    seconds = (np.asarray(dates, dtype="datetime64[s]") - _EPOCH) / np.timedelta64(1, "s")
    return 1970 + seconds / _SECONDS_A_YEAR


def from_years(years: float) -> pd.Timestamp:
    """The inverse of `as_years`, to the second."""
    if math.isnan(years):
        return pd.NaT
    return pd.Timestamp(_EPOCH + np.timedelta64(round((years - 1970) * _SECONDS_A_YEAR), "s"))


def _option(cells: pd.Series, spelling: str) -> str:
    return f"--dates {cells.name}={spelling} (dates=)"


def _distinct(cells: pd.Series) -> tuple[NDArray[np.intp], list[object]]:
    """Each row's position among the distinct cells, and those cells."""
    try:
        position, found = pd.factorize(cells)
    except TypeError:  # Lists and the like, which cannot be hashed.
        position, found = pd.factorize(cells.map(str, na_action="ignore"))
    # factorize gives NA the position -1, which is where the empty text goes.
    return position, [*found, ""]


def _parse(cell: object) -> _Cell:
    if isinstance(cell, str):
        return _from_text(tidy(cell).lower())
    if isinstance(cell, pd.Period | date | np.datetime64):
        # By way of text, so that one set of rules holds for placeholders, years and zones.
        parsed = _from_text(_iso_text(cell).lower())
        parsed.dated = True
        return parsed
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
        return _Cell(number=float(cell))
    return _Cell(problem=_NO_DATE)


def _iso_text(cell: pd.Period | date | np.datetime64) -> str:
    if isinstance(cell, pd.Period):
        return str(cell.asfreq("s", "start"))
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, unit="us"))
    return cell.isoformat()


def _from_text(text: str) -> _Cell:
    for form in _FORMS:
        if found := form.fullmatch(text):
            return _from_fields(found.groupdict())
    mark, numeral = parse_cell(text)
    if mark is Mark.EMPTY:
        return _Cell(filled=False)
    point, comma = readings(numeral)
    number = comma if math.isnan(point) else point
    if mark is Mark.PLAIN and not math.isnan(number):
        return _Cell(number=number)
    return _Cell(problem=_NO_DATE)


def _from_fields(fields: dict[str, str]) -> _Cell:
    """A cell from the groups of one of `_FORMS`."""
    year = fields["year"]
    if "one" in fields:
        one, two = fields["one"], fields["two"]
        orders = {"dmy": (year, two, one), "mdy": (year, one, two)}
        if len(one) == len(year) == 2:
            orders["ymd"] = (one, two, year)
    else:
        orders = {"fixed": (year, fields["month"], fields.get("day", "1"))}
    days = {order: day for order, parts in orders.items() if (day := _midnight(*parts))}
    if any(day.date() in _PLACEHOLDERS for day in days.values()):
        return _Cell(dated=True, problem='stands for "unknown", not for a date. Leave it empty.')
    if len(year) == 4 and int(year) not in _YEARS:
        return _Cell(problem=f"is not a date between {_YEARS[0]} and {_YEARS[-1]}.")
    if set(days) == {"ymd"}:
        return _Cell(dated=True, problem="is not a date. A year that comes first needs 4 digits.")
    if not days:
        # Without a full year, 12-45-78 is more likely a name than a mistake.
        return _Cell(dated=len(year) == 4, problem="is not a day in the calendar.")
    clock = _clock(fields)
    if clock is None:
        return _Cell(dated=True, problem="has an impossible time of day.")
    if "fixed" in days:
        return _Cell(dated=True, when=days["fixed"] + clock)
    return _Cell(dated=True, by_order={order: day + clock for order, day in days.items()})


def _midnight(year: str, month: str, day: str) -> datetime | None:
    """The start of a day; None if the calendar has no such day."""
    full_year = int(year)
    if len(year) == 2:
        full_year += 2000 if full_year < _PIVOT else 1900
    with suppress(ValueError):
        return datetime(full_year, _MONTHS.get(month) or int(month), int(day))
    return None


def _clock(fields: dict[str, str]) -> timedelta | None:
    """The time since midnight, less the zone's offset; None if no clock shows it."""
    hour, minute = int(fields["hour"] or 0), int(fields["minute"] or 0)
    second = float((fields["second"] or "0").replace(",", "."))
    if hour > (12 if fields["half"] else 23) or minute >= 60 or second >= 60:
        return None
    if fields["half"]:
        hour = hour % 12 + (12 if fields["half"] == "p" else 0)
    if fields["sign"]:
        offset = 60 * int(fields["hours"]) + int(fields["minutes"] or 0)
        minute -= offset if fields["sign"] == "+" else -offset
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _from_number(number: float, spelling: str, column: object = "COL") -> _Cell:
    """A number as Excel's count of days, or as yyyymmdd."""
    if spelling in _DAY_ZERO:
        with suppress(OverflowError, ValueError):
            when = _DAY_ZERO[spelling] + timedelta(seconds=round(number * _SECONDS_A_DAY))
            if when.year in _SERIAL_YEARS:
                return _Cell(dated=True, when=when)
        first, last = _SERIAL_YEARS[0], _SERIAL_YEARS[-1]
        return _Cell(problem=f"is not Excel's number for a date between {first} and {last}.")
    digits = cell_text(number)
    if spelling == "ymd" and len(digits) == 8 and digits.isdigit():
        cell = _from_text(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}")
        cell.dated = cell.when is not None
        return cell
    return _Cell(
        problem="is a number, not a date. Write it like 2031-03-04 or, if the column holds "
        f"Excel's numbers for dates, pass --dates {column}=excel (dates=)."
    )


def _settle_order(cells: pd.Series, position: NDArray[np.intp], parsed: list[_Cell]) -> str | None:
    """The order that the column proves, "dmy" or "mdy"; None if it makes no difference."""
    choices = [cell.by_order for cell in parsed]
    if not any(choices):
        return None
    day_first = np.array(["dmy" in by and "mdy" not in by for by in choices])[position]
    month_first = np.array(["mdy" in by and "dmy" not in by for by in choices])[position]
    if day_first.any() and month_first.any():
        row = int(month_first.argmax())
        other = f"{cell_text(cells.iloc[row])!r} in row {cells.index[row]}"
        refuse_cells(
            cells,
            np.arange(len(cells)) == day_first.argmax(),
            f"has the day first, but {other} has the month first. Write all dates in one order.",
        )
    proven = "dmy" if day_first.any() else "mdy" if month_first.any() else None
    orders = [proven] if proven else ["dmy", "mdy"]
    if _year_may_lead([by for by in choices if by], orders[0]):
        orders.append("ymd")
    doubtful = np.array([bool(by) and len({by[o] for o in orders}) > 1 for by in choices])[position]
    if doubtful.any():
        by_order = choices[position[doubtful.argmax()]]
        shown = " or ".join(f"{by_order[order].date()} ({order})" for order in orders)
        options = " or ".join(_option(cells, order) for order in orders if order != "ymd")
        if "ymd" in orders:
            options += "; a year that comes first needs 4 digits"
        refuse_cells(cells, doubtful, f"could be {shown}. Say which with {options}.")
    return proven


def _year_may_lead(choices: list[dict[str, datetime]], order: str) -> bool:
    """Whether yy-mm-dd fits every cell, and spreads the dates no wider than ``order`` does.

    24-06-01 and 24-06-15 do not prove the day first: they are two weeks apart, or else 14 years.
    """
    if not all("ymd" in by_order for by_order in choices):
        return False
    leading = [by_order["ymd"] for by_order in choices]
    trailing = [by_order[order] for by_order in choices]
    return max(leading) - min(leading) <= max(trailing) - min(trailing)
