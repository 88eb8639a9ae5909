"""The search finds the highest peak. Heights are scipy's."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from surveys import monitoring

import censspatial as cs


def anisotropic(xy, p):
    c, s = np.cos(np.radians(p["angle"])), np.sin(np.radians(p["angle"]))
    u = xy @ [[c, -s], [s, c]] / [1, p["ratio"]]
    return p["sigma2"] * np.exp(-cdist(u, u) / p["phi"]) + p["tau2"] * np.eye(len(xy))


def spherical(xy, p):
    h = np.minimum(cdist(xy, xy) / p["phi"], 1)
    return p["sigma2"] * (1 - 1.5 * h + 0.5 * h**3) + p["tau2"] * np.eye(len(xy))


def drawn(cov, rng):
    values, vectors = np.linalg.eigh(cov)
    return vectors @ (np.sqrt(values) * rng.standard_normal(len(cov)))


def height(z, xy, covariance, params):
    return stats.multivariate_normal.logpdf(z - params["Intercept"], cov=covariance(xy, params))


def test_a_faint_direction_among_450_sites():
    rng = np.random.default_rng(103)
    xy = rng.random((450, 2))
    true = {"sigma2": 0.3, "phi": 0.3, "tau2": 1, "ratio": 0.15, "angle": rng.uniform(0, 180)}
    z = drawn(anisotropic(xy, true), rng)
    model = cs.CensoredSpatialModel(z, None, xy, anisotropic=True)
    from_the_truth = model.fit(start={"Intercept": 0, **true})
    assert height(z, xy, anisotropic, model.fit().params) > from_the_truth.llf - 0.01


def test_the_sphericals_many_peaks_among_450_sites():
    rng = np.random.default_rng(112)
    xy, true = rng.random((450, 2)), {"sigma2": 1, "phi": 0.3, "tau2": 0.2}
    z = drawn(spherical(xy, true), rng)
    model = cs.CensoredSpatialModel(z, None, xy, correlation="spherical")
    from_the_truth = model.fit(start={"Intercept": 0, **true})
    assert height(z, xy, spherical, model.fit().params) > from_the_truth.llf - 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_small_spherical_fit_tops_its_whole_profile(seed):
    rng = np.random.default_rng(seed)
    xy = rng.random((50, 2))
    z = drawn(spherical(xy, {"sigma2": 1, "phi": 0.3, "tau2": 0.2}), rng)

    def depth(share, phi):
        cov = spherical(xy, {"sigma2": 1 - share, "phi": phi, "tau2": share})
        solved = np.linalg.solve(cov, np.column_stack([z, np.ones(50)]))
        form = z @ solved[:, 0] - solved[:, 0].sum() ** 2 / solved[:, 1].sum()
        return (np.linalg.slogdet(cov)[1] + 50 * np.log(2 * np.pi * np.e * form / 50)) / 2

    profile = [
        -optimize.minimize_scalar(depth, bounds=(0, 1), args=(phi,)).fun
        for phi in np.geomspace(0.03, 3, 150)
    ]
    fit = cs.CensoredSpatialModel(z, None, xy, correlation="spherical").fit()
    assert fit.llf > max(profile) - 0.01


def test_a_direction_that_only_all_the_rows_show():
    rng = np.random.default_rng(5)
    xy = rng.random((1500, 2))
    true = {"sigma2": 0.15, "phi": 0.3, "tau2": 1, "ratio": 0.08, "angle": 115}
    z = np.linalg.cholesky(anisotropic(xy, true)) @ rng.standard_normal(1500)
    fit = cs.CensoredSpatialModel(z, None, xy, anisotropic=True, n_neighbors=40).fit()
    assert fit.params["angle"] == pytest.approx(115, abs=10)


@pytest.mark.parametrize("seed", range(4))
def test_a_composed_model_never_ends_below_one_nested_in_it(wells_model, seed):
    data = monitoring(10, 5, "space + same(well) + along(date)", censoring=0, seed=seed)
    whole = wells_model("space * along(date) + same(well)", data=data).fit()
    for nested in ("space * along(date)", "space + same(well)", "same(well)", "space"):
        assert whole.llf > wells_model(nested, data=data).fit().llf - 0.01


@pytest.mark.parametrize(
    ("larger", "nested"),
    [
        ({"anisotropic": True}, {}),
        ({"correlation": "matern:estimate"}, {"correlation": "matern:2.5"}),
        ({"correlation": "powered-exponential:estimate"}, {"correlation": "gaussian"}),
    ],
)
def test_nor_does_a_refined_one(survey_model, larger, nested):
    first, second = (survey_model(**options).fit(rng=0) for options in (larger, nested))
    assert first.llf > second.llf - 0.02


def test_a_chance_alignment_is_called_one():
    survey = cs.datasets.simulate_survey(40, censoring=0.4, rng=0)
    response = cs.Censored.left(survey["value"], survey["censored"])
    fit = cs.CensoredSpatialModel(response, None, survey[["x", "y"]], anisotropic=True).fit(rng=0)
    assert fit.params["ratio"] < 0.01
    assert any("chance alignment" in note for note in fit.notes)
    assert fit.conf_int().loc["angle"].isna().all()
    assert "undetermined" in str(fit.summary())
    # The spike holds little of the posterior, so "all" predicts much as an isotropic model does.
    plain = cs.CensoredSpatialModel(response, None, survey[["x", "y"]]).fit(rng=0)
    sites = np.random.default_rng(0).random((200, 2))
    at_spike, over_all, isotropic = (
        each.get_prediction(sites, parameter_uncertainty=kind).predicted_mean
        for each, kind in ((fit, True), (fit, "all"), (plain, "all"))
    )
    assert np.std(over_all - isotropic) < np.std(at_spike - isotropic) / 2
