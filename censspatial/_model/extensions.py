"""The ways to make a model richer: the one list, `EXTENSIONS`, that `select` and ``check`` share.

`select` applies each extension to its best `Candidate` so far. ``check`` applies those that name a
check to the fitted problem, and tests each `Alternative` that results.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from censspatial._covariance.correlations import Exponential
from censspatial._covariance.factors.along import Along
from censspatial._covariance.factors.base import Factor
from censspatial._covariance.factors.same import Same
from censspatial._covariance.factors.site import Site
from censspatial._covariance.factors.space import Space
from censspatial._covariance.grammar import quoted
from censspatial._covariance.terms import Term
from censspatial._inputs import Inputs
from censspatial._model.problem import Problem
from censspatial._transforms.logarithm import Logarithm
from truncell._support import Array

_FEWEST_REPEATS = 5  # Fewer cannot tell a site's offset from the nugget.


@dataclass(frozen=True)
class Candidate:
    """A model in a stepwise selection, written as the parts that an extension can change."""

    transform: str | None
    trend: tuple[str, ...]
    space_term: tuple[str, ...] = ("space",)  # the factors of the first term
    site_term: tuple[str, ...] = ()  # the factors of the sites' own term
    second_scale: tuple[str, ...] = ()  # the factors of a second spatial term
    further_terms: tuple[str, ...] = ()  # those that a failed check asked for
    anisotropic: bool = False
    noise: str = "normal"

    @property
    def options(self) -> dict[str, Any]:
        """The keywords with which ``from_samples`` builds this model."""
        terms = self.space_term, self.site_term, self.second_scale, *zip(self.further_terms)
        return {
            "transform": self.transform,
            "trend": " + ".join(self.trend) or "1",
            "covariance": " + ".join(" * ".join(term) for term in terms if term),
            "anisotropic": self.anisotropic,
            "noise": self.noise,
        }


class Alternative(NamedTuple):
    """A fitted problem with one ``extension``, and the options (``remedy``) that would add it."""

    extension: Extension
    description: str
    remedy: str
    problem: Problem
    added_term: str = ""  # the text of the term that it adds, if it adds one

    def candidate_from(self, candidate: Candidate) -> Candidate:
        """Return this model as a candidate, given the fitted one's."""
        if self.added_term:
            return replace(candidate, further_terms=(*candidate.further_terms, self.added_term))
        return replace(candidate, **self.extension.changes)

    @property
    def check(self) -> str:
        """The name of the check that fails if this model fits much better."""
        return self.extension.check


class WrittenFactor(NamedTuple):
    """A covariance factor, and its text in ``covariance=``."""

    factor: Factor
    text: str


@dataclass(frozen=True, kw_only=True)
class SurveyTraits:
    """The facts about a survey that decide which extensions apply to it."""

    coord_names: tuple[str, ...]
    lonlat: bool
    roles: Mapping[str, str]  # the column of each role that has one
    n_results: int
    n_sites: int
    may_take_log: bool
    functions: Mapping[str, str] = field(default_factory=dict)  # by role, such as "log" of depth

    def written(self, role: str) -> str:
        """Return a role's column, inside any function of it, as a covariance spells it."""
        column, function = quoted(self.roles[role]), self.functions.get(role)
        return f"{function}({column})" if function else column

    @property
    def factors(self) -> dict[str, WrittenFactor]:
        """The factors that this survey can support, of "space", "site", "time" and "depth"."""
        factors = {}
        if self.coord_names:
            factors["space"] = WrittenFactor(Space(Exponential()), "space")
        if self.n_results - self.n_sites >= _FEWEST_REPEATS:
            factors["site"] = WrittenFactor(Site(), "site")
            if site := self.roles.get("site"):
                factors["site"] = WrittenFactor(Same(site), f"same({quoted(site)})")
        for role, column in self.roles.items():
            # A coordinate gets its own range from anisotropy instead.
            if role != "site" and column not in self.coord_names:
                along = Along(Exponential(), column, self.functions.get(role, ""))
                factors[role] = WrittenFactor(along, f"along({self.written(role)})")
        return factors


def can_take_log(lower: Array, upper: Array) -> bool:
    """Return whether every result, given as an interval, can be positive and none is negative."""
    return bool((upper > 0).all() and (lower[np.isfinite(lower)] >= 0).all())


@dataclass(frozen=True)
class Extension:
    """One change to a model: by default, new values for some fields of a `Candidate`."""

    step: str  # its name in the table of `select`
    _: KW_ONLY
    changes: Mapping[str, Any] = field(default_factory=dict)
    condition: Callable[[SurveyTraits], bool] = lambda survey: True
    check: str = ""  # the name of the check that tests for it, if one does
    description: str = ""  # for that check's finding; a role in braces stands for its column

    def applies(self, survey: SurveyTraits) -> bool:
        """Return whether the survey can support this extension."""
        return self.condition(survey)

    def extend(self, candidate: Candidate, survey: SurveyTraits) -> Candidate:
        """Return the candidate with this extension."""
        return replace(candidate, **self.changes)

    def alternative(
        self, problem: Problem, survey: SurveyTraits, inputs: Inputs
    ) -> Alternative | None:
        """Return the problem with this extension, or None if it has it or cannot take it.

        Only an extension that names a ``check`` is asked. ``inputs`` are the problem's own, and
        those of the survey's roles.
        """
        return None


