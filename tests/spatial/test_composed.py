"""Sums and products of factors, and noise by group: likelihood, fits and prediction."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import (
    assert_draws_are_normal,
    assert_jointly_within,
    assert_within,
    censored_loglike,
    conditional_normal,
)
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from surveys import MODELS, NUGGET, field_covariance, monitoring, true_params
from threadpoolctl import threadpool_limits

import censspatial as cs
from censspatial._fitting import driver

WELL_IN_TIME = "space + same(well) * along(date)"
# With as many neighbours as rows, Vecchia is exact.
SOLVERS = pytest.mark.parametrize("solver", [{}, {"n_neighbors": 100}], ids=["dense", "vecchia"])


def uncensored(data, covariance, formula="truth ~ 1", coords=("x", "y"), **options):
    return cs.CensoredSpatialModel.from_formula(
        formula, data, coords, covariance=covariance, **options
    )


@SOLVERS
@pytest.mark.parametrize("covariance", MODELS)
def test_the_likelihood_is_scipys(wells_model, covariance, solver):
    data = monitoring(8, 5, covariance, censoring=0.1)
    found = wells_model(covariance, data=data, **solver).loglike_estimate(true_params(covariance))
    upper = np.log(data["value"].to_numpy())
    cov = field_covariance(data, covariance) + NUGGET * np.eye(40)
    truth = censored_loglike(np.where(data["censored"], -np.inf, upper), upper, np.zeros(40), cov)
    assert_within(found.value, truth, found.se, 1e-3)


@pytest.mark.parametrize("solver", [{}, {"n_neighbors": 4}], ids=["dense", "vecchia"])
@pytest.mark.parametrize("noise_by", [None, "lab"])
@pytest.mark.parametrize(
    "covariance", [*MODELS, "space(anisotropic) * along(date, cauchy:estimate)"]
)
def test_derivatives_by_finite_differences(wells_model, wells, covariance, noise_by, solver):
    data = pd.concat([wells, wells[::5]], ignore_index=True)
    problem = wells_model(covariance, data=data, noise_by=noise_by, **solver)._spec.problem
    rng = np.random.default_rng(0)
    names = problem.covariance.names
    values = {name: rng.uniform(0.3, 0.9) * (300 if name == "phi" else 1) for name in names}
    algebra, columns = problem.solver(values), rng.normal(size=(len(data), 3))
    here = algebra.factorise(values, names)
    for k, name in enumerate(names):
        down, up = (algebra.factorise(values | {name: values[name] + h}) for h in (-1e-6, 1e-6))
        assert here.traces[k] == pytest.approx((up.log_det - down.log_det) / 2e-6, abs=1e-5)
        squares = [(each.whiten(columns) ** 2).sum(axis=0) for each in (down, up)]
        assert np.allclose(here.forms(columns)[k], (squares[0] - squares[1]) / 2e-6, atol=1e-4)


def test_parameters_are_named_for_their_terms(wells_model):
    model = wells_model(
        "space(matern:estimate) * along(date) + same(well) * along(date) + site + site"
    )
    assert model.param_names == [
        *("Intercept", "sigma2", "phi", "phi_date", "sigma2[well:date]", "phi_date[well:date]"),
        *("sigma2[site]", "sigma2[site.2]", "tau2", "smoothness"),
    ]
    assert wells_model("same(well)", noise_by="lab").param_names[1:] == [
        *("sigma2", "tau2[A]", "tau2[B]", "tau2[C]")
    ]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@SOLVERS
def test_a_random_intercept_is_mixedlm(solver):
    data = monitoring(15, 6, "space + site").assign(dose=np.arange(90) % 7)
    ours = uncensored(data, "same(well)", "truth ~ dose", None, **solver).fit()
    theirs = smf.mixedlm("truth ~ dose", data, groups="well").fit(reml=False)
    expected = [*theirs.fe_params, theirs.cov_re.iloc[0, 0], theirs.scale]
    assert np.allclose(ours.params, expected, rtol=1e-3)
    assert np.allclose(ours.bse[:2], theirs.bse_fe, rtol=1e-2)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-5)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@SOLVERS
@pytest.mark.filterwarnings("ignore:Argument .* not used by MixedLM")
@pytest.mark.parametrize("nested", [True, False])
def test_nested_and_crossed_effects_are_mixedlm(solver, nested):
    data = monitoring(10, 10, "space + site")
    second = data["well"] + data["lab"] if nested else data["lab"]
    codes = pd.factorize(second)[0]
    data["truth"] += np.random.default_rng(1).normal(size=codes.max() + 1)[codes]
    covariance = "same(well) + same(well) * same(lab)" if nested else "same(well) + same(lab)"
    ours = uncensored(data, covariance, coords=None, **solver).fit()
    theirs = smf.mixedlm(
        "truth ~ 1",
        data.assign(second=second, all=1),
        groups="all",
        vc_formula={"first": "0 + C(well)", "second": "0 + C(second)"},
    ).fit(reml=False, method="powell", xtol=1e-8, ftol=1e-12, maxiter=500)
    assert np.allclose(ours.params, [*theirs.fe_params, *theirs.vcomp, theirs.scale], rtol=1e-2)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-3)


@SOLVERS
def test_noise_by_group_against_direct_maximisation(solver):
    data = monitoring(15, 6, "space + site")
    data["truth"] += np.random.default_rng(0).normal(size=90) * (data["lab"] == "B")
    fit = uncensored(data, "same(well)", noise_by="lab", **solver).fit()
    well, lab = data["well"].to_numpy(str), pd.factorize(data["lab"], sort=True)[0]

    def loss(p):
        cov = np.exp(p[1]) * (well[:, None] == well) + np.diag(np.exp(p[2:])[lab])
        return -stats.multivariate_normal(np.full(90, p[0]), cov).logpdf(data["truth"])

    best = optimize.minimize(loss, np.zeros(5))
    assert np.allclose(fit.params, [best.x[0], *np.exp(best.x[1:])], rtol=2e-3)
    found = fit.get_prediction(data[:1].iloc[[0, 0, 0]].assign(lab=["A", "B", "C"]))
    assert np.allclose(found.se_obs**2 - found.se_mean**2, fit.params[2:])


def test_two_spatial_scales_are_told_apart():
    xy = np.random.default_rng(0).random((280, 2))
    wide, narrow = (
        cs.datasets.simulate_survey(xy, phi=phi, correlation="gaussian", tau2=0.02, rng=seed)
        for seed, phi in enumerate((0.4, 0.04))
    )
    model = cs.CensoredSpatialModel(
        wide["truth"] + narrow["truth"],
        None,
        xy,
        covariance="space + space",
        correlation="gaussian",
    )
    fit = model.fit()
    assert fit.llf >= model.loglike([0, 1, 0.4, 1, 0.04, 0.04])
    values, squares = (wide["truth"] + narrow["truth"]).to_numpy(), cdist(xy, xy) ** 2

    def loss_and_gradient(p):
        """Take the mean, then the logs of each field's variance and range, and of the nugget."""
        slopes = []
        for variance, reach in np.exp(p[1:5]).reshape(2, 2):
            field = variance * np.exp(-squares / reach**2)
            slopes += [field, 2 * field * squares / reach**2]
        slopes.append(np.exp(p[5]) * np.eye(280))
        cov = sum(slopes[::2])
        precision = np.linalg.inv(cov)
        solved = precision @ (values - p[0])
        loss = (np.linalg.slogdet(2 * np.pi * cov)[1] + solved @ (values - p[0])) / 2
        excess = precision - np.outer(solved, solved)
        return loss, [-solved.sum(), *(np.sum(excess * slope) / 2 for slope in slopes)]

    # The fit, which knows nothing of the truth, ends at the maximum nearest to it.
    start = np.append(0, np.log([1, 0.4, 1, 0.04, 0.04]))
    with threadpool_limits(1):
        best = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B")
    ranges = sorted(fit.params[["phi", "phi[space]"]])
    assert ranges == pytest.approx(np.exp(best.x[[4, 2]]), rel=0.01)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("method", ["em", "mcem", "saem", "saem-ss"])
