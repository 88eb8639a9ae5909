"""How often the default fit ends below the highest peak that many random starts find."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist

import censspatial as cs
from benchmarks.tools import table
from censspatial._fitting.starting.ep_likelihood import EPLikelihood
from censspatial._model.parameters.parameter_map import ParameterMap

SURVEYS = 100
STARTS = {"450": 30, "30 to 60": 100}  # random ones, and the truth besides
MISSED = 0.1  # of log-likelihood
JUDGED = 3  # of the peaks that the starts reach, by the true likelihood


def _parameters(kind: str, rng: np.random.Generator, *, is_wild: bool) -> dict[str, float]:
    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    values = {"Intercept": 0.0, "sigma2": between(0.2, 1), "tau2": between(0.05, 1)}
    values["phi"] = between(0.02, 2) if is_wild else between(0.1, 0.5)
    if kind == "anisotropic":
        values["ratio"] = between(0.02 if is_wild else 0.1, 1)
        values["angle"] = rng.uniform(0, 180)
    return values


def simulate(kind: str, size: str, seed: int) -> tuple[cs.CensoredSpatialModel, dict[str, float]]:
    """Every other survey is 40% censored."""
    rng = np.random.default_rng([len(kind), len(size), seed])
    n = 450 if size == "450" else rng.integers(30, 61)
    xy, true = rng.random((n, 2)), _parameters(kind, rng, is_wild=False)
    if kind == "anisotropic":
        c, s = np.cos(np.radians(true["angle"])), np.sin(np.radians(true["angle"]))
        turned = xy @ [[c, -s], [s, c]] / [1, true["ratio"]]
        correlation, options = np.exp(-cdist(turned, turned) / true["phi"]), {"anisotropic": True}
    else:
        h = np.minimum(cdist(xy, xy) / true["phi"], 1)
        correlation, options = 1 - 1.5 * h + 0.5 * h**3, {"correlation": kind}
    root = np.linalg.cholesky(true["sigma2"] * correlation + true["tau2"] * np.eye(n))
    z = root @ rng.standard_normal(n)
    limit = np.quantile(z, 0.4) if seed % 2 else z.min() - 1
    response = cs.Censored.left(np.maximum(z, limit), z < limit)
    return cs.CensoredSpatialModel(response, None, xy, **options), true


def survey(kind: str, size: str, seed: int) -> float:
    """The fit's shortfall."""
    warnings.simplefilter("ignore")  # Every fit counts, whatever it says of itself.
    model, true = simulate(kind, size, seed)
    fit = model.fit(rng=seed)

    mapping, rng = ParameterMap(model._spec.problem), np.random.default_rng(seed)
    likelihood = EPLikelihood(mapping, [np.arange(fit.nobs)])
    starts = [true, *(_parameters(kind, rng, is_wild=True) for _ in range(STARTS[size]))]
    peaks = [likelihood.maximise(likelihood.at(mapping.to_working(start))) for start in starts]
    distinct = {round(peak.log_likelihood, 2): peak.x for peak in peaks}
    heights = [model.loglike(mapping.to_natural(distinct[k])) for k in sorted(distinct)[-JUDGED:]]
    return max(heights) - fit.llf


def run() -> str:
    rows = []
    for size in STARTS:
        for kind in ("anisotropic", "spherical"):
            found = Parallel(-1)(delayed(survey)(kind, size, seed) for seed in range(SURVEYS))
            gaps = np.array(found)
            counts = [(gaps > MISSED).sum(), float(max(gaps.max(), 0)), (gaps < -MISSED).sum()]
            rows.append([kind, size, STARTS[size], *counts])
    header = ["model", "sites", "starts", "fit lower", "by at most", "fit higher"]
    return table(header, rows)
