"""Finding each result's unit, and putting them all in one."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.headers import fold, match_column
from censspatial._messages import name_rows
from censspatial._samples import guessing
from censspatial._samples.agencies import Agency, Finder
from censspatial._samples.cells.columns import by_cell, has_digits, texts_of
from censspatial._samples.cells.covariates import categories
from censspatial._samples.cells.units import Unit, factor, is_concentration, is_unit, parse_unit
from censspatial._samples.censored import Censored
from censspatial._samples.findings import Findings
from censspatial._samples.interpreting.response import Results
from censspatial._samples.interpreting.selection import several_analytes, some
from censspatial._samples.request import Question, Request, option

_OF_THE_RESULT = re.compile(
    r"|m|eresr|(?:result|value|conc|measure|report|determinand|param|analyte).*"
)
_OF_THE_LIMIT = re.compile(r".*(?:limit|detect|quant).*|m?dl|rl|lo[dq]")
_OF_ANOTHER = re.compile(r"depth|height|time|temp|coord|elev")
_IN_HEADER = re.compile(
    r".*[(\[](.+)[)\]]|.*[_ ]([munpµμ]g)[_ /]?(l|kg)|.*[_ ](pp[mb])", re.IGNORECASE
)
_GLANCE = 200  # rows, which show whether a column could be one of units
_DIGITS = 13  # that a converted number keeps, so that 0.00364 mg becomes exactly 3.64 ug


class UnitColumns(NamedTuple):
    """Their positions, since a wide table may repeat the header "Units"."""

    of_values: int | None = None
    of_limits: int | None = None
    speciation: int | None = None


class Converted(NamedTuple):
    response: Censored
    units: str | None
    is_kept: NDArray[np.bool_]


def find_unit_columns(cells: pd.DataFrame, request: Request, agency: Agency | None) -> UnitColumns:
    headers = list(cells.columns)
    if request.units == "":
        return UnitColumns()

    def position(name: str | None) -> int | None:
        return headers.index(match_column(name, headers)) if name else None

    find = Finder(headers)
    own = position(request.results[0])
    assert own is not None
    named = _likely_columns(cells, own, is_limit=False)
    of_values = position(request.units) if request.units else next(iter(named), None)
    of_limits = next(iter(_likely_columns(cells, position(request.limit), is_limit=True)), None)
    if agency is None:
        return UnitColumns(of_values, of_limits)
    declared = position(find(agency.limit_units)) if request.limit else None
    return UnitColumns(
        of_values, of_limits if declared is None else declared, position(find(agency.speciation))
    )


def _likely_columns(cells: pd.DataFrame, own: int | None, *, is_limit: bool) -> list[int]:
    """Those that may hold the units of the column at ``own``, likeliest first."""
    if own is None:
        return []
    subject_of_own, ranked = guessing.bare(cells.columns[own]), []
    for k, (name, column) in enumerate(cells.items()):
        if k == own or column.dtype.kind in "biufM":
            continue
        if not (header := guessing.UNITS.fullmatch(guessing.bare(name))):
            texts = texts_of(column.head(_GLANCE))
            is_beside = k == own + 1
            if (is_beside or not is_limit) and texts and all(map(is_concentration, texts)):
                ranked.append((2 if is_beside else 4, k))
            continue
        subject = header[1]
        is_own = bool(subject) and guessing.is_about(subject_of_own, subject)
        is_of_limit = bool(_OF_THE_LIMIT.fullmatch(subject))
        is_usual = (
            is_of_limit if is_limit else _OF_THE_RESULT.fullmatch(subject) and not is_of_limit
        )
        if is_own or (is_usual and not _OF_ANOTHER.search(subject)):
            texts = texts_of(column)
            # A column "Unit" may name aquifers.
            if len(texts) == 1 or any("/" in text or is_unit(text) for text in texts):
                ranked.append((0 if is_own else 1 if k == own + 1 else 3, k))
    return [k for _, k in sorted(ranked)]


def with_limits_units(cells: pd.DataFrame, columns: UnitColumns, request: Request) -> pd.DataFrame:
    """A row with no value and no unit gets its limit's, so that a filter on the unit keeps it."""
    if columns.of_values is None or columns.of_limits is None or request.value is None:
        return cells
    own = cells.iloc[:, columns.of_values]
    value = cells[match_column(request.value, cells.columns)]
    is_bare = by_cell(own, lambda text: not text) & ~by_cell(value, has_digits)
    filled = own.astype(object).mask(is_bare, cells.iloc[:, columns.of_limits])
    cells = cells.copy(deep=False)
    cells.isetitem(columns.of_values, filled)
    return cells


