"""The Vecchia path, many fits at once, and checkpoints."""

import subprocess
import sys
import threading
import time
import tracemalloc
from dataclasses import astuple

import numpy as np
import pytest
from distributed import Client, LocalCluster
from oracles import assert_chi_squared, assert_jointly_within, assert_pooled_within, assert_within
from scipy import stats
from surveys import hard_survey

import censspatial as cs
from censspatial._fitting import driver
from censspatial._fitting.complete_data import CompleteData
from censspatial._fitting.e_step import e_step
from censspatial._fitting.information import louis as louis_formula
from censspatial._fitting.information.curvature import Curvature
from censspatial._fitting.methods.newton import Newton
from censspatial._likelihood import choice as likelihood
from censspatial._likelihood.path_sampling import path
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._solvers.chains import reflecting_chains
from censspatial._solvers.interface import Effort
from censspatial._solvers.vecchia import solver as vecchia

CHAINS_DF = 15  # A Monte Carlo error comes from the scatter of 16 chains.


def simulated(n, censoring=0.5, phi=0.1, **options):
    drawn = cs.datasets.simulate_survey(n, phi=phi, censoring=censoring, rng=0)
    return cs.CensoredSpatialModel(
        cs.Censored.left(drawn["value"], drawn["censored"]), None, drawn[["x", "y"]], **options
    )


def test_every_neighbour_gives_the_dense_fit(missouri, missouri_fit):
    fit = missouri(n_neighbors=126).fit(rng=0)
    assert fit.model.loglike(fit.params) == pytest.approx(missouri().loglike(fit.params), abs=1e-7)
    assert_within(
        fit.params, missouri_fit.params, np.hypot(fit.params_mc_se, missouri_fit.params_mc_se)
    )
    assert np.allclose(fit.bse, missouri_fit.bse, rtol=0.04)
    assert "Log-likelihood (approximate)" in str(fit.summary())


@pytest.mark.parametrize("method", ["mcem", "saem", "saem-ss"])
def test_the_papers_methods_run_on_it(missouri, missouri_fit, method):
    fit = missouri(solver="vecchia").fit(
        method, start={"sigma2": 3, "phi": 8, "tau2": 0.5}, max_iter=160, rng=0
    )
    assert fit.converged
    assert (abs(fit.params - missouri_fit.params) < 0.3 * missouri_fit.bse).all()


def test_the_path_integral_is_the_likelihood(missouri, monkeypatch):
    monkeypatch.setattr(likelihood, "_LARGEST_BLOCK", 0)
    for params in ([-2.409, 6.847, 15.06, 0.2054], [-2, 5, 8, 0]):
        model = missouri(n_neighbors=126)
        values, errors = np.array(
            [astuple(model.loglike_estimate(params, rng=seed)) for seed in range(12)]
        ).T
        assert 0.002 < np.median(errors) < 0.15
        assert_pooled_within(values, missouri().loglike(params), errors, CHAINS_DF)


HARD = [
    ("exponential", 1, "uniform", 0.85),
    ("exponential", 0, "uniform", 0.5),
    ("exponential", 1e-4, "clustered", 0.5),
    ("exponential", 1e-4, "duplicated", 0.6),
    ("matern:1.5", 1e-6, "uniform", 0.2),
    ("gaussian", 1e-4, "uniform", 0.6),
]


def test_the_chains_error_covers_their_likelihood(monkeypatch):
    gaps, errors = [], []
    for seed, (correlation, nugget, design, censoring) in enumerate(HARD):
        params = {"Intercept": 0, "sigma2": 1, "phi": 0.2, "tau2": nugget}
        model = hard_survey(400, correlation, params, design, censoring, solver="vecchia")
        direct = model.loglike_estimate(params)
        with monkeypatch.context() as patch:
            patch.setattr(likelihood, "_LARGEST_BLOCK", 0)
            # Where chains lag, it falls back on the block.
            found = model.loglike_estimate(params, rng=seed)
            assert found.se <= 0.2
            assert_within(found.value, direct.value, np.hypot(found.se, direct.se))
            patch.setattr(likelihood, "_LARGEST_FALLBACK", 0)
            patch.setattr(path, "_MOST_STEPS", 128)
            found = model.loglike_estimate(params, rng=seed)
        assert found.se > direct.se
        assert_within(found.value, direct.value, found.se)
        gaps.append(found.value - direct.value)
        errors.append(np.hypot(found.se, direct.se))
    assert_pooled_within(gaps, 0, errors, CHAINS_DF)


@pytest.mark.parametrize("reml", [False, True])
def test_the_chains_likelihood_with_coarse_terms_or_no_trend(wells_model, monkeypatch, reml):
    model = wells_model("space + same(well) * along(date)", "value ~ x", n_neighbors=20)
    fixed = {
        "sigma2": 0.5,
        "phi": 200,
        "sigma2[well:date]": 1,
        "phi_date[well:date]": 3,
        "tau2": 0.2,
    }
    direct = model.fit(fixed=fixed, reml=reml, rng=0)
    exact, exact_error = direct.llf, direct.llf_se  # They are computed on first use.
    for limit in ("_LARGEST_BLOCK", "_LARGEST_FALLBACK"):
        monkeypatch.setattr(likelihood, limit, 0)
    fits = [model.fit(fixed=fixed, reml=reml, rng=seed) for seed in range(8)]
    errors = np.hypot([fit.llf_se for fit in fits], exact_error)
    assert_pooled_within([fit.llf for fit in fits], exact, errors, CHAINS_DF)


