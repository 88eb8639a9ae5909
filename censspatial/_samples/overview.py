"""What a file holds, for someone who has named no column: its analytes, and how to read one."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from censspatial._files.tables.headers import fold
from censspatial._samples import guessing
from censspatial._samples.assembling.assembly import Assembler, Assembly
from censspatial._samples.cells.columns import by_cell, has_digits, texts_of
from censspatial._samples.cells.spellings import Mark
from censspatial._samples.interpreting import selection, tally
from censspatial._samples.interpreting.interpretation import (
    analyte_columns,
    interpret,
    with_meanings,
)
from censspatial._samples.interpreting.unnamed import flag_columns
from censspatial._samples.request import NoCoordinatesError, Question, Request
from censspatial._samples.samples import Samples

_MOST_QUESTIONS = 5
_GLANCE = 2000  # rows, which show whether a column holds results


@dataclass(frozen=True)
class Overview:
    """
    Attributes
    ----------
    counts : dict
        For each analyte, the rows of each of `tally.KINDS`. Blanks are not counted.
    request : Request
        What to ask for, beyond what the file implies, to read one of them.
    samples : Samples, optional
        What that reads. If it does not, ``obstacle`` says why.
    """

    format: str | None
    counts: dict[str, dict[str, int]]
    notes: list[str]
    request: Request
    samples: Samples | None
    obstacle: str | None


def overview(source: str | Path | pd.DataFrame, given: Request) -> Overview:
    assembler = Assembler(source, given)
    recognised = assembler.recognised()
    asked = given if recognised else _guessed_coordinates(assembler, given)
    obstacle = None
    try:
        assembly = _assembled(assembler, asked, bool(recognised))
    except NoCoordinatesError as error:
        obstacle = str(error)
        assembly = _assembled(assembler, replace(asked, coords=()), bool(recognised))

    requests, counts = _long(assembly) if analyte_columns(assembly) else _wide(assembly)
    if not counts:
        raise ValueError(
            "No column of results was found among "
            f"{selection.some(list(assembly.cells.columns))}. Name it with --value."
        )
    # The example is the analyte with the most results, among those that have non-detects.
    name = max(
        counts,
        key=lambda k: (
            min(counts[k]["left"], counts[k]["exact"], 5),
            counts[k]["exact"] + counts[k]["left"],
        ),
    )
    request, samples = requests[name], None
    for _ in range(_MOST_QUESTIONS):
        try:
            samples = interpret(assembly, request)[0]
            break
        except Question as question:
            request = replace(request, **question.answer)
        except ValueError as error:
            obstacle = obstacle or str(error)
            break
    asked = replace(asked, analyte=request.analyte, where=request.where, to_units=request.to_units)
    if not recognised:
        asked = replace(asked, value=request.value, censored=request.censored, limit=request.limit)
    kind = assembly.agency.name if assembly.agency else None
    return Overview(kind, counts, assembly.found.notes, asked, samples, obstacle)


def _guessed_coordinates(assembler: Assembler, given: Request) -> Request:
    if given.coords is not None or assembler.document.has_points:
        return given
    location = assembler.location(None)
    location = location or next(
        filter(None, map(guessing.location, assembler.document.labels(given.sheet))), None
    )
    if location is None:
        return given
    return replace(given, coords=location.columns, lonlat=given.lonlat or location.lonlat)


def _assembled(assembler: Assembler, request: Request, is_delivery: bool) -> Assembly:
    """With the column of results named, if there is just one, so that its table is the one read."""
    if not is_delivery:
        for header in assembler.document.headers(request.sheet):
            if len(names := guessing.named(guessing.RESULT, header)) == 1:
                request = replace(request, value=names[0])
                break
    return assembler.assemble(request, is_delivery=is_delivery)


def _holds_results(name: str, column: pd.Series) -> bool:
    patterns = guessing.NO_ANALYTE, guessing.LIMIT, guessing.FLAG, guessing.UNITS
    if column.dtype.kind in "bM" or any(each.fullmatch(guessing.bare(name)) for each in patterns):
        return False
    if set(texts_of(column.head(_GLANCE))) == {"0", "1"}:
        return False
    marks = tally.marks_of(column.head(_GLANCE))
    is_mostly_read = 2 * (marks == Mark.UNKNOWN).sum() < (marks != Mark.EMPTY).sum()
    return bool(is_mostly_read and by_cell(column.head(_GLANCE), has_digits).any())


def _with_companions(assembly: Assembly, value: str, n_results: int) -> Request:
    """The request for one column of results, with the flags and the limits that go with it."""
    cells, request = assembly.cells, replace(assembly.request, value=value)
    flags = request.censored or next(iter(flag_columns(cells, request)), None)
    limits = [
        name
        for name in guessing.named(guessing.LIMIT, cells.columns)
        if (n_results == 1 or guessing.is_about(guessing.bare(name), guessing.bare(value)))
        and Mark.UNKNOWN not in tally.marks_of(cells[name].head(_GLANCE))
    ]
    has_numbers = by_cell(cells[value], has_digits)
    has_words = not all(map(has_digits, texts_of(cells[value])))
    is_needed = has_words or (flags and not has_numbers.all())
    limit = request.limit or (limits[0] if is_needed and limits else None)
    return replace(request, censored=flags, limit=limit)


def _result_columns(assembly: Assembly) -> list[str]:
    cells, coords = assembly.cells, set(map(fold, assembly.request.coords or ()))
    once = ~cells.columns.duplicated(keep=False)
    return [
        name
        for (name, column), is_once in zip(cells.items(), once, strict=True)
        if is_once and fold(name) not in coords and _holds_results(name, column)
    ]


def _are_samples(assembly: Assembly) -> np.ndarray:
    marked = [
        rows for _, rows in selection.not_samples(assembly.cells, assembly.agency, assembly.request)
    ]
    return ~np.any([np.zeros(len(assembly.cells), dtype=bool), *marked], axis=0)


def _wide(assembly: Assembly) -> tuple[dict[str, Request], dict[str, dict[str, int]]]:
    """A column for each analyte."""
    names, are_samples = _result_columns(assembly), _are_samples(assembly)
    n_results = 1 if assembly.request.value else len(names)
    requests = {name: _with_companions(assembly, name, n_results) for name in names}
    counts = {
        name: tally.counted(
            tally.kinds_of(assembly.cells, with_meanings(assembly, each))[are_samples]
        )
        for name, each in requests.items()
    }
    return requests, counts


def _long(assembly: Assembly) -> tuple[dict[str, Request], dict[str, dict[str, int]]]:
    """A row for each analyte of each sample."""
    request, cells = assembly.request, assembly.cells
    if assembly.agency is None or request.value is None:
        value = request.value or next(iter(_result_columns(assembly)), None)
        if value is None:
            return {}, {}
        request = _with_companions(assembly, value, 1)
    column = cells[analyte_columns(assembly)[0]]
    spelt = {fold(text): text for text in reversed(texts_of(column))}
    numbers = {key: k for k, key in enumerate(spelt)}
    analyte = np.where(
        _are_samples(assembly), by_cell(column, lambda text: numbers.get(fold(text), -1)), -1
    )
    kinds = tally.kinds_of(cells, with_meanings(assembly, request))
    groups = pd.Series(kinds).groupby(analyte)
    names = list(spelt.values())
    counts = {names[k]: tally.counted(group.to_numpy()) for k, group in groups if k >= 0}
    counts = dict(sorted(counts.items(), key=lambda item: fold(item[0])))
    return {name: replace(request, analyte=name) for name in counts}, counts
