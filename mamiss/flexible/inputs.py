"""Prepare the formula's columns for the flexible candidates: clip, rank, scale and fill them.

This is the first step of flexible averaging. `Inputs.learn` looks at the fitted rows, and `read`
and `versions` then treat any rows in the same way:

1. A categorical gets a dummy for every level, and columns that are constant are dropped.
2. Each column is clipped to its *limits*, which enclose the fitted rows.
3. The columns are taken in two *versions*. One has the values of the numeric columns, and the other
   their ranks. A column with two values counts as a dummy, and has no ranks.
4. Each version is scaled, and its gaps (NaN) are filled with their conditional means under a
   multivariate normal model.
5. *Indicators* record where the gaps were, since the fact that a value is missing may predict the
   response. Terms that always go missing together share one.

No row's filling reads its response, so a new row is treated just as a fitted one was. `basis.py`
builds the features from the result.

An exported file holds all that is learnt here, so each summary rests on five or more *distinct*
rows, among which the copies of a row count once (see `design/disclosure.py`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, standardize, unique_rows
from ..design.disclosure import MIN_ROWS, column_limits, departs_in_few_rows, distinct_rows
from ..exceptions import MamissError
from ..formula.coding import Coding
from ..missing.imputation.classic.em import Gaps, Normal, fit_normal
from .ranks import Knots, rank_knots, with_ranks

# The normal model's covariance is shrunk by this many rows' worth of an identity matrix, which
# keeps it invertible although a factor's dummies sum to one.
_RIDGE_ROWS = 3.0
# The tolerance of its EM algorithm is loose, which saves time. The fillings are only predictors.
_EM_TOLERANCE = 1e-2

# A term must be missing in this many rows to get an indicator. From fewer, too little is left to
# learn an effect when one of them is held out.
_MIN_GAP_ROWS = 3

# A column has an *outlier* if one row holds over this share of its sum of squares. Its covariances
# would then give that row's other values to within half a standard deviation.
_OUTLIER_SHARE = 0.8

# A column is constant if its range is under this share of its size, as rounding alone could cause.
_CONSTANT_TOLERANCE = 1e-12


class Versions(NamedTuple):
    """Some rows' columns in both versions, without gaps, and the indicators of the gaps.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_columns)
        The scaled and filled values.
    ranks : ndarray of shape (n_rows, n_columns)
        The same, with ranks in place of the numeric columns' values.
    indicators : ndarray of shape (n_rows, n_indicators)
        The centred indicators of the gaps.
    """

    values: Floats
    ranks: Floats
    indicators: Floats

    def take(self, rows: slice) -> Versions:
        """Return a view of some of the rows."""
        return Versions(self.values[rows], self.ranks[rows], self.indicators[rows])

    def coordinates(self, ranked: bool) -> Floats:
        """Return the ranks or the values, with the indicators as further columns."""
        columns = self.ranks if ranked else self.values
        return np.hstack([columns, self.indicators])


class TermColumns(NamedTuple):
    """The columns that one term has in the formula's design matrix.

    Attributes
    ----------
    term : int
        The term's position in the formula.
    positions : ndarray of int of shape (n_term_columns,)
        The positions of its columns.
    contrasts : ndarray of shape (n_levels, n_term_columns), or None
        For a categorical with over two levels, the values of those columns at each level.
    """

    term: int
    positions: Ints
    contrasts: Floats | None


@dataclass(frozen=True)
class DummyCoding:
    """A recoding of the design matrix with a dummy for every level, and no intercept.

    The penalty then treats all levels alike, so neither the reference level nor the contrasts
    matter. `parts` describes the design's columns, term by term.
    """

    parts: tuple[TermColumns, ...]

    @classmethod
    def of(cls, coding: Coding) -> DummyCoding:
        """Return the recoding of the design matrix that `coding` builds."""
        parts = []
        for t, term in enumerate(coding.formula.terms):
            positions = np.flatnonzero(coding.term_of == t)
            if term == coding.formula.constant or len(positions) == 0:
                continue

            contrasts = None
            is_main_effect = len(term) == 1
            if is_main_effect and len(coding.levels.get(term[0], ())) > 2:
                # A main effect has one subterm, which has one factor.
                _, contrasts = coding.subterms[t][0][0]
            parts.append(TermColumns(t, positions, contrasts))
        return cls(tuple(parts))

    @cached_property
    def term_of_column(self) -> Ints:
        """The position in the formula of each recoded column's term."""
        terms = []
        for term, positions, contrasts in self.parts:
            n_columns = len(positions) if contrasts is None else len(contrasts)
            terms.extend([term] * n_columns)
        return np.array(terms, dtype=int)

    def recode(self, design_matrix: Floats) -> Floats:
        """Return the recoded columns. They have NaN in the gaps, as the design matrix has."""
        blocks = [design_matrix[:, :0]]  # There may be no other block.
        for _, positions, contrasts in self.parts:
            values = design_matrix[:, positions]
            if contrasts is not None:
                values = _dummies_from_contrasts(values, contrasts)
            blocks.append(values)
        return np.hstack(blocks)


