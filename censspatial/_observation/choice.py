"""Finding how a model's rows are observed."""

from censspatial._covariance.noise_distributions import StudentTNoise
from censspatial._model.problem import Problem
from censspatial._observation.base import Observation
from censspatial._observation.student_t import StudentTObservation


def observation_of(problem: Problem) -> Observation:
    """Return the part that knows what is unknown about the rows of ``problem``."""
    if isinstance(problem.covariance.noise.distribution, StudentTNoise):
        return StudentTObservation(problem)
    return Observation(problem)
