"""One statistical harness for every sampler, and the chains' guarantees."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_within
from scipy import optimize, signal, sparse, stats

import truncell as tc
from truncell import plots

LOC = np.array([0.5, -1, 0.2])
SCALE = np.array([[1, 0.6, -0.3], [0.6, 2, 0.2], [-0.3, 0.2, 0.5]])
BOX = np.array([[0, -2, -np.inf], [2.5, np.inf, 0.6]])


def smallest_p_value(draws, df):
    """Of two-sample tests, against rejection sampling by scipy, on the margins and the radius."""
    whole = stats.multivariate_t(LOC, SCALE, df, seed=99).rvs(200_000)
    truth = whole[((BOX[0] < whole) & (whole < BOX[1])).all(axis=1)]

    def features(x):
        return [*x.T, np.einsum("ij,jk,ik->i", x - LOC, np.linalg.inv(SCALE), x - LOC)]

    return min(
        stats.ks_2samp(a, b).pvalue for a, b in zip(features(draws), features(truth), strict=True)
    )


@pytest.mark.parametrize(
    ("family", "df", "method"),
    [
        (tc.Normal(), np.inf, {}),
        (tc.Normal(), np.inf, {"level": "sweep"}),
        (tc.Normal(), np.inf, {"overrelax": 0.7}),
        (tc.Normal(), np.inf, {"method": "gibbs"}),
        (tc.Normal(), np.inf, "exact"),
        (tc.StudentT(2.5), 2.5, {}),
        (tc.StudentT(2.5), 2.5, {"level": "sweep", "overrelax": 0.5}),
        (tc.StudentT(2.5), 2.5, "exact"),
        (tc.StudentT(0.6), 0.6, "exact"),
        (tc.PearsonVII(2.75, 2.5), 2.5, "exact"),
        (tc.Custom(lambda t: (1 + t / 2.5) ** -2.75), 2.5, {}),
    ],
)
def test_samplers_draw_from_the_distribution(family, df, method):
    dist = tc.TruncatedElliptical(LOC, SCALE, *BOX, family)
    options = (
        {"method": method, "rng": 1}
        if method == "exact"
        else {"method": tc.Chains(rng=1, **method)}
    )
    assert smallest_p_value(dist.sample(20_000, thin=25, **options), df) > 1e-5


def test_the_harness_rejects_a_slightly_wrong_sampler():
    wrong = tc.TruncatedElliptical(LOC, 1.2 * SCALE, *BOX)
    assert smallest_p_value(wrong.sample(20_000, thin=25, rng=1), np.inf) < 1e-5


def sparse_twin(**options):
    root = np.linalg.inv(np.linalg.cholesky(SCALE))
    return tc.SparseTruncatedNormal(sparse.csc_array(root), -root @ LOC, *BOX, **options)


@pytest.mark.parametrize(
    "options", [{}, {"method": "gibbs"}, {"level": "sweep"}, {"overrelax": 0.7}]
)
def test_the_sparse_sampler_draws_from_the_distribution(options):
    draws = sparse_twin().sample(20_000, thin=25, method=tc.Chains(rng=2, **options))
    assert smallest_p_value(draws, np.inf) > 1e-5


@pytest.mark.parametrize("options", [{}, {"method": "gibbs"}, {"overrelax": 0.7}])
def test_steps_along_directions_keep_the_distribution(options):
    twin = sparse_twin(directions=sparse.csc_array([[1, 1], [1, 0], [1, -2.5]]))
    draws = twin.sample(20_000, thin=25, method=tc.Chains(rng=2, **options))
    assert smallest_p_value(draws, np.inf) > 1e-5


def test_bound_coordinates_stride_along_a_direction():
    root = sparse.csc_array([[1000.0, -1000.0], [1.0, 0.0]])
    together = tc.SparseTruncatedNormal(
        root, 0, -np.inf, 0, directions=sparse.csc_array([[1], [1]])
    )
    found = together.moments(4000, rng=0)
    assert found.ess.min() > 1000
    assert_within(found.mean, -np.sqrt(2 / np.pi), found.mean_se, 2e-3)
    for bad, message in (([[1], [1], [1]], "3 rows"), ([[0], [0]], "not all 0")):
        with pytest.raises(ValueError, match=message):
            tc.SparseTruncatedNormal(root, 0, -np.inf, 0, directions=sparse.csc_array(bad))


def test_sparse_moments_agree_with_integration():
    truth = tc.TruncatedElliptical(LOC, SCALE, *BOX).moments(
        2**16, method=tc.QuasiMonteCarlo(rng=0)
    )
    found = sparse_twin().moments(50_001, rng=0)
    assert_within(found.mean, truth.mean, np.hypot(found.mean_se, truth.mean_se))
    assert np.allclose(found.var, np.sum(found.cov_root**2, axis=1))
    assert_within(found.var, truth.var, truth.var * np.sqrt(3 / found.ess))
    assert sparse_twin().moments(5000, max_rank=64, rng=0).cov_root.shape[1] <= 64


HARD_BOXES = {
    "far tail": (0, [[1, 0.9], [0.9, 1]], [50, -np.inf], [np.inf, -40]),
    "narrow": (0, [[1, 0.5], [0.5, 1]], [5, -1], [5 + 1e-12, -1 + 1e-12]),
    "n equal to p": ([0, 10, 100], np.eye(3), [-1, 9, 99], [1, 11, 101]),
    "scales": (0, [[1e-16, 0.5], [0.5, 1e16]], [1e-8, -np.inf], [3e-8, -1e8]),
    "one coordinate": (3, 2, -np.inf, -20),
}


@pytest.mark.filterwarnings("ignore::truncell.MixingWarning")
@pytest.mark.parametrize("box", HARD_BOXES)
@pytest.mark.parametrize(
    ("family", "method"),
    [(tc.Normal(), method) for method in ("slice", "gibbs", "exact")]
    + [(tc.StudentT(2.5), "slice"), (tc.StudentT(2.5), "exact"), (tc.Slash(0.5), "slice")]
    + [(tc.PowerExponential(2), "slice"), (tc.Kotz(2, 0.25, 0.8), "slice")],
)
def test_draws_stay_in_hard_boxes_and_move(box, family, method):
    dist = tc.TruncatedElliptical(*HARD_BOXES[box], family)
    for n in (len(dist.loc), 500):
        draws = dist.sample(n, method=method, rng=0)
        assert draws.shape == (n, len(dist.loc))
        assert ((dist.lower <= draws) & (draws <= dist.upper) & np.isfinite(draws)).all()
    assert all(len(np.unique(column)) > 250 for column in draws.T)


@pytest.mark.filterwarnings("ignore::truncell.MixingWarning")
@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(-8, 8), st.floats(-6, 1.5))
def test_any_box_gives_draws_inside_and_a_probability(seed, p, log_unit, log_width):
    rng, unit = np.random.default_rng(seed), 10**log_unit
    root = rng.normal(size=(p, p + 2))
    lower = rng.normal(size=p) * 6 * unit
    upper = np.where(rng.random(p) < 0.3, np.inf, lower + unit * 10**log_width)
    family = tc.StudentT(3.3) if seed % 2 else tc.Normal()
    dist = tc.TruncatedElliptical(0, root @ root.T * unit**2, lower, upper, family)
    for method in ("slice", "exact"):
        draws = dist.sample(40, method=method, rng=seed)
        assert ((lower <= draws) & (draws <= upper)).all()
    found = dist.log_probability(2048, rng=seed)
    assert -np.inf < found.value <= 0
    assert found.se < 0.05


def test_chains_resume_and_do_not_depend_on_threads():
    dist = tc.TruncatedElliptical(LOC, SCALE, *BOX, tc.Laplace())
    whole = dist.sample_chains(6000, method=tc.Chains(19, threads=1, rng=5))
    chains = tc.Chains(19, threads=3, rng=5)
    halves = [dist.sample_chains(3000, method=chains) for _ in range(2)]
    assert np.array_equal(whole, np.concatenate(halves, axis=1))
    assert np.array_equal(
        dist.sample_chains(1000, thin=6, method=tc.Chains(19, rng=5)), whole[:, 5::6]
    )
    twin = tc.Chains(19)
    twin.state = chains.state
    assert np.allclose(dist.sample(40, method=twin), dist.sample(40, method=chains))


def test_moments_use_exactly_the_draws_asked_for():
    dist = tc.TruncatedElliptical(LOC, SCALE, *BOX)
    draws = dist.sample_chains(2, thin=3, rng=4)
    kept = np.concatenate([draws[:, 0], draws[:4, 1]])
    found = dist.moments(20, statistic=lambda x: x[:1] ** 2, rng=4)
    assert np.allclose(found.mean, kept.mean(axis=0))
    assert np.allclose(found.cov, np.cov(kept.T, ddof=0))
    assert np.allclose(found.cov_root @ found.cov_root.T, found.cov)
    assert np.allclose(found.statistics, draws[:, :, :1] ** 2)


def test_moments_hold_no_draws():
    dist = tc.TruncatedElliptical(LOC, SCALE, *BOX)
    dist.moments(100)
    tracemalloc.start()
    dist.moments(2_000_000, thin=1, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000 * 3 * 8 / 5


def test_quasi_monte_carlo_is_smooth_in_the_parameters():
    rule = tc.QuasiMonteCarlo(rng=0)
    means = [
        tc.TruncatedElliptical(LOC + step, SCALE, *BOX).moments(1024, method=rule).mean
        for step in (0, 1e-4, 2e-4)
    ]
    assert np.abs(np.diff(means, 2, axis=0)).max() < 1e-7


def test_poor_mixing_is_reported():
    dist = tc.TruncatedElliptical(0, [[1, 0.9999], [0.9999, 1]], -3, 3)
    with pytest.warns(tc.MixingWarning, match="exact"):
        dist.moments(5000, rng=0)
    with pytest.warns(tc.MixingWarning):
        dist.sample(5000, rng=0)
    assert tc.r_hat(dist.sample_chains(300, rng=0)).min() > 1.1


def test_collapsed_acceptance_is_an_error_not_a_hang():
    root = np.random.default_rng(0).normal(size=(300, 301))
    with pytest.raises(RuntimeError, match="acceptance rate"):
        tc.TruncatedElliptical(0, root @ root.T, 0).sample(1000, method="exact", rng=0)


def test_diagnostics_of_an_autoregression():
    chains = signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).normal(size=(8, 20_000, 1)), axis=1
    )
    assert tc.effective_sample_size(chains)[0] == pytest.approx(chains.size / 9, rel=0.15)
    assert tc.autocorrelation(chains)[:3, 0] == pytest.approx([1, 0.8, 0.64], abs=0.02)
    assert tc.r_hat(chains)[0] < 1.01


def test_plots_draw_the_data():
    draws = tc.TruncatedElliptical(LOC, SCALE, *BOX).sample(500, rng=0)
    assert np.array_equal(
        plots.scatter(draws, coordinates=(0, 2)).lines[0].get_ydata(), draws[:, 2]
    )
    line = plots.autocorrelation(draws, max_lag=5).lines[1]
    assert np.allclose(line.get_ydata(), tc.autocorrelation(draws)[:6, 1])


def test_the_default_reflects_where_that_pays_and_the_papers_variant_stays():
    tied = tc.TruncatedElliptical(
        0, 0.9 ** np.abs(np.subtract.outer(range(20), range(20))), upper=1
    )
    default = tied.sample_chains(2000, rng=0)
    plain = tied.sample_chains(2000, method=tc.Chains(level="sweep", rng=1))
    ess = [tc.effective_sample_size(draws) for draws in (default, plain)]
    assert ess[0].min() > 3 * ess[1].min()
    exact = tied.sample(20_000, method="exact", rng=2)
    for draws, size in zip((default, plain), ess, strict=True):
        error = exact.std(axis=0) * np.sqrt(1 / size + 1 / len(exact))
        assert_within(draws.mean(axis=(0, 1)), exact.mean(axis=0), error)

    # A reflection would leave an independent coordinate's square as it was.
    apart = tc.TruncatedElliptical(0, np.eye(3), -2, 2)
    assert np.allclose(apart.sample(64, rng=0), apart.sample(64, method=tc.Chains(rng=0)))
    with pytest.raises(ValueError, match="overrelax"):
        tc.Chains(overrelax="often")


@pytest.mark.parametrize("seed", range(5))
def test_chains_start_about_the_mode(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(8, 8))
    lower = rng.normal(size=8)
    dist = tc.TruncatedElliptical(0, root @ root.T + np.eye(8), lower, lower + rng.random(8) * 3)
    whitener = np.linalg.inv(np.linalg.cholesky(dist.scale))
    best = optimize.lsq_linear(whitener, np.zeros(8), (dist.lower, dist.upper), "bvls")
    assert np.allclose(dist._target._mode, best.x, atol=1e-6)
