"""The integral of a generator over a box."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from truncell._families.builtin import PearsonVII
from truncell._regions.block import EllipticalBlock
from truncell._sampling.chains import Chains
from truncell._sampling.lines import dense_target
from truncell._threads import slices, thread_map
from truncell._tilting.points import BLOCK_VALUES, REPLICATES, SobolPoints, per_replicate
from truncell._tilting.proposal import TiltedProposal
from truncell._types import Array, Seed

_FIRST_POINTS = 4096  # The doubling starts here, with 256 points for each replicate.
_MAX_VALUES = 2**25  # It stops at so many points times coordinates, which take a few seconds.


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate and its standard error, which is 0 for an exact value."""

    value: float
    se: float


def _similar_t(block: EllipticalBlock, rng: np.random.Generator) -> PearsonVII:
    """Return a t generator whose log is fitted to the block's, at the forms of a short chain.

    Its tails are at least as heavy, so that the importance weights stay bounded.
    """
    forms: dict[tuple[int, int], Array] = {}

    def consume(group: int, kept: slice, _: Array, form_and_radius: Array) -> None:
        forms[group, kept.start] = form_and_radius.sum(axis=0)

    Chains(rng=rng)._run(dense_target(block), steps=128, burn_in=None, thin=3, consume=consume)
    form = np.concatenate([forms[key].ravel() for key in sorted(forms)])
    energy = -block.family.log_generator(form, block.dim)
    df = np.geomspace(0.25, 1000, 25)[:, None]
    if not block.bounded.all() or block.n_free:
        df = np.minimum(df, max(block.family._tail_index(block.dim), 0.05))
    # Far from the location, only a large df makes the t fall as steeply as a light tail does.
    if np.isinf(block.family._tail_index(block.dim)):
        df = np.vstack([df, np.geomspace(1000, 1e7, 25)[:, None]])
    nu = np.median(form) * np.geomspace(1e-4, 1e6, 400)
    log_terms = np.log1p(form / nu[:, None])
    log_terms -= log_terms.mean(axis=1, keepdims=True)
    m = (df + block.dim) / 2
    misfit = m**2 * log_terms.var(axis=1) - 2 * m * (log_terms @ energy) / len(form)
    row, column = np.unravel_index(np.argmin(misfit), misfit.shape)
    return PearsonVII(float(m[row, 0]), float(nu[column]))


def _integrand(
    block: EllipticalBlock, rng: np.random.Generator
) -> tuple[int, Callable[[Array], Array]]:
    """Return a dimension, and a function on that unit cube whose exp averages to the integral."""
    if block.is_normal_or_t:
        proposal, log_normaliser = TiltedProposal(block), block.family._log_normaliser(block.dim)
        return proposal.size, lambda points: proposal.log_weights(points) + log_normaliser
    similar = _similar_t(block, rng)
    marginal = similar._marginal(len(block.loc), block.dim)
    proposal = TiltedProposal(replace(block, family=marginal, n_free=0))

    def log_weight(points: Array) -> Array:
        free = chdtri(block.n_free, points[:, -1]) if block.n_free else 0.0
        drawn = proposal(points)
        form = (np.einsum("ij,ij->i", drawn.z, drawn.z) + free) / drawn.radial**2
        ratio = block.family.log_generator(form, block.dim) - similar.log_generator(form, block.dim)
        ratio[np.isnan(ratio)] = -np.inf  # A custom generator may overflow far out in its tail.
        return drawn.log_weight + ratio + similar._log_normaliser(block.dim)

    return proposal.size + bool(block.n_free), log_weight


def log_integral(block: EllipticalBlock, n: int | None, tol: float, rng: Seed) -> Estimate:
    """Estimate the log of the integral of ``g`` over the box, in whitened coordinates.

    With ``n=None``, the points are doubled until the standard error is below ``tol``.
    """
    generator = np.random.default_rng(rng)
    size, log_weight = _integrand(block, generator)
    points = SobolPoints(size, generator)

    def log_sums(replicates: slice) -> Array:
        """Return each replicate's log of the summed weights of points ``start`` to ``stop``."""
        total = np.full(replicates.stop - replicates.start, -np.inf)
        for uniforms in points.blocks(replicates, start, stop):
            parts = log_weight(uniforms).reshape(len(total), -1)
            largest = np.maximum(parts.max(axis=1), np.finfo(float).min)
            with np.errstate(divide="ignore"):  # Every point may lie beyond a face.
                log_sum = largest + np.log(np.exp(parts - largest[:, None]).sum(axis=1))
                total = np.logaddexp(total, log_sum)
        return total

    sums = np.full(REPLICATES, -np.inf)
    start, stop = 0, per_replicate(n or _FIRST_POINTS)
    while True:
        replicates_at_once = min(BLOCK_VALUES // (size * (stop - start)), REPLICATES // 2)
        new_sums = thread_map(log_sums, slices(REPLICATES, replicates_at_once))
        sums = np.logaddexp(sums, np.concatenate(new_sums))
        if sums.max() == -np.inf:  # No point fell within the extra faces.
            return Estimate(-math.inf, math.inf)
        relative = np.exp(sums - sums.max())
        se = relative.std(ddof=1) / relative.mean() / math.sqrt(REPLICATES)
        if block.faces:  # A sharp edge can cut off a sliver that no point has met.
            se = math.hypot(se, 1 / (stop * REPLICATES))
        if n or se <= tol or 2 * stop * REPLICATES * max(size, 32) > _MAX_VALUES:
            return Estimate(float(sums.max() + math.log(relative.mean() / stop)), float(se))
        start, stop = stop, 2 * stop
