"""Against the reference tables, closed forms and quadrature."""

import json
import re

import numpy as np
import pytest
from oracles import assert_within, box_quadrature
from scipy import integrate, stats

import truncell as tc

SCALE = np.array([[1, 0.7], [0.7, 1]])


def reference_case(shared, number):
    case = json.loads(shared("reference/truncated_moments.json").read_text())[number]
    name, arguments = re.fullmatch(r"(\w+)\((.*)\)", case["family"]).groups()
    family = getattr(tc, name)(*json.loads(f"[{arguments}]"))
    lower = [-np.inf if end is None else end for end in case["lower"]]
    upper = [np.inf if end is None else end for end in case["upper"]]
    return case, tc.TruncatedElliptical(case["loc"], case["scale"], lower, upper, family)


@pytest.mark.parametrize("number", range(18))
def test_reference_moments_and_probability(shared, number):
    case, dist = reference_case(shared, number)
    found = dist.moments(200_000, rng=number)
    assert found.mean_se.max() < 0.01
    assert_within(found.mean, case["mean"], found.mean_se, 1e-5)
    assert_within(found.cov, case["cov"], found.cov_se, 1e-5)
    assert np.allclose(found.second_moment, found.cov + np.outer(found.mean, found.mean))
    probability = dist.log_probability(rng=number)
    assert probability.se < 2e-3
    assert_within(probability.value, np.log(case["probability"]), probability.se, 1e-5)


@pytest.mark.parametrize("number", [0, 1, 3, 8, 10, 12, 14])
def test_mean_se_covers_the_truth(shared, number):
    case, dist = reference_case(shared, number)
    runs = [dist.moments(4000, rng=seed) for seed in range(600)]
    covered = np.mean([np.abs(run.mean - case["mean"]) <= 1.96 * run.mean_se for run in runs])
    assert 0.92 <= covered <= 0.98


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("loc", "ends", "log_probability", "mean", "var"),
    [
        (0, (10, 11), -53.2313102256, 10.0980683749, 9.42077190234e-3),
        (0, (100, 101), -5005.52420869, 100.009998001, 9.99400499483e-5),
        (1e6, (0, 1000), -4.99000500015e11, 999.999998999, 1.002003004e-12),
        (0, (0, 1e-20), -46.9706403931, 5e-21, 8.33333333333e-42),
    ],
)
def test_univariate_tail_table(sign, loc, ends, log_probability, mean, var):
    dist = tc.TruncatedElliptical(sign * loc, 1, *sorted(sign * np.array(ends, float)))
    found = dist.moments()
    assert dist.log_probability().value == pytest.approx(log_probability, rel=1e-11)
    assert found.mean[0] == pytest.approx(sign * mean, rel=1e-11, abs=0)
    assert found.var[0] == pytest.approx(var, rel=1e-9, abs=0)
    assert found.mean_se[0] == 0
    for method in ("slice", "gibbs", "exact"):
        draws = dist.sample(4000, thin=10, method=method, rng=1)
        assert_within(draws.mean(), sign * mean, np.sqrt(var / 4000), 1e-11 * mean)


@pytest.mark.parametrize("df", [0.5, 1, 2, 2.5, 30])
@pytest.mark.parametrize("ends", [(-1, 2), (40, 41), (-300, -2), (1, np.inf), (-np.inf, 0.5)])
def test_one_t_coordinate_is_exact(df, ends):
    df += 4 * np.isinf(ends).any()
    density = stats.t(df, 0.3, 2).pdf
    raw = [integrate.quad(lambda x, k=k: x**k * density(x), *ends, epsabs=0)[0] for k in range(3)]
    dist = tc.TruncatedElliptical(0.3, 4, *ends, tc.StudentT(df))
    assert dist.log_probability().value == pytest.approx(np.log(raw[0]), abs=1e-7)
    assert dist.moments().mean[0] == pytest.approx(raw[1] / raw[0], rel=1e-7)
    assert dist.moments().second_moment[0, 0] == pytest.approx(raw[2] / raw[0], rel=1e-6)


