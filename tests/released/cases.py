"""The releases, and the models and commands behind their files: for the generator and the tests."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import censspatial as cs

TABLES = Path(__file__).with_name("tables")
TEXT_COLUMNS = ("soil", "sampled", "well", "lab")
THRESHOLD = 2.0  # It lies among the results of every table, in data units.


def read_table(name):
    """Read a table to the last bit, since a checkpoint belongs to the exact bytes of its data."""
    table = pd.read_csv(TABLES / f"{name}.csv", dtype=str)
    for column in table.columns.difference(TEXT_COLUMNS):
        table[column] = table[column].map(float)  # Python's parser always rounds correctly.
    return table


@dataclass(frozen=True)
class Case:
    """A model of a simulated table, and how it is fitted. With no formula it is from arrays."""

    formula: str | None = None
    coords: tuple[str, str] = ("x", "y")
    model_options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    table: str = "survey"
    questions: tuple[str, ...] = ()  # These keys of QUESTIONS are put to the saved model.
    holds: str | None = None  # The checkpoint is taken when it has an array of this name.

    @property
    def has_t_noise(self):
        return "noise" in self.model_options

    def model(self, table):
        if self.formula:
            return cs.CensoredSpatialModel.from_formula(
                self.formula, table, self.coords, censored="censored", **self.model_options
            )
        response = cs.Censored.left(table["value"], table["censored"])
        return cs.CensoredSpatialModel(response, *self.arrays(table), **self.model_options)

    def arrays(self, table):
        exog = table.assign(one=1.0)[["one", "depth"]]
        return exog.to_numpy(), table[list(self.coords)].to_numpy()

    def fit(self, table=None, **options):
        table = read_table(self.table) if table is None else table
        return self.model(table).fit(**{"rng": 1} | self.fit_options | options)

    def predict(self, results, **options):
        sites = read_table("new-visits" if self.table == "wells" else "sites")
        if self.formula:
            return results.get_prediction(sites, **options)
        exog, coords = self.arrays(sites)
        return results.get_prediction(coords, exog, **options)


class SelectedCase(Case):
    """A model that the release's `select` chose. Only the generator asks for the choice."""

    def fit(self):
        table = read_table(self.table)
        samples = cs.read_samples(table, value="positive", coords=self.coords, censored="censored")
        return cs.select(samples, rng=1, **self.model_options).best


def prediction_figures(case, results, rng, **options):
    """Return each site's mean, central interval and chance of exceeding the threshold."""
    prediction = case.predict(results, rng=rng, **options)
    interval = prediction.conf_int(obs=True)
    return np.r_[prediction.predicted_mean, interval.ravel(), prediction.exceedance(THRESHOLD)]


def figures_with_uncertain_parameters(case, results, rng):
    return prediction_figures(case, results, rng, parameter_uncertainty="all")


def assessment_figures(case, results, rng):
    columns = ["area", "mean", "ucl95", "median", "share_above", "share_above_upper"]
    return results.assess(THRESHOLD, n=500, rng=rng)[columns].to_numpy(float).ravel()


# These figures report no Monte Carlo error, so the generator measures it over several seeds.
QUESTIONS = {
    "prediction": prediction_figures,
    "uncertain parameters": figures_with_uncertain_parameters,
    "assessment": assessment_figures,
}


@dataclass(frozen=True)
class Release:
    """A released commit. The folder of that name holds what its code wrote."""

    commit: str
    saved: dict[str, Case]
    # The last bits of splines, degrees and most logarithms, and so the fingerprints, can vary
    # between machines. Only the logarithms of the table of wells are safe to use in these.
    checkpoints: dict[str, Case]
    commands: dict[str, str]  # Each is run with --json, in order, in a copy of TABLES.

    @property
    def folder(self):
        return Path(__file__).with_name(self.commit)

    def record(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())


VECCHIA = {"n_neighbors": 8}
ANISOTROPIC = {"anisotropic": True}
CONSTRAINED = {"fixed": {"tau2": 0.25}, "bounds": {"phi": (0.05, 2.0), "sigma2": (0.1, 5.0)}}
EM = {"method": "em", "max_iter": 40, "tol": 0}
MCEM = {"method": "mcem", "max_iter": 60, "tol": 0}
SAEM = {"method": "saem", "max_iter": 120, "tol": 0}
SURVEY = "survey.csv --coords x --coords y --value value"