def test_a_smooth_field_is_told_from_a_smoother_one():
    params = {"Intercept": 0, "sigma2": 1, "phi": 0.5, "tau2": 1e-6}
    truth = hard_survey(1100, "matern:1.5", params, "uniform", 0.19)
    fits = {
        name: cs.CensoredSpatialModel(truth.endog, None, truth.coords, correlation=name).fit(rng=0)
        for name in ("matern:1.5", "matern:2.5")
    }
    dense = hard_survey(1100, "matern:1.5", params, "uniform", 0.19, solver="dense")
    assert fits["matern:1.5"].llf == pytest.approx(dense.loglike(fits["matern:1.5"].params), abs=3)
    assert cs.compare(fits)["aic"].idxmin() == "matern:1.5"


def test_bangladesh_from_its_file(shared):
    samples = cs.read_samples(
        shared("data/bangladesh_wells.csv"), value="As", coords=["LONG_DEG", "LAT_DEG"], lonlat=True
    )
    fit, errors = (
        cs.CensoredSpatialModel.from_samples(samples, transform="log").fit(rng=0),
        np.array([0.64, 1.36, 14.1, 0.136]),
    )
    assert (fit.model.solver, fit.converged) == ("vecchia", True)
    assert (abs(fit.params - [0.978, 6.10, 55.5, 3.678]) < errors / 2).all()
    assert np.allclose(fit.bse, errors, rtol=0.15)


def test_coupled_chains_measure_the_same_information_as_louis(monkeypatch):
    problem = simulated(150, 0.8, n_neighbors=8)._spec.problem
    mapping = ParameterMap(problem)
    point = CompleteData(
        mapping, mapping.to_working({"Intercept": 0, "sigma2": 1, "phi": 0.1, "tau2": 0.25})
    )

    def measured(draws, seed):
        chains = reflecting_chains(np.random.default_rng(seed))
        e_step(point, chains, Effort(16))
        found = Curvature(
            louis_formula.LouisSample(point, chains, draws),
            louis_formula.LouisSampler.accuracy(problem),
        )
        return found._refined_draws, found._by_chain[:, *np.triu_indices(4)]

    monkeypatch.setattr(louis_formula, "_COUPLED_FROM", 0)  # On few rows, Louis's draws are cheap.
    used, by_run = zip(*(measured(2048, seed) for seed in range(6)), strict=True)
    coupled = np.concatenate(by_run)
    monkeypatch.setattr(louis_formula, "_COUPLED_FROM", np.inf)
    monkeypatch.setattr(louis_formula, "_LONG_RUN", np.inf)  # A long run would be coupled too.
    used_for_louis, by_run = zip(*(measured(200_000, seed) for seed in range(6, 10)), strict=True)
    louis = np.concatenate(by_run)
    assert all(used)
    assert not any(used_for_louis)
    error = np.hypot(stats.sem(coupled), stats.sem(louis))
    assert_jointly_within(coupled.mean(axis=0), louis.mean(axis=0), error, len(louis) - 1)


def test_no_square_array_is_made():
    model = simulated(12_000, n_neighbors=8)
    tracemalloc.start()
    fit = model.fit(rng=0)
    fit.get_prediction([[0.5, 0.5]], n_draws=128).simulate(2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 2  # half of the censored block alone
    # Wald's test, on the log scale. The data fix sigma2 / phi far better than either alone.
    estimates = fit.params.to_numpy()
    gap = np.append(estimates[0], estimates[1:] * np.log(estimates[1:] / [1, 0.1, 0.25]))
    assert_chi_squared(gap @ np.linalg.solve(fit.cov_params(), gap), 4)


def test_what_it_cannot_do_is_refused_by_name(survey_model):
    model = survey_model(solver="vecchia")
    fit = model.fit(rng=0)
    for call, name in (
        (lambda: model.fit("em"), "method='em'"),
        (fit.cross_validate, "Leave-one-out"),
        (lambda: fit.profile("phi"), "profile"),
        (fit.influence, "influence"),
    ):
        with pytest.raises(ValueError, match=f"{name}.*not available with the Vecchia"):
            call()


def everything(fit, models, **workers):
    with pytest.warns(cs.DataWarning, match="flat could not be fitted"):
        fits = cs.fit_many(models, rng=3, **workers)
    assert "constant" in fits.errors["flat"]
    sites = {"x": np.linspace(0, 1, 17_000), "y": 0.5, "depth": 3, "soil": "clay"}
    return [
        fits["lead"].params,
        fits["lead"].llf,
        fit.cross_validate(3, refit=True, **workers).table["log_score"],
        fit.bootstrap(4, **workers)[["sigma2", "phi"]],
        fit.get_prediction(sites, **workers).predicted_mean,
    ]


@pytest.fixture(scope="module")
def work(survey_fit, survey_model, survey):
    models = {
        "flat": survey_model(data=survey.assign(value=1.0)),
        "lead": survey_model(n_neighbors=10),
    }
    serial = everything(survey_fit, models)

    def check(**workers):
        for found, expected in zip(everything(survey_fit, models, **workers), serial, strict=True):
            assert np.array_equal(found, expected)

    return check


def test_local_processes_give_the_serial_results(work):
    work(n_jobs=2)


def test_a_dask_cluster_gives_the_serial_results_and_survives_a_loss(work, survey_fit):
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings, silence_logs=50) as cluster, Client(cluster) as client:
        work(scheduler=cluster.scheduler_address)
        lost = []

        def kill_a_busy_worker():
            for _ in range(3000):
                for nanny in cluster.workers.values():
                    tasks = client.processing().get(nanny.worker_address, ())
                    if len(tasks) > 1:
                        nanny.process.process._process.kill()
                        return lost.extend(tasks)
                time.sleep(0.01)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        found = survey_fit.bootstrap(24, scheduler=client)
        killer.join()
    assert lost
    assert found.equals(survey_fit.bootstrap(24))