def test_every_fitter_reaches_the_maximum(wells_model, method, solver):
    model = wells_model("space * along(date) + same(lab)", transform="boxcox", solver=solver)
    if (method, solver) == ("em", "vecchia"):
        with pytest.raises(ValueError, match="not available with the Vecchia"):
            model.fit(method)
        return
    best = model.fit(rng=0)
    start = best.params * [1, 1.5, 0.7, 1.3, 1, 1.4, 0.5]
    fit = model.fit(method, start=start, max_iter=120, n_samples=200, rng=1)
    assert fit.converged
    assert fit.llf_data > best.llf_data - 0.05


def new_rows(wells):
    """A known well later on, a new well in its place (twice), and a new place."""
    rows = wells.iloc[[0, 0, 0, 0]].assign(
        well=["MW-1", "new", "new", "other"],
        date=pd.to_datetime(["2025-06-01", "2025-06-01", "2026-01-01", "2016-02-03"]),
        lab=["A", "D", "D", "B"],
    )
    return rows.assign(x=rows["x"] + [0, 0, 0, 120]).reset_index(drop=True)


@SOLVERS
@pytest.mark.parametrize("covariance", MODELS)
def test_prediction_and_simulation_are_the_conditional_normal(wells, covariance, solver):
    new = new_rows(wells)
    known = np.arange(76) < 72
    cov = field_covariance(pd.concat([wells, new]), covariance) + NUGGET * np.diag(known)
    # A very wide prior on the mean stands in for the flat one.
    values = np.append(wells["truth"], np.zeros(4))
    mean, truth = conditional_normal(np.zeros(76), cov + 1e6, values, known)
    model = uncensored(wells, covariance, **solver)
    fixed = dict(zip(model.param_names[1:], true_params(covariance)[1:], strict=True))
    found, sd = model.fit(fixed=fixed, rng=0).get_prediction(new), np.sqrt(truth.diagonal())
    assert np.allclose(found.predicted_mean, mean, atol=1e-5)
    assert np.allclose(found.se_mean, sd, atol=1e-5)
    assert_draws_are_normal(found.simulate(50_000), mean, truth)


