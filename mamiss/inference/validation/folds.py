"""Which rows each fit of a validation sees, and which it predicts.

There are three kinds of folds: a number of folds that are dealt at random, the user's own labels,
and *rolling* folds, each of which is predicted from the periods before it. A *unit* is a set of
rows that depend on each other, such as a group or the copies of a row, or else a single row. Random
folds keep each unit whole, and the standard errors of the scores are clustered by unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, compact_codes
from ...checks import MOST_REFITS, MOST_REPEATS, check_count, counted
from ...design.copies import Copies, find_copies
from ...design.dataset import Dataset
from ...design.folds import fold_labels, ranked_units
from ...exceptions import MamissError
from ...fitting.effects.levels import nested
from ...intake.columns import read_levels
from ...intake.hygiene import refuse_alphabetical_order
from ...parallel import draw_seed
from ...weighting.partitions import dealt_folds, strata_of_units

# Rolling folds take as many fits as the default of ten random folds.
_MOST_ROLLING_FOLDS = 10
# The prediction of every row in every repeat is kept. This round figure bounds that memory.
_MOST_PREDICTIONS = 20_000_000


@dataclass(frozen=True)
class Folds:
    """The folds of the design's rows.

    Attributes
    ----------
    labels : ndarray of shape (n_repeats, n_rows)
        Each row's fold, counted from zero, or -1 for a row that every fit is trained on.
    units : ndarray of shape (n_rows,)
        Each row's unit. Rows that depend on each other share one.
    description : str
        The number and the kind of the folds, for the summary.
    is_given : bool
        Whether the labels are the user's own.
    is_rolling : bool
        Whether a fit sees only the folds before its own.
    is_serial : bool
        Whether the units are periods in order, so that neighbours depend on each other too.
    warnings, remarks : tuple of str
        What the user is told of copies among the rows.
    survey_factors : ndarray of shape (n_rows,) or None
        A survey without groups takes each row as a sampled unit. For a row and its copies, m in
        all, to count as one, their influences are multiplied by sqrt(m). None stands for ones.
    """

    labels: Ints
    units: Ints
    description: str
    is_given: bool = False
    is_rolling: bool = False
    is_serial: bool = False
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    survey_factors: Floats | None = None

    @property
    def n_folds(self) -> int:
        """The number of folds in each repeat."""
        return int(self.labels.max()) + 1

    @property
    def n_repeats(self) -> int:
        return len(self.labels)

    def split(self, fit_number: int) -> tuple[Mask, Mask]:
        """Return masks of the rows that a fit is trained on, and of those that it predicts.

        The fits are numbered through the folds of the first repeat, then those of the second.
        """
        repeat, fold = divmod(fit_number, self.n_folds)
        labels = self.labels[repeat]
        is_training = labels < fold if self.is_rolling else labels != fold
        return is_training, labels == fold


def make_folds(dataset: Dataset, *, folds: Any, repeats: int, rng: Any, time: Any) -> Folds:
    """Return the folds that the arguments of ``validate`` describe.

    `folds` is a number, "rolling", or the user's labels as an array or the name of a column.
    """
    check_count("repeats", repeats, most=MOST_REPEATS)
    groups = _group_codes(dataset)
    copies = find_copies(dataset.design, groups)
    units = np.arange(len(dataset.used_rows)) if copies.units is None else copies.units
    partition = _folds_of_units(
        dataset, units, groups, folds=folds, repeats=repeats, rng=rng, time=time
    )
    return _with_account_of_copies(partition, copies)


def _with_account_of_copies(folds: Folds, copies: Copies) -> Folds:
    """Return the folds with a remark on the copies, or with a warning if they split some."""
    folds = replace(folds, remarks=copies.remarks_on_chance)
    if copies.n_copies == 0:
        return folds

    if not copies.is_grouped:
        n_alike = np.bincount(copies.originals)[copies.originals]
        folds = replace(folds, survey_factors=np.sqrt(n_alike))

    if all(nested(copies.originals, labels) for labels in folds.labels):
        # The user's own folds may keep together even the copies that link too many groups.
        remark = replace(copies, are_together=True).remark
        return replace(folds, remarks=(remark, *folds.remarks))
    if not folds.is_given and not folds.is_rolling:
        return replace(folds, warnings=(copies.remark,))

    remedy = "give each row's copies one period" if folds.is_rolling else "give a number of folds"
    warning = (
        f"{copies.count_in_words}, and these folds split some of them. Such rows are predicted "
        f"from their own copies, so the scores look too good. Remove the copies, or {remedy}."
    )
    return replace(folds, warnings=(warning,))


def _folds_of_units(
    dataset: Dataset,
    units: Ints,
    groups: Ints | None,
    *,
    folds: Any,
    repeats: int,
    rng: Any,
    time: Any,
) -> Folds:
    """Return the folds of whichever kind was asked for, given each row's unit and group."""
    n_rows = len(units)

    is_rolling = isinstance(folds, str) and folds == "rolling"
    if time is not None and not is_rolling:
        raise MamissError(
            "time= only orders the rows for folds='rolling'. Pass folds='rolling' too, or leave "
            "time out."
        )

    is_number = not isinstance(folds, str) and not np.iterable(folds)
    if is_number:
        check_count("folds", folds, least=2)
        n_units = int(units.max()) + 1
        _check_size(min(int(folds), n_units), repeats, n_rows)
        return _random_folds(
            dataset,
            units,
            n_folds=int(folds),
            n_repeats=repeats,
            rng=rng,
            is_grouped=groups is not None,
        )

    if repeats > 1:
        raise MamissError(
            "repeats deals the rows into new random folds, so it needs folds to be a number. "
            "Leave repeats out."
        )
    if is_rolling:
        return _rolling_folds(dataset, time, groups)

    every_row = np.ones(n_rows, dtype=bool)
    labels = fold_labels(folds, dataset, every_row, "validate(folds=...)")
    n_folds = int(labels.max()) + 1
    _check_size(n_folds, repeats, n_rows)
    return Folds(labels[None], units, description=f"{n_folds:,}, yours", is_given=True)


