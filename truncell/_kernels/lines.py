"""Algorithm 1 along any lines, in a box with further faces; eight chains at a time.

The slice of a line is still an interval: the ellipsoid's chord, cut by every face. Lines are scaled
as the coordinates of `dense_sweeps` are, so a step ``d`` changes the quadratic form by
``d * (2 * pull + d)``.
"""

import numpy as np

from truncell._kernels.elementary import maximum, minimum
from truncell._kernels.lanes import Lanes, inlined, kernel, load, splat, store, uniform
from truncell._kernels.sweeps import (
    FRESH_LEVEL,
    GIBBS,
    ONE_LEVEL,
    _dot,
    _gibbs_step,
    _jump,
    _slack,
    _slice_step,
    _update_radius,
)
from truncell._types import Array


@inlined
def _chord(chords: Array, line: int, values: Array) -> tuple[Lanes, Lanes]:
    """How far back and forward the faces let a step go."""
    down, up = splat(-np.inf), splat(np.inf)
    for i in range(chords.shape[1]):
        travelled = load(values, i) * chords[line, i, 0]
        down = maximum(down, chords[line, i, 1] - travelled)
        up = minimum(up, chords[line, i, 2] - travelled)
    return minimum(down, 0.0), maximum(up, 0.0)


@inlined
def _refresh(root: Array, shift: Array, faces: Array, values: Array, carried: Array) -> None:
    """Rebuild the faces' values and the quadratic form from the position, so neither drifts."""
    p = len(root)
    for i in range(len(faces)):
        store(values, p + i, _dot(faces, i, values, 0, p))
    form = splat(0.0)
    for j in range(p):
        white = _dot(root, j, values, 0, j + 1) + shift[j]
        form += white * white
    store(carried, 0, form)


@kernel
def line_sweeps(
    root: Array,
    shift: Array,
    faces: Array,
    rates: Array,
    chords: Array,
    pulls: Array,
    pull_at_anchor: Array,
    form_at_anchor: float,
    lower: Array,
    upper: Array,
    values: Array,
    kind: int,
    m: float,
    nu: float,
    pieces: Array,
    guide: Array,
    n_free: int,
    window: float,
    reach: float,
    update: int,
    overrelax: Array,
    thin: int,
    position: Array,
    carried: Array,
    state: Array,
    draws: Array,
    carried_draws: Array,
) -> None:
    """`dense_sweeps`, for the quadratic form ``|root @ position + shift|**2``.

    ``values`` is room for the position, then ``faces @ position``; ``lower``, ``upper`` and
    ``pull_at_anchor`` have an entry for each. Along line j they change at ``rates[j]``.
    ``chords[j, i]`` holds the inverse of a rate, then that value's limits behind and ahead times
    it. The line's pull is ``pulls[j]`` times the position followed by a 1.
    """
    p, n = draws.shape[:2]
    for j in range(p):
        store(values, j, load(position, j))
    slack = splat(0.0)
    _refresh(root, shift, faces, values, carried)
    for kept in range(n):
        for _ in range(thin):
            form = load(carried, 0) + load(carried, 1)
            for line in range(p):
                if update == FRESH_LEVEL or (update == ONE_LEVEL and line == 0):
                    slack = _slack(kind, m, nu, pieces, guide, form, state)
                pull = _dot(pulls, line, values, 0, p) + pulls[line, p]
                down, up = _chord(chords, line, values)
                if update == GIBBS:
                    step = _gibbs_step(pull, down, up, up - down, uniform(state))
                else:
                    step = _slice_step(pull, slack, down, up, overrelax[line], uniform(state))
                for i in range(len(lower)):
                    store(values, i, load(values, i) + step * rates[line, i])
                change = step * (pull + pull + step)
                form, slack = maximum(form + change, 0.0), slack - change
            _refresh(root, shift, faces, values, carried)
            if n_free:
                _update_radius(pieces, n_free, window, carried, state)
            if reach:
                _jump(
                    pieces,
                    p + n_free,
                    reach,
                    pull_at_anchor,
                    form_at_anchor,
                    lower,
                    upper,
                    values,
                    carried,
                    state,
                )
        for j in range(p):
            store(draws, j * n + kept, load(values, j))
        for j in range(2):
            store(carried_draws, j * n + kept, load(carried, j))
    for j in range(p):
        store(position, j, load(values, j))
