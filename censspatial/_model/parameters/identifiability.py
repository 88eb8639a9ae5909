"""Refusing, before any fit, data that cannot determine the free parameters."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from censspatial._covariance.identifiability import check_distinct
from censspatial._messages import DataWarning, in_order, name_rows
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from truncell._support import Array

_FEW_MEASURED = 5  # With fewer, the level, the variance and the range cannot all be pinned down.
_COLLINEAR = 1e-12  # Below this ratio of singular values, columns differ by rounding alone.


def check_identified(problem: Problem, fixed: Values, free: Sequence[str]) -> None:
    """Raise, with the cause, unless the ``free`` parameters can be estimated."""
    if free and len(problem) <= len(free):
        raise ValueError(
            f"Too few sites: {len(problem)} with a result ({name_rows(in_order(problem.labels))}) "
            f"cannot determine {len(free)} parameters. Add sites, or fix some parameters."
        )
    is_estimated = np.array([name in free for name in problem.coefficient_names], dtype=bool)
    exog = problem.exog[:, is_estimated]
    check_distinct(problem.covariance, problem.inputs, exog, free)
    is_measured = np.isfinite(problem.upper - problem.lower)
    problem.covariance.noise.check(problem.inputs, is_measured, free)
    _check_nuggets(problem, fixed)
    if free:
        _check_response(problem, int(is_measured.sum()))
    if names := [name for name in problem.coefficient_names if name in free]:
        _check_trend(problem, names, exog, is_measured)


def _check_nuggets(problem: Problem, fixed: Values) -> None:
    """Refuse a nugget fixed at 0 for rows that repeat a location: their covariance is singular."""
    noise = problem.covariance.noise
    what = "Locations" if problem.covariance.is_plain else "The covariance's inputs"
    for level, name in enumerate(noise.names):
        if fixed.get(name) != 0:
            continue
        repeated = problem.repeated & (noise.level_of(problem.inputs) == level)
        if repeated.any():
            raise ValueError(
                f"{what} are repeated in {name_rows(in_order(problem.labels[repeated]))}, "
                f"which needs a nugget, but {name} is fixed at 0. Let {name} be estimated."
            )


def _check_response(problem: Problem, n_measured: int) -> None:
    """Refuse a response that is constant or all censored on one side; warn if few are measured."""
    everything = f"all {len(problem)} rows with a result: {name_rows(in_order(problem.labels))}"
    for side, end in (("below", problem.lower), ("above", problem.upper)):
        if np.isinf(end).all():
            raise ValueError(
                f"Every value is censored on one side, {side} its limit ({everything}), so the "
                "likelihood has no maximum. At least a few measured values are needed."
            )
    if problem.lower.max() <= problem.upper.min():
        raise ValueError(
            f"The response is constant, or one value satisfies every limit ({everything}), so "
            "there is no variation to model."
        )
    if n_measured < _FEW_MEASURED < len(problem):
        warnings.warn(
            f"Only {n_measured} values are measured; the rest are censored on one side. "
            "Expect very uncertain estimates.",
            DataWarning,
            stacklevel=2,
        )


def _check_trend(problem: Problem, names: list[str], exog: Array, is_measured: Array) -> None:
    """Refuse collinearity or separation in ``exog``, the free columns of the trend.

    Under separation, a direction moves no measured row, and no censored row towards its limit. The
    likelihood rises along it for ever. A linear programme looks for one.
    """
    exog = exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    if (null := _null_space(exog)).size:
        raise ValueError(
            f"The trend is collinear: among the rows with a result, {_terms_in(names, null)} "
            "carry the same information. Remove a term."
        )
    if (null := _null_space(exog[is_measured])).size:
        from scipy.optimize import linprog  # SciPy's optimisers are slow to import.

        signs = np.where(np.isinf(problem.lower), -1.0, 1.0)[~is_measured, None]
        from_limit = signs * (exog[~is_measured] @ null)
        best = linprog(-from_limit.sum(axis=0), -from_limit, np.zeros(len(signs)), bounds=(-1, 1))
        if best.success and best.fun < -1e-6:  # A smaller gain is within the solver's tolerance.
            rows = in_order(problem.labels[~is_measured][from_limit @ best.x > 1e-9])
            raise ValueError(
                f"The coefficient of {_terms_in(names, null @ best.x)} has no finite estimate: it "
                f"acts only on values censored on one side, in {name_rows(rows)}. Merge that "
                "category with another, or remove the term."
            )


def _null_space(matrix: Array) -> Array:
    """Return an orthonormal basis of the null space of a tall matrix, which may have no rows."""
    if not len(matrix):
        return np.eye(matrix.shape[1])
    return linalg.null_space(np.linalg.qr(matrix, mode="r"), _COLLINEAR)


def _terms_in(names: list[str], directions: Array) -> str:
    """List, as text, the coefficients whose entries in ``directions`` are more than rounding."""
    sizes = np.abs(directions).reshape(len(names), -1).max(axis=1)
    return ", ".join(repr(names[k]) for k in np.flatnonzero(sizes > 1e-6 * sizes.max()))
