"""The large-data log-likelihood, against the same model integrated directly."""

from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.tools import table
from censspatial._likelihood.interface import Integrand
from censspatial._likelihood.path_sampling.path import path_sampling
from censspatial._likelihood.quasi_monte_carlo import quasi_monte_carlo
from tests.surveys import hard_survey

SITES = 1300
RANGES = {"exponential": 0.2, "matern:1.5": 0.1, "gaussian": 0.1, "spherical": 0.4}
NUGGETS = [0, 1e-4, 0.01, 1]
DESIGNS = ["uniform", "clustered", "duplicated"]
CENSORING = [0.2, 0.5, 0.85]


def case(correlation: str, nugget: float, design: str, censoring: float) -> dict[str, object]:
    """The default's and the chains' distances from the direct integral, and their errors."""
    found: dict[str, object] = {"correlation": correlation}
    params = {"Intercept": 0, "sigma2": 1, "phi": RANGES[correlation], "tau2": nugget}
    model = hard_survey(SITES, correlation, params, design, censoring, solver="vecchia")
    problem = model._spec.problem
    try:
        [direct] = quasi_monte_carlo(
            Integrand(problem, params, (), 2**16), np.random.default_rng(1)
        )
    except ValueError:  # The covariance is singular, and is refused.
        return found
    passes = path_sampling(Integrand(problem, params), np.random.default_rng(2))
    for name, each in (("default", model.loglike_estimate(params)), ("chains", next(passes))):
        found[f"{name} z"] = abs(each.value - direct.value) / np.hypot(each.se, direct.se)
        found[f"{name} se"] = each.se
    return found


def run() -> str:
    grid = product(RANGES, NUGGETS, DESIGNS, CENSORING)
    found = pd.DataFrame(Parallel(-1)(delayed(case)(*each) for each in grid)).dropna()
    rows = []
    for (correlation, cases), name in product(found.groupby("correlation"), ("default", "chains")):
        z, se = cases[f"{name} z"], cases[f"{name} se"]
        rows.append([correlation, name, len(z), (z > 3).sum(), z.max(), se.median(), se.max()])
    header = ["correlation", "method", "cases", "beyond 3 errors", "most errors"]
    return table([*header, "median llf_se", "largest"], rows)
