"""Diagnosing, after a fit, a likelihood that rises without end as a variance falls to 0."""

import numpy as np
from scipy import linalg

from censspatial._messages import in_order, name_rows
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from truncell._support import Array

_ROUNDING = 1e-9  # of the response's spread: what least squares leaves of an exact fit


def why_unbounded(mapping: ParameterMap, problem: Problem, x: Array) -> str | None:
    """Return the cause, if the likelihood has no maximum. ``problem`` is on the scale of ``x``."""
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
            if mapping.axis(name).low <= mapping.problem.rounding_variance:
                continue  # Their rounding holds the nugget up.
            named = name_rows(in_order(problem.labels[rows]))
            return (
                f"repeated results agree exactly ({named}), so it rises without end as the nugget "
                "falls to 0. If they are copies, keep one of each. If they agree only by "
                "rounding, keep one too, or give them as intervals (--lower, --upper)."
            )
    return None


def _fits_exactly(mapping: ParameterMap, problem: Problem) -> bool:
    """Return whether some trend passes through every exact value and satisfies every limit."""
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
    interpolant = np.linalg.lstsq(basis[is_exact], lower[is_exact])[0]
    if np.abs(basis[is_exact] @ interpolant - lower[is_exact]).max() > _ROUNDING:
        return False
    # At the censored rows, the trend can still move in directions that no exact row sees.
    trend, directions = (basis @ interpolant)[~is_exact], basis[~is_exact]
    if basis.size:
        directions = directions @ linalg.null_space(basis[is_exact])
    slack = np.concatenate([upper[~is_exact] - trend, trend - lower[~is_exact]])
    is_limit = np.isfinite(slack)
    if not directions.shape[1] or not is_limit.any():
        return bool((slack >= -_ROUNDING).all())
    from scipy.optimize import linprog  # SciPy's optimisers are slow to import.

    constraints = np.vstack([directions, -directions])[is_limit]
    no_cost = np.zeros(directions.shape[1])
    return bool(linprog(no_cost, constraints, slack[is_limit], bounds=(None, None)).success)
