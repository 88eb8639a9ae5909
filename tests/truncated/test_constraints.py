"""Linear constraints, and expectations of any function."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_moments_match, assert_share_matches, assert_within, elliptical_draws
from scipy import integrate, special, stats

import truncell as tc

PLANE = {"loc": 0, "scale": [[1, 0.2], [0.2, 1]], "lower": 0, "upper": 1}
ROWS = np.array([[1, 1], [1, -1], [0.5, -1]])
LOC = np.array([0.3, -0.2, 0.1, 0])
SCALE = (np.eye(4) + 0.5) * np.outer([1, 2, 0.5, 1], [1, 2, 0.5, 1]) / 1.5


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"rng": 0},
        lambda: {"method": "gibbs", "rng": 0},
        lambda: {"method": "exact", "rng": 0},
        lambda: {"method": tc.QuasiMonteCarlo(rng=0)},
        lambda: {"method": tc.Chains(5, level="sweep", overrelax=0.5, rng=0)},
    ],
)
def test_three_constraints_in_a_plane_match_quadrature(options):
    dist = tc.TruncatedElliptical(**PLANE, constraints=ROWS)
    found = dist.moments(50_000, **options())
    assert found.mean_se.max() < 0.002
    assert_within(found.mean, [0.499903, -0.053342], found.mean_se, 1e-6)
    assert_within(found.cov, [[0.042666, 0.004405], [0.004405, 0.028517]], found.cov_se, 1e-6)


def test_probability_and_density_in_a_plane():
    dist = tc.TruncatedElliptical(**PLANE, constraints=ROWS)
    found = dist.log_probability(rng=0)
    assert found.se <= 1e-3
    assert_within(found.value, np.log(0.0565440), found.se, 1e-6)
    truth = stats.multivariate_normal(cov=PLANE["scale"]).logpdf([0.5, 0]) - np.log(0.0565440)
    inside, outside, infinite = dist.logpdf([[0.5, 0], [0.5, 0.4], [np.inf, -np.inf]])
    assert_within(inside, truth, dist.log_normaliser.se, 1e-6)
    assert outside == infinite == -np.inf


def test_constraints_on_single_coordinates_are_the_box():
    box = tc.TruncatedElliptical(LOC[:3], SCALE[:3, :3], [0, -1, -np.inf], [1, 2, np.inf])
    alike = [
        (np.eye(3), box.lower, box.upper),
        ([[0, -2, 0], [1, 0, 0], [4, 0, 0]], [-4, 0, -9], [2, 5, 4]),
    ]
    for rows, lower, upper in alike:
        dist = tc.TruncatedElliptical(box.loc, box.scale, lower, upper, constraints=rows)
        assert np.array_equal(dist.sample(100, rng=0), box.sample(100, rng=0))
        assert np.array_equal(dist.moments(rng=0).cov, box.moments(rng=0).cov)
        assert dist.log_probability(rng=0) == box.log_probability(rng=0)


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 1, 0, 1], [0, 1, -2, 0]],
        [[1, 1, 0, 0], [1, -1, 0, 0], [0, 1, 0, 0], [-2, -2, 0, 0], [0, 0, 0, 0]],
        np.random.default_rng(0).normal(size=(9, 4)) / 2,
    ],
    ids=["independent", "with free coordinates", "many"],
)
@pytest.mark.parametrize(
    "family",
    [
        tc.Normal(),
        tc.StudentT(6),
        tc.PearsonVII(6, 3),
        tc.Slash(3),
        tc.ContaminatedNormal(0.3, 0.01),
        tc.PowerExponential(2),
        tc.Logistic(),
        tc.Kotz(0.5, 1, 0.5),
        tc.Custom("exp(-t^0.8)"),
    ],
    ids=repr,
)
def test_every_family_matches_rejection(family, rows):
    lower = np.resize([-1, -np.inf, -0.5], len(rows))
    upper = np.resize([1.5, 1, np.inf], len(rows))
    dist = tc.TruncatedElliptical(LOC, SCALE, lower, upper, family, rows)
    draws = elliptical_draws(family, LOC, SCALE, 200_000, np.random.default_rng(1))
    values = draws @ np.transpose(rows)
    is_inside = ((lower <= values) & (values <= upper)).all(axis=1)
    assert_moments_match(dist.moments(30_000, rng=0), draws[is_inside])
    assert_share_matches(dist.log_probability(tol=0.005, rng=0), is_inside)
    found, squashed = dist.expect(np.tanh, 30_000, rng=0), np.tanh(draws[is_inside])
    assert_within(found.value, squashed.mean(axis=0), np.hypot(found.se, stats.sem(squashed)))


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 14), st.sampled_from([0, 30]))
def test_draws_meet_every_constraint(seed, p, m, distance):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(m, p)) * 10 ** rng.uniform(-3, 3, (m, 1))
    at_point = rows @ (distance * rng.normal(size=p))
    below, above = np.linalg.norm(rows, axis=1) * 10 ** rng.uniform(-4, 1, (2, m))
    lower, upper = at_point - below, np.where(rng.random(m) < 0.5, at_point + above, np.inf)
    dist = tc.TruncatedElliptical(0, np.eye(p) + 0.3, lower, upper, constraints=rows)
    draws = dist.sample_chains(200, rng=0)
    values = draws @ rows.T
    assert ((lower <= values) & (values <= upper)).all()
    assert tc.effective_sample_size(draws).min() > 50


def ordered(p, redundant):
    """x[0] < x[1] < ..., by neighbours alone or by every pair."""
    first, second = np.triu_indices(p, 1) if redundant else (np.arange(p - 1), np.arange(1, p))
    return tc.TruncatedElliptical(0, np.eye(p), 0, constraints=np.eye(p)[second] - np.eye(p)[first])


@pytest.mark.parametrize("redundant", [False, True])
def test_order_statistics(redundant):
    dist = ordered(14, redundant)
    found = dist.log_probability(tol=0.1, rng=0)
    assert found.se < 0.15
    assert_within(found.value, -special.gammaln(15), found.se)
    largest = integrate.quad(lambda x: 14 * x * stats.norm.pdf(x) * special.ndtr(x) ** 13, -9, 9)[0]
    moments = dist.moments(rng=0)
    assert_within(moments.mean[[0, -1]], [-largest, largest], moments.mean_se[[0, -1]])


def test_the_error_of_a_small_probability_is_its_scatter():
    dist = ordered(10, True)
    found = [dist.log_probability(1000, rng=seed) for seed in range(12)]
    z = np.array([(each.value + special.gammaln(11)) / each.se for each in found])
    assert 1e-4 < stats.chi2.cdf(z @ z, 12) < 1 - 1e-4


def test_resumed_chains_are_drawn_into_a_new_region():
    chains = tc.Chains(rng=0)
    tc.TruncatedElliptical(**PLANE, constraints=ROWS).sample(16, method=chains)
    moved = tc.TruncatedElliptical(0, np.eye(2), [0, 0, 0.7], [1, 1, 1], constraints=ROWS)
    values = moved.sample(160, method=chains) @ ROWS.T
    assert (values >= moved.lower).all() and (values <= 1).all()


def test_moments_exist_as_far_as_the_region_is_bounded():
    cauchy = {"loc": 0, "scale": np.eye(3), "family": tc.StudentT(1)}
    triangle = {"constraints": [[1, 0, 0], [0, 1, 0], [-1, -1, 0]], "lower": [0, 0, -1]}
    found = tc.TruncatedElliptical(**cauchy, **triangle).moments(50_000, rng=0)
    # Given the others, the third is a t(3) with variance 1 + x**2 + y**2.
    assert found.var[2] == pytest.approx(1 + np.trace(found.second_moment[:2, :2]))

    wedge = tc.TruncatedElliptical(**cauchy, lower=0, constraints=[[1, 1, 0], [1, -1, 0]])
    with pytest.warns(tc.MomentWarning, match=r"mean and variance do not exist"):
        found = wedge.moments(rng=0)
    assert found.mean[0] == np.inf and np.isnan(found.mean[1:]).all()

    rows = [[1, 1, 0], [1, -1, 0], [1, 0, 0]]
    strip = tc.TruncatedElliptical(**cauchy, lower=0, upper=[np.inf, np.inf, 1], constraints=rows)
    assert np.isfinite(strip.product_moment([5, 4, 1], rng=0).se)
    assert strip.product_moment([0, 0, 2], rng=0).se == np.inf
    for powers, value in ([2, 0, 4], np.inf), ([0, 0, 3], np.nan):
        with pytest.warns(tc.MomentWarning, match="only below order 3"):
            np.testing.assert_equal(strip.product_moment(powers, rng=0).value, value)


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "message"),
    [
        ([[1, 0], [0, 1], [1, 1]], [1, 1, -np.inf], [np.inf, np.inf, 1], "region is empty"),
        ([[1, 0], [0, 1], [1, 1]], [1, 1, -np.inf], [np.inf, np.inf, 2], "region is flat"),
        ([[1, 1], [-2, -2]], [1, 0], np.inf, "empty: the parallel constraints 0, 1"),
        ([[1, 1], [-2, -2]], [1, -2], np.inf, "flat: the parallel constraints 0, 1"),
        ([[1, 0], [1, 0]], [0, 2], [1, 3], "empty: the parallel constraints 0, 1"),
        ([[1, 1]], 1, 1, "at constraint 0: the region is flat"),
        ([[1, 1]], 2, 1, "region is empty"),
        ([[1, 1], [0, 0]], 1, 2, "constraint 1 is all zeros"),
        ([[1, 1, 1]], 0, 1, r"constraints has shape \(1, 3\), not \(m, 2\)"),
        (ROWS, [0, 0], 1, "one number for each row of constraints"),
        ([[1, np.inf]], 0, 1, "constraints must be finite"),
    ],
)
def test_refusals(rows, lower, upper, message):
    with pytest.raises(ValueError, match=message):
        tc.TruncatedElliptical(0, np.eye(2), lower, upper, constraints=rows)


@pytest.mark.parametrize("rows", [np.zeros((0, 2)), [[1, 1]]])
def test_constraints_that_bind_nothing(rows):
    dist = tc.TruncatedElliptical([1, 2], PLANE["scale"], constraints=rows)
    assert np.allclose(dist.moments().mean, [1, 2]) and np.allclose(dist.moments().cov, dist.scale)
    assert dist.log_probability() == tc.Estimate(0, 0)


def test_errors_allow_for_autocorrelation():
    dist = tc.TruncatedElliptical(0, [[1, 0.95], [0.95, 1]])
    found = [dist.product_moment([1, 1], 8000, rng=seed) for seed in range(100)]
    z = np.array([(each.value - 0.95) / each.se for each in found])
    assert 1e-4 < stats.chi2.cdf(z @ z, 100) < 1 - 1e-4
    assert found[0].se > 2 * np.sqrt((1 + 0.95**2) / 8000)


@pytest.mark.parametrize(
    ("of_one", "of_all"),
    [
        (lambda x: x[0] * x[1], lambda x: x[:, 0] * x[:, 1]),
        (lambda x: max(x[0], 0.5), lambda x: np.maximum(x[..., 0], 0.5)),
        (lambda x: x / np.linalg.norm(x), lambda x: x / np.linalg.norm(x, axis=1)[:, None]),
        (lambda x: np.outer(x, x), lambda x: x[:, :, None] * x[:, None]),
    ],
)
def test_a_function_may_take_one_draw_or_all(of_one, of_all):
    dist = tc.TruncatedElliptical(**PLANE)
    one, every = (dist.expect(f, 500, rng=0) for f in (of_one, of_all))
    assert np.allclose(one.value, every.value) and np.allclose(one.se, every.se)


def test_expectations_refuse_what_has_no_mean():
    dist = tc.TruncatedElliptical(**PLANE)
    with pytest.raises(ValueError, match="not finite at"):
        dist.expect(lambda x: np.where(x[:, 0] > 0.5, np.nan, 1), rng=0)
    for powers in [1, -1], [0.5, 1]:
        with pytest.raises(ValueError, match="whole numbers"):
            dist.product_moment(powers)
    with pytest.raises(ValueError, match="Use expect"):
        tc.TruncatedElliptical(**PLANE, constraints=ROWS).moments(statistic=np.square)


def test_every_family_is_a_family():
    assert isinstance(tc.Custom("exp(-t)"), tc.Family) and isinstance(tc.Normal(), tc.Family)
