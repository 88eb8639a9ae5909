"""Simulated monitoring, and its covariance written out without the code under test."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import censspatial as cs
from censspatial._covariance.correlations import as_correlation

START = pd.Timestamp("2015-01-01")
NUGGET = 0.25

# For each covariance: its parameters without the nugget, in order, and its formula.
MODELS = {
    "space + same(well) * along(date)": (
        [1.0, 200, 0.6, 2.0],
        lambda d, t, same: np.exp(-d / 200) + 0.6 * same("well") * np.exp(-t / 2),
    ),
    "space * along(date)": ([1.5, 200, 4.0], lambda d, t, _: 1.5 * np.exp(-d / 200 - t / 4)),
    "space + site": ([1.0, 200, 0.4], lambda d, t, _: np.exp(-d / 200) + 0.4 * (d == 0)),
    "space(gaussian) * along(date, matern) + same(lab)": (
        [1.2, 150, 1.5, 0.3],
        lambda d, t, same: (
            1.2 * np.exp(-((d / 150) ** 2)) * (1 + t / 1.5) * np.exp(-t / 1.5) + 0.3 * same("lab")
        ),
    ),
    "space + same(well) + along(date)": (
        [1.0, 200, 0.4, 0.3, 1.0],
        lambda d, t, same: np.exp(-d / 200) + 0.4 * same("well") + 0.3 * np.exp(-t),
    ),
}


def years(table):
    return ((pd.to_datetime(table["date"]) - START) / pd.Timedelta(days=365.25)).to_numpy()


def field_covariance(table, covariance):
    def same(name):
        labels = table[name].to_numpy(str)
        return labels[:, None] == labels

    xy, t = table[["x", "y"]].to_numpy(), years(table)
    return MODELS[covariance][1](cdist(xy, xy), abs(t[:, None] - t), same)


def true_params(covariance):
    return [0.0, *MODELS[covariance][0], NUGGET]


def monitoring(n_wells, visits, covariance, censoring=0.0, seed=0):
    """Log-normal results over ten years. A round of visits takes up to three days."""
    rng, n = np.random.default_rng(seed), n_wells * visits
    xy = np.repeat(rng.random((n_wells, 2)) * 1000, visits, axis=0)
    days = np.tile(np.arange(visits) * 3652 // visits, n_wells) + rng.integers(3, size=n)
    table = pd.DataFrame(
        {
            "x": xy[:, 0],
            "y": xy[:, 1],
            "well": np.repeat([f"MW-{k + 1}" for k in range(n_wells)], visits),
            "date": START + pd.to_timedelta(days, "D"),
            "lab": rng.choice(["A", "B", "C"], n),
        }
    )
    root = np.linalg.cholesky(field_covariance(table, covariance) + NUGGET * np.eye(n))
    truth = root @ rng.standard_normal(n)
    limit = np.quantile(truth, censoring)
    return table.assign(truth=truth, value=np.exp(np.maximum(truth, limit)), censored=truth < limit)


def hard_survey(n, correlation, params, design, censoring, seed=0, **options):
    """A model of ``n`` simulated sites: "uniform", in tight clusters, or each "duplicated"."""
    rng = np.random.default_rng(seed)
    xy = rng.random((n, 2))
    if design == "clustered":
        xy = xy[rng.integers(n // 25, size=n)] + rng.normal(0, 0.004, (n, 2))
    if design == "duplicated":
        xy[n // 2 :] = xy[: n - n // 2]
    cov = params["sigma2"] * as_correlation(correlation)(cdist(xy, xy) / params["phi"])
    values, vectors = np.linalg.eigh(cov + params["tau2"] * np.eye(n))
    z = vectors @ (np.sqrt(values.clip(0)) * rng.standard_normal(n))
    limit = np.quantile(z, censoring)
    response = cs.Censored.left(np.maximum(z, limit), z < limit)
    return cs.CensoredSpatialModel(response, None, xy, correlation=correlation, **options)
