"""Against GPBoost, on simulated data with one detection limit."""

from statistics import median

import gpboost
import numpy as np
from scipy import stats

import censspatial as cs
from benchmarks.tools import survey_model, table, timed

SITES, HELD_OUT, SURVEYS = 5000, 2000, 3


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


def run() -> str:
    survey_model(cs.datasets.simulate_survey(1100, rng=0)).fit(rng=0)  # Loads the kernels.
    runs = {"GPBoost": [], "censspatial": []}
    for seed in range(SURVEYS):
        drawn = cs.datasets.simulate_survey(SITES + HELD_OUT, phi=0.05, censoring=0.5, rng=seed)
        for found, job in zip(runs.values(), (_gpboost, _ours), strict=True):
            found.append(job(drawn[:SITES], drawn[SITES:]))
    times = [median(seconds for seconds, _ in found) for found in runs.values()]
    scores = [np.concatenate([score for _, score in found]) for found in runs.values()]
    names = f"GPBoost {gpboost.__version__}", "censspatial"
    rows = [
        [name, seconds, f"{score.mean():.4f}"]
        for name, seconds, score in zip(names, times, scores, strict=True)
    ]
    gain = scores[1] - scores[0]
    return (
        f"{table(['fitter', 'seconds', 'held-out log score'], rows)}\n\ncensspatial is "
        f"{times[0] / times[1]:.0f} times faster. The difference in score is {gain.mean():+.4f} ± "
        f"{stats.sem(gain):.4f}; higher is better."
    )