@pytest.mark.parametrize("covariance", [WELL_IN_TIME, "space + same(well) + along(date)"])
def test_censored_prediction_is_the_same_on_both_solvers(wells_model, wells, covariance):
    names = wells_model(covariance).param_names
    fixed = dict(zip(names[1:], true_params(covariance)[1:], strict=True))
    dense, sparse = (
        wells_model(covariance, **solver).fit(fixed=fixed, rng=0)
        for solver in ({}, {"n_neighbors": 100})
    )
    first, second = (fit.get_prediction(new_rows(wells)) for fit in (dense, sparse))
    assert_within(first.predicted_mean, second.predicted_mean, np.hypot(first.mc_se, second.mc_se))
    assert np.allclose(first.se_obs, second.se_obs, rtol=0.005)


def test_a_map_is_of_new_wells_at_the_date_held(wells_model):
    fit = wells_model().fit(fixed=true_params(WELL_IN_TIME), rng=0)
    with pytest.raises(ValueError, match=r"no values for 'date'.*'2018-05-0"):
        fit.predict_grid(4)
    for hold in ({"date": "2020-01-01"}, {"date": "2020-01-01", "well": "MW-3"}):
        grid = fit.predict_grid(4, hold=hold)
        cell = fit.get_prediction({"x": grid.x[:1], "y": grid.y[:1], "well": "new", **hold})
        assert grid.prediction.se_obs[0] == pytest.approx(cell.se_obs[0])
        assert "date = 2020-01-01" in cs.plots.prediction(fit, grid).child_axes[0].get_ylabel()


def test_a_misspelt_well_is_not_silently_new(wells_model, wells):
    fit = wells_model().fit(fixed=true_params(WELL_IN_TIME), rng=0)
    with pytest.warns(cs.DataWarning, match="'mw 01' is taken as new.*'MW-1'"):
        fit.get_prediction(wells[:1].assign(well="mw 01"))
    with pytest.warns(cs.DataWarning, match="both 'MW-1' and 'mw-1'"):
        wells_model(data=wells.assign(well=wells["well"].mask(wells.index == 0, "mw-1")))


def test_labels_are_the_same_as_numbers_or_text(wells_model, wells):
    numbered = wells.assign(well=wells["well"].str[3:].astype(int))
    fit = wells_model(data=numbered).fit(fixed=true_params(WELL_IN_TIME), rng=0)
    spellings = pd.Series([1, 1.0, "1", " 1 ", 99], dtype=object)
    found = fit.get_prediction(wells.iloc[[0] * 5].reset_index().assign(well=spellings)).se_mean
    assert np.allclose(found[:4], found[0])
    assert found[4] > 1.2 * found[0]


