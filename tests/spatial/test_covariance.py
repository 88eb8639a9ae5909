"""Correlations, derivatives, and the two solvers."""

import json

import gstools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_chi_squared, assert_within
from scipy.spatial.distance import cdist

import censspatial as cs
from censspatial._covariance.correlations import as_correlation
from censspatial._covariance.covariance import Covariance
from censspatial._inputs import COORDINATES, Inputs
from censspatial._solvers.dense import DenseSolver
from censspatial._solvers.vecchia.neighbours import earlier_neighbours, maximin_order
from censspatial._solvers.vecchia.solver import VecchiaSolver


def located(points):
    return Inputs(len(points), {COORDINATES: points})


VALUES = {"sigma2": 1.3, "phi": 0.4, "tau2": 0.2, "smoothness": 1.2, "power": 1.4, "decay": 0.8}
VALUES |= {"ratio": 0.5, "angle": 25.0, "vertical_ratio": 2.0}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (cs.Exponential(), gstools.Exponential()),
        (cs.Gaussian(), gstools.Gaussian(len_scale=np.sqrt(np.pi) / 2)),
        (cs.Spherical(), gstools.Spherical()),
        (cs.PoweredExponential(0.7), gstools.Stable(alpha=0.7)),
        (cs.Cauchy(2), gstools.Rational(alpha=2, len_scale=np.sqrt(1 / 2))),
        *((cs.Matern(v), gstools.Matern(nu=v, len_scale=np.sqrt(v))) for v in (0.5, 0.9, 1.5, 2.5)),
    ],
    ids=repr,
)
def test_phi_converts_to_gstools_as_documented(ours, theirs):
    h = np.linspace(0, 4, 30)
    assert np.allclose(ours(h), theirs.correlation(h))


def test_phi_and_the_angle_convert_to_gstat_as_documented(request):
    theirs = json.loads((request.config.rootpath / "tests/fixtures/gstat.json").read_text())
    del theirs["source"]
    sites = located(np.outer(theirs.pop("distances"), [0.6, 0.8]))
    values = {"sigma2": 1, "phi": 2, "ratio": 0.3, "angle": 90 - 65}
    for name, expected in theirs.items():
        family, dims = ("exponential", 2) if name == "anisotropic" else (name, 0)
        covariance = Covariance.plain(as_correlation(family), dims)
        ours = covariance.between(located(np.zeros((1, 2))), sites, values)[0]
        assert np.allclose(ours, expected, rtol=0, atol=1e-13), name


class Halved(cs.Exponential):
    def __call__(self, h):
        return np.exp(-h / 2)


@pytest.mark.parametrize(("family", "reach"), [(cs.Exponential(), 0.4), (Halved(), 0.8)])
def test_a_maps_covariances_follow_a_subclass_and_leave_the_sites_alone(family, reach):
    points = np.random.default_rng(0).random((9, 2))
    sites = located(points.copy())
    found = Covariance.plain(family).between(sites, sites, VALUES)
    assert np.allclose(found, 1.3 * np.exp(-cdist(points, points) / reach), rtol=1e-13)
    assert (sites[COORDINATES] == points).all()


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize(
    ("correlation", "dims"),
    [(name, 0) for name in ("gaussian", "spherical", "matern", "matern:2.5", "matern:estimate")]
    + [("powered-exponential:estimate", 0), ("cauchy:estimate", 0), (lambda h: 1 / (1 + h), 0)]
    + [("exponential", 2), ("exponential", 3)],
)
def test_derivatives_by_finite_differences(solver, correlation, dims):
    rng, kernel = np.random.default_rng(0), Covariance.plain(as_correlation(correlation), dims)
    points, columns = (
        rng.random((30, dims or 2))[rng.integers(30, size=45)],
        rng.normal(size=(45, 3)),
    )
    covariance = (
        DenseSolver(located(points), kernel)
        if solver == "dense"
        else VecchiaSolver(located(points), kernel, 5)
    )
    values = {name: VALUES[name] for name in kernel.names}
    factor = covariance.factorise(values, kernel.names)
    for k, name in enumerate(kernel.names):
        down, up = (
            covariance.factorise(values | {name: values[name] + step}) for step in (-1e-6, 1e-6)
        )
        assert factor.traces[k] == pytest.approx((up.log_det - down.log_det) / 2e-6, abs=1e-5)
        change = (down.whiten(columns) ** 2 - up.whiten(columns) ** 2).sum(axis=0) / 2e-6
        assert np.allclose(factor.forms(columns)[k], change, atol=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 40))
