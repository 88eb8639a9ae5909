"""Which pair of columns holds the coordinates."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from censspatial._samples import guessing

# Each entry has the usual names of the two axes, and whether they are degrees. The first wins.
_AXES = (
    (r".*east(?:ings?)?m?", r".*north(?:ings?)?m?", False),
    (
        r"(?:utm|coord|point|pos)?x(?:coord(?:inate)?)?m?",
        r"(?:utm|coord|point|pos)?y(?:coord(?:inate)?)?m?",
        False,
    ),
    (
        r"(?:.*longitude|(?:dec|dd)?(?:long?|lng))(?:deg|dd|va|measure)?",
        r"(?:.*latitude|(?:dec|dd)?lat)(?:deg|dd|va|measure)?",
        True,
    ),
)


class CoordinateColumns(NamedTuple):
    """The headers of x and y, and their coordinate system if it is known."""

    names: tuple[str, str]
    crs: str | None = None
    lonlat: bool = False


def guess_coordinate_columns(header_rows: Iterable[Sequence[str]]) -> CoordinateColumns | None:
    """Return the first pair of columns named like coordinates, in any of several tables."""
    for headers in header_rows:
        for *patterns, lonlat in _AXES:
            x, y = (guessing.named(re.compile(pattern), headers) for pattern in patterns)
            if x and y:
                return CoordinateColumns((x[0], y[0]), lonlat=lonlat)
    return None
