"""The random effects of an exported mixed model.

Their levels name people or firms, so a file has them only if it was written with
``identifiers=True``. They are added to a prediction only on request.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from .file import read_array, read_number, read_positions
from .labels import read_labels
from .terms import StoredTerms


class _SlopeColumn(NamedTuple):
    """The column of the fit's design that a random slope multiplies.

    Attributes
    ----------
    factors : ndarray of int
        The positions of the factors in the column's term.
    coefficients : ndarray of shape (n_columns,)
        The combination of the file's columns that gives this column.
    mean : float
        The value that stands in for it in a row that lacks one of those factors.
    """

    factors: Ints
    coefficients: Floats
    mean: float


class StoredRandomEffect:
    """A random intercept or slope, with its predicted value at each level of one grouping."""

    def __init__(self, entry: Mapping[str, Any], terms: StoredTerms) -> None:
        self._labels = read_labels(entry)
        self._terms = terms
        # A level that is new or missing has the code -1, which picks the appended zero.
        values = read_array(entry, "values", shape=(len(self._labels.levels),))
        self._values = np.append(values, 0.0)

        self._slope_column = None
        if entry.get("slope"):
            self._slope_column = _read_slope_column(entry["slope"], terms)

    def contribution(self, frame: pd.DataFrame, factor_columns: Sequence[Floats]) -> Floats:
        """Return what the effect adds to the linear predictor of each new row.

        `factor_columns` holds the rows' columns of each factor, with NaN in the gaps.
        """
        effects = self._values[self._labels.find(frame)]
        slope = self._slope_column
        if slope is None:
            return effects

        # This sum is NaN if any of the term's factors is.
        lacks_term = np.isnan(sum(factor_columns[f].sum(axis=1) for f in slope.factors))
        X = np.nan_to_num(self._terms.matrix(factor_columns, len(frame)))
        return effects * np.where(lacks_term, slope.mean, X @ slope.coefficients)


def _read_slope_column(entry: Mapping[str, Any], terms: StoredTerms) -> _SlopeColumn:
    (term,) = read_positions([entry["term"]], terms.n_terms)
    return _SlopeColumn(
        factors=terms.term_factors[term],
        coefficients=read_array(entry, "coefficients", shape=(terms.n_columns,)),
        mean=read_number(entry, "mean"),
    )
