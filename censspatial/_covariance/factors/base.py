"""What a factor is: a correlation between two rows, read from one of their inputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, Self

from censspatial._covariance.correlations import Correlation
from censspatial._inputs import Input, Inputs
from censspatial._parameters import Parameter, Values
from truncell._support import Array

Derivatives = dict[str, Array]


class Setting(NamedTuple):
    """What a factor's text is read against."""

    correlation: Correlation  # the model's own keywords
    anisotropic: bool
    dim: int  # of the coordinates; 0 without any
    lonlat: bool
    column: Callable[[str], str]  # finds the column that a name stands for


class Scan(NamedTuple):
    """A line of values, along which the search for a start looks for peaks."""

    steps: list[dict[str, float]]
    is_followed: bool = False  # whether they are so close that the other parameters can keep up
    # If not, the noise gets these shares of the variance: a peak is mostly field or mostly noise.
    noise_shares: tuple[float, ...] = (0.1, 0.7)


class Factor(ABC):
    """A correlation that is 1 between rows with the same input."""

    is_grouping = False  # whether it is 0 between all other rows

    @classmethod
    @abstractmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        """From the texts between its brackets."""

    @property
    @abstractmethod
    def input(self) -> Input:
        """What it reads."""

    @abstractmethod
    def __call__(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """The correlations, and their derivatives by each of its parameters in ``varied``.

        ``lags`` holds distances of any shape or, if directional, their components (d, ...).
        """

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What it has to be estimated."""
        return ()

    @property
    def vanishing(self) -> dict[str, float]:
        """A parameter's value at which it is 1 between all rows, if it has one."""
        return {}

    @property
    def is_directional(self) -> bool:
        """Whether it needs each component of the difference between two rows, not its length."""
        return False

    @property
    def label(self) -> str:
        """What stands for it in the names of a later term's parameters."""
        return self.input.column

    @property
    def likeness(self) -> str:
        """Which samples it correlates, in words that follow "samples"."""
        return f"alike in {self.input.column}"

    def positions(self, points: Array, survey: Inputs, values: Values) -> Array:
        """``points`` (n, d) of its input, placed so that the nearer two are, the more correlated,
        and so that at a distance of 1 they hardly are. Vecchia's neighbours are sought there."""
        return points / survey.distances(self.input).extent

    def scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Where else than at ``values`` the likelihood may have a broad peak."""
        return iter(())

    def finer_scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Where it may have narrow ones, likeliest first. The search takes what it can afford."""
        return iter(())

    def check(self, inputs: Inputs, free: Collection[str]) -> None:  # noqa: B027
        """Raise a ValueError if these rows cannot determine its ``free`` parameters."""

    def includes(self, other: "Factor") -> bool:
        """Whether ``other`` is this factor, or a case of it."""
        return self == other