def _in_header(name: str, units_row: pd.Series | None) -> str:
    """The unit that a column's header, or the row below it, states."""
    if units_row is not None and (text := str(units_row.get(name, "")).strip("()[] -")):
        return text
    if found := _IN_HEADER.fullmatch(name):
        text = "/".join(filter(None, found.groups())).strip()
        return text if is_unit(text) else ""
    return ""


def _by_row(cells: pd.DataFrame, position: int | None) -> NDArray[np.object_]:
    if position is None:
        return np.full(len(cells), "", dtype=object)
    return categories(cells.iloc[:, position]).fillna("").to_numpy(dtype=object)


def _stated(
    cells: pd.DataFrame,
    columns: UnitColumns,
    request: Request,
    results: Results,
    units_row: pd.Series | None,
) -> NDArray[np.object_]:
    """Each row's unit: its limit's, if its number is from the column of limits."""
    own, *others = (match_column(name, cells.columns) for name in request.results)
    heading = _in_header(own, units_row)
    of_values = _by_row(cells, columns.of_values)
    if request.units is None and columns.of_values is not None:
        _check_ownership(cells, own, heading, columns.of_values, set(of_values) - {""})
    of_values = np.where(of_values == "", heading, of_values)

    of_limits = _by_row(cells, columns.of_limits)
    for name in others:
        theirs = _in_header(name, units_row)
        if request.limit and fold(name) == fold(request.limit):
            of_limits = np.where(of_limits == "", theirs, of_limits)
        elif theirs and heading and parse_unit(theirs) != parse_unit(heading):
            raise ValueError(
                f"Column {own!r} is in {heading}, but {name!r} is in {theirs}. Convert one."
            )
    is_limits = (results.is_from_limits & (of_limits != "")) | (of_values == "")
    stated = np.where(is_limits, of_limits, of_values)

    speciation = _by_row(cells, columns.speciation)
    pairs = pd.Series(stated + "|" + speciation)
    return by_cell(pairs, lambda text: _with_speciation(*text.rpartition("|")[::2])).astype(object)


def _with_speciation(unit: str, speciation: str) -> str:
    is_needed = unit and fold(speciation).startswith("as") and not parse_unit(unit).of
    return f"{unit} {speciation}" if is_needed else unit


def _check_ownership(
    cells: pd.DataFrame, own: str, heading: str, position: int, texts: set[str]
) -> None:
    """A column of units may describe another column, from which these results were converted."""
    headers, measures = list(cells.columns), {parse_unit(text).measure for text in texts}
    name = headers[position]
    if heading:
        is_doubtful = bool(measures - {parse_unit(heading).measure})
    else:
        results = guessing.named(guessing.RESULT, headers)
        is_beside = position == headers.index(own) + 1
        is_adrift = not is_beside and not guessing.UNITS.fullmatch(guessing.bare(name))
        is_doubtful = len(measures) > 1 and (is_adrift or bool(results and own not in results))
    if is_doubtful:
        raise ValueError(
            f"Column {name!r} gives units ({some(sorted(texts))}) that may not be those of "
            f"{own!r}. If they are, pass {option('units', name)} (units=); if not, --units ''."
        )


