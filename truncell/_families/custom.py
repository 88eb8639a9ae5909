"""A family from the user's own generator."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from truncell._families.base import Family
from truncell._families.expression import evaluate
from truncell._families.table import EnergyTable
from truncell._types import Array

Function = Callable[[Any], Any]


class Custom(Family):
    """Any positive, decreasing generator. It is tabulated once, then runs compiled.

    Parameters
    ----------
    g : callable or str
        A function of ``t``, vectorised or not, or a formula such as ``"exp(-t) / (1 + t)^2"``.
    inverse : callable, optional
        The inverse of ``g`` as given. The sampler inverts its own table, so this gains no speed;
        it is checked against ``g``, which exposes a slip in either.
    log : bool
        Whether ``g`` returns the generator's logarithm, which cannot underflow.
    """

    def __init__(self, g: Function | str, inverse: Function | None = None, *, log: bool = False):
        if not (isinstance(g, str) or callable(g)):
            raise ValueError(f"Custom: g must be a function or an expression in t, not {g!r}.")
        self._g, self._log = g, log
        self._energy = EnergyTable(lambda t: self._log_generator(t, 0))
        if inverse is not None:
            self._check_inverse(inverse)

    def __repr__(self) -> str:
        return f"Custom({self._g!r}{', log=True' * self._log})"

    def _log_generator(self, t: Array, dim: int) -> Array:
        if isinstance(self._g, str):
            return evaluate(self._g, t, log=not self._log)
        values = _apply(self._g, t)
        # Subnormal numbers have lost their precision, so they count as underflow.
        return values if self._log else np.log(np.where(np.abs(values) < 1e-300, 0.0, values))

    def _table(self, dim: int) -> EnergyTable:
        return self._energy

    def _tail_index(self, dim: int) -> float:
        _, at_infinity = self._energy.end_powers
        return 2 * at_infinity - dim

    def _check_inverse(self, inverse: Function) -> None:
        """Refuse an ``inverse`` that does not undo ``g`` at a few moderate values of ``t``."""
        t = np.geomspace(0.01, 10, 16)
        t = t[t < self._energy.end]
        log_g = self.log_generator(t, 0)
        inverted = _apply(inverse, log_g if self._log else np.exp(log_g))
        wrong = ~np.isclose(self.log_generator(inverted, 0), log_g, rtol=1e-4, atol=1e-4)
        if wrong.any():
            first = np.argmax(wrong)
            raise ValueError(
                "Custom: inverse does not invert g: "
                f"inverse(g({t[first]:.4g})) is {inverted[first]:.4g}."
            )


def _apply(function: Function, t: Array) -> Array:
    """Call ``function`` on the whole array or, if it only takes numbers, on each element."""
    with suppress(TypeError, ValueError):  # A function of one number refuses an array.
        values = np.asarray(function(t.copy()), dtype=float)
        if values.shape == t.shape:
            return values

    def value_or_nan(value: float) -> float:
        try:
            return float(function(value))
        except (ArithmeticError, ValueError):  # The table's t is extreme enough to overflow g.
            return np.nan

    return np.array([value_or_nan(value) for value in t.tolist()])
