"""Skew, extended skew and unified skew families."""

import numpy as np
import pytest
from oracles import (
    assert_moments_match,
    assert_share_matches,
    assert_within,
    box_quadrature,
    elliptical_draws,
)
from scipy import linalg, stats

import truncell as tc

LOC, SCALE = np.array([0.1, 0.2, 0.3]), np.array([[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]])
BOX = {"lower": np.array([-0.8, -0.7, -0.6]), "upper": np.array([0.5, 0.6, 0.7])}
SKEW = {"shape": [-2, 0, 1]}
EXTENDED = SKEW | {"extension": 1}
UNIFIED = {
    "shape": [[1, -3], [0, 0], [2, -1]],
    "extension": [-1, 2],
    "selection_scale": [[1, -0.5], [-0.5, 1]],
}
FAMILIES = [
    tc.PearsonVII(6, 3),
    tc.Slash(3),
    tc.ContaminatedNormal(0.2, 0.1),
    tc.PowerExponential(2),
    tc.Laplace(),
    tc.Logistic(),
    tc.Kotz(0.5, 1, 0.5),
    tc.Custom("exp(-t^0.8)"),
]


def selected(family, shape, extension=0.0, selection_scale=None, n=400_000):
    """Untruncated draws, by the definition."""
    shape = np.reshape(shape, (3, -1))
    q = shape.shape[1]
    cross = linalg.sqrtm(SCALE) @ shape
    own = (np.eye(q) if selection_scale is None else selection_scale) + shape.T @ shape
    loc = np.append(np.broadcast_to(extension, q), LOC)
    scale = np.block([[own, cross.T], [cross, SCALE]])
    joint = elliptical_draws(family, loc, scale, n, np.random.default_rng(1))
    return joint[(joint[:, :q] > 0).all(axis=1), q:]


@pytest.mark.parametrize("method", ["slice", "exact", "points"])
@pytest.mark.parametrize(
    ("family", "skew", "mean", "var"),
    [
        (None, SKEW, [-0.282013, -0.029859, 0.156702], [0.108742, 0.131525, 0.121130]),
        (None, EXTENDED, [-0.195535, -0.028459, 0.112501], [0.122166, 0.131499, 0.126402]),
        (4, SKEW, [-0.273983, -0.016792, 0.167436], [0.103537, 0.126951, 0.115999]),
        (4, EXTENDED, [-0.176134, -0.014931, 0.122115], [0.118472, 0.126640, 0.121120]),
        (None, UNIFIED, [-0.031539, -0.085693, 0.403215], [0.111948, 0.130171, 0.056677]),
        (4, UNIFIED, [-0.008841, -0.075998, 0.412401], [0.110357, 0.127598, 0.058654]),
    ],
)
def test_moments_match_quadrature(family, skew, mean, var, method):
    family = family and tc.StudentT(family)
    dist = tc.TruncatedSkewElliptical(LOC, SCALE, **skew, **BOX, family=family)
    options = {"method": method, "rng": 0}
    if method == "points":
        options = {"method": tc.QuasiMonteCarlo(rng=0)}
    found = dist.moments(50_000, **options)
    assert found.mean_se.max() < 0.004
    assert_within(found.mean, mean, found.mean_se, 1e-6)
    assert_within(found.var, var, found.cov_se.diagonal(), 1e-6)


@pytest.mark.parametrize(("powers", "truth"), [([3, 1, 2], 0.0003118), ([1, 1, 0], 0.0075565)])
def test_product_moments_match_quadrature(powers, truth):
    dist = tc.TruncatedSkewElliptical(LOC, SCALE, **EXTENDED, **BOX)
    found = dist.product_moment(powers, 10**6, rng=0)
    assert found.se < truth / 20
    assert_within(found.value, truth, found.se, 1e-7)


