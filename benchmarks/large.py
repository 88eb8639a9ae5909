"""National surveys, and how the cost grows with the number of sites."""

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


def fitted(
    data: Any, seed: int, start: Any = None
) -> tuple[float, float, cs.CensoredSpatialResults]:
    """The seconds for the fit of a file or a survey, those for its likelihood, and the fit."""
    _ = survey_model(cs.datasets.simulate_survey(1100, rng=0)).fit(rng=0).llf  # Loads the kernels.

    def fit() -> cs.CensoredSpatialResults:
        model = file_model(**FILES[data]) if isinstance(data, str) else survey_model(data)
        return model.fit(start=start, rng=seed)

    seconds, found = timed(fit)
    return seconds, timed(lambda: found.llf)[0], found


def _fit(data: Any, seed: int, start: dict[str, float] | None) -> list[Any]:
    seconds, more, found = fitted(data, seed, start)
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
    rows = [row(data, 0) for data in FILES]
    rows += [row("PCE", seed, start) for seed, start in enumerate(STARTS, 3)]
    return table(HEADER, rows + [row(n, 0) for n in (10_000, 100_000)])
