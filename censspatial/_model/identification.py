"""Refusing data whose likelihood has no maximum."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy import linalg, optimize

from censspatial._messages import DataWarning, name_rows
from censspatial._model.problem import Problem
from truncell._types import Array


def _null_space(matrix: Array) -> Array:
    return (
        linalg.null_space(np.linalg.qr(matrix, mode="r"), 1e-12)
        if len(matrix)
        else np.eye(matrix.shape[1])
    )


def _involved(terms: list[str], directions: Array) -> str:
    size = np.abs(directions).reshape(len(terms), -1).max(axis=1)
    return ", ".join(
        repr(term) for term, each in zip(terms, size, strict=True) if each > 1e-6 * size.max()
    )


def check_identified(problem: Problem, fixed: Mapping[str, float], n_free: int) -> None:
    """Raise, with the cause, unless the ``n_free`` free parameters can be estimated."""
    if n_free and len(problem) <= n_free:
        raise ValueError(
            f"Too few sites: {len(problem)} with a result ({name_rows(np.sort(problem.labels))}) "
            f"cannot determine {n_free} parameters. Add sites, or fix some parameters."
        )
    if "phi" not in fixed and (places := len(np.unique(problem.points, axis=0))) < 3:
        raise ValueError(
            f"Too few sites: {places} distinct locations cannot determine a range. To fit without "
            "the spatial part, use fixed={'sigma2': 0}."
        )
    if fixed.get("tau2") == 0 and problem.repeated.any():
        raise ValueError(
            f"Locations are repeated in {name_rows(np.sort(problem.labels[problem.repeated]))}, "
            "which needs a nugget, but tau2 is fixed at 0. Let tau2 be estimated."
        )
    if n_free:
        _check_response(problem)
        _check_trend(problem, fixed)


def _check_response(problem: Problem) -> None:
    everything = f"all {len(problem)} rows with a result: {name_rows(np.sort(problem.labels))}"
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
    if two_sided.sum() < 5 < len(problem):
        warnings.warn(
            f"Only {two_sided.sum()} values are measured; the rest are censored on one side. "
            "Expect very uncertain estimates.",
            DataWarning,
            stacklevel=2,
        )


def _check_trend(problem: Problem, fixed: Mapping[str, float]) -> None:
    terms = [term for term in problem.terms if term not in fixed]
    if not terms:
        return
    exog = problem.exog[:, [problem.terms.index(term) for term in terms]]
    exog = exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    if (null := _null_space(exog)).size:
        raise ValueError(
            f"The trend is collinear: among the rows with a result, {_involved(terms, null)} "
            "carry the same information. Remove a term."
        )
    two_sided = np.isfinite(problem.upper - problem.lower)
    if (null := _null_space(exog[two_sided])).size:
        # These directions move only one-sided rows. If one moves none towards its limit, the
        # likelihood rises along it for ever.
        away = np.where(np.isinf(problem.lower), -1.0, 1.0)[~two_sided, None] * (
            exog[~two_sided] @ null
        )
        best = optimize.linprog(-away.sum(axis=0), -away, np.zeros(len(away)), bounds=(-1, 1))
        if best.success and best.fun < -1e-6:
            rows = np.sort(problem.labels[~two_sided][away @ best.x > 1e-9])
            raise ValueError(
                f"The coefficient of {_involved(terms, null @ best.x)} has no finite estimate: it "
                f"acts only on values censored on one side, in {name_rows(rows)}. Merge that "
                "category with another, or remove the term."
            )
