"""What the factors that group rows share."""

from collections.abc import Collection

from censspatial._covariance.factors.base import Derivatives, Factor
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from truncell._support import Array

_APART = 1e3  # Groups are placed this many ranges apart, so that a row's own comes first.


class Grouping(Factor):
    """A factor that is 1 where the input is equal, and otherwise 0."""

    is_grouping = True

    def __call__(
        self, lags: Array, values: Values, varied: Collection[str]
    ) -> tuple[Array, Derivatives]:
        return 1.0 * (lags == 0), {}

    def positions(self, points: Array, survey: Inputs, values: Values) -> Array:
        return points * (_APART / survey.distances(self.input).spacing)
