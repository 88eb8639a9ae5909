"""Where a fit's iterations begin."""

import numpy as np

from censspatial._fitting.starting import robust
from censspatial._fitting.starting.start import MOST_ROWS, nearest_maximum, starting_point
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._observation.choice import observation_of
from censspatial._parameters import Values
from truncell._support import Array


def with_starting_transform(mapping: ParameterMap, start: Values) -> ParameterMap:
    """Return ``mapping`` with its units taken at the transform's first values.

    Those are the user's. Failing them they are whichever of the transform's own starts, within its
    bounds, leads to the highest maximum in data units.
    """
    if given := {name: start[name] for name in mapping.free_transform if name in start}:
        return mapping.at_transform(given)
    axes = {name: mapping.axis(name) for name in mapping.free_transform}
    candidates = [
        {name: min(max(values[name], axis.low), axis.high) for name, axis in axes.items()}
        for values in mapping.problem.transform.starts
    ]
    is_robust = observation_of(mapping.problem).has_unknown_weights
    maximum = robust.nearest_maximum if is_robust else nearest_maximum
    log_likelihoods = [maximum(mapping, values) for values in candidates]
    return mapping.at_transform(candidates[int(np.argmax(log_likelihoods))])


def first_point(mapping: ParameterMap, start: Values, may_search: bool, is_hint: bool) -> Array:
    """Return the working parameters at which the iterations begin.

    They are the user's ``start``, unless that ``is_hint``, or the method ``may_search`` and the
    data are small enough for all of them to be searched.
    """
    if observation_of(mapping.problem).has_unknown_weights:
        return robust.starting_point(mapping, start, may_search)
    if is_hint or not start or (may_search and len(mapping.problem) <= MOST_ROWS):
        return starting_point(mapping, start)
    if set(mapping.varied) <= set(start):
        return mapping.to_working(start)
    return mapping.to_working(start, starting_point(mapping, start))
