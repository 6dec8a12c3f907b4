"""Reading a Cox model's response, ``Surv(time, event)`` or ``Surv(start, stop, event)``.

The formula's left-hand side is a `Factor`, which is evaluated on a `Table` of the user's variables
and gives a column for each argument. `SurvivalResponse` checks those columns and turns them into a
`Survival` outcome, which the rest of the folder reads. A *gap* is a missing value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

from ...arrays import Floats, Ints, Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...fitting.rows import ModelRows, Outcome
from ...intake.variables import Table
from ...spec.response import Response
from .comparisons import linked_sets

# This is about 1.5e-8, the tolerance within which R's coxph takes two times as tied.
_TIE_TOLERANCE = np.sqrt(np.finfo(float).eps)
# The absolute tolerance is at most this share of a typical time, so that times in small units stay
# distinct, and no tolerance is so wide that whole numbers tie. Both are round figures.
_MAX_RELATIVE_TIE_TOLERANCE = 1e-6
_MAX_TIE_TOLERANCE = 0.5

# The level of the test that warns of gaps in the time that depend on the event, or the reverse.
_GAP_TEST_LEVEL = 0.01

# The `type=` of R's Surv that each number of arguments stands for.
_SURV_TYPES = {1: "right", 2: "right", 3: "counting"}


@dataclass(frozen=True)
class Survival(Outcome):
    """A right-censored outcome.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
        The times of the events or of censoring, with NaN where the response is missing.
    event : ndarray of shape (n_rows,)
        One for an event, and zero for censoring.
    """

    event: Floats

    @property
    def has_event(self) -> Mask:
        return self.event == 1

    @property
    def sort_keys(self) -> list[Floats]:
        return [self.values, self.event]


@dataclass(frozen=True)
class CountingProcess(Survival):
    """An outcome whose rows are at risk only after their `start`, up to and at their time."""

    start: Floats

    @property
    def sort_keys(self) -> list[Floats]:
        return [self.values, self.event, self.start]


class Strata(ModelRows):
    """The labels of the groups of rows that each have their own baseline hazard."""

    conditioned = True
    counted_as = ("n_strata", "Strata")

    def compared_sets(self, outcome: Outcome) -> Ints:
        """Return the parts of the strata that share no risk set with each other."""
        has_event = as_survival(outcome).has_event
        return linked_sets(self.labels, starts_of(outcome), outcome.values, has_event)


def as_survival(outcome: Outcome) -> Survival:
    """Return a Cox model's outcome under its own type."""
    assert isinstance(outcome, Survival)
    return outcome


def starts_of(outcome: Outcome) -> Floats | None:
    """Return the rows' times of entry, or None if all are at risk from the beginning."""
    return outcome.start if isinstance(outcome, CountingProcess) else None


def strata_of(rows: ModelRows | None) -> Ints:
    """Return the code of each row's stratum."""
    assert isinstance(rows, Strata)
    return rows.labels


class SurvivalResponse(Response):
    """The left-hand side ``Surv(time, event)`` or ``Surv(start, stop, event)``."""

    def attempt(self, table: Table) -> tuple[Survival, Mask]:
        """Return the outcome, and the mask of the rows with an impossible time or event code."""
        is_observed = self.factor.observed(table)
        n_rows = len(is_observed)
        if not is_observed.any():
            outcome = Survival(np.full(n_rows, np.nan), event=np.zeros(n_rows))
            return outcome, np.zeros(n_rows, dtype=bool)

        values, is_undefined = self.factor.attempt(table)
        *time_columns, event = values.data.T
        has_unknown_code = (event != 0) & (event != 1)

        if len(time_columns) == 1:
            has_impossible_time = time_columns[0] < 0
            time = _merge_near_ties(np.maximum(time_columns[0], 0), is_observed)
            outcome = Survival(np.where(is_observed, time, np.nan), event)
        else:
            # Starts and stops are merged together, since a start may tie with another row's stop.
            all_times = _merge_near_ties(np.concatenate(time_columns), np.tile(is_observed, 2))
            start, stop = np.split(all_times, 2)
            outcome = CountingProcess(np.where(is_observed, stop, np.nan), event, start)
            has_impossible_time = outcome.values <= start
        return outcome, is_undefined | has_unknown_code | has_impossible_time

    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        """Return the error that explains why some rows are impossible."""
        # This raises its own error if an argument is undefined in some row.
        *_, time, event = self.factor.evaluate(table).data.T
        label = self.factor.label
        start = starts_of(outcome)

        if start is None:
            is_negative = time < 0
            if is_negative.any():
                return MamissError(
                    f"The time in {label} is negative in {counted(is_negative.sum(), 'row')} (rows "
                    f"{listing(table.index[is_negative], 3)}). Correct them, or set them to NaN if "
                    "they stand for gaps."
                )
        else:
            is_empty = outcome.values <= start
            if is_empty.any():
                return MamissError(
                    f"The stop in {label} is at or before its start in "
                    f"{counted(is_empty.sum(), 'row')} "
                    f"({self.factor.describe_rows(is_empty, table)}). A row is at risk only after "
                    "its start. Correct them, add a small time to an event on the day of entry, "
                    "or leave them out with subset=."
                )

        return _event_codes_error(
            description=f"in {label}",
            codes=np.unique(event[outcome.observed]).tolist(),
            example_name="status",
            has_start=start is not None,
        )

    def check(self, outcome: Outcome, where: str) -> None:
        """Refuse an outcome without events. `where` describes its rows for the error."""
        is_observed = outcome.observed
        if is_observed.any() and not as_survival(outcome).has_event[is_observed].any():
            raise MamissError(
                f"The response {self.factor.label!r} has no events {where}: every time is "
                "censored. Check that 1 or True marks an event, and any subset."
            )
        super().check(outcome, where)

    def gap_warnings(self, table: Table, covariates: int) -> Iterator[str]:
        """Yield a warning for each variable of the response whose gaps depend on another of them.

        In the usual case the time is missing only where there was no event, so that the risk sets
        lose their censored rows. The first `covariates` variables of the table are the regressors.
        """
        # Only the rows with all their covariates are tested, unless they are under half. Any of
        # those that is lost is lost for its response alone.
        has_covariates = ~np.any(table.missing[:, :covariates], axis=1)
        if has_covariates.mean() < 0.5:
            is_tested = np.ones(len(has_covariates), dtype=bool)
        else:
            is_tested = has_covariates

        for incomplete, predictor in permutations(self.factor.sources, 2):
            is_usable = is_tested & ~table.missing[:, predictor]
            if _predicts_gaps(
                table.values[is_usable, predictor], is_gap=table.missing[is_usable, incomplete]
            ):
                predictor_name = table.variables[predictor].name
                incomplete_name = table.variables[incomplete].name
                n_gaps = table.missing[:, incomplete].sum()
                yield (
                    f"{predictor_name!r} predicts which rows lack {incomplete_name!r}, as "
                    f"{n_gaps:,} do. No strategy corrects for gaps that depend on the event or its "
                    "time, so the hazard ratios are biased. A censored row needs the time at which "
                    "it was last seen: fill that in, as with the end of the study."
                )


