"""Refusing data whose likelihood has no maximum."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from censspatial._covariance.distinction import check_distinct
from censspatial._messages import DataWarning, in_order, name_rows
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from truncell._support import Array

_FEW_MEASURED = 5  # With fewer, the level, the variance and the range cannot all be pinned down.
_COLLINEAR = 1e-12  # The ratio of singular values below which columns differ by rounding alone.
_INVOLVED = 1e-6  # of the largest entry of a direction; smaller ones are rounding


def _null_space(matrix: Array) -> Array:
    return (
        linalg.null_space(np.linalg.qr(matrix, mode="r"), _COLLINEAR)
        if len(matrix)
        else np.eye(matrix.shape[1])
    )


def _involved(names: list[str], directions: Array) -> str:
    size = np.abs(directions).reshape(len(names), -1).max(axis=1)
    return ", ".join(
        repr(name) for name, each in zip(names, size, strict=True) if each > _INVOLVED * size.max()
    )


def check_identified(problem: Problem, fixed: Values, free: Sequence[str]) -> None:
    """Raise, with the cause, unless the ``free`` parameters can be estimated."""
    if free and len(problem) <= len(free):
        raise ValueError(
            f"Too few sites: {len(problem)} with a result ({name_rows(in_order(problem.labels))}) "
            f"cannot determine {len(free)} parameters. Add sites, or fix some parameters."
        )
    estimated = [name in free for name in problem.coefficient_names]
    check_distinct(problem.covariance, problem.inputs, problem.exog[:, estimated], free)
    is_measured = np.isfinite(problem.upper - problem.lower)
    problem.covariance.noise.check(problem.inputs, is_measured, free)
    _check_noise(problem, fixed)
    if free:
        _check_response(problem)
        _check_trend(problem, fixed)


def _check_noise(problem: Problem, fixed: Values) -> None:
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


def _check_response(problem: Problem) -> None:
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
    two_sided = np.isfinite(problem.upper - problem.lower)
    if two_sided.sum() < _FEW_MEASURED < len(problem):
        warnings.warn(
            f"Only {two_sided.sum()} values are measured; the rest are censored on one side. "
            "Expect very uncertain estimates.",
            DataWarning,
            stacklevel=2,
        )


def _check_trend(problem: Problem, fixed: Values) -> None:
    names = [name for name in problem.coefficient_names if name not in fixed]
    if not names:
        return
    exog = problem.exog[:, [problem.coefficient_names.index(name) for name in names]]
    exog = exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    if (null := _null_space(exog)).size:
        raise ValueError(
            f"The trend is collinear: among the rows with a result, {_involved(names, null)} "
            "carry the same information. Remove a term."
        )
    two_sided = np.isfinite(problem.upper - problem.lower)
    if (null := _null_space(exog[two_sided])).size:
        # These directions move only one-sided rows. If one moves none towards its limit, the
        # likelihood rises along it for ever.
        away = np.where(np.isinf(problem.lower), -1.0, 1.0)[~two_sided, None] * (
            exog[~two_sided] @ null
        )
        from scipy.optimize import linprog  # Slow to import.

        best = linprog(-away.sum(axis=0), -away, np.zeros(len(away)), bounds=(-1, 1))
        if best.success and best.fun < -1e-6:
            rows = in_order(problem.labels[~two_sided][away @ best.x > 1e-9])
            raise ValueError(
                f"The coefficient of {_involved(names, null @ best.x)} has no finite estimate: it "
                f"acts only on values censored on one side, in {name_rows(rows)}. Merge that "
                "category with another, or remove the term."
            )