def _dummies_from_contrasts(values: Floats, contrasts: Floats) -> Floats:
    """Return a dummy for each level, given the columns in which a categorical is coded.

    A row's level is the one whose row of `contrasts` is nearest to the row's `values`.
    """
    # These are squared distances, less the row's own squared length, which all levels share.
    distances = (contrasts**2).sum(axis=1) - 2 * values @ contrasts.T
    codes = np.argmin(distances, axis=1)
    is_level = codes[:, None] == np.arange(len(contrasts))
    nan_in_gaps = 0 * values[:, :1]
    return is_level + nan_in_gaps


@dataclass(frozen=True)
class Filling:
    """A scaling of the columns, and a normal model that fills their gaps with conditional means.

    A *rare* level has under five distinct rows. No gap is filled with one, since the filled rows
    would learn an effect for it while its own row is held out. Nor does the normal model see it.

    Attributes
    ----------
    centre, scale : ndarray of shape (n_columns,)
        The means and standard deviations that turn the columns into z-scores.
    normal : Normal
        The mean and covariance of the z-scores.
    unit : ndarray of shape (n_columns,)
        What the z-scores are multiplied by in the end. It is one for a numeric column, and makes
        a dummy step by two.
    factors : tuple of (positions, shares)
        For each categorical, the positions of its dummies and the shares of its levels. The shares
        of rare levels are zero.
    usual : ndarray of shape (n_columns,)
        For a lone dummy of which one value is rare, the z-score of the other value, which fills
        all its gaps. It is NaN for any other column.
    """

    centre: Floats
    scale: Floats
    normal: Normal
    unit: Floats
    factors: tuple[tuple[Ints, Floats], ...]
    usual: Floats

    @classmethod
    def learn(
        cls, X: Floats, is_numeric: Mask, dummy_sets: Sequence[Ints], is_distinct: Mask
    ) -> Filling:
        """Estimate the scaling and the normal model.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            The columns, with NaN in the gaps.
        is_numeric : ndarray of bool of shape (n_columns,)
            Whether each column has over two values.
        dummy_sets : sequence of ndarray of int
            For each categorical, the positions of its dummies.
        is_distinct : ndarray of bool of shape (n_rows,)
            A mask that keeps one copy of each row.
        """
        _, centre, scale = standardize(X)
        factors = tuple(
            (dummies, _level_shares(X[:, dummies], is_distinct)) for dummies in dummy_sets
        )

        Z = (_without_telling_values(X, factors, is_distinct) - centre) / scale
        row_counts = np.ones(len(Z))
        normal = fit_normal(Z, row_counts, _RIDGE_ROWS, _EM_TOLERANCE)

        # A dummy steps by two, like a number from one deviation below its mean to one above.
        # Standardised, a rare level would escape the penalty.
        low, high = _column_ranges(X)
        unit = np.where(is_numeric, 1.0, 2 * scale / (high - low))

        n_low = (low == X[is_distinct]).sum(axis=0)
        n_high = (high == X[is_distinct]).sum(axis=0)
        has_rare_value = ~is_numeric & (np.minimum(n_low, n_high) < MIN_ROWS) & (n_low != n_high)
        commoner_value = np.where(n_low > n_high, low, high)
        usual_value = np.where(has_rare_value, commoner_value, np.nan)
        for dummies in dummy_sets:  # Their rare levels are dealt with by their shares.
            usual_value[dummies] = np.nan

        return cls(
            centre=centre,
            scale=scale,
            normal=normal,
            unit=unit,
            factors=factors,
            usual=(usual_value - centre) / scale,
        )

    def __call__(self, X: Floats, fixed_fillings: Floats | None = None) -> Floats:
        """Return the scaled and filled columns, of the same shape as `X`.

        If `fixed_fillings` is given, it is an earlier result for these rows, and each gap keeps the
        value that it has there.
        """
        Z = (X - self.centre) / self.scale
        if fixed_fillings is not None:
            return np.where(np.isnan(Z), fixed_fillings, Z * self.unit)

        Z = np.where(np.isnan(Z), self.usual, Z)
        if np.isnan(Z).any():
            # `condition` returns deviations from the mean, with their expectations in the gaps.
            Z = Gaps(np.isnan(Z)).condition(Z, self.normal)[0] + self.normal.mean

        # The conditional means of a factor's dummies are the probabilities of its levels. Those of
        # rare levels are set to zero, and the other levels make up the sum by their shares.
        for dummies, shares in self.factors:
            lacks_factor = np.isnan(X[:, dummies[0]])
            gaps = np.ix_(lacks_factor, dummies)
            centre = self.centre[dummies]
            scale = self.scale[dummies]

            probabilities = (Z[gaps] * scale + centre) * (shares > 0)
            shortfall = 1 - probabilities.sum(axis=1, keepdims=True)
            probabilities += shortfall * shares
            Z[gaps] = (probabilities - centre) / scale
        return Z * self.unit