def _group_codes(dataset: Dataset) -> Ints | None:
    """Return each row's group, counted from zero, or None if the rows are independent.

    The strata of a Cox model serve as groups if there are many of them.
    """
    structure = dataset.design.structure
    groups = structure.groups
    if groups is None and structure.many_strata:
        groups = structure.strata
    return None if groups is None else compact_codes(groups)


def _check_size(n_folds: int, n_repeats: int, n_rows: int) -> None:
    """Refuse more fits than would finish, and more repeated predictions than memory holds."""
    n_fits = n_folds * n_repeats
    if n_fits > MOST_REFITS:
        raise MamissError(
            f"{counted(n_repeats, 'repeat')} of {n_folds:,} folds would take {n_fits:,} fits, "
            f"beyond the limit of {MOST_REFITS:,}. Use fewer folds or repeats."
        )

    n_predictions = n_repeats * n_rows
    if n_repeats > 1 and n_predictions > _MOST_PREDICTIONS:
        raise MamissError(
            f"{n_repeats:,} repeats of {n_rows:,} rows would hold {n_predictions:,} predictions, "
            f"beyond the limit of {_MOST_PREDICTIONS:,}. Use fewer repeats."
        )


def _random_folds(
    dataset: Dataset, units: Ints, *, n_folds: int, n_repeats: int, rng: Any, is_grouped: bool
) -> Folds:
    """Deal the units into folds at random, so that the folds span similar responses."""
    # For each row, the rank of its unit in order of the units' mean responses.
    ranks = ranked_units(units, dataset)
    n_units = int(units.max()) + 1
    if n_units <= n_folds:
        # Each unit is a fold, so there is nothing random to repeat.
        unit_name = "group" if is_grouped else "row"
        return Folds(ranks[None], units, description=f"{n_units:,}, one {unit_name} each")

    description = f"{n_folds:,}, of whole groups" if is_grouped else f"{n_folds:,}, of rows"
    sampling_strata = dataset.design.structure.sampling_strata
    unit_strata = None
    if sampling_strata is not None:
        unit_strata = strata_of_units(sampling_strata, ranks)
        description += " in strata"

    # Without a seed, two calls deal alike, so that their scores can be compared. The modulus keeps
    # the seed of every repeat within the 32 bits that the dealer's generator takes.
    first_seed = 0 if rng is None else draw_seed(rng) % 2**31
    labels = []
    for repeat in range(n_repeats):
        fold_by_rank = dealt_folds(n_units, n_folds, first_seed + repeat, unit_strata)
        labels.append(fold_by_rank[ranks])
    return Folds(np.array(labels), units, description)


