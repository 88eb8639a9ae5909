"""How finely results were rounded, which bounds the nugget where repeats agree exactly.

Two results that are reported alike may differ by up to one unit ``w`` of their last digit. So their
noise has at least the variance of that rounding, ``w**2 / 12``.
"""

from decimal import Decimal

import numpy as np

from censspatial._transforms.base import Transform
from truncell._support import Array

_MOST_DIGITS = 7  # A result that needs so many was not rounded, and so many survive any transform.
_MOST_READ = 2000  # distinct results, from which the laboratory's digits are judged


def equal_repeats(values: Array, group: Array) -> Array:
    """Return whether each of the ``values`` equals another in its ``group``."""
    pairs = np.column_stack([group, values])
    _, pair, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    return counts[pair.ravel()] > 1


def rounding_variance(transform: Transform, exact: Array, tied: Array) -> float:
    """Return the mean variance of rounding in the ``tied`` results, judged from all the ``exact``
    ones. The arguments and the result are on the modelled scale."""
    distinct = np.unique(exact)
    results = transform.backward(distinct[:: -(-len(distinct) // _MOST_READ)])
    written = [Decimal(f"{value:.{_MOST_DIGITS}g}").normalize().as_tuple() for value in results]
    # A laboratory keeps so many significant digits, or so many decimals, whichever is coarser.
    n_digits = max(len(number.digits) for number in written)
    finest = min(int(number.exponent) for number in written)
    values = transform.backward(tied)
    first_digit = np.array([Decimal(f"{value:.{_MOST_DIGITS}g}").adjusted() for value in values])
    half_unit = 10.0 ** np.maximum(first_digit - n_digits + 1, finest) / 2
    widths = transform.forward(values + half_unit) - transform.forward(values - half_unit)
    return float(np.mean(widths**2) / 12)
