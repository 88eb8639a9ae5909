"""Minimax-tilted proposals for a normal or t vector in a box.

The log-weight of a tilted draw is concave in the draw and convex in the tilt. At its saddle point
the worst weight is as small as it can be, which bounds the weights and so allows exact draws
(Botev, 2017).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from truncell._families.builtin import PearsonType
from truncell._kernels.lanes import WIDTH, empty_lanes
from truncell._kernels.tilting import (
    BATCH,
    mean_path,
    order_by_probability,
    tilted_draws,
    tilted_lanes,
)
from truncell._regions.block import EllipticalBlock
from truncell._tilting.radial import RadialProposal
from truncell._types import Array


class SaddlePoint(NamedTuple):
    """The minimax tilt, the mean path under it, and the log-weight there, which is the largest."""

    tilt: Array
    path: Array
    log_bound: float
    converged: bool


class WeightedDraws(NamedTuple):
    """Proposals ``z / radial`` in whitened coordinates, and their log importance weights."""

    z: Array
    radial: Array
    log_weight: Array


class TiltedProposal:
    """A map from the unit cube of dimension ``size`` to weighted points in the block's box.

    Points beyond the block's extra faces get no weight. ``order`` is the order of integration.
    """

    def __init__(self, block: EllipticalBlock, order: Array | None = None):
        p, self._block = len(block.loc), block
        lower, upper = block.lower, block.upper
        box = np.array([lower - block.loc, upper - block.loc, upper - lower])
        if order is None:
            order = np.arange(p)
            marginals = block.scale.diagonal().copy(), np.zeros(p)
            order_by_probability(np.array(block.scale), box, *marginals, np.zeros((p, p)), order)
        self.order = order
        self._cholesky = np.linalg.cholesky(block.scale[np.ix_(order, order)])
        diagonal = self._cholesky.diagonal()
        self._root = self._cholesky / diagonal[:, None]
        self._gram = self._root @ self._root.T
        self._box = np.ascontiguousarray(box[:, order] / diagonal)
        self._radial: RadialProposal | None = None
        if isinstance(block.family, PearsonType):
            _, nu = block.family._m_and_nu(p)
            self._fit_radial(block.family._tail_index(p), nu)
        else:
            self.saddle = self._find_saddle(1.0)
        self.size = p + (self._radial is not None)

    def _find_saddle(self, radial: float) -> SaddlePoint:
        """Find the minimax tilt for the box times ``radial``, by Newton's method.

        The draw is tied to the tilt as its mean path, which keeps it inside the box and makes the
        log-weight a concave objective for the line search. So no start can fail.
        """
        box, root = self._box * radial, self._root
        tilt, moments = np.zeros(len(root)), np.empty((2, len(root)))
        value = mean_path(root, box, tilt, moments)
        for _ in range(100):
            path, variance = moments
            gradient = root.T @ (path - tilt) - path
            if np.abs(gradient).max() < 1e-9 * (1 + np.abs(path).max()):
                return SaddlePoint(tilt, path, value, True)
            # This form of the Hessian stays well conditioned as variances reach 0 or 1.
            shrink = np.sqrt(np.maximum(1 - variance, 0))
            system = self._gram * np.outer(shrink, shrink) + np.diag(variance + 1e-14)
            factor = linalg.cho_factor(system, check_finite=False)
            dual = shrink * linalg.cho_solve(factor, shrink * (root @ gradient), check_finite=False)
            step, moments = gradient - root.T @ dual + dual, np.empty_like(moments)
            rounding = 1e-13 * (1 + abs(value) + tilt @ tilt)
            for _ in range(50):
                trial = mean_path(root, box, tilt + step, moments)
                if trial >= value - rounding:
                    break
                step /= 2
            tilt, value = tilt + step, trial
        return SaddlePoint(tilt, moments[0], value, False)

    def _slope(self, radial: float) -> float:
        """Set the saddle point for ``radial``, and return the log-bound's derivative there."""
        self.saddle = self._find_saddle(radial)
        box, tilt, path = self._box * radial, self.saddle.tilt, self.saddle.path
        shift = tilt + self._root @ path - path
        _, variance = moments = np.empty((2, len(tilt)))
        mean_path(self._root, box, tilt, moments)
        # For a truncated normal y in (a, b): (b f(b) - a f(a)) / mass = 1 - E[y**2].
        mean = path - tilt
        return float((1 - variance - mean * (mean + shift)).sum() / radial)

    def _fit_radial(self, df: float, nu: float) -> None:
        """Set the proposal for the divisor ``chi(df) / sqrt(nu)`` that makes a normal vector a t.

        The log-bound is concave in that divisor, so its tangent at the likeliest one bounds it.
        """
        from scipy.optimize import brentq  # It is slow to import.

        def score(log_radial: float) -> float:
            """Return the derivative in ``log r`` of the log-bound plus the log-density."""
            radial = math.exp(log_radial)
            return df - nu * radial**2 + radial * self._slope(radial)

        low = high = 0.5 * math.log(df / nu)
        step = 0.5
        while score(low) < 0:
            low, step = low - step, step * 1.5
        while score(high) > 0:
            high, step = high + step, step * 1.5
        centre = math.exp(
            brentq(score, low, high, xtol=1e-3 / math.sqrt(df)) if low < high else low
        )
        self._radial = RadialProposal(df, nu, centre, self._slope(centre))

    @property
    def log_bound(self) -> float:
        """An upper bound on the log-weights."""
        return self.saddle.log_bound + (self._radial.log_bound if self._radial else 0.0)

    def __call__(self, points: Array) -> WeightedDraws:
        """Turn uniform ``points`` (n, size) into weighted draws, with ``z`` of shape (n, p)."""
        batches, radial, log_weight = self._draw_batches(points)
        z = batches.reshape(-1, len(self.order))[: len(points)]
        drawn = WeightedDraws(z, radial, log_weight)
        if self._block.faces:
            log_weight[~self._block.region.contains(self.to_data(drawn))] = -np.inf
        return drawn

    def log_weights(self, points: Array) -> Array:
        """Return the log-weights of ``self(points)``, without copying out the draws."""
        return (self(points) if self._block.faces else self._draw_batches(points)).log_weight

    def _draw_batches(self, points: Array) -> WeightedDraws:
        """Return weighted draws that ignore the extra faces, with ``z`` as `_tilted` gives it."""
        radial, log_weight = np.ones(len(points)), np.zeros(len(points))
        if self._radial:
            radial, log_weight = self._radial(points[:, 0])
        uniforms = points[:, self.size - len(self.order) : self.size]
        batches, tilt_log_weight = self._tilted(uniforms, radial)
        return WeightedDraws(batches, radial, log_weight + tilt_log_weight)

    def _tilted(self, uniforms: Array, radial: Array) -> tuple[Array, Array]:
        """Return draws of ``z``, padded to (batches, points, p), and their log-weights (n,).

        They are made in lanes. Those that meet a narrow or distant interval are redone singly.
        """
        n, p = uniforms.shape
        if padding := -n % (BATCH * WIDTH):
            uniforms = np.pad(uniforms, ((0, padding), (0, 0)), "edge")
            radial = np.pad(radial, (0, padding), "edge")
        lanes = empty_lanes(len(radial) // (BATCH * WIDTH), p, BATCH)
        by_point = lanes.reshape(len(lanes), p, -1).transpose(0, 2, 1)
        by_point[:] = uniforms.reshape(by_point.shape)
        log_weight, is_hard = np.zeros((2, len(radial)))
        common = self._root, self._box, self.saddle.tilt
        tilted_lanes(*common, radial, lanes, log_weight, is_hard, empty_lanes(3, BATCH))
        if len(hard := np.flatnonzero(is_hard)):
            redrawn, hard_log_weight = np.ascontiguousarray(uniforms[hard]), np.zeros(len(hard))
            tilted_draws(*common, radial[hard], redrawn, hard_log_weight)
            by_point[divmod(hard, BATCH * WIDTH)], log_weight[hard] = redrawn, hard_log_weight
        return by_point, log_weight[:n]

    def to_data(self, drawn: WeightedDraws) -> Array:
        """Return the draws in data units, shape (n, p)."""
        values = drawn.z @ self._cholesky[np.argsort(self.order)].T
        values /= drawn.radial[:, None]
        values += self._block.loc
        return np.clip(values, self._block.lower, self._block.upper, out=values)
