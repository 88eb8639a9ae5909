"""Finding the unit of each result: in a column, in the header, or in the row below it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.cells.names import fold, match_column
from censspatial._samples import guessing
from censspatial._samples.agencies import Agency, HeaderFinder
from censspatial._samples.assembling.assembly import AssembledTable
from censspatial._samples.cells.columns import distinct_texts, has_digits, is_empty, map_cells
from censspatial._samples.cells.covariates import categories
from censspatial._samples.cells.units import is_concentration, is_unit, parse_unit
from censspatial._samples.messages import quote_some, shell_option
from censspatial._samples.options import ReadingOptions

# These match what comes before "unit" in a header.
_OF_THE_RESULT = re.compile(
    r"|m|eresr|(?:result|value|conc|measure|report|determinand|param|analyte).*"
)
_OF_THE_LIMIT = re.compile(r".*(?:limit|detect|quant).*|m?dl|rl|lo[dq]")
_OF_ANOTHER = re.compile(r"depth|height|time|temp|coord|elev")
_IN_HEADER = re.compile(r"(?i).*[(\[](.+)[)\]]|.*[_ ]([munpµμ]g)[_ /]?(l|kg)|.*[_ ](pp[mb])")
_UNIT_ROWS = 200  # A column with another header has units if so many rows hold nothing else.


class UnitColumns(NamedTuple):
    """The positions of the columns of units. A wide table may repeat the header "Units"."""

    of_values: int | None = None
    of_limits: int | None = None
    speciation: int | None = None


def find_unit_columns(
    cells: pd.DataFrame, options: ReadingOptions, agency: Agency | None
) -> UnitColumns:
    """Return the columns of units that the options or the agency name, or else the likeliest."""
    if options.units == "":
        return UnitColumns()
    headers = list(cells.columns)

    def position(name: str | None) -> int | None:
        return headers.index(match_column(name, headers)) if name else None

    of_values = _guess_unit_column(cells, position(options.number_columns[0]), is_limit=False)
    if options.units:
        of_values = position(options.units)
    of_limits = _guess_unit_column(cells, position(options.limit), is_limit=True)
    if agency is None:
        return UnitColumns(of_values, of_limits)
    find = HeaderFinder(headers)
    if options.limit and (declared := find(agency.limit_units)):
        of_limits = position(declared)
    return UnitColumns(of_values, of_limits, position(find(agency.speciation)))


def _guess_unit_column(cells: pd.DataFrame, numbers: int | None, *, is_limit: bool) -> int | None:
    """Return the position of the likeliest column of units for the column at position ``numbers``.

    One named after it ranks first, then the next column, then others; a header like "Units" helps.
    """
    if numbers is None:
        return None
    numbers_key, ranked = guessing.header_key(cells.columns[numbers]), []
    for k, (name, column) in enumerate(cells.items()):
        if k == numbers or column.dtype.kind in "biufM":
            continue
        is_next = k == numbers + 1
        if not (header := guessing.UNITS.fullmatch(guessing.header_key(name))):
            texts = distinct_texts(column.head(_UNIT_ROWS))
            if (is_next or not is_limit) and texts and all(map(is_concentration, texts)):
                ranked.append((2 if is_next else 4, k))
            continue
        subject = header[1]
        is_named_after = bool(subject) and guessing.is_about(numbers_key, subject)
        of_limit = _OF_THE_LIMIT.fullmatch(subject)
        is_usual = of_limit if is_limit else _OF_THE_RESULT.fullmatch(subject) and not of_limit
        if is_named_after or (is_usual and not _OF_ANOTHER.search(subject)):
            texts = distinct_texts(column)
            # A column "Unit" may name aquifers.
            if len(texts) == 1 or any("/" in text or is_unit(text) for text in texts):
                ranked.append((0 if is_named_after else 1 if is_next else 3, k))
    return min(ranked)[1] if ranked else None


def fill_units_from_limits(table: AssembledTable, columns: UnitColumns) -> None:
    """Give rows with no value and no unit their limit's unit, so that a filter on it keeps them."""
    cells, value = table.cells, table.options.value
    if columns.of_values is None or columns.of_limits is None or value is None:
        return
    units, values = cells.iloc[:, columns.of_values], cells[match_column(value, cells.columns)]
    is_bare = is_empty(units) & ~map_cells(values, has_digits)
    filled = units.astype(object).mask(is_bare, cells.iloc[:, columns.of_limits])
    table.cells = cells.copy(deep=False)
    table.cells.isetitem(columns.of_values, filled)


