"""``along(column)``: correlation by the gap in a date, a depth or any other number."""

import re
from dataclasses import dataclass, replace
from typing import Self

from censspatial._covariance.correlations import Exponential, as_correlation
from censspatial._covariance.factors.base import Setting
from censspatial._covariance.factors.decaying import Decaying
from censspatial._inputs import FUNCTIONS, Input
from censspatial._parameters import Parameter

_CALL = re.compile(rf"(?:np\.)?({'|'.join(FUNCTIONS)})\s*\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Along(Decaying):
    """``correlation(|gap| / phi_<column>)``, where the gap may be in a ``function`` of the column.

    Dates count in years of 365.25 days.
    """

    column: str
    function: str = ""

    @classmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        if len(arguments) not in (1, 2):
            raise ValueError(
                "along takes a column, and optionally a correlation: along(date), or "
                "along(log(depth), gaussian)."
            )
        correlation = as_correlation(arguments[1]) if arguments[1:] else Exponential()
        if call := _CALL.fullmatch(arguments[0]):
            return cls(correlation, setting.column(call[2].strip()), call[1])
        return cls(correlation, setting.column(arguments[0]))

    @property
    def input(self) -> Input:
        return Input("number", self.column, self.function)

    @property
    def range_name(self) -> str:
        return f"phi_{self.column}"

    @property
    def range_meaning(self) -> str:
        return f"How far that pattern reaches in {self.input.description}"

    @property
    def similarity(self) -> str:
        return f"close in {self.column}"

    @property
    def _shape(self) -> Parameter | None:
        """The correlation's shape parameter, if it is estimated, named after the column."""
        shape = super()._shape
        return shape and replace(shape, name=f"{shape.name}_{self.column}")
