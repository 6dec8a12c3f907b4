"""The linear predictors of an exported fit that has coefficients.

An *average* is one vector of coefficients, averaged over the candidate models. A file has one for
complete rows. It may have another for each *pattern* of gaps that the fit saw, which is the set of
terms that some rows lack. Other gaps are *drawn* from the stored distribution of the covariates.
Both the choice of an average and the draws are made by the code that the results use.

A term is a product of *factors*. `factor_columns` is a list with an array of shape
(n_rows, n_columns of the factor) for each factor, which has NaN in its gaps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks, members, unique_rows
from ..checks import check_choice
from ..fitting.effects.levels import Levels
from ..inference.identification.relations import Relation
from ..inference.prediction.effects import Effects
from ..inference.prediction.mixtures import N_NORMAL_POINTS
from ..inference.prediction.patterns import serving_pattern
from ..inference.prediction.random_part import NewGroup
from ..missing.covariates.distribution import Draws
from .covariates import read_distribution
from .file import read_array, read_number, read_positions
from .moments import N_SOBOL_POINTS, StoredMoments
from .relations import broken_relations, read_relation, share_missing_levels
from .survival import StoredBaseline
from .terms import StoredTerms


@dataclass(frozen=True)
class Average:
    """All that is needed to predict the rows of one pattern.

    Attributes
    ----------
    coefficients : ndarray of shape (n_columns,) or (n_columns, n_equations)
        The coefficients of the file's columns.
    constant : float
        What is added to every linear predictor, such as the mean of the absorbed effects.
    effects : Effects or None
        The absorbed (fixed) effects, if the file has their levels.
    new_group : NewGroup or None
        The distribution of any random effects. Files of versions 1 and 2 have none.
    baselines : sequence of StoredBaseline
        The baselines of a Cox model, each with coefficients of its own. Other models have none.
    longest_follow_up : ndarray of shape (n_strata,), or None
        The longest time that was observed in each stratum of a Cox model.
    relations : sequence of Relation
        The equations that held among the fitted rows' columns. A row that breaks one has no
        prediction.
    """

    coefficients: Floats
    constant: float
    effects: Effects | None
    new_group: NewGroup | None
    baselines: Sequence[StoredBaseline]
    longest_follow_up: Floats | None
    relations: Sequence[Relation]


def read_average(
    entry: Mapping[str, Any],
    *,
    n_columns: int,
    n_absorbed_levels: int,
    n_strata: int,
    n_random_terms: int = 0,
    eta_shape: tuple[int, ...] = (),
    all_relations: Sequence[Relation] = (),
) -> Average:
    """Return the average that an entry describes.

    `eta_shape` is the shape of one row's linear predictors. `all_relations` are those of the whole
    file, among which the entry gives the positions of its own.
    """
    effects = None
    if n_absorbed_levels > 0:
        values, blind = read_array(entry, "effects", shape=(2, n_absorbed_levels), allow_nan=True)
        effects = Effects(values, blind)

    new_group = None
    if "new_group" in entry:
        new_group = NewGroup(
            read_array(entry["new_group"], "means", shape=(n_random_terms,)),
            read_array(entry["new_group"], "covariance", shape=(n_random_terms, n_random_terms)),
        )

    baselines = []
    longest_follow_up = None
    if n_strata > 0:
        baselines = [
            StoredBaseline.from_entry(baseline, n_columns, n_strata)
            for baseline in entry["baselines"]
        ]
        longest_follow_up = read_array(entry, "longest", shape=(n_strata,), allow_nan=True)

    relation_positions = read_positions(entry.get("obeys", []), len(all_relations))
    return Average(
        coefficients=read_array(entry, "coefficients", shape=(n_columns, *eta_shape)),
        constant=read_number(entry, "constant"),
        effects=effects,
        new_group=new_group,
        baselines=baselines,
        longest_follow_up=longest_follow_up,
        relations=[all_relations[position] for position in relation_positions],
    )


@dataclass(frozen=True)
class RowGroup:
    """New rows that are predicted in the same way.

    Attributes
    ----------
    rows : ndarray of int of shape (n_rows,)
        Their positions among all the new rows.
    average : Average
        The average that predicts them.
    draws_for : callable
        Given any coefficients, it returns the rows' linear predictors with the formula's offsets,
        of shape (n_rows, n_draws, n_equations), and the shares of the draws.
    is_broken : ndarray of bool of shape (n_rows, n_draws or 1, n_relations), or None
        Which of the average's relations each draw breaks, if it has any.
    from_moments : bool
        Whether the draws come from the normal model of an older file.
    """

    rows: Ints
    average: Average
    draws_for: Callable[[Floats], tuple[Floats, Floats]]
    is_broken: Mask | None = None
    from_moments: bool = False


@dataclass(frozen=True)
class _Rows:
    """New rows, with their positions among all, their factors and their absorbed levels."""

    positions: Ints
    factor_columns: Sequence[Floats]
    levels: Levels | None

    def take(self, rows: Ints) -> _Rows:
        return _Rows(
            self.positions[rows],
            [columns[rows] for columns in self.factor_columns],
            None if self.levels is None else self.levels.take(rows),
        )


class StoredAverages:
    """The averages of a file, with its rule for which of them predicts a row.

    The rule, under the key "gaps", says what becomes of a row that lacks a term listed in "needs":

    - "none" gives no prediction.
    - "zero" leaves the term out.
    - "fill" draws the gaps.
    - "patterns" uses the average of a pattern within the row's gaps, and draws the others.
    """

    # A level that the fit has not seen is an error, and numbers are not clipped.
    lenient = False

    def __init__(
        self,
        entry: Mapping[str, Any],
        terms: StoredTerms,
        *,
        n_absorbed_levels: int,
        n_strata: int,
        n_random_terms: int,
        eta_shape: tuple[int, ...],
    ) -> None:
        self._terms = terms
        relations = [
            read_relation(relation, terms.n_columns, n_absorbed_levels)
            for relation in entry.get("relations", ())
        ]
        read = partial(
            read_average,
            n_columns=terms.n_columns,
            n_absorbed_levels=n_absorbed_levels,
            n_strata=n_strata,
            n_random_terms=n_random_terms,
            eta_shape=eta_shape,
            all_relations=relations,
        )
        self._complete_average = read(entry["complete"])
        self._is_needed = self._mask_of_terms(entry["needs"])

        self._rule_for_curves = entry["gaps"]
        self._rule = entry.get("ratio_gaps", entry["gaps"])
        for rule in (self._rule, self._rule_for_curves):
            check_choice("rule for gaps", rule, ("none", "zero", "fill", "patterns"))

        # An average is None if no candidate can do without the terms that its pattern lacks.
        patterns = entry["patterns"]
        lacking_terms = [self._mask_of_terms(pattern["lacks"]) for pattern in patterns]
        self._patterns = np.array(lacking_terms, dtype=bool).reshape(len(patterns), terms.n_terms)
        self._pattern_averages = [
            read(pattern["average"]) if pattern["average"] else None for pattern in patterns
        ]

        self._moments = None
        if "moments" in entry:
            self._moments = StoredMoments(entry["moments"], terms)
        elif {self._rule, self._rule_for_curves} & {"fill", "patterns"}:
            covariates = entry["covariates"]
            self._drawn_factors = read_positions(covariates["factors"], len(terms.factors))
            self._drawn_widths = [terms.factors[f].n_columns for f in self._drawn_factors]
            n_columns = sum(self._drawn_widths)
            self._distribution = read_distribution(covariates, n_columns, n_absorbed_levels)

    def _mask_of_terms(self, positions: Any) -> Mask:
        n_terms = self._terms.n_terms
        return np.isin(np.arange(n_terms), read_positions(positions, n_terms))

    def row_groups(
        self, factor_columns: Sequence[Floats], n_rows: int, levels: Levels | None, for_curves: bool
    ) -> Iterator[RowGroup]:
        """Yield the rows that can be predicted, in groups that lack the same factors."""
        rule = self._rule_for_curves if for_curves else self._rule
        all_rows = _Rows(np.arange(n_rows), factor_columns, levels)
        gaps_by_factor = [np.any(np.isnan(columns), axis=1) for columns in factor_columns]
        # The reshape serves a model without factors.
        has_gap = np.array(gaps_by_factor, dtype=bool).reshape(len(factor_columns), n_rows).T
        gap_patterns, pattern_codes = unique_rows(has_gap)

        for is_missing_factor, rows in zip(gap_patterns, members(pattern_codes), strict=False):
            yield from self._groups_of_pattern(all_rows.take(rows), is_missing_factor, rule)

    def _groups_of_pattern(
        self, rows: _Rows, is_missing_factor: Mask, rule: str
    ) -> Iterator[RowGroup]:
        """Choose how to predict rows that lack the same factors. Nothing is yielded if none can."""
        terms = self._terms
        lacks_offset = bool(is_missing_factor[terms.offset_factors].any())
        if lacks_offset and rule != "fill":
            return

        lacks = np.array([is_missing_factor[factors].any() for factors in terms.term_factors], bool)
        drawn_terms = lacks & self._is_needed
        if rule == "zero" or not (drawn_terms.any() or lacks_offset):
            yield self._undrawn_group(rows, self._complete_average)
            return
        if rule == "none":
            return
        if self._moments is not None:
            yield from self._groups_from_moments(self._moments, rows, is_missing_factor, lacks)
            return

        average = self._complete_average
        if rule == "patterns":
            position = serving_pattern(
                lacks, self._patterns, can_be_drawn=self._is_needed, used_terms=self._used_terms
            )
            if position is not None:
                average = self._pattern_averages[position] or average
                drawn_terms &= ~self._patterns[position]

        if drawn_terms.any() or lacks_offset:
            yield from self._drawn_groups(rows, average, drawn_terms, lacks_offset)
        else:
            yield self._undrawn_group(rows, average)

    def _used_terms(self, position: int) -> Mask | None:
        average = self._pattern_averages[position]
        if average is None:
            return None
        coefficients_by_term = np.split(average.coefficients, np.cumsum(self._terms.term_widths))
        return np.array([coefficients.any() for coefficients in coefficients_by_term[:-1]])

    def _undrawn_group(self, rows: _Rows, average: Average) -> RowGroup:
        """Return the group in which a term with a gap counts as zero."""
        shares = np.ones((len(rows.positions), 1))
        draws_for = partial(self._linear_predictors, rows.factor_columns, shares)
        is_broken = self._broken(average, rows, filled_columns=rows.factor_columns, n_draws=1)
        return RowGroup(rows.positions, average, draws_for, is_broken)

    def _drawn_groups(
        self, rows: _Rows, average: Average, drawn_terms: Mask, draws_offset: bool
    ) -> Iterator[RowGroup]:
        """Yield the groups in which the factors of these terms, and any offset, are drawn."""
        terms = self._terms
        drawn_factors = [
            f for term in np.flatnonzero(drawn_terms) for f in terms.term_factors[term]
        ]
        if draws_offset:
            drawn_factors.extend(terms.offset_factors)
        drawn_shares = np.repeat(np.isin(self._drawn_factors, drawn_factors), self._drawn_widths)

        X = np.hstack([rows.factor_columns[f] for f in self._drawn_factors])
        cells_per_draw = terms.n_columns + N_NORMAL_POINTS
        for draws in self._distribution.draws(X, 1.0 * drawn_shares, rows.levels, cells_per_draw):
            chunk = rows.take(draws.rows)
            drawn_columns = self._stacked_draws(chunk, draws)
            draws_for = partial(self._linear_predictors, drawn_columns, draws.shares)
            is_broken = self._broken(average, chunk, drawn_columns, n_draws=draws.shares.shape[1])
            yield RowGroup(chunk.positions, average, draws_for, is_broken)

    def _stacked_draws(self, rows: _Rows, draws: Draws) -> list[Floats]:
        """Return the columns of every factor, with a row for each draw of each row."""
        n_rows, n_draws, n_columns = draws.values.shape
        stacked_columns = [np.repeat(columns, n_draws, axis=0) for columns in rows.factor_columns]
        values = draws.values.reshape(n_rows * n_draws, n_columns)
        values_by_factor = np.hsplit(values, np.cumsum(self._drawn_widths))  # The last is empty.
        for factor, columns in zip(self._drawn_factors, values_by_factor, strict=False):
            stacked_columns[factor] = columns
        return stacked_columns

    def _groups_from_moments(
        self, moments: StoredMoments, rows: _Rows, is_missing_factor: Mask, lacks: Mask
    ) -> Iterator[RowGroup]:
        """Yield the groups of an older file, in which only a row's own pattern may serve it."""
        own_patterns = np.flatnonzero(np.all(self._patterns == lacks, axis=1))
        if len(own_patterns):
            average = self._pattern_averages[own_patterns[-1]]
            if average is not None:
                yield self._undrawn_group(rows, average)
            return

        average = self._complete_average
        positions = np.arange(len(rows.positions))
        for chunk_slice in chunks(len(positions), N_SOBOL_POINTS):
            chunk = rows.take(positions[chunk_slice])
            draws_for = partial(moments.points, chunk.factor_columns, is_missing_factor)
            filled_columns = share_missing_levels(self._terms, chunk.factor_columns)
            is_broken = self._broken(average, chunk, filled_columns, n_draws=1)
            yield RowGroup(chunk.positions, average, draws_for, is_broken, from_moments=True)

    def _linear_predictors(
        self, factor_columns: Sequence[Floats], shares: Floats, coefficients: Floats
    ) -> tuple[Floats, Floats]:
        eta = self._terms.linear_predictors(factor_columns, shares.size, coefficients)
        return eta.reshape(*shares.shape, -1), shares

    def _broken(
        self, average: Average, rows: _Rows, filled_columns: Sequence[Floats], n_draws: int
    ) -> Mask | None:
        """Return `RowGroup.is_broken`, given the factors' columns in each draw of each row."""
        if not average.relations:
            return None
        n_rows = len(rows.positions)
        repeated = rows.take(np.repeat(np.arange(n_rows), n_draws))
        is_broken = broken_relations(
            average.relations,
            self._terms,
            X=self._terms.matrix(repeated.factor_columns, n_rows * n_draws),
            filled_X=self._terms.matrix(filled_columns, n_rows * n_draws),
            levels=repeated.levels,
        )
        return is_broken.reshape(n_rows, n_draws, -1)
