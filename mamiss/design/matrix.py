"""`Design`, the arrays that the pipeline works on: the model's matrix, its response and its gaps.

A *term* is one summand of the formula, and may have several *columns*, as a categorical does. A
*gap* is a missing value, and a row has all of a term's columns or none. A *pattern* is the set of
terms that a row has. Many rows share one, so the gaps are stored once for each pattern.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask, take_rows
from ..fitting.effects.levels import Levels
from ..fitting.rows import Outcome, trials_of
from .structure import Structure


@dataclass(frozen=True, kw_only=True)
class Design:
    """The arrays of a model on some rows.

    Attributes
    ----------
    outcome : Outcome
        The response, with NaN in its gaps.
    X : ndarray of shape (n_rows, n_columns)
        The columns, with zero where their term is not observed.
    pattern : ndarray of int of shape (n_rows,)
        Each row's pattern, as a position in `observed`.
    observed : ndarray of bool of shape (n_patterns, n_terms)
        The terms that each pattern has. Some patterns may have no rows.
    offset : ndarray of shape (n_rows,)
        The whole offset, including the log of the exposure and the formula's ``offset(...)``.
    var_weights : ndarray of shape (n_rows,)
        The user's variance weights, times the trials of a binomial response.
    names : tuple of str
        The name of each column.
    term_of : ndarray of int of shape (n_columns,)
        The term of each column.
    given_offset : ndarray of shape (n_rows,)
        The part of the offset that comes from the options, and not from the formula. If the
        formula has no offset, this is the same array as `offset`.
    structure : Structure
        The groups, sampling weights and other labels of the rows.
    """

    outcome: Outcome
    X: Floats
    pattern: Ints
    observed: Mask
    offset: Floats
    var_weights: Floats
    names: tuple[str, ...]
    term_of: Ints
    given_offset: Floats
    structure: Structure = field(default_factory=Structure)

    @property
    def y(self) -> Floats:
        """The values of the response, of shape (n_rows,)."""
        return self.outcome.values

    @cached_property
    def has_response(self) -> Mask:
        """The mask of the rows whose response is observed."""
        return self.outcome.observed

    @cached_property
    def complete(self) -> Mask:
        """The mask of the rows in which the response, every term and the offset are observed."""
        is_complete_pattern = np.all(self.observed, axis=1)
        return self.has_response & is_complete_pattern[self.pattern] & ~np.isnan(self.offset)

    @cached_property
    def term_gaps(self) -> Mask:
        """The mask of the terms that are missing in some row."""
        occurring_patterns = self.patterns_of(slice(None))
        return ~np.all(occurring_patterns, axis=0)

    @property
    def given_weights(self) -> Floats:
        """The variance weights as the user gave them, without any trials."""
        trials = trials_of(self.outcome)
        return self.var_weights if trials is None else self.var_weights / trials

    @cached_property
    def compared_sets(self) -> Levels | None:
        """The sets of rows within which a column must vary, if it is to have a coefficient.

        They are the levels of any absorbed effects, or what the model makes of its strata.
        """
        model_rows = self.structure.model_rows
        if model_rows is None or not model_rows.conditioned:
            return self.structure.effects
        codes = model_rows.compared_sets(self.outcome)
        return Levels.of([codes], [codes.max(initial=0) + 1])

    def patterns_of(self, rows: Ints | slice) -> Mask:
        """Return the patterns that occur among these rows, as rows of `observed`."""
        pattern_sizes = np.bincount(self.pattern[rows], minlength=len(self.observed))
        return self.observed[pattern_sizes > 0]

    def with_gaps(self, columns: Ints) -> Floats:
        """Return these columns of `X`, with NaN in place of zero where they are not observed."""
        pattern_has_column = self.observed[:, self.term_of[columns]]
        return np.where(pattern_has_column[self.pattern], self.X[:, columns], np.nan)

    def take(self, rows: Ints) -> Design:
        """Return the design of the rows at these positions, which may repeat."""
        offset = self.offset[rows]
        shares_offset = self.given_offset is self.offset
        return replace(
            self,
            outcome=self.outcome.take(rows),
            X=take_rows(self.X, rows),
            pattern=self.pattern[rows],
            offset=offset,
            var_weights=self.var_weights[rows],
            given_offset=offset if shares_offset else self.given_offset[rows],
            structure=self.structure.take(rows),
        )


def varying_row_predictors(offset: Floats, *row_weights: Floats | None) -> list[Floats]:
    """Return the offset and the log of each kind of row weight, leaving out any that is constant.

    They are not in the model's matrix, but may help to predict a gap.
    """
    log_weights = [np.log(values) for values in row_weights if values is not None]
    return [column for column in (offset, *log_weights) if np.ptp(column) > 0]