@pytest.mark.parametrize(
    ("family", "factor"),
    [
        (tc.Normal(), 1),
        (tc.StudentT(5), 5 / 3),
        (tc.PearsonVII(4, 3), 3 / 4),
        (tc.Slash(3), 1.5),
        (tc.ContaminatedNormal(0.3, 0.25), 1.9),
        (tc.Laplace(), 12),
        (tc.Kotz(1, 1, 0.5), 0.25),
        (tc.Custom("(1 + t/5)^(-3.5)"), 5 / 3),
    ],
)
def test_nothing_truncated_has_a_closed_form(family, factor):
    dist = tc.TruncatedElliptical([1, 2], SCALE, family=family)
    found = dist.moments()
    assert found.mean.tolist() == [1, 2]
    assert np.allclose(found.cov, factor * SCALE, rtol=1e-5)
    assert found.n_draws == dist.log_probability().value == 0


@pytest.mark.parametrize(
    ("m", "upper", "finite"),
    [(2, np.inf, [[0, 0], [0, 0]]), (1.4, 0.8, [[1, 1], [1, 0]]), (2, 0.8, [[1, 1], [1, 1]])],
)
def test_pearson_scenarios_of_the_appendix(m, upper, finite, recwarn):
    scale = [[1, 0.2], [0.2, 1]]
    dist = tc.TruncatedElliptical(0, scale, [-0.8, -0.6], [upper, np.inf], tc.PearsonVII(m, 1))
    found = dist.moments(rng=0)
    assert np.isfinite(found.mean).all()
    assert (np.isfinite(found.cov) == finite).all()
    assert any(each.category is tc.MomentWarning for each in recwarn) != np.all(finite)


def test_a_missing_mean_takes_the_sign_of_its_open_side():
    box = [0, -np.inf, -np.inf], [np.inf, 0, np.inf]
    with pytest.warns(tc.MomentWarning, match="mean and variance"):
        found = tc.TruncatedElliptical(0, np.eye(3), *box, tc.StudentT(1)).moments(rng=0)
    np.testing.assert_equal(found.mean, [np.inf, -np.inf, np.nan])


def test_slash_without_a_variance_gains_one_on_a_box():
    family, box = tc.Slash(0.4), ([-2, -2], [3, 2])

    def log_density(x):
        t = np.einsum("ij,jk,ik->i", x, np.linalg.inv(SCALE), x)
        return np.log(integrate.quad_vec(lambda u: u**0.4 * np.exp(-u * t / 2), 0, 1)[0])

    found = tc.TruncatedElliptical(0, SCALE, *box, family).moments(100_000, rng=0)
    assert_within(found.cov, box_quadrature(log_density, *box, 40)[2], found.cov_se)


@pytest.mark.parametrize("method", ["slice", "gibbs", "exact", tc.QuasiMonteCarlo(rng=0)])
def test_a_box_far_up_a_correlated_slope(method):
    loc, cov, box = [344.3, 62.7], [[36407, -1167.5], [-1167.5, 290.8]], ([0, 0], [100, 50])
    log_mass, mean, truth = box_quadrature(stats.multivariate_normal(loc, cov).logpdf, *box)
    dist = tc.TruncatedElliptical(loc, cov, *box)
    found, probability = dist.moments(40_000, method=method, rng=0), dist.log_probability(rng=0)
    assert_within(found.mean, mean, found.mean_se)
    assert_within(found.cov, truth, found.cov_se)
    assert_within(probability.value, log_mass, probability.se)


def test_orthant_in_500_dimensions():
    found = tc.TruncatedElliptical(0, (np.eye(500) + 1) / 2, 0).log_probability(rng=0)
    assert_within(found.value, -np.log(501), found.se)
    assert abs(found.value + np.log(501)) < 0.02


