"""Whether one model is a case of another."""

from itertools import permutations

import numpy as np

from censspatial._covariance.noise_distributions import NoiseDistribution
from censspatial._covariance.terms import Term
from censspatial._model.record import Fit
from censspatial._model.specification import Specification

_SPANNED = 1e-6  # A column this near the other trend's span, relative to its length, lies in it.


def check_nested(small: Fit, large: Fit, specs: tuple[Specification, Specification]) -> bool:
    """Raise unless ``small`` is a restriction of ``large``. Return whether it lies on a boundary:
    a variance at 0, or a range or the noise's df at infinity."""
    if not _is_on_scale(small, large):
        raise ValueError(
            "The fits must share their transform, or the second estimate it. Use compare."
        )
    if not _spans(small, large, specs):
        raise _refusal("its trend has a term that the second's lacks")
    own, other = small.problem.covariance, large.problem.covariance
    if own.noise.by not in (None, other.noise.by):
        raise _refusal("its noise is divided in a way that the second's is not")
    small_noise, large_noise = _fixed_distribution(small), _fixed_distribution(large)
    if large_noise not in (None, small_noise):
        raise _refusal("its noise has tails that the second's cannot have")
    matched = _matched_terms(small, large)
    if matched is None:
        raise _refusal("its covariance is not a case of the second's")

    # For each of the larger model's parameters, where the smaller holds it fixed.
    held = {name: small.fixed.get(name) for name in other.noise.names}
    if own.noise.by is None:
        held = dict.fromkeys(other.noise.names, small.fixed.get(own.noise.names[0]))
    is_boundary = small_noise == NoiseDistribution() and large_noise is None
    for term in other.terms:
        if (inner := matched.get(term)) is None:
            held[term.variance_name] = 0.0
            continue
        for parameter in term.parameters:
            name = parameter.name.removesuffix(term.suffix) + inner.suffix
            held[parameter.name] = small.fixed.get(name)
        is_boundary |= len(term.factors) > len(inner.factors)
    for name, value in held.items():
        if name in large.fixed and value != large.fixed[name]:
            raise _refusal(f"the second fixes {name} and the first does not fix it alike")
    return is_boundary or any(held[n] == 0 and n not in large.fixed for n in other.variances)


def _fixed_distribution(fit: Fit) -> NoiseDistribution | None:
    """Return the distribution of the noise, or None if its shape was estimated."""
    distribution = fit.problem.covariance.noise.distribution
    is_fixed = all(parameter.name in fit.fixed for parameter in distribution.parameters)
    return distribution.at(fit.named) if is_fixed else None


def _refusal(cause: str) -> ValueError:
    return ValueError(f"The first model is not nested in the second: {cause}. Use compare.")


def _is_on_scale(small: Fit, large: Fit) -> bool:
    own, other = small.problem.transform, large.problem.transform
    if set(other.values) - set(large.fixed):
        return other.includes(own)
    return own == other and set(own.values) <= set(small.fixed)


def _spans(small: Fit, large: Fit, specs: tuple[Specification, Specification]) -> bool:
    inner, outer = (
        spec.exog[np.sort(spec.used)][:, fit.free_columns]
        for spec, fit in zip(specs, (small, large), strict=True)
    )
    basis = np.linalg.qr(outer)[0]
    left = np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
    return bool((left <= _SPANNED * np.linalg.norm(inner, axis=0)).all())


def _matched_terms(small: Fit, large: Fit) -> dict[Term, Term] | None:
    """For some of the larger model's terms, the smaller's that is a case of it: all of those."""
    own, other = (
        [term for term in fit.problem.covariance.terms if fit.fixed.get(term.variance_name) != 0]
        for fit in (small, large)
    )
    for chosen in permutations(other, len(own)):
        if all(outer.includes(inner) for outer, inner in zip(chosen, own, strict=True)):
            return dict(zip(chosen, own, strict=True))
    return None