def _level_shares(dummies: Floats, is_distinct: Mask) -> Floats:
    """Return the shares of a factor's levels, among the rows whose level is not rare.

    If all the levels are rare, the commonest ones count.
    """
    n_distinct = np.nansum(dummies[is_distinct], axis=0)
    is_common = n_distinct >= min(MIN_ROWS, n_distinct.max())
    common_counts = np.where(is_common, np.nansum(dummies, axis=0), 0.0)
    return common_counts / common_counts.sum()


def _without_telling_values(
    X: Floats, factors: Sequence[tuple[Ints, Floats]], is_distinct: Mask
) -> Floats:
    """Return a copy of `X` whose covariances single out no row.

    The covariances of a dummy give the means of the other columns in its rows, which for one row
    are that row's values. An outlier acts like such a dummy. So these columns are made constant.
    A factor's dummies sum to one, and the others would still tell what a rare one did. So the rows
    of a rare level are spread over the common levels, by the shares that `factors` holds.
    """
    hidden = X.copy()
    is_lone_column = np.ones(X.shape[1], dtype=bool)
    for dummies, shares in factors:
        is_lone_column[dummies] = False
        is_rare_level = np.nansum(X[np.ix_(is_distinct, dummies)], axis=0) < MIN_ROWS
        has_rare_level = np.any(X[:, dummies[is_rare_level]] == 1, axis=1)
        hidden[np.ix_(has_rare_level, dummies)] = shares

    for j in np.flatnonzero(is_lone_column).tolist():
        if _singles_out_rows(X[is_distinct, j]):
            hidden[:, j] = np.nanmean(X[:, j])
    return hidden


def _singles_out_rows(column: Floats) -> bool:
    """Return whether a column's variation rests on few rows, given its values in distinct rows."""
    values = column[~np.isnan(column)]
    _, counts = np.unique(values, return_counts=True)
    n_departing = len(values) - counts.max()
    if n_departing < MIN_ROWS:
        return True
    squares = ((values - values.mean()) / np.ptp(values)) ** 2
    return bool(squares.max() > _OUTLIER_SHARE * squares.sum())


