"""From delimited text, such as CSV, to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

from censspatial._files.cells.numerals import is_number
from censspatial._files.cells.rows import HEADER_SEARCH_ROWS, Rows, find_header
from censspatial._files.source import HEAD_BYTES
from censspatial._messages import name_rows

# The tab wins ties, so that a file of one column keeps its decimal commas.
_SEPARATORS = "\t,;| "
_MAX_LINE = 50_000  # characters searched for a header: under the csv module's limit on a cell
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)


def split_text(text: str, wanted: Sequence[str]) -> tuple[Rows, str]:
    """Return the rows and their separator: the declared one, or that which shows ``wanted``."""
    if declared := _DECLARATION.match(text):
        # Spreadsheets hide this line, so it takes no row number.
        return split_at(text[declared.end() :], declared[1]), declared[1]
    separator = _find_separator(text, wanted)
    return split_at(text, separator), separator


def split_head(text: str, wanted: Sequence[str]) -> tuple[Rows, str]:
    """Return the first rows, one a line, and the separator of a text that may be cut short."""
    declared = _DECLARATION.match(text)
    separator = declared[1] if declared else _find_separator(text, wanted)
    return _split_lines(_first_lines(text), separator), separator


def split_at(text: str, separator: str) -> Rows:
    """Return the rows of ``text`` under a known separator, allowing harmless stray quotes."""
    try:
        return _split(_lines(text), separator, strict=True)
    except ValueError:
        # Stray quotes are harmless as long as none of them swallows the lines that follow.
        rows = _split(_lines(text + "\n\n"), separator, strict=False)
        if len(rows) != sum(1 for _ in _lines(text + "\n\n")):
            raise
        return rows


def check_lengths(rows: Rows, header: int, separator: str) -> list[str]:
    """Refuse rows whose cells may have slid sideways, and return a warning of any short rows."""
    width = len(rows[header])
    body = rows[header + 1 :]
    if set(map(len, body)) <= {0, width}:
        return []
    usual_width = Counter(len(row) for row in body if row).most_common(1)[0][0]
    short = []
    for number, row in enumerate(body, header + 2):
        if len(row) == width or (len(row) == usual_width > width and not any(row[width:])):
            continue
        if len(list(islice(filter(is_number, row), 2))) < 2:
            continue  # It is a remark, which may hold any number of separators.
        if len(row) > width or separator == " ":
            raise ValueError(
                f"Row {number} has {len(row)} cells, but the header in row {header + 1} has "
                f"{width}: {separator.join(row)[:80]!r}. Put quotes around any cell that holds "
                f"{separator!r}, and give every column a name."
            )
        if any(row) and any(rows[header][len(row) :]):
            short.append(number)
    if not short:
        return []
    return [f"Fewer cells than the header in {name_rows(short)}: the last were taken as empty."]


def _lines(text: str) -> Iterable[str]:
    """Return the lines with their endings. Unlike `str.splitlines`, only CR and LF end one."""
    return io.StringIO(text, newline="")


def _split(lines: Iterable[str], separator: str, *, strict: bool) -> Rows:
    """Return the rows of trimmed cells in the lines. If ``strict``, a stray quote is an error."""
    if separator == " ":
        lines = (line.strip() for line in lines)
    # Tuples of text, unlike lists, are not scanned again and again by the garbage collector.
    rows = []
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict):
            rows.append(tuple(map(str.strip, row)))
    except csv.Error as error:
        raise ValueError(
            f"Row {len(rows) + 1} cannot be split into cells ({error}). "
            'Look there for a quote (") that is not closed.'
        ) from None
    return rows


def _first_lines(text: str) -> list[str]:
    """Return the lines in which a header is sought."""
    return [line[:_MAX_LINE] for line in islice(_lines(text[:HEAD_BYTES]), HEADER_SEARCH_ROWS)]


def _split_lines(lines: list[str], separator: str) -> Rows:
    """Return one row for each line, so that an unclosed quote cannot hide the lines after it."""
    return [row for line in lines for row in _split([line], separator, strict=False)]


def _find_separator(text: str, wanted: Sequence[str]) -> str:
    """Return the separator under which a header has the most ``wanted`` names, then most text."""
    head = _first_lines(text)

    def score(separator: str) -> tuple[int, int]:
        rows = _split_lines(head, separator)
        position, n_matches, n_texts = find_header(rows, wanted)
        if not wanted and rows:  # A line of prose may hold commas, but no other line has as many.
            n_texts *= sum(len(row) == len(rows[position]) for row in rows) > 1
        # Spaces split any title into many cells, so only names count in their favour.
        return n_matches, 0 if separator == " " else n_texts

    return max(_SEPARATORS, key=score)
