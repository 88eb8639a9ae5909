"""Patterns which suggest that results are not what they seem."""

import numpy as np

from censspatial._messages import name_rows
from censspatial._samples.censored import Censored

_SHORTEST_RUN = 5  # Fewer equal values in a row may be replicates.


def substitution_warnings(response: Censored) -> list[str]:
    """Return a warning if nothing is flagged but many values are tied at the minimum."""
    kind = response.kind
    values, counts = np.unique(response.lower[kind == "exact"], return_counts=True)
    if (kind == "left").any() or len(values) == 0:
        return []
    # Coarse rounding ties the next value about as often.
    if counts[0] < max(4, 0.1 * counts.sum(), 2 * counts[1:2].sum()):
        return []
    return [
        f"{counts[0]:,} of {counts.sum():,} values are tied at the minimum, {values[0]:g}, and "
        "none is flagged. If a limit was substituted for non-detects, write them as '<limit' or "
        "flag them with --censored (censored=)."
    ]


def zero_limit_warnings(response: Censored) -> list[str]:
    """Return a warning of non-detects "below 0" among results that are all positive."""
    kind = response.kind
    is_zero = (kind == "left") & (response.upper == 0)
    measured = response.lower[kind == "exact"]
    if not is_zero.any() or not len(measured) or measured.min() <= 0:
        return []
    return [
        f"The limit is 0 in {name_rows(response.rows[is_zero])}. If the file does not hold the "
        "real one, give it with --limit-value (limit_value=)."
    ]


def copied_value_warnings(response: Censored) -> list[str]:
    """Return a warning of runs of one detected value that are too long for chance."""
    values = np.where(response.lower == response.upper, response.lower, np.nan)
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    lengths = np.diff(starts, append=len(values))
    starts, lengths = starts[lengths >= _SHORTEST_RUN], lengths[lengths >= _SHORTEST_RUN]
    detected = values[~np.isnan(values)]
    distinct, counts = np.unique(detected, return_counts=True)
    steps = np.diff(detected)
    if len(distinct) > 10 and ((steps >= 0).all() or (steps <= 0).all()):
        return []  # Sorting by result puts equal values side by side.
    share_elsewhere = (counts[np.searchsorted(distinct, values[starts])] - lengths) / len(values)
    # The expected number of such runs, were the rows in random order, is below 0.01.
    unlikely = len(values) * share_elsewhere ** (lengths - 1) < 0.01
    if not unlikely.any():
        return []
    longest = np.argmax(lengths * unlikely)
    start, length = starts[longest], lengths[longest]
    others = f" Such runs in the table: {unlikely.sum():,}." if unlikely.sum() > 1 else ""
    return [
        f"{length:,} neighbouring rows, {response.rows[start]} to "
        f"{response.rows[start + length - 1]}, carry the same detected value, {values[start]:g}. "
        f"One result copied over many rows is not replication: if so, keep one row.{others}"
    ]
