"""The true likelihood under t noise, and draws of the rows' weights, by sequential Monte Carlo.

With stand-ins ``s_i``, the likelihood is theirs times the mean of ``prod(t_i(f_i) / s_i(f_i))``
over the fields that they imply. Each particle visits the rows in turn. It draws the field there,
given the rows behind it, the row's true likelihood, and the stand-ins of those ahead. So it is
weighted only by what the stand-ins miss (as in twisted particle filters: Guarniero, Johansen and
Lee 2017, Journal of the American Statistical Association 112, 1636).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

import truncell as tc
from censspatial._heavy.propagation import Settled
from censspatial._heavy.visits import ROOM, visit
from truncell._support import Array, slices

REPLICATES = 16  # independent swarms, whose scatter gives the error
SWARM = 256  # particles in each
_BLOCK = 16  # rows between chances to resample
_DEPLETED = 0.5  # of a swarm: its effective size, below which it is resampled
_DETERMINED = 1e-13  # of the largest variance: a row with less is fixed by the others


class Swarms(NamedTuple):
    log_likelihoods: Array  # (replicates,)
    shares: Array  # (replicates, particles), summing to 1
    nodes: Array  # (n, replicates * particles): where in ``values`` each row's weight is
    values: Array

    @property
    def log_likelihood(self) -> tc.Estimate:
        relative = np.exp(self.log_likelihoods - self.log_likelihoods.max())
        se = relative.std(ddof=1) / relative.mean() / math.sqrt(len(relative))
        return tc.Estimate(float(self.log_likelihoods.max() + np.log(relative.mean())), float(se))

    def mean_weights(self) -> tuple[Array, Array]:
        """Of each row given the data, and its Monte Carlo error."""
        weights = self.values[self.nodes].reshape(-1, *self.shares.shape)
        sums = np.einsum("irp,rp->ir", weights, self.shares)
        mean = sums.sum(axis=1)
        deviations = sums - mean[:, None] * self.shares.sum(axis=1)
        return mean, deviations.std(axis=1, ddof=1) * math.sqrt(len(self.shares))

    def draw_weights(self, size: int, rng: np.random.Generator) -> Array:
        """Shape (size, n)."""
        return self.values[self.nodes[:, evenly(self.shares.ravel(), size, rng)].T]


def evenly(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """``size`` positions, in order, each as often as its weight says: systematic resampling."""
    levels = (np.arange(size) + rng.random()) / size
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, levels * cumulative[-1])


def _posterior_root(here: Settled) -> tuple[Array, Array]:
    """An order of the rows, the least certain first, and in it the Cholesky factor of the field's
    covariance given the stand-ins: ``D P K``, a product in which nothing cancels."""
    noise = here.stand_ins.noise
    cov = noise[:, None] * (here.whitener.T @ (here.whitener @ here.rows.field))
    cov = np.where(noise[:, None] < noise, cov, cov.T)
    tol = _DETERMINED * cov.diagonal().max()
    root, pivots, rank, _ = linalg.lapack.dpstrf(cov, tol=max(tol, 1e-300), lower=True)
    root = np.tril(root)
    root[:, rank:] = 0.0
    return pivots - 1, root


def swarms(here: Settled, size: int, rng: np.random.Generator) -> Swarms:
    """`REPLICATES` of ``size`` particles each."""
    order, root = _posterior_root(here)
    n, shape = len(order), (REPLICATES, size)
    centres = here.stand_ins.value - here.stand_ins.noise * here.solved
    white = rng.standard_normal((n, REPLICATES * size))
    rows, noise, log_prior = here.rows, here.rows.noise, here.rows.weights.log_prior
    facts = np.column_stack([rows.lower, rows.upper, *here.stand_ins]).tolist()
    nodes = np.zeros(white.shape, np.int16)
    log_weights = np.full(shape, here.log_density)
    room = np.empty((ROOM, len(log_prior)))
    for block in slices(n, _BLOCK):
        done = slice(0, block.start)
        _resample(log_weights, [white[done], nodes[done]], rng)
        means = centres[order[block], None] + root[block, done] @ white[done]
        uniforms = rng.uniform(2.0**-54, 1.0, (len(means), 2, white.shape[1]))
        for k, (mean, chances) in enumerate(zip(means, uniforms, strict=True), block.start):
            mean += root[k, block.start : k] @ white[block.start : k]
            row = *facts[order[k]], noise[order[k]], log_prior
            results = white[k], nodes[k], log_weights.ravel()
            visit(*row, mean, root[k, k], chances, *results, room)
    log_likelihoods = special.logsumexp(log_weights, axis=1) - math.log(size)
    shares = special.softmax(log_weights)
    return Swarms(log_likelihoods, shares, nodes[np.argsort(order)], here.rows.weights.nodes)


def _resample(log_weights: Array, histories: list[Array], rng: np.random.Generator) -> None:
    """In place, within each depleted swarm, which keeps its mean weight."""
    size = log_weights.shape[1]
    highest = log_weights.max(axis=1)
    weights = np.exp(log_weights - highest[:, None])
    effective = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    for swarm in np.flatnonzero(effective < _DEPLETED * size):
        parents = swarm * size + evenly(weights[swarm], size, rng)
        for history in histories:
            history[:, swarm * size : (swarm + 1) * size] = history[:, parents]
        log_weights[swarm] = highest[swarm] + math.log(weights[swarm].mean())