@pytest.mark.parametrize("skew", [EXTENDED, UNIFIED], ids=["extended", "unified"])
@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_other_families_match_rejection(family, skew):
    lower, upper = np.array([-1.5, 0, -np.inf]), np.array([1, np.inf, np.inf])
    dist = tc.TruncatedSkewElliptical(LOC, SCALE, **skew, lower=lower, upper=upper, family=family)
    draws = selected(family, **skew)
    is_inside = ((lower < draws) & (draws < upper)).all(axis=1)
    assert_moments_match(dist.moments(20_000, rng=0), draws[is_inside])
    assert_share_matches(dist.log_probability(tol=0.005, rng=0), is_inside)
    found, free = dist.expect(lambda x: np.tanh(x[:, 2]), rng=0), np.tanh(draws[is_inside, 2])
    assert_within(found.value, free.mean(), np.hypot(found.se, stats.sem(free)))


@pytest.mark.parametrize("family", [tc.Normal(), tc.StudentT(5), tc.Slash(3)], ids=repr)
def test_no_skew_is_the_symmetric_distribution(family):
    plain = tc.TruncatedElliptical(LOC, SCALE, **BOX, family=family)
    skew = tc.TruncatedSkewElliptical(LOC, SCALE, 0, **BOX, family=family)
    a, b = plain.moments(rng=0), skew.moments(rng=1)
    assert_within(a.mean, b.mean, np.hypot(a.mean_se, b.mean_se))
    assert_within(a.cov, b.cov, np.hypot(a.cov_se, b.cov_se))
    a, b = plain.log_probability(rng=0), skew.log_probability(rng=1)
    assert_within(a.value, b.value, np.hypot(a.se, b.se))
    error = np.hypot(plain.log_normaliser.se, skew.log_normaliser.se)
    assert_within(skew.logpdf([LOC, -LOC]), plain.logpdf([LOC, -LOC]), error, 1e-6)


@pytest.mark.parametrize("shape", [-3.0, 0.5, 40.0, 1e4])
def test_the_skew_normal_is_scipys(shape):
    truth, x = stats.skewnorm(shape, 1, 2), np.linspace(1.01, 6, 7) * np.sign(shape)
    whole = tc.TruncatedSkewElliptical(1, 4, shape)
    moments = whole.moments()
    assert moments.n_draws == 0
    assert [moments.mean[0], moments.var[0]] == pytest.approx(truth.stats(), rel=1e-8)
    assert whole.logpdf(x) == pytest.approx(truth.logpdf(x), rel=1e-8)

    cut = tc.TruncatedSkewElliptical(1, 4, shape, 0, 2.5)
    found = cut.log_probability(rng=0)
    assert_within(found.value, np.log(truth.cdf(2.5) - truth.cdf(0)), found.se, 1e-7)
    moments = cut.moments(rng=0)
    assert moments.ess[0] > 3000  # however sharp the edge
    mean = truth.expect(lb=0, ub=2.5, conditional=True, points=[1])
    assert_within(moments.mean, mean, moments.mean_se, 1e-4)
    assert stats.kstest(whole.sample(3000, thin=10, rng=0)[:, 0], truth.cdf).pvalue > 1e-4


def test_the_skew_t_density_is_azzalinis():
    z = np.array([-1e4, -30, -2, -0.1, 0, 0.7, 5, 1e5])
    truth = np.log(2) + stats.t.logpdf(z, 3) + stats.t.logcdf(2 * z * np.sqrt(4 / (3 + z**2)), 4)
    dist = tc.TruncatedSkewElliptical(0, 1, 2, family=tc.StudentT(3))
    assert dist.logpdf(z) == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize(
    ("family", "shape", "nodes"),
    [
        *((family, [2, -1], 30) for family in FAMILIES),
        *((each, [[1, 0], [-1, 1]], 5) for each in (tc.Normal(), tc.StudentT(4), tc.Laplace())),
    ],
    ids=repr,
)
def test_the_density_integrates_to_the_moments(family, shape, nodes):
    lower, upper = [0.2, -0.5], [1, 0.6]
    dist = tc.TruncatedSkewElliptical(0, SCALE[:2, :2], shape, lower, upper, family, 0.3)
    log_mass, mean, _ = box_quadrature(dist.logpdf, lower, upper, nodes)
    assert_within(log_mass, 0, dist.log_normaliser.se, 1e-3)
    moments = dist.moments(rng=0)
    assert_within(moments.mean, mean, moments.mean_se, 1e-4)
    assert dist.logpdf([2, 0]) == -np.inf


