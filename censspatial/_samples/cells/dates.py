"""One column of a table, read as dates. No order of day and month is ever guessed."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.cells.numerals import cell_text, tidy
from censspatial._messages import unknown_name
from censspatial._samples.cells.columns import as_number, factorize, refuse_cells
from censspatial._samples.cells.spellings import Mark, parse_cell

SPELLINGS = ("ymd", "dmy", "mdy", "excel", "excel1904", "number")

# Two-digit years run from 1950 to 2049, whatever today's date: samples lie in the past.
_CENTURY_PIVOT = 50
# A year written outside these is a slip of the keyboard, or part of a well's name.
_YEARS = range(1800, 2200)
# The range is narrower for Excel's day counts, which only their size tells from other numbers.
_SERIAL_YEARS = range(1950, 2081)
_DAY_ZERO = {"excel": datetime(1899, 12, 30), "excel1904": datetime(1904, 1, 1)}
# Spreadsheets and databases write these for "unknown".
_PLACEHOLDERS = {date(1899, 12, 30), date(1899, 12, 31), date(1900, 1, 1), date.min, date.max}
_EPOCH = np.datetime64("1970-01-01", "s")
_SECONDS_A_YEAR = 365.25 * 86_400  # the Julian year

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
class _DateCell:
    """One cell read as a date, as far as that can be done without the rest of its column."""

    filled: bool = True
    dated: bool = False  # whether it is evidently meant as a date, even a bad one
    when: datetime | None = None
    # A cell like 04/03/31 has no `when`, but a date under each order that gives one.
    by_order: dict[str, datetime] = field(default_factory=dict)
    number: float = math.nan
    problem: str = ""


def detect_spelling(cells: pd.Series) -> str | None:
    """Return the spelling of a column whose filled cells are mostly dates; None for any other.

    It is "ymd" unless some cell proves an order. An order left in doubt is an error.
    """
    if cells.dtype.kind in "biufcm":
        return None
    position, distinct = factorize(cells)
    parsed = [_parse_date(cell) for cell in distinct]
    dated = np.array([cell.dated for cell in parsed])[position]
    filled = np.array([cell.filled for cell in parsed])[position]
    if 2 * dated.sum() <= filled.sum():
        return None
    return _infer_order(cells, position, parsed) or "ymd"


def number_spelling(cells: pd.Series) -> str | None:
    """Return the spelling, "excel" or "ymd", under which every number of a column is a date."""
    _, distinct = factorize(cells)
    if not any(_parse_date(cell).filled for cell in distinct):
        return None
    for spelling in ("excel", "ymd"):
        numbers = (cell.number for cell in map(_parse_date, distinct) if cell.filled)
        if all(_from_number(number, spelling).dated for number in numbers):
            return spelling
    return None


def is_named_as_date(name: object) -> bool:
    """Return whether a word of a header, such as ``SampleDate`` or ``sample_dt``, says "date"."""
    return any(_DATE_WORD.fullmatch(word.lower()) for word in _NAME_WORD.findall(str(name)))


def read_dates(cells: pd.Series, spelling: str) -> pd.Series:
    """Return the column as naive ``datetime64[s]``, with NaT for an empty cell; refuse any other.

    Datetimes and unambiguous text are read under every spelling. Times are rounded to the second,
    and those with a zone are converted to UTC. Two-digit years run from 1950 to 2049.
    """
    if spelling not in SPELLINGS:
        raise ValueError(unknown_name("spelling for --dates (dates=)", spelling, SPELLINGS))
    if spelling == "number":
        raise ValueError(f"Column {cells.name!r} holds no dates under {_option(cells, spelling)}.")
    position, distinct = factorize(cells)
    parsed = [
        cell if math.isnan(cell.number) else _from_number(cell.number, spelling, cells.name)
        for cell in map(_parse_date, distinct)
    ]
    if problem := next((cell.problem for cell in parsed if cell.problem), ""):
        refuse_cells(cells, np.array([c.problem == problem for c in parsed])[position], problem)
    # Where the column proves no order and raises no error, both orders give the same dates.
    is_ordered = spelling in ("dmy", "mdy")
    order = spelling if is_ordered else _infer_order(cells, position, parsed) or "dmy"
    dates = [cell.when or cell.by_order.get(order) for cell in parsed]
    contrary = [cell.filled and when is None for cell, when in zip(parsed, dates, strict=True)]
    problem = f"is not a date under {_option(cells, order)}."
    refuse_cells(cells, np.array(contrary)[position], problem)
    values = pd.DatetimeIndex(dates).round("s").as_unit("s").to_numpy()
    return pd.Series(values[position], index=cells.index, name=cells.name)


def as_years(dates: pd.Series) -> NDArray[np.float64]:
    """Return 1970 + (days since 1970-01-01) / 365.25, with NaN for NaT."""
    seconds = (np.asarray(dates, dtype="datetime64[s]") - _EPOCH) / np.timedelta64(1, "s")
    return 1970 + seconds / _SECONDS_A_YEAR


def from_years(years: float) -> pd.Timestamp:
    """Return the date that `as_years` maps to ``years``, to the second."""
    if math.isnan(years):
        return pd.NaT
    return pd.Timestamp(_EPOCH + np.timedelta64(round((years - 1970) * _SECONDS_A_YEAR), "s"))


def _option(cells: pd.Series, spelling: str) -> str:
    """Return the ``--dates`` that declares this spelling for the column, as a message shows it."""
    return f"--dates {cells.name}={spelling} (dates=)"


def _parse_date(cell: object) -> _DateCell:
    """Read a cell of any type as a date. A number is kept, since its meaning needs a spelling."""
    if isinstance(cell, str):
        return _from_text(tidy(cell).lower())
    if isinstance(cell, pd.Period | date | np.datetime64):
        # It goes by way of text, so that one set of rules holds for placeholders, years and zones.
        return replace(_from_text(_iso_text(cell).lower()), dated=True)
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
        return _DateCell(number=float(cell))
    return _DateCell(problem=_NO_DATE)


def _iso_text(cell: pd.Period | date | np.datetime64) -> str:
    """Return a date, or the start of a period, as ISO 8601 text."""
    if isinstance(cell, pd.Period):
        return str(cell.asfreq("s", "start"))
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, unit="us"))
    return cell.isoformat()


def _from_text(text: str) -> _DateCell:
    """Read tidy, lower-case text as a date, or else as an empty cell or a number."""
    for form in _FORMS:
        if match := form.fullmatch(text):
            return _from_fields(match.groupdict())
    mark, numeral = parse_cell(text)
    if mark is Mark.EMPTY:
        return _DateCell(filled=False)
    if mark is Mark.PLAIN and not math.isnan(number := as_number(numeral)):
        return _DateCell(number=number)
    return _DateCell(problem=_NO_DATE)


def _from_fields(fields: dict[str, str]) -> _DateCell:
    """Read the named groups that one of `_FORMS` matched as a date."""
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
        problem = 'stands for "unknown", not for a date. Leave it empty.'
        return _DateCell(dated=True, problem=problem)
    if len(year) == 4 and int(year) not in _YEARS:
        return _DateCell(problem=f"is not a date between {_YEARS[0]} and {_YEARS[-1]}.")
    if set(days) == {"ymd"}:
        problem = "is not a date. A year that comes first needs 4 digits."
        return _DateCell(dated=True, problem=problem)
    if not days:
        # Without a full year, 12-45-78 is more likely a name than a mistake.
        return _DateCell(dated=len(year) == 4, problem="is not a day in the calendar.")
    if (time := _time_of_day(fields)) is None:
        return _DateCell(dated=True, problem="has an impossible time of day.")
    if "fixed" in days:
        return _DateCell(dated=True, when=days["fixed"] + time)
    return _DateCell(dated=True, by_order={order: day + time for order, day in days.items()})


def _midnight(year: str, month: str, day: str) -> datetime | None:
    """Return the start of a day; None if the calendar has no such day."""
    full_year = int(year)
    if len(year) == 2:
        full_year += 2000 if full_year < _CENTURY_PIVOT else 1900
    with suppress(ValueError):  # The calendar has no such day.
        return datetime(full_year, _MONTHS.get(month) or int(month), int(day))
    return None


def _time_of_day(fields: dict[str, str]) -> timedelta | None:
    """Return the matched time since midnight, less the zone's offset; None if it is impossible."""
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