@pytest.mark.parametrize(
    ("method", "options"), [("auto", {}), ("auto", {"n_neighbors": 8}), ("em", {}), ("saem", {})]
)
def test_a_resumed_fit_ends_as_an_uninterrupted_one(
    survey_model, tmp_path, monkeypatch, method, options
):
    model, saving = survey_model(**options), {"checkpoint": tmp_path / "fit", "checkpoint_every": 0}
    settings = {"max_iter": 24, "tol": 0, "rng": 5}
    whole, calls = model.fit(method, **settings), []
    fitter = driver._METHODS[method]
    real = fitter.step

    def step(self, state):
        calls.append(state.n_iterations + 1)
        if len(calls) == 13:
            raise KeyboardInterrupt
        return real(self, state)

    monkeypatch.setattr(fitter, "step", step)
    with pytest.raises(KeyboardInterrupt):
        model.fit(method, **settings, **saving)
    resumed = model.fit(method, **settings, **saving)
    assert calls[13] == 13
    assert resumed.trace.equals(whole.trace)
    assert resumed.bse.equals(whole.bse)
    with pytest.raises(ValueError, match="belongs to other"):
        model.fit(method, **settings | {"rng": 6}, **saving)


def test_a_killed_process_resumes(tmp_path):
    code = (
        "import censspatial as cs; d = cs.datasets.simulate_survey(300, rng=0); "
        "y = cs.Censored.left(d['value'], d['censored']); "
        "m = cs.CensoredSpatialModel(y, None, d[['x', 'y']], n_neighbors=8); "
        "r = m.fit('saem-ss', max_iter=150, tol=0, rng=0, checkpoint=%r, checkpoint_every=0); "
        "print(r.params.tolist())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code % "killed"], cwd=tmp_path, stdout=subprocess.PIPE
    ) as process:
        while process.poll() is None and not (tmp_path / "killed").exists():
            time.sleep(0.01)
        time.sleep(0.2)
        process.kill()
        assert process.stdout.read() == b""
    resumed, whole = (
        subprocess.check_output([sys.executable, "-c", code % name], cwd=tmp_path)
        for name in ("killed", "whole")
    )
    assert resumed == whole


def test_ignoring_negligible_neighbours_leaves_the_likelihood_as_it_was(monkeypatch):
    drawn = cs.datasets.simulate_survey(1800, phi=0.004, censoring=0.7, rng=0)
    model = cs.CensoredSpatialModel.from_formula(
        "value ~ 1", drawn, ["x", "y"], censored="censored"
    )
    params = {"Intercept": 0, "sigma2": 1, "phi": 0.004, "tau2": 0.25}
    problem = model._spec.problem

    def entries():
        factorisation = problem.solver(params).factorise(params)
        return factorisation.system(problem.residuals(np.zeros(1800))).root.nnz

    # Both runs have the same random numbers, so their errors cancel.
    pruned = entries(), model.loglike(params)
    monkeypatch.setattr(vecchia, "_NEGLIGIBLE", 0.0)
    assert pruned[0] < entries() / 2
    assert pruned[1] == pytest.approx(model.loglike(params), abs=0.005)


def test_a_fit_that_caches_its_information_resumes_exactly(tmp_path, monkeypatch):
    drawn = cs.datasets.simulate_survey(1500, phi=0.05, censoring=0.5, rng=0)
    model = cs.CensoredSpatialModel.from_formula(
        "value ~ 1", drawn, ["x", "y"], censored="censored"
    )
    whole, step = model.fit(rng=0), Newton.step

    def interrupted(fitter, state):
        if state.cached:
            raise KeyboardInterrupt
        return step(fitter, state)

    options = {"checkpoint": tmp_path / "saved", "checkpoint_every": 0, "rng": 0}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Newton, "step", interrupted)
        model.fit(**options)
    resumed = model.fit(**options)
    assert np.allclose([resumed.params, resumed.bse], [whole.params, whole.bse], rtol=1e-6)
