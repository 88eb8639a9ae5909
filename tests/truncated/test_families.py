"""Custom generators, the compiled arithmetic, and refusals."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from oracles import assert_within, box_quadrature
from scipy import special, stats

import truncell as tc
from truncell._kernels import elementary, lanes, normal_lanes, tilting
from truncell._kernels.lookup import inverse_energy
from truncell._kernels.normal import interval_draw
from truncell._tilting import points
from truncell._tilting.proposal import TiltedProposal

EXAMPLE = {"loc": 0, "scale": [[1, 0.7], [0.7, 1]], "lower": [-2, -2], "upper": [3, 2]}


@pytest.mark.parametrize(
    "family",
    [
        tc.Custom("exp(1)^(-t)/(1+exp(1)^(-t))^2"),
        tc.Custom(lambda t: np.exp(-t) / (1 + np.exp(-t)) ** 2),
        tc.Custom(lambda t: math.exp(t) / (1 + math.exp(t)) ** 2),
        tc.Custom(lambda t: -t - 2 * math.log1p(math.exp(-t)), log=True),
        tc.Custom("-t - 2*log1p(exp(-t))", log=True),
    ],
)
def test_every_way_of_writing_the_logistic(family):
    truth, dist = (
        tc.TruncatedElliptical(**EXAMPLE, family=each) for each in (tc.Logistic(), family)
    )
    assert np.allclose(dist.sample(200, rng=0), truth.sample(200, rng=0), atol=1e-5)
    assert dist.log_probability(rng=0).value == pytest.approx(
        truth.log_probability(rng=0).value, abs=1e-5
    )


@given(st.floats(0.1, 5), st.floats(0.2, 3), st.floats(1e-3, 30))
def test_expressions_mean_what_python_means(a, b, t):
    family = tc.Custom(f"+{a!r} * exp(-t^{b!r}) / sqrt(pi + t) + abs(-e) * (3 - -t - 1)^(-3)")
    truth = a * math.exp(-(t**b)) / math.sqrt(math.pi + t) + math.e * (2 + t) ** -3
    assert family.log_generator(t, 2) == pytest.approx(math.log(truth), abs=1e-10)


@given(st.text("t0123.+-*/^() ,_'[]explogimpr", max_size=25))
def test_any_text_is_a_generator_or_a_value_error(text):
    try:
        family = tc.Custom(text)
    except ValueError:
        return
    assert family.log_generator(1e-4, 1) >= family.log_generator(0.5, 1) - 1e-6


@pytest.mark.parametrize(
    ("g", "reason"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("t.real", "not allowed"),
        ("exp(-x)", "not allowed"),
        ("exp(", "not a formula"),
        ("t * exp(-t)", "decreasing"),
        (lambda t: np.exp(-t) * (2 + np.cos(5 * t)), "decreasing"),
        ("1 + 0 * t", "constant"),
        ("1 - t", "positive"),
        (3, "function"),
    ],
)
def test_bad_generators_are_refused(g, reason):
    with pytest.raises(ValueError, match=reason):
        tc.Custom(g)


def test_an_inverse_is_checked():
    tc.Custom(lambda t: np.exp(-t / 2), lambda y: -2 * np.log(y))
    with pytest.raises(ValueError, match="does not invert"):
        tc.Custom(lambda t: np.exp(-t / 2), lambda y: -np.log(y))


def test_integrability_depends_on_the_region():
    slow = tc.Custom("(1 + t)^(-0.4)")
    with pytest.raises(ValueError, match="not integrable"):
        tc.TruncatedElliptical(0, np.eye(2), [0, 0], [1, np.inf], slow)
    with pytest.raises(ValueError, match="not integrable"):
        tc.TruncatedElliptical(0, np.eye(2), -1, 1, tc.Custom("t^(-1.5)"))
    dist = tc.TruncatedElliptical(0, np.eye(2), [0, 0], [1, 5], slow)
    log_mass, mean, _ = box_quadrature(dist.logpdf, [0, 0], [1, 5])
    found = dist.moments(rng=0)
    assert_within(found.mean, mean, found.mean_se)
    assert_within(log_mass, 0, dist.log_normaliser.se)
    with pytest.raises(ValueError, match="no probability"):
        dist.log_probability()


def test_underflow_is_named_and_an_expression_avoids_it():
    with pytest.raises(ValueError, match="log=True"):
        tc.TruncatedElliptical(0, 1, 60, family=tc.Custom(lambda t: np.exp(-t / 2))).sample(10)
    found = tc.TruncatedElliptical(0, 1, 60, family=tc.Custom("exp(-t/2)")).moments(rng=0)
    assert_within(found.mean, stats.truncnorm(60, np.inf).mean(), found.mean_se)


def test_cancellation_near_zero_is_not_mistaken_for_a_rise():
    dist = tc.TruncatedElliptical(**EXAMPLE, family=tc.Custom(lambda t: (1 - np.exp(-t)) / t))
    assert dist.moments(rng=0).ess.min() > 1000


@pytest.mark.parametrize(
    "family", [tc.Slash(1.5), tc.ContaminatedNormal(0.7, 0.2), tc.Kotz(2, 0.25, 0.5)]
)
def test_tables_hold_the_generator_and_its_inverse(family):
    t, table = np.geomspace(1e-3, 1e12, 500), family._table(3)
    energy = -family.log_generator(t, 3)
    assert np.allclose(table(t), energy, rtol=1e-6, atol=3e-6)
    invert = njit(lambda pieces, guide, level: inverse_energy(pieces, guide, level))
    back = [invert(table.pieces, table.guide, level) for level in energy]
    assert np.allclose(back, t, rtol=3e-6)


@njit
def _lanewise(x, state, out):
    count = len(x) // lanes.WIDTH
    for k in range(count):
        lanes.store(out, k, elementary.log(lanes.load(x, k)))
        lanes.store(out, count + k, elementary.exp(lanes.load(out, k)))
        lanes.store(out, 2 * count + k, lanes.uniform(state))


def test_vector_log_exp_and_random_numbers():
    x, out = np.geomspace(1e-300, 1e300, 8000), np.empty((3, 8000))
    state = np.random.default_rng(0).integers(1, 2**64, (4, 8), np.uint64)
    a, b, c, d = map(int, state[:, 3])
    _lanewise(x, state, out)
    assert np.allclose(out[0], np.log(x), rtol=1e-14, atol=1e-15)
    assert np.allclose(out[1], x, rtol=1e-12, atol=0)
    for value in out[2, 3::8]:  # xoshiro256+, in whole numbers
        assert value == (((a + d) % 2**64 >> 12) + 0.5) / 2**52
        c, d = c ^ a, d ^ b
        a, b, c, d = a ^ d, b ^ c, c ^ (b << 17) % 2**64, (d << 45 | d >> 19) % 2**64


@njit
def _normal_lanewise(x, levels, out):
    count = len(x) // lanes.WIDTH
    for k in range(count):
        lanes.store(out, k, normal_lanes.cdf(lanes.load(x, k)))
        lanes.store(out, count + k, normal_lanes.quantile(lanes.load(levels, k)))


def test_the_vector_normal_agrees_with_scipy():
    x, out = np.linspace(-35, 8, 8000), np.empty((2, 8000))
    levels = special.ndtr(x)
    _normal_lanewise(x, levels, out)
    assert np.allclose(out[0], levels, rtol=1e-12, atol=0)
    assert np.allclose(out[1], special.ndtri(levels), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([-np.inf, 1, -2, -np.inf], [0, np.inf, 3, np.inf]),
        ([-np.inf, 1, 0.5, 0], [0, 2, 0.5 + 1e-7, 1]),
        ([-np.inf, 20, -2, 0], [-20, np.inf, 3, 1]),
    ],
    ids=["ordinary", "narrow", "distant"],
)
@pytest.mark.parametrize("family", [tc.Normal(), tc.StudentT(3)], ids=str)
def test_tilted_draws_in_lanes_are_those_made_one_by_one(lower, upper, family):
    proposal = TiltedProposal(
        tc.TruncatedElliptical(0, (np.eye(4) + 1) / 2, lower, upper, family)._block
    )
    rng = np.random.default_rng(0)
    uniforms, radial = rng.random((101, 4)), rng.uniform(0.5, 2, 101)
    batches, log_weight = proposal._tilted(uniforms, radial)
    expected = np.zeros(101)
    common = proposal._root, proposal._box, proposal.saddle.tilt
    tilting.tilted_draws(*common, radial, uniforms, expected)
    assert np.allclose(batches.reshape(-1, 4)[:101], uniforms, rtol=1e-9, atol=1e-9)
    assert np.allclose(log_weight, expected, rtol=1e-10, atol=1e-9)


def test_sobol_directions_are_scipys():
    assert np.array_equal(points._from_table(1200, 12), points._from_engine(1200, 12))
    assert np.array_equal(points._from_table(12, 20), points._from_engine(12, 20))


@given(st.floats(-60, 60), st.floats(1e-3, 50), st.floats(1e-6, 1 - 1e-6))
def test_the_univariate_quantile_agrees_with_scipy(lower, width, level):
    found = interval_draw(lower, lower + width, width, level)[0]
    assert found == pytest.approx(stats.truncnorm(lower, lower + width).ppf(level), abs=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"scale": [[1, 0.7], [0.2, 1]]}, "symmetric"),
        ({"scale": [[1, 2], [2, 1]]}, "positive definite"),
        ({"scale": [1, 1]}, "square"),
        ({"scale": [[1, np.nan], [np.nan, 1]]}, "NaN"),
        ({"lower": [4, -2]}, "swapped"),
        ({"lower": [3, -2]}, "empty"),
        ({"upper": [np.nan, 1]}, "upper is NaN at coordinate 0"),
        ({"loc": [0, np.inf]}, "loc is infinite"),
        ({"loc": [0, 0, 0]}, "shape"),
        ({"family": tc.PearsonVII(1, 1)}, "m must be above"),
        ({"family": tc.Kotz(1, 1, 0)}, "N must be above"),
        ({"family": tc.Normal}, "instance"),
    ],
)
def test_bad_distributions_name_the_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        tc.TruncatedElliptical(**EXAMPLE | change)


@pytest.mark.parametrize(
    ("family", "arguments", "cause"),
    [
        (tc.StudentT, [0], "df"),
        (tc.StudentT, [np.nan], "df"),
        (tc.PowerExponential, [-1], "beta"),
        (tc.PearsonVII, [3, 0], "nu"),
        (tc.Slash, ["2"], "nu"),
        (tc.ContaminatedNormal, [0.5, 1.5], "rho"),
        (tc.Kotz, [1, 1, 2], "decreasing"),
    ],
)
def test_bad_family_parameters_name_the_cause(family, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        family(*arguments)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": 0}, "n must"),
        ({"thin": 0.5}, "thin"),
        ({"burn_in": -1}, "burn_in"),
        ({"method": "hmc"}, "method"),
    ]
    + [({"method": method}, "normal") for method in ("gibbs", "exact")],
)
def test_bad_sampling_options_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        tc.TruncatedElliptical(**EXAMPLE, family=tc.Laplace()).sample(**{"n": 10} | options)


def test_the_papers_functions_are_the_same_computation():
    box = {"mu": [0, 0], "Sigma": EXAMPLE["scale"], "lower": [-2, -2], "upper": [3, 2]}
    dist = tc.TruncatedElliptical(**EXAMPLE, family=tc.PearsonVII(2.5, 3))
    assert np.array_equal(
        tc.rtelliptical(1e3, **box, dist="PVII", nu=[2.5, 3], rng=0), dist.sample(1000, rng=0)
    )
    found = tc.mvtelliptical(**box, dist="PVII", nu=[2.5, 3], rng=0)
    assert np.array_equal(found["EYY"], dist.moments(rng=0).second_moment)
    by_text = tc.rtelliptical(50, **box, expr="exp(1)^(-t/2)", rng=0)
    assert np.allclose(by_text, tc.rtelliptical(50, **box, rng=0))


def test_importing_truncell_is_light():
    code = "import sys, truncell; print({'pandas', 'matplotlib', 'statsmodels'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
