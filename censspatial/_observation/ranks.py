"""The observation of rows under ``ranks``, where each has an unknown score in a known order."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from censspatial._model.problem import Problem
from censspatial._observation.base import Observation
from censspatial._parameters import Values
from censspatial._solvers.interface import Solver
from censspatial._transforms.knots import UNSEEN
from censspatial._transforms.ranks import Ranks
from truncell._support import Array, OrderedChain


class RankObservation(Observation):
    """A result is ``h(z)`` for an unknown increasing ``h``, so only the order of ``z`` is known.

    A draw of every row's score ``z`` fixes ``h`` at the results. Given it, the model is Gaussian.
    """

    def __init__(self, problem: Problem, transform: Ranks):
        super().__init__(problem)
        self.transform = transform

    def new_chain(self, solver: Solver, sd: float, rng: np.random.Generator) -> OrderedChain:
        """Return a chain of the scores. It starts from the normal scores times ``sd``, with each
        censored row at a random place in its interval."""
        lower, upper = self.problem.lower, self.problem.upper
        low, high = special.ndtr([lower, upper])
        inside = special.ndtri(low + (high - low) * rng.uniform(0.05, 0.95, len(lower)))
        start = np.where(np.isfinite(inside), inside, self.problem.rough_values).clip(lower, upper)
        return OrderedChain(lower, upper, sd * start, solver.blocks, rng)

    def knot_scores(self, scores: Array) -> Array:
        """Return the score (..., knots) of each of the transform's knots, from the rows' (..., n).

        It is midway from the highest row known to be at or below the knot, to the lowest known to
        be at or above. So a result that ties with no other has its own row's score.
        """
        problem, knots = self.problem, self.transform.knots.scores[:, 0]
        rising, falling = np.argsort(problem.upper), np.argsort(-problem.lower)
        n_below = np.searchsorted(problem.upper[rising], knots, "right")
        n_above = np.searchsorted(-problem.lower[falling], -knots, "right")
        below = np.maximum.accumulate(scores[..., rising], axis=-1)[..., n_below - 1]
        above = np.minimum.accumulate(scores[..., falling], axis=-1)[..., n_above - 1]
        below, above = np.where(n_below, below, above), np.where(n_above, above, below)
        return np.maximum.accumulate((below.astype(float) + above) / 2, axis=-1)

    def remarks(self, params: Values, discounted: Sequence[object]) -> list[str]:
        problem, highest = self.problem, self.transform.highest
        n_beyond = int(
            (problem.lower >= self.transform.knots.scores[-1, 0])[problem.censored].sum()
        )
        if not n_beyond:
            return []
        return [
            f"{n_beyond:,} of the results are known only to be above {highest:.6g}. A mean counts "
            f"them as that, so it is too low, and its upper limit as {UNSEEN:g} times that, which "
            "is a guess. Have them measured again."
        ]
