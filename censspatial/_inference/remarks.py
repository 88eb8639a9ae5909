"""What a reader of the estimates should be told."""

import numpy as np

from censspatial._inputs import COORDINATES
from censspatial._messages import in_order, name_rows
from censspatial._model.record import FEWEST_EFFECTIVE_DRAWS, UNMIXED_SCORES, Fit

_NEGLIGIBLE_FIELD = 0.01  # of the noise
_SHORT_RANGE = 1 / 3  # of the spacing: even most nearest neighbours are then independent
_MANY_REPEATS = 0.2  # of the rows; field duplicates are one in ten or twenty
_LONG_RANGE = 5  # times the extent: the variogram is then a straight line across the survey


def remarks(fit: Fit, is_selected: bool) -> list[str]:
    """Return the notes on a fit's convergence, missing errors, range and solver.

    For a fit that ``is_selected``, a site term has been tried, and is not advised.
    """
    notes = [fit.failure] if fit.failure else []
    if not fit.failure or np.isfinite(fit.cov).any():  # Else the estimates mean too little.
        advice = [] if is_selected else _on_repeats(fit)
        notes += _on_missing_errors(fit) + _on_rounding(fit) + (advice or _on_the_range(fit))
    if fit.score_draws and fit.score_draws.effective_size < FEWEST_EFFECTIVE_DRAWS:
        notes.append(UNMIXED_SCORES)
    if not (plan := fit.problem.solver_plan).is_exact:
        notes.append(
            f"The covariance is approximated ({plan.description}), so the "
            "log-likelihood, AIC and BIC are approximate."
        )
    return notes


def _on_missing_errors(fit: Fit) -> list[str]:
    """Return notes on the free parameters that have no standard error, and why."""
    values, notes = fit.named, []
    for name in fit.at_bound:
        valid = "; this is a valid result" if values[name] == 0 and not fit.failure else ""
        notes.append(
            f"{name} is estimated at {values[name]:.4g}, on the boundary of its range{valid}. "
            "It has no standard error, and the others are conditional on it."
        )
    lacking = np.array(fit.problem.names)[np.isnan(fit.cov.diagonal())]
    flat = [name for name in lacking if name not in (*fit.fixed, *fit.at_bound)]
    if flat and not fit.failure:
        notes.append(f"The likelihood is flat along {', '.join(flat)}: there is no standard error.")
    return notes


def _on_rounding(fit: Fit) -> list[str]:
    """Return a note if the nugget is as small as the rounding of equal repeats allows."""
    problem = fit.problem
    if fit.failure or not problem.rounding_variance:
        return []
    if not (set(problem.covariance.noise.names) - set(fit.bounds)) & set(fit.at_bound):
        return []
    rows = name_rows(in_order(problem.labels[problem.agreeing]))
    return [
        f"Repeated results agree exactly ({rows}), so the nugget is no more than their rounding. "
        "If they are copies, and not samples of their own, keep one of each."
    ]


def _on_repeats(fit: Fit) -> list[str]:
    """Return advice to add a site term, if the covariance is plain and many locations repeat."""
    problem, n = fit.problem, len(fit.problem)
    if not problem.covariance.is_plain:
        return []
    n_locations = len(problem.inputs.only([COORDINATES]).grouping().sizes)
    if n - n_locations < _MANY_REPEATS * n:
        return []
    return [
        f"The {n:,} results come from only {n_locations:,} locations, so a 'site' term "
        "may be needed: without one for each location's lasting offset, the range shrinks to "
        "supply it. Try --covariance 'space + site' (covariance=), and compare the two fits."
    ]


def _on_the_range(fit: Fit) -> list[str]:
    """Return a note if the only spatial term is negligible, doubtful in direction, or too long."""
    values, problem, covariance = fit.named, fit.problem, fit.problem.covariance
    if len(covariance.spatial) != 1:
        return []
    [(term, space)] = covariance.spatial
    variance_name, range_name = term.variance_name, space.range_name + term.suffix
    if {variance_name, range_name} & set(fit.fixed):
        return []
    spacing, extent = problem.inputs.distances(COORDINATES)
    noise = covariance.noise.variances(problem.inputs, values).mean()
    is_faint = values[variance_name] < _NEGLIGIBLE_FIELD * noise
    if is_faint or fit.effective_range < _SHORT_RANGE * spacing:
        return ["The data show no spatial correlation, so a map adds little to the trend."]
    if doubt := covariance.anisotropy_warning(problem.inputs, values):
        return [doubt]
    if fit.effective_range > _LONG_RANGE * extent:
        return [
            f"The range far exceeds the survey, so only the ratio of {variance_name} to "
            f"{range_name} is well determined. A trend in the coordinates may describe the data "
            "better."
        ]
    return []
