"""``same(column)``: an offset for each well, laboratory or patient."""

from dataclasses import dataclass
from typing import Self

from censspatial._covariance.factors.base import Setting
from censspatial._covariance.factors.grouping import Grouping
from censspatial._inputs import Input


@dataclass(frozen=True)
class Same(Grouping):
    """The factor that is 1 where ``column`` is equal, and otherwise 0."""

    column: str

    @classmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        if len(arguments) != 1:
            raise ValueError("same takes one column, as in same(well). For two, multiply.")
        return cls(setting.column(arguments[0]))

    @property
    def input(self) -> Input:
        return Input("label", self.column)

    @property
    def similarity(self) -> str:
        return f"with the same {self.column}"
