"""AGS4, the exchange format of ground investigations: quoted text, in groups that are tables."""

import re

from censspatial._files.cells.rows import Rows
from censspatial._files.text.delimited import split_at

_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*"GROUP"\s*,\s*"')
_START_OF_AGS3 = re.compile(rb'(?:\xef\xbb\xbf)?\s*"\*\*[A-Z]{4}"')


def is_ags(head: bytes) -> bool:
    """Return whether a file that starts with ``head`` is AGS4. Refuse the older AGS3."""
    if _START_OF_AGS3.match(head):
        raise ValueError("The file is AGS3. Ask for it as AGS4, or save its results as CSV.")
    return bool(_START.match(head))


def split_groups(text: str) -> dict[str, Rows]:
    """Return each group's headings and data, padded so that each row keeps its line number."""
    lines = split_at(text, ",")
    groups: dict[str, list[tuple[str, ...]]] = {}
    name, width = "", 0
    for position, line in enumerate(lines):
        kind = line[0] if line else ""
        if kind == "GROUP" and len(line) > 1:
            name, width = line[1], 0
            if name in groups:
                raise ValueError(f"Row {position + 1} starts the group {name} a second time.")
        elif kind in ("HEADING", "DATA"):
            if kind == "HEADING":
                width = len(line)
            if len(line) != width:
                raise ValueError(
                    f"Row {position + 1} has {len(line)} cells, but the HEADING of {name} has "
                    f"{width}."
                )
            rows = groups.setdefault(name, [])
            rows += [()] * (position - len(rows))
            rows.append(tuple(line[1:]))
        elif any(line) and kind not in ("UNIT", "TYPE"):
            raise ValueError(
                f"Row {position + 1} starts with {kind[:20]!r}, which AGS4 does not allow."
            )
    if not groups:
        raise ValueError("The AGS4 file has no HEADING, and so no table.")
    return dict(groups)
