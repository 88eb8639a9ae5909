"""Each quick way to a number gives what the plain way does."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_within
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from statsmodels.tools.numdiff import approx_fprime
from surveys import hard_survey

import censspatial as cs
import truncell as tc
from censspatial._fitting.complete_data import CompleteData
from censspatial._fitting.e_step import e_step
from censspatial._fitting.information import louis
from censspatial._fitting.methods import em
from censspatial._likelihood import choice as likelihood
from censspatial._likelihood.interface import Integrand
from censspatial._likelihood.path_sampling import path, references
from censspatial._likelihood.path_sampling.clusters import tight_clusters
from censspatial._likelihood.quasi_monte_carlo import quasi_monte_carlo
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._prediction.mixtures.tails import linear_tails
from censspatial._solvers.chains import reflecting_chains
from censspatial._solvers.forms import quadratic_forms
from censspatial._solvers.interface import Effort
from truncell._support import resampled_normal

SEEDS = st.integers(0, 2**32)
TOWNS = {"Intercept": 0, "sigma2": 3, "phi": 0.02, "tau2": 0.2}


def towns(wells, **options):
    """A simulated, mostly censored survey of wells in four towns, each visited up to six times."""
    rng = np.random.default_rng(0)
    places = rng.normal(rng.integers(4, size=(wells, 1)) * 0.1, 0.02, (wells, 2))
    covariance = TOWNS["sigma2"] * np.exp(-cdist(places, places) / TOWNS["phi"])
    field = np.linalg.cholesky(covariance) @ rng.standard_normal(wells)
    well = np.repeat(np.arange(wells), rng.integers(1, 7, wells))
    values = field[well] + rng.normal(0, TOWNS["tau2"] ** 0.5, len(well))
    limit = np.quantile(values, 0.8)
    response = cs.Censored.left(np.maximum(values, limit), values < limit)
    return cs.CensoredSpatialModel(response, None, places[well], solver="vecchia", **options)


@given(
    seed=SEEDS,
    count=st.integers(0, 4),
    p=st.sampled_from([1, 2, 9, 300]),
    m=st.sampled_from([1, 8, 24, 32, 40, 43]),
)
def test_quadratic_forms(seed, count, p, m):
    rng = np.random.default_rng(seed)
    halves, draws = rng.normal(size=(count, p + 1, p + 1)), rng.normal(size=(p, m))
    matrices, padded = halves + halves.swapaxes(1, 2), np.vstack([draws, np.ones(m)])
    expected = (padded * (matrices @ padded)).sum(axis=1)
    np.testing.assert_allclose(quadratic_forms(matrices)(draws), expected, atol=1e-9)


@given(seed=SEEDS, sites=st.integers(1, 40), k=st.integers(0, 9), each=st.sampled_from([8, 24]))
def test_tails_of_linear_means(seed, sites, k, each):
    rng = np.random.default_rng(seed)
    gains, components = rng.normal(size=(sites, k)), rng.normal(size=(k, 3 * each))
    margins = rng.choice([-np.inf, -20, -1, 0.5, 30, np.inf], sites)
    sd = rng.choice([1e-200, 0.01, 1, 50], sites)
    chances = stats.norm.cdf(margins[:, None] + gains @ components, scale=sd[:, None])
    found = linear_tails(gains, components, margins, sd, 3)
    np.testing.assert_allclose(found, chances.reshape(sites, 3, each).mean(axis=2), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "fixed"),
    [
        ({}, None),
        ({}, {"tau2": 0.2}),
        ({"transform": "boxcox"}, None),
        ({"n_neighbors": 10}, None),
        ({"covariance": "space + site", "formula": "value ~ x"}, {"sigma2[site]": 0}),
    ],
)
def test_the_hessian_by_scaling_is_that_by_differences(wells_model, options, fixed):
    mapping = ParameterMap(wells_model(**options)._spec.problem, fixed)
    here = CompleteData(mapping, mapping.to_working({}) + 0.1)
    latent = e_step(here, reflecting_chains(np.random.default_rng(0)), Effort(64))
    expected = -approx_fprime(here.x, lambda x: here.at(x).score(latent), 1e-5, centered=True)
    sizes = np.sqrt(np.abs(expected.diagonal()) + 1)
    gaps = (here.complete_information(latent) - expected) / np.outer(sizes, sizes)
    assert np.abs(gaps).max() < 2e-3


def test_batches_leave_mcem_its_estimate_and_its_scatter(survey_model, monkeypatch):
    def later_iterates(seed):
        fit = survey_model().fit("mcem", n_samples=400, max_iter=200, tol=0, rng=seed)
        return np.asarray(fit.trace)[40:]

    def summaries(seeds):
        runs = np.array(list(map(later_iterates, seeds)))
        both = np.hstack([runs.mean(axis=1), runs.std(axis=1), np.diff(runs, axis=1).std(axis=1)])
        return both.mean(axis=0), stats.sem(both)

    calls, original = [], em.batch_iterates
    monkeypatch.setattr(
        em, "batch_iterates", lambda *given, **named: calls.append(1) or original(*given, **named)
    )
    batched, error = summaries(range(10))
    assert len(calls) > 100
    monkeypatch.setattr(em, "_LARGEST_BATCH", 1)
    alone, other_error = summaries(range(10, 20))
    assert_within(batched, alone, np.hypot(error, other_error))


def test_a_brief_rerun_measures_what_a_long_one_does():
    mapping = ParameterMap(towns(1500, n_neighbors=10)._spec.problem)
    here = CompleteData(mapping, mapping.to_working(TOWNS))
    chains = reflecting_chains(np.random.default_rng(0))
    e_step(here, chains, Effort(16))
    run, direction = louis.LouisSample(here, chains, 1024), np.array([0, 0, 0, 0.02])
    brief, long = (run.information_along(direction, 1024, within) for within in (0.1, 1e-9))
    assert brief.n_draws < long.n_draws == 1024
    first, second = brief.by_chain @ direction, long.by_chain @ direction
    assert_within(first.mean(), second.mean(), np.hypot(stats.sem(first), stats.sem(second)))


def test_a_rerun_that_still_drifts_has_not_forgotten():
    def verdict(steps_to_forget):
        changes = 1 + 5 * np.exp(-np.arange(12) / steps_to_forget)
        return louis._has_forgotten(np.tile(changes, (16, 1)), 0.04)

    assert [verdict(steps) for steps in (0.5, 3, 40)] == [True, False, False]


@given(seed=SEEDS, p=st.integers(1, 60), largest=st.integers(1, 20))
def test_clusters_are_no_larger_than_asked(seed, p, largest):
    bonds = np.random.default_rng(seed).normal(size=(p, p))
    root = np.eye(p) + np.tril(bonds * (np.abs(bonds) > 1.7), -1)
    labels = tight_clusters(sparse.csc_array(root), largest).labels
    assert len(labels) == p
    assert 1 <= np.bincount(labels).min() <= np.bincount(labels).max() <= largest


def test_clusters_keep_what_is_tightly_bound():
    group = np.random.default_rng(0).permutation(np.repeat(np.arange(10), 6))
    root = np.linalg.cholesky(np.linalg.inv(0.1 * np.eye(60) + (group[:, None] == group) + 0.1)).T
    labels, shifts = tight_clusters(sparse.csc_array(root), 6)
    assert shifts.sum(axis=0).max() == 60  # They also move all together.
    assert ((labels[:, None] == labels) == (group[:, None] == group)).all()


def test_a_resampled_normal_against_scipy_and_rejection():
    rng = np.random.default_rng(0)
    loc, scale = np.array([0.5, -1, 0.2]), np.array([[1, 0.6, -0.3], [0.6, 2, 0], [-0.3, 0, 0.5]])
    lower, upper = np.array([0, -np.inf, -np.inf]), np.array([2.5, np.inf, 0.1])
    normal, precision = stats.multivariate_normal(loc, scale), np.linalg.inv(scale)
    runs = [
        resampled_normal(precision, -precision @ loc, lower, upper, 512, rng) for _ in range(40)
    ]
    expected = np.log(normal.cdf(upper, lower_limit=lower)) - normal.logpdf(np.zeros(3))
    assert_within(runs[0].log_integral, expected, runs[0].se, 1e-4)

    draws = normal.rvs(200_000, rng)
    kept = draws[((lower < draws) & (draws < upper)).all(axis=1)]
    means, ours = np.array([run.mean for run in runs]), np.hstack([run.draws for run in runs]).T
    assert_within(
        means.mean(axis=0), kept.mean(axis=0), np.hypot(stats.sem(means), stats.sem(kept))
    )
    assert min(stats.ks_2samp(ours, kept).pvalue) > 1e-5


def test_clusters_give_the_likelihood_with_less_noise_than_single_rows(monkeypatch):
    model = towns(250)
    direct = model.loglike_estimate(TOWNS)
    for limit in ("_LARGEST_BLOCK", "_LARGEST_FALLBACK"):
        monkeypatch.setattr(likelihood, limit, 0)
    monkeypatch.setattr(path, "_TOLERANCES", (1e9,) * 3)  # One pass is enough.
    clustered = model.loglike_estimate(TOWNS)

    def singular(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(references, "resampled_normal", singular)
    single = model.loglike_estimate(TOWNS)
    assert clustered.se < single.se / 2
    for found in (clustered, single):
        assert_within(found.value, direct.value, np.hypot(found.se, direct.se))


@pytest.mark.parametrize(("correlation", "phi"), [("spherical", 0.4), ("matern:1.5", 0.1)])
def test_clusters_do_not_hide_chains_that_are_stuck(correlation, phi):
    params = {"Intercept": 0, "sigma2": 1, "phi": phi, "tau2": 0}
    model = hard_survey(1300, correlation, params, "clustered", 0.85, solver="vecchia")
    problem = model._spec.problem
    [direct] = quasi_monte_carlo(Integrand(problem, params, (), 1024), np.random.default_rng(0))
    found = next(path.path_sampling(Integrand(problem, params), np.random.default_rng(0)))
    assert_within(found.value, direct.value, np.hypot(found.se, direct.se))


def test_moments_with_a_statistic_can_be_pickled():
    box = tc.TruncatedElliptical([0, 0], np.eye(2), -1, 2)
    moments = box.moments(640, statistic=lambda draws: draws**2, rng=0)
    assert (pickle.loads(pickle.dumps(moments)).mean_se == moments.mean_se).all()