def test_free_coordinates_are_not_sampled():
    scale = linalg.toeplitz(0.5 ** np.arange(100))
    upper = np.where(np.arange(100) < 2, 1.0, np.inf)
    dist = tc.TruncatedSkewElliptical(0, scale, 0.3, upper=upper, family=tc.StudentT(6))
    chains = tc.Chains(rng=0)
    found = dist.moments(method=chains)
    assert chains.state["values"].shape[1] == 3
    draws = dist.sample(20_000, method="exact", rng=0)
    assert_within(found.mean, draws.mean(axis=0), np.hypot(found.mean_se, stats.sem(draws)))


def test_skew_and_constraints_together():
    rows, limits = np.array([[1, 1, 0], [1, 0, -1], [0, 1, 1], [1, -1, 1]]), (-1, 1.5)
    dist = tc.TruncatedSkewElliptical(LOC, SCALE, [-2, 0, 1], *limits, constraints=rows)
    draws = selected(tc.Normal(), [-2, 0, 1])
    is_inside = ((limits[0] < draws @ rows.T) & (draws @ rows.T < limits[1])).all(axis=1)
    assert_moments_match(dist.moments(rng=0), draws[is_inside])
    assert_share_matches(dist.log_probability(tol=0.005, rng=0), is_inside)


def test_moments_that_do_not_exist_are_named_by_the_users_coordinates():
    box = [-1, 0, -np.inf], [1, np.inf, np.inf]
    dist = tc.TruncatedSkewElliptical(LOC, SCALE, [-2, 0, 1], *box, tc.StudentT(1))
    with pytest.warns(tc.MomentWarning, match=r"variance does not exist for coordinates \[1, 2\]"):
        found = dist.moments(rng=0)
    assert np.isfinite(found.mean).all() and 0 < found.var[0] < 1
    assert (found.var[1:] == np.inf).all()
    with pytest.warns(tc.MomentWarning, match="mean and variance"):
        found = tc.TruncatedSkewElliptical(0, 1, 2, upper=0, family=tc.StudentT(1)).moments(rng=0)
    assert found.mean[0] == -np.inf


def test_chains_start_where_the_user_says():
    dist = tc.TruncatedSkewElliptical(0, [[1, 0.999], [0.999, 1]], [0.1, 0], 0, 50)
    first = dist.sample_chains(1, burn_in=0, method=tc.Chains(start=[40, 40], rng=0))
    assert first.mean() > 10
    assert dist.sample_chains(1, method=tc.Chains(start=[40, 40], rng=0)).mean() < 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": [1, 2]}, r"shape has shape \(2,\), not \(3,\) or \(3, q\)"),
        ({"shape": np.ones((2, 3))}, r"shape has shape \(2, 3\)"),
        ({"shape": np.ones((3, 0))}, r"shape has shape \(3, 0\)"),
        ({"shape": [1, np.nan, 0]}, "shape must be finite"),
        ({"extension": [1, 2]}, r"extension has shape \(2,\), not \(1,\)"),
        ({"selection_scale": np.eye(2)}, r"selection_scale has shape \(2, 2\), not \(1, 1\)"),
        ({"selection_scale": -1}, "selection_scale must be positive definite"),
        ({"family": tc.PearsonVII(1.8, 1)}, "shape's columns count too"),
        ({"lower": 1, "upper": 0}, "lower must be below upper"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        tc.TruncatedSkewElliptical(LOC, SCALE, **SKEW | change)
