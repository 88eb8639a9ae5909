"""What a transform is, and the one that changes nothing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from censspatial._messages import name_rows
from censspatial._parameters import Parameter, Values
from censspatial._samples.censored import Censored
from truncell._support import Array


class Transform(ABC):
    """An increasing map from data units to the modelled scale, for positive data.

    One that is sampled may hold several draws. They lie along the last axis of each argument.
    """

    @property
    @abstractmethod
    def name(self) -> str | None:
        """The transform as ``transform=`` spells it."""

    @abstractmethod
    def forward(self, values: Array) -> Array:
        """Map data units to the modelled scale. A lower limit of 0 or less becomes ``-inf``."""

    @abstractmethod
    def backward(self, values: Array) -> Array:
        """Map the modelled scale to data units."""

    @abstractmethod
    def backward_mean(self, mean: Array, variance: Array | float) -> Array:
        """Return the mean, in data units, of a normal on the modelled scale."""

    @abstractmethod
    def log_slope(self, values: Array) -> Array:
        """Return the log of `forward`'s derivative, which sums to the exact rows' log-Jacobian."""

    @property
    def highest(self) -> float:
        """The value as which `backward_mean` counts any that is higher."""
        return np.inf

    def allowance(self, mean: Array, variance: Array | float) -> Array:
        """Return what an upper limit adds to `backward_mean`, for values above the `highest`."""
        return np.zeros_like(mean)

    @property
    def n_draws(self) -> int:
        """The number of draws that it holds."""
        return 1

    def take(self, draws: Array | slice) -> "Transform":
        """Return some of its draws, or itself if it has no axis of draws."""
        return self

    def to_fitted_scale(self, values: Array) -> Array:
        """Map values from the scale that its draws share to that of the fit's own transform."""
        return values

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The transform's parameters that are to be estimated."""
        return ()

    @property
    def values(self) -> dict[str, float]:
        """The present value of each of the `parameters`."""
        return {}

    @property
    def starts(self) -> list[dict[str, float]]:
        """The values of the `parameters` from which their search may begin."""
        return []

    def with_argument(self, text: str) -> "Transform":
        """Return the transform that ``name:text`` spells."""
        raise ValueError(f"The {self.name} transform has no parameter to set to {text!r}.")

    def at(self, values: Values) -> "Transform":
        """Return the transform with its parameters taken from ``values``."""
        return self

    def includes(self, other: "Transform") -> bool:
        """Return whether ``other`` is this, at some value of its parameters and up to its units."""
        return self == other

    def label(self, response: str) -> str:
        """Return what to call the response on the modelled scale."""
        return f"{self.name}({response})"

    def threshold(self, values: ArrayLike) -> Array:
        """Check a threshold that the user gave, and return it on the modelled scale."""
        return self.forward(self._checked_threshold(values))

    def _checked_threshold(self, values: ArrayLike) -> Array:
        """Return a threshold as an array, or raise if it has no place on the modelled scale."""
        values = np.asarray(values, dtype=float)
        if not np.isfinite(values).all():
            raise ValueError("The threshold must be a finite number.")
        if self.name and (values <= 0).any():
            raise ValueError(
                f"The threshold is in data units, so under {self.name} it must be positive."
            )
        return values

    def check_digits(self, values: Array) -> None:  # noqa: B027
        """Raise a ValueError if rounding would spoil these values on the modelled scale."""

    def apply(self, response: Censored) -> Censored:
        """Return the response on the modelled scale, refusing values that have no place there."""
        bad = (response.upper <= 0) | (np.isfinite(response.lower) & (response.lower < 0))
        if self.name and bad.any():
            raise ValueError(self._refusal(response[bad]))
        self.check_digits(response.upper[np.isfinite(response.upper)])
        lower, upper = self.forward(response.lower), self.forward(response.upper)
        return Censored(lower, upper, rows=response.rows)

    def _refusal(self, bad: Censored) -> str:
        """Return the message that refuses these non-positive results, with the remedies."""
        text = (
            f"The {self.name} transform needs positive values and limits, but there is a "
            f"non-positive one in {name_rows(bad.rows)}. "
        )
        if (bad.upper < 0).any():
            text += (
                "If a negative value means minus the detection limit, use --negative-is-limit "
                "(negative_is_limit=True). "
            )
        return text + (
            "Write a non-detect as below its limit, such as '<0.5', or give the limit of flagged "
            "ones with --limit-value (limit_value=); or fit without the transform. Only if it is "
            "a code for no result at all, declare it with --missing (missing=)."
        )


@dataclass(frozen=True)
class Identity(Transform):
    """The data's own scale, on which any sign is allowed."""

    name = None

    def forward(self, values: Array) -> Array:
        return values

    def backward(self, values: Array) -> Array:
        return values

    def backward_mean(self, mean: Array, variance: Array | float) -> Array:
        return mean

    def log_slope(self, values: Array) -> Array:
        return np.zeros_like(values)

    def label(self, response: str) -> str:
        return response