FAMILIES = [tc.Normal(), tc.StudentT(0.7), tc.StudentT(400), tc.PowerExponential(2), tc.Laplace()]
FAMILIES += [tc.Slash(0.5), tc.ContaminatedNormal(0.1, 0.1), tc.Logistic(), tc.Kotz(1, 1, 0.5)]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_an_orthant_is_alike_for_every_family(family):
    scale, lower = (np.eye(12) + 1) / 2, np.where(np.arange(12) < 8, 0, -np.inf)
    found = tc.TruncatedElliptical(0, scale, lower, family=family).log_probability(rng=1)
    assert found.se < 3e-3
    assert_within(found.value, -np.log(9), found.se)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_the_density_integrates_to_one_in_a_far_tail(family):
    box = [8, 7], [8.1, 7.3]
    dist = tc.TruncatedElliptical(0, SCALE, *box, family)
    log_mass, mean, _ = box_quadrature(dist.logpdf, *box, 400)
    assert dist.log_normaliser.se < 2e-3
    assert_within(log_mass, 0, dist.log_normaliser.se, 1e-6)
    found = dist.moments(20_000, rng=0)
    assert_within(found.mean, mean, found.mean_se)
    assert dist.logpdf([0, 0]) == -np.inf


def test_logpdf_agrees_with_scipy():
    x = np.random.default_rng(0).normal(size=(5, 2))
    dist = tc.TruncatedElliptical([1, 0], SCALE, family=tc.StudentT(2.5))
    assert np.allclose(dist.logpdf(x), stats.multivariate_t([1, 0], SCALE, 2.5).logpdf(x))
    one = tc.TruncatedElliptical(1, 4, 0, 5).logpdf([0.5, 2.0])
    assert np.allclose(one, stats.truncnorm(-0.5, 2, 1, 2).logpdf([0.5, 2.0]))


def test_a_probability_below_1e_minus_1000():
    found = tc.TruncatedElliptical(0, np.eye(4), 40).log_probability(rng=0)
    assert found.value == pytest.approx(4 * stats.norm.logsf(40), rel=1e-10)
    assert found.value < -1000 * np.log(10)


def test_many_free_coordinates_need_only_their_radius():
    """The normal, given as a power exponential, has no closed form to lean on."""
    p = 300
    scale, lower = 0.5 ** np.abs(np.subtract.outer(range(p), range(p))), np.full(p, -np.inf)
    lower[0] = 1
    truth = tc.TruncatedElliptical(0, scale, lower).moments()
    found = tc.TruncatedElliptical(0, scale, lower, family=tc.PowerExponential(1)).moments(
        40_000, rng=0
    )
    assert_within(found.mean[:3], truth.mean[:3], found.mean_se[:3])
    assert_within(found.var[[0, 1, -1]], truth.var[[0, 1, -1]], found.cov_se.diagonal()[[0, 1, -1]])
    assert found.cov_se[-1, -1] < 2e-3


@pytest.mark.filterwarnings("ignore::truncell.MixingWarning")
@pytest.mark.parametrize(("lower", "upper"), [(0, np.inf), (-0.05, np.inf), (-1, 2)])
@pytest.mark.parametrize("free", [0, 30])
def test_chains_cross_between_the_shells_of_a_mixture(lower, upper, free):
    p, sds = 40 + free, np.array([20**0.5, 1])
    parts = [stats.truncnorm(lower / sd, upper / sd, scale=sd) for sd in sds]
    masses = [0.2, 0.8] * (stats.norm.cdf(upper / sds) - stats.norm.cdf(lower / sds)) ** 40
    family = tc.ContaminatedNormal(0.2, 0.05)
    if free:
        family = tc.Custom(lambda t, given=family: given.log_generator(t, p), log=True)
    box = ([lower] * 40 + [-np.inf] * free, [upper] * 40 + [np.inf] * free)
    dist = tc.TruncatedElliptical(0, np.eye(p), *box, family)
    found, probability = dist.moments(40_000, rng=0), dist.log_probability(rng=0)
    assert found.ess.min() > 300
    assert_within(
        found.mean[0], np.average([part.mean() for part in parts], weights=masses), found.mean_se[0]
    )
    assert_within(probability.value, np.log(masses.sum()), probability.se)