class _LogScale(Extension):
    """The logarithm of the results."""

    def alternative(self, problem: Problem, survey: SurveyTraits, inputs: Inputs) -> Alternative:
        log = Logarithm()
        lower, upper = log.forward(problem.lower), log.forward(problem.upper)
        logged = replace(problem, lower=lower, upper=upper, transform=log)
        return Alternative(self, self.description, "--log, or --transform ranks", logged)


@dataclass(frozen=True)
class _Slope(Extension):
    """A term of the trend in the column of a ``role``."""

    role: str

    def applies(self, survey: SurveyTraits) -> bool:
        return self.role in survey.roles

    def extend(self, candidate: Candidate, survey: SurveyTraits) -> Candidate:
        if any(survey.roles[self.role] in term for term in candidate.trend):
            return candidate
        module = "np." if survey.functions.get(self.role) == "log1p" else ""
        return replace(candidate, trend=(*candidate.trend, module + survey.written(self.role)))


@dataclass(frozen=True)
class _Product(Extension):
    """A covariance term that is the product of some of `SurveyTraits.factors`.

    A candidate has one term for "space" and one for "site", so there the later factors multiply
    the term of the first. An alternative gets a further term, so that it nests the fitted model.
    """

    factors: tuple[str, ...]

    def applies(self, survey: SurveyTraits) -> bool:
        return set(self.factors) <= set(survey.factors)

    def extend(self, candidate: Candidate, survey: SurveyTraits) -> Candidate:
        first, *others = (survey.factors[name].text for name in self.factors)
        if self.factors[0] == "space":
            return replace(candidate, space_term=(*candidate.space_term, *others))
        return replace(candidate, site_term=(*(candidate.site_term or [first]), *others))

    def alternative(
        self, problem: Problem, survey: SurveyTraits, inputs: Inputs
    ) -> Alternative | None:
        factors, texts = zip(*(survey.factors[name] for name in self.factors), strict=True)
        terms, structure = problem.covariance.terms, _structure(factors, inputs)
        if any(_structure(term.factors, inputs) == structure for term in terms):
            return None
        added = Term(factors, " * ".join(texts), "[alternative]", len(terms) + 1)
        covariance = replace(problem.covariance, terms=(*terms, added))
        extended = replace(problem, covariance=covariance, inputs=inputs.only(covariance.inputs))
        remedy = f"--covariance '{covariance.text}'"
        description = self.description.format_map(survey.roles)
        return Alternative(self, description, remedy, extended, added.text)


def _structure(factors: tuple[Factor, ...], inputs: Inputs) -> set[str | bytes]:
    """Return what a product of factors depends on, whatever its correlations and labels.

    That is how each grouping factor partitions the rows, and the column of each other factor.
    """
    structure: set[str | bytes] = set()
    for factor in factors:
        if factor.is_grouping:
            groups = inputs.only([factor.input]).grouping()
            structure.add(groups.first[groups.group].tobytes())
        else:
            structure.add(factor.input.column)
    return structure


class _Anisotropy(Extension):
    """A spatial range that depends on direction."""

    def alternative(
        self, problem: Problem, survey: SurveyTraits, inputs: Inputs
    ) -> Alternative | None:
        covariance = problem.covariance
        if not covariance.spatial or any(space.is_directional for _, space in covariance.spatial):
            return None
        term, space = covariance.spatial[0]
        directional = replace(space, anisotropic_dims=len(survey.coord_names))
        extended = replace(problem, covariance=covariance.with_factor(term, space, directional))
        remedy = "space(anisotropic) in --covariance" if "space(" in term.text else "--anisotropic"
        return Alternative(self, self.description, remedy, extended)


LOG_SCALE = _LogScale(
    "transform",
    changes={"transform": "log"},
    condition=lambda survey: survey.may_take_log,
    check="scale",
    description="The logarithm of the results",
)

# This is the order in which `select` takes its steps and ``check`` lists its findings.
EXTENSIONS = (
    LOG_SCALE,
    _Product(
        "site offsets",
        ("site",),
        check="within sites",
        description="A lasting offset for each site",
    ),
    _Slope("trend in time", "time"),
    _Product(
        "each site in time",
        ("site", "time"),
        check="in time",
        description="A course in time for each site",
    ),
    _Product(
        "pattern in time",
        ("space", "time"),
        check="in time",
        description="A pattern that changes with {time}",
    ),
    _Slope("trend in depth", "depth"),
    _Product("each site in depth", ("site", "depth")),
    _Product(
        "pattern in depth",
        ("space", "depth"),
        check="in depth",
        description="A pattern that changes with {depth}",
    ),
    _Anisotropy(
        "anisotropy",
        changes={"anisotropic": True},
        condition=lambda survey: len(survey.coord_names) > 1 and not survey.lonlat,
        check="direction",
        description="A range that depends on direction",
    ),
    Extension("second scale", changes={"second_scale": ("space(exponential)",)}),
    # The steps since the offsets were added may have made them needless.
    Extension("no site offsets", changes={"site_term": ()}),
)
