"""What a fit found: the record that every later stage reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from censspatial._model.problem import Problem
from truncell._support import Array

FEWEST_EFFECTIVE_DRAWS = 25  # of the scores. With fewer, not even their errors can be trusted.
UNMIXED_SCORES = (
    "The chains of the scores have not mixed, so predictions and limits may be wrong by more than "
    "their Monte Carlo errors. Fit again with another seed, and compare the answers."
)


class ScoreDraws(NamedTuple):
    """Under ``ranks``: some draws of the parameters, each with several of the rows' scores."""

    params: Array  # (models, parameters)
    is_smooth: Array  # (models,): whether each has the covariance's `smoothed` form
    scores: Array  # (models, draws, rows), in single precision
    effective_size: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates of a model's parameters, their errors, and how they were reached.

    Vectors follow ``problem.names``, and NaN marks what was not estimated. The ``problem`` is on
    the scale that was estimated.
    """

    problem: Problem
    method: str
    seed: int
    params: Array
    cov: Array
    params_mc_se: Array
    bse_mc_se: Array
    trace: Array  # (1 + iterations, parameters)
    sizes: Array  # draws in each iteration
    fixed: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    at_bound: tuple[str, ...]
    failure: str | None  # why it did not converge
    reml: bool = False
    score_draws: ScoreDraws | None = None

    @property
    def named(self) -> dict[str, float]:
        """The estimates by name."""
        return dict(zip(self.problem.names, self.params.tolist(), strict=True))

    @property
    def fixed_on_its_scale(self) -> dict[str, float]:
        """The ``fixed`` values, and the transform's parameters at their estimates."""
        return {**self.fixed, **self.problem.transform.values}

    @property
    def trend(self) -> Array:
        """The fitted trend at each row."""
        return self.problem.exog @ self.problem.beta(self.named)

    @property
    def free_columns(self) -> list[int]:
        """The columns of the trend whose coefficients were estimated."""
        names = self.problem.coefficient_names
        return [k for k, name in enumerate(names) if name not in self.fixed]

    @property
    def integrated(self) -> list[int]:
        """The columns of the trend that its likelihood integrates out."""
        return self.free_columns if self.reml else []

    @property
    def effective_range(self) -> float:
        """The longest distance at which a spatial term's fitted correlation falls to 0.05."""
        return self.problem.covariance.effective_range(self.named)
