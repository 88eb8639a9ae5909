"""Composed covariances and transforms on public surveys, against independent maxima."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within

import censspatial as cs

pytestmark = pytest.mark.filterwarnings("ignore::censspatial.DataWarning")
Model = cs.CensoredSpatialModel


def assert_reference(fit, params, llf, errors=None):
    assert fit.converged
    assert fit.llf > llf - 0.02
    chosen = fit.params.index[-len(params) :]
    assert (abs(fit.params[chosen] - params) < fit.bse[chosen] / 5).all()
    if errors:
        assert np.allclose(fit.bse[-len(errors) :], errors, rtol=0.1)


@pytest.mark.parametrize(
    ("covariance", "params", "errors", "llf"),
    [
        ("space", [3.638, 12.05, 49.1, 2.706], [2.20, 8.1, 45, 0.40], -228.123),
        (
            "space * along(SampleDate)",
            [3.931, 13.12, 31.8, 8.42, 0.916],
            [1.74, 6.0, 16.7, 4.5, 0.23],
            -206.487,
        ),
    ],
)
def test_benzene(shared, covariance, params, errors, llf):
    results = pd.read_csv(shared("data/gwsdat_results.csv")).query("Constituent == 'BENZENE'")
    data = results.merge(pd.read_csv(shared("data/gwsdat_wells.csv")), on="WellName")
    model = Model.from_formula(
        "Result ~ 1", data, ["XCoord", "YCoord"], transform="log", covariance=covariance
    )
    assert_reference(model.fit(rng=0), params, llf, errors)


def bangladesh(shared, **options):
    path = shared("data/bangladesh_wells.csv")
    return cs.read_samples(path, value="As", coords=["LONG_DEG", "LAT_DEG"], lonlat=True, **options)


@pytest.mark.parametrize(
    ("covariance", "params", "errors", "llf"),
    [
        ("space", [7.119, -1.213, 2.445, 19.17, 4.584], None, -955.298),
        (
            "space * along(log(WELL_DEPTH))",
            [5.559, -0.800, 3.183, 19.95, 1.256, 3.633],
            [0.75, 8.1, 0.66, 0.55],
            -944.160,
        ),
    ],
)
def test_khulna(shared, covariance, params, errors, llf):
    samples = bangladesh(shared, where={"DIVISION": "Khulna"}, covariates=["WELL_DEPTH"])
    model = Model.from_samples(samples, "log(WELL_DEPTH)", transform="log", covariance=covariance)
    assert_reference(model.fit(rng=0), params, llf, errors)


def missouri_pce(shared, covariance, solver):
    samples = cs.read_samples(
        shared("data/us_groundwater_pce.csv"),
        value="result_va",
        censored="left_censored",
        limit="detection_level",
        coords=["lon", "lat"],
        lonlat=True,
        where={"StateName": "Missouri"},
    )
    return Model.from_samples(samples, transform="log", covariance=covariance, solver=solver)


@pytest.mark.parametrize(
    ("covariance", "params", "llf", "peak"),
    [
        ("space", [-12.55, 71.6, 0.367, 1.414], -1321.96, [-12.04, 70.7, 0.342, 1.403]),
        (
            "space + same(site_no) * along(startDate)",
            [-11.42, 31.97, 2.47, 5.20, 87.6, 0.244],
            -915.42,
            None,
        ),
    ],
)
def test_missouri_pce(shared, covariance, params, llf, peak):
    """The reference is an expectation-propagation estimate. For ``space`` it lies 0.08 below the
    ``peak``, and 0.23 standard errors from it, by differences of the dense likelihood."""
    fit = missouri_pce(shared, covariance, "auto").fit(rng=0)
    exact = missouri_pce(shared, covariance, "dense")
    theirs = exact.loglike_estimate(params)
    assert_within(theirs.value, llf, theirs.se, 0.01)
    assert fit.converged
    assert exact.loglike(fit.params) > llf - 0.02
    assert (abs(fit.params - (peak or params)) < fit.bse / 5 + 2 * fit.params_mc_se).all()


@pytest.mark.parametrize(
    ("above", "params", "llf"),
    [
        ("", [3.619, 4.181, 4.256, 4.376, 4.582, 4.585, 4.693, 4.809, 0.765, 0.3413], -412.040),
        (">", [0.7835, 0.3533], -417.556),
    ],
)
def test_viral_loads_without_coordinates(shared, above, params, llf):
    data = pd.read_csv(shared("data/uti.csv"))
    flags = np.select([data["RNAcens"] == 1, data["RNAcens"] == 2], ["<", above], "")
    model = Model.from_formula(
        "RNA ~ 0 + C(Fup)", data, censored=flags, transform="log10", covariance="same(Patid)"
    )
    assert_reference(model.fit(rng=0), params, llf)


def held_out_mean(fit, samples):
    """The predicted mean of every fifth well from the others, at the fit's parameters."""
    held = np.arange(len(samples.data)) % 5 == 0
    rest = Model(
        samples.response[~held],
        None,
        samples.coords[~held],
        lonlat=True,
        transform=fit.model.about.transform,
    )
    found = rest.fit(fixed=fit.params, rng=0).get_prediction(samples.coords[held])
    return found.data_mean.mean(), found.exceedance(50).mean()


@pytest.mark.parametrize(
    ("power", "llf", "mean", "share"),
    [
        (0, -13234.2, 195.8, 0.196),
        (0.1, -13077.3, 74.5, 0.208),
        (0.2, -13020.9, 56.5, 0.225),
        (0.3, -13067.5, 51.5, 0.244),
        (0.4, -13214.7, 50.8, 0.266),
    ],
)
def test_bangladesh_under_fixed_powers(shared, power, llf, mean, share):
    samples = bangladesh(shared)
    fit = Model.from_samples(samples, transform=f"boxcox:{power}").fit(rng=0)
    # The reference carries a Monte Carlo error like ours.
    assert_within(fit.llf_data, llf, np.sqrt(2) * fit.llf_se, 0.05)
    assert held_out_mean(fit, samples) == pytest.approx((mean, share), rel=0.03)


def test_bangladesh_estimates_its_power(shared):
    samples = bangladesh(shared)
    fit = Model.from_samples(samples, transform="boxcox").fit(rng=0)
    assert fit.params["boxcox"] == pytest.approx(0.2, abs=0.02)
    # The reference's three middle powers give the curvature.
    curvature = (2 * -13020.9 + 13077.3 + 13067.5) / 0.1**2
    assert fit.bse["boxcox"] == pytest.approx(curvature**-0.5, rel=0.1)
    assert held_out_mean(fit, samples)[0] == pytest.approx(62.3, rel=0.15)


def test_utah_nitrogen_has_a_range_once_sites_have_offsets(shared):
    data = pd.read_csv(shared("data/utah_portal.csv.gz"), low_memory=False)
    is_total = (data["CharacteristicName"] == "Nitrogen") & (
        data["ResultSampleFractionText"] == "Total"
    )
    samples = cs.read_samples(
        data[is_total & ~data["ActivityTypeCode"].str.contains("Blank")],
        value="ResultMeasureValue",
        censored="ResultDetectionConditionText",
        limit="DetectionQuantitationLimitMeasure/MeasureValue",
        coords=["LongitudeMeasure", "LatitudeMeasure"],
        lonlat=True,
    )
    plain, with_site = (
        Model.from_samples(samples, transform="log", covariance=covariance).fit(rng=0)
        for covariance in ("space", "space + site")
    )
    assert "'site' term may be needed" in " ".join(plain.notes)
    assert "no spatial correlation" not in " ".join(plain.notes)
    assert 20 < with_site.effective_range < 90
