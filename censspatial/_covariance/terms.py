"""A term of a covariance: one variance times a product of factors."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import mul

from censspatial._covariance.factors.base import Derivatives, Factor, Scan
from censspatial._inputs import Input, Inputs
from censspatial._parameters import (
    VARIANCE_REACH,
    VARIANCE_SHIFT,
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
    """``sigma2 * factor * factor * ...``

    A factor knows its parameters by their plain names. The term adds its ``suffix`` to them.
    """

    factors: tuple[Factor, ...]
    text: str  # as it was written
    suffix: str = ""
    among: int = 1  # the terms in the covariance

    @property
    def inputs(self) -> tuple[Input, ...]:
        return tuple(factor.input for factor in self.factors)

    @property
    def is_grouping(self) -> bool:
        """Whether it is a plain offset for each group of rows."""
        return all(factor.is_grouping for factor in self.factors)

    @property
    def variance_name(self) -> str:
        return f"sigma2{self.suffix}"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its variance, then its factors' parameters."""
        samples = " and ".join(factor.likeness for factor in self.factors)
        meaning = f"Variance of the pattern shared by samples {samples}"
        variance = Parameter(self.variance_name, meaning, Domain.VARIANCE, self._variance_axis)
        if self.among > 1:
            variance = replace(variance, special_values=(0.0,))
        theirs = (each for factor in self.factors for each in self._declared_by(factor))
        return variance, *(replace(each, name=each.name + self.suffix) for each in theirs)

    def _declared_by(self, factor: Factor) -> Iterator[Parameter]:
        """A product holds a simpler one, where one of its factors is 1 throughout."""
        for each in factor.parameters:
            if len(self.factors) > 1 and each.name in factor.vanishing:
                yield replace(each, special_values=(factor.vanishing[each.name],))
            else:
                yield each

    @cached_property
    def _plain_names(self) -> dict[str, str]:
        return {each.name: each.name.removesuffix(self.suffix) for each in self.parameters}

    def _variance_axis(self, survey: Survey) -> Axis:
        variance = survey.variance
        typical, highest = STARTING_SHARE * variance / self.among, VARIANCE_REACH * variance
        if self.among == 1 and not self.is_grouping:
            return Axis(typical, variance / VARIANCE_REACH, highest)
        # The data may well not need this term: it can reach 0, and come back.
        return Axis(typical, 0.0, highest, VARIANCE_SHIFT * variance)

    def own_values(self, values: Values) -> dict[str, float]:
        """Its parameters' values, by the names that its factors know."""
        return {plain: values[name] for name, plain in self._plain_names.items()}

    def _own(self, names: Collection[str]) -> list[str]:
        return [plain for name, plain in self._plain_names.items() if name in names]

    def __call__(
        self, lags: Lags, values: Values, varied: Collection[str] = ()
    ) -> tuple[Array, Derivatives]:
        """The covariances, and by the product rule their derivatives by what is ``varied``."""
        variance = values[self.variance_name]
        own_values = self.own_values(values)
        own_varied = self._own(varied)
        found = [
            factor(lags[factor.input, factor.is_directional], own_values, own_varied)
            for factor in self.factors
        ]
        correlations = [correlation for correlation, _ in found]
        product = reduce(mul, correlations)

        derivatives = {self.variance_name: product} if self.variance_name in varied else {}
        for k, (_, changes) in enumerate(found):
            if changes:
                others = reduce(mul, correlations[:k] + correlations[k + 1 :], variance)
                derivatives |= {name + self.suffix: each * others for name, each in changes.items()}
        return variance * product, derivatives

    def scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        """Its factors' scans, under the parameters' full names."""
        for factor in self.factors:
            yield from map(
                self._renamed, factor.scans(inputs, self.own_values(values), self._own(free))
            )

    def finer_scans(self, inputs: Inputs, values: Values, free: Collection[str]) -> Iterator[Scan]:
        for factor in self.factors:
            scans = factor.finer_scans(inputs, self.own_values(values), self._own(free))
            yield from map(self._renamed, scans)

    def _renamed(self, scan: Scan) -> Scan:
        steps = [{name + self.suffix: value for name, value in step.items()} for step in scan.steps]
        return scan._replace(steps=steps)

    def check(self, inputs: Inputs, free: Collection[str]) -> None:
        """Raise a ValueError if these rows cannot determine its ``free`` parameters."""
        try:
            for factor in self.factors:
                factor.check(inputs, self._own(free))
        except ValueError as error:
            remedy = f"To fit without that term, use fixed={{{self.variance_name!r}: 0}}."
            raise ValueError(f"{error} {remedy}") from None

    def includes(self, other: "Term") -> bool:
        """Whether ``other`` is a case of this term: an extra factor is 1 at an infinite range."""
        rest = list(self.factors)
        for factor in other.factors:
            if (wider := next((each for each in rest if each.includes(factor)), None)) is None:
                return False
            rest.remove(wider)
        return not any(factor.is_grouping for factor in rest)