def row_units(table: AssembledTable, columns: UnitColumns, takes_limit: np.ndarray) -> np.ndarray:
    """Return each row's unit, or "" for none. A row that ``takes_limit`` takes its unit too."""
    cells, options, units_row = table.cells, table.options, table.units_row
    first, *others = (match_column(name, cells.columns) for name in options.number_columns)
    heading = _header_unit(first, units_row)
    of_values, of_limits, speciation = (_texts_at(cells, position) for position in columns)
    if options.units is None and columns.of_values is not None:
        _check_guessed_units(cells, first, heading, columns.of_values, set(of_values) - {""})
    of_values = np.where(of_values == "", heading, of_values)
    for name in others:
        unit = _header_unit(name, units_row)
        if options.limit and fold(name) == fold(options.limit):
            of_limits = np.where(of_limits == "", unit, of_limits)
        elif unit and heading and parse_unit(unit) != parse_unit(heading):
            raise ValueError(
                f"Column {first!r} is in {heading}, but {name!r} is in {unit}. Convert one."
            )
    is_of_limit = (takes_limit & (of_limits != "")) | (of_values == "")
    pairs = pd.Series(np.where(is_of_limit, of_limits, of_values) + "|" + speciation)
    return map_cells(pairs, lambda pair: _with_speciation(*pair.rpartition("|")[::2]))


def _header_unit(name: str, units_row: pd.Series | None) -> str:
    """Return the unit that the row below a header states, or else the header; "" for none."""
    if units_row is not None and (text := str(units_row.get(name, "")).strip("()[] -")):
        return text
    match = _IN_HEADER.fullmatch(name)
    text = "/".join(filter(None, match.groups())).strip() if match else ""
    return text if is_unit(text) else ""


def _texts_at(cells: pd.DataFrame, position: int | None) -> NDArray[np.object_]:
    """Return the texts in the column at this position; "" for an empty cell, or for no column."""
    if position is None:
        return np.full(len(cells), "", dtype=object)
    return categories(cells.iloc[:, position]).fillna("").to_numpy(dtype=object)


def _with_speciation(unit: str, speciation: str) -> str:
    """Return the unit followed by a speciation such as "as N", unless it has a basis already."""
    is_needed = unit and fold(speciation).startswith("as") and not parse_unit(unit).basis
    return f"{unit} {speciation}" if is_needed else unit


def _check_guessed_units(
    cells: pd.DataFrame, value: str, header_unit: str, position: int, units: set[str]
) -> None:
    """Refuse the ``units`` guessed at ``position`` if they may not describe the column ``value``.

    They may describe another column, from which these results were converted.
    """
    headers, measures = list(cells.columns), {parse_unit(unit).measure for unit in units}
    name = headers[position]
    if header_unit:
        is_doubtful = bool(measures - {parse_unit(header_unit).measure})
    else:
        results = guessing.named(guessing.RESULT, headers)
        is_tied = position == headers.index(value) + 1 or guessing.matches(guessing.UNITS, name)
        is_doubtful = len(measures) > 1 and (not is_tied or bool(results and value not in results))
    if is_doubtful:
        raise ValueError(
            f"Column {name!r} gives units ({quote_some(sorted(units))}) that may not be those of "
            f"{value!r}. If they are, pass {shell_option('units', name)} (units=); if not, "
            "--units ''."
        )