@dataclass(frozen=True)
class Inputs:
    """What was learnt of the columns from the fitted rows.

    Attributes
    ----------
    columns : DummyCoding
        The recoding of the design matrix.
    varying : ndarray of bool of shape (n_recoded_columns,)
        The recoded columns that are not constant. The other attributes describe only those.
    term_of_column : ndarray of int of shape (n_columns,)
        The position in the formula of each column's term.
    is_numeric : ndarray of bool of shape (n_columns,)
        Whether each column has over two values.
    limits : ndarray of shape (2, n_columns)
        The lower and the upper limit of each column.
    is_distinct : ndarray of bool of shape (n_fitted_rows,)
        A mask that keeps one copy of each fitted row.
    is_rare : ndarray of bool of shape (n_columns + n_indicators,)
        The columns, and then the indicators, that differ from their usual value in under five
        distinct rows.
    knots : mapping of int to (values, mid_ranks)
        For each numeric column, the points between which its ranks are interpolated.
    indicator_matrix : ndarray of shape (n_columns, n_indicators)
        The matrix that turns the mask of the gaps into indicators. Each indicator is the mean of
        that mask over some terms which, in the fitted rows, always go missing together.
    shares : ndarray of shape (n_indicators,)
        The share of the fitted rows that have each indicator's gap, by which it is centred.
    value_filling, rank_filling : Filling
        The scaling and filling of the values, and of the ranks.
    """

    columns: DummyCoding
    varying: Mask
    term_of_column: Ints
    is_numeric: Mask
    limits: Floats
    is_distinct: Mask
    is_rare: Mask
    knots: Knots
    indicator_matrix: Floats
    shares: Floats
    value_filling: Filling
    rank_filling: Filling

    @classmethod
    def learn(cls, coding: Coding, design_matrix: Floats, response: Floats | None = None) -> Inputs:
        """Learn from the design matrix of the fitted rows, which has NaN in the gaps.

        The `response`, of shape (n_rows,), serves only to tell which rows are copies. Without it,
        all rows that have the same columns count as copies.
        """
        dummy_coding = DummyCoding.of(coding)
        X = dummy_coding.recode(design_matrix)

        low, high = _column_ranges(X)
        is_varying = high - low > _CONSTANT_TOLERANCE * np.abs(high)
        if not is_varying.any():
            raise MamissError("candidates='flexible' needs a term that varies. Add one.")
        X = X[:, is_varying]
        term_of_column = dummy_coding.term_of_column[is_varying]
        # A column has over two values if any lies strictly between its extremes.
        is_numeric = np.any((low[is_varying] < X) & (high[is_varying] > X), axis=0)

        is_distinct = distinct_rows(X, np.zeros(len(X)) if response is None else response)
        # The scaling of a column with two values gives both away. So a rare one is clipped to a
        # round number, which loses nothing, since the column still tells the two apart.
        limits = np.transpose(
            [column_limits(column, reach_rare_value=False) for column in X[is_distinct].T]
        )
        X = np.clip(X, *limits)
        knots = {
            j: rank_knots(X[:, j], is_distinct, limits[:, j])
            for j in np.flatnonzero(is_numeric).tolist()
        }

        dummy_sets = []
        for term, _, contrasts in dummy_coding.parts:
            if contrasts is not None and term in term_of_column:
                dummy_sets.append(np.flatnonzero(term_of_column == term))

        mixing = _indicator_matrix(X, term_of_column)
        distinct_inputs = np.hstack([X, np.isnan(X) @ mixing])[is_distinct]
        return cls(
            columns=dummy_coding,
            varying=is_varying,
            term_of_column=term_of_column,
            is_numeric=is_numeric,
            limits=limits,
            is_distinct=is_distinct,
            is_rare=np.array([departs_in_few_rows(column) for column in distinct_inputs.T]),
            knots=knots,
            indicator_matrix=mixing,
            shares=np.isnan(X).mean(axis=0) @ mixing,
            value_filling=Filling.learn(X, is_numeric, dummy_sets, is_distinct),
            rank_filling=Filling.learn(with_ranks(X, knots), is_numeric, dummy_sets, is_distinct),
        )

    def without_indicators(self) -> Inputs:
        """Return the same inputs, with no indicator of any gap."""
        n_columns = len(self.term_of_column)
        return replace(
            self,
            indicator_matrix=self.indicator_matrix[:, :0],
            shares=self.shares[:0],
            is_rare=self.is_rare[:n_columns],
        )

    @property
    def n_indicators(self) -> int:
        return self.indicator_matrix.shape[1]

    def read(self, design_matrix: Floats) -> Floats:
        """Return the varying columns, clipped to their limits, with NaN in the gaps."""
        low, high = self.limits
        return np.clip(self.columns.recode(design_matrix)[:, self.varying], low, high)

    def versions(self, X: Floats, fixed_fillings: Versions | None = None) -> Versions:
        """Return both filled versions of the columns from `read`, and the indicators of the gaps.

        If `fixed_fillings` is given, it is an earlier result for these rows, and each gap keeps the
        value that it has there. A marginal effect thus moves one variable and no filling.
        """
        fixed_values = None if fixed_fillings is None else fixed_fillings.values
        fixed_ranks = None if fixed_fillings is None else fixed_fillings.ranks
        # Like any other dummy, an indicator is centred and steps by two.
        indicators = 2 * (np.isnan(X) @ self.indicator_matrix - self.shares)
        return Versions(
            values=self.value_filling(X, fixed_values),
            ranks=self.rank_filling(with_ranks(X, self.knots), fixed_ranks),
            indicators=indicators,
        )


def _column_ranges(X: Floats) -> tuple[Floats, Floats]:
    """Return each column's lowest and highest value, which are NaN if it has only gaps."""
    return np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)


def _indicator_matrix(X: Floats, term_of_column: Ints) -> Floats:
    """Return the matrix M, of shape (n_columns, n_indicators), with indicators ``isnan(X) @ M``.

    Terms whose gaps are in exactly the same rows share an indicator, which is the mean of theirs.
    A new row that lacks only some of those terms thus gets a fraction.
    """
    # The columns of a term go missing together, so its first column stands for it.
    _, first_columns = np.unique(term_of_column, return_index=True)
    n_gaps = np.isnan(X[:, first_columns]).sum(axis=0)
    indicated_columns = first_columns[n_gaps >= _MIN_GAP_ROWS]

    distinct_gaps, indicator_codes = unique_rows(np.isnan(X[:, indicated_columns]).T)
    terms_per_indicator = np.bincount(indicator_codes)
    matrix = np.zeros((X.shape[1], len(distinct_gaps)))
    matrix[indicated_columns, indicator_codes] = 1 / terms_per_indicator[indicator_codes]
    return matrix