def _rolling_folds(dataset: Dataset, time: Any, groups: Ints | None) -> Folds:
    """Cut the later half of the periods into consecutive folds. The earlier half is only fitted."""
    periods = _period_codes(dataset, time, groups)
    n_periods = int(periods.max()) + 1
    if n_periods < 2:
        raise MamissError(
            "folds='rolling' needs at least two periods, but all the rows are in one. Give time= "
            "a column with finer periods."
        )

    mostly_runs_backwards = np.sign(np.diff(periods)).sum() < 0
    if mostly_runs_backwards and has_lags(dataset):
        raise MamissError(
            "The formula's lags follow the order of the rows, but those run backwards in time, so "
            "a lag holds the future. Sort the data by time, and fit again."
        )

    first_predicted = (n_periods + 1) // 2
    n_predicted = n_periods - first_predicted
    n_folds = min(_MOST_ROLLING_FOLDS, n_predicted)
    labels = (periods - first_predicted) * n_folds // n_predicted
    labels = np.where(periods < first_predicted, -1, labels)

    # The units are the periods, unless there are other groups, such as the firms of a panel.
    units = periods
    is_serial = True
    if groups is not None and not np.array_equal(periods, pd.factorize(groups)[0]):
        units = groups
        is_serial = False
    return Folds(
        labels[None], units, description=f"{n_folds}, rolling", is_rolling=True, is_serial=is_serial
    )


def has_lags(dataset: Dataset) -> bool:
    """Return whether the formula has a variable that reads other rows in order, as a lag does."""
    return any(recipe.window for recipe in dataset.recipes.values())


def _period_codes(dataset: Dataset, time: Any, groups: Ints | None) -> Ints:
    """Return each row's period, counted from zero.

    The periods are the first of these that exists: `time`, an index of dates, the groups in their
    order of appearance, or the rows themselves.
    """
    if time is not None:
        return _read_time(dataset, time)
    if isinstance(dataset.index, pd.DatetimeIndex | pd.PeriodIndex):
        return _read_time(dataset, dataset.index)
    if groups is None:
        return np.arange(len(dataset.used_rows))

    periods, _ = pd.factorize(groups)
    if (np.diff(periods) < 0).any():
        raise MamissError(
            "The rows of each group are not adjacent, so folds='rolling' cannot take the groups as "
            "periods. Name the column that holds each row's period, as in "
            "validate('rolling', time='year')."
        )
    return periods


def _read_time(dataset: Dataset, time: Any) -> Ints:
    """Return the ranks of the user's times, and refuse times whose order is in doubt."""
    values = dataset.source.option_values(time, "time").iloc[dataset.used_rows]
    codes, levels = read_levels(values, "time")
    is_column_name = isinstance(time, str)
    subject = f"The time column {time!r}" if is_column_name else "time"

    n_missing = (codes < 0).sum()
    if n_missing:
        raise MamissError(
            f"{subject} is missing in {counted(n_missing, 'row')}. Fill it in, or leave those "
            "rows out of the model with subset=."
        )

    is_text = levels.inferred_type in ("string", "mixed", "mixed-integer")
    is_ordered = getattr(values.dtype, "ordered", False)
    if is_text and not is_ordered:
        raise MamissError(
            f"{subject} holds text, whose alphabetical order may not be that of time. Convert it "
            "with pd.to_datetime, or to an ordered categorical."
        )
    if isinstance(values.dtype, pd.CategoricalDtype):
        name = time if is_column_name else "time"
        refuse_alphabetical_order(name, values.cat.categories.tolist())
    return codes
