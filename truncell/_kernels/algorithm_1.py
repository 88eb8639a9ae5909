"""Algorithm 1 of the paper: slice sampling, coordinate by coordinate, for eight chains at a time.

The density is ``g(x' R^-1 x)`` on ``a < x < b``. Steps 1 to 4 are those that the paper lists before
the algorithm. `Target` scales the coordinates so that each ``rho^jj`` is 1, and moves the origin
into the box. Two differences are then computed directly, so that far tails keep their precision:

    slack    = kappa_y - x' R^-1 x
    gradient = x_j - lambda_j, which is (R^-1 x)_j

So ``tau_j**2 = lambda_j**2 + kappa_y - eta_j = gradient**2 + slack``, and a step ``d`` in ``x_j``
adds ``d * (2 * gradient + d)`` to the quadratic form.

The printed algorithm is `slice_sweeps` with `LEVEL_PER_SWEEP` and no overrelaxation. The moves
that it lacks are in `moves`, and the variants for special cases in `sweeps`.
"""

import numpy as np

from truncell._kernels.arguments import (
    GIBBS,
    LEVEL_PER_COORDINATE,
    LEVEL_PER_SWEEP,
    NORMAL,
    PEARSON,
    ChainGroup,
    CompiledGenerator,
    SweepDensity,
    SweepSettings,
)
from truncell._kernels.elementary import clip, dot, exp, log, maximum, minimum
from truncell._kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    if_less,
    inlined,
    kernel,
    lane,
    load,
    splat,
    sqrt,
    store,
    uniform,
    with_lane,
)
from truncell._kernels.lookup import energy, inverse_energy
from truncell._kernels.moves import auxiliary_moves, gibbs_step
from truncell._types import Array


@kernel
def slice_sweeps(
    R_inverse: Array,
    density: SweepDensity,
    settings: SweepSettings,
    chains: ChainGroup,
    draws: Array,
    forms: Array,
) -> None:
    """Advance the chains, and keep every ``thin``-th sweep in ``draws`` (p, n, 8).

    ``forms`` (2, n, 8) receives each kept draw's quadratic form and free squared radius.
    """
    p, n = draws.shape[:2]
    a, b = density.lower, density.upper
    update, overrelax, thin = settings
    x, form_and_radius, random = chains
    slack = splat(0.0)
    for i in range(n):
        for _ in range(thin):
            form = load(form_and_radius, 0) + load(form_and_radius, 1)
            # The form is rebuilt from the dot products of each sweep, so it cannot drift.
            rebuilt = splat(density.constant)
            for j in range(p):
                # Step 1: draw y, and find kappa_y.
                if update == LEVEL_PER_COORDINATE or (update == LEVEL_PER_SWEEP and j == 0):
                    slack = draw_slack(density.generator, form, random)
                u, x_j = uniform(random), load(x, j)
                # Step 2: find x_j - lambda_j.
                later = dot(R_inverse, j, x, j, p)
                earlier = dot(R_inverse, j, x, np.intp(0), j) + density.linear[j]
                gradient = later + earlier
                # Steps 3 and 4: draw x_j between a_j* and b_j*.
                down, up = a[j] - x_j, b[j] - x_j
                if update == GIBBS:
                    step = gibbs_step(gradient, down, up, splat(b[j] - a[j]), u)
                else:
                    step = slice_step(gradient, slack, down, up, overrelax[j], u)
                x_j = clip(x_j + step, a[j], b[j])
                store(x, j, x_j)
                change = step * (gradient + gradient + step)
                form, slack = maximum(form + change, 0.0), slack - change
                rebuilt += x_j * (earlier + earlier + x_j)
            store(form_and_radius, 0, maximum(rebuilt, 0.0))
            auxiliary_moves(density, x, form_and_radius, random)
        record(draws, i, x)
        record(forms, i, form_and_radius)


@inlined
def draw_slack(g: CompiledGenerator, form: Lanes, random: Array) -> Lanes:
    """Step 1: draw ``y`` from ``U(0, g(form))``, and return ``kappa_y - form``."""
    exponential = 0.0 - log(uniform(random))  # log g(form) - log y
    if g.kind == NORMAL:
        return exponential + exponential
    if g.kind == PEARSON:
        return minimum((form + g.nu) * (exp(exponential * (1.0 / g.m)) - 1.0), 1e290)
    kappa_y = form
    for k in range(WIDTH):
        minus_log_y = energy(g.pieces, lane(form, k)) + lane(exponential, k)
        kappa_y = with_lane(kappa_y, inverse_energy(g.pieces, g.guide, minus_log_y), k)
    return kappa_y - form


@inlined
def slice_step(
    gradient: Lanes, slack: Lanes, down: Lanes, up: Lanes, overrelax: float, u: Lanes
) -> Lanes:
    """Steps 3 and 4: return the step from ``x_j`` to a uniform point in ``(a_j*, b_j*)``.

    The box allows steps from ``down`` to ``up``. If the uniform number ``u`` is below
    ``overrelax``, the step instead reflects ``x_j`` in the middle of the interval.
    """
    slack = maximum(slack, 1e-300)
    tau_j = sqrt(gradient * gradient + slack)
    # These are the distances from x_j to the ends lambda_j +- tau_j, free of cancellation.
    far = absolute(gradient) + tau_j
    near = slack / far
    a_star = maximum(0.0 - if_less(gradient, 0.0, near, far), down)
    b_star = minimum(if_less(gradient, 0.0, far, near), up)
    fraction = (u - overrelax) * (1.0 / (1.0 - overrelax))
    return if_less(u, overrelax, a_star + b_star, a_star + (b_star - a_star) * fraction)


@inlined
def record(draws: Array, i: int, values: Array) -> None:
    """Copy the first k vectors of ``values`` to step ``i`` of ``draws`` (k, n, 8)."""
    for j in range(len(draws)):
        store(draws, j * draws.shape[1] + i, load(values, j))
