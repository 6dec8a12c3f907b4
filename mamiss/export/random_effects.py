"""The random effects of an exported mixed model.

A file has what each effect multiplies, so that the effects of a new group can be averaged over.
Their levels name people or firms, so it has those only if it was written with ``identifiers=True``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..exceptions import MamissError
from ..inference.prediction.random_part import RandomRows
from .file import read_array, read_number, read_positions
from .labels import read_labels
from .terms import StoredTerms


class StoredRandomPart:
    """The random intercepts and slopes of a file, of which most models have none."""

    def __init__(self, entries: Sequence[Mapping[str, Any]], terms: StoredTerms) -> None:
        self._effects = [_StoredEffect(entry, terms) for entry in entries]

    @property
    def n_terms(self) -> int:
        return len(self._effects)

    def rows(
        self, frame: pd.DataFrame, factor_columns: Sequence[Floats], with_known_effects: bool
    ) -> RandomRows | None:
        """Return the random terms of some new rows, or None if the file has none.

        `factor_columns` holds the rows' columns of each factor, with NaN in the gaps.
        """
        effects = self._effects
        has_levels = bool(effects) and all(effect.labels is not None for effect in effects)
        if with_known_effects and not has_levels:
            raise MamissError(
                "This file holds no random effects. Leave random_effects out, or export a mixed "
                "model with identifiers=True."
            )
        if not effects:
            return None

        return RandomRows.of(
            np.column_stack([effect.column(factor_columns, len(frame)) for effect in effects]),
            means=np.array([effect.mean for effect in effects]),
            variances=np.array([effect.variance for effect in effects]),
            effects=[effect.values_in(frame) for effect in effects] if with_known_effects else (),
        )


class _StoredEffect:
    """A random intercept or slope.

    Attributes
    ----------
    labels : Labels or None
        The levels of its grouping, if the file has them.
    mean, variance : float
        Those of the column that it multiplies, among the fitted rows.
    """

    def __init__(self, entry: Mapping[str, Any], terms: StoredTerms) -> None:
        self._terms = terms
        self.labels = None
        if "levels" in entry:
            self.labels = read_labels(entry)
            # A level that is new or missing has the code -1, which picks the appended zero.
            values = read_array(entry, "values", shape=(len(self.labels.levels),))
            self._values = np.append(values, 0.0)

        self._slope_coefficients = None
        self.mean = 1.0
        self.variance = 0.0
        slope = entry.get("slope")
        if slope:
            (term,) = read_positions([slope["term"]], terms.n_terms)
            self._slope_factors = terms.term_factors[term]
            self._slope_coefficients = read_array(slope, "coefficients", shape=(terms.n_columns,))
            self.mean = read_number(slope, "mean")
            self.variance = read_number(slope, "variance") if "variance" in slope else 0.0

    def values_in(self, frame: pd.DataFrame) -> Floats:
        """Return the effect of each new row's level, or zero if the fit does not know it."""
        assert self.labels is not None
        return self._values[self.labels.find(frame)]

    def column(self, factor_columns: Sequence[Floats], n_rows: int) -> Floats:
        """Return what the effect multiplies in each new row, or NaN if the row lacks that."""
        if self._slope_coefficients is None:
            return np.ones(n_rows)
        # This sum is NaN if any of the term's factors is.
        lacks_term = np.isnan(sum(factor_columns[f].sum(axis=1) for f in self._slope_factors))
        X = np.nan_to_num(self._terms.matrix(factor_columns, n_rows))
        return np.where(lacks_term, np.nan, X @ self._slope_coefficients)
