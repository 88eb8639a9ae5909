"""The target of a block with extra faces, whose chains move along oblique lines."""

import numpy as np

from truncell._kernels.arguments import ChainGroup, SweepSettings
from truncell._kernels.lanes import empty_lanes
from truncell._kernels.sweeps import ObliqueLines, line_sweeps
from truncell._linalg import invert_lower
from truncell._regions.block import EllipticalBlock
from truncell._regions.polytope import Polytope
from truncell._sampling.targets import DenseTarget
from truncell._types import Array

_INWARD = 0.99  # A chain that is outside is put this share of the way from centre to boundary.
_MIN_RATE = 1e-150  # A value that changes more slowly along a line never meets its limit.


class LineTarget(DenseTarget):
    """A block whose chains move along conjugate axes of the ellipsoid at its analytic centre.

    Along those lines a long, thin or slanted region is about as easy to cross as a ball.
    """

    def __init__(self, block: EllipticalBlock):
        assert block.faces
        super().__init__(block)
        p, region = len(block.loc), block.region
        at_origin = region.matrix @ self.origin
        self._region = Polytope(
            np.vstack([np.eye(p), region.matrix[p:] * self.unit]),
            np.append(self.lower, (region.lower - at_origin)[p:]),
            np.append(self.upper, (region.upper - at_origin)[p:]),
        )
        interior = block.loc.copy()
        interior[block.truncated] = block.faces.interior
        loc, start = ((x - self.origin) / self.unit for x in (block.loc, interior))
        self._centre, root = self._region.analytic_centre(self._precision, loc, start)
        self.centre = self.origin + self.unit * self._centre  # in data units
        self._ellipsoid = invert_lower(root).T

        lines = self._ellipsoid / np.linalg.norm(self._root @ self._ellipsoid, axis=0)
        rates = (self._region.matrix @ lines).T
        gradients = lines.T @ np.column_stack([self._precision, self._density.linear])
        faces = self._region.matrix[p:]
        arrays = self._root, self._shift, faces, rates, self._chords(rates), gradients
        self._lines = ObliqueLines(*map(np.ascontiguousarray, arrays))
        linear = np.append(self._density.linear, np.zeros(len(faces)))
        self._density = self._density._replace(
            linear=linear, lower=self._region.lower, upper=self._region.upper
        )
        self.cost = p * (2 * p + 5 * len(region.matrix) + 100)

    def _chords(self, rates: Array) -> Array:
        """Return `ObliqueLines.chords` for lines along which the values change at ``rates``."""
        is_constant = np.abs(rates) < _MIN_RATE
        inverse = 1 / np.where(is_constant, 1.0, rates)
        ends = self._region.lower * inverse, self._region.upper * inverse
        chords = np.stack([inverse, np.minimum(*ends), np.maximum(*ends)], axis=2)
        chords[is_constant] = 0.0, -np.inf, np.inf
        return chords

    def starts(self, rng: np.random.Generator) -> Array:
        offsets = self._ellipsoid @ self._start_noise(rng)
        return self.centre[:, None] + self.unit[:, None] * offsets

    def auto_overrelax(self) -> Array:
        return np.zeros(len(self.unit))  # Along these lines, little is left to explain.

    def from_data(self, values: Array) -> Array:
        positions = (values - self.origin[:, None]) / self.unit[:, None]
        gauge = self._region.gauge(self._centre, positions)
        offsets = (positions - self._centre[:, None]) * _INWARD / np.maximum(gauge, 1.0)
        return np.ascontiguousarray(np.where(gauge > 1, self._centre[:, None] + offsets, positions))

    def _fill(
        self, settings: SweepSettings, chains: ChainGroup, draws: Array, forms: Array
    ) -> None:
        values = empty_lanes(len(self._region.matrix))
        line_sweeps(self._lines, self._density, settings, chains, values, draws, forms)


def dense_target(block: EllipticalBlock) -> DenseTarget:
    """Return the target that suits the block's region."""
    return LineTarget(block) if block.faces else DenseTarget(block)
