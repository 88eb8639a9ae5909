"""The models behind the fixtures, shared by the generator and the tests."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import censspatial as cs

FIXTURES = Path(__file__).with_name("fixtures")
TEXT_COLUMNS = ("soil", "sampled")


def read_table(name):
    """To the last bit: a checkpoint belongs to the exact bytes of its data."""
    table = pd.read_csv(FIXTURES / f"{name}.csv", dtype=str)
    for column in table.columns.difference(TEXT_COLUMNS):
        table[column] = table[column].map(float)  # Python's parser always rounds correctly.
    return table


@dataclass(frozen=True)
class Case:
    """A model of the simulated survey, and how it is fitted. With no formula it is from arrays."""

    formula: str | None = None
    coords: tuple[str, str] = ("x", "y")
    model_options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)

    def model(self, survey):
        if self.formula:
            return cs.CensoredSpatialModel.from_formula(
                self.formula, survey, self.coords, censored="censored", **self.model_options
            )
        response = cs.Censored.left(survey["value"], survey["censored"])
        return cs.CensoredSpatialModel(response, *self.arrays(survey), **self.model_options)

    def arrays(self, table):
        exog = table.assign(one=1.0)[["one", "depth"]]
        return exog.to_numpy(), table[list(self.coords)].to_numpy()

    def fit(self, survey, **options):
        return self.model(survey).fit(**{"rng": 1} | self.fit_options | options)

    def predict(self, results):
        sites = read_table("sites")
        if self.formula:
            return results.get_prediction(sites)
        exog, coords = self.arrays(sites)
        return results.get_prediction(coords, exog)


VECCHIA = {"n_neighbors": 8}
ANISOTROPIC = {"anisotropic": True}
CONSTRAINED = {"fixed": {"tau2": 0.25}, "bounds": {"phi": (0.05, 2.0), "sigma2": (0.1, 5.0)}}

SAVED = {
    "dense": Case(),
    "vecchia": Case(model_options=VECCHIA),
    "formula": Case("gappy ~ bs(depth, df=4) + C(soil)"),
    "anisotropic": Case(model_options=ANISOTROPIC),
    "anisotropic-vecchia": Case(model_options=ANISOTROPIC | VECCHIA),
    "log10": Case("positive ~ depth", model_options={"transform": "log10"}),
    "lonlat": Case("value ~ 1", ("lon", "lat"), {"lonlat": True}),
    "constrained": Case(fit_options=CONSTRAINED),
    "matern-scaled": Case(model_options={"correlation": "matern:1.5", "coord_scale": (1.0, 2.0)}),
    "dates": Case("value ~ sampled"),
}

# No logarithms, splines or degrees here: their last bits, and so the fingerprints, can vary.
CHECKPOINTS = {
    "auto": Case(),
    "vecchia": Case(model_options=VECCHIA),
    "formula": Case("gappy ~ depth + C(soil)"),
    "anisotropic": Case(model_options=ANISOTROPIC),
    "anisotropic-vecchia": Case(model_options=ANISOTROPIC | VECCHIA),
    "em": Case(fit_options={"method": "em", "max_iter": 40, "tol": 0}),
    "mcem": Case(fit_options={"method": "mcem", "max_iter": 60, "tol": 0}),
    "saem": Case(fit_options={"method": "saem", "max_iter": 120, "tol": 0}),
    "constrained": Case(fit_options=CONSTRAINED | {"start": {"phi": 0.5}}),
    "unseeded": Case(fit_options={"rng": None}),
}
