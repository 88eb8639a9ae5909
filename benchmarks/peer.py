"""Against GPBoost and mgcv, on simulated data with one detection limit."""

import subprocess
import tempfile
from multiprocessing import TimeoutError as Overdue
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import gpboost
import numpy as np
from scipy import stats

import censspatial as cs
from benchmarks.tools import survey_model, table, timed

HELD_OUT = 2000
PATIENCE = 300  # seconds, for a peer's fit and prediction on the largest survey
_R = """
library(mgcv)
train <- read.csv("train.csv")
train$ends <- cbind(train$value, ifelse(train$censored == "True", -Inf, train$value))
seconds <- system.time(
    fit <- gam(ends ~ s(x, y, k = 100), family = cnorm(), data = train, method = "REML")
)[["elapsed"]]
found <- predict(fit, read.csv("test.csv"), se.fit = TRUE)
sd <- sqrt(found$se.fit^2 + fit$family$getTheta(TRUE)^2)
writeBin(as.vector(c(seconds, found$fit, sd), "numeric"), "found.bin")
"""


def _ours(train, test) -> tuple[float, np.ndarray]:
    seconds, fit = timed(lambda: survey_model(train).fit(rng=0))
    found, value = fit.get_prediction(test[["x", "y"]]), test["value"].to_numpy()
    density = (found.exceedance(value - 5e-3) - found.exceedance(value + 5e-3)) / 1e-2
    return seconds, np.log(np.where(test["censored"], 1 - found.exceedance(value), density))


def _gpboost(train, test) -> tuple[float, np.ndarray]:
    limit = train["value"].min()

    def fit() -> gpboost.GPModel:
        model = gpboost.GPModel(
            gp_coords=train[["x", "y"]].to_numpy(),
            cov_function="exponential",
            gp_approx="vecchia",
            likelihood="zero_censored_power_transformed_normal",
        )
        return model.fit(train["value"].to_numpy() - limit, X=np.ones((len(train), 1)))

    seconds, model = timed(fit)
    latent = model.predict(
        gp_coords_pred=test[["x", "y"]].to_numpy(),
        X_pred=np.ones((len(test), 1)),
        predict_var=True,
        predict_response=False,
    )
    sigma, power = model.get_aux_pars().to_numpy()[0]
    normal = stats.norm(latent["mu"], np.sqrt(latent["var"] + sigma**2))
    y = np.where(
        test["censored"], 1.0, test["value"] - limit
    )  # Its model is y = max(0, x) ** power.
    density = normal.logpdf(y ** (1 / power)) + (1 / power - 1) * np.log(y) - np.log(power)
    return seconds, np.where(test["censored"], normal.logcdf(0), density)


def _mgcv(train, test) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder, "train.csv"))
        test.to_csv(Path(folder, "test.csv"))
        subprocess.run(["Rscript", "-e", _R], cwd=folder, check=True, capture_output=True)
        found = np.fromfile(Path(folder, "found.bin"))
    normal, value = stats.norm(*found[1:].reshape(2, -1)), test["value"].to_numpy()
    return found[0], np.where(test["censored"], normal.logcdf(value), normal.logpdf(value))


GPBOOST = f"GPBoost {gpboost.__version__}"
# The peer, the sites, their range, and the surveys.
CONTESTS = [
    ("mgcv's `cnorm`", _mgcv, 400, 0.15, 10),
    (GPBOOST, _gpboost, 5000, 0.05, 3),
]


def _largest() -> list:
    """One survey of 100,000 sites, on which GPBoost is stopped after `PATIENCE`."""
    sites = 100_000
    drawn = cs.datasets.simulate_survey(sites + HELD_OUT, phi=0.05, censoring=0.5, rng=0)
    parts = drawn[:sites], drawn[sites:]
    ours = _ours(*parts)
    with get_context("spawn").Pool(1) as pool:
        try:
            return _row(GPBOOST, sites, [[pool.apply_async(_gpboost, parts).get(PATIENCE), ours]])
        except Overdue:
            times = f"stopped at {PATIENCE}", ours[0], f"over {PATIENCE / ours[0]:.0f}"
            return [GPBOOST, f"{sites:,}", 1, *times, "", ""]


def _row(name: str, sites: int, runs: list) -> list:
    sides = list(zip(*runs, strict=True))
    theirs, ours = (median(seconds for seconds, _ in side) for side in sides)
    scores = [np.concatenate([score for _, score in side]) for side in sides]
    gain = scores[1] - scores[0]
    return [
        *(name, f"{sites:,}", len(runs), float(theirs), ours, float(theirs / ours)),
        *(f"{scores[0].mean():.4f}", f"{gain.mean():+.4f} ± {stats.sem(gain):.4f}"),
    ]


def run() -> str:
    for size in (100, 1100):  # Loads the kernels.
        survey_model(cs.datasets.simulate_survey(size, rng=0)).fit(rng=0)
    rows = []
    for name, peer, sites, phi, surveys in CONTESTS:
        runs = []
        for seed in range(surveys):
            drawn = cs.datasets.simulate_survey(sites + HELD_OUT, phi=phi, censoring=0.5, rng=seed)
            runs.append([job(drawn[:sites], drawn[sites:]) for job in (peer, _ours)])
        rows.append(_row(name, sites, runs))
    rows.append(_largest())
    header = ["peer", "sites", "surveys", "its seconds", "ours", "times faster"]
    return table([*header, "its log score", "ours, less that"], rows)
