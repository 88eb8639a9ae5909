"""Every method on the dioxin data: time, and distance from the true maximum."""

from statistics import median

import numpy as np

import censspatial as cs
from benchmarks.tools import median_time, missouri_model, table, timed

MAXIMUM, ERRORS = -143.1156, np.array([1.243, 3.159, 7.72, 0.141])
ESTIMATE = [-2.4087, 6.8467, 15.0577, 0.2054]
RUNS = {  # options, seeds, and the recorded seconds of RcppCensSpatial 0.3.0
    "auto": ({}, 10, 112),
    "em": ({"method": "em"}, 10, None),
    "mcem, 100 to 1,000 draws": ({"method": "mcem", "tol": 0}, 10, 112),
    "saem, 20 draws": ({"method": "saem", "tol": 0}, 10, None),
    "saem-ss, 20 draws": ({"method": "saem-ss", "tol": 0}, 10, 23),
    "mcem, 100,000 draws": ({"method": "mcem", "n_samples": 10**5, "tol": 0}, 1, None),
}


def _small_map(model: cs.CensoredSpatialModel) -> object:
    """With the fit, so that no draws of the parameters are kept from the last run."""
    found = model.fit(rng=0).predict_grid(100, parameter_uncertainty="all").prediction
    return found.summary_frame(thresholds=[1.0])


def run() -> str:
    model, rows = missouri_model(), []
    peak = model.loglike(ESTIMATE)  # On shared points, so the error cancels in differences.

    def fit(options: dict, seed: int) -> object:
        results = model.fit(rng=seed, **options)
        _ = results.llf
        return results

    for name, (options, seeds, peer) in RUNS.items():
        fit(options | {"n_samples": 64, "max_iter": 30}, 0)
        times, fits = zip(*(timed(fit, options, seed) for seed in range(seeds)), strict=True)
        gaps = np.array([peak - model.loglike(each.params) for each in fits])
        slips = np.array([each.llf for each in fits]) - (MAXIMUM - gaps)
        rows.append(
            [
                name,
                seeds,
                median(times),
                peer / median(times) if peer else "",
                f"{gaps.max():.4f}",
                f"{np.abs(slips).max():.4f}",
                f"{median(each.llf_se for each in fits):.4f}",
                f"{max(np.abs(each.bse / ERRORS - 1).max() for each in fits):.1%}",
            ]
        )
    header = ["method", "seeds", "seconds", "times the recorded peer's speed", "worst shortfall"]
    header += ["worst `llf` error", "`llf_se`", "worst `bse` error"]
    others = [
        [
            'A 100 x 100 map with "all", and its `summary_frame`',
            median_time(lambda: _small_map(model)),
        ],
        ["Leave-one-out", median_time(model.fit(rng=0).cross_validate, 3)],
    ]
    return f"{table(header, rows)}\n\n{table(['job', 'seconds'], others)}"
