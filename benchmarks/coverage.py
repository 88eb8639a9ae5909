"""Bias, prediction error and coverage on simulated surveys, beside half-limit substitution."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial import KDTree

import censspatial as cs
from benchmarks.tools import survey_model, table

SURVEYS, SITES, NEW_SITES = 200, 200, 100
TRUTH = {"Intercept": 0.0, "sigma2": 1.0, "phi": 0.15, "tau2": 0.25}


def _survey(censoring: float, seed: int) -> list[dict[str, object]]:
    drawn = cs.datasets.simulate_survey(SITES + NEW_SITES, censoring=0, rng=seed)
    survey, new = drawn[:SITES].copy(), drawn[SITES:]
    limit = survey["truth"].quantile(censoring)
    survey["censored"], survey["value"] = (
        survey["truth"] < limit,
        np.exp(survey["truth"].clip(limit)),
    )
    neighbours = KDTree(survey[["x", "y"]]).query(new[["x", "y"]], 5)[1]
    among_censored = survey["censored"].to_numpy()[neighbours].sum(axis=1) >= 4
    model, rows = survey_model(survey, transform="log"), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Failures are counted below.
        fits = {
            "censored ML": model.fit(rng=seed),
            "half the limit": model.fit_substituted(rng=seed),
        }
    for method, fit in fits.items():
        uncertainty = "all" if method == "censored ML" else True
        prediction = fit.get_prediction(new[["x", "y"]], parameter_uncertainty=uncertainty)
        low, high = prediction.conf_int(obs=True).T
        covered = ((low <= new["truth"]) & (new["truth"] <= high)).to_numpy()
        rows.append(
            {
                "method": method,
                **fit.params,
                "mse": np.mean((prediction.predicted_mean - new["truth"]) ** 2),
                "covered": covered.sum(),
                "sites": NEW_SITES,
                "covered_among": covered[among_censored].sum(),
                "sites_among": among_censored.sum(),
                "failed": not fit.converged,
            }
        )
    return rows


def _percent(hits: pd.Series, sites: pd.Series) -> str:
    """With an error that treats each survey, not each site, as independent."""
    share = hits.sum() / sites.sum()
    return f"{100 * share:.1f} ± {100 * np.linalg.norm(hits - share * sites) / sites.sum():.1f}"


def run() -> str:
    estimates, predictions = [], []
    for censoring in (0.3, 0.6, 0.8):
        found = Parallel(-1)(delayed(_survey)(censoring, seed) for seed in range(SURVEYS))
        for method, rows in pd.DataFrame([row for pair in found for row in pair]).groupby("method"):
            label = [f"{censoring:.0%}", method]
            biases = [
                f"{rows[n].mean() - true:+.3f} ± {rows[n].sem():.3f}" for n, true in TRUTH.items()
            ]
            estimates.append([*label, *biases, rows["failed"].sum()])
            rmse = np.sqrt(rows["mse"].mean())
            predictions.append(
                [
                    *label,
                    f"{rmse:.3f} ± {rows['mse'].sem() / (2 * rmse):.3f}",
                    _percent(rows["covered"], rows["sites"]),
                    _percent(rows["covered_among"], rows["sites_among"]),
                ]
            )
    biases = [f"bias of {name} ({true:g})" for name, true in TRUTH.items()]
    return "\n\n".join(
        [
            table(["censored", "method", *biases, "not converged"], estimates),
            table(
                ["censored", "method", "RMSE", "coverage, %", "among non-detects, %"], predictions
            ),
        ]
    )
