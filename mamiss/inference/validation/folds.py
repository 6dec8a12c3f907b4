"""Which rows each fit of a validation sees, and which it predicts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Ints, Mask, compact
from ...checks import MOST_REFITS, MOST_REPEATS, check_count, counted
from ...design.dataset import Dataset
from ...design.folds import fold_labels, ranked_units
from ...exceptions import MamissError
from ...intake.columns import read_levels
from ...intake.hygiene import refuse_alphabetical_order
from ...parallel import draw_seed
from ...weighting.partitions import by_rank, dealt_folds

_ROLLING_FOLDS = 10
_MOST_PREDICTIONS = 20_000_000


@dataclass(frozen=True)
class Folds:
    """The folds of the design's rows.

    Attributes
    ----------
    labels : (repeats, n) from zero, and -1 for a row that is never held out.
    units : (n,) the rows that depend on each other share one.
    rolling : a fit sees only the folds before its own.
    serial : the units are periods in order, and neighbours depend on each other too.
    """

    labels: Ints
    units: Ints
    description: str
    rolling: bool = False
    serial: bool = False

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    def rows(self, number: int) -> tuple[Mask, Mask]:
        """Those that a fit sees, and those that it predicts. Fits are numbered through repeats."""
        repeat, fold = divmod(number, self.count)
        labels = self.labels[repeat]
        return labels < fold if self.rolling else labels != fold, labels == fold


def make_folds(dataset: Dataset, folds: Any, repeats: int, rng: Any, time: Any) -> Folds:
    """Return the folds that the arguments of `validate` describe."""
    check_count("repeats", repeats, most=MOST_REPEATS)
    structure, n = dataset.design.structure, len(dataset.used)
    whole = structure.groups
    if whole is None and structure.many_strata:
        whole = structure.strata
    units = np.arange(n) if whole is None else compact(whole)
    rolling = isinstance(folds, str) and folds == "rolling"
    if time is not None and not rolling:
        raise MamissError("time orders the rows for folds='rolling'. Give that too, or neither.")
    if not isinstance(folds, str) and not np.iterable(folds):
        check_count("folds", folds, least=2)
        _check_size(min(int(folds), int(units.max()) + 1), repeats, n)
        return _dealt(dataset, units, int(folds), repeats, rng, whole is not None)
    if repeats > 1:
        raise MamissError("Only a number of folds can be dealt again. Leave repeats out.")
    if rolling:
        return _rolling(dataset, time, None if whole is None else units)
    labels = fold_labels(folds, dataset, np.ones(n, dtype=bool), "validate(folds=...)")
    _check_size(int(labels.max()) + 1, repeats, n)
    return Folds(labels[None], units, f"{labels.max() + 1:,}, yours")


def _check_size(folds: int, repeats: int, rows: int) -> None:
    """Refuse more fits than would finish, and more repeated predictions than memory holds."""
    if folds * repeats > MOST_REFITS:
        raise MamissError(
            f"{counted(repeats, 'repeat')} of {folds:,} folds would take {folds * repeats:,} fits, "
            f"beyond the limit of {MOST_REFITS:,}. Use fewer folds or repeats."
        )
    if repeats > 1 and repeats * rows > _MOST_PREDICTIONS:
        raise MamissError(
            f"{repeats:,} repeats of {rows:,} rows would hold {repeats * rows:,} predictions, "
            f"beyond the limit of {_MOST_PREDICTIONS:,}. Use fewer repeats."
        )


def _dealt(
    dataset: Dataset, units: Ints, folds: int, repeats: int, rng: Any, grouped: bool
) -> Folds:
    ranks, count = ranked_units(units, dataset), int(units.max()) + 1
    if count <= folds:
        return Folds(ranks[None], units, f"{count:,}, one {'group' if grouped else 'row'} each")
    # Without a seed, two calls deal alike, so that their scores can be compared.
    first = 0 if rng is None else draw_seed(rng) % 2**31
    strata = dataset.design.structure.sampling_strata
    own, within = (None, "") if strata is None else (by_rank(strata, ranks), " in strata")
    labels = np.array([dealt_folds(count, folds, first + k, own)[ranks] for k in range(repeats)])
    return Folds(labels, units, f"{folds:,}, of {'whole groups' if grouped else 'rows'}{within}")


def _rolling(dataset: Dataset, time: Any, groups: Ints | None) -> Folds:
    """The first half of the periods is only fitted, and the rest is cut into runs."""
    periods = _periods(dataset, time, groups)
    count = int(periods.max()) + 1
    if count < 2:
        raise MamissError("folds='rolling' needs at least two periods. Use a finer time.")
    steps = np.sign(np.diff(periods))
    if steps.sum() < 0 and any(recipe.window for recipe in dataset.recipes.values()):
        raise MamissError(
            "The formula's lags follow the order of the rows, but those run backwards in time, so "
            "a lag holds the future. Sort the data by time, and fit again."
        )
    start = (count + 1) // 2
    folds = min(_ROLLING_FOLDS, count - start)
    labels = np.where(periods < start, -1, (periods - start) * folds // (count - start))
    units = periods if groups is None else groups
    serial = groups is None or np.array_equal(periods, pd.factorize(groups)[0])
    return Folds(labels[None], periods if serial else units, f"{folds}, rolling", True, serial)


def _periods(dataset: Dataset, time: Any, groups: Ints | None) -> Ints:
    if time is None and isinstance(dataset.index, pd.DatetimeIndex | pd.PeriodIndex):
        time = dataset.index
    if time is None and groups is None:
        return np.arange(len(dataset.used))
    if time is None:
        periods = pd.factorize(groups)[0]
        if (np.diff(periods) < 0).any():
            raise MamissError(
                "The groups' rows are mixed, so folds='rolling' cannot keep them whole. Name the "
                "column that holds each row's period, as in validate('rolling', time='year')."
            )
        return periods
    values = dataset.source.values(time, "time").iloc[dataset.used]
    codes, levels = read_levels(values, "time")
    if (codes < 0).any():
        raise MamissError(
            f"time is missing in {counted((codes < 0).sum(), 'row')}. Fill it in, or leave those "
            "rows out of the model with subset=."
        )
    if levels.inferred_type in ("string", "mixed", "mixed-integer") and not getattr(
        values.dtype, "ordered", False
    ):
        raise MamissError(
            "time holds text, whose alphabetical order may not be that of time. Convert it with "
            "pd.to_datetime, or to an ordered categorical."
        )
    if isinstance(values.dtype, pd.CategoricalDtype):
        name = time if isinstance(time, str) else "time"
        refuse_alphabetical_order(name, values.cat.categories.tolist())
    return codes