def _predicts_gaps(values: Floats, is_gap: Mask) -> bool:
    """Return whether `values` differ between rows with and without a gap, by a rank-sum test."""
    if is_gap.all() or not is_gap.any() or values.min() == values.max():
        return False
    test = mannwhitneyu(values[is_gap], values[~is_gap], use_continuity=False, method="asymptotic")
    return bool(test.pvalue < _GAP_TEST_LEVEL)


def tie_tolerance(times: Floats) -> float:
    """Return how near two times must be to differ only by rounding, as differences of dates do.

    As in R's coxph, that is 1.5e-8, absolutely or relative to the mean of the distinct times. But
    it is never so wide that times in small units, or whole numbers, tie.
    """
    typical_time = float(np.abs(np.unique(times)).mean())
    relative = _TIE_TOLERANCE * typical_time
    absolute = min(_TIE_TOLERANCE, _MAX_RELATIVE_TIE_TOLERANCE * typical_time)
    return min(max(relative, absolute), _MAX_TIE_TOLERANCE)


def _merge_near_ties(times: Floats, is_observed: Mask) -> Floats:
    """Replace each run of observed times that tie with their neighbours by the first of them."""
    distinct_times, time_codes = np.unique(times[is_observed], return_inverse=True)
    starts_run = np.r_[True, np.diff(distinct_times) > tie_tolerance(distinct_times)]
    run_codes = np.cumsum(starts_run) - 1
    first_time_in_run = distinct_times[starts_run]

    merged_times = times.copy()
    merged_times[is_observed] = first_time_in_run[run_codes][time_codes]
    return merged_times


def check_surv_arguments(arguments: Sequence[str], frame: pd.DataFrame) -> None:
    """Refuse a call of ``Surv`` that is not for right censoring, or whose events are coded 1 and 2.

    `arguments` are the texts of the call's arguments. `frame` holds all the user's rows, since a
    subset could hide one of the codes.
    """
    stated_types = [text.strip("'") for text in _keyword_values(arguments, "type")]
    columns = [argument for argument in arguments if not argument.startswith("type=")]
    surv_type = _SURV_TYPES.get(len(columns))
    has_stop_without_start = surv_type == "right" and len(_keyword_values(columns, "time2")) > 0
    if surv_type is None or has_stop_without_start or stated_types not in ([], [surv_type]):
        raise MamissError(
            "Write Surv(time, event) for right-censored times, or Surv(start, stop, event) for "
            "delayed entry and covariates that change. Left and interval censoring are not "
            "supported."
        )

    if len(columns) == 1:
        return
    named_events = _keyword_values(columns, "event")
    event_name = named_events[0] if named_events else columns[-1]
    is_plain_column = list(frame.columns).count(event_name) == 1
    if not is_plain_column:
        return

    codes = set(frame[event_name].dropna().unique().tolist())
    if codes == {1, 2}:
        raise _event_codes_error(
            description=repr(event_name),
            codes=[1, 2],
            example_name=event_name,
            has_start=surv_type == "counting",
        )


def _keyword_values(arguments: Sequence[str], keyword: str) -> list[str]:
    """Return the text after the equals sign, for each argument that has this keyword."""
    prefix = f"{keyword}="
    return [argument.removeprefix(prefix) for argument in arguments if argument.startswith(prefix)]


def _event_codes_error(
    *, description: str, codes: Sequence[float], example_name: str, has_start: bool
) -> MamissError:
    """Return the error for events whose sorted `codes` are not zero and one.

    `description` follows the words "The event", and `example_name` is the column in the remedy.
    """
    shown_codes = listing(int(code) if code == int(code) else code for code in codes)
    times = "start, stop" if has_start else "time"
    example = f"Surv({times}, {example_name} == {codes[-1]:g})"
    if list(codes) == [1, 2]:
        example += ", which is what R's 1 and 2 mean"
    return MamissError(
        f"The event {description} has the codes {shown_codes}, where 1 or True must be an event "
        f"and 0 or False censoring. Say which code is the event, as in {example}."
    )
