"""The M-step: new parameters that raise the paper's Q, given the moments of the E-step.

The paper maximises Q in turn: in closed form for ``beta`` and ``sigma2``, and numerically for the
rest. Here all take one Fisher-scoring step together,

    theta_new = theta + gain * F^-1 grad Q(theta),

which for ``beta`` is the paper's generalised least squares, and has the same fixed points.

SAEM blends each new Q into a running one with the weight ``gain``, the paper's delta_k. The last
M-step left the running Q at its maximum. So the blend's gradient is ``gain`` times the new one's,
and no moments need be stored.
"""

from censspatial._fitting.complete_data import CompleteData, LatentMoments
from censspatial._fitting.steps import bounded_step, not_below, take_step
from truncell._support import Array

_SAFE_GAIN = 0.2  # A scoring step shortened this much cannot overshoot, so Q need not be checked.


def m_step(
    current: CompleteData, latent: LatentMoments, fisher: Array, gain: float, trusted: float
) -> CompleteData:
    """Return the model after one scoring step, halved until Q does not fall.

    Q is not checked where ``step' F step`` is below ``trusted``.
    """
    step = gain * bounded_step(current, current.score(latent), fisher)
    if gain < _SAFE_GAIN or step @ fisher @ step < trusted:
        return take_step(current, step)
    q_before = current.q_value(latent)
    return take_step(current, step, lambda trial: not_below(trial.q_value(latent), q_before))