def convert(
    cells: pd.DataFrame,
    columns: UnitColumns,
    request: Request,
    results: Results,
    units_row: pd.Series | None,
    found: Findings,
) -> Converted:
    """Values and limits alike, to ``request.to_units`` or else to the commonest unit."""
    response, wanted = results.response, request.to_units
    stated = _stated(cells, columns, request, results, units_row)
    needs_unit = (response.kind != "missing") & ~results.is_given_limit
    sizes = Counter(stated[needs_unit & (stated != "")].tolist())
    units = {text: parse_unit(text) for text in sizes}
    is_kept = np.ones(len(response), dtype=bool)
    if not sizes:
        if wanted:
            raise ValueError(
                "--to-units (to_units=) needs the results' units. Name their column with --units "
                "(units=)."
            )
        return Converted(response, None, is_kept)

    is_mixed = len(set(units.values())) > 1
    if is_mixed and (analytes := several_analytes(cells)):
        raise ValueError(f"The units are not constant ({some(list(sizes))}). {analytes}")
    if (bare := needs_unit & (stated == "")).any():
        rows = name_rows(cells.index[bare])
        if is_mixed:
            raise ValueError(
                f"The units are not constant ({some(list(sizes))}), and there is none in {rows}. "
                "Fill them in."
            )
        found.notes.append(f"No unit is stated in {rows}, so that of the others was taken.")
        stated = np.where(bare, next(iter(sizes)), stated)
    if not is_mixed and not wanted:
        return Converted(response, list(sizes)[-1], is_kept)

    target = wanted or sizes.most_common(1)[0][0]
    others = _of_other_kinds(units, sizes, target, is_asked=bool(wanted))
    is_kept = ~(np.isin(stated, others) if others else np.zeros(len(stated), dtype=bool))
    if others:
        found.left_out |= {
            row: f"is in {unit}"
            for row, unit in zip(cells.index[~is_kept], stated[~is_kept], strict=True)
        }
        found.notes.append(
            f"Left out as not {target}: {(~is_kept).sum():,} rows in {some(others)}."
        )
    factors = {text: _factor(text, target, cells, stated) for text in units if text not in others}
    scale = np.where(
        needs_unit, by_cell(pd.Series(stated), lambda text: factors.get(text, 1.0)), 1.0
    )
    if changed := [f"{sizes[text]:,} in {text}" for text, each in factors.items() if each != 1]:
        message = f"Converted to {target}, values and limits alike: {', '.join(changed)}."
        if request.analyte or request.units or wanted:
            found.notes.append(message)
        else:
            found.warnings.append(
                f"The units are not constant. {message} If they mark different analytes, keep one "
                "with --where."
            )
    ends = (_rounded(end * scale, scale != 1) for end in (response.lower, response.upper))
    return Converted(Censored(*ends, rows=response.rows), target, is_kept)


def _of_other_kinds(
    units: dict[str, Unit], sizes: Counter[str], target: str, *, is_asked: bool
) -> list[str]:
    """The units that count another thing than the ``target`` does. Such rows are not converted:
    results "as N" and "as NO3" are often the same samples twice."""
    kinds = {unit.of for unit in units.values()}
    kind = parse_unit(target).of
    if is_asked and kind:
        if kind not in kinds:
            raise ValueError(
                f"No result is in a unit like {target!r}. They are in {some(list(units))}."
            )
        return [text for text, unit in units.items() if unit.of != kind]
    if len(kinds - {""} if is_asked else kinds) > 1:
        choice = next(text for text, _ in sizes.most_common() if units[text].of)
        listing = ", ".join(f"{size:,} in {text}" for text, size in sizes.most_common(8))
        raise Question(
            f"The units count different things ({listing}), perhaps for the same samples. Keep one "
            f"kind, with its non-detects, by {option('to-units', choice)} (to_units=).",
            to_units=choice,
        )
    return []


def _factor(text: str, target: str, cells: pd.DataFrame, stated: NDArray[np.object_]) -> float:
    found = factor(parse_unit(text).measure, parse_unit(target).measure)
    if found is None:
        raise ValueError(
            f"The unit {text!r}, in {name_rows(cells.index[stated == text])}, "
            f"cannot be converted to {target!r}. Convert those rows yourself, or leave out their "
            "matrix or unit with --where COL!=VALUE."
        )
    return found


def _rounded(numbers: NDArray[np.float64], chosen: NDArray[np.bool_]) -> NDArray[np.float64]:
    distinct, position = np.unique(numbers[chosen], return_inverse=True)
    numbers[chosen] = np.array([float(f"{each:.{_DIGITS}g}") for each in distinct])[position]
    return numbers
