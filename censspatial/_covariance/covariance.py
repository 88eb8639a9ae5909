"""A covariance: a sum of terms, plus noise."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, or_

import numpy as np
from scipy.spatial.distance import cdist

from censspatial._covariance.correlations import Correlation, Exponential, SmoothedExponential
from censspatial._covariance.factors.base import Derivatives, Factor
from censspatial._covariance.factors.space import Space
from censspatial._covariance.noise import Noise
from censspatial._covariance.terms import Lags, Term
from censspatial._inputs import Input, Inputs
from censspatial._parameters import Parameter, Values
from truncell._support import Array


@dataclass(frozen=True)
class Covariance:
    """``Cov(Z_i, Z_j) = sum of terms(i, j) + [i = j] noise(i)``.

    The terms together are the covariance of the *field*: a measurement without its noise.
    """

    terms: tuple[Term, ...]
    noise: Noise

    @classmethod
    def plain(cls, correlation: Correlation, anisotropic_dims: int = 0) -> Covariance:
        """Return the covariance of one spatial field and one nugget."""
        return cls((Term((Space(correlation, anisotropic_dims),), "space"),), Noise())

    @property
    def text(self) -> str:
        return " + ".join(term.text for term in self.terms)

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    @property
    def is_plain(self) -> bool:
        """Whether the field is one ``space`` and nothing else."""
        return len(self.spatial) == len(self.factors) == 1

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The variances and ranges in the order written, the noise, then shapes and directions."""
        declared = [parameter for term in self.terms for parameter in term.parameters]
        declared += self.noise.parameters
        return tuple(sorted(declared, key=lambda parameter: parameter.is_refinement))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def field_variances(self) -> tuple[str, ...]:
        """The name of each term's variance."""
        return tuple(term.variance_name for term in self.terms)

    @property
    def variances(self) -> tuple[str, ...]:
        """The names of the parameters that scale with the square of the response."""
        return self.field_variances + self.noise.names

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that the terms and the noise read."""
        return tuple(dict.fromkeys((*(f.input for f in self.factors), *self.noise.inputs)))

    @property
    def spatial(self) -> list[tuple[Term, Space]]:
        """Each ``space`` factor, with its term."""
        pairs = ((term, factor) for term in self.terms for factor in term.factors)
        return [(term, factor) for term, factor in pairs if isinstance(factor, Space)]

    def smoothed(self, free: Collection[str]) -> Covariance:
        """Return this covariance with `SmoothedExponential` in place of the exponential in its
        first ``space``. It is unchanged if that is grouped, or its range is not ``free``."""
        for term, space in self.spatial[:1]:
            is_free = space.range_name + term.suffix in free
            if is_free and space.correlation == Exponential() and not term.grouping_inputs:
                return self.with_factor(
                    term, space, replace(space, correlation=SmoothedExponential())
                )
        return self

    def with_factor(self, term: Term, old: Factor, new: Factor) -> Covariance:
        """Return this covariance with a ``new`` factor in place of the ``old`` in one term."""
        changed = replace(term, factors=tuple(new if f is old else f for f in term.factors))
        return replace(self, terms=tuple(changed if t is term else t for t in self.terms))

    def field_variance(self, values: Values) -> float:
        """Return the variance of the field at any one row."""
        return sum(values[name] for name in self.field_variances)

    def effective_range(self, values: Values) -> float:
        """Return the longest distance at which a spatial term's correlation falls to 0.05."""
        ranges = [
            space.effective_range(term.factor_values(values)) if values[term.variance_name] else 0.0
            for term, space in self.spatial
        ]
        return max(ranges, default=np.nan)

    def anisotropy_warning(self, inputs: Inputs, values: Values) -> str | None:
        """Return a reason to distrust an estimated direction of anisotropy, if there is one."""
        doubts = (
            space.anisotropy_warning(inputs, term.factor_values(values))
            for term, space in self.spatial
        )
        return next(filter(None, doubts), None)

    def lags(self, measure: Callable[[Input, bool], Array]) -> Lags:
        """Return the lags that `pairs` needs. ``measure(input, by_direction)`` gives an input's
        differences by component, or else their lengths."""
        needed = {(factor.input, factor.is_directional) for factor in self.factors}
        return {key: measure(*key) for key in needed}

    def paired_lags(self, first: Inputs, second: Inputs) -> Lags:
        """Return the lags between each row of ``first`` and the same row of ``second``."""

        def measure(name: Input, by_direction: bool) -> Array:
            """Return one input's differences (d, n), or else their lengths (n,)."""
            differences = first[name] - second[name]
            if by_direction:
                return np.ascontiguousarray(differences.T)
            return np.linalg.norm(differences, axis=1)

        return self.lags(measure)

    def crossed_lags(self, first: Inputs, second: Inputs) -> Lags:
        """Return the lags between every row of ``first`` and every row of ``second``."""

        def measure(name: Input, by_direction: bool) -> Array:
            """Return one input's differences (d, m, n), or else their lengths (m, n)."""
            if by_direction:
                return first[name].T[:, :, None] - second[name].T[:, None]
            return cdist(first[name], second[name])

        return self.lags(measure)

    def pairs(
        self, lags: Lags, values: Values, varied: Collection[str] = ()
    ) -> tuple[Array, Derivatives]:
        """Return the field's covariance at each lag, and its derivatives by those ``varied``."""
        by_term = [term(lags, values, varied) for term in self.terms]
        covariances, derivatives = zip(*by_term, strict=True)
        return reduce(add, covariances), reduce(or_, derivatives)

    def between(self, first: Inputs, second: Inputs, values: Values) -> Array:
        """Return the field's covariance matrix between two sets of rows."""
        return self.pairs(self.crossed_lags(first, second), values)[0]