def _from_number(number: float, spelling: str, column: object = "COL") -> _DateCell:
    """Read a number as Excel's count of days or, under "ymd", as yyyymmdd."""
    if spelling in _DAY_ZERO:
        with suppress(OverflowError, ValueError):  # A huge number, or NaN, is no date either.
            when = _DAY_ZERO[spelling] + timedelta(seconds=round(number * 86_400))
            if when.year in _SERIAL_YEARS:
                return _DateCell(dated=True, when=when)
        first, last = _SERIAL_YEARS[0], _SERIAL_YEARS[-1]
        return _DateCell(problem=f"is not Excel's number for a date between {first} and {last}.")
    digits = cell_text(number)
    if spelling == "ymd" and len(digits) == 8 and digits.isdigit():
        cell = _from_text(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}")
        cell.dated = cell.when is not None
        return cell
    return _DateCell(
        problem="is a number, not a date. Write it like 2031-03-04 or, if the column holds "
        f"Excel's numbers for dates, pass --dates {column}=excel (dates=)."
    )


def _infer_order(
    cells: pd.Series, position: NDArray[np.intp], parsed: list[_DateCell]
) -> str | None:
    """Return the order that the column proves, "dmy" or "mdy"; None if it makes no difference.

    ``parsed[position]`` are the rows. An order that is contradicted or left in doubt is an error.
    """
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
    differs = [bool(by) and len({by[order] for order in orders}) > 1 for by in choices]
    ambiguous = np.array(differs)[position]
    if ambiguous.any():
        by_order = choices[position[ambiguous.argmax()]]
        shown = " or ".join(f"{by_order[order].date()} ({order})" for order in orders)
        options = " or ".join(_option(cells, order) for order in orders if order != "ymd")
        if "ymd" in orders:
            options += "; a year that comes first needs 4 digits"
        refuse_cells(cells, ambiguous, f"could be {shown}. Say which with {options}.")
    return proven


def _year_may_lead(choices: list[dict[str, datetime]], order: str) -> bool:
    """Return whether yy-mm-dd fits every cell, and spreads the dates no wider than ``order``.

    24-06-01 and 24-06-15 do not prove the day first: they are two weeks apart, or else 14 years.
    """
    if not all("ymd" in by_order for by_order in choices):
        return False
    leading = [by_order["ymd"] for by_order in choices]
    trailing = [by_order[order] for by_order in choices]
    return max(leading) - min(leading) <= max(trailing) - min(trailing)
