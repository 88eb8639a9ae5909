"""What a reader of the estimates should be told."""

import numpy as np

from censspatial._fitting.driver import Fit


def effective_range(fit: Fit) -> float:
    values = fit.named
    return values["phi"] * fit.problem.kernel.resolved(values)._reach() if values["sigma2"] else 0.0


def remarks(fit: Fit) -> list[str]:
    values, problem = fit.named, fit.problem
    notes = [fit.failure] if fit.failure else []
    for name in fit.at_bound:
        valid = "; this is a valid result" if name == "tau2" and values[name] == 0 else ""
        notes.append(
            f"{name} is estimated at {values[name]:.4g}, on the boundary of its range{valid}. "
            "It has no standard error, and the others are conditional on it."
        )
    if "tau2" in fit.at_bound and problem.repeated.any() and "tau2" not in fit.bounds:
        notes.append("Results at repeated locations agree exactly. Are they copies of one result?")
    lacking = np.isnan(fit.cov.diagonal())
    flat = [
        n
        for n, none in zip(problem.names, lacking, strict=True)
        if none and n not in (*fit.fixed, *fit.at_bound)
    ]
    if flat:
        notes.append(f"The likelihood is flat along {', '.join(flat)}: there is no standard error.")
    spacing, extent = problem.distances
    if not {"sigma2", "phi"} & set(fit.fixed):
        if values["sigma2"] < 0.01 * values["tau2"] or effective_range(fit) < spacing / 3:
            notes.append("The data show no spatial correlation, so a map adds little to the trend.")
        elif effective_range(fit) > 5 * extent:
            notes.append(
                "The range far exceeds the survey, so only the ratio of sigma2 to phi is well "
                "determined. A trend in the coordinates may describe the data better."
            )
    if problem.covariance.approximate:
        notes.append(
            f"The covariance is approximated ({problem.covariance.description}), so the "
            "log-likelihood, AIC and BIC are approximate."
        )
    return notes
