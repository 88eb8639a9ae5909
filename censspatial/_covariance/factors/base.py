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
    """What the rest of the model contributes to the reading of a factor's text."""

    correlation: Correlation  # the model's own keywords
    anisotropic: bool
    dim: int  # of the coordinates; 0 without any
    lonlat: bool
    column: Callable[[str], str]  # finds the column that a name stands for


class Scan(NamedTuple):
    """A line of values, along which the search for a start looks for local maxima."""

    steps: list[dict[str, float]]
    is_profiled: bool = False  # whether they are so close that the other parameters can keep up
    # If not, the noise gets these shares of the variance: a maximum is mostly field or noise.
    noise_shares: tuple[float, ...] = (0.1, 0.7)


class Factor(ABC):
    """A correlation that is 1 between rows with the same input."""

    is_grouping = False  # whether it is 0 between all other rows

    @classmethod
    @abstractmethod
    def from_arguments(cls, arguments: list[str], setting: Setting) -> Self:
        """Return the factor for the comma-separated texts between its brackets."""

    @property
    @abstractmethod
    def input(self) -> Input:
        """The input that the factor reads."""

    @abstractmethod
    def __call__(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """Return the correlations, and their derivatives by each of its parameters in ``varied``.

        ``lags`` holds distances of any shape or, if directional, their components (d, ...).
        """

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The factor's parameters, under their plain names."""
        return ()

    @property
    def neutral_values(self) -> dict[str, float]:
        """The value, for any parameter that has one, at which the factor is 1 between all rows."""
        return {}

    @property
    def is_directional(self) -> bool:
        """Whether the factor needs the components of a difference between rows, not its length."""
        return False

    @property
    def label(self) -> str:
        """The word that stands for the factor in the names of a later term's parameters."""
        return self.input.column

    @property
    def similarity(self) -> str:
        """Which samples the factor correlates, in words that follow "samples"."""
        return f"alike in {self.input.column}"

    def positions(self, points: Array, survey: Inputs, values: Values) -> Array:
        """Return the input's ``points`` (n, d), placed so that nearer ones are more correlated,
        and those 1 apart hardly are. Vecchia's neighbours are sought among these positions."""
        return points / survey.distances(self.input).extent

    def scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Yield lines along which the likelihood may have a broad maximum away from ``values``."""
        return iter(())

    def finer_scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Yield lines that may hold narrow maxima, likeliest first, while the search has time."""
        return iter(())

    def check(self, inputs: Inputs, free: Collection[str]) -> None:  # noqa: B027
        """Raise a ValueError if these rows cannot determine the factor's ``free`` parameters."""

    def includes(self, other: "Factor") -> bool:
        """Return whether ``other`` is this factor, or a special case of it."""
        return self == other
