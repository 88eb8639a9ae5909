"""``site``: a lasting offset for each location."""

from dataclasses import dataclass
from typing import Self

from censspatial._covariance.factors.base import Setting
from censspatial._covariance.factors.grouping import Grouping
from censspatial._inputs import COORDINATES


@dataclass(frozen=True)
class Site(Grouping):
    """The factor that is 1 where the coordinates are equal, and otherwise 0."""

    input = COORDINATES
    label = "site"
    similarity = "at the same location"

    @classmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        if arguments:
            raise ValueError("site takes no arguments. To group by a column, write same(column).")
        return cls()
