"""The response ``Surv(time, event)`` or ``Surv(start, stop, event)``, and the strata."""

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

_TIED = np.sqrt(np.finfo(float).eps)


@dataclass(frozen=True)
class Survival(Outcome):
    """A right-censored outcome: `values` are the times, and `event` is one or zero."""

    event: Floats

    @property
    def died(self) -> Mask:
        return self.event == 1

    @property
    def sort_keys(self) -> list[Floats]:
        return [self.values, self.event]


@dataclass(frozen=True)
class CountingProcess(Survival):
    """A row is at risk only after its `start`, and up to its time."""

    start: Floats

    @property
    def sort_keys(self) -> list[Floats]:
        return [self.values, self.event, self.start]


def starts_of(outcome: Outcome) -> Floats | None:
    return outcome.start if isinstance(outcome, CountingProcess) else None


class Strata(ModelRows):
    """The groups that each have a baseline hazard."""

    conditioned, counted_as = True, ("n_strata", "Strata")


def as_survival(outcome: Outcome) -> Survival:
    assert isinstance(outcome, Survival)
    return outcome


def strata_of(rows: ModelRows | None) -> Ints:
    assert isinstance(rows, Strata)
    return rows.labels


class SurvivalResponse(Response):
    def attempt(self, table: Table) -> tuple[Survival, Mask]:
        observed = self.factor.observed(table)
        if not observed.any():
            return Survival(np.full(len(observed), np.nan), 1.0 * observed), observed
        values, wrong = self.factor.attempt(table)
        *times, event = values.data.T
        wrong |= (event != 0) & (event != 1)
        if len(times) == 1:
            time = np.where(observed, _joined(np.maximum(times[0], 0), observed), np.nan)
            return Survival(time, event), wrong | (times[0] < 0)
        start, stop = np.split(_joined(np.concatenate(times), np.tile(observed, 2)), 2)
        outcome = CountingProcess(np.where(observed, stop, np.nan), event, start)
        return outcome, wrong | (outcome.values <= start)

    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        (*_, time, event), label = self.factor.evaluate(table).data.T, self.factor.label
        start = starts_of(outcome)
        if start is not None and (empty := outcome.values <= start).any():
            return MamissError(
                f"The stop in {label} is at or before its start in {counted(empty.sum(), 'row')} "
                f"({self.factor.where(empty, table)}). A row is at risk only after its start. "
                "Correct them, add a small time to an event on the day of entry, or leave them "
                "out with subset=."
            )
        if start is not None or not (time < 0).any():
            codes = np.unique(event[outcome.observed]).tolist()
            return _ambiguous("status", codes, start is not None, label)
        return MamissError(
            f"The time in {label} is negative in {counted((time < 0).sum(), 'row')} (rows "
            f"{listing(table.index[time < 0], 3)}). Correct them, or set them to NaN if they "
            "stand for gaps."
        )

    def check(self, outcome: Outcome, where: str) -> None:
        if outcome.observed.any() and not as_survival(outcome).died[outcome.observed].any():
            raise MamissError(
                f"The response {self.factor.label!r} has no events {where}: every time is "
                "censored. Check that 1 or True marks an event, and any subset."
            )
        super().check(outcome, where)

    def gap_warnings(self, table: Table, covariates: int) -> Iterator[str]:
        """A time that is missing only where there was no event leaves nobody at risk for long."""
        # Where most rows have their covariates, those show which are lost for the time alone.
        rows: Mask = ~table.missing[:, :covariates].any(axis=1)
        rows |= rows.mean() < 0.5
        for part, other in permutations(self.factor.sources, 2):
            known = rows & ~table.missing[:, other]
            gaps = table.missing[known, part]
            values = table.values[known, other]
            if gaps.all() or not gaps.any() or values.min() == values.max():
                continue
            test = mannwhitneyu(
                values[gaps], values[~gaps], use_continuity=False, method="asymptotic"
            )
            if test.pvalue < 0.01:
                lacking, telling = (table.variables[j].name for j in (part, other))
                count = table.missing[:, part].sum()
                yield (
                    f"{telling!r} predicts which rows lack {lacking!r}, as {count:,} do. No "
                    "strategy corrects for gaps that depend on the event or its time, so the "
                    "hazard ratios are biased. A censored row needs the time at which it was last "
                    "seen: fill that in, as with the end of the study."
                )


def tie_tolerance(times: Floats) -> float:
    """Return how near two times must be to differ only by rounding, as differences of dates do.

    As in R's coxph, that is 1.5e-8, absolutely or relative to the mean of the distinct times. But
    it is never so wide that small units or whole numbers tie.
    """
    typical = float(np.abs(np.unique(times)).mean())
    relative = _TIED * typical
    absolute = min(_TIED, 1e-6 * typical)
    return min(max(relative, absolute), 0.5)


def _joined(times: Floats, observed: Mask) -> Floats:
    """Replace each run of observed times that tie with their neighbours by the first of them."""
    distinct, which = np.unique(times[observed], return_inverse=True)
    starts = np.r_[True, np.diff(distinct) > tie_tolerance(distinct)]
    joined = times.copy()
    joined[observed] = distinct[starts][np.cumsum(starts) - 1][which]
    return joined


def check_arguments(arguments: Sequence[str], frame: pd.DataFrame) -> None:
    """Refuse what is not right censoring. `frame` is whole, since a subset could hide a code."""
    kinds = [a.removeprefix("type=").strip("'") for a in arguments if a.startswith("type=")]
    arguments = [a for a in arguments if not a.startswith("type=")]
    kind = {1: "right", 2: "right", 3: "counting"}.get(len(arguments))
    stop_alone = kind == "right" and any(a.startswith("time2=") for a in arguments)
    if kind is None or stop_alone or kinds not in ([], [kind]):
        raise MamissError(
            "Write Surv(time, event) for right-censored times, or Surv(start, stop, event) for "
            "delayed entry and covariates that change. Left and interval censoring are not "
            "supported."
        )
    name = next((a for a in arguments if a.startswith("event=")), arguments[-1])
    name = name.removeprefix("event=")
    if len(arguments) > 1 and list(frame.columns).count(name) == 1:
        codes = set(frame[name].dropna().unique().tolist())
        if codes == {1, 2}:
            raise _ambiguous(name, [1, 2], kind == "counting")


def _ambiguous(
    name: str, codes: Sequence[float], counting: bool, label: str | None = None
) -> MamissError:
    times = "start, stop" if counting else "time"
    shown = listing(int(code) if code == int(code) else code for code in codes)
    hint = ", which is what R's 1 and 2 mean" * (list(codes) == [1, 2])
    return MamissError(
        f"The event {f'in {label}' if label else repr(name)} has the codes {shown}, where 1 or "
        "True must be an event and 0 or False censoring. Say which code is the event, as in "
        f"Surv({times}, {name} == {codes[-1]:g}){hint}."
    )
