"""Deciding whether one fitted model is nested in another."""

from itertools import permutations

import numpy as np

from censspatial._covariance.noise_distributions import NoiseDistribution
from censspatial._covariance.terms import Term
from censspatial._model.record import Fit
from censspatial._model.specification import Specification

_SPAN_TOLERANCE = 1e-6  # A column this near a span, relative to its length, lies in it.


def check_nested(small: Fit, large: Fit, specs: tuple[Specification, Specification]) -> bool:
    """Raise unless ``small`` is a restriction of ``large``. Return whether it lies on a boundary:
    a variance at 0, or a range or the noise's df at infinity."""
    if not _is_transform_nested(small, large):
        raise ValueError(
            "The fits must share their transform, or the second estimate it. Use compare."
        )
    if not _is_trend_nested(small, large, specs):
        raise _refusal("its trend has a term that the second's lacks")
    inner, outer = small.problem.covariance, large.problem.covariance
    if inner.noise.by not in (None, outer.noise.by):
        raise _refusal("its noise is divided in a way that the second's is not")
    small_noise, large_noise = _fixed_distribution(small), _fixed_distribution(large)
    if large_noise not in (None, small_noise):
        raise _refusal("its noise has tails that the second's cannot have")
    matched = _matched_terms(small, large)
    if matched is None:
        raise _refusal("its covariance is not a case of the second's")

    # This holds the value at which the smaller model fixes each of the larger's parameters, if any.
    fixed = {name: small.fixed.get(name) for name in outer.noise.names}
    if inner.noise.by is None:
        fixed = dict.fromkeys(outer.noise.names, small.fixed.get(inner.noise.names[0]))
    is_boundary = small_noise == NoiseDistribution() and large_noise is None
    for term in outer.terms:
        if (inner_term := matched.get(term)) is None:
            fixed[term.variance_name] = 0.0
            continue
        for parameter in term.parameters:
            name = parameter.name.removesuffix(term.suffix) + inner_term.suffix
            fixed[parameter.name] = small.fixed.get(name)
        is_boundary |= len(term.factors) > len(inner_term.factors)
    for name, value in fixed.items():
        if name in large.fixed and value != large.fixed[name]:
            raise _refusal(f"the second fixes {name} and the first does not fix it alike")
    return is_boundary or any(fixed[n] == 0 and n not in large.fixed for n in outer.variances)


def _fixed_distribution(fit: Fit) -> NoiseDistribution | None:
    """Return the distribution of the noise, or None if its shape was estimated."""
    distribution = fit.problem.covariance.noise.distribution
    is_fixed = all(parameter.name in fit.fixed for parameter in distribution.parameters)
    return distribution.at(fit.named) if is_fixed else None


def _refusal(cause: str) -> ValueError:
    """Return the error which says that the models are not nested, for this ``cause``."""
    return ValueError(f"The first model is not nested in the second: {cause}. Use compare.")


def _is_transform_nested(small: Fit, large: Fit) -> bool:
    """Return whether both fix the same transform, or ``large`` estimates one that includes it."""
    inner, outer = small.problem.transform, large.problem.transform
    if set(outer.values) - set(large.fixed):
        return outer.includes(inner)
    return inner == outer and set(inner.values) <= set(small.fixed)


def _is_trend_nested(small: Fit, large: Fit, specs: tuple[Specification, Specification]) -> bool:
    """Return whether the free columns of the larger trend span those of the smaller."""
    inner, outer = (
        spec.data_sites.exog[np.sort(spec.used)][:, fit.free_columns]
        for spec, fit in zip(specs, (small, large), strict=True)
    )
    basis = np.linalg.qr(outer)[0]
    residual = np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
    return bool((residual <= _SPAN_TOLERANCE * np.linalg.norm(inner, axis=0)).all())


def _matched_terms(small: Fit, large: Fit) -> dict[Term, Term] | None:
    """Pair each term of ``small`` with its own term of ``large`` that includes it, and return
    the pairs keyed by the latter. Return None if that cannot be done."""
    inner, outer = (
        [term for term in fit.problem.covariance.terms if fit.fixed.get(term.variance_name) != 0]
        for fit in (small, large)
    )
    for chosen in permutations(outer, len(inner)):
        if all(map(Term.includes, chosen, inner)):
            return dict(zip(chosen, inner, strict=True))
    return None
