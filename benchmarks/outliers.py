"""The map under t noise, where a few results are a thousand times too large."""

import warnings
from statistics import median

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import censspatial as cs
from benchmarks.tools import survey_model, table, timed

SURVEYS, TIMED, SITES, NEW_SITES, SPOILT = 40, 7, 200, 400, 6
NUGGET, CENSORING = 0.25, 0.3


def _surveys(seed: int) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """Clean and spoilt; and new sites, whose ``truth`` is the field without noise."""
    drawn = cs.datasets.simulate_survey(SITES + NEW_SITES, tau2=0, censoring=0, rng=seed)
    noise = np.random.default_rng([seed, 1]).normal(0, np.sqrt(NUGGET), SITES)
    clean = np.exp(drawn["truth"][:SITES] + noise)
    limit = clean.quantile(CENSORING)
    results = {"clean": clean, "spoilt": clean * np.where(np.arange(SITES) < SPOILT, 1000, 1)}
    surveys = {
        name: drawn[:SITES].assign(value=values.clip(limit), censored=values < limit)
        for name, values in results.items()
    }
    return surveys, drawn[SITES:]


def _errors(seed: int) -> list[dict[str, object]]:
    (surveys, new), rows = _surveys(seed), []
    for name, survey in surveys.items():
        for noise in ("normal", "t", "t:4"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Failures are counted.
                fit = survey_model(survey, transform="log", noise=noise).fit(rng=seed)
            prediction = fit.get_prediction(new[["x", "y"]])
            low, high = prediction.conf_int().T
            listed = fit.weights.to_numpy() < 1 / 4
            row = {
                "error": np.sqrt(np.mean((prediction.predicted_mean - new["truth"]) ** 2)),
                "covered": np.mean((low <= new["truth"]) & (new["truth"] <= high)),
                "found": listed[:SPOILT].sum() if name == "spoilt" else 0,
                "listed": listed.sum(),
                "failed": not fit.converged,
            }
            rows.append({"data": name, "noise": noise, **row})
    return rows


def _seconds(name: str, noise: str) -> float:
    def fit(seed: int) -> float:
        model = survey_model(_surveys(seed)[0][name], transform="log", noise=noise)
        return timed(lambda: model.fit(rng=seed).llf)[0]

    return median(map(fit, range(TIMED)))


def run() -> str:
    jobs = Parallel(-1)(delayed(_errors)(seed) for seed in range(SURVEYS))
    found = pd.DataFrame([row for rows in jobs for row in rows])
    baseline, rows = found["error"][::6].to_numpy(), []
    for (name, noise), each in found.groupby(["data", "noise"], sort=False):
        ratio = each["error"].mean() / baseline.mean()
        error = (each["error"] - ratio * baseline).sem() / baseline.mean()
        rows.append(
            [
                *(name, noise, each["error"].mean(), f"{ratio:.3f} ± {error:.3f}"),
                *(100 * each["covered"].mean(), each["listed"].mean(), each["found"].mean()),
                *(each["failed"].sum(), _seconds(name, noise)),
            ]
        )
    header = ["data", "noise", "map's error", "ratio", "field covered, %", "rows discounted"]
    return table([*header, "of them spoilt", "not converged", "seconds"], rows)
