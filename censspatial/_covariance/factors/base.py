"""What a factor is: a correlation between two rows, read from one of their inputs."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import NamedTuple

from censspatial._inputs import Input, Inputs
from censspatial._parameters import Parameter, Values
from truncell._support import Array

Derivatives = dict[str, Array]


class Scan(NamedTuple):
    """Values to try in the search for a start. Peaks are sought along the ``steps`` of the
    parameter ``name``, taking the best of the ``variants`` at each."""

    name: str
    steps: list[float]
    variants: list[dict[str, float]]


class Factor(ABC):
    """A correlation that is 1 between rows with the same input."""

    @property
    @abstractmethod
    def input(self) -> Input:
        """What it reads."""

    @property
    def is_directional(self) -> bool:
        """Whether it needs each component of the difference between two rows, not its length."""
        return False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What it has to be estimated."""
        return ()

    @abstractmethod
    def __call__(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """The correlations, and their derivatives by each of its parameters in ``varied``.

        ``lags`` holds distances of any shape or, if directional, their components (d, ...).
        """

    def scan(self, inputs: Inputs, values: Values, free: Collection[str]) -> Scan | None:
        """Where else than at ``values`` the likelihood may have a peak."""
        return None

    def check(self, inputs: Inputs, free: Collection[str]) -> None:  # noqa: B027
        """Raise a ValueError if these rows cannot determine its ``free`` parameters."""
