"""Refusing terms that the rows cannot tell from the noise, the trend or each other."""

from collections.abc import Collection
from itertools import combinations

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.terms import Term
from censspatial._inputs import Inputs
from truncell._support import Array

_SPANNED = 1e-8  # A group's indicator this near the trend's columns is one of their combinations.


def check_distinct(
    covariance: Covariance, inputs: Inputs, trend: Array, free: Collection[str]
) -> None:
    """Raise a ValueError if these rows cannot identify the terms' ``free`` parameters, beside the
    estimated coefficients of ``trend`` (n, k)."""
    has_free_noise = set(covariance.noise.names) <= set(free)
    for term in covariance.terms:
        term.check(inputs, free)
        _check_variation(term, inputs, free, has_free_noise)
    offsets = [term for term in covariance.terms if term.is_grouping and term.variance_name in free]
    for term in offsets:
        if _is_spanned(_groups(term, inputs), trend):
            raise ValueError(
                f"The term {term.text!r} cannot be told apart from the trend, which already has a "
                "level for each of its groups. Remove one of them."
            )
    for first, second in combinations(offsets, 2):
        both = inputs.only(first.inputs + second.inputs).grouping().sizes
        if len(both) == _groups(first, inputs).max() + 1 == _groups(second, inputs).max() + 1:
            raise ValueError(
                f"The terms {first.text!r} and {second.text!r} cannot be told apart: they put the "
                "rows in the same groups. Remove one of them."
            )


def _groups(term: Term, inputs: Inputs) -> Array:
    """Return each row's group. The term is 0 between rows of different groups."""
    grouping = term.grouping_inputs
    return inputs.only(grouping).grouping().group if grouping else np.zeros(len(inputs), int)


def _check_variation(
    term: Term, inputs: Inputs, free: Collection[str], has_free_noise: bool
) -> None:
    """Raise a ValueError if a term has one group, one row a group, or a factor that is constant."""
    if not {parameter.name for parameter in term.parameters} & set(free):
        return
    grouping = term.grouping_inputs
    for name in grouping:
        if not np.ptp(inputs[name], axis=0).any():
            raise ValueError(
                f"In the term {term.text!r}, every row with a result has the same "
                f"{name.description}: a group with one level cannot be told apart from the "
                "intercept. Remove that factor."
            )
    n_groups = _groups(term, inputs).max() + 1
    if n_groups == len(inputs) and term.variance_name in free and has_free_noise:
        raise ValueError(
            f"The term {term.text!r} cannot be told apart from the nugget: each of its groups has "
            "only one row with a result. Remove it."
        )
    for factor in term.factors:
        if not {p.name + term.suffix for p in factor.parameters} & set(free):
            continue
        varies = np.ptp(inputs[factor.input], axis=0).any()
        if grouping:
            varies = len(inputs.only([*grouping, factor.input]).grouping().sizes) > n_groups
        if not varies:
            among = "within any of its groups" if grouping else "among the rows with a result"
            raise ValueError(
                f"In the term {term.text!r}, there is no variation in {factor.input.description} "
                f"{among}, so nothing can be estimated along it. Remove that factor."
            )


def _is_spanned(group: Array, trend: Array) -> bool:
    """Return whether the columns of ``trend`` span the indicator of every ``group``."""
    n_groups = group.max() + 1
    if n_groups > trend.shape[1]:
        return False
    indicators = 1.0 * (group[:, None] == np.arange(n_groups))
    basis = np.linalg.qr(trend)[0]
    return bool(np.abs(indicators - basis @ (basis.T @ indicators)).max() < _SPANNED)