def test_vecchia_with_every_neighbour_is_dense(seed, dim, n):
    rng, kernel = np.random.default_rng(seed), Covariance.plain(cs.Exponential())
    points, columns, new = (
        rng.random((n, dim))[rng.integers(n, size=n)],
        rng.normal(size=(n, 2)),
        rng.random((3, dim)),
    )
    dense, sparse = (
        each.factorise(VALUES, kernel.names)
        for each in (
            DenseSolver(located(points), kernel),
            VecchiaSolver(located(points), kernel, n),
        )
    )
    matrix = 1.3 * np.exp(-cdist(points, points) / 0.4) + 0.2 * np.eye(n)
    assert [dense.log_det, sparse.log_det] == pytest.approx([np.linalg.slogdet(matrix)[1]] * 2)
    assert np.allclose(sparse.solve(columns), np.linalg.solve(matrix, columns))
    assert np.allclose(sparse.information, dense.information)
    assert np.allclose(sparse.forms(columns), dense.forms(columns))
    assert np.allclose(
        sparse.kriging(located(new)).weights.toarray(), dense.kriging(located(new)).weights
    )
    assert np.allclose(sparse.kriging(located(new)).variance, dense.kriging(located(new)).variance)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 300))
def test_order_and_neighbours_against_brute_force(seed, dim, n):
    points = np.random.default_rng(seed).random((n, dim)) ** 3
    order = maximin_order(points)
    distance, neighbours = cdist(points, points), earlier_neighbours(points, order, 6)
    assert sorted(order) == list(range(n))
    for rank in range(1, n):
        earlier, point = order[:rank], order[rank]
        gaps = distance[:, earlier].min(axis=1)
        assert gaps[point] == pytest.approx(gaps.max())
        assert set(neighbours[point]) - {-1} == set(
            earlier[np.argsort(distance[point, earlier])[:6]]
        )


def test_anisotropy_is_recovered():
    xy = np.random.default_rng(0).random((280, 2))
    turn = np.radians(120)
    axes = np.array([[np.cos(turn), -np.sin(turn) / 0.25], [np.sin(turn), np.cos(turn) / 0.25]])
    drawn = cs.datasets.simulate_survey(xy @ axes, phi=0.4, tau2=0.05, censoring=0.2, rng=1)
    response = cs.Censored.left(drawn["value"], drawn["censored"])
    fit = cs.CensoredSpatialModel(response, None, xy, anisotropic=True).fit(rng=0)
    assert fit.bse["angle"] < 6
    # At the truth, the likelihood is that of an isotropic model on the stretched coordinates.
    truth = {"Intercept": 0, "sigma2": 1, "phi": 0.4, "tau2": 0.05}
    stretched = cs.CensoredSpatialModel(response, None, xy @ axes).loglike_estimate(truth)
    at_truth = fit.model.loglike_estimate(truth | {"ratio": 0.25, "angle": 120})
    assert_within(at_truth.value, stretched.value, np.hypot(at_truth.se, stretched.se))
    assert_chi_squared(2 * (fit.llf - stretched.value), len(fit.params))


def test_an_estimated_smoothness_beats_fixed_ones(survey_model):
    free = survey_model(correlation=cs.Matern(None)).fit(rng=0)
    for smoothness in (0.5, 1.5):
        assert free.llf > survey_model(correlation=cs.Matern(smoothness)).fit(rng=0).llf - 0.01


def test_a_users_own_correlation(survey_model):
    class Mine(cs.Correlation):
        def __call__(self, h):
            return np.exp(-h)

    expected = survey_model().fit(rng=0).params
    for own in (Mine(), lambda h: np.exp(-h)):
        assert np.allclose(survey_model(correlation=own).fit(rng=0).params, expected, rtol=1e-3)


def test_longitudes_wrap_around():
    lonlat = [[179.9, 0], [0, 50], [90, -20]]
    fit = cs.CensoredSpatialModel([2.0, 0, 0], None, lonlat, lonlat=True).fit(fixed=[0, 1, 100, 0])
    chord = 2 * 6371 * np.sin(np.radians(0.1))
    assert fit.get_prediction([[-179.9, 0]]).predicted_mean == pytest.approx(
        2 * np.exp(-chord / 100)
    )
    with pytest.raises(ValueError, match=r"beyond 90.*row 0"):
        fit.get_prediction([[0, 120]])
