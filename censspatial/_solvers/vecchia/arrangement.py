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
from censspatial._solvers.vecchia.neighbours import earlier_neighbours, maximin_order
from censspatial._solvers.vecchia.regressions import Places
from censspatial._solvers.vecchia.selection import most_informative
from truncell._support import Array

# A term or a noise at 0 still gets the neighbours that would show it if it were there.
_LEAST_SHARE = 0.03
_NOISELESS = 1e-6  # Below this share of the field's variance, the nearest screen off the rest.
_TIE_BREAK = 1e-3  # A term that puts rows at one position prefers those near in the others.
# A third of the candidates come from this first share of the order, and so from further away.
_EARLY_SHARE = 1 / 8
_MOST_SPARE = 100  # candidates beyond those taken; the cost grows with the square of their number
_MOST_FOR_SITES = 40  # Chosen for a site, these predict as well as twice as many of the nearest.


def has_fixed_neighbours(covariance: Covariance) -> bool:
    """Return whether neighbours are the same at any parameters, as for one isotropic distance."""
    factors = covariance.factors
    return len(factors) == 1 and isinstance(factors[0], Decaying) and not factors[0].is_directional


def arrange(
    covariance: Covariance, values: Values | None, places: Places, size: int = 0
) -> Arrangement:
    """Return an arrangement of ``places`` that suits a covariance near ``values``. It goes by
    plain distance without them, or if neighbour sets of this ``size`` hold every place."""
    if values is None or has_fixed_neighbours(covariance) or size >= len(places.inputs) - 1:
        return Arrangement(covariance, places)
    noise = max(values[name] for name in covariance.noise.names)
    if len(covariance.terms) == 1 and noise < _NOISELESS * covariance.field_variance(values):
        return _ScaledArrangement(covariance, places, values)
    return _GreedyArrangement(covariance, places, values)


class Arrangement:
    """An order of places, and their neighbours: the nearest in the covariance's first input."""

    def __init__(self, covariance: Covariance, places: Places):
        self._covariance = covariance
        self._places = places

    def _joint_positions(self, inputs: Inputs) -> Array:
        """Return the positions (n, d) among which the order is maximin."""
        return inputs[self._covariance.inputs[0]]

    def positions(self, inputs: Inputs) -> list[Array]:
        """Return, for each term, the positions (n, d) among which it seeks neighbours."""
        return [self._joint_positions(inputs)]

    @cached_property
    def order(self) -> Array:
        """The places in maximin order."""
        return maximin_order(self._joint_positions(self._places.inputs))

    def earlier_neighbours(self, size: int) -> Array:
        """Return up to ``size`` neighbours of each place that come before it, padded with -1."""
        [positions] = self.positions(self._places.inputs)
        return earlier_neighbours(positions, self.order, max(min(size, len(positions) - 1), 1))

    @cached_property
    def _trees(self) -> list[KDTree]:
        """A k-d tree of the places for each term."""
        return [KDTree(positions) for positions in self.positions(self._places.inputs)]

    def site_neighbours(self, sites: Places, size: int) -> Array:
        """Return the neighbours of new ``sites`` among all places, padded with -1."""
        # A place is also tied to its successors. A new site has none, so it takes twice as many.
        return _nearest(self._trees[0], self.positions(sites.inputs)[0], 2 * size)


def _nearest(tree: KDTree, positions: Array, size: int) -> Array:
    """Return the ``size`` points of ``tree`` nearest to each position, or all if it has fewer."""
    return tree.query(positions, min(size, tree.n))[1].reshape(len(positions), -1)


class _ScaledArrangement(Arrangement):
    """An arrangement by distance, once each factor's input is measured in its own range."""

    def __init__(self, covariance: Covariance, places: Places, values: Values):
        super().__init__(covariance, places)
        total = sum(values[name] for name in covariance.variances)
        floors = {name: max(values[name], _LEAST_SHARE * total) for name in covariance.variances}
        self._values = {**values, **floors}

    def _term_positions(self, term: Term, inputs: Inputs, *, grouped: bool = True) -> Array:
        """Return the positions of a term's factors side by side; if ``grouped``, groups' too."""
        values, survey = term.factor_values(self._values), self._places.inputs
        factors = [factor for factor in term.factors if grouped or not factor.is_grouping]
        columns = [factor.positions(inputs[factor.input], survey, values) for factor in factors]
        return np.hstack([np.empty((len(inputs), 0)), *columns])

    def _joint_positions(self, inputs: Inputs) -> Array:
        """Return all terms' positions, weighted by variance. Groups have no order, so no part."""
        values, total = self._values, self._covariance.field_variance(self._values)
        weighted = [
            self._term_positions(term, inputs, grouped=False) * (values[term.variance_name] / total)
            for term in self._covariance.terms
        ]
        joint = np.hstack(weighted)
        return joint if joint.size else inputs.only(self._covariance.inputs).matrix()

    def positions(self, inputs: Inputs) -> list[Array]:
        terms = self._covariance.terms
        if len(terms) == 1:
            return [self._term_positions(terms[0], inputs)]
        ties = _TIE_BREAK * self._joint_positions(inputs)
        return [np.hstack([self._term_positions(term, inputs), ties]) for term in terms]


class _GreedyArrangement(_ScaledArrangement):
    """An arrangement whose neighbours are the most informative of those the terms propose."""

    def _candidate_counts(self, size: int) -> tuple[int, int]:
        """Return how many candidates a term proposes: from all places, and from the early ones."""
        pool = min(3 * size, size + _MOST_SPARE)
        early = -(-pool // (3 * len(self._covariance.terms)))
        return 2 * early, early

    def _choose(self, targets: Places, candidates: list[Array], size: int) -> Array:
        """Return up to ``size`` neighbours for each target, from all the terms' ``candidates``."""
        pool = np.hstack(candidates)
        return most_informative(self._covariance, self._values, targets, self._places, pool, size)

    def earlier_neighbours(self, size: int) -> Array:
        candidates = [
            earlier_neighbours(positions, self.order, count, share)
            for positions in self.positions(self._places.inputs)
            for count, share in zip(self._candidate_counts(size), (1.0, _EARLY_SHARE), strict=True)
        ]
        return self._choose(self._places, candidates, size)

    @cached_property
    def _early_trees(self) -> list[KDTree]:
        """A k-d tree for each term, of the places that come early in the order."""
        first = self.order[: int(np.ceil(_EARLY_SHARE * len(self.order)))]
        return [KDTree(tree.data[first]) for tree in self._trees]

    def site_neighbours(self, sites: Places, size: int) -> Array:
        size = min(size, _MOST_FOR_SITES)
        near, early = self._candidate_counts(size)
        candidates = []
        for k, positions in enumerate(self.positions(sites.inputs)):
            candidates.append(_nearest(self._trees[k], positions, near))
            candidates.append(self.order[_nearest(self._early_trees[k], positions, early)])
        return self._choose(sites, candidates, size)
