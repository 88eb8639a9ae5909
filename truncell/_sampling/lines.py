"""The target of a block with further faces, whose chains move along oblique lines."""

import numpy as np
from scipy import linalg

from truncell._block import Block
from truncell._kernels.lanes import WIDTH, empty_lanes
from truncell._kernels.lines import line_sweeps
from truncell._regions.polytope import Polytope
from truncell._sampling.targets import DenseTarget
from truncell._types import Array

_INWARD = 0.99  # of the way from the centre to the edge: where a chain outside is put
_STILL = 1e-150  # A value that changes more slowly than this along a line never meets its limit.


class LineTarget(DenseTarget):
    """The lines are conjugate axes of the ellipsoid that `Polytope.analytic_centre` finds. Along
    them a long, thin or slanted region is about as easy to cross as a ball."""

    def __init__(self, block: Block):
        assert block.faces
        super().__init__(block)
        p, whole = len(block.loc), block.region
        at_anchor = whole.matrix @ self.anchor
        self._region = Polytope(
            np.vstack([np.eye(p), whole.matrix[p:] * self.unit]),
            np.append(self.lower, (whole.lower - at_anchor)[p:]),
            np.append(self.upper, (whole.upper - at_anchor)[p:]),
        )
        inside = block.loc.copy()
        inside[block.truncated] = block.faces.inside
        loc, start = ((x - self.anchor) / self.unit for x in (block.loc, inside))
        self._centre, root = self._region.analytic_centre(self._precision, loc, start)
        self._ellipsoid = linalg.lapack.dtrtri(root, lower=True)[0].T

        lines = self._ellipsoid / np.linalg.norm(self._root @ self._ellipsoid, axis=0)
        rates = (self._region.matrix @ lines).T
        pulls = lines.T @ np.column_stack([self._precision, self._pull])
        arrays = self._root, self._shift, self._region.matrix[p:], rates, self._chords(rates), pulls
        self._arrays = tuple(map(np.ascontiguousarray, arrays))
        self._reflections = np.zeros(p)  # Along these lines, little is left to explain.
        self.cost = p * (2 * p + 5 * len(whole.matrix) + 100)

    def _chords(self, rates: Array) -> Array:
        is_still = np.abs(rates) < _STILL
        inverse = 1 / np.where(is_still, 1.0, rates)
        ends = self._region.lower * inverse, self._region.upper * inverse
        chords = np.stack([inverse, np.minimum(*ends), np.maximum(*ends)], axis=2)
        chords[is_still] = 0.0, -np.inf, np.inf
        return chords

    @property
    def centre(self) -> Array:
        """A point well inside, in data units."""
        return self.anchor + self.unit * self._centre

    def starts(self, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((len(self.unit), WIDTH)) * np.resize(self._shells, WIDTH)
        return self.centre[:, None] + self.unit[:, None] * (self._ellipsoid @ noise)

    def from_data(self, values: Array) -> Array:
        positions = (values - self.anchor[:, None]) / self.unit[:, None]
        gauge = self._region.gauge(self._centre, positions)
        offsets = (positions - self._centre[:, None]) * _INWARD / np.maximum(gauge, 1.0)
        return np.ascontiguousarray(np.where(gauge > 1, self._centre[:, None] + offsets, positions))

    def _advance(self, *common: object) -> None:
        pull = np.append(self._pull, np.zeros(len(self._region.matrix) - len(self._pull)))
        limits = self._region.lower, self._region.upper
        room = empty_lanes(len(pull))
        line_sweeps(*self._arrays, pull, self._shift @ self._shift, *limits, room, *common)


def dense_target(block: Block) -> DenseTarget:
    return LineTarget(block) if block.faces else DenseTarget(block)
