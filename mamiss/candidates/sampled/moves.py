"""The steps by which a Markov chain moves between subsets of terms, and the subsets that are valid.

A subset is a boolean mask of the formula's terms. The `always` terms are in every subset, so a
chain moves only the others, which are *optional*. The constraints are those of `AllSubsets`: a term
may require other terms, as an interaction requires its lower-order terms; it may have *rivals*,
which are never with it; and the number of optional terms may be bounded.

A *unit* is a set of terms that must enter or leave together, because they are in one of the user's
blocks or require each other. Most units are single terms. `chains.py` accepts or rejects the moves.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ...arrays import Floats, Ints, Mask, without_repeats
from ..space import Space
from ..subsets import AllSubsets, term_relations, term_units

# The next two are round figures that affect how fast the chains mix, and not what they converge to.
# A sweep tries one pair for this many units, unless the size of the subsets is limited.
_UNITS_PER_PAIR = 3
# Every pair has this weight, over the number of units, so that unrelated units are paired too.
_BASE_PAIR_WEIGHT = 0.1
# The pairs' weights are rounded, so that rounding errors in the data do not change the draws.
_WEIGHT_DECIMALS = 9
# A squared length is kept above this, so that a column of zeros causes no division by zero.
MIN_SQUARED_LENGTH = 1e-300


class Move(NamedTuple):
    """Terms that all switch at once, each entering or leaving, and their columns.

    Both are given by position. The columns are counted among those of the optional terms.
    """

    terms: Ints
    columns: Ints


class Moves:
    """The constraints on the subsets, and the moves that let a chain reach every valid one.

    Attributes
    ----------
    term_of_column : ndarray of int of shape (n_optional_columns,)
        The term to which each column of an optional term belongs.
    is_optional : ndarray of bool of shape (n_terms,)
        The terms that may move.
    has_constraints : bool
        Whether any subset of the optional terms is invalid through a relation or its size.
    """

    def __init__(self, options: AllSubsets, space: Space, term_of_column: Ints) -> None:
        self.term_of_column = term_of_column
        self.is_optional = space.is_optional

        # Entry (i, j) is one if term i requires term j, or if it excludes term j.
        relations = term_relations(options, space)
        self._requires = _relation_matrix(relations.required, space.n_terms)
        self._rivals = _relation_matrix(relations.rivals, space.n_terms)
        self._has_relations = bool(self._requires.any() or self._rivals.any())

        n_optional = len(space.optional)
        self._max_terms = n_optional if options.max_terms is None else options.max_terms
        self._min_terms = options.min_terms or 0
        if not space.always.any():
            self._min_terms = max(self._min_terms, 1)  # The empty subset would be no model.
        self._bounds_size = self._min_terms > 0 or self._max_terms < n_optional
        self.has_constraints = self._has_relations or self._bounds_size

        # Terms that need each other move as one unit. A term may also move with all that it needs.
        needs = self._needed_terms(term_units(options, space))
        need_each_other = needs & needs.T
        self._units, _ = without_repeats(need_each_other[self.is_optional])
        moving_sets, _ = without_repeats(np.vstack([self._units, needs[self.is_optional]]))
        self._regular_moves = [self._move_of(terms) for terms in moving_sets]

        # The pairs of units, of shape (2, n_pairs). None is tried until `learn` has weighted them.
        self._pairs = np.array(np.triu_indices(len(self._units), k=1))
        self._pair_probabilities: Floats = np.zeros(0)

    def _needed_terms(self, blocks: list[Ints]) -> Mask:
        """Return the matrix whose entry (i, j) says whether term i needs j, directly or not.

        A term needs itself, the other terms of its block, and the optional terms that it requires.
        """
        direct_needs = self._requires * np.outer(self.is_optional, self.is_optional)
        for block in blocks:
            direct_needs[np.ix_(block, block)] = 1.0
        return np.isfinite(shortest_path(direct_needs, unweighted=True))

    def _move_of(self, terms: Mask) -> Move:
        return Move(np.flatnonzero(terms), np.flatnonzero(terms[self.term_of_column]))

    def learn(self, gram: Floats) -> None:
        """Set how often each pair of units is tried, from the Gram matrix of the optional columns.

        Units that can stand in for each other are paired most often, so that a chain can swap them.
        Their *closeness* is the sum of the squared correlations between their columns, up to one.
        That of rivals is one.
        """
        lengths = np.sqrt(np.maximum(np.diag(gram), MIN_SQUARED_LENGTH))
        squared_correlations = (gram / np.outer(lengths, lengths)) ** 2
        unit_columns = self._units[:, self.term_of_column].astype(float)
        unit_terms = self._units.astype(float)
        similarity = unit_columns @ squared_correlations @ unit_columns.T
        rivalry = unit_terms @ self._rivals @ unit_terms.T
        closeness = np.minimum(similarity + rivalry, 1.0)

        first_units, second_units = self._pairs
        base_weight = _BASE_PAIR_WEIGHT / len(self._units)
        pair_weights = closeness[first_units, second_units] ** 2 + base_weight
        pair_weights = np.round(pair_weights, _WEIGHT_DECIMALS)
        self._pair_probabilities = pair_weights / pair_weights.sum()

    def for_sweep(self, rng: np.random.Generator, *, limits_columns: bool) -> list[Move]:
        """Return the moves of one sweep: every regular move once, and some random pairs of units.

        A subset at a limit of size can change only by a swap. So more pairs are tried if the number
        of terms is bounded, or if the caller `limits_columns`.
        """
        n_pairs = len(self._pair_probabilities)
        if n_pairs == 0:
            return self._regular_moves

        units_per_pair = 1 if limits_columns or self._bounds_size else _UNITS_PER_PAIR
        n_drawn = len(self._units) // units_per_pair + 1
        drawn_pairs = rng.choice(n_pairs, n_drawn, p=self._pair_probabilities)
        first_units, second_units = self._pairs[:, drawn_pairs]
        paired_terms = self._units[first_units] | self._units[second_units]
        return self._regular_moves + [self._move_of(terms) for terms in paired_terms]

    def count_violations(self, subsets: Mask) -> Floats:
        """Return how many constraints each subset breaks, counting each term too many or too few.

        `subsets` has the shape (n_subsets, n_terms). A chain never moves to a higher count, so one
        that starts at an invalid subset finds its way to the valid ones and stays among them.
        """
        sizes = np.count_nonzero(subsets & self.is_optional, axis=1)
        n_too_few = np.maximum(self._min_terms - sizes, 0)
        n_too_many = np.maximum(sizes - self._max_terms, 0)
        n_violations = n_too_few + n_too_many
        if self._has_relations:
            absent_requirements = (subsets @ self._requires) * ~subsets
            present_rivals = (subsets @ self._rivals) * subsets
            n_violations = n_violations + (absent_requirements + present_rivals).sum(axis=1)
        return n_violations


def _relation_matrix(related_terms: Mapping[int, set[int]], n_terms: int) -> Floats:
    matrix = np.zeros((n_terms, n_terms))
    for term, others in related_terms.items():
        matrix[term, list(others)] = 1.0
    return matrix
