"""How much Monte Carlo error a fit may keep."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from censspatial._model.problem import Problem
from censspatial._solvers.chains import whole_steps

# Each grows or shrinks with the number of censored rows, between these ends. They are tight for a
# small problem, where draws are nearly free.
_SHORTFALL_PER_ROW = 2e-6
_SHORTFALLS = 1.5e-4, 0.01  # At 0.01, the estimates together are 1/7 of a standard error off.
_EXACT_SHORTFALL = 1e-9  # With nothing censored there is no noise to stop at.
_RELATIVE_PER_ROOT_ROW = 2e-3
_RELATIVE_ERRORS = 0.015, 0.04  # Few readers use more than a standard error's first digit.
# Where Vecchia's neighbours follow the model, its own error is a tenth of a standard error in the
# estimates and as much in their errors. Once draws are costly, there is no use in going far below.
_MANY_CENSORED, _BESIDE_VECCHIA = 1000, 0.08
_FIRST_VALUES = 4e5  # rows times draws: a few hundredths of a second
_LEAST_FIRST_DRAWS = 128
# A first step with a few times the final noise lands so near that the second is mostly the last.
_DRAWS_BY_SHORTFALL, _AMPLE_FIRST_DRAWS = 0.6, (1024, 4096)
_MOST_VALUES = 5e8  # about a minute
_MOST_DRAWS = 2048, 2**17


class Accuracy(NamedTuple):
    """The errors to aim for, and the draws with which to start and at which to give up."""

    shortfall: float  # expected loss of log-likelihood
    relative: float  # of the standard errors
    first_draws: int
    most_draws: int

    @classmethod
    def of(cls, problem: Problem, tol: float | None = None) -> Accuracy:
        size = len(problem.censored)
        shortfall = np.clip(_SHORTFALL_PER_ROW * size, *_SHORTFALLS) if size else _EXACT_SHORTFALL
        relative = np.clip(_RELATIVE_PER_ROOT_ROW * np.sqrt(size), *_RELATIVE_ERRORS)
        if size >= _MANY_CENSORED and not problem.has_one_solver:
            shortfall, relative = max(_SHORTFALLS), _BESIDE_VECCHIA
        shortfall = tol or shortfall
        ample = np.clip(_DRAWS_BY_SHORTFALL / shortfall, *_AMPLE_FIRST_DRAWS)
        return cls(
            float(shortfall),
            float(relative),
            whole_steps(np.clip(_FIRST_VALUES / max(size, 1), _LEAST_FIRST_DRAWS, ample)),
            whole_steps(np.clip(_MOST_VALUES / max(size, 1), *_MOST_DRAWS)),
        )
