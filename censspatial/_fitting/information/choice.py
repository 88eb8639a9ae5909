"""Choosing how the score is measured."""

from censspatial._fitting.information.corrected_ep import CorrectedEPSampler
from censspatial._fitting.information.interface import ScoreSampler
from censspatial._fitting.information.louis import LouisSampler
from censspatial._model.problem import Problem
from censspatial._observation.choice import observation_of


def score_sampler(problem: Problem) -> type[ScoreSampler]:
    """Return the sampler that suits the way in which the problem's rows are observed.

    Louis's formula shares one factorisation among all its draws, so it needs known weights.
    """
    return CorrectedEPSampler if observation_of(problem).has_unknown_weights else LouisSampler
