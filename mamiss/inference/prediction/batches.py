"""New rows, sorted by the average that predicts them, with draws of their gaps.

A *gap* is a missing value. The fit's strategy gives a *rule* for the rows that lack a term which
some candidate has:

- Under "repeat", a row takes the reduced average of a fitted pattern (see `patterns.py`). Any gaps
  beyond that pattern's are averaged over.
- Under "fill", it takes the full average, and all its gaps are averaged over.
- Under "zero" its gaps count as zero, and under "none" it has no prediction.

To average over its gaps, a row is completed in several ways, each of which is a *draw*.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members, unique_rows
from ...checks import counted, listing
from ...design.matrix import Design
from ...exceptions import warn
from ...intake.variables import Table
from ...missing.covariates.distribution import Draws
from ...parallel import one_thread
from ...progress import stage
from ..identification.null_space import causes_of, unestimable_rows_warning
from .effects import warn_of_unknown_effects
from .fitted_averages import Average, FittedAverages
from .mixtures import without_impossible_draws


class Batch(NamedTuple):
    """Some rows that one average predicts. A row whose gaps are not drawn has a single draw.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        Their positions in the design.
    X : ndarray of shape (n_rows, n_draws, n_columns)
        The columns of each draw, with zero in any gaps that were not drawn.
    offsets : ndarray of shape (n_rows, n_draws)
        The offset of each draw, with any absorbed effects.
    shares : ndarray of shape (n_rows, n_draws)
        The probability of each draw. They are NaN in a row that the data cannot estimate.
    has_term : ndarray of bool of shape (n_rows, n_terms)
        The terms that are observed or drawn.
    leverages : ndarray of shape (n_rows,)
        The sampling variance of a mean over the draws, as a share of the variance over them.
    """

    rows: Ints
    X: Floats
    offsets: Floats
    shares: Floats
    has_term: Mask
    leverages: Floats


class RowGroup(NamedTuple):
    """All the rows that one average predicts.

    Attributes
    ----------
    observed : ndarray of bool of shape (n_terms,), or None
        The terms that a reduced average may have, or None for the full average.
    average : Average
    batches : iterator of Batch
    """

    observed: Mask | None
    average: Average
    batches: Iterator[Batch]


class _Part(NamedTuple):
    """Some rows of a group, whose gaps in the same terms are drawn."""

    rows: Ints
    drawn_terms: Mask
    draws_offset: bool


class BatchedRows:
    """The rows of one call, which also records why some of them have no prediction.

    Parameters
    ----------
    averages : FittedAverages
    design, table : Design, Table
        The rows, and their variables.
    rule : {"none", "repeat", "zero", "fill"}
    cells_per_draw : int
        How many numbers the caller makes from each draw, which sets the size of a batch.
    centred : bool
        Whether the draws serve an average, and not a range.

    Attributes
    ----------
    lacks_average : ndarray of bool of shape (n_rows,)
        The rows that the rule does not predict, or that lack a variable of the offset.
    absorbed : ndarray of shape (n_rows,)
        The sum of each row's absorbed effects, which is NaN if the fit has not estimated it.
    is_unestimable : ndarray of bool of shape (n_rows,)
        The rows that break a linear relation which holds among the columns of all the fitted rows,
        as one in an empty cell of an interaction does.
    """

    def __init__(
        self,
        averages: FittedAverages,
        design: Design,
        table: Table,
        rule: str,
        cells_per_draw: int,
        centred: bool,
    ) -> None:
        self.design = design
        self._averages = averages
        self._table = table
        self._rule = rule
        self._centred = centred
        self._cells_per_draw = max(cells_per_draw, len(design.names))

        n_rows = len(design.X)
        self.lacks_average: Mask = np.ones(n_rows, dtype=bool)
        self.absorbed: Floats = np.zeros(n_rows)
        self.is_unestimable: Mask = np.zeros(n_rows, dtype=bool)
        self._causes: list[str] = []

    @contextmanager
    def groups(self) -> Iterator[Iterator[RowGroup]]:
        """Group the rows by the average that predicts them. A row that has none is in no group.

        This is a context manager, so that the progress bar and the limit on threads last while
        the reduced averages are fitted.
        """
        design = self.design
        is_needed = self._averages.is_needed
        is_instrument = np.array(self._averages.setup.plan.space.formula.is_instrument, dtype=bool)

        # A gap does not count if it is in an instrument, or if the row has all the needed terms.
        lacks = ~design.observed & ~is_instrument
        lacks &= np.any(lacks & is_needed, axis=1, keepdims=True)
        if self._rule == "zero":
            lacks[:] = False
        patterns, pattern_codes = unique_rows(lacks)

        # A row whose `given_offset` is NaN has had its warning when the design was built.
        lacks_offset = np.isnan(design.offset) & ~np.isnan(design.given_offset)
        kinds = members(2 * pattern_codes[design.pattern] + lacks_offset)
        if self._rule != "repeat" or not patterns.any():
            yield self._groups(patterns, kinds)
            return
        with stage("Predicting patterns", len(kinds)) as progress, one_thread():
            yield self._groups(patterns, progress.each(kinds))

    def _groups(self, patterns: Mask, rows_by_kind: Iterable[Ints]) -> Iterator[RowGroup]:
        """Yield the groups, given each pattern's rows with their offset and then without it."""
        averages = self._averages
        parts_by_average: dict[bytes, tuple[Mask | None, list[_Part]]] = {}
        for kind, rows in enumerate(rows_by_kind):
            position, lacks_offset = divmod(kind, 2)
            lacks = patterns[position]
            if not len(rows) or (lacks_offset and self._rule != "fill"):
                continue
            if lacks.any() and self._rule == "none":
                continue

            observed = averages.serving(lacks) if lacks.any() and self._rule == "repeat" else None
            drawn_terms = lacks & averages.is_needed
            if observed is not None:
                drawn_terms &= observed
            key = b"" if observed is None else observed.tobytes()
            _, parts = parts_by_average.setdefault(key, (observed, []))
            parts.append(_Part(rows, drawn_terms, bool(lacks_offset)))
            self.lacks_average[rows] = False

        for observed, parts in parts_by_average.values():
            average = averages.full if observed is None else averages.reduced(observed)
            assert average is not None
            batches = (batch for part in parts for batch in self._batches(part, average))
            yield RowGroup(observed, average, batches)

    # The batches

    @cached_property
    def _factor_columns(self) -> Floats:
        return self._averages.factors.read(self._table)

    def _batches(self, part: _Part, average: Average) -> Iterator[Batch]:
        design = self.design
        if not (part.drawn_terms.any() or part.draws_offset):
            for chunk in chunks(len(part.rows), self._cells_per_draw):
                rows = part.rows[chunk]
                batch = Batch(
                    rows=rows,
                    X=design.X[rows, None],
                    offsets=design.offset[rows, None],
                    shares=np.ones((len(rows), 1)),
                    has_term=design.observed[design.pattern[rows]],
                    leverages=np.zeros(len(rows)),
                )
                yield self._checked(batch, average, is_drawn=False)
            return

        factors = self._averages.factors
        levels = design.structure.effects
        all_draws = factors.distribution.draws(
            self._factor_columns[part.rows],
            factors.drawn_shares(np.flatnonzero(part.drawn_terms), part.draws_offset),
            levels=None if levels is None else levels.take(part.rows),
            cells_per_draw=self._cells_per_draw,
            centred=self._centred,
        )
        for draws in all_draws:
            yield self._checked(self._drawn_batch(part, draws), average, is_drawn=True)

    def _drawn_batch(self, part: _Part, draws: Draws) -> Batch:
        """Return the batch in which the design's gaps hold these draws of the factors."""
        design = self.design
        factors = self._averages.factors
        rows = part.rows[draws.rows]
        n_draws = draws.shares.shape[1]

        X = np.repeat(design.X[rows, None], n_draws, axis=1)
        for term in np.flatnonzero(part.drawn_terms).tolist():
            X[..., design.term_of == term] = factors.term_columns(term, draws.values)

        offsets = np.repeat(design.offset[rows, None], n_draws, axis=1)
        if part.draws_offset:
            offsets = design.given_offset[rows, None] + factors.offsets(draws.values)

        has_term = design.observed[design.pattern[rows]] | part.drawn_terms
        return Batch(rows, X, offsets, draws.shares, has_term, draws.leverages)

    def _checked(self, batch: Batch, average: Average, is_drawn: bool) -> Batch:
        """Return the batch with its absorbed effects, and without draws that have no estimate."""
        design = self.design
        rows = batch.rows
        levels = design.structure.effects
        if average.effects is not None and levels is not None:
            self.absorbed[rows] = average.effects.sum_for_rows(levels, rows)
            batch = batch._replace(offsets=batch.offsets + self.absorbed[rows, None])

        null_space = average.null_space
        if not null_space.relations:
            return batch

        n_rows, n_draws = batch.shares.shape
        row_of_draw = np.repeat(rows, n_draws)
        is_broken = null_space.broken_by(
            batch.X.reshape(n_rows * n_draws, -1),
            observed=design.observed[design.pattern[row_of_draw]],
            levels=None if levels is None else levels.take(row_of_draw),
            filled=is_drawn,
        ).reshape(n_rows, n_draws, -1)
        shares = without_impossible_draws(batch.shares, np.any(is_broken, axis=2))

        # A row that lacks a prediction for another reason is reported with that reason alone.
        is_unestimable = np.isnan(shares[:, 0]) & ~np.isnan(batch.offsets[:, 0])
        self.is_unestimable[rows] = is_unestimable
        self._causes += causes_of(null_space.relations, np.any(is_broken[is_unestimable], axis=1))
        return batch._replace(shares=shares)

    # Warnings

    def warn_of_lost_rows(self) -> None:
        """Warn of the rows that got no prediction, once all the batches have been taken."""
        has_offset = ~np.isnan(self.design.given_offset)
        self._warn_of_gaps(np.flatnonzero(self.lacks_average & has_offset))
        warn_of_unknown_effects(np.isnan(self.absorbed) & has_offset)
        if self.is_unestimable.any():
            warn(unestimable_rows_warning(self.is_unestimable, self._causes))

    def _warn_of_gaps(self, rows: Ints) -> None:
        if not len(rows):
            return
        design = self.design
        opening = f"The prediction is NaN for {counted(len(rows), 'row')} of {len(design.X):,}"
        is_missing = ~np.all(design.patterns_of(rows), axis=0) & self._averages.is_needed
        if self._rule != "none" or not is_missing.any():
            warn(f"{opening} with gaps: they lack a variable of the offset. Give it a value.")
            return

        names = self._averages.setup.plan.space.names
        missing_terms = [names[term] for term in np.flatnonzero(is_missing)]
        warn(
            f"{opening} with gaps in {listing(missing_terms)}: this fit predicts only complete "
            "rows. Fill in the values, or fit with missing='available' or 'impute'."
        )
