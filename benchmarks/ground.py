"""Coverage on ground whose truth is known, by `select` and `assess`, beside Chebyshev's limit."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from joblib import Parallel, delayed

from benchmarks.ground_surveys import Design, brier_score, chosen_fit, populations
from benchmarks.tools import table

SURVEYS = 200
DESIGNS = [
    *(Design(name, "random", 40) for name in ("walker_v", "walker_u", "bangladesh")),
    *(Design(name, "random", 40) for name in ("soil_lead", "soil_arsenic")),
    *(Design("walker_u", design, 40) for design in ("step_outs", "half_targeted")),
    *(Design(name, "random", 40) for name in ("hot_spots", "plume", "made_ground", "lognormal")),
    *(Design("hot_spots", design, 40) for design in ("step_outs", "half_targeted")),
    Design("hot_spots", "random", 20),
]


def scored(row: pd.Series, values: Any, threshold: float) -> dict[str, float]:
    """Return how a row of `assess` compares with the true ``values`` of its region."""
    mean, share = values.mean(), np.mean(values > threshold)
    return {
        "estimate": row["mean"] / mean,
        "ucl": row["ucl95"] / mean,
        "chebyshev": row["km_chebyshev_ucl95"] / mean,
        "t": row["km_t_ucl95"] / mean,
        "holds mean": row["mean_lower"] <= mean <= row["mean_upper"],
        "holds share": row["share_above_lower"] <= share <= row["share_above_upper"],
    }


def _quarter(ground: Any, number: int) -> shapely.Geometry:
    """Return one of the four parts into which the median coordinates cut the ground."""
    bounds, middle = np.reshape(ground.region.bounds, (2, 2)), np.median(ground.places, axis=0)
    corner = bounds[[number % 2, number // 2 % 2], [0, 1]]
    box = shapely.box(*np.minimum(corner, middle), *np.maximum(corner, middle))
    return shapely.MultiPolygon(
        [part for part in shapely.get_parts(ground.region.intersection(box)) if part.area]
    )


def survey(design: Design, seed: int) -> dict[str, Any]:
    """Return the scores of one survey: for the whole site, a quarter of it, and the map."""
    ground, samples = populations().survey(*design, seed)
    quarter = _quarter(ground, seed)
    with warnings.catch_warnings(action="ignore"):
        fit = chosen_fit(samples, seed)
        answers = fit.assess(ground.threshold, {"site": ground.region, "quarter": quarter})
        brier = brier_score(fit, ground, seed)
    inside = ground.values[shapely.intersects_xy(quarter, *ground.places.T)]
    of_quarter = scored(answers.loc["quarter"], inside, ground.threshold)
    return {
        **design._asdict(),
        "seed": seed,
        **scored(answers.loc["site"], ground.values, ground.threshold),
        "quarter": of_quarter["ucl"],
        "quarter's chebyshev": of_quarter["chebyshev"],
        "brier": brier,
        "converged": fit.converged,
    }


def run_surveys(job: Callable, designs: Sequence[Design], n_surveys: int) -> pd.DataFrame:
    """Return the table of ``job(design, seed)`` for each design and seed, on every core."""
    cases = [(design, seed) for seed in range(n_surveys) for design in designs]
    return pd.DataFrame(Parallel(-1)(delayed(job)(*case) for case in cases))


def covers(ratios: pd.Series) -> str:
    """Return how often a limit is at or above the truth, of the surveys that have one."""
    return f"{(ratios.dropna() >= 1).mean():.1%}"


def limit_cell(ratios: pd.Series) -> str:
    """Return a limit's coverage, and the median and 90th percentile of its ratio to the truth."""
    return f"{covers(ratios)}, {ratios.median():.2f} / {ratios.quantile(0.9):.2f}"


def summary(scores: pd.DataFrame) -> str:
    """Return the table of coverage: a row for each design, and one for them all."""
    groups = [*scores.groupby(list(Design._fields), sort=False), (("all", "", ""), scores)]
    rows = [
        [
            *key,
            *(limit_cell(group[name]) for name in ("ucl", "chebyshev")),
            covers(group["t"]),
            f"{group['estimate'].median():.2f}",
            *(f"{group[name].mean():.1%}" for name in ("holds mean", "holds share")),
            *(covers(group[name]) for name in ("quarter", "quarter's chebyshev")),
        ]
        for key, group in groups
    ]
    header = ["ground", "design", "n", "UCL95", "KM Chebyshev", "KM (t)", "mean / truth"]
    header += ["mean's interval", "share's", "a quarter's UCL95", "its Chebyshev"]
    ratios = scores[["ucl", "quarter"]].to_numpy()
    n_absurd = int((~(np.isfinite(ratios) & (ratios > 0))).sum())
    return (
        f"{table(header, rows)}\n\nOf the {ratios.size:,} limits, {n_absurd} are negative or "
        f"infinite. Of the fits, {(~scores['converged']).sum()} did not converge. The mean Brier "
        f"score is {scores['brier'].mean():.4f}."
    )


def run() -> str:
    return summary(run_surveys(survey, DESIGNS, SURVEYS))