FIRST = Release(
    "5baeef8",
    saved={
        "dense": Case(),
        "vecchia": Case(model_options=VECCHIA),
        "formula": Case("gappy ~ bs(depth, df=4) + C(soil)"),
        "anisotropic": Case(model_options=ANISOTROPIC),
        "anisotropic-vecchia": Case(model_options=ANISOTROPIC | VECCHIA),
        "log10": Case("positive ~ depth", model_options={"transform": "log10"}),
        "lonlat": Case("value ~ 1", ("lon", "lat"), {"lonlat": True}),
        "constrained": Case(fit_options=CONSTRAINED),
        "matern-scaled": Case(
            model_options={"correlation": "matern:1.5", "coord_scale": (1.0, 2.0)}
        ),
        "dates": Case("value ~ sampled"),
    },
    checkpoints={
        "auto": Case(),
        "vecchia": Case(model_options=VECCHIA),
        "formula": Case("gappy ~ depth + C(soil)"),
        "anisotropic": Case(model_options=ANISOTROPIC),
        "anisotropic-vecchia": Case(model_options=ANISOTROPIC | VECCHIA),
        "em": Case(fit_options=EM),
        "mcem": Case(fit_options=MCEM),
        "saem": Case(fit_options=SAEM),
        "constrained": Case(fit_options=CONSTRAINED | {"start": {"phi": 0.5}}),
        "unseeded": Case(fit_options={"rng": None}),
    },
    commands={
        "inspect --json": f"inspect {SURVEY}",
        "fit --json": f"fit {SURVEY} --seed 0",
        "fit --json, two analytes": f"fit {SURVEY} --value positive --seed 0",
    },
)

LOG = {"transform": "log"}
BOXCOX = {"transform": "boxcox"}
COMPOSED = {"covariance": "space + same(well) * along(sampled)"}
ROLES = {"time": "sampled", "depth": "depth", "site": "well"}
REML = {"reml": True}
WELLS = "wells.csv --coords x --coords y --value positive --censored censored"
OUTLIERS = "outliers.csv --coords x --coords y --value positive"
PLUME = f"plume --threshold {THRESHOLD} --seed 0"


def of_wells(formula, model_options, **more):
    return Case(formula, model_options=model_options, table="wells", **more)


SECOND = Release(
    "a26deb0",
    saved={
        "arrays": Case(fit_options=CONSTRAINED),
        "formula": Case("gappy ~ bs(depth, df=4) + C(soil)"),
        "anisotropic-vecchia": Case(model_options=ANISOTROPIC | VECCHIA),
        "lonlat": Case("value ~ 1", ("lon", "lat"), {"lonlat": True, "crs": "EPSG:4326"}),
        "estimated-shape": Case(model_options={"correlation": "powered-exponential:estimate"}),
        "crs": Case(
            "positive ~ depth",
            model_options=LOG | {"crs": "EPSG:32615"},
            questions=("uncertain parameters", "assessment"),
        ),
        "boxcox": Case("positive ~ 1", model_options=BOXCOX, questions=("uncertain parameters",)),
        "boxcox-fixed": Case("positive ~ 1", model_options={"transform": "boxcox:0.2"}),
        "reml": Case("value ~ depth + C(soil)", fit_options=REML),
        "composed": of_wells(
            "positive ~ sampled",
            LOG | COMPOSED | ROLES,
            questions=("uncertain parameters", "assessment"),
        ),
        "noise-by": of_wells("value ~ 1", {"covariance": "space + site", "noise_by": "lab"}),
        "correlated-neighbours": of_wells(
            "value ~ 1", {"covariance": "space * along(sampled) * along(log(depth))"} | VECCHIA
        ),
        "coarse-terms": of_wells("value ~ 1", COMPOSED | VECCHIA),
        "selected": SelectedCase("positive ~ 1", model_options=ROLES, table="wells"),
        "t": Case(
            "positive ~ 1",
            model_options=LOG | {"noise": "t"},
            table="outliers",
            questions=("prediction",),
        ),
        "t-fixed": Case(
            "positive ~ 1",
            model_options=LOG | {"noise": "t:4"},
            table="outliers",
            questions=tuple(QUESTIONS),
        ),
    },
    checkpoints={
        "auto": Case(),
        "anisotropic-vecchia": Case(model_options=ANISOTROPIC | VECCHIA),
        "cached-information": Case("value ~ 1", model_options=VECCHIA, table="large", holds="at"),
        "em": Case(fit_options=EM),
        "mcem": Case(fit_options=MCEM, holds="ahead"),
        "saem": Case(fit_options=SAEM, holds="ahead"),
        "saem-ss": Case(fit_options=SAEM | {"method": "saem-ss"}),
        "constrained": Case(fit_options=CONSTRAINED | {"start": {"phi": 0.5}}),
        "unseeded": Case(fit_options={"rng": None}),
        "reml": Case("gappy ~ depth + C(soil)", fit_options=REML),
        "boxcox": of_wells("positive ~ 1", BOXCOX | {"covariance": "space + site"}),
        "composed": of_wells("value ~ sampled", COMPOSED | {"noise_by": "lab"}),
        "coarse-terms": of_wells("value ~ 1", COMPOSED | VECCHIA),
    },
    commands=FIRST.commands
    | {
        "inspect --json, no columns": "inspect wells.csv",
        "fit --json --auto": f"fit {OUTLIERS} --auto --seed 0",
        "fit --json --out": (
            f"fit {WELLS} --log --covariance '{COMPOSED['covariance']}' --time sampled "
            f"--site well --out {PLUME}"
        ),
        "assess --json": f"assess {PLUME}",
        "zones --json": f"zones {PLUME}",
        "site-trends --json": f"site-trends {PLUME}",
        "next-samples --json": f"next-samples {PLUME} -k 1",
        "spare-sites --json": f"spare-sites {PLUME}",
    },
)

RELEASES = {release.commit: release for release in (FIRST, SECOND)}
