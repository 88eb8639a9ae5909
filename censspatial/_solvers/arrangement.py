"""Vecchia's order and neighbours, chosen by the model's correlation.

Each term places the rows so that distance stands for a loss of correlation, and the order is
maximin among those positions together. For one isotropic distance the neighbours are simply the
nearest.

Otherwise the rows most correlated with a result, the others from its well or borehole, mostly
repeat each other. So each term proposes candidates, and they are taken one at a time, each time the
one that most reduces the variance that is left (Huan, Guinness, Katzfuss, Owhadi and Schäfer 2023,
arXiv:2307.11648).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.factors.decaying import Decaying
from censspatial._covariance.terms import Term
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.local import Places
from censspatial._solvers.neighbours import earlier_neighbours, maximin_order
from censspatial._solvers.selection import most_informative
from truncell._support import Array

# A term or a noise at 0 still gets the neighbours that would show it if it were there.
_LEAST_SHARE = 0.03
_NOISELESS = 1e-6  # of the field's variance
_TIE_BREAK = 1e-3  # A term that puts rows at one position prefers those near in the others.
# A third of the candidates come from this first share of the order, and so from further away.
_EARLY_SHARE = 1 / 8
_MOST_SPARE = 100  # candidates beyond those taken; the cost grows with the square of their number
_MOST_FOR_SITES = 40  # Chosen for a site, these predict as well as twice as many of the nearest.


def is_fixed(covariance: Covariance) -> bool:
    """Whether the arrangement is the same at any parameters: that of one isotropic distance."""
    factors = [factor for term in covariance.terms for factor in term.factors]
    return len(factors) == 1 and isinstance(factors[0], Decaying) and not factors[0].is_directional


def arrange(
    covariance: Covariance, values: Values | None, places: Places, size: int = 0
) -> Arrangement:
    """Of ``places``, for a covariance near ``values``; with none, by plain distance. So it is too
    if neighbour sets of this ``size`` hold every place, and there is nothing to choose."""
    if values is None or is_fixed(covariance) or size >= len(places.share) - 1:
        return Arrangement(covariance, places)
    noise = max(values[name] for name in covariance.noise.names)
    if len(covariance.terms) == 1 and noise < _NOISELESS * covariance.field_variance(values):
        return _Stretched(covariance, places, values)  # The nearest then screen off the rest.
    return _Selective(covariance, places, values)


class Arrangement:
    """The nearest, in the covariance's first input."""

    def __init__(self, covariance: Covariance, places: Places):
        self._covariance = covariance
        self._places = places

    def _together(self, inputs: Inputs) -> Array:
        """The positions that set the order."""
        return inputs[self._covariance.inputs[0]]

    def positions(self, inputs: Inputs) -> list[Array]:
        """Where each term seeks the neighbours of rows with these ``inputs``."""
        return [self._together(inputs)]

    @cached_property
    def order(self) -> Array:
        return maximin_order(self._together(self._places.inputs))

    def earlier(self, size: int) -> Array:
        """For each place, up to ``size`` neighbours that come before it; -1 pads."""
        [positions] = self.positions(self._places.inputs)
        return earlier_neighbours(positions, self.order, max(min(size, len(positions) - 1), 1))

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(positions) for positions in self.positions(self._places.inputs)]

    def around(self, sites: Places, size: int) -> Array:
        """Neighbours among all places for new ``sites``; -1 pads."""
        # A new site has no later ones to lean on, so it takes twice as many.
        return _nearest(self._trees[0], self.positions(sites.inputs)[0], 2 * size)


def _nearest(tree: KDTree, positions: Array, size: int) -> Array:
    return tree.query(positions, min(size, tree.n))[1].reshape(len(positions), -1)


class _Stretched(Arrangement):
    """The nearest, once each factor's input is measured in its own range."""

    def __init__(self, covariance: Covariance, places: Places, values: Values):
        super().__init__(covariance, places)
        total = sum(values[name] for name in covariance.variances)
        floors = {name: max(values[name], _LEAST_SHARE * total) for name in covariance.variances}
        self._values = {**values, **floors}

    def _of_term(self, term: Term, inputs: Inputs, *, grouped: bool = True) -> Array:
        own, survey = term.own_values(self._values), self._places.inputs
        factors = [factor for factor in term.factors if grouped or not factor.is_grouping]
        columns = [factor.positions(inputs[factor.input], survey, own) for factor in factors]
        return np.hstack([np.empty((len(inputs), 0)), *columns])

    def _together(self, inputs: Inputs) -> Array:
        """Every term's positions, weighted by its variance. Groups have no order, so no part."""
        total = self._covariance.field_variance(self._values)
        weighted = [
            self._of_term(term, inputs, grouped=False) * (self._values[term.variance_name] / total)
            for term in self._covariance.terms
        ]
        together = np.hstack(weighted)
        return together if together.size else inputs.only(self._covariance.inputs).matrix()

    def positions(self, inputs: Inputs) -> list[Array]:
        terms = self._covariance.terms
        if len(terms) == 1:
            return [self._of_term(terms[0], inputs)]
        ties = _TIE_BREAK * self._together(inputs)
        return [np.hstack([self._of_term(term, inputs), ties]) for term in terms]


class _Selective(_Stretched):
    """The most informative of the candidates that the terms propose."""

    def _counts(self, size: int) -> tuple[int, int]:
        """A term's candidates: from all that it may take, and from the first of those."""
        pool = min(3 * size, size + _MOST_SPARE)
        early = -(-pool // (3 * len(self._covariance.terms)))
        return 2 * early, early

    def _chosen(self, targets: Places, candidates: list[Array], size: int) -> Array:
        return most_informative(
            self._covariance, self._values, targets, self._places, np.hstack(candidates), size
        )

    def earlier(self, size: int) -> Array:
        size = max(min(size, len(self.order) - 1), 1)
        candidates = [
            earlier_neighbours(positions, self.order, count, share)
            for positions in self.positions(self._places.inputs)
            for count, share in zip(self._counts(size), (1.0, _EARLY_SHARE), strict=True)
        ]
        return self._chosen(self._places, candidates, size)

    @cached_property
    def _early_trees(self) -> list[KDTree]:
        first = self.order[: int(np.ceil(_EARLY_SHARE * len(self.order)))]
        return [KDTree(tree.data[first]) for tree in self._trees]

    def around(self, sites: Places, size: int) -> Array:
        size = min(size, _MOST_FOR_SITES)
        near, early = self._counts(size)
        candidates = []
        for k, positions in enumerate(self.positions(sites.inputs)):
            candidates.append(_nearest(self._trees[k], positions, near))
            candidates.append(self.order[_nearest(self._early_trees[k], positions, early)])
        return self._chosen(sites, candidates, size)
