"""Minimax-tilted proposals for a normal or t vector in a box.

The log-weight of a tilted draw is concave in the draw and convex in the tilt. At its saddle point
the worst weight is as small as it can be, which bounds the weights and so allows exact draws
(Botev, 2017).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from truncell._block import Block
from truncell._families.builtin import Normal, PearsonType
from truncell._kernels.lanes import WIDTH, empty_lanes
from truncell._kernels.tilting import BATCH, mean_path, tightest_first, tilted_draws, tilted_lanes
from truncell._probability.stretch import StretchProposal
from truncell._types import Array


class Saddle(NamedTuple):
    tilt: Array
    path: Array
    log_bound: float
    converged: bool


class Weighted(NamedTuple):
    """Proposals ``z / stretch`` in whitened coordinates, and their log importance weights."""

    z: Array
    stretch: Array
    log_weight: Array


def is_tiltable(block: Block) -> bool:
    return isinstance(block.family, Normal | PearsonType)


class Proposal:
    """Maps the unit cube of dimension ``size`` to weighted points in the block's box. Those
    beyond its further faces have no weight."""

    def __init__(self, block: Block, order: Array | None = None):
        p, self._block = len(block.loc), block
        box = np.array(
            [block.lower - block.loc, block.upper - block.loc, block.upper - block.lower]
        )
        if order is None:
            order = np.arange(p)
            marginals = block.scale.diagonal().copy(), np.zeros(p)
            tightest_first(np.array(block.scale), *box, *marginals, np.zeros((p, p)), order)
        self.order = order
        self._cholesky = np.linalg.cholesky(block.scale[np.ix_(order, order)])
        diagonal = self._cholesky.diagonal()
        self._root = self._cholesky / diagonal[:, None]
        self._gram = self._root @ self._root.T
        self._box = np.ascontiguousarray(box[:, order] / diagonal)
        self._stretch: StretchProposal | None = None
        if isinstance(block.family, PearsonType):
            self._fit_stretch(block.family._tail_index(p), block.family._shape(p)[1])
        else:
            self.saddle = self._solve(1.0)
        self.size = p + (self._stretch is not None)

    def _solve(self, stretch: float) -> Saddle:
        """Newton's method on the tilt, for the box times ``stretch``.

        The draw is tied to the tilt as its mean path, which keeps it inside the box and makes the
        log-weight a concave objective for the line search. So no start can fail.
        """
        box, root = self._box * stretch, self._root
        tilt, state = np.zeros(len(root)), np.empty((2, len(root)))
        value = mean_path(root, *box, tilt, state)
        for _ in range(100):
            path, variance = state
            gradient = root.T @ (path - tilt) - path
            if np.abs(gradient).max() < 1e-9 * (1 + np.abs(path).max()):
                return Saddle(tilt, path, value, True)
            # This form of the Hessian stays well conditioned as variances reach 0 or 1.
            pinch = np.sqrt(np.maximum(1 - variance, 0))
            system = self._gram * np.outer(pinch, pinch) + np.diag(variance + 1e-14)
            factor = linalg.cho_factor(system, check_finite=False)
            dual = pinch * linalg.cho_solve(factor, pinch * (root @ gradient), check_finite=False)
            step, state = gradient - root.T @ dual + dual, np.empty_like(state)
            rounding = 1e-13 * (1 + abs(value) + tilt @ tilt)
            for _ in range(50):
                trial = mean_path(root, *box, tilt + step, state)
                if trial >= value - rounding:
                    break
                step /= 2
            tilt, value = tilt + step, trial
        return Saddle(tilt, state[0], value, False)

    def _slope(self, stretch: float) -> float:
        """Solve at ``stretch``, and give the derivative of the log-bound with respect to it."""
        self.saddle = self._solve(stretch)
        box, tilt, path = self._box * stretch, self.saddle.tilt, self.saddle.path
        shift = tilt + self._root @ path - path
        variance = np.empty((2, len(tilt)))
        mean_path(self._root, *box, tilt, variance)
        # For a truncated normal y in (a, b): (b f(b) - a f(a)) / mass = 1 - E[y**2].
        mean = path - tilt
        return float((1 - variance[1] - mean * (mean + shift)).sum() / stretch)

    def _fit_stretch(self, df: float, nu: float) -> None:
        """A t vector is a normal one divided by ``stretch = chi(df) / sqrt(nu)``.

        The log-bound is concave in the stretch, so its tangent at the likeliest stretch bounds it.
        """
        from scipy.optimize import brentq  # Slow to import.

        def score(log_stretch: float) -> float:
            stretch = math.exp(log_stretch)
            return df - nu * stretch**2 + stretch * self._slope(stretch)

        low = high = 0.5 * math.log(df / nu)
        step = 0.5
        while score(low) < 0:
            low, step = low - step, step * 1.5
        while score(high) > 0:
            high, step = high + step, step * 1.5
        centre = math.exp(
            brentq(score, low, high, xtol=1e-3 / math.sqrt(df)) if low < high else low
        )
        self._stretch = StretchProposal(df, nu, centre, self._slope(centre))

    @property
    def log_bound(self) -> float:
        """No log-weight exceeds this."""
        return self.saddle.log_bound + (self._stretch.log_bound if self._stretch else 0.0)

    def __call__(self, points: Array) -> Weighted:
        """Transform ``points`` (n, size)."""
        batches, stretch, log_weight = self._drawn(points)
        drawn = Weighted(batches.reshape(-1, len(self.order))[: len(points)], stretch, log_weight)
        if self._block.faces:
            log_weight[~self._block.region.contains(self.to_data(drawn))] = -np.inf
        return drawn

    def log_weights(self, points: Array) -> Array:
        """Those of ``self(points)``, without laying out the draws."""
        return self(points).log_weight if self._block.faces else self._drawn(points)[2]

    def _drawn(self, points: Array) -> tuple[Array, Array, Array]:
        stretch, log_weight = np.ones(len(points)), np.zeros(len(points))
        if self._stretch:
            stretch, log_weight = self._stretch(points[:, 0])
        batches, of_tilt = self._tilted(points[:, self.size - len(self.order) : self.size], stretch)
        return batches, stretch, log_weight + of_tilt

    def _tilted(self, uniforms: Array, stretch: Array) -> tuple[Array, Array]:
        """Draws (batches, points, p), padded, and their log-weights (n,). They are made in lanes,
        and the hard ones again one by one."""
        n, p = uniforms.shape
        if spare := -n % (BATCH * WIDTH):
            uniforms, stretch = (
                np.pad(uniforms, ((0, spare), (0, 0)), "edge"),
                np.pad(stretch, (0, spare), "edge"),
            )
        lanes = empty_lanes(len(stretch) // (BATCH * WIDTH), p, BATCH)
        by_point = lanes.reshape(len(lanes), p, -1).transpose(0, 2, 1)
        by_point[:] = uniforms.reshape(by_point.shape)
        log_weight, is_hard = np.zeros((2, len(stretch)))
        common = self._root, *self._box, self.saddle.tilt
        tilted_lanes(*common, stretch, lanes, log_weight, is_hard, empty_lanes(3, BATCH))
        if len(hard := np.flatnonzero(is_hard)):
            again, own_weight = np.ascontiguousarray(uniforms[hard]), np.zeros(len(hard))
            tilted_draws(*common, stretch[hard], again, own_weight)
            by_point[divmod(hard, BATCH * WIDTH)], log_weight[hard] = again, own_weight
        return by_point, log_weight[:n]

    def to_data(self, drawn: Weighted) -> Array:
        """The proposals in data units, shape (n, p)."""
        values = drawn.z @ self._cholesky[np.argsort(self.order)].T
        values /= drawn.stretch[:, None]
        values += self._block.loc
        return np.clip(values, self._block.lower, self._block.upper, out=values)