def test_whole_sites_are_left_out(wells):
    fit = uncensored(wells, WELL_IN_TIME).fit(fixed=true_params(WELL_IN_TIME), rng=0)
    cov = field_covariance(wells, WELL_IN_TIME) + NUGGET * np.eye(72)
    known = (wells["well"] != "MW-4").to_numpy()
    mean, spread = conditional_normal(np.zeros(72), cov, wells["truth"].to_numpy(), known)
    for by in ("site", "well", wells["well"]):
        table = fit.cross_validate(by=by).table[~known]
        assert np.allclose(table[["mean", "sd"]].T, [mean, np.sqrt(spread.diagonal())])
    folds = fit.cross_validate(4, by="site").table["fold"]
    assert (folds.nunique(), folds.groupby(wells["well"]).nunique().max()) == (4, 1)
    with pytest.raises(ValueError, match="Did you mean 'well'"):
        fit.cross_validate(by="wel")


def test_the_bootstrap_simulates_every_term():
    model = uncensored(monitoring(25, 4, "space + site"), "same(well)", noise_by="lab")
    fit = model.fit(reml=True, rng=0)  # Its variances are all but unbiased.
    table = fit.bootstrap(300)[fit.params.index]
    assert_jointly_within(table.mean(), fit.params, table.sem(), len(table) - 1)
    spread_error = fit.bse * np.sqrt((table.kurt().clip(lower=0) + 2) / (4 * len(table)))
    assert_jointly_within(table.std(), fit.bse, spread_error)


def test_the_variogram_has_every_term(wells):
    fit = uncensored(wells, WELL_IN_TIME).fit(fixed=true_params(WELL_IN_TIME), rng=0)
    cov = field_covariance(wells, WELL_IN_TIME)
    well = wells["well"].to_numpy(str)
    within = np.triu(well[:, None] == well, 1)
    assert fit.variogram(1, 1e-6)["fitted"][0] == pytest.approx(1.6 + NUGGET - cov[within].mean())


def test_nested_covariances_can_be_tested(wells_model):
    plain, with_site, in_time, fuller = (
        wells_model(covariance).fit(rng=0)
        for covariance in ("space", "space + same(well)", "space * along(date)", WELL_IN_TIME)
    )
    for small, large, df in ((plain, with_site, 1), (plain, in_time, 1), (with_site, fuller, 1)):
        test = cs.lr_test(small, large)
        assert (test.df, test.on_boundary) == (df, True)
        assert test.statistic == pytest.approx(max(2 * (large.llf - small.llf), 0))
    assert not cs.lr_test(plain, wells_model("space", noise_by="lab").fit(rng=0)).on_boundary
    with pytest.raises(ValueError, match="not nested"):
        cs.lr_test(in_time, fuller)


def test_repeat_visits_get_advice_in_place_of_no_correlation(wells_model, survey_fit):
    notes = " ".join(wells_model("space").fit(rng=0).notes)
    assert "72 results come from only 12 locations, so a 'site' term may be needed" in notes
    assert "no spatial correlation" not in notes
    assert "'site'" not in " ".join(wells_model("space + site").fit(rng=0).notes + survey_fit.notes)


@pytest.mark.parametrize("solver", [{}, {"n_neighbors": 6}], ids=["dense", "vecchia"])
def test_row_order_does_not_matter(wells_model, wells, solver):
    first, second = (
        wells_model(data=data, noise_by="lab", **solver).fit(max_iter=3, tol=1, rng=0)
        for data in (wells, wells.sample(frac=1, random_state=0))
    )
    assert first.params.equals(second.params)


def test_a_resumed_fit_keeps_its_neighbours_and_its_scale(wells_model, tmp_path, monkeypatch):
    model = wells_model("space * along(date)", transform="boxcox", n_neighbors=6)
    start = {"sigma2": 0.3, "phi": 10, "phi_date": 0.2, "tau2": 1, "boxcox": 0.3}
    settings = {"method": "mcem", "start": start, "max_iter": 40, "tol": 0, "rng": 5}
    whole, real = model.fit(**settings), driver.MCEM.step

    def step(self, state):
        if state.n_iterations == 9:
            raise KeyboardInterrupt
        return real(self, state)

    settings |= {"checkpoint": tmp_path / "fit", "checkpoint_every": 0}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.MCEM, "step", step)
        model.fit(**settings)
    assert model.fit(**settings).trace.equals(whole.trace)
    with pytest.raises(ValueError, match="belongs to other"):
        wells_model("space * along(date, gaussian)", transform="boxcox", n_neighbors=6).fit(
            **settings
        )
