"""Expectation propagation under t noise: a Gaussian stand-in for every row.

A row that lies far out would need a stand-in of negative variance, since the t is not log-concave,
and plain expectation propagation then fails (Jylänki, Vanhatalo and Vehtari 2011, Journal of
Machine Learning Research 12, 3227). Here such a row keeps its pull and gets a vast variance, so the
algebra always holds. The result guides the search and the particles, and is never reported.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from censspatial._heavy.rows import Rows, Tilted, tilted
from censspatial._solvers.interface import cholesky
from truncell._support import Array

ROUGH, FINE = 1e-2, 1e-5  # of a row's own scale: the change in a pass at which to stop
_MOST_PASSES = 80
# All rows move at once, by this share. It shrinks whenever a pass undoes the one before.
_DAMPING, _SHRINKING, _LEAST_DAMPING = 0.85, 0.7, 0.15
_LEAST_PRECISION = 1e-4  # of a normal row's
_LEAST_NOISE = 1e-3  # of tau2


class StandIns(NamedTuple):
    """For each row, a measurement with normal noise of known variance."""

    value: Array
    noise: Array


class Settled(NamedTuple):
    """With ``P`` the precision of the stand-ins, and ``r`` their residuals."""

    rows: Rows
    stand_ins: StandIns
    whitener: Array  # P = whitener' whitener
    diagonal: Array  # of P
    solved: Array  # P r
    mean: Array  # of trend plus field at each row, given all the others
    variance: Array
    tilted: Tilted
    log_density: float  # of the stand-ins

    @property
    def height(self) -> float:
        """The approximate log-likelihood."""
        each = (np.log(self.diagonal / (2 * math.pi)) - self.solved**2 / self.diagonal) / 2
        return self.log_density + float((self.tilted.log_mass - each).sum())

    @property
    def weights(self) -> Array:
        """The approximate mean of each row's weight, given the data."""
        return self.tilted.average(self.rows.weights.nodes)


def _tilted(rows: Rows, mean: Array, variance: Array) -> Tilted:
    variances = variance[:, None] + rows.noise
    return tilted(rows.lower, rows.upper, mean, variances, rows.weights.log_prior)


def _wanted(rows: Rows, variance: Array, found: Tilted) -> tuple[Array, Array]:
    """The slope of each row's ``log Z``, and minus its curvature if that is positive."""
    pull = found.average(found.slopes)
    least = _LEAST_PRECISION / (variance + rows.scale2)
    return pull, np.maximum(pull**2 - found.average(found.bends), least)


def _matching(rows: Rows, mean: Array, variance: Array, pull: Array, precision: Array) -> StandIns:
    noise = np.maximum(1 / precision - variance, _LEAST_NOISE * rows.scale2)
    return StandIns(mean + pull * (variance + noise), noise)


def _given(rows: Rows, stand_ins: StandIns) -> Settled:
    total = rows.field.copy()
    total.flat[:: len(total) + 1] += stand_ins.noise
    root = cholesky(total.T)
    log_det = 2 * np.log(root.diagonal()).sum()
    whitener = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    white = whitener @ (stand_ins.value - rows.trend)
    solved, diagonal = white @ whitener, np.einsum("ij,ij->j", whitener, whitener)
    mean = stand_ins.value - solved / diagonal
    variance = np.maximum(1 / diagonal - stand_ins.noise, 0.0)
    log_density = -(len(white) * math.log(2 * math.pi) + log_det + white @ white) / 2
    found = _tilted(rows, mean, variance)
    log_density = float(log_density + rows.log_volume)
    return Settled(rows, stand_ins, whitener, diagonal, solved, mean, variance, found, log_density)


def settle(rows: Rows, start: StandIns | None = None, tol: float = ROUGH) -> Settled:
    """By default, the rows start as if they were independent."""
    if start is None:
        variance = rows.field.diagonal()
        wanted = _wanted(rows, variance, _tilted(rows, rows.trend, variance))
        start = _matching(rows, rows.trend, variance, *wanted)
    here, damping, last = _given(rows, start), _DAMPING, np.zeros(2 * len(rows.trend))
    for _ in range(_MOST_PASSES):
        pull, precision = _wanted(rows, here.variance, here.tilted)
        pull_gap, precision_gap = pull - here.solved, precision - here.diagonal
        scale2 = here.variance + rows.scale2
        change = np.append(pull_gap * np.sqrt(scale2), precision_gap * scale2)
        if np.abs(change).max() < tol:
            break
        if change @ last < -(last @ last) / 2:
            damping = max(_SHRINKING * damping, _LEAST_DAMPING)
        moved = here.solved + damping * pull_gap, here.diagonal + damping * precision_gap
        here, last = _given(rows, _matching(rows, here.mean, here.variance, *moved)), change
    return here
