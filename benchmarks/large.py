"""National surveys, and how the cost grows with the number of sites."""

from statistics import median
from typing import Any

import censspatial as cs
from benchmarks.tools import file_model, in_new_process, survey_model, table, timed

HEADER = ["data", "run", "fit, s", "likelihood, s", "peak GB", "converged"]
HEADER += ["Intercept", "sigma2", "phi", "tau2", "llf"]
FILES = {
    "Bangladesh": {
        "name": "bangladesh_wells.csv",
        "value": "As",
        "coords": ["LONG_DEG", "LAT_DEG"],
    },
    "PCE": {
        "name": "us_groundwater_pce.csv",
        "value": "result_va",
        "censored": "left_censored",
        "limit": "detection_level",
        "coords": ["lon", "lat"],
    },
}
STARTS = {
    "far start, low": {"Intercept": -2, "sigma2": 1, "phi": 0.1, "tau2": 5},
    "far start, high": {"Intercept": -14, "sigma2": 50, "phi": 200, "tau2": 0.2},
}


def _fit(data: Any, seed: int, start: dict[str, float] | None) -> list[Any]:
    _ = survey_model(cs.datasets.simulate_survey(1100, rng=0)).fit(rng=0).llf  # Loads the kernels.

    def fit() -> cs.CensoredSpatialResults:
        model = file_model(**FILES[data]) if isinstance(data, str) else survey_model(data)
        return model.fit(start=start, rng=seed)

    seconds, found = timed(fit)
    more = timed(lambda: found.llf)[0]
    estimates = [f"{value:.4g} ({found.bse[name]:.2g})" for name, value in found.params.items()]
    return [
        seconds,
        more,
        "yes" if found.converged else "NO",
        *estimates,
        f"{found.llf:,.1f} ± {found.llf_se:.1f}",
    ]


def row(data: str | int, seed: int, start: str | None = None) -> list[Any]:
    """One fit in a process of its own: of a file, or of that many simulated sites."""
    given = (
        data
        if isinstance(data, str)
        else cs.datasets.simulate_survey(data, phi=0.05, censoring=0.5, rng=seed)
    )
    found, memory = in_new_process(_fit, given, seed, STARTS.get(start or ""))
    name = data if isinstance(data, str) else f"{data:,} simulated"
    return [name, start or f"seed {seed}", *found[:2], memory, *found[2:]]


def run() -> str:
    rows = [row(data, seed) for data in FILES for seed in range(3)]
    rows += [row("PCE", seed, start) for seed, start in enumerate(STARTS, 3)]
    small, big = ([row(n, seed) for seed in range(3)] for n in (10_000, 100_000))
    fit, whole, memory = (
        median(map(cost, big)) / median(map(cost, small))
        for cost in (lambda r: r[2], lambda r: r[2] + r[3], lambda r: r[4])
    )
    return (
        f"{table(HEADER, rows + small + big)}\n\n"
        f"From 10,000 to 100,000 sites, the median fit takes {fit:.1f} times as long "
        f"({whole:.1f} with the likelihood) and {memory:.1f} times the memory."
    )
