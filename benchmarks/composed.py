"""Composed covariances and transforms: real surveys, and Vecchia against the dense solver."""

import warnings
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import censspatial as cs
from benchmarks.large import FILES
from benchmarks.tools import DATA, in_new_process, table, timed
from tests.surveys import monitoring

REAL = [
    ("Bangladesh", "space", "boxcox"),
    ("Utah", "space", "log"),
    ("Utah", "space + site", "log"),
    ("Idaho", "space + same(site_no) * along(sample_dt)", "log"),
    ("Idaho", "space * along(sample_dt) + same(site_no)", "log"),
    ("PCE", "space + same(site_no) * along(startDate)", "log"),
]
MONITORING = [
    ("space + same(well) * along(date)", 40),
    ("space + same(well) * along(date)", 150),
    ("space * along(date)", 40),
    ("space * along(date)", 150),
    ("space + same(well) + along(date)", 100),
]
SEEDS = range(5)


def _samples(name: str) -> cs.Samples:
    if name in FILES:
        columns = dict(FILES[name])
        return cs.read_samples(DATA / columns.pop("name"), lonlat=True, **columns)
    if name == "Idaho":
        columns = {"value": "result_va", "censored": "remark_cd", "coords": ["x", "y"]}
        return cs.read_samples(DATA / "idaho_ccl4.csv", missing=0, **columns)
    export = pd.read_csv(DATA / "utah_portal.csv.gz", low_memory=False)
    nitrogen = export.query(
        "CharacteristicName == 'Nitrogen' and ResultSampleFractionText == 'Total'"
    )
    return cs.read_samples(
        nitrogen[~nitrogen["ActivityTypeCode"].str.contains("Blank")],
        value="ResultMeasureValue",
        censored="ResultDetectionConditionText",
        limit="DetectionQuantitationLimitMeasure/MeasureValue",
        coords=["LongitudeMeasure", "LatitudeMeasure"],
        lonlat=True,
    )


def _wells(covariance: str, n_wells: int, seed: int, visits: int, **options: Any) -> Any:
    data = monitoring(n_wells, visits, covariance, censoring=0.15, seed=seed)
    return cs.CensoredSpatialModel.from_formula(
        "value ~ 1",
        data,
        ["x", "y"],
        censored="censored",
        transform="log",
        covariance=covariance,
        **options,
    )


def _boreholes(seed: int, **options: Any) -> cs.CensoredSpatialModel:
    """Twenty holes of sixty depths, with ranges of 300 across and 3 down."""
    rng = np.random.default_rng(seed)
    xyz = np.c_[np.repeat(rng.random((20, 2)) * 500, 60, 0), np.tile(np.arange(60) * 0.5, 20)]
    scaled = xyz / [300, 300, 3]
    root = np.linalg.cholesky(np.exp(-cdist(scaled, scaled)) + 0.1 * np.eye(1200))
    z = root @ rng.standard_normal(1200)
    limit = np.quantile(z, 0.15)
    response = cs.Censored.left(np.maximum(z, limit), z < limit)
    return cs.CensoredSpatialModel(response, None, xyz, anisotropic=True, **options)


def _fit(name: str, covariance: str, transform: str, seed: int) -> tuple[float, bool, str]:
    warnings.simplefilter("ignore", cs.DataWarning)
    _wells("space * along(date)", 10, 0, 5, n_neighbors=5).fit(rng=0)  # Loads the kernels.

    def fit() -> cs.CensoredSpatialResults:
        options = {"covariance": covariance, "transform": transform}
        return cs.CensoredSpatialModel.from_samples(_samples(name), **options).fit(rng=seed)

    seconds, found = timed(fit)
    estimates = [f"{value:.3g} ({found.bse[key]:.2g})" for key, value in found.params.items()]
    return seconds, found.converged, ", ".join(estimates)


def _real(name: str, covariance: str, transform: str) -> list[Any]:
    runs = [in_new_process(_fit, name, covariance, transform, seed) for seed in range(3)]
    seconds, converged, estimates = zip(*(run for run, _ in runs), strict=True)
    memory = median(peak for _, peak in runs)
    model = f"`{covariance}`, {transform}"
    return [name, model, median(seconds), max(seconds), memory, sum(converged), estimates[0]]


def _gaps(make: Any) -> list[float]:
    gaps = []
    for seed in SEEDS:
        sparse = make(seed).fit(rng=seed)
        dense = make(seed, solver="dense").fit(start=sparse.params, rng=seed)
        gaps.append(((sparse.params - dense.params) / dense.bse).abs().max())
    return [float(median(gaps)), float(max(gaps))]


def run() -> str:
    header = ["data", "model", "seconds", "slowest", "peak GB", "converged", "estimates"]
    real = table(header, [_real(*each) for each in REAL])
    rows = [["20 boreholes", "`space`, anisotropic", *_gaps(_boreholes)]]
    for covariance, n in MONITORING:

        def make(seed: int, covariance: str = covariance, n: int = n, **options: Any) -> Any:
            return _wells(covariance, n, seed, 1200 // n, **options)

        rows.append([f"{n} wells", f"`{covariance}`", *_gaps(make)])
    return f"{real}\n\n{table(['survey', 'covariance', 'median gap', 'largest gap'], rows)}"
