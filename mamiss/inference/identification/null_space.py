"""What an average cannot estimate, because a cell is empty or some columns are collinear.

Either gives a *relation*: a vector v for which ``X v`` is zero, or constant, on all the fitted
rows. A fit then gives one of the relation's columns, the *aliased* one, the coefficient zero. Which
column that is depends on the order of the levels and terms. Any answer that the choice would change
is withheld: a contrast c is reported only if ``c'v = 0`` for every relation, and a new row only if
it obeys them all.

`aliasing.py` finds the relations. This module checks contrasts and rows against them, and words the
messages.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import counted
from ...design.dataset import Dataset
from ...fitting.effects.levels import Levels
from .relations import Relation

_REMEDY = "Merge levels, or leave out the interaction or the redundant term."
# The share of the summands of c'v that may fail to cancel through rounding alone. It is a round
# figure, far above the precision of a float.
_ROUNDING = 1e-6
# A message gives at most so many causes, so that it stays readable.
_MOST_CAUSES_NAMED = 3


@dataclass(frozen=True)
class NullSpace:
    """The directions in which the data do not determine an average's coefficients.

    Attributes
    ----------
    dataset : Dataset
        The data of the fit.
    relations : sequence of Relation
        The relations that hold on the rows of the average, or on those of a weighted candidate.
    """

    dataset: Dataset
    relations: Sequence[Relation]

    @property
    def terms(self) -> Ints:
        """The terms that have a column in some relation."""
        columns = [column for relation in self.relations for column in relation.columns]
        return np.unique(self.dataset.coding.term_of[columns])

    def _terms_of(self, relation: Relation) -> Ints:
        return np.unique(self.dataset.coding.term_of[relation.columns])

    def variables_of(self, relation: Relation) -> list[str]:
        """Return the names of the variables that a relation's columns read."""
        coding = self.dataset.coding
        positions: set[int] = set()
        for term in self._terms_of(relation):
            for atom in coding.formula.terms[term]:
                positions.update(coding.factors[atom].sources)
        return [self.dataset.table.variables[j].name for j in sorted(positions)]

    def _involves_interaction(self, relation: Relation) -> bool:
        formula = self.dataset.coding.formula
        return any(len(formula.terms[term]) > 1 for term in self._terms_of(relation))

    def changed_contrasts(self, contrasts: Floats) -> Mask:
        """Return which contrasts would change if the coefficients moved along each relation.

        Parameters
        ----------
        contrasts : ndarray of shape (n_contrasts, n_params)

        Returns
        -------
        ndarray of bool, of shape (n_contrasts, n_relations)
        """
        is_changed = np.zeros((len(contrasts), len(self.relations)), dtype=bool)
        for position, relation in enumerate(self.relations):
            moved_params, directions = self._directions_of(relation)
            entries = contrasts[:, moved_params]
            changes = np.abs(entries @ directions)
            rounding = _ROUNDING * (np.abs(entries) @ np.abs(directions))
            is_changed[:, position] = (changes > rounding).any(axis=1)
        return is_changed

    def _directions_of(self, relation: Relation) -> tuple[Ints, Floats]:
        """Restate a relation among the columns as directions in which the parameters can move.

        Returns
        -------
        moved_params : ndarray of shape (n_moved,)
            The positions of the parameters that multiply the relation's columns.
        directions : ndarray of shape (n_moved, n_directions)
            There is one direction for each parameter of the aliased column. That is a single one,
            unless the model has several linear predictors.
        """
        layout = self.dataset.layout
        loading_of_column = np.zeros(len(self.dataset.coding.names))
        loading_of_column[relation.columns] = relation.loadings
        moved_params = np.flatnonzero(loading_of_column[layout.columns])
        direction = loading_of_column[layout.columns[moved_params], None]
        if layout.loadings is None:
            return moved_params, direction

        # The layout's loadings say how a parameter enters each linear predictor. A parameter of the
        # aliased column moves together with those that enter the same predictors.
        moved_loadings = layout.loadings[moved_params]
        aliased_loadings = layout.loadings[layout.columns == relation.aliased]
        overlap = moved_loadings @ aliased_loadings.T
        squared_lengths = np.square(moved_loadings).sum(axis=1, keepdims=True)
        return moved_params, direction * overlap / squared_lengths

    def broken_by(self, X: Floats, observed: Mask, levels: Levels | None, filled: bool) -> Mask:
        """Return which relations some new rows break, so that they cannot be predicted.

        A row that lacks a term is taken to obey the term's relations. But if its gaps were filled,
        they may have put it in an empty cell of an interaction.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
        observed : ndarray of shape (n_rows, n_terms)
            Which terms each row has.
        levels : Levels or None
            The rows' levels of any absorbed effects.
        filled : bool
            Whether `X` holds imputed values in its gaps.

        Returns
        -------
        ndarray of bool, of shape (n_rows, n_relations)
        """
        is_broken = np.zeros((len(X), len(self.relations)), dtype=bool)
        for position, relation in enumerate(self.relations):
            departs = relation.broken_by(X, levels)
            if filled and self._involves_interaction(relation):
                is_broken[:, position] = departs
            else:
                has_terms = np.all(observed[:, self._terms_of(relation)], axis=1)
                is_broken[:, position] = departs & has_terms
        return is_broken


def causes_of(relations: Sequence[Relation], broken: Mask) -> list[str]:
    """Return the causes of the relations that are marked in `broken` (n_rows, n_relations)."""
    is_broken_somewhere = np.any(broken, axis=0)
    return [relation.cause for relation in compress(relations, is_broken_somewhere)]


def cause_and_remedy(causes: Iterable[str]) -> str:
    """Return the end of a message: the first few distinct causes, and a remedy."""
    distinct_causes = list(dict.fromkeys(causes))
    named_causes = "; ".join(distinct_causes[:_MOST_CAUSES_NAMED])
    return f"{named_causes}. {_REMEDY}"


def unestimable_rows_warning(is_unestimable: Mask, causes: Iterable[str]) -> str:
    """Return the warning for the rows of a prediction that the data cannot estimate."""
    n_unestimable = int(is_unestimable.sum())
    return (
        f"The prediction is NaN for {counted(n_unestimable, 'row')} of {len(is_unestimable):,} "
        f"that the data cannot estimate: {cause_and_remedy(causes)}"
    )
