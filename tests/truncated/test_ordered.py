"""The sampler under order constraints, against rejection sampling and order statistics."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

import truncell as tc
from truncell._support import OrderedChain

INF = np.inf


def precedes(lower, upper):
    """Whether interval i lies wholly below interval j, from the definition."""
    is_point = lower == upper
    are_equal_points = is_point[:, None] & is_point & (lower[:, None] == lower)
    return (upper[:, None] <= lower) & ~are_equal_points


def inside(lower, upper):
    return np.select(
        [np.isinf(lower), np.isinf(upper)], [upper - 0.5, lower + 0.5], lower / 2 + upper / 2
    )


def new_chain(lower, upper, seed, blocks=None):
    blocks = np.zeros((len(lower), 0)) if blocks is None else blocks
    rng = np.random.default_rng(seed)
    return OrderedChain(lower, upper, inside(lower, upper), sparse.csc_array(blocks), rng)


def standard_errors(draws):
    return draws.std(axis=0) / np.sqrt(tc.effective_sample_size(draws))


@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([1, 2, 3, 4, 5], [1, 2, 3, 4, 5]),
        ([-INF, -INF, 2, 2, 5], [2, 2, 2, 2, 5]),
        ([-INF, 1, -INF, 2, 3], [4, 1, 1, 6, INF]),
    ],
    ids=["distinct", "ties and a limit", "two limits and intervals"],
)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_five_rows_match_rejection_sampling(lower, upper, is_sparse):
    lower, upper, rng = np.array(lower, float), np.array(upper, float), np.random.default_rng(0)
    x, mean = rng.random(5), np.array([0.3, 0.0, -0.4, 0.5, 0.2])
    cov = 0.8 * np.exp(-np.abs(x[:, None] - x) / 0.4) + 0.2 * np.eye(5)
    trend = np.column_stack([np.ones(5), x])
    proposals = rng.multivariate_normal(mean, cov + trend @ trend.T, 1_000_000)
    below, above = np.nonzero(precedes(lower, upper))
    exact = proposals[(proposals[:, below] < proposals[:, above]).all(axis=1)]

    root = np.linalg.inv(np.linalg.cholesky(cov))
    chain = new_chain(lower, upper, 1, np.ones((5, 1)))
    free = np.vstack([-root @ trend, np.eye(2)])
    chain.set_density(sparse.csc_array(root) if is_sparse else root, -root @ mean, free)
    draws = chain.draw(40_000, 1)

    def features(z):
        gaps = np.diff(z, axis=1)
        return np.hstack([z, z**2, gaps, gaps**2])

    ours, theirs = features(draws), features(exact)
    error = np.hypot(standard_errors(ours), theirs.std(axis=0) / np.sqrt(len(theirs)))
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4.2 * error).all()


def test_independent_coordinates_are_order_statistics_and_mix_quickly():
    n = 300
    ranks = np.arange(n) / n
    chain = new_chain(ranks, ranks, 0)
    chain.set_density(sparse.eye_array(n, format="csc"), np.zeros(n), np.zeros((n, 0)))
    chain.draw(1, 1000)
    chosen = np.array([0, 30, 150, 290, 299])
    shares = special.ndtr(chain.draw(4000, 3)[:, chosen])
    beta = stats.beta(chosen + 1, n - chosen)
    assert (np.abs(shares.mean(axis=0) - beta.mean()) < 4 * standard_errors(shares)).all()
    squares = (shares - beta.mean()) ** 2
    assert (np.abs(squares.mean(axis=0) - beta.var()) < 4 * standard_errors(squares)).all()
    assert tc.effective_sample_size(shares).min() > 1000


ends = st.tuples(st.sampled_from([-INF, 0, 1, 2, 3]), st.sampled_from([0, 0, 1, 2, INF]))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(ends, min_size=1, max_size=9))
def test_every_draw_keeps_the_order(intervals):
    lower, width = np.array(intervals, float).T
    upper = np.where(np.isinf(lower), np.minimum(width, 3), np.maximum(lower, 0) + width)
    n = len(lower)
    chain = new_chain(lower, upper, 0, np.ones((n, 1)))
    root = np.linalg.inv(np.linalg.cholesky(0.9 + 0.1 * np.eye(n)))
    chain.set_density(root, np.zeros(n), np.zeros((n, 0)))
    draws = chain.draw(50, 1)
    below, above = np.nonzero(precedes(lower, upper))
    assert np.isfinite(draws).all()
    assert (draws[:, below] <= draws[:, above]).all()
