"""Finding how a model's rows are observed."""

from censspatial._covariance.noise_distributions import StudentTNoise
from censspatial._model.problem import Problem
from censspatial._observation.base import Observation
from censspatial._observation.ranks import RankObservation
from censspatial._observation.student_t import StudentTObservation
from censspatial._transforms.ranks import Ranks


def observation_of(problem: Problem) -> Observation:
    """Return the part that knows what is unknown about the rows of ``problem``."""
    if isinstance(problem.covariance.noise.distribution, StudentTNoise):
        return StudentTObservation(problem)
    if isinstance(problem.transform, Ranks):
        return RankObservation(problem, problem.transform)
    return Observation(problem)
