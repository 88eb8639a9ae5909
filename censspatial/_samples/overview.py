"""What a file holds, for someone who has named no column: its analytes, and how to read one."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._samples import guessing
from censspatial._samples.assembling.assembly import AssembledTable, Assembler
from censspatial._samples.cells.columns import PREVIEW_ROWS, distinct_texts, has_digits, map_cells
from censspatial._samples.cells.spellings import Mark
from censspatial._samples.coordinates.headers import guess_coordinate_columns
from censspatial._samples.interpreting.counting import cell_marks, count_kinds, row_kinds
from censspatial._samples.interpreting.filtering import non_sample_rows
from censspatial._samples.interpreting.flag_detection import detect_flag_columns
from censspatial._samples.interpreting.flags import with_flag_meanings
from censspatial._samples.interpreting.interpretation import interpret
from censspatial._samples.messages import quote_some
from censspatial._samples.options import AmbiguityError, NoCoordinatesError, ReadingOptions
from censspatial._samples.samples import Samples

# By analyte, the options that read it and its number of rows of each kind.
Analytes = dict[str, tuple[ReadingOptions, dict[str, int]]]


@dataclass(frozen=True)
class Overview:
    """A file's analytes, with one of them read as an example."""

    format: str | None  # the name of the agency's format
    counts: dict[str, dict[str, int]]  # by analyte, the samples of each of `counting.KINDS`
    notes: list[str]
    options: ReadingOptions  # what must be given, beyond what the file implies, for the example
    samples: Samples | None
    obstacle: str | None  # why those options are not enough, if they are not


def overview(source: str | Path | pd.DataFrame, options: ReadingOptions) -> Overview:
    """Return the overview of a file, guessing whatever the ``options`` leave open."""
    assembler = Assembler(source, options)
    use_agency = assembler.find_agency() is not None
    if not use_agency:
        options = _with_guessed_coordinates(assembler, options)
    guessed = options if use_agency else _with_guessed_value(assembler, options)
    obstacle = None
    try:
        table = assembler.assemble(guessed, use_agency=use_agency)
    except NoCoordinatesError as error:  # The analytes can be counted all the same.
        obstacle = str(error)
        table = assembler.assemble(replace(guessed, coords=()), use_agency=use_agency)

    analytes = _analytes_in_rows(table) if table.analyte_columns else _analytes_in_columns(table)
    if not analytes:
        raise ValueError(
            f"No column of results was found among {quote_some(list(table.cells.columns))}. Name "
            "it with --value."
        )
    example, _ = max(analytes.values(), key=lambda analyte: _rank_as_example(analyte[1]))
    samples = None
    while samples is None:
        try:
            samples, _ = interpret(table, example)
        except AmbiguityError as error:  # Its suggestion settles it, so it does not come again.
            example = replace(example, **error.suggestion)
        except ValueError as error:  # The overview reports it beside the counts.
            obstacle = obstacle or str(error)
            break
    needed = replace(
        options, analyte=example.analyte, where=example.where, to_units=example.to_units
    )
    if not use_agency:
        needed = replace(
            needed, value=example.value, censored=example.censored, limit=example.limit
        )
    counts = {name: by_kind for name, (_, by_kind) in analytes.items()}
    format_name = table.agency.name if table.agency else None
    return Overview(format_name, counts, table.log.notes, needed, samples, obstacle)


def _rank_as_example(counts: dict[str, int]) -> tuple[int, int]:
    """Return a sort key that prefers five detects and five non-detects, and then many results."""
    return min(counts["left"], counts["exact"], 5), counts["exact"] + counts["left"]


def _with_guessed_coordinates(assembler: Assembler, options: ReadingOptions) -> ReadingOptions:
    """Return the options with the likeliest coordinates, among headers or else row labels."""
    document = assembler.document
    if options.coords is not None or document.has_points:
        return options
    guess = assembler.find_coordinates() or guess_coordinate_columns(
        document.first_columns(options.sheet)
    )
    if guess is None:
        return options
    return replace(options, coords=guess.names, lonlat=options.lonlat or guess.lonlat)


