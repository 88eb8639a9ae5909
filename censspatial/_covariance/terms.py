"""A term of a covariance: one variance times a product of factors."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import mul

from censspatial._covariance.factors.base import Derivatives, Factor, Scan
from censspatial._inputs import Input, Inputs
from censspatial._parameters import (
    VARIANCE_SHIFT,
    VARIANCE_SPAN,
    Axis,
    Domain,
    Parameter,
    Survey,
    Values,
)
from truncell._support import Array

# For each input, and whether it is wanted by direction: the lags between pairs of rows.
Lags = Mapping[tuple[Input, bool], Array]

STARTING_SHARE = 0.7  # of the variance, for the terms together; the noise starts with the rest


@dataclass(frozen=True)
class Term:
    """The covariance ``sigma2 * factor * factor * ...``

    A factor knows its parameters by their plain names. The term adds its ``suffix`` to them.
    """

    factors: tuple[Factor, ...]
    text: str  # as it was written
    suffix: str = ""
    among: int = 1  # the number of terms in the covariance

    @property
    def inputs(self) -> tuple[Input, ...]:
        return tuple(factor.input for factor in self.factors)

    @property
    def grouping_inputs(self) -> list[Input]:
        """The inputs in which two rows must agree for the term to correlate them."""
        return [factor.input for factor in self.factors if factor.is_grouping]

    @property
    def is_grouping(self) -> bool:
        """Whether the term is a plain offset for each group of rows."""
        return all(factor.is_grouping for factor in self.factors)

    @property
    def variance_name(self) -> str:
        return f"sigma2{self.suffix}"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The term's variance, and then its factors' parameters."""
        samples = " and ".join(factor.similarity for factor in self.factors)
        meaning = f"Variance of the pattern shared by samples {samples}"
        variance = Parameter(self.variance_name, meaning, Domain.VARIANCE, self._variance_axis)
        if self.among > 1:
            variance = replace(variance, special_values=(0.0,))
        return variance, *(p for factor in self.factors for p in self._declared_by(factor))

    def _declared_by(self, factor: Factor) -> Iterator[Parameter]:
        """Yield a factor's parameters under their full names. In a product, a value that makes the
        factor 1 throughout is a special one, since it gives a simpler model."""
        for parameter in factor.parameters:
            special = parameter.special_values
            if len(self.factors) > 1 and parameter.name in factor.neutral_values:
                special = (factor.neutral_values[parameter.name],)
            yield replace(parameter, name=parameter.name + self.suffix, special_values=special)

    @cached_property
    def _plain_names(self) -> dict[str, str]:
        """The plain name of each parameter, by its full name."""
        return {p.name: p.name.removesuffix(self.suffix) for p in self.parameters}

    def _variance_axis(self, survey: Survey) -> Axis:
        """Return the working scale of the term's variance, given the survey's."""
        variance = survey.variance
        typical, highest = STARTING_SHARE * variance / self.among, VARIANCE_SPAN * variance
        if self.among == 1 and not self.is_grouping:
            return Axis(typical, variance / VARIANCE_SPAN, highest)
        # The data may well not need this term: it can reach 0, and come back.
        return Axis(typical, 0.0, highest, VARIANCE_SHIFT * variance)

    def factor_values(self, values: Values) -> dict[str, float]:
        """Return the values of the term's parameters, by their plain names."""
        return {plain: values[name] for name, plain in self._plain_names.items()}

    def _own_names(self, names: Collection[str]) -> list[str]:
        """Return the plain names of the term's parameters that are among ``names``."""
        return [plain for name, plain in self._plain_names.items() if name in names]

    def __call__(
        self, lags: Lags, values: Values, varied: Collection[str] = ()
    ) -> tuple[Array, Derivatives]:
        """Return the covariances, and by the product rule their derivatives by those ``varied``."""
        variance = values[self.variance_name]
        arguments = self.factor_values(values), self._own_names(varied)
        by_factor = [f(lags[f.input, f.is_directional], *arguments) for f in self.factors]
        correlations = [correlation for correlation, _ in by_factor]
        product = reduce(mul, correlations)

        derivatives = {self.variance_name: product} if self.variance_name in varied else {}
        for k, (_, slopes) in enumerate(by_factor):
            if slopes:
                others = reduce(mul, correlations[:k] + correlations[k + 1 :], variance)
                derivatives |= {name + self.suffix: slopes[name] * others for name in slopes}
        return variance * product, derivatives

    def scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Yield each `Factor.scans`, under the parameters' full names."""
        for factor in self.factors:
            scans = factor.scans(inputs, self.factor_values(values), self._own_names(free))
            yield from map(self._with_suffix, scans)

    def finer_scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Yield each `Factor.finer_scans`, under the parameters' full names."""
        for factor in self.factors:
            scans = factor.finer_scans(inputs, self.factor_values(values), self._own_names(free))
            yield from map(self._with_suffix, scans)

    def _with_suffix(self, scan: Scan) -> Scan:
        """Return a factor's scan under the parameters' full names."""
        steps = [{name + self.suffix: value for name, value in step.items()} for step in scan.steps]
        return scan._replace(steps=steps)

    def check(self, inputs: Inputs, free: Collection[str]) -> None:
        """Raise a ValueError if these rows cannot determine the term's ``free`` parameters."""
        try:
            for factor in self.factors:
                factor.check(inputs, self._own_names(free))
        except ValueError as error:
            remedy = f"To fit without that term, use fixed={{{self.variance_name!r}: 0}}."
            raise ValueError(f"{error} {remedy}") from None

    def includes(self, other: "Term") -> bool:
        """Return whether ``other`` is this term, with any extra factors at an infinite range."""
        rest = list(self.factors)
        for factor in other.factors:
            if (wider := next((f for f in rest if f.includes(factor)), None)) is None:
                return False
            rest.remove(wider)
        return not any(factor.is_grouping for factor in rest)
