"""Likelihoods that rise without end as a variance falls to 0."""

import numpy as np
from scipy import linalg

from censspatial._messages import in_order, name_rows
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.problem import Problem
from truncell._support import Array

_ROUNDING = 1e-9  # of the response's spread: what least squares leaves of an exact fit


def why_unbounded(mapping: ParameterMap, problem: Problem, x: Array) -> str | None:
    """The cause, if the likelihood has no maximum. ``problem`` is on the scale of the estimate
    ``x``."""
    covariance = problem.covariance
    can_vanish = [
        name
        for name in covariance.variances
        if mapping.fixed.get(name, 0) == 0 and mapping.bounds.get(name, (0,))[0] <= 0
    ]
    if len(can_vanish) == len(covariance.variances) and _fits_exactly(mapping, problem):
        n_exact = len(problem) - len(problem.censored)
        return (
            f"the trend can pass through all {n_exact} measured values and satisfy every limit, so "
            "it rises without end as the variance falls to 0. Use a trend with fewer terms, or fix "
            "a variance."
        )
    at_floor = np.array(mapping.free)[mapping.at_bound(x) & (x < mapping.upper)]
    for level, name in enumerate(covariance.noise.names):
        rows = problem.repeated & (covariance.noise.level_of(problem.inputs) == level)
        rows &= problem.lower == problem.upper
        if name in can_vanish and name in at_floor and rows.any():
            named = name_rows(in_order(problem.labels[rows]))
            return (
                f"repeated results agree exactly ({named}), so it rises without end as the nugget "
                "falls to 0. If they are copies, keep one of each. If they agree only by "
                "rounding, keep one too, or give them as intervals (--lower, --upper)."
            )
    return None


def _fits_exactly(mapping: ParameterMap, problem: Problem) -> bool:
    is_exact = problem.lower == problem.upper
    if not is_exact.any():
        return False
    offset = problem.exog @ [mapping.fixed.get(name, 0.0) for name in problem.coefficient_names]
    spread = np.ptp(problem.rough_values)
    lower, upper = (problem.lower - offset) / spread, (problem.upper - offset) / spread
    basis = mapping.basis / np.sqrt(mapping.variance)
    if problem.integrated:
        basis = np.linalg.qr(problem.exog[:, list(problem.integrated)])[0]
        if is_exact.sum() <= basis.shape[1]:  # The restricted likelihood then levels off.
            return False
    through = np.linalg.lstsq(basis[is_exact], lower[is_exact])[0]
    if np.abs(basis[is_exact] @ through - lower[is_exact]).max() > _ROUNDING:
        return False
    trend = (basis @ through)[~is_exact]
    free = basis[~is_exact] @ linalg.null_space(basis[is_exact]) if basis.size else basis[~is_exact]
    room = np.concatenate([upper[~is_exact] - trend, trend - lower[~is_exact]])
    binds = np.isfinite(room)
    if not free.shape[1] or not binds.any():
        return bool((room >= -_ROUNDING).all())
    from scipy.optimize import linprog  # Slow to import.

    faces = np.vstack([free, -free])[binds]
    return bool(linprog(np.zeros(free.shape[1]), faces, room[binds], bounds=(None, None)).success)
