"""``site``: a lasting offset for each location."""

from dataclasses import dataclass
from typing import Self

from censspatial._covariance.factors.base import Setting
from censspatial._covariance.factors.grouping import Grouping
from censspatial._inputs import COORDINATES, Input


@dataclass(frozen=True)
class Site(Grouping):
    """1 where the coordinates are equal, else 0."""

    @classmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        if arguments:
            raise ValueError("site takes no arguments. To group by a column, write same(column).")
        return cls()

    @property
    def input(self) -> Input:
        return COORDINATES

    @property
    def label(self) -> str:
        return "site"

    @property
    def likeness(self) -> str:
        return "at the same location"
