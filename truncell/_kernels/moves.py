"""The moves that supplement Algorithm 1: a Gibbs step, a radius update and a scaling move."""

from truncell._kernels.arguments import SweepDensity
from truncell._kernels.elementary import exp, log, minimum, total
from truncell._kernels.lanes import (
    WIDTH,
    Lanes,
    if_less,
    inlined,
    kernel,
    lane,
    load,
    splat,
    store,
    uniform,
    with_lane,
)
from truncell._kernels.lookup import energy
from truncell._kernels.normal import interval_draw
from truncell._types import Array


@inlined
def gibbs_step(gradient: Lanes, down: Lanes, up: Lanes, width: Lanes, u: Lanes) -> Lanes:
    """Return the ``u``-quantile of a step that is ``N(-gradient, 1)`` on ``(down, up)``."""
    low, high, drawn = down + gradient, up + gradient, gradient
    for k in range(WIDTH):
        value, _ = interval_draw(lane(low, k), lane(high, k), lane(width, k), lane(u, k))
        drawn = with_lane(drawn, value, k)
    return drawn - gradient


@inlined
def auxiliary_moves(density: SweepDensity, x: Array, form_and_radius: Array, random: Array) -> None:
    """End a sweep with the radius update and the scaling move, where the density needs them."""
    if density.n_free:
        _update_radius(density, form_and_radius, random)
    if density.max_log_scaling:
        _scaling_move(density, x, form_and_radius, random)


@inlined
def _energies(pieces: Array, t: Lanes) -> Lanes:
    """Return the tabulated ``-log g(t)`` in each lane."""
    for k in range(WIDTH):
        t = with_lane(t, energy(pieces, lane(t, k)), k)
    return t


@kernel
def _update_radius(density: SweepDensity, form_and_radius: Array, random: Array) -> None:
    """Take a shrinking slice step in the log of the free coordinates' squared radius."""
    pieces = density.generator.pieces
    form, radius = load(form_and_radius, 0), load(form_and_radius, 1)
    level = _energies(pieces, form + radius) - log(uniform(random))
    low = uniform(random) * -density.radius_window
    high = low + density.radius_window
    pending, new_radius = splat(1.0), radius
    for _ in range(200):
        step = low + (high - low) * uniform(random)
        trial = minimum(radius * exp(step), 1e300)
        excess = _energies(pieces, form + trial) - step * (0.5 * density.n_free) - level
        accepted = if_less(excess, 0.0, pending, 0.0)
        new_radius = if_less(0.5, accepted, trial, new_radius)
        pending -= accepted
        if total(pending) == 0:
            break
        low, high = if_less(step, 0.0, step, low), if_less(step, 0.0, high, step)
    store(form_and_radius, 1, new_radius)


@kernel
def _scaling_move(density: SweepDensity, x: Array, form_and_radius: Array, random: Array) -> None:
    """Take a Metropolis step that multiplies the whole vector by a log-uniform factor."""
    pieces, constant = density.generator.pieces, density.constant
    log_factor = (uniform(random) * 2.0 - 1.0) * density.max_log_scaling
    factor, linear, inside = exp(log_factor), splat(0.0), splat(1.0)
    for j in range(len(density.lower)):
        linear += load(x, j) * (2.0 * density.linear[j])
        scaled = load(x, j) * factor
        inside = if_less(density.upper[j], scaled, 0.0, inside)
        inside = if_less(scaled, density.lower[j], 0.0, inside)
    form, radius = load(form_and_radius, 0), load(form_and_radius, 1)
    new_form = ((form - linear - constant) * factor + linear) * factor + constant
    rise = _energies(pieces, new_form + radius * factor * factor) - _energies(pieces, form + radius)
    accepted = if_less(log(uniform(random)), log_factor * density.dim - rise, inside, 0.0)
    factor = if_less(0.5, accepted, factor, 1.0)
    for j in range(len(density.lower)):
        store(x, j, load(x, j) * factor)
    store(form_and_radius, 0, if_less(0.5, accepted, new_form, form))
    store(form_and_radius, 1, radius * factor * factor)