def _with_guessed_value(assembler: Assembler, options: ReadingOptions) -> ReadingOptions:
    """Return the options with ``value`` set, if some sheet has exactly one column whose name says
    that it holds results."""
    for headers in assembler.document.headers(options.sheet):
        if len(names := guessing.named(guessing.RESULT, headers)) == 1:
            return replace(options, value=names[0])
    return options


def _holds_results(column: pd.Series) -> bool:
    """Return whether a column's header and first cells could be those of an analyte's results."""
    others = guessing.NO_ANALYTE, guessing.LIMIT, guessing.FLAG, guessing.UNITS
    if column.dtype.kind in "bM" or any(guessing.matches(other, column.name) for other in others):
        return False
    preview = column.head(PREVIEW_ROWS)
    texts, marks = distinct_texts(preview), cell_marks(preview)
    is_mostly_read = 2 * (marks == Mark.UNKNOWN).sum() < (marks != Mark.EMPTY).sum()
    return bool(is_mostly_read) and set(texts) != {"0", "1"} and any(map(has_digits, texts))


def _result_columns(table: AssembledTable) -> list[str]:
    """Return the columns that may hold results, but for coordinates and repeated headers."""
    headers, coords = table.cells.columns, set(map(fold, table.options.coords or ()))
    names = headers[~headers.duplicated(keep=False)]
    return [
        name for name in names if fold(name) not in coords and _holds_results(table.cells[name])
    ]


def _options_for_column(table: AssembledTable, value: str, *, is_only: bool) -> ReadingOptions:
    """Return the options that read the column ``value``, with the flags and limits that go with it.

    Unless it ``is_only`` column of results, a column of limits must be named after it.
    """
    cells, options = table.cells, replace(table.options, value=value)
    flags = options.censored or next(iter(detect_flag_columns(cells, options)), None)
    limits = [
        name
        for name in guessing.named(guessing.LIMIT, cells.columns)
        if (is_only or guessing.is_about(guessing.header_key(name), guessing.header_key(value)))
        and Mark.UNKNOWN not in cell_marks(cells[name].head(PREVIEW_ROWS))
    ]
    has_words = not all(map(has_digits, distinct_texts(cells[value])))
    needs_limits = has_words or (flags and not map_cells(cells[value], has_digits).all())
    limit = options.limit or (limits[0] if needs_limits and limits else None)
    return replace(options, censored=flags, limit=limit)


def _is_sample(table: AssembledTable) -> np.ndarray:
    """Return whether each row is a sample, and not a blank or the like."""
    marked = [rows for _, rows in non_sample_rows(table)]
    return ~np.any([np.zeros(len(table.cells), dtype=bool), *marked], axis=0)


def _analytes_in_columns(table: AssembledTable) -> Analytes:
    """Return the analytes of a wide table, which has a column for each."""
    names, is_sample = _result_columns(table), _is_sample(table)
    is_only = bool(table.options.value) or len(names) == 1
    analytes = {}
    for name in names:
        options = _options_for_column(table, name, is_only=is_only)
        kinds = row_kinds(table.cells, with_flag_meanings(table, options))
        analytes[name] = options, count_kinds(kinds[is_sample])
    return analytes


def _analytes_in_rows(table: AssembledTable) -> Analytes:
    """Return the analytes of a long table, which names one in each row, in alphabetical order."""
    options = table.options
    if table.agency is None or options.value is None:
        if (value := options.value or next(iter(_result_columns(table)), None)) is None:
            return {}
        options = _options_for_column(table, value, is_only=True)
    column = table.cells[table.analyte_columns[0]]
    spelling = {fold(text): text for text in reversed(distinct_texts(column))}
    position = {key: k for k, key in enumerate(sorted(spelling))}
    names = [spelling[key] for key in position]
    groups = map_cells(column, lambda text: position.get(fold(text), -1))
    groups[~_is_sample(table)] = -1
    kinds = pd.Series(row_kinds(table.cells, with_flag_meanings(table, options)))
    return {
        names[k]: (replace(options, analyte=names[k]), count_kinds(group.to_numpy()))
        for k, group in kinds.groupby(groups)
        if k >= 0
    }
