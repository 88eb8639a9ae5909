"""Small surveys: how often the upper confidence limit and the intervals cover the truth."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import censspatial as cs
from benchmarks.tools import table

SURVEYS = 400
FEWEST_MEASURED = 5  # A survey with fewer is drawn again.
SIDE = (np.arange(12) + 0.5) / 12
GRID = np.array([(a, b) for a in SIDE for b in SIDE])


class Design(NamedTuple):
    sites: int
    censored: float
    sigma2: float
    phi: float
    tau2: float
    visits: int = 1
    of_site: float = 0.0  # the variance of each site's lasting offset

    def __str__(self) -> str:
        sites = f"{self.sites} x {self.visits} visits" if self.visits > 1 else self.sites
        offsets = f", site {self.of_site:g}" if self.of_site else ""
        return (
            f"{sites}, {self.censored:.0%}, ({self.sigma2:g}, {self.phi:g}, {self.tau2:g}{offsets})"
        )


DESIGNS = [
    Design(20, 0.3, 1.44, 0.25, 0.16),
    Design(30, 0.5, 1, 0.15, 0.25),
    Design(40, 0.6, 2, 0.1, 1),
    Design(60, 0.7, 1, 0.15, 0.25),
    Design(25, 0.2, 0.5, 0.3, 0.3),
    Design(15, 0.4, 1, 0.2, 0.2, visits=3, of_site=0.3),
]


def simulate(design: Design, rng: np.random.Generator) -> tuple[cs.CensoredSpatialModel, Any]:
    """A model of a log-normal survey, and the true field on the grid."""
    limit = ndtri(design.censored) * np.sqrt(design.sigma2 + design.of_site + design.tau2)
    while True:
        places = np.vstack([rng.random((design.sites, 2)), GRID])
        cov = design.sigma2 * np.exp(-cdist(places, places) / design.phi)
        root = np.linalg.cholesky(cov + design.of_site * np.eye(len(places)))
        field = root @ rng.standard_normal(len(places))
        rows = np.repeat(np.arange(design.sites), design.visits)
        z = field[rows] + rng.normal(0, np.sqrt(design.tau2), len(rows))
        if (z >= limit).sum() >= FEWEST_MEASURED:
            break
    response = cs.Censored.left(np.exp(np.maximum(z, limit)), z < limit)
    covariance = "space + site" if design.of_site else "space"
    model = cs.CensoredSpatialModel(
        response, None, places[rows], transform="log", covariance=covariance
    )
    return model, field[design.sites :]


def survey(design: Design, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([design.sites, seed])
    model, field = simulate(design, rng)
    measurement = field + rng.normal(0, np.sqrt(design.tau2), len(field))
    truth = np.exp(field + design.tau2 / 2).mean()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Every survey counts, whatever its fit says of itself.
        fit = model.fit(tol=0.01, rng=seed)
        prediction = fit.get_prediction(GRID, parameter_uncertainty="all", n_draws=128)
        ucl = prediction.areal_mean().ucl
        found = {"UCL": float(ucl >= truth), "ratio": ucl / truth}
        for name, source in (("", prediction), ("plain ", fit.get_prediction(GRID, n_draws=128))):
            for kind, values in (("measurement", measurement), ("field", field)):
                low, high = source.conf_int(obs=kind == "measurement").T
                found[name + kind] = float(np.mean((low <= values) & (values <= high)))
    return found


def run() -> str:
    rows = []
    for design in DESIGNS:
        found = pd.DataFrame(Parallel(-1)(delayed(survey)(design, seed) for seed in range(SURVEYS)))
        ratio = float(found.pop("ratio").median())
        ucl, *others = (f"{100 * c.mean():.1f} ± {100 * c.sem():.1f}" for _, c in found.items())
        rows.append([design, ucl, ratio, *others])
    header = ["sites, censored, (sigma2, phi, tau2)", "UCL, %", "median UCL / truth"]
    header += [
        "measurement, %",
        "field, %",
        "measurement at the estimates",
        "field at the estimates",
    ]
    return table(header, rows)
